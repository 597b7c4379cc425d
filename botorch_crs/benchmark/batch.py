"""Many macro-replications of a study."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from botorch_crs._utils.checks import as_floats, as_integer, as_option, brief
from botorch_crs._utils.devices import read_device
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.tasks import Routine, Task
from botorch_crs._utils.workers import Workers, choose_workers
from botorch_crs.beliefs.pcs import SELECTIONS
from botorch_crs.benchmark.asking import with_question
from botorch_crs.benchmark.differences import Checkpoint, runs_of
from botorch_crs.benchmark.experiment import Experiment
from botorch_crs.benchmark.growing import GrowingExperiment
from botorch_crs.benchmark.money import MoneyExperiment, most_samples, read_amounts
from botorch_crs.benchmark.proving import ProvingExperiment
from botorch_crs.benchmark.scoring import FreshContexts, Scores, concatenate
from botorch_crs.problems import Problem
from botorch_crs.study.loop import Loop
from botorch_crs.study.prices import read_cost_budget
from botorch_crs.study.stopping import Target, is_population, read_budget

MOST_REPLICATIONS = 10**7
_STUDY_ARGUMENTS = [
    name
    for name in inspect.signature(Loop).parameters
    if name not in ("space", "seed", "replications", "pools")
]


def replicate(
    problem: Problem,
    *,
    budget: int | None = None,
    cost_budget: float | None = None,
    replications: int,
    checkpoints: Sequence[float] | None = None,
    seed: int | None = None,
    claims: bool = False,
    target_pcs: float | None = None,
    pcs_measure: str = "joint",
    selection: str = "mean",
    samples_per_step: int = 1,
    chunk_size: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    **study_arguments: object,
) -> pd.DataFrame:
    """Run a study many times, through the same models and rules as `Study`, and score it.

    With the same seed, every method meets the same instances and the same noise.

    Args:
        problem: The simulator and its true means.
        budget: Samples per replication, initial ones included. At most 10⁸ without a target.
        cost_budget: In place of `budget`: what each may spend of `sample_cost`. The checkpoints are
            then amounts, in a column `cost`, and `samples` is the runs' mean.
        replications: How many runs, at most 10⁷.
        checkpoints: The counts of samples at which to score. By default, `budget` alone.
        seed: Fixes instances, noise and the rule's draws.
        claims: Add `claimed_pcs_mean`, what the posterior says that `pcs_mean` is, and likewise
            `claimed_pcs_population`.
        target_pcs, pcs_measure: Stop each run as `Study.optimize` would. That adds `stopped`, the
            share of runs that have; `used`, their samples; and `stopped_right`, the chosen measure
            among the runs that stopped. With "population", each run adds contexts of its own, so
            the runs go one at a time, through the problem's `simulate`.
        selection: Which arms are scored, as for `Study.result`: "mean" or "bayes". Sampling and
            stopping are the same for both.
        samples_per_step: Samples of the pair that each decision picks. More than 1 departs from
            the published rules, and makes very long runs affordable. At most 10⁶.
        chunk_size: Replications that run as one batch. By default there are up to 16 chunks, or
            more to stay within half a gigabyte. A chunk may take at most 4 GB. A randomized rule's
            draws depend on it.
        n_jobs, executor: Where to run the chunks, as for `Study.optimize`. The table is the same.
        device: Where to compute. By default, where the problem is.
        progress: Show a progress bar. By default, on a terminal.
        study_arguments: `goal`, `model`, `acquisition`, `direction`, `noise_variance`, `initial`,
            `delta`, `common_random_numbers` and `sample_cost`, as for `Study`. They default to the
            problem's. Prices add the column `spent`.
            `noise_variance="known"` gives each replication its true variances.

    Returns:
        A row per checkpoint: `samples`, `pcs_joint`, `pcs_worst`, `pcs_mean` and `regret`, each
        with an `_se` column for its standard error. If the problem knows the means of its
        population, `pcs_population` and `regret_population` score the policy on fresh contexts.
        The regret of a top m is the average over its places. Under constraints, a place that is
        empty, or whose arm misses one by more than δ, counts as held by the context's worst arm.
        With a guarantee, the runs go one at a time, and stop once it is proven. That adds the
        columns of a target; `guaranteed`, the weighted share of contexts that are; and
        `guaranteed_wrong`, the share of runs in which one of those is wrong.

    Examples:
        >>> from botorch_crs.problems import TableProblem
        >>> problem = TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.1)
        >>> replicate(problem, budget=20, replications=100, seed=0).pcs_joint.tolist()
        [1.0]
    """
    experiment = read_experiment(
        problem,
        study_arguments,
        budget=budget,
        cost_budget=cost_budget,
        checkpoints=checkpoints,
        seed=seed,
        claims=claims,
        target_pcs=target_pcs,
        pcs_measure=pcs_measure,
        selection=selection,
        samples_per_step=samples_per_step,
        device=device,
    )
    workers = choose_workers(n_jobs, executor)
    found = run_experiment(
        experiment, replications, chunk_size=chunk_size, workers=workers, progress=progress
    )
    return pd.DataFrame(checkpoint.summary for checkpoint in _checkpoints(experiment, found))


def run_checkpoints(
    problem: Problem,
    *,
    keep_runs: bool,
    replications: int,
    chunk_size: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> list[Checkpoint]:
    """`replicate`, with the scores of each replication if they are to be kept."""
    parameters = inspect.signature(read_experiment).parameters.values()
    names = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY and x.name in arguments]
    own = {name: arguments.pop(name) for name in names}
    experiment = read_experiment(problem, arguments, **own)
    workers = choose_workers(n_jobs, executor)
    found = run_experiment(
        experiment, replications, chunk_size=chunk_size, workers=workers, progress=progress
    )
    return _checkpoints(experiment, found, keep_runs=keep_runs)


def read_experiment(
    problem: Problem,
    study_arguments: Mapping[str, object],
    *,
    budget: int | None = None,
    cost_budget: float | None = None,
    checkpoints: Sequence[float] | None = None,
    seed: int | None = None,
    claims: bool = False,
    target_pcs: float | None = None,
    pcs_measure: str = "joint",
    selection: str = "mean",
    samples_per_step: int = 1,
    device: torch.device | str | None = None,
) -> Experiment:
    """Check the arguments of `replicate` that say what one replication does."""
    check_problem(problem)
    if "items" in study_arguments:
        raise ValueError(
            "items is a finite pool, and a Problem gives endless samples; run a Study per seed."
        )
    for name in study_arguments:
        as_option("study_arguments", name, _STUDY_ARGUMENTS)
    arguments = with_question(problem, study_arguments)
    device = read_device(problem.space.device if device is None else device)
    fresh = FreshContexts.of(problem, device)
    grows = is_population(pcs_measure)
    if grows and fresh is None:
        raise ValueError(
            f'pcs_measure="population" needs a population whose means are known, and {problem!r} '
            "has none; give a Problem a space with a population, and `means` as a function."
        )
    kind: type[Experiment] = GrowingExperiment if grows else Experiment
    proves = "goal" in arguments and arguments["goal"].guarantee is not None
    if proves and (grows or target_pcs is not None or cost_budget is not None):
        raise ValueError(
            "goal has a guarantee, whose runs are scored where it is proven or `budget` is spent; "
            "give no `target_pcs`, `cost_budget` or population beside it."
        )
    if proves:
        kind = ProvingExperiment
    steps: Sequence[float]
    if cost_budget is None:
        has_aim = proves or target_pcs is not None
        budget = read_budget(budget, may_end_early=has_aim and budget is not None)
        steps = _read_checkpoints(checkpoints, budget)
    elif budget is None and target_pcs is None and not grows:
        kind = MoneyExperiment
        money = read_cost_budget(cost_budget, arguments.get("sample_cost"))
        budget = most_samples(problem, arguments["sample_cost"], money)
        steps = read_amounts(checkpoints, money)
    else:
        raise ValueError(
            "cost_budget scores all runs at equal money, so no `budget`, target or population may "
            "end one sooner; give those without it, and read the column `spent`."
        )
    return kind(
        problem=problem,
        fresh=fresh,
        arguments=arguments,
        budget=budget,
        checkpoints=list(steps),
        seed=read_seed(seed),
        device=device,
        claims=claims,
        target=None if target_pcs is None else Target(target_pcs, pcs_measure),
        samples_per_step=as_size("samples_per_step", samples_per_step),
        selection=as_option("selection", selection, SELECTIONS),
    )


def run_experiment(
    experiment: Experiment,
    replications: int,
    *,
    chunk_size: int | None = None,
    workers: Workers | None = None,
    progress: bool | None = None,
) -> Iterator[Scores]:
    """The scores of every replication, one checkpoint at a time."""
    replications = as_size("replications", replications, most=MOST_REPLICATIONS)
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
                run_chunk = Routine(_run_chunk, experiment)
                tasks = (Task(run_chunk, chunk) for chunk in chunks)
                for position, scores in workers.as_completed(tasks):
                    results[position] = scores
                    bar.update(len(chunks[position]) * experiment.checkpoints[-1])
    return (concatenate(list(parts)) for parts in zip(*results, strict=True))


def check_problem(problem: object) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem={brief(problem)} is not a Problem; wrap a simulator as "
            "problems.Problem(space, simulate, means)."
        )


def _checkpoints(
    experiment: Experiment, found: Iterator[Scores], *, keep_runs: bool = False
) -> list[Checkpoint]:
    checkpoints = []
    weights = experiment.question.space.weights
    in_money = isinstance(experiment, MoneyExperiment)
    for amount, scores in zip(experiment.checkpoints, found, strict=True):
        first = {"cost": amount} if in_money else {}
        summary = first | {"samples": amount, "samples_se": 0.0} | experiment.summarize(scores)
        runs = None
        if keep_runs:
            runs = runs_of(scores, weights, None if in_money else amount).assign(**first)
        checkpoints.append(Checkpoint(amount, summary, runs))
    return checkpoints


def _run_chunk(experiment: Experiment, replications: range) -> list[Scores]:
    """A `Routine` takes a plain function, and not a method."""
    return experiment.run(replications)


def _read_checkpoints(checkpoints: Sequence[float] | None, budget: int) -> list[int]:
    if isinstance(checkpoints, Sequence):  # A range may be far too long to convert.
        as_size("len(checkpoints)", len(checkpoints), 0)
    given = [budget] if checkpoints is None else as_floats("checkpoints", checkpoints).flatten()
    counts = sorted({as_integer("checkpoints", count, minimum=1) for count in given})
    if not counts or counts[-1] > budget:
        raise ValueError(
            f"checkpoints={brief(counts)} must be counts of samples up to budget={budget}."
        )
    return counts
