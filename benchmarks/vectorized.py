"""The cost of pairing, and the gain from many replications per call.

git worktree add ../release <commit>
OMP_NUM_THREADS=1 python -m benchmarks.vectorized ../release
"""

import argparse
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import botorch_crs as crs
from benchmarks.report import markdown, publish, with_error
from benchmarks.scale import in_own_process
from benchmarks.speed import PAGE, mean_and_error, seconds
from botorch_crs.benchmark.scoring import concatenate, score, summarize
from botorch_crs.study.loop import Loop

PAIRING = {"unpaired": False, "paired": True}
ONE_AT_A_TIME = """
import sys, time, botorch_crs as crs
problem, (budget, seed) = crs.problems.Inventory(), map(int, sys.argv[1:])
study = crs.Study(problem.space, delta=problem.delta, seed=seed)
start = time.process_time()
study.optimize(problem.simulate, budget, progress=False)
print((time.process_time() - start) / budget)
"""


def run_inventory(budget: int, paired: bool, delta: float, seed: int) -> crs.Result:
    problem = crs.problems.Inventory()
    study = crs.Study(problem.space, delta=delta, common_random_numbers=paired, seed=seed)
    return study.optimize(problem.simulate, budget, vectorized=True, progress=False)


def cost(release: Path, budget: int, runs: int) -> None:
    """The release and this checkout take turns, so that a change of load shows as error."""
    delta, times = crs.problems.Inventory().delta, []
    for seed in range(runs):
        command = [sys.executable, "-c", ONE_AT_A_TIME, str(budget // 50), str(seed)]
        environment = os.environ | {"PYTHONPATH": str(release)}
        theirs = float(subprocess.check_output(command, cwd=release, env=environment))
        ours = [seconds(partial(run_inventory, budget, x, delta, seed)) for x in PAIRING.values()]
        times.append([theirs, *(np.array(ours) / budget)])
    theirs, *ours = 1e6 * np.array(times).T
    rows = [
        {
            "Study": name,
            "Replications": f"{budget:,}",
            "Runs": runs,
            "Vectorized (µs)": with_error(*mean_and_error(own), 1),
            "Release 0.1 (µs)": with_error(*mean_and_error(theirs), 0),
            "Times faster": with_error(*mean_and_error(theirs / own), 0),
        }
        for name, own in zip(PAIRING, ours, strict=True)
    ]
    publish(PAGE, "vectorized-cost", markdown(rows))


def accuracy(budget: int, runs: int, deltas: list[float]) -> None:
    problem, rows = crs.problems.Inventory(), []
    for delta in deltas:
        for name, paired in PAIRING.items():
            options = {"delta": delta, "common_random_numbers": paired, "progress": False}
            single = crs.benchmark.replicate(
                problem, budget=budget, replications=runs, seed=0, **options
            ).iloc[0]
            chosen = (run_inventory(budget, paired, delta, seed).best_index for seed in range(runs))
            scores = [
                score(problem, problem.means[None], best[None], "maximize", delta)
                for best in chosen
            ]
            blocks = summarize(concatenate(scores), problem.space.weights)
            row = {"Study": name, "δ": f"{delta:g}", "Replications": f"{budget:,}", "Runs": runs}
            for way, found in {"one at a time": single, "vectorized": blocks}.items():
                row[f"Mean PCS, {way}"] = with_error(found["pcs_mean"], found["pcs_mean_se"])
            rows.append(row)
    publish(PAGE, "vectorized-pcs", markdown(rows))


def wave_space(arms: int, contexts: int, numeric: bool) -> crs.Space:
    return crs.Space(arms, np.linspace(0, 1, contexts) if numeric else contexts)


def wave(arm: int, context: float, rng: np.random.Generator) -> float:
    """The arms share most of their noise."""
    shocks = rng.standard_normal(arm + 2)
    return np.sin(arm + 3 * context) + shocks[0] + 0.3 * shocks[-1]


def paired_step(steps: int, runs: int) -> None:
    """The steps after the first 500 samples, by when every initial design is over."""
    rows = []
    for kind, numeric in {"numeric": True, "categories": False}.items():
        times = np.zeros((2, runs))
        for seed, paired in np.ndindex(runs, 2):
            space = wave_space(10, 20, numeric)
            study = crs.Study(space, common_random_numbers=bool(paired), seed=seed)
            optimize = partial(study.optimize, wave, progress=False)
            optimize(500)
            times[paired, seed] = 1e3 * seconds(partial(optimize, 500 + steps)) / steps
        row = {"Contexts": kind, "Steps": f"{steps:,}", "Runs": runs}
        for name, own in zip(PAIRING, times, strict=True):
            row[f"{name.capitalize()} (ms)"] = with_error(*mean_and_error(own), 2)
        rows.append(row | {"Ratio": with_error(*mean_and_error(times[1] / times[0]), 1)})
    publish(PAGE, "paired-step", markdown(rows))


def large_run(arms: int, contexts: int, numeric: bool, steps: int) -> tuple[int, float]:
    """The samples and the seconds of the initial design, `steps` more, and the result's PCS."""
    space, options = wave_space(arms, contexts, numeric), {"common_random_numbers": True, "seed": 0}
    budget, study = Loop(space, **options).initial_left() + steps, crs.Study(space, **options)
    return budget, seconds(lambda: study.optimize(wave, budget, progress=False).pcs)


def memory(steps: int) -> None:
    rows = []
    for arms, contexts, numeric in [(20, 256, True), (100, 1000, False)]:
        (samples, time), peak = in_own_process(partial(large_run, arms, contexts, numeric, steps))
        rows.append(
            {
                "Arms x contexts": f"{arms} x {contexts:,}",
                "Contexts": "numeric" if numeric else "categories",
                "Samples": f"{samples:,}",
                "Steps": f"{steps:,}",
                "Time (s)": f"{time:.0f}",
                "Peak memory (GB)": f"{peak:.2f}",
            }
        )
    publish(PAGE, "paired-memory", markdown(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the root of a checkout of release 0.1")
    parser.add_argument("--part", choices=["cost", "pcs", "step", "memory"], action="append")
    parser.add_argument("--quick", action="store_true", help="smaller runs, and fewer")
    arguments = parser.parse_args()
    release, quick = arguments.release.resolve(), arguments.quick
    parts = {
        "cost": partial(cost, release, *((200_000, 2) if quick else (10**6, 4))),
        "pcs": partial(accuracy, *((2000, 6, [0.0]) if quick else (20_000, 32, [0.0]))),
        "step": partial(paired_step, *((300, 2) if quick else (1000, 16))),
        "memory": partial(memory, 20 if quick else 1000),
    }
    for name in arguments.part or parts:
        parts[name]()


if __name__ == "__main__":
    main()
