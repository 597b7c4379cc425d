"""Speed, as ratios of processor time within one run. Run it with OMP_NUM_THREADS=1."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import botorch_crs as crs
from benchmarks.experiments import INITIAL_SAMPLES, RULES, run_parts
from benchmarks.plain_loop import plain_loop
from benchmarks.report import markdown, publish, with_error
from botorch_crs import problems

PAGE, STEPS = "performance.md", 1000


def seconds(action: Callable[[], Any]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def mean_and_error(values: Any) -> tuple[float, float]:
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def run_study(problem: problems.Problem, seed: int, rule: str, refit_every: int | None) -> None:
    model = partial(crs.PerArmGP, refit_every=refit_every)
    study = crs.Study(problem.space, model=model, acquisition=rule, seed=seed, **problem.settings)
    budget = INITIAL_SAMPLES[type(problem).__name__] + STEPS
    assert (
        len(study.optimize(problem.simulate, budget, progress=False).best) == problem.space.shape[1]
    )


def beside_plain_loop(name: str, plain_steps: int) -> None:
    """One plain run, with ours before and after it, so that a change of load shows as error."""
    problem = getattr(problems, name)()
    variants: list[tuple[str, int | None]] = [
        (label, None) for label in ("GP-C-OCBA", "IKG", "auto")
    ] + [
        ("GP-C-OCBA", 10),
        ("IKG", 10),
    ]

    def ours(seeds: range) -> list[list[float]]:
        return [
            [seconds(partial(run_study, problem, s, RULES[r], n)) for r, n in variants]
            for s in seeds
        ]

    plain_loop(problem, 1, 0)  # Both warm up first.
    run_study(problem, 0, "ikg", None)
    times = ours(range(2))
    plain = seconds(partial(plain_loop, problem, plain_steps, 0)) * STEPS / plain_steps
    times = np.array(times + ours(range(2, 4)))
    row = {"Plain loop": f"{plain:.0f} s"}
    for (label, every), column in zip(variants, times.T, strict=True):
        ratio = with_error(*mean_and_error(plain / column), 0)
        row[label + (", `refit_every=10`" if every else "")] = (
            f"**{ratio}** ({column.mean():.2f} s)"
        )
    row["IKG / GP-C-OCBA"] = with_error(*mean_and_error(times[:, 1] / times[:, 0]), 1)
    publish(PAGE, f"plain-{name.lower()}", markdown([{"Problem": name} | row]))


def late_steps() -> None:
    """The cost of a step around 100,000 samples over that around 1,000, refits included."""
    problem, rows = problems.Branin(), []
    for label in ("GP-C-OCBA", "IKG"):
        ratios = []
        for seed in range(4):
            costs = []
            for per_pair in (5, 995):
                study = crs.Study(problem.space, acquisition=RULES[label], seed=seed)
                rng = np.random.default_rng(seed)
                for arm in problem.space.arms:
                    for context in problem.space.contexts:
                        study.add(arm, context, problem.simulate(arm, context, rng, per_pair))
                costs.append(
                    seconds(
                        partial(
                            study.optimize, problem.simulate, 100 * per_pair + STEPS, progress=False
                        )
                    )
                )
            ratios.append(costs[1] / costs[0])
        rows.append(
            {"Rule": label, "Late step / early step": with_error(*mean_and_error(ratios), 2)}
        )
    publish(PAGE, "late-steps", markdown(rows))


def importing() -> None:
    """Each in a new interpreter. `import botorch` alone loads none of its models."""

    def took(modules: str) -> float:
        script = f"import time, {modules}; print(time.process_time())"
        return float(subprocess.check_output([sys.executable, "-c", script]))

    theirs = "botorch.acquisition, botorch.fit, botorch.models"
    ratios = [took("botorch_crs") / took(theirs) for _ in range(6)]
    ratio = with_error(*mean_and_error(ratios), 2)
    publish(
        PAGE, "import", f"Importing the package takes {ratio} times as long as `import {theirs}`."
    )


PARTS = {
    "import": importing,
    "branin": partial(beside_plain_loop, "Branin", STEPS),
    **{
        name.lower(): partial(beside_plain_loop, name, 100)
        for name in ("Griewank", "Hartmann", "Cosine8")
    },
    "late-steps": late_steps,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
