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

from botorch_crs._utils.checks import as_flag, as_floats, as_integer, as_option, brief
from botorch_crs._utils.limits import MEMORY_LIMIT, as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.tasks import Task
from botorch_crs._utils.workers import choose_workers
from botorch_crs.benchmark.scoring import Scores, concatenate, score, summarize
from botorch_crs.benchmark.world import World
from botorch_crs.observations.observation import Observation
from botorch_crs.problems import Problem
from botorch_crs.study.loop import Loop
from botorch_crs.study.registry import resolve_model
from botorch_crs.study.stopping import Target, next_look, read_budget

MOST_REPLICATIONS = 10**7
_CHUNK_BYTES = 2**29
# Replications are split into up to 16 chunks, for workers to share. But a chunk is not made smaller
# than 64 MB, or 32 replications of a Python simulator, because that would slow a serial run down.
_CHUNKS_WANTED, _EFFICIENT_CHUNK_BYTES, _EFFICIENT_SIMULATED_CHUNK = 16, 2**26, 32
_BYTES_PER_DRAW = 64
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
        budget: Samples per replication, initial ones included. At most 10⁸ without a target.
        replications: How many runs, at most 10⁷.
        checkpoints: The counts of samples at which to score. By default, `budget` alone.
        seed: Fixes instances, noise and the rule's draws.
        claims: Add `claimed_pcs_mean`, what the posterior says that `pcs_mean` is.
        target_pcs, pcs_measure: Stop each run as `Study.optimize` would. That adds `stopped`, the
            share of runs that have; `used`, their samples; and `stopped_right`, the chosen measure
            among the runs that stopped.
        samples_per_step: Samples of the pair that each decision picks. More than 1 departs from
            the published rules, and makes very long runs affordable. At most 10⁶.
        chunk_size: Replications that run as one batch. By default there are up to 16 chunks, or
            more to stay within half a gigabyte. A chunk may take at most 4 GB. A randomized rule's
            draws depend on it.
        n_jobs, executor: Where to run the chunks, as for `Study.optimize`. The table is the same.
        device: Where to compute. By default, where the problem is.
        progress: Show a progress bar. By default, on a terminal.
        study_arguments: `model`, `acquisition`, `direction`, `noise_variance`, `initial`, `delta`
            and `common_random_numbers`, as for `Study`. They default to the problem's.
            `noise_variance="known"` gives each replication its true variances.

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
    budget = read_budget(budget, may_end_early=target_pcs is not None)
    replications = as_size("replications", replications, most=MOST_REPLICATIONS)
    defaults = {"direction": problem.direction, "delta": problem.delta, **problem.settings}
    experiment = Experiment(
        problem,
        defaults | study_arguments,
        budget,
        _read_checkpoints(checkpoints, budget),
        read_seed(seed),
        torch.device(problem.space.device if device is None else device),
        claims,
        None if target_pcs is None else Target(target_pcs, pcs_measure),
        as_size("samples_per_step", samples_per_step),
    )
    if chunk_size is None:
        chunk_size = experiment.chunk_size(replications)
    size = as_size("chunk_size", chunk_size, most=MOST_REPLICATIONS)
    experiment.check_memory(replications, min(size, replications))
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
    budget: int
    checkpoints: list[int]
    seed: int
    device: torch.device
    claims: bool
    target: Target | None
    samples_per_step: int

    @property
    def paired(self) -> bool:
        """Whether the arms of a context share their random numbers."""
        return as_flag("common_random_numbers", self.arguments.get("common_random_numbers", False))

    def run(self, replications: range, bar: Any = None) -> list[Scores]:
        """The scores of some replications at each checkpoint."""
        world = World(self.problem, self.seed, replications, self.device, self.paired)
        loop = self._loop(world, replications)
        if (needed := loop.initial_left()) > self.checkpoints[0]:
            raise ValueError(
                f"The budget or first checkpoint, {self.checkpoints[0]}, is below the initial "
                f"design of {needed} samples; raise it, or lower `initial`."
            )
        statistics, results = loop.model.statistics, []
        # A run that stops keeps its scores of that moment, though it goes on with the batch.
        stopped = torch.zeros(len(replications), dtype=torch.bool, device=self.device)
        kept: Scores = {}
        for checkpoint in self.checkpoints:
            while (before := statistics.total) < checkpoint and not (kept and stopped.all()):
                until = min(checkpoint, next_look(before)) if self.target else checkpoint
                self._step(world, loop, until - before)
                if bar is not None:
                    bar.update((statistics.total - before) * len(replications))
                if self.target:
                    spent = statistics.total == self.budget
                    sure = self.target.reached(
                        loop, since=before, budget_spent=spent, among=~stopped
                    )
                    if sure is not None and sure.any():
                        kept = _keep(stopped, kept, self._score(world, loop))
                        stopped = stopped | sure
            scores = _keep(stopped, kept, self._score(world, loop))
            results.append(scores | {"stopped": stopped} if self.target else scores)
        return results

    def chunk_size(self, replications: int) -> int:
        """The default. It must not depend on the workers, or the table would."""
        each = self._bytes_per_study()
        efficient = _EFFICIENT_CHUNK_BYTES // each
        if type(self.problem).outcomes is Problem.outcomes:
            efficient = _EFFICIENT_SIMULATED_CHUNK
        elif self.device.type != "cpu":
            efficient = replications
        chunks = min(_CHUNKS_WANTED, max(1, replications // max(1, efficient)))
        return max(1, min(math.ceil(replications / chunks), _CHUNK_BYTES // each))

    def check_memory(self, replications: int, chunk: int) -> None:
        """Refuse sizes that take too much memory. The model checks that of a single study."""
        draws = min(self.samples_per_step, self.budget)
        scores = len(self.checkpoints) * (len(self.problem.space.contexts) + 32)
        needs = {
            f"chunk_size={chunk:,}": (chunk - 1) * self._bytes_per_study(),
            f"samples_per_step={draws:,} in chunks of {chunk:,}": chunk * draws * _BYTES_PER_DRAW,
            f"replications={replications:,} at these checkpoints": replications * scores,
        }
        for what, size in needs.items():
            if size > MEMORY_LIMIT:
                raise ValueError(
                    f"{what} would take about {size / 2**30:,.1f} GB of memory, and the limit is "
                    f"{MEMORY_LIMIT // 2**30} GB; give a smaller number."
                )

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

    def _bytes_per_study(self) -> int:
        space = self.problem.space
        model: Any = resolve_model(self.arguments.get("model", "auto"), space, self.paired).func
        streams = self.paired * 4 * self.budget * len(space.arms)
        return 8 * (model.numbers_needed(space, paired=self.paired) + streams)

    def _step(self, world: World, loop: Loop, most: int) -> None:
        """One decision in each replication, and at most `most` samples of its pair."""
        statistics = loop.model.statistics
        size = 1 if loop.initial_left() else min(self.samples_per_step, most)
        arm, context = loop.next_pair(statistics.total)
        outcomes = world.sample((statistics.rows[0], arm, context), size)
        if not outcomes.sum().isfinite():
            raise ValueError("The simulator returned NaN; `replicate` needs every outcome.")
        loop.observe(Observation(arm, context, outcomes, loop.model.next_stream(arm, context)))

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

    def _score(self, world: World, loop: Loop) -> Scores:
        model, confidence = loop.confidence()
        truth, direction = world.instances.means, self.arguments["direction"]
        scores = score(self.problem, truth, confidence.best, direction, confidence.delta)
        if self.claims:
            scores["claimed_pcs_mean"] = confidence.mean
        if self.target:
            scores["used"] = torch.full_like(scores["regret"], model.statistics.total)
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


def _keep(stopped: torch.Tensor, kept: Scores, current: Scores) -> Scores:
    """The `kept` scores of the runs that have stopped, and the `current` ones of the rest."""
    for name, values in kept.items():
        current[name][stopped] = values[stopped]
    return current


def _read_checkpoints(checkpoints: Any, budget: int) -> list[int]:
    if isinstance(checkpoints, Sequence):  # A range may be far too long to convert.
        as_size("len(checkpoints)", len(checkpoints), 0)
    given = [budget] if checkpoints is None else as_floats("checkpoints", checkpoints).flatten()
    counts = sorted({as_integer("checkpoints", count, minimum=1) for count in given})
    if not counts or counts[-1] > budget:
        raise ValueError(
            f"checkpoints={brief(counts)} must be counts of samples up to budget={budget}."
        )
    return counts
