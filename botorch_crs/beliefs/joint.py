"""One multivariate normal belief over all pairs: a sample informs every arm in every context."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, in_chunks
from botorch_crs._utils.normal import TINY, covariance_root
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.belief import Belief

_HELD_UPDATES = 32


class JointBelief(Belief):
    """The posterior of one GP over arms and contexts.

    Rank-one updates are held back and applied many at a time: one matrix product costs far less
    than as many passes over the `KC x KC` covariance.

    Attributes:
        between_arms: The covariance between the arms in each context, `... x K x K x C`.
    """

    independent_arms = False
    _updated = (*Belief._updated, "between_arms", "_held")

    def __init__(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> None:
        """`covariance` is `... x KC x KC`, with the pairs in the order of `mean.flatten(-2)`."""
        grid = mean.shape[-2:]
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).unflatten(-1, grid)
        super().__init__(mean, variance.contiguous(), count, noise)
        by_pair = covariance.unflatten(-1, grid).unflatten(-3, grid)
        self.between_arms = by_pair.diagonal(dim1=-3, dim2=-1).clone()
        self._settled = covariance
        self._held = mean.new_zeros(*mean.shape[:-2], _HELD_UPDATES, grid.numel())
        self._held_count = 0

    @property
    def covariance(self) -> Tensor:
        """`... x KC x KC`."""
        held = self._held[..., : self._held_count, :]
        return (held.mT @ held).neg_().add_(self._settled)

    def observe(self, arm: Index, context: Index, value: Any) -> None:
        pair = (*self.rows, arm, context)
        row = self.covariance_with(arm, context)
        noise = self.noise[pair]
        total = self.variance[pair] + noise + TINY
        # What is known exactly stays so, whatever rounding has left in its row.
        scale = (total.rsqrt() * (self.variance[pair] > 0))[..., None, None]
        own_variance = self.variance[pair] * (noise / total)
        step = row * scale
        self.mean += step * scale * (value - self.mean[pair])[..., None, None]
        self.variance.addcmul_(step, step, value=-1).clamp_min_(0)
        self.variance[pair] = own_variance
        self.between_arms.addcmul_(step[..., :, None, :], step[..., None, :, :], value=-1)
        self.count[pair] += 1
        self.changes.append((arm, context))

        self._held[..., self._held_count, :] = step.flatten(-2)
        self._held_count += 1
        if self._held_count == _HELD_UPDATES:
            # Not in place: copies made for pending samples share this tensor.
            self._settled, self._held_count = self.covariance, 0

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        normal = standard_normal((*self._settled.shape[:-1], size), generator)
        deviation = (covariance_root(self.covariance) @ normal).movedim(-1, 0)
        return self.mean + deviation.unflatten(-1, self.mean.shape[-2:])

    def covariance_with(self, arm: Index, context: Index) -> Tensor:
        flat = (*self.rows, arm * self.mean.shape[-1] + context)
        held = self._held[..., : self._held_count, :]
        row = self._settled[flat] - torch.einsum("...m,...mn->...n", held.mT[flat], held)
        return row.unflatten(-1, self.mean.shape[-2:])

    def covariance_within_contexts(self, arm: Tensor) -> Tensor:
        index = arm[..., None, :, :].expand_as(self.between_arms[..., :1, :])
        return self.between_arms.gather(-2, index)[..., 0, :]

    def difference_variance(self, leader: Tensor) -> Tensor:
        shared = self.covariance_within_contexts(leader)
        return (super().difference_variance(leader) - 2 * shared).clamp_min(TINY)

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        scale, by_context = self._per_sample_deviation(), [grid.mT for grid in grids]
        if own_context:
            slope = (self.between_arms.mT * scale[..., None])[..., None, :]
            return value(slope, *(grid[..., None, :, None, :] for grid in by_context))

        def of_pairs(covariance: Tensor, scale: Tensor) -> tuple[Tensor]:
            slope = (covariance * scale[..., None]).unflatten(-1, self.mean.shape[-2:]).mT
            return (value(slope, *(grid[..., None, :, :] for grid in by_context)),)

        pairs, numbers = (self.covariance, scale.flatten(-2)), 8 * scale.numel()
        (found,) = in_chunks(of_pairs, *pairs, numbers_each=numbers, dim=len(self.rows))
        return found.view_as(self.mean)

    @property
    def second_moments(self) -> Tensor:
        return self.between_arms
