"""DSCO: equations (4) and (5) of Li, Lam, Liang and Peng (2020)."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs.acquisition.c_ocba import leader_is_behind
from botorch_crs.acquisition.machinery.choice_rules import TIE, ComparisonRule
from botorch_crs.acquisition.machinery.dsco_top import step_for_top
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.beliefs import Belief
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.goal_belief import GoalBelief

_ROUNDING = 1e-9


class DSCO(ComparisonRule):
    """Dynamic sampling for context-dependent optimization (Li, Lam, Liang and Peng, 2020).

    With posterior means μ and variances v, and b the leader in context c, let

        V = min over c and k ≠ b of (μ(b, c) − μ(k, c))² / (v(b, c) + v(k, c)).

    Sample the pair that leaves V largest once its v has become 1 / (1 / v + 1 / σ²). Only the two
    arms of the tightest comparison can raise the minimum, so a step costs O(KC). Where no single
    sample can raise it, take C-OCBA's step. With a GP, those two arms stay the only candidates, and
    are judged in their own context. With correlated arms, the denominator is the variance of the
    difference. For the top m, the minimum is over every arm inside it and every arm outside.

    As published, prices and weights play no part, but a context of weight 0 is left out. Unlike the
    paper, `delta` is added to every gap, a gap that stays 0 gets only about √t of t samples, and a
    mean that is known exactly is not sampled. The paper's model is
    `IndependentNormal(pool_noise=False)`. Arguments are `Rule`'s.
    """

    @classmethod
    def _serves(cls, goal: Goal) -> bool:
        return not goal.constraints

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        if isinstance(belief, GoalBelief):
            return self._chooser.or_evenly(belief, *step_for_top(belief))
        return super()._choose(belief)

    def _step(self, belief: Belief, standings: Standings) -> tuple[Tensor, Tensor]:
        leader = standings.leader
        squared_gap = standings.gap.square()
        variance = belief.difference_variance(leader)
        separation = squared_gap / variance
        least, rival = separation.min(-2, keepdim=True)

        # Equation (4), within each context. `ComparisonRule` then takes the context of least V.
        def value_after_sampling(arm: Tensor) -> Tensor:
            remaining = variance - belief.difference_variance_removed(leader, arm)
            return (squared_gap / remaining.clamp_min(0)).amin(-2, keepdim=True)

        # Equation (5).
        to_leader = value_after_sampling(leader) > value_after_sampling(rival)

        stuck = _is_stuck(separation, least, rival)
        if stuck.any():
            to_leader = torch.where(stuck, leader_is_behind(belief, standings), to_leader)
        return least, torch.where(to_leader, leader, rival)


def _is_stuck(separation: Tensor, least: Tensor, rival: Tensor) -> Tensor:
    """Where (5) could pick the same pair for ever: two rivals are equally close, or a gap is 0."""
    second = separation.scatter(-2, rival, math.inf).amin(-2, keepdim=True)
    return (second <= least * (1 + _ROUNDING)) | (least < TIE)
