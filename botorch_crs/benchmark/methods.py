"""Several rules and baselines on one problem, with common random numbers."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_crs._utils.checks import as_flag, as_integer, as_option, brief
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs.baselines.baseline import Baseline
from botorch_crs.baselines.halving import SuccessiveHalving
from botorch_crs.benchmark.asking import ASKING, question_for, with_question
from botorch_crs.benchmark.batch import MOST_REPLICATIONS, check_problem, run_checkpoints
from botorch_crs.benchmark.differences import Checkpoint, differences, runs_of, with_errors
from botorch_crs.benchmark.money import mean_prices
from botorch_crs.benchmark.scoring import (
    FreshContexts,
    Scores,
    check_room_for_scores,
    concatenate,
    score_goal,
    summarize,
)
from botorch_crs.benchmark.world import World
from botorch_crs.goals.question import Question
from botorch_crs.problems import Problem

Method = str | Callable[..., object] | Mapping[str, Any] | Baseline
"""A rule's name, class or partial; arguments of `Study`; or a baseline."""


def compare(
    problem: Problem,
    methods: Sequence[Method] | Mapping[str, Method],
    *,
    budget: int | None = None,
    replications: int,
    seed: int | None = None,
    against: str | None = None,
    each: bool = False,
    **arguments: Any,
) -> pd.DataFrame:
    """Run `replicate` for each method. All meet the same instances, and the same j-th sample of
    each pair, so their differences are surer than their own standard errors suggest.

    Args:
        methods: A list, or a mapping from labels, of: rules (a name, class or partial); dicts of
            `Study` arguments, such as `{"model": "shared"}`; and procedures of `baselines`.
        against: The label of one method. Each score then has a column `_diff`, for its difference
            from that method's in the same replications, and `_diff_se`. It is taken at equal
            samples, or if either is a baseline, from that method's last checkpoint.
        each: Return a row for each `replication` in place of their mean, and no `_se` columns.
            `pcs_worst` is then whether it is right in the context that is most often wrong.
        problem, budget, replications, seed, arguments: As for `replicate`. A baseline gets paired
            samples by its own `common_random_numbers` alone, since its guarantee depends on that.

    Returns:
        The frames of `replicate`, one below the other, with a column `method`. A baseline has one
        row, in which `samples` is the average. It chooses its own sample size, except that a
        `SuccessiveHalving` without a budget gets `budget`.

    Examples:
        >>> from botorch_crs import baselines, problems
        >>> problem = problems.TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.1)
        >>> methods = ["equal", "dsco", baselines.KN(delta=1.0, n0=5)]
        >>> compare(problem, methods, budget=12, replications=10, seed=0).samples.tolist()
        [12.0, 12.0, 20.0]
        >>> table = compare(problem, methods, budget=12, replications=10, seed=0, against="equal")
        >>> table.samples_diff.tolist()
        [0.0, 0.0, 8.0]
    """
    check_problem(problem)
    seed = read_seed(seed)
    replications = as_size("replications", replications, most=MOST_REPLICATIONS)
    methods = _labelled(methods)
    each = as_flag("each", each)
    if against is not None:
        as_option("against", against, list(methods))
    keep_runs = each or against is not None
    if any(isinstance(method, Baseline) for method in methods.values()):
        check_room_for_scores(problem, replications, checkpoints=1, chunk=1)
    asked = with_question(problem, arguments)
    question = question_for(problem, asked, problem.space.device)
    for label, method in methods.items():
        _check_method(label, method, question)
        if isinstance(method, SuccessiveHalving) and method.budget is None and budget is None:
            raise ValueError(f"methods[{label!r}] plans in samples; give it a budget of its own.")
    found: dict[str, list[Checkpoint]] = {}
    for label, method in methods.items():
        if isinstance(method, SuccessiveHalving) and method.budget is None:
            method = copy.copy(method)
            method.budget = as_integer("budget", budget, minimum=1)
        if isinstance(method, Baseline):
            fresh = FreshContexts.of(problem, problem.space.device)
            prices = mean_prices(problem, asked.get("sample_cost"))
            runs = [
                _run(method, problem, question, fresh, prices, seed, n) for n in range(replications)
            ]
            scores = concatenate(runs)
            weights = question.space.weights
            found[label] = [
                Checkpoint(None, summarize(scores, weights), runs_of(scores, weights, None))
            ]
        else:
            own = method if isinstance(method, Mapping) else {"acquisition": method}
            options = {**arguments, **own}
            found[label] = run_checkpoints(
                problem,
                keep_runs=keep_runs,
                budget=budget,
                replications=replications,
                seed=seed,
                **options,
            )
    reference = [] if against is None else found[against]
    frames = [
        _frame(checkpoints, reference, each=each).assign(method=label)
        for label, checkpoints in found.items()
    ]
    table = pd.concat(frames, ignore_index=True)
    first = ["method", "replication", "samples"] if each else ["method", "samples", "samples_se"]
    if "cost" in table:
        first.insert(1, "cost")
    return table[[*first, *table.columns.drop(first)]]


