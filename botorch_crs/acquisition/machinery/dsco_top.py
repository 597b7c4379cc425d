"""DSCO's step for the top m, in which each arm inside is compared with each arm outside."""

import math

import torch
from torch import Tensor

from botorch_crs.acquisition.machinery import choice_rules
from botorch_crs.acquisition.machinery.top_two_goals import Pick
from botorch_crs.beliefs import Belief
from botorch_crs.goals.comparisons import KNOWN_EXACTLY, Comparison, comparisons_of
from botorch_crs.goals.goal_belief import GoalBelief

_ROUNDING = 1e-9


def step_for_top(goal_belief: GoalBelief) -> Pick:
    """Of the two arms of the tightest comparison, the one that leaves its context's V largest.

    Where neither can raise V, it is the one whose sample takes more variance off that comparison.
    """
    [belief] = goal_belief.outcomes.values()
    places = comparisons_of(goal_belief)
    separation = torch.cat([_separation(belief, place) for place in places], -2)
    least, row = separation.min(-2, keepdim=True)
    arms = belief.mean.shape[-2]
    inside = torch.cat([place.reference for place in places], -2).gather(-2, row // arms)
    outside = row % arms

    def value_after_sampling(arm: Tensor) -> Tensor:
        after = torch.cat([_separation(belief, place, arm) for place in places], -2)
        return after.amin(-2, keepdim=True)

    def removed_by(arm: Tensor) -> Tensor:
        return belief.difference_variance_removed(inside, arm).gather(-2, outside)

    after_inside = value_after_sampling(inside)
    after_outside = value_after_sampling(outside)
    is_undecided = torch.isclose(after_inside, after_outside, rtol=_ROUNDING, atol=0)
    to_inside = (removed_by(inside) > removed_by(outside)).where(
        is_undecided, after_inside > after_outside
    )
    least, context = least.min(-1)
    arm = inside.where(to_inside, outside).squeeze(-2).gather(-1, context)
    return Pick(least < math.inf, arm, context)


def _separation(belief: Belief, place: Comparison, sampled: Tensor | None = None) -> Tensor:
    """gap² / variance, after one more sample of the arm `sampled` if that is given."""
    variance = place.variance
    if sampled is not None:
        variance = variance - belief.difference_variance_removed(place.reference, sampled)
    separation = (place.gap.square() / variance.clamp_min(0)).nan_to_num(math.inf, math.inf)
    passed_over = choice_rules.waiting_ties(belief, separation) | (place.variance <= KNOWN_EXACTLY)
    return separation.masked_fill(passed_over, math.inf)
