"""Top-two draws from tabulated posteriors: where redrawing fails, exact sums take over.

Contexts are independent, so the law of the second draw follows from each arm's chance of beating
its context's leader and all other arms. They are summed in logs, so that none underflows.
"""

import math

import torch
from torch import Tensor

from botorch_crs._utils.batching import UpdatedInPlace
from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.acquisition.machinery.top_two import (
    Challenge,
    TopTwo,
    at_least_one,
    categorical,
    first_at_random,
)
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.quantile_tables import KNOTS
from botorch_crs.beliefs.race import Race
from botorch_crs.beliefs.tabulated import TabulatedBelief

_FURTHER_TRIES = (4, 24)  # The sums cost as much as dozens of draws.


class SummedTopTwo(TopTwo, UpdatedInPlace):
    """The law of `TopTwo` for a `TabulatedBelief`. Only changed contexts are summed anew."""

    _inputs: Tensor | None = None
    _logs: Tensor

    def _finish(self, belief: Belief, leader: Tensor, studies: Tensor) -> Challenge:
        nowhere = torch.zeros_like(studies, dtype=torch.long)
        challenge = Challenge(~studies, nowhere, nowhere)
        waiting = studies
        for tries in _FURTHER_TRIES if studies.numel() > 1 else ():
            draws = masked(belief.take(waiting).draw(tries, self.generator), self.excluded)
            challenge = challenge.fill(waiting, self._first_upset(draws, leader[waiting]))
            waiting = ~challenge.found
            if not waiting.any():
                break
        else:
            challenge = challenge.fill(waiting, self._by_sums(belief, leader, waiting))
        return Challenge(*(x[studies] for x in challenge))

    def _by_sums(self, belief: Belief, leader: Tensor, studies: Tensor) -> Challenge:
        logs = self._log_chances(belief, leader, studies).scatter(-1, leader[studies].mT, -math.inf)
        upset = logs.logsumexp(-1).clamp_max(0)
        upsets = at_least_one(upset, self.generator)
        _, _, context = first_at_random(upsets[None], self.generator)
        rivals = logs.take_along_dim(context[:, None, None], 1)[:, 0].softmax(-1).nan_to_num()
        arm = categorical(rivals, standard_uniform((len(rivals), 1), self.generator))
        return Challenge(upset.amax(-1) > -math.inf, context, arm[:, 0])

    def _log_chances(self, belief: Belief, leader: Tensor, studies: Tensor) -> Tensor:
        """`Race.log_chances` of the n `studies` of a mask, `n x C x K`."""
        assert isinstance(belief, TabulatedBelief)
        inputs = torch.cat([belief.mean, belief.variance, leader], -2).mT
        if self._inputs is None or self._inputs.shape != inputs.shape:
            self._inputs = torch.full_like(inputs, torch.nan)
            self._logs = torch.zeros_like(belief.mean.mT)
        stale = (inputs != self._inputs).any(-1) & studies[..., None]
        if stale.any():
            running = inputs.new_ones(belief.mean.shape[-2:], dtype=torch.bool)
            running = running if self.excluded is None else ~self.excluded
            self._logs[stale] = belief.race(
                Race.log_chances, leader[..., 0, :], running, self.delta, only=stale, knots=KNOTS
            )
            self._inputs[stale] = inputs[stale]
        return self._logs[studies]
