"""How often a guarantee is wrong, what it costs beside KN, and how well that cost is foreseen."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

import botorch_crs as crs
from benchmarks import least_favourable
from benchmarks.experiments import run_parts
from benchmarks.pairing import first_example, newsvendor_problem
from benchmarks.report import markdown, publish, with_error
from botorch_crs.benchmark.scoring import score

PAGE = "guarantees.md"
FIRST_SEED = 1000
"""The tests and the estimate were settled on seeds below 200."""

ERROR_RUNS = 2000
RUNS = 100
TARGET_RUNS = 50
LEVEL = 0.95


def slippage() -> crs.problems.Problem:
    """Four arms are exactly δ behind the first. A shared seed gives them nothing in common."""

    def simulate(arm: int, context: int, rng: np.random.Generator) -> float:
        return 0.5 * (arm == 0) + rng.standard_normal(5)[arm]

    means = [[0.5 * (arm == 0)] * 4 for arm in range(5)]
    return crs.problems.Problem(crs.Space(5, 4), simulate, means, delta=0.5)


PROBLEMS: dict[str, Callable[[], crs.problems.Problem]] = {
    "The README's inventory": cache(first_example),
    "`Restocking`": crs.problems.Restocking,
    "The newsvendor": newsvendor_problem,
    "Slippage, 5 x 4": slippage,
}


class Run(NamedTuple):
    """A study that ran to its end, and what `samples_needed` said at a quarter of the way."""

    samples: int
    right: bool
    ratio: float
    covered: bool


def mean_of(values: object, digits: int = 3) -> str:
    values = np.asarray(values, dtype=float)
    return with_error(values.mean(), values.std(ddof=1) / math.sqrt(len(values)), digits)


def share_of(share: float, runs: int) -> str:
    return with_error(share, math.sqrt(share * (1 - share) / runs))


def is_right(problem: crs.problems.Problem, result: crs.Result) -> bool:
    best = result.best_index[None]
    found = score(problem, problem.means[None], best, problem.direction, problem.delta)
    return bool(found["right"].all())


def run_study(problem: crs.problems.Problem, seed: int, target_pcs: float | None) -> Run:
    goal = problem.goal.replace(guarantee=None if target_pcs else LEVEL)
    whole, partial = (
        crs.Study(problem.space, goal=goal, common_random_numbers=True, seed=seed) for _ in range(2)
    )
    result = whole.optimize(problem.simulate, target_pcs=target_pcs)
    samples = int(result.counts.sum())
    so_far = max(samples // 4, partial._loop.initial_left())
    partial.optimize(problem.simulate, so_far)
    needed = partial.samples_needed(target_pcs)
    left = samples - so_far
    return Run(samples, is_right(problem, result), needed / left, needed.low <= left <= needed.high)


def best_kn(problem: crs.problems.Problem) -> tuple[int, np.ndarray]:
    """The first stage with which KN takes the fewest samples, and those of each run."""
    alpha = 1 - LEVEL ** (1 / len(problem.space.contexts))
    options = {
        "direction": problem.direction,
        "vectorized": isinstance(problem, crs.problems.Restocking),
    }
    found = {}
    for n0 in (5, 10, 20, 40):
        kn = crs.baselines.KN(problem.delta, alpha, n0, common_random_numbers=True)
        seeds = range(FIRST_SEED, FIRST_SEED + RUNS)
        runs = (kn.run(problem.simulate, problem.space, seed=seed, **options) for seed in seeds)
        found[n0] = np.array([int(run.counts.sum()) for run in runs])
    return min(found.items(), key=lambda item: item[1].mean())


def foresight(label: str, runs: list[Run]) -> dict[str, str]:
    ratios = np.array([run.ratio for run in runs])
    return {
        "Problem": label,
        "Estimate / truth, median": f"{np.median(ratios):.2f}",
        "Within a factor of 2": mean_of((ratios >= 0.5) & (ratios <= 2), 2),
        "Within its range": mean_of([run.covered for run in runs], 2),
    }


def samples() -> None:
    costs = []
    estimates = []
    for label, build in PROBLEMS.items():
        problem = build()
        runs = [run_study(problem, FIRST_SEED + run, None) for run in range(RUNS)]
        own = np.array([run.samples for run in runs])
        n0, kn = best_kn(problem)
        ratio = own.mean() / kn.mean()
        relative_variance = sum(x.var(ddof=1) / x.mean() ** 2 for x in (own, kn)) / RUNS
        costs.append(
            {
                "Problem": label,
                "Samples": mean_of(own, 0),
                "Right": f"{sum(run.right for run in runs)} of {RUNS}",
                "KN (its best n0)": f"{mean_of(kn, 0)} ({n0})",
                "Ratio": with_error(ratio, ratio * math.sqrt(relative_variance)),
            }
        )
        estimates.append(foresight(label, runs))
        print(costs[-1], estimates[-1], flush=True)
    publish(PAGE, "guarantee-samples", markdown(costs))
    publish(PAGE, "needed-for-guarantee", markdown(estimates))


def targets() -> None:
    rows = []
    for label, build in PROBLEMS.items():
        problem = build()
        runs = [run_study(problem, FIRST_SEED + run, LEVEL) for run in range(TARGET_RUNS)]
        rows.append(foresight(label, runs))
    publish(PAGE, "needed-for-target", markdown(rows))


def errors() -> None:
    def rate(case: least_favourable.Case) -> str:
        return mean_of(least_favourable.table_errors(case, ERROR_RUNS, FIRST_SEED))

    normal: dict[str, dict[str, str]] = {}
    for label, case in least_favourable.NORMAL.items():
        goal, kind = label.split(", ")
        normal.setdefault(goal, {"Goal": goal})[kind.capitalize()] = rate(case)
    publish(PAGE, "guarantee-errors", markdown(normal.values()))

    bounded = [
        {
            "Outcome": label,
            "With `bounds`": rate(case),
            "Taken as normal": "refused"
            if case.draw is least_favourable.shuffled
            else rate(replace(case, goal=case.goal.replace(bounds=None))),
        }
        for label, case in least_favourable.BOUNDED.items()
    ]
    publish(PAGE, "guarantee-errors-bounded", markdown(bounded))


def studies() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + ERROR_RUNS)
    hostile = [least_favourable.hostile_study_errs(seed, paired=seed % 2 == 0) for seed in seeds]
    found = {"A guarantee, with a hostile rule and order of telling": mean_of(hostile)}
    for label, proves in {"A guarantee": True, "`target_pcs=0.95`": False}.items():
        share = least_favourable.stop_errors(ERROR_RUNS, FIRST_SEED, proves=proves)
        found[label] = share_of(share, ERROR_RUNS)
    rows = [{"Study": label, "Sure and wrong": share} for label, share in found.items()]
    publish(PAGE, "guarantee-errors-studies", markdown(rows))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(plainly not normal|all but unknown)")
    parts = {"errors": errors, "studies": studies, "samples": samples, "targets": targets}
    run_parts(__doc__, parts)
