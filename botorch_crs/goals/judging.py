"""What a goal selects from a set of means, and whether a selection is right for them.

The means may be the truth, a posterior's, or its draws. A selection `top` is `... x m x C` arm
indices, best first, with `NO_ARM` in the places that too few arms qualify for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.goals.constraints import Constraint
from botorch_crs.goals.goal import Goal

NO_ARM = -1

_ROUNDING = 1e-14
"""A bound is widened by this share of its terms, so that 0.8 is within 0.1 of 0.7."""


@dataclass(frozen=True, eq=False)
class Judge:
    """A goal, for some means.

    Attributes:
        means: By outcome, in the user's sign. They broadcast to `... x K x C`.
        feasible: The pairs that exist, `K x C`. The means of the others may be anything.
    """

    goal: Goal
    means: Mapping[str, Tensor]
    feasible: Tensor

    @cached_property
    def merit(self) -> Tensor:
        """The objective, signed so that larger is better, `... x K x C`."""
        shapes = (self.means[name].shape for name in self.goal.outcomes)
        shape = np.broadcast_shapes(self.feasible.shape, *shapes)  # PyTorch's is far slower.
        return (self.goal.sign * self.means[self.goal.target]).expand(shape)

    @cached_property
    def slacks(self) -> list[Tensor]:
        """How far each mean is on the good side of each constraint."""
        return [self._slack(limit) for limit in self.goal.limits]

    def slack_against(self, limit: Constraint, means: Tensor, best: Tensor) -> Tensor:
        """How far `means` are on the good side of a constraint, if its `best` has this value."""
        of_best = limit.factor * best
        size = of_best.abs() + abs(limit.offset) + self.goal.delta_of(limit.outcome)
        return limit.sign * (means - (of_best + limit.offset)) + _ROUNDING * size

    def reach(self, merit: Tensor) -> Tensor:
        """The largest merit that is no more than δ ahead of this one."""
        delta = self.goal.delta_of(self.goal.target)
        return merit + delta + _ROUNDING * (merit.abs() + delta)

    def with_means(self, means: Mapping[str, Tensor]) -> "Judge":
        """For other means of some outcomes."""
        return replace(self, means={**self.means, **means})

    def meets(self, spare: float = 0.0) -> Tensor:
        """The pairs that meet every constraint with `spare` times its δ left, `... x K x C`."""
        met = self.feasible
        for limit, slack in zip(self.goal.limits, self.slacks, strict=True):
            met = met & (slack >= spare * self.goal.delta_of(limit.outcome))
        return met.expand(self.merit.shape)

    def select(self) -> Tensor:
        """The best arms that meet the constraints; on a tie, the first."""
        return _best(self.merit, self.meets(), self.goal.top)

    def runner_up(self, top: Tensor) -> Tensor:
        """The best other arm that meets the constraints, or else the one that comes closest;
        `... x C`. Shortfalls are compared as shares of their outcomes' ranges in the context."""
        others = self.feasible & ~members(top, len(self.feasible))
        second = _best(self.merit, others & self.meets(), 1)
        nearness = torch.zeros_like(self.merit)
        for slack in self.slacks:
            highest = slack.masked_fill(~self.feasible, -math.inf).amax(-2, keepdim=True)
            lowest = slack.masked_fill(~self.feasible, math.inf).amin(-2, keepdim=True)
            nearness = nearness.minimum(slack / (highest - lowest + TINY))
        return second.where(second != NO_ARM, _best(nearness, others, 1))[..., 0, :]

    def all_meet(self, top: Tensor, spare: float = 0.0) -> Tensor:
        """Whether the selected arms all `meet` the constraints, `... x C`."""
        return (at_places(self.meets(spare), top) | (top == NO_ARM)).all(-2)

    def is_right(self, top: Tensor) -> Tensor:
        """Whether a selection is right in each context, `... x C`."""
        clearly_met = self.meets(spare=1.0)
        weakest = at_places(self.merit, top).amin(-2, keepdim=True)
        far_ahead = clearly_met & (self.merit > self.reach(weakest))
        outranked = far_ahead.sum(-2) >= self.goal.top
        overlooked = (clearly_met & ~members(top, len(self.feasible))).any(-2)
        is_full = top[..., -1, :] != NO_ARM
        return self.all_meet(top, spare=-1.0) & ~outranked.where(is_full, overlooked)

    def regret(self, top: Tensor) -> Tensor:
        """How far the objective is behind that of the true selection, per place; `... x C`.

        A place that is empty, or whose arm misses a constraint by more than δ, counts as held by
        the context's worst arm.
        """
        worst = self.merit.masked_fill(~self.feasible, math.inf).amin(-2, keepdim=True)
        due = self.merit.where(self.meets(), worst).topk(self.goal.top, dim=-2).values
        held = at_places(self.merit.where(self.meets(spare=-1.0), worst), top)
        held = held.where(top != NO_ARM, worst)
        return (due - held.sort(-2, descending=True).values).clamp_min(0).mean(-2)

    def best_for(self, limit: Constraint) -> Tensor:
        """The arm whose mean is the `best` of a constraint, `... x 1 x C`."""
        return self._signed(limit).argmax(-2, keepdim=True)

    def _slack(self, limit: Constraint) -> Tensor:
        means = self.means[limit.outcome]
        if not limit.factor:
            return self.slack_against(limit, means, best=means.new_zeros(()))
        best = limit.sign * self._signed(limit).amax(-2, keepdim=True)
        return self.slack_against(limit, means, best)

    def _signed(self, limit: Constraint) -> Tensor:
        return (limit.sign * self.means[limit.outcome]).masked_fill(~self.feasible, -math.inf)


def members(top: Tensor, arms: int) -> Tensor:
    """A selection as a mask, `... x K x C`."""
    index = torch.arange(arms, device=top.device)[:, None]
    return (top[..., :, None, :] == index).any(-3)


def at_places(grid: Tensor, arms: Tensor) -> Tensor:
    """The entries of a `... x K x C` grid for `... x m x C` arms. `NO_ARM` gets any of them."""
    batch = torch.broadcast_shapes(grid.shape[:-2], arms.shape[:-2])
    index = arms.clamp_min(0).expand(*batch, -1, -1)
    return grid.expand(*batch, -1, arms.shape[-1]).gather(-2, index)


def _best(merit: Tensor, allowed: Tensor, size: int) -> Tensor:
    lowest = torch.finfo(merit.dtype).min
    merit = merit.clamp_min(lowest).masked_fill(~allowed, -math.inf)
    if size == 1:
        values, arms = merit.max(-2, keepdim=True)
    else:
        values, arms = merit.sort(dim=-2, descending=True, stable=True)
    return arms.masked_fill(values == -math.inf, NO_ARM)[..., :size, :]
