"""Many macro-replications of a study, as one batch."""

import inspect
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from botorch_crs._utils.checks import as_floats, as_integer, as_option, brief
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.workers import Task, choose_workers
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.benchmark.scoring import Scores, concatenate, score, summarize
from botorch_crs.benchmark.world import World
from botorch_crs.problems import Problem
from botorch_crs.study.loop import Loop
from botorch_crs.study.registry import resolve_model
from botorch_crs.study.stopping import Target

_CHUNK_BYTES = 2**29
# Chunks are what workers share. Smaller ones than these would slow a serial run down.
_CHUNKS_WANTED, _EFFICIENT_CHUNK_BYTES, _EFFICIENT_SIMULATED_CHUNK = 16, 2**26, 32
_STUDY_ARGUMENTS = [
    name
    for name in inspect.signature(Loop).parameters
    if name not in ("space", "seed", "replications")
]


def replicate(
    problem: Problem,
    *,
    budget: int,
    replications: int,
    checkpoints: Sequence[int] | None = None,
    seed: int | None = None,
    claims: bool = False,
    target_pcs: float | None = None,
    pcs_measure: str = "joint",
    samples_per_step: int = 1,
    chunk_size: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    **study_arguments: Any,
) -> pd.DataFrame:
    """Run a study many times, through the same models and rules as `Study`, and score it.

    With the same seed, every method meets the same instances and the same noise.

    Args:
        problem: The simulator and its true means.
        budget: Samples per replication, initial ones included.
        replications: How many runs.
        checkpoints: The counts of samples at which to score. By default, `budget` alone.
        seed: Fixes instances, noise and the rule's draws.
        claims: Add `claimed_pcs_mean`, what the posterior says that `pcs_mean` is.
        target_pcs, pcs_measure: Stop each run as `Study.optimize` would. That adds `stopped`, the
            share of runs that have; `used`, their samples; and `stopped_right`, the chosen measure
            among the runs that stopped.
        samples_per_step: Samples of the pair that each decision picks. More than 1 departs from
            the published rules, and makes very long runs affordable.
        chunk_size: Replications that run as one batch. By default there are up to 16 chunks, or
            more to stay within half a gigabyte. A randomized rule's draws depend on it.
        n_jobs, executor: Where to run the chunks, as for `Study.optimize`. The table is the same.
        device: Where to compute. By default, where the problem is.
        progress: Show a progress bar. By default, on a terminal.
        study_arguments: `model`, `acquisition`, `direction`, `noise_variance`, `initial` and
            `delta`, as for `Study`. They default to the problem's. `noise_variance="known"` gives
            each replication its true variances.

    Returns:
        A row per checkpoint: `samples`, `pcs_joint`, `pcs_worst`, `pcs_mean` and `regret`, each
        with an `_se` column for its standard error.

    Example:
        >>> from botorch_crs.problems import TableProblem
        >>> problem = TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.1)
        >>> replicate(problem, budget=20, replications=100, seed=0).pcs_joint.tolist()
        [1.0]
    """
    check_problem(problem)
    workers = choose_workers(n_jobs, executor)
    for name in study_arguments:
        as_option("study_arguments", name, _STUDY_ARGUMENTS)
    budget = as_integer("budget", budget, minimum=1)
    replications = as_integer("replications", replications, minimum=1)
    defaults = {"direction": problem.direction, "delta": problem.delta, **problem.settings}
    experiment = Experiment(
        problem,
        defaults | study_arguments,
        _read_checkpoints(checkpoints, budget),
        read_seed(seed),
        torch.device(problem.space.device if device is None else device),
        claims,
        None if target_pcs is None else Target(target_pcs, pcs_measure),
        as_integer("samples_per_step", samples_per_step, minimum=1),
    )
    if chunk_size is None:
        chunk_size = experiment.chunk_size(replications)
    size = as_integer("chunk_size", chunk_size, minimum=1)
    chunks = [
        range(start, min(start + size, replications)) for start in range(0, replications, size)
    ]

    hidden = None if progress is None else not progress
    with tqdm(
        total=replications * experiment.checkpoints[-1],
        unit=" samples",
        unit_scale=True,
        disable=hidden,
    ) as bar:
        if workers is None:
            results = [experiment.run(chunk, bar) for chunk in chunks]
        else:
            results = [[] for _ in chunks]
            with workers:
                tasks = (Task(_run_chunk, experiment, chunk) for chunk in chunks)
                for position, scores in workers.as_completed(tasks):
                    results[position] = scores
                    bar.update(len(chunks[position]) * experiment.checkpoints[-1])
    rows = [
        {"samples": samples, "samples_se": 0.0, **experiment.summarize(concatenate(list(parts)))}
        for samples, parts in zip(experiment.checkpoints, zip(*results, strict=True), strict=True)
    ]
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Experiment:
    """The checked arguments of `replicate`."""

    problem: Problem
    arguments: dict[str, Any]
    checkpoints: list[int]
    seed: int
    device: torch.device
    claims: bool
    target: Target | None
    samples_per_step: int

    def run(self, replications: range, bar: Any = None) -> list[Scores]:
        """The scores of some replications at each checkpoint."""
        world = World(self.problem, self.seed, replications, self.device)
        loop = self._loop(world, replications)
        if (needed := loop.initial_left()) > self.checkpoints[0]:
            raise ValueError(
                f"The budget or first checkpoint, {self.checkpoints[0]}, is below the initial "
                f"design of {needed} samples; raise it, or lower `initial`."
            )
        statistics, results = loop.model.statistics, []
        stopped = torch.zeros(len(replications), dtype=torch.bool, device=self.device)
        frozen: Scores = {}
        check = Target.next_check(needed - 1) if self.target else self.checkpoints[-1] + 1
        for checkpoint in self.checkpoints:
            while statistics.total < checkpoint and not (frozen and stopped.all()):
                size = 1 if loop.initial_left() else self.samples_per_step
                size = min(size, min(checkpoint, check) - statistics.total)
                arm, context = loop.next_pair(statistics.total)
                outcomes = world.sample((statistics.rows[0], arm, context), size)
                if not outcomes.sum().isfinite():
                    raise ValueError("The simulator returned NaN; `replicate` needs every outcome.")
                for values in outcomes:
                    loop.observe(arm, context, values)
                if bar is not None:
                    bar.update(size * len(replications))
                if self.target and statistics.total >= check:
                    confidence = Confidence(loop.model.belief, loop.space, loop.delta)
                    frozen = _keep(
                        stopped, frozen, self._score(world, confidence, statistics.total)
                    )
                    stopped = stopped | self.target.reached(loop.model, confidence, among=~stopped)
                    check = Target.next_check(statistics.total)
            confidence = Confidence(loop.model.belief, loop.space, loop.delta)
            scores = _keep(stopped, frozen, self._score(world, confidence, statistics.total))
            results.append(scores | {"stopped": stopped} if self.target else scores)
        return results

    def chunk_size(self, replications: int) -> int:
        """The default. It must not depend on the workers, or the table would."""
        space = self.problem.space
        model: Any = resolve_model(self.arguments.get("model", "auto"), space).func
        each = 8 * model.numbers_held(*space.shape)
        efficient = _EFFICIENT_CHUNK_BYTES // each
        if type(self.problem).outcomes is Problem.outcomes:
            efficient = _EFFICIENT_SIMULATED_CHUNK
        elif self.device.type != "cpu":
            efficient = replications
        chunks = min(_CHUNKS_WANTED, max(1, replications // max(1, efficient)))
        return max(1, min(math.ceil(replications / chunks), _CHUNK_BYTES // each))

    def summarize(self, scores: Scores) -> dict[str, float]:
        """One row of the table."""
        weights = self.problem.space.weights
        row = summarize(scores, weights)
        if self.target:
            right = {"right": scores["right"][scores["stopped"]]}
            among = summarize(right, weights) if scores["stopped"].any() else {}
            for suffix in ("", "_se"):
                row[f"stopped_right{suffix}"] = among.get(
                    f"pcs_{self.target.measure}{suffix}", torch.nan
                )
        return row

    def _loop(self, world: World, replications: range) -> Loop:
        arguments = dict(self.arguments)
        if isinstance(noise := arguments.get("noise_variance"), str):
            as_option("noise_variance", noise, ["known"])
            if world.instances.noise_variance is None:
                raise ValueError(
                    f'noise_variance="known", but {type(self.problem).__name__} does not know its '
                    "noise; leave the argument out, or give numbers."
                )
            arguments["noise_variance"] = world.instances.noise_variance
        space = self.problem.space.to(self.device)
        return Loop(space, seed=self.seed, replications=replications, **arguments)

    def _score(self, world: World, confidence: Confidence, samples: int) -> Scores:
        truth, direction = world.instances.means, self.arguments["direction"]
        scores = score(self.problem, truth, confidence.best, direction, confidence.delta)
        if self.claims:
            scores["claimed_pcs_mean"] = confidence.mean
        if self.target:
            scores["used"] = torch.full_like(scores["regret"], samples)
        return scores


def check_problem(problem: Any) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem={brief(problem)} is not a Problem; wrap a simulator as "
            "problems.Problem(space, simulate, means)."
        )


def _run_chunk(experiment: Experiment, replications: range) -> list[Scores]:
    return experiment.run(replications)


def _keep(stopped: torch.Tensor, frozen: Scores, current: Scores) -> Scores:
    """The `frozen` scores of the runs that have stopped, and the `current` ones of the rest."""
    for name, values in frozen.items():
        current[name][stopped] = values[stopped]
    return current


def _read_checkpoints(checkpoints: Any, budget: int) -> list[int]:
    given = [budget] if checkpoints is None else as_floats("checkpoints", checkpoints).flatten()
    counts = sorted({as_integer("checkpoints", count, minimum=1) for count in given})
    if not counts or counts[-1] > budget:
        raise ValueError(
            f"checkpoints={brief(counts)} must be counts of samples up to budget={budget}."
        )
    return counts
