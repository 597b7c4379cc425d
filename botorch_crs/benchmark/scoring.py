"""Scoring selections against the truth, and summing the scores up with their standard errors."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.checks import is_maximizing
from botorch_crs._utils.limits import check_bytes
from botorch_crs.goals.judging import Judge
from botorch_crs.goals.question import Question
from botorch_crs.problems import Problem
from botorch_crs.space.members import judged_members, population_of
from botorch_crs.space.population import Population
from botorch_crs.space.selection import Policy

_SEED_OF_FRESH_CONTEXTS = 2**40
_NUMBERS_AT_ONCE = 2**25
_BYTES_PER_SCORES = 2000  # What the tensors of one `Scores` take, however short they are.

Scores = dict[str, Tensor]
"""Measurements with a row per replication: `right` and `claimed` are `R x C`, the others `R`."""


def score(problem: Problem, means: Tensor, best: Tensor, direction: str, delta: float) -> Scores:
    """Where the arms `best` (`R x C`) are right, and their regret, for true `R x K x C` means."""
    space = problem.space
    right, behind = _compared(means, space.feasible.to(means.device), best, direction, delta)
    return {"right": right, "regret": behind @ space.weights.to(means)}


def score_goal(question: Question, means: Mapping[str, Tensor], top: Tensor) -> Scores:
    """`score` for any goal, its selections `R x m x C`, and each simulated outcome's means."""
    space = question.space
    right, behind = _judged(Judge(question.goal, {**means, **question.known}, space.feasible), top)
    return {"right": right, "regret": behind @ space.weights}


class FreshContexts(NamedTuple):
    """n members of a problem's population, on which no method has been run.

    Attributes:
        points, weights: Their `n x d` features, and `n` weights that sum to 1.
        means, feasible: `K x n`; the former by simulated outcome.
    """

    points: Tensor
    weights: Tensor
    means: Mapping[str, Tensor]
    feasible: Tensor

    @classmethod
    def of(cls, problem: Problem, device: torch.device) -> "FreshContexts | None":
        """The same for every method and seed. None if the problem does not know its population."""
        space = problem.space
        if not problem.knows_its_population:
            return None
        population = population_of(space, "Scoring")
        covariates = getattr(problem, "covariates", None)
        if isinstance(covariates, list):  # Then they need not be those that a study judges by.
            population = Population.of_distribution(covariates, _SEED_OF_FRESH_CONTEXTS)
        members = population.table.iloc[: population.judged].set_axis(space.feature_names, axis=1)
        _, points, weights = judged_members(space, population)
        given = members if space.has_metric else members.iloc[:, 0].tolist()
        means = {name: own.to(device) for name, own in problem.outcome_means_at(given).items()}
        feasible = space.feasible_at(points).to(device)
        return cls(points.to(device), weights.to(device), means, feasible)

    def score(self, policy: Policy, runs: int, question: Question) -> Scores:
        """The share of the population that each of `runs` policies gets right, and its regret."""
        known = question.known_at(question.space.locate(self.points)[0])
        judge = Judge(question.goal, {**self.means, **known}, self.feasible)
        top = policy.top_at(self.points).view(runs, -1, len(self.points))
        wrong = []
        regret = []
        for block in top.split(max(1, _NUMBERS_AT_ONCE // self.feasible.numel())):
            right, behind = _judged(judge, block)
            wrong.append((~right).to(behind) @ self.weights)
            regret.append(behind @ self.weights)
        return {"pcs_population": 1 - torch.cat(wrong), "regret_population": torch.cat(regret)}


def check_room_for_scores(
    problem: Problem, replications: int, checkpoints: int, chunk: int
) -> None:
    """Refuse to keep more scores than fit in memory, in chunks of `chunk` replications."""
    contexts = len(problem.space.contexts)
    each = contexts + 32 + _BYTES_PER_SCORES / chunk
    check_bytes(
        replications * (checkpoints * each + contexts),  # Joining the chunks copies a checkpoint.
        f"replications={replications:,} is too large for {contexts:,} contexts at "
        f"{checkpoints:,} checkpoint(s), in chunks of {chunk:,}",
        "Give fewer replications" + (" or checkpoints" if checkpoints > 1 else ""),
    )


def _judged(judge: Judge, top: Tensor) -> tuple[Tensor, Tensor]:
    """`_compared` for any goal."""
    goal = judge.goal
    if not goal.is_plain:
        return judge.is_right(top), judge.regret(top)
    means = judge.means[goal.target].expand(len(top), -1, -1)
    return _compared(means, judge.feasible, top[:, 0], goal.direction, goal.delta_of(goal.target))


def _compared(
    means: Tensor, feasible: Tensor, best: Tensor, direction: str, delta: float
) -> tuple[Tensor, Tensor]:
    """Whether `best` is right in each context, and how far behind it is."""
    merit = (means if is_maximizing(direction) else -means).masked_fill(~feasible, -math.inf)
    top = merit.amax(-2)
    behind = top - merit.gather(-2, best[:, None])[:, 0]
    # The margin keeps rounding from breaking a tie, or from excusing a gap of exactly delta.
    margin = 1e-13 * means.where(feasible, 0.0).abs().amax(-2) + 1e-9 * delta
    return behind <= (delta - margin).maximum(margin), behind


def by_replication(scores: Mapping[str, Tensor], weights: Tensor) -> dict[str, Tensor]:
    """The three measures of PCS, the regret and any other score; `R` float64 each."""
    right = scores["right"].cpu()
    weights = weights.cpu()
    counted = weights > 0
    blocks = right.split(max(1, _NUMBERS_AT_ONCE // len(weights)))  # As floats they are larger.
    times_right = torch.stack([block.sum(0) for block in blocks]).sum(0)
    worst = times_right.masked_fill(~counted, len(right) + 1).argmin()
    return {
        "pcs_joint": torch.cat([block[:, counted].all(-1) for block in blocks]).double(),
        "pcs_worst": right[:, worst].double(),
        "pcs_mean": torch.cat([1 - (1 - block.double()) @ weights for block in blocks]),
        **{name: values.cpu().double() for name, values in scores.items() if values.ndim == 1},
    }


def summarize(scores: Mapping[str, Tensor], weights: Tensor) -> dict[str, float]:
    """The means of `by_replication`, each with its `_se`."""
    row = {}
    for name, values in by_replication(scores, weights).items():
        row[name] = values.mean().item()
        row[f"{name}_se"] = (
            (values.var() / len(values)).sqrt().item() if len(values) > 1 else math.nan
        )
    return row


def concatenate(parts: list[Scores]) -> Scores:
    """The scores of several chunks of replications, as one."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
