"""How busy 16 workers are, and what choosing with 15 trials pending costs in PCS.

Name "busy" or "pcs" on the command line to measure that alone.
"""

import sys
import time

import numpy as np
import torch

import botorch_crs as crs
from benchmarks.report import markdown, publish
from benchmarks.storage import mean_and_error
from botorch_crs.benchmark.scoring import score
from botorch_crs.benchmark.world import World
from botorch_crs.observations.observation import Observation
from botorch_crs.study.loop import Loop

WORKERS, SHORTEST, LONGEST = 16, 0.05, 0.5
BUSY_BUDGET, WARM_UP, RUNS = 3000, 100, 2
MODELS = ("independent", "gp")
PCS_BUDGET, REPLICATIONS = 400, 400

CONTEXTS = np.linspace(0, 1, 10)
MEANS = np.sin(2 * np.arange(5)[:, None] + 3 * CONTEXTS)
PROBLEM = crs.problems.TableProblem(MEANS, noise_sd=1.0, contexts=CONTEXTS)

Schedule = list[tuple[int, int]]
"""For each trial as it was told: its number, and how many trials had been asked for by then."""


def sleeper(arm: int, context: float, rng: np.random.Generator) -> float:
    time.sleep(rng.uniform(SHORTEST, LONGEST))
    return np.sin(2 * arm + 3 * context) + rng.normal()


def shares_asleep(model: str, seed: int) -> tuple[float, float]:
    """The share of the workers' time in the whole call, and between warm-up and the last ask."""
    study, told = crs.Study(PROBLEM.space, model=model, seed=seed), []

    def note(study: crs.Study, trial: crs.Trial) -> None:
        slept = np.random.default_rng(trial.seed).uniform(SHORTEST, LONGEST)
        told.append((time.perf_counter(), slept))

    start = time.perf_counter()
    study.optimize(sleeper, BUSY_BUDGET, n_jobs=WORKERS, callbacks=note, progress=False)
    elapsed, (moments, slept) = time.perf_counter() - start, np.array(told).T
    steady = slept[WARM_UP:-WORKERS].sum() / (moments[-WORKERS - 1] - moments[WARM_UP - 1])
    return slept.sum() / elapsed / WORKERS, steady / WORKERS


def record_schedule(model: str) -> Schedule:
    study, schedule = crs.Study(PROBLEM.space, model=model, seed=0), []

    def note(study: crs.Study, trial: crs.Trial) -> None:
        schedule.append((trial.number, len(schedule) + 1 + len(study.pending_trials())))

    study.optimize(sleeper, PCS_BUDGET, n_jobs=WORKERS, callbacks=note, progress=False)
    return schedule


def pcs_on_schedule(model: str, schedule: Schedule) -> torch.Tensor:
    """Each replication's mean PCS, when its trials are asked and told in that order.

    How long a trial sleeps does not depend on its pair, so one order serves a whole batch.
    """
    replications = range(REPLICATIONS)
    world = World(PROBLEM, 0, replications, PROBLEM.space.device)
    loop = Loop(PROBLEM.space, model=model, seed=0, replications=replications)
    pending: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
    asked = 0
    for number, asked_by_then in schedule:
        while asked < asked_by_then:
            trial = loop.next_trial(asked, pending.values())
            pending[asked] = trial.arm, trial.context
            asked += 1
        pair = pending.pop(number)
        loop.observe(Observation(*pair, world.sample((loop.model.statistics.rows[0], *pair))))
    best = loop.model.belief.mean.argmax(-2)
    return score(PROBLEM, world.instances.means, best, "maximize", 0.0)["right"].double().mean(-1)


def busy(model: str) -> dict[str, object]:
    whole, steady = 100 * np.array([shares_asleep(model, seed) for seed in range(RUNS)]).T
    return {
        "model": model,
        "busy, whole call (%)": mean_and_error(whole.tolist(), 1),
        "busy, once started (%)": mean_and_error(steady.tolist(), 1),
    }


def pcs(model: str) -> dict[str, object]:
    serial = pcs_on_schedule(model, [(number, number + 1) for number in range(PCS_BUDGET)])
    parallel = pcs_on_schedule(model, record_schedule(model))
    return {
        "model": model,
        "mean PCS, serial": mean_and_error(serial.tolist()),
        f"mean PCS, {WORKERS} workers": mean_and_error(parallel.tolist()),
        "difference": mean_and_error((parallel - serial).tolist()),
    }


def main() -> None:
    torch.set_num_threads(1)
    measures = {"busy": busy, "pcs": pcs}
    for name in sys.argv[1:] or measures:
        publish("performance.md", name, markdown(map(measures[name], MODELS)))


if __name__ == "__main__":
    main()
