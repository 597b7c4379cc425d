"""Independent normal beliefs: a sample informs its own pair alone."""

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers, at_pairs, flat_index, views
from botorch_crs._utils.normal import TINY
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.belief import Belief, one_hot


class IndependentBelief(Belief):
    """A normal distribution per pair."""

    independent_contexts = True

    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        mean, variance, count, noise = views(self.mean, self.variance, self.count, self.noise)
        pair = (*self.rows, arm, context)
        gain = variance[pair] / (variance[pair] + noise[pair] / size + TINY)
        mean[pair] += gain * (value - mean[pair])
        variance[pair] = gain * noise[pair] / size
        count[pair] += size
        self.changes.append((arm, context))

    def replace(self, arm: Index, context: Index, *moments: Numbers) -> None:
        """Overwrite a pair's mean, variance, count and noise with those its model computed."""
        grids = views(self.mean, self.variance, self.count, self.noise)
        flat = flat_index((*self.rows, arm, context), self.mean.shape)
        for grid, moment in zip(grids, moments, strict=True):
            if self.rows:
                grid.put_(flat, moment)
            else:
                grid[arm, context] = moment
        self.changes.append((arm, context))

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        normal = standard_normal((size, *self.mean.shape), generator)
        return torch.addcmul(self.mean, self.variance.sqrt(), normal)

    def covariance_between(self, arms: Tensor, contexts: Tensor) -> Tensor:
        """The covariance of `... x n` pairs, `... x n x n`."""
        pairs = arms * self.mean.shape[-1] + contexts
        same = pairs[..., :, None] == pairs[..., None, :]
        return at_pairs(self.variance, arms, contexts)[..., None] * same

    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        arms, contexts = self.mean.shape[-2:]
        own = one_hot(arm, arms) * self.variance[(*self.rows, arm, context)][..., None]
        return own[..., :, None] * one_hot(context, contexts).to(own)[..., None, :]
