"""Top-two draws from many independent normal beliefs, without drawing most of them.

Let Σp be the sum of a context's rivals' chances of beating its arm of largest mean. Where that is
small, this arm nearly always leads. So the context is only looked at with probability Σp, by one
Karp-Luby attempt, which then finds an upset as often as a full draw would have. Σp is kept from
step to step for the contexts that did not change.
"""

import math

import torch
from torch import Tensor

from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.machinery.context_cache import ContextCache
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.acquisition.machinery.top_two import (
    Challenge,
    TopTwo,
    at_least_one,
    find_upsets,
    first_at_random,
    until_found,
)
from botorch_crs.beliefs import Belief, IndependentBelief

_WORTHWHILE_PAIRS = 16_000
_WORTHWHILE_SHARE = 0.25  # Of the contexts. If more need a look, full draws are quicker.


class SparseTopTwo(TopTwo):
    """The law of `TopTwo`, at a cost that hardly grows with K x C once the posterior is sharp."""

    def __init__(self, excluded: Tensor | None, delta: float, generator: torch.Generator) -> None:
        super().__init__(excluded, delta, generator)
        self._cache = ContextCache()

    def draw(self, belief: Belief) -> tuple[Tensor, Challenge]:
        if not belief.independent_contexts:
            return super().draw(belief)
        if belief.mean.numel() < _WORTHWHILE_PAIRS:
            return super().draw(belief)
        favourite, first_bound, second_bound = self._cache(self._summarize, belief)
        # Copies, since the cache keeps these and they are changed below.
        leader = favourite.flatten().clone()
        bound = second_bound.flatten().clone()
        chance = first_bound.flatten().clone().exp_()
        if chance.mean() > _WORTHWHILE_SHARE:
            return super().draw(belief)

        looked = (standard_uniform(chance.shape, self.generator) < chance).nonzero()[:, 0]
        upset, arm = self._look(belief, looked, leader, 0.0)
        changed = looked[upset]
        arm = arm[upset]
        leader[changed] = arm
        columns, excluded = self._columns(belief, changed)
        bound[changed] = _log_bound(columns, arm.view(-1, 1, 1), excluded, self.delta)

        contexts = belief.mean.shape[-1]
        bound = bound.view(-1, contexts)

        def round_for(waiting: Tensor, tries: int) -> Challenge:
            studies = waiting.flatten().nonzero()[:, 0].repeat(tries)
            upsets = at_least_one(bound.index_select(0, studies), self.generator)
            row, context = upsets.nonzero().unbind(-1)
            arms = torch.zeros_like(upsets, dtype=torch.long)
            places = studies[row] * contexts + context
            upset, arm = self._look(belief, places, leader, self.delta)
            upsets[row, context] = upset
            arms[row, context] = arm
            found, attempt, context = first_at_random(
                upsets.view(tries, -1, contexts), self.generator
            )
            rows = attempt * len(found) + torch.arange(len(found), device=found.device)
            return Challenge(found, context, arms[rows, context])

        possible = (bound.amax(-1) > -math.inf).view(belief.mean.shape[:-2])
        return leader.view_as(favourite), until_found(round_for, possible)

    def _summarize(self, belief: Belief) -> tuple[Tensor, ...]:
        """The arms of largest mean, and their `_log_bound` in the first and in the second draw."""
        by_context = _by_column(belief.mean.mT, belief.variance.mT)
        excluded = belief.on_own_contexts(self.excluded)
        excluded = None if excluded is None else excluded.mT[..., None]
        favourite = masked(by_context.mean, excluded).max(-2, keepdim=True).indices
        first = _log_bound(by_context, favourite, excluded, 0.0)
        second = _log_bound(by_context, favourite, excluded, self.delta) if self.delta else first
        return favourite[..., 0].mT, first[..., None, :], second[..., None, :]

    def _look(
        self, belief: Belief, places: Tensor, leader: Tensor, delta: float
    ) -> tuple[Tensor, Tensor]:
        """One attempt in each of n contexts, given by flat position in the batch: whether it found
        an upset, and by which arm."""
        columns, excluded = self._columns(belief, places)
        own = leader[places].view(-1, 1, 1)
        upsets = find_upsets(columns, own, excluded, delta)
        draws, beats, accepted = self._attempt(columns, own, upsets, excluded, delta, 1)
        return beats[0, :, 0] & accepted[0], draws[0, :, :, 0].max(-1).indices

    def _columns(self, belief: Belief, places: Tensor) -> tuple[Belief, Tensor | None]:
        arms, contexts = belief.mean.shape[-2:]
        context = places % contexts
        steps = torch.arange(0, arms * contexts, contexts, device=places.device)
        pairs = ((places - context) * arms + context)[:, None] + steps
        excluded = None if self.excluded is None else self.excluded.T[context][..., None]
        return _by_column(belief.mean.take(pairs), belief.variance.take(pairs)), excluded


def _by_column(mean: Tensor, variance: Tensor) -> Belief:
    """`... x K` moments as a batch of beliefs about one context, with no counts or noise."""
    empty = mean[..., :0, None]
    return IndependentBelief(mean[..., None], variance[..., None], count=empty, noise=empty)


def _log_bound(columns: Belief, leader: Tensor, excluded: Tensor | None, delta: float) -> Tensor:
    """log min(1, Σp)."""
    return find_upsets(columns, leader, excluded, delta).log_total.clamp_max(0)
