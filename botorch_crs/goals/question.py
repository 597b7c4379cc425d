"""A goal on a space: its tables as tensors, in the order of the arms and contexts."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_floats, as_option, brief
from botorch_crs.goals.goal import Goal
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.alignment import aligned
from botorch_crs.space.space import Space

Given = TypeVar("Given")


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked of a space.

    Attributes:
        space: With the goal's weights. Its feasible pairs are those that may be selected.
        known: The known outcomes, each `K x 1` or `K x C`.
    """

    goal: Goal
    space: Space
    known: Mapping[str, Tensor]

    @classmethod
    def of(cls, goal: Goal, space: Space) -> "Question":
        """Refuse a goal that does not fit the space."""
        if not goal.simulated:
            raise ValueError(
                f"goal={goal!r} is about known outcomes alone, so no sample can bear on it; make "
                "a simulated outcome its objective, or put a constraint on one."
            )
        if goal.top > len(space.arms):
            raise ValueError(f"top={goal.top} is too many; the space has {len(space.arms)} arms.")
        known = {name: _read_known(name, x, space) for name, x in (goal.known or {}).items()}
        return cls(goal, _reweighted(space, goal.weights), known)

    @property
    def delta(self) -> float:
        """The objective's."""
        return self.goal.delta_of(self.goal.target)

    @property
    def names(self) -> list[str]:
        """The goal's outcomes, and then any other that is known."""
        return list(dict.fromkeys([*self.goal.outcomes, *self.known]))

    def within(self, space: Space) -> "Question":
        """The same, on a narrower form of its own space."""
        return replace(self, space=space)

    def with_delta(self, delta: float) -> "Question":
        """The same, with this δ for the objective."""
        return self if delta == self.delta else self.with_deltas({self.goal.target: delta})

    def with_deltas(self, deltas: Mapping[str, float]) -> "Question":
        """The same, with other δ for some outcomes."""
        return replace(self, goal=self.goal.replace(delta=self.goal.deltas | dict(deltas)))

    def known_at(self, nearest: Tensor) -> dict[str, Tensor]:
        """The known outcomes, `K x n`, given the nearest context of the space to each of n."""
        return {name: x.expand(self.space.shape)[:, nearest] for name, x in self.known.items()}

    def by_position(self) -> Goal:
        """The goal, with tables that rest on no labels."""
        known = {name: x.squeeze(-1) for name, x in self.known.items()}
        weights = self.goal.weights
        if weights is not None:
            weights = self.space.read_weights(weights)
        return self.goal.replace(known=known, weights=weights)


def for_each_outcome(name: str, given: Given, goal: Goal | None) -> dict[str, Given]:
    """The argument `name` by simulated outcome: a dict of them, or one value for all."""
    outcomes = (UNNAMED,) if goal is None else goal.simulated
    if given is None:
        return {}
    if goal is not None and isinstance(given, Mapping) and not given.keys().isdisjoint(outcomes):
        return {as_option(name, key, outcomes): x for key, x in given.items() if x is not None}
    return dict.fromkeys(outcomes, given)


def _reweighted(space: Space, weights: object) -> Space:
    if weights is None:
        return space
    given = space.read_weights(weights)
    other = copy.copy(space)
    other.weights = space.weights.new_tensor(given / given.sum())
    return other


def _read_known(name: str, given: object, space: Space) -> Tensor:
    """A value may be missing where the pair is infeasible."""
    argument = f"known[{name!r}]"
    axes = space.axes if is_per_pair(given) else space.axes[:1]
    table = as_floats(argument, aligned(argument, given, *axes))
    arms, contexts = space.shape
    if table.shape not in ((arms,), (arms, 1), (arms, contexts)):
        raise ValueError(
            f"{argument} has shape {table.shape}; give {arms} values, one per arm, or a table of "
            f"shape {space.shape} with a row per arm and a column per context."
        )
    values = torch.as_tensor(table, device=space.device).view(arms, -1)
    wrong = values.expand(space.shape)[space.feasible & ~values.isfinite()]
    if len(wrong):
        raise ValueError(f"{argument} contains {brief(wrong[0].item())}; give finite numbers.")
    return _without_gaps(values, space)


def _without_gaps(values: Tensor, space: Space) -> Tensor:
    """A member of a population may get an arm that its nearest context may not. So a gap takes the
    arm's value in the nearest context that has one."""
    has_value = values.isfinite()
    filled = values.where(has_value, 0.0)
    if space.layout.eligibility is None:
        return filled
    features = space.features
    for row, given in zip(filled, has_value, strict=True):
        if given.any() and not given.all():
            distances = space.columns.distances(features[~given], features[given], features)
            row[~given] = row[given][distances.argmin(-1)]
    return filled


def is_per_pair(table: object) -> bool:
    """Whether a frozen table has rows, and not a number for each arm."""
    rows = tuple(table.values()) if isinstance(table, Mapping) else table
    if isinstance(rows, tuple):
        return any(not isinstance(row, int | float) for row in rows)
    return getattr(table, "ndim", 0) > 1