def _frame(own: list[Checkpoint], reference: list[Checkpoint], *, each: bool) -> pd.DataFrame:
    """One method's rows."""
    if each:
        parts = [pd.concat([x.runs, differences(x, reference)], axis=1) for x in own]
        return pd.concat(parts).reset_index()
    if reference:
        return pd.DataFrame(x.summary | with_errors(differences(x, reference)) for x in own)
    return pd.DataFrame(x.summary for x in own)


def _check_method(label: str, method: Method, question: Question) -> None:
    if isinstance(method, Baseline) and not question.goal.is_plain:
        raise ValueError(
            f"methods[{label!r}] selects one arm by one outcome, and the goal is "
            f'{question.goal!r}; compare with rules, such as "equal".'
        )
    for name in ASKING:
        if isinstance(method, Mapping) and name in method:
            raise ValueError(
                f"methods[{label!r}] sets {name}, which decides what counts as right; give it to "
                "`compare`, for all methods. A rule can steer by a delta of its own, as in "
                "functools.partial(DSCO, delta=0.1)."
            )


def _labelled(methods: Sequence[Method] | Mapping[str, Method]) -> Mapping[str, Method]:
    if isinstance(methods, str) or not isinstance(methods, Sequence | Mapping) or not methods:
        raise ValueError(f"methods={brief(methods)} is not valid; give a list, or a dict by label.")
    if isinstance(methods, Mapping):
        return methods
    labels = [_label(method) for method in methods]
    if len(set(labels)) < len(labels):
        raise ValueError(f"methods has the labels {labels}, which repeat; give a dict by label.")
    return dict(zip(labels, methods, strict=True))


def _label(method: Method) -> str:
    if isinstance(method, Mapping):
        return ", ".join(name if x is True else _label(x) for name, x in method.items())
    if isinstance(method, Baseline):
        return type(method).__name__
    return getattr(getattr(method, "func", method), "__name__", str(method))


def _run(
    procedure: Baseline,
    problem: Problem,
    question: Question,
    fresh: FreshContexts | None,
    prices: torch.Tensor | None,
    seed: int,
    number: int,
) -> Scores:
    """One replication of a baseline."""
    space = problem.space
    paired = procedure.common_random_numbers
    world = World(problem, seed, range(number, number + 1), space.device, paired)

    def simulate(arm: object, context: object, rng: np.random.Generator, size: int) -> torch.Tensor:
        index = [[0], [space.arm_index(arm)], [space.context_index(context)]]
        rows, arms, contexts = torch.tensor(index, device=space.device)
        return world.sample((rows, arms, contexts), size, question.goal.target)[:, 0]

    found = procedure.run(
        simulate, space, direction=question.goal.direction, seed=0, vectorized=True, progress=False
    )
    scores = score_goal(question, world.instances.by_name, found.best_index[None, None])
    if fresh is not None:
        scores |= fresh.score(found.policy, 1, question)
    if prices is not None:
        scores["spent"] = (found.counts * prices).sum()[None]
    return scores | {"samples": found.counts.sum()[None]}
