"""DSCO: equations (4) and (5) of Li, Lam, Liang and Peng (2020)."""

import math

import torch
from torch import Tensor

from botorch_crs.acquisition.c_ocba import leader_is_behind
from botorch_crs.acquisition.machinery.choice_rules import TIE, ComparisonRule
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.beliefs import Belief


class DSCO(ComparisonRule):
    """Dynamic sampling for context-dependent optimization (Li, Lam, Liang and Peng, 2020).

    With posterior means μ and variances v, and b the leader in context c, let

        V = min over c and k ≠ b of (μ(b, c) − μ(k, c))² / (v(b, c) + v(k, c)).

    Sample the pair that leaves V largest once its variance has shrunk by one more sample. Only the
    two arms of the tightest comparison can raise the minimum, so a step costs O(KC). With a GP,
    where a sample informs other pairs too, those two stay the only candidates, and are judged in
    their own context. Where a tie makes V flat, take C-OCBA's step. Arguments are `Rule`'s.
    """

    def _step(self, belief: Belief, standings: Standings) -> tuple[Tensor, Tensor]:
        leader, squared_gap = standings.leader, standings.gap.square()
        variance = belief.difference_variance(leader)
        separation = squared_gap / variance
        least, rival = separation.min(-2, keepdim=True)

        # Equation (4), within each context. `ComparisonRule` then takes the context of least V.
        def value_after_sampling(arm: Tensor) -> Tensor:
            remaining = variance - belief.difference_variance_removed(leader, arm)
            return (squared_gap / remaining.clamp_min(0)).amin(-2, keepdim=True)

        # Equation (5).
        to_leader = value_after_sampling(leader) > value_after_sampling(rival)

        # With two rivals equally close, or a gap of 0, equation (5) would repeat itself for ever.
        second = separation.scatter(-2, rival, math.inf).amin(-2, keepdim=True)
        if (flat := (second <= least * (1 + 1e-9)) | (least < TIE)).any():
            to_leader = torch.where(flat, leader_is_behind(belief, standings), to_leader)
        return least, torch.where(to_leader, leader, rival)
