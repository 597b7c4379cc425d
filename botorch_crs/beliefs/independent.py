"""Independent normal beliefs: a sample informs its own pair alone."""

from typing import Any, Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, flat_index
from botorch_crs._utils.normal import TINY
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.belief import Belief, one_hot


class IndependentBelief(Belief):
    """A normal distribution per pair."""

    independent_contexts = True

    def observe(self, arm: Index, context: Index, value: Any) -> None:
        mean, variance, count, noise = self.arrays
        pair = (*self.rows, arm, context)
        gain = variance[pair] / (variance[pair] + noise[pair] + TINY)
        mean[pair] += gain * (value - mean[pair])
        variance[pair] = gain * noise[pair]
        count[pair] += 1
        self.changes.append((arm, context))

    def replace(self, arm: Index, context: Index, *moments: Any) -> None:
        """Overwrite a pair's mean, variance, count and noise with those its model computed."""
        self.write(self.place((*self.rows, arm, context)), moments)
        self.changes.append((arm, context))

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        normal = standard_normal((size, *self.mean.shape), generator)
        return torch.addcmul(self.mean, self.variance.sqrt(), normal)

    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        arms, contexts = self.mean.shape[-2:]
        own = one_hot(arm, arms) * self.variance[(*self.rows, arm, context)][..., None]
        return own[..., :, None] * one_hot(context, contexts).to(own)[..., None, :]

    def column(self, context: Index) -> Self:
        """The moments of one context per study, as a belief on `... x K x 1`."""
        arms = torch.arange(self.count.shape[-2], device=self.count.device)
        first = flat_index((*self.rows, 0, context), self.count.shape)
        flat = (
            torch.as_tensor(first, device=arms.device)[..., None] + arms * self.count.shape[-1]
        )[..., None]
        return self._copy({name: getattr(self, name).take(flat) for name in self._updated})
