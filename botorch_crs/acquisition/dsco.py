"""DSCO."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.acquisition.c_ocba import balance_samples
from botorch_crs.acquisition.comparison import TIE, ComparisonRule, Comparisons
from botorch_crs.beliefs import Belief


class DSCO(ComparisonRule):
    """Dynamic sampling for context-dependent optimization (Li, Lam, Liang and Peng, 2020).

    With posterior means μ and variances v, and b the leader in context c, let

        V = min over c and k ≠ b of (μ(b, c) − μ(k, c))² / (v(b, c) + v(k, c)).

    Sample the pair that leaves V largest once its variance has shrunk by one more sample. Only the
    two arms of the tightest comparison can raise the minimum, so a step costs O(KC). Where a tie
    makes V flat, take C-OCBA's step. Arguments are `Rule`'s.
    """

    def _prefers_leader(
        self, belief: Belief, comparisons: Comparisons, rival: Tensor, excluded: Tensor | None
    ) -> Tensor:
        leader, gap, spread, separation = comparisons
        total = belief.variance + belief.noise + TINY
        # What a sample of the leader, or of the other arm, takes off each comparison's variance.
        leader_variance, shared = belief.variance.gather(-2, leader), None
        if not belief.independent_arms:
            shared = (belief.variance + leader_variance - spread) / 2
        by_leader, by_other = (
            (variance if shared is None else variance - shared).square() / divisor
            for variance, divisor in (
                (leader_variance, total.gather(-2, leader)),
                (belief.variance, total),
            )
        )
        squared_gap = gap.square()
        after = (squared_gap / (spread - by_leader).clamp_min(0)).where(
            separation < math.inf, math.inf
        )
        after_leader = after.amin(-2, keepdim=True)

        least = separation.gather(-2, rival)
        second = separation.scatter(-2, rival, math.inf).amin(-2, keepdim=True)
        remaining = (spread - by_other).gather(-2, rival).clamp_min(0)
        after_rival = second.minimum(squared_gap.gather(-2, rival) / remaining)
        flat = (second <= least * (1 + 1e-9)) | (least < TIE)
        if not flat.any():
            return after_leader > after_rival
        return torch.where(
            flat, balance_samples(belief, leader, excluded), after_leader > after_rival
        )
