"""A multivariate normal belief per arm: a sample informs its arm in every context."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers, in_chunks, views
from botorch_crs._utils.normal import TINY, covariance_root
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.belief import Belief, one_hot

_MANY_CONTEXTS = 100


class PerArmBelief(Belief):
    """The posterior of independent GPs, one per arm.

    Attributes:
        covariance: Between the contexts of each arm, `... x K x C x C`.
    """

    _updated = (*Belief._updated, "covariance")

    def __init__(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> None:
        super().__init__(mean, covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0), count, noise)
        self.covariance = covariance
        self._root: Tensor | None = None
        self._rooted_changes = 0

    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        """A rank-one update of one arm, in O(C²)."""
        mean, variance, count, noise, covariance = views(
            self.mean, self.variance, self.count, self.noise, self.covariance
        )
        own = (*self.rows, arm)
        pair = (*self.rows, arm, context)
        row = covariance[pair]
        own_noise = noise[pair] / size
        gain = row / (variance[pair] + own_noise + TINY)[..., None]
        # The observed row has a form that does not cancel, however small the noise.
        observed_row = gain * own_noise[..., None]
        mean[own] += gain * (value - mean[pair])[..., None]
        if self.rows or len(row) < _MANY_CONTEXTS:
            covariance[own] -= gain[..., :, None] * row[..., None, :]
        else:  # In place, because a C x C temporary would cost more than the arithmetic.
            self.covariance[arm].addr_(
                torch.as_tensor(gain, device=self.count.device),
                self.covariance[pair].clone(),
                alpha=-1,
            )
        covariance[pair] = observed_row
        covariance.swapaxes(-1, -2)[pair] = observed_row
        variance[own] = abs(covariance.diagonal(0, -2, -1)[own])
        count[pair] += size
        self.changes.append((arm, context))

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        normal = standard_normal((*self.mean.shape, size), generator)
        return self.mean + (self._current_root() @ normal).movedim(-1, 0)

    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        row = self.covariance[(*self.rows, arm, context)]
        return one_hot(arm, self.mean.shape[-2])[..., :, None] * row[..., None, :]

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        if own_context:
            return super().look_ahead(value, *grids)

        def of_arms(covariance: Tensor, scale: Tensor, *rows: Tensor) -> tuple[Tensor]:
            slope = (covariance * scale[..., None])[..., None]
            return (value(slope, *(row[:, None, :, None] for row in rows)),)

        covariances = self.covariance.flatten(0, -3)
        scales = self._inverse_sample_sd().flatten(0, -2)
        rows = [grid.expand_as(self.mean).flatten(0, -2) for grid in grids]
        numbers = 16 * covariances[0].numel()
        (found,) = in_chunks(of_arms, covariances, scales, *rows, numbers_each=numbers)
        return found.view_as(self.mean)

    def variance_removed(self, weights: Tensor) -> Tensor:
        def of_arms(covariance: Tensor, column: Tensor) -> tuple[Tensor]:
            return (covariance.square() @ column,)

        covariances = self.covariance.flatten(0, -3)
        columns = weights.reshape(-1, weights.shape[-1], 1)
        (sums,) = in_chunks(of_arms, covariances, columns, numbers_each=8 * covariances[0].numel())
        return sums.view_as(weights) * self._inverse_sample_sd().square()

    def _current_root(self) -> Tensor:
        """Roots of the covariances, redone only for the arms sampled since the last draw."""
        changes = self.changes[self._rooted_changes :]
        if self._root is None or len(changes) >= self.mean.shape[-2]:
            flat = self.covariance.flatten(0, -3)
            (roots,) = in_chunks(
                lambda x: (covariance_root(x),), flat, numbers_each=flat[0].numel()
            )
            self._root = roots.view_as(self.covariance).contiguous()
        else:
            for arm, _ in changes:
                self._root[(*self.rows, arm)] = covariance_root(self.covariance[(*self.rows, arm)])
        self._rooted_changes = len(self.changes)
        return self._root

    def _copy(self, tensors: dict[str, Tensor]) -> Self:
        other = super()._copy(tensors)
        if "_root" not in tensors or self._rooted_changes < len(self.changes):
            other._root = None
        other._rooted_changes = 0
        return other
