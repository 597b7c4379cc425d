"""Rules that find the tightest comparison with a context's leader, and sample one of its arms."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs.acquisition.context_cache import ContextCache
from botorch_crs.acquisition.rule import Rule, extremes, masked, pair_in
from botorch_crs.beliefs import Belief

TIE = 1e-12  # A gap of a millionth of its standard deviation.


class Comparisons(NamedTuple):
    """Each arm against its context's leader.

    Attributes:
        leader: The arm of largest mean, `... x 1 x C`.
        gap: The leader's lead plus delta, `... x K x C`.
        spread: The variance of that lead.
        separation: gap² / spread; ∞ for the leader and for comparisons that are settled or void.
    """

    leader: Tensor
    gap: Tensor
    spread: Tensor
    separation: Tensor


def leads(belief: Belief, excluded: Tensor | None, delta: float) -> tuple[Tensor, Tensor]:
    """Each context's leader (`... x 1 x C`), and its lead over each arm plus delta.

    The lead is ∞ over itself and over excluded arms.
    """
    top, leader = masked(belief.mean, excluded).max(-2, keepdim=True)
    gap = (top + delta if delta else top) - belief.mean
    if excluded is not None:
        gap = gap.masked_fill(excluded, math.inf)
    return leader, gap.scatter_(-2, leader, math.inf)


class ComparisonRule(Rule):
    """Samples in the context whose leader is least separated from a rival.

    Context weights play no part, as published, except that a context of weight 0 is left out.
    """

    _plain_arithmetic = True

    @abstractmethod
    def _prefers_leader(
        self, belief: Belief, comparisons: Comparisons, rival: Tensor, excluded: Tensor | None
    ) -> Tensor:
        """Whether to sample the leader and not its closest `rival`, `... x 1 x C`."""

    def scores(self, belief: Belief) -> Tensor:
        """1 for the rule's choice. Other pairs score minus their separation from the leader."""
        leader, *_, separation = self._compare(belief, self._excluded)
        ranking = separation.scatter(-2, leader, separation.amin(-2, keepdim=True))
        return self._with_choice_on_top(ranking, belief)

    def _spread(self, belief: Belief, leader: Tensor) -> Tensor:
        return belief.difference_variance(leader)

    def _compare(self, belief: Belief, excluded: Tensor | None) -> Comparisons:
        leader, gap = leads(belief, excluded, self.delta)
        spread = self._spread(belief, leader)
        separation = (gap * gap).div_(spread).nan_to_num_(nan=math.inf, posinf=math.inf)
        return Comparisons(leader, gap, spread, separation)

    def _propose(
        self, belief: Belief, excluded: Tensor | None, *, ration_ties: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each context's least separation, and the arm to sample there; both `... x 1 x C`."""
        comparisons = self._compare(belief, excluded)
        if ration_ties:
            # A gap that stays 0 would take every sample. Once in n steps, it gets about √t of t.
            waiting = belief.count.sum((-2, -1), keepdim=True) % (belief.count + 1) > 0
            comparisons.separation.masked_fill_((comparisons.separation < TIE) & waiting, math.inf)
        least, rival = comparisons.separation.min(-2, keepdim=True)
        to_leader = self._prefers_leader(belief, comparisons, rival, excluded)
        if belief.noiseless:
            known = belief.variance == 0
            to_leader = (to_leader | known.gather(-2, rival)) & ~known.gather(
                -2, comparisons.leader
            )
        return least, torch.where(to_leader, comparisons.leader, rival)

    @cached_property
    def _cache(self) -> ContextCache:
        return ContextCache()

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        separations, arms = self._cache(self._propose, belief, self._excluded)
        least, context = separations.min(-1)
        low, high = extremes(least)
        if low >= TIE and high < math.inf:
            return pair_in(arms, context)
        if not belief.rows:
            return self._choose_with_care(belief)
        # In a large batch some study is nearly always tied. It must not slow the others down.
        odd = ((least < TIE) | (least == math.inf))[..., 0]
        pairs = zip(pair_in(arms, context), self._choose_with_care(belief.take(odd)), strict=True)
        arm, context = (usual.masked_scatter(odd, careful) for usual, careful in pairs)
        return arm, context

    def _choose_with_care(self, belief: Belief) -> tuple[Index, Index]:
        """The choice where a gap is 0, or no comparison is left."""
        separations, arms = self._propose(belief, self._excluded, ration_ties=True)
        least, context = separations.min(-1)
        return self._or_evenly(
            belief, least < math.inf, arms.squeeze(-2).gather(-1, context), context
        )


def leader_is_behind(
    belief: Belief, effort: Tensor, leader: Tensor, excluded: Tensor | None
) -> Tensor:
    """OCBA's balance test: is the leader's `effort` (`... x K x C`) below the others' sum?"""
    if belief.noiseless:  # What is known exactly needs no balancing.
        effort.nan_to_num_(nan=0.0, posinf=0.0)
    if excluded is not None:
        effort.masked_fill_(excluded, 0.0)
    own = effort.gather(-2, leader)
    return own.add_(own) < effort.sum(-2, keepdim=True)
