"""Time and peak memory of large studies and batches, each in a process of its own (Linux)."""

import math
import multiprocessing
import resource
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import botorch_crs as crs
from benchmarks.experiments import RULES, run_parts
from benchmarks.report import markdown, publish, with_error
from benchmarks.speed import PAGE, mean_and_error, seconds
from botorch_crs.benchmark.world import World
from botorch_crs.observations.observation import Observation
from botorch_crs.study.loop import Loop


def _measured(action: Callable[[], Any]) -> tuple[Any, float]:
    return action(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_own_process(action: Callable[[], Any]) -> tuple[Any, float]:
    """What `action` returns, and the peak memory in GB, PyTorch's own included."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (action,))


def large_study(model: str, arms: int, contexts: int, steps: int) -> tuple[float, float]:
    """The seconds of the initial design, and of the steps after it with the result's PCS."""
    points = np.random.default_rng(0).random((contexts, 2))
    space = crs.Space(arms, [tuple(point) for point in points.tolist()])
    noise, start = (None, 6 * arms) if model == "gp" else (0.09, arms * contexts)
    study = crs.Study(space, model=model, acquisition="gp-c-ocba", noise_variance=noise, seed=0)

    def simulate(arm: int, x: tuple[float, float], rng: np.random.Generator) -> float:
        return math.sin(arm + 3 * x[0]) * math.cos(2 * arm + 2 * x[1]) + 0.3 * rng.standard_normal()

    def run(budget: int) -> Any:
        return study.optimize(simulate, budget, progress=False)

    return seconds(partial(run, start)), seconds(lambda: run(start + steps).pcs)


def growth(model: str, arms: int, contexts: int) -> None:
    """The largest size, and a tenth of its arms, of its contexts and of its steps."""
    sizes = [
        (arms, contexts, 10_000),
        (arms // 10, contexts, 10_000),
        (arms, contexts // 10, 10_000),
        (arms, contexts, 1000),
    ]
    results = [in_own_process(partial(large_study, model, *size)) for size in sizes]
    rows = [
        {
            "Arms x contexts": f"{size[0]:,} x {size[1]:,}",
            "Steps": f"{size[2]:,}",
            "Initial design (s)": f"{initial:.1f}",
            "Steps and PCS (s)": f"{steps:.1f}",
            "First row's time / this": f"{results[0][0][1] / steps:.1f}",
            "Peak memory (GB)": f"{memory:.2f}",
        }
        for size, ((initial, steps), memory) in zip(sizes, results, strict=True)
    ]
    publish(PAGE, f"growth-{model}", markdown(rows))


def batch_speedups(rule: str) -> list[float]:
    """A single study's seconds per decision over those of a batch of 10,000, three times."""
    problem, steps, runs = crs.problems.DSCOExample1(), 100, 10_000

    world = World(problem, 0, range(runs), problem.space.device)
    options = {"acquisition": rule, "noise_variance": world.instances.noise_variance, "initial": 5}
    loop = Loop(problem.space, seed=0, replications=range(runs), **options)

    def batch(samples: int) -> None:
        statistics = loop.model.statistics
        for _ in range(samples):
            arm, context, _, _ = loop.next_trial(statistics.total)
            outcomes = world.sample((statistics.rows[0], arm, context))
            loop.observe(Observation(arm, context, outcomes))

    def single(seed: int) -> float:
        study = crs.Study(
            problem.space,
            acquisition=rule,
            noise_variance=problem.noise_variance,
            initial=5,
            seed=seed,
        )
        study.optimize(problem.simulate, 500, progress=False)
        return seconds(partial(study.optimize, problem.simulate, 500 + steps, progress=False))

    batch(500)
    return [single(seed) * runs / seconds(partial(batch, steps)) for seed in range(3)]


def batches() -> None:
    rows = []
    for label in ("DSCO", "auto", "TTTS-C"):
        ratios, memory = in_own_process(partial(batch_speedups, RULES[label]))
        speedup = with_error(*mean_and_error(ratios), 0)
        rows.append(
            {
                "Rule": label,
                "Single decision / batched decision": speedup,
                "Peak memory (GB)": f"{memory:.2f}",
            }
        )
    publish(PAGE, "batches", markdown(rows))


PARTS = {
    "gp": partial(growth, "gp", 100, 1000),
    "independent": partial(growth, "independent", 1000, 1000),
    "batches": batches,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
