"""What storage costs: loading a long study, and writing each trial to disk."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import botorch_crs as crs
from benchmarks.report import markdown, publish, with_error

SPACE = crs.Space(10, np.linspace(0, 1, 10))
OBSERVATIONS, LOADS = 100_000, 5
STEPS, REPEATS = 200, 5


def free(arm: int, context: float, rng: np.random.Generator) -> float:
    return np.sin(arm + 3 * context) + rng.normal()


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    work()
    return clock() - start


def mean_and_error(values: list[float], digits: int = 3) -> str:
    error = statistics.stdev(values) / len(values) ** 0.5
    return with_error(statistics.fmean(values), error, digits)


def loading(model: str, acquisition: str, folder: Path) -> dict[str, object]:
    """The run is in memory, where it is quickest. A load includes making the next decision."""
    study, path = crs.Study(SPACE, model=model, acquisition=acquisition, seed=0), folder / model
    running = seconds(partial(study.optimize, free, OBSERVATIONS, progress=False))
    loads = []
    for _ in range(LOADS):
        study.save(path, overwrite=True)
        loads.append(seconds(lambda: crs.Study.load(path).ask()))
    return {
        "model, rule": f"{model}, {acquisition}",
        "run (CPU s)": f"{running:.1f}",
        "load (CPU s)": mean_and_error(loads, 2),
        "load / run (%)": mean_and_error([100 * load / running for load in loads], 2),
        "file (MB)": f"{path.stat().st_size / 1e6:.1f}",
    }


def writing(folder: Path) -> dict[str, object]:
    """Time on the clock, because a write mostly waits for the disk."""

    def step(storage: Path | None) -> float:
        study = crs.Study(SPACE, model="independent", seed=0, storage=storage)
        run = partial(study.optimize, free, STEPS, progress=False)
        return 1000 * seconds(run, time.perf_counter) / STEPS

    added = [step(folder / f"{repeat}.db") - step(None) for repeat in range(REPEATS)]
    return {"time that `storage=` adds to a trial (ms)": mean_and_error(added, 1)}


def main() -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [loading("independent", "dsco", folder), loading("gp", "gp-c-ocba", folder)]
        publish("performance.md", "loading", markdown(rows))
        publish("performance.md", "writing", markdown([writing(folder)]))


if __name__ == "__main__":
    main()
