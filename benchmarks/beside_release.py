"""Processor time beside another checkout of this package, such as the last release.

    git worktree add ../release <commit>
    OMP_NUM_THREADS=1 python -m benchmarks.beside_release ../release

The two take turns, each in a fresh process, and the ratio is this checkout's time over the other's.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


def seconds_by_case(seed: int, only: str) -> dict[str, float]:
    """In a child: the time of each case, with whichever package is on the path."""
    import botorch_crs as crs

    branin, table = crs.problems.Branin(), crs.problems.DSCOExample1()

    def study(rule: str, budget: int = 1200) -> None:
        run = crs.Study(branin.space, acquisition=rule, seed=seed, **branin.settings)
        run.optimize(branin.simulate, budget, progress=False)

    def batch(rule: str) -> None:
        options = {"acquisition": rule, "noise_variance": "known", "seed": seed}
        crs.benchmark.replicate(table, budget=1000, replications=10_000, **options)

    cases = {f"Branin, {rule}": partial(study, rule) for rule in ("gp-c-ocba", "ikg", "auto")}
    cases |= {f"10,000 replications, {rule}": partial(batch, rule) for rule in ("dsco", "auto")}
    study("ikg", 210)  # Warms up.
    times = {}
    for name, case in cases.items():
        if only not in name:
            continue
        start = time.process_time()
        case()
        times[name] = time.process_time() - start
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--only", default="", help="a part of the names of the cases to run")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child is not None:
        print(json.dumps(seconds_by_case(arguments.child, arguments.only)))
        return

    def measure(root: Path, seed: int) -> dict[str, float]:
        command = [
            sys.executable,
            __file__,
            str(root),
            "--child",
            str(seed),
            f"--only={arguments.only}",
        ]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)})
        return json.loads(output)

    runs = [
        (measure(ROOT, s), measure(arguments.other.resolve(), s)) for s in range(arguments.runs)
    ]
    for name in runs[0][0]:
        ratios = np.array([ours[name] / theirs[name] for ours, theirs in runs])
        error = ratios.std(ddof=1) / np.sqrt(len(ratios))
        theirs = np.mean([run[1][name] for run in runs])
        print(f"{name}: {ratios.mean():.2f} ± {error:.2f} times {theirs:.2f} s")


if __name__ == "__main__":
    main()
