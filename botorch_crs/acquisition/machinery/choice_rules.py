"""Rules whose papers pick a pair, and give the others no value."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs.acquisition.machinery.chooser import shortcut
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief

TIE = 1e-12
"""A separation below this is a tie: the gap is a millionth of its standard deviation."""


class ChoiceRule(Rule):
    """A rule that picks a pair directly. Its scores, which BoTorch needs, follow from the pick."""

    @abstractmethod
    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        """The next `(arm, context)` of each study."""

    @abstractmethod
    def _rank(self, belief: Belief) -> Tensor:
        """Orders the pairs that were not chosen, from 0 upward, `... x K x C`."""

    @shortcut(lambda rule, belief: rule._choose(belief))
    def scores(self, belief: Belief) -> Tensor:
        """1 for the rule's choice, and 0 or less for the other pairs."""
        scores = -self._rank(belief).clamp_max(1e40)
        scores[(*belief.rows, *self._choose(belief))] = 1.0
        return scores


class ComparisonRule(ChoiceRule):
    """Samples in the context whose leader is least separated from a rival.

    A subclass has its paper's step. This class finds the context, and keeps ties and exact values,
    which the papers do not foresee, from trapping it. Context weights play no part, as published,
    except that a context of weight 0 is left out.
    """

    @abstractmethod
    def _step(self, belief: Belief, standings: Standings) -> tuple[Tensor, Tensor]:
        """Each context's least separation, and the arm to sample there; both `... x 1 x C`."""

    def _difference_variance(self, belief: Belief, leader: Tensor) -> Tensor:
        """The denominator of the separation gap² / variance, `... x K x C`."""
        return belief.difference_variance(leader)

    def _rank(self, belief: Belief) -> Tensor:
        standings = self._standings(belief)
        separation = self._separation(belief, standings)
        return separation.scatter(-2, standings.leader, separation.amin(-2, keepdim=True))

    @torch.inference_mode()
    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        least, arm, context = _tightest(*self._chooser.cache(self._safe_step, belief))
        extremes = least.aminmax()
        if extremes.min.item() >= TIE and extremes.max.item() < math.inf:
            return self._chooser.pair(arm, context)
        # Only the tied studies are redone, because a large batch nearly always has one.
        tied = least[..., 0] < TIE
        if tied.any():
            redone = _tightest(*self._step_rationing_ties(belief.take(tied)))
            for whole, part in zip((least, arm, context), redone, strict=True):
                whole[tied] = part
        return self._chooser.or_evenly(belief, least < math.inf, arm, context)

    def _safe_step(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """`_step`, with care where there is no noise."""
        standings = self._standings(belief)
        if not belief.noiseless:
            return self._step(belief, standings)
        return self._step_past_known(belief, standings, self._separation(belief, standings))

    def _step_rationing_ties(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """`_step`, passing over ties whose turn it is not."""
        standings = self._standings(belief)
        separation = self._separation(belief, standings)
        standings.gap.masked_fill_(waiting_ties(belief, separation), math.inf)
        return self._step_past_known(belief, standings, separation)

    def _step_past_known(
        self, belief: Belief, standings: Standings, separation: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`_step`, which never samples a mean that is known exactly."""
        leader = standings.leader
        gap = standings.gap
        gap.masked_fill_(separation == math.inf, math.inf)  # Both means are known.
        least, arm = self._step(belief, standings)
        rival = separation.masked_fill(gap == math.inf, math.inf).argmin(-2, keepdim=True)
        known = (belief.variance == 0).gather(-2, arm)
        return least, arm.where(~known, torch.where(arm == leader, rival, leader))

    def _separation(self, belief: Belief, standings: Standings) -> Tensor:
        separation = standings.gap.square() / self._difference_variance(belief, standings.leader)
        return separation.nan_to_num(nan=math.inf, posinf=math.inf)


def waiting_ties(belief: Belief, separation: Tensor) -> Tensor:
    """The tied pairs whose turn it is not, `... x K x C`.

    A gap that stays 0 would take every sample. If a tied pair with n samples has its turn once in
    n + 1 steps, it gets about √t of t samples.
    """
    waiting = belief.count.sum((-2, -1), keepdim=True) % (belief.count + 1) > 0
    return (separation < TIE) & waiting


def _tightest(separations: Tensor, arms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least of the `... x 1 x C` separations, its arm and its context; each `... x 1`."""
    least, context = separations.min(-1)
    return least, arms.squeeze(-2).gather(-1, context), context
