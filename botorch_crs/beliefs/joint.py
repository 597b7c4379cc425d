"""One multivariate normal belief over all pairs, with its whole covariance."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import covariance_root
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.correlated import CorrelatedBelief

_HELD_UPDATES = 32


class JointBelief(CorrelatedBelief):
    """The posterior of one GP over arms and contexts.

    Rank-one updates are held back and applied many at a time: one matrix product costs far less
    than as many passes over the `KC x KC` covariance.
    """

    _updated = (*CorrelatedBelief._updated, "_held")

    def __init__(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> None:
        """`covariance` is `... x KC x KC`, with the pairs in the order of `mean.flatten(-2)`."""
        grid = mean.shape[-2:]
        by_pair = covariance.unflatten(-1, grid).unflatten(-3, grid)
        super().__init__(mean, by_pair.diagonal(dim1=-3, dim2=-1).clone(), count, noise)
        self._settled = covariance
        self._held = mean.new_zeros(*mean.shape[:-2], _HELD_UPDATES, grid.numel())
        self._held_count = 0

    @property
    def covariance(self) -> Tensor:
        """`... x KC x KC`. Do not change it in place."""
        if not self._held_count:
            return self._settled
        held = self._held[..., : self._held_count, :]
        return (held.mT @ held).neg_().add_(self._settled)

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        normal = standard_normal((*self._settled.shape[:-1], size), generator)
        deviation = (covariance_root(self.covariance) @ normal).movedim(-1, 0)
        return self.mean + deviation.unflatten(-1, self.mean.shape[-2:])

    def covariance_with(self, arm: Index, context: Index) -> Tensor:
        pair = (*self.rows, arm * self.mean.shape[-1] + context)
        return self._current(lambda matrix: matrix[pair])

    def covariance_with_sum(self, coefficients: Tensor, context: Index) -> Tensor:
        def combined(matrix: Tensor) -> Tensor:
            by_context = matrix.unflatten(-2, self.mean.shape[-2:]).transpose(-3, -2)
            return (coefficients[..., None, :] @ by_context[(*self.rows, context)])[..., 0, :]

        return self._current(combined)

    def _current(self, row_of: Callable[[Tensor], Tensor]) -> Tensor:
        """A row of the covariance as a grid, given a linear map from matrices to that row."""
        row = row_of(self._settled)
        held = self._held[..., : self._held_count, :]
        if self._held_count:
            row = row - torch.einsum("...m,...mn->...n", row_of(held.mT), held)
        return row.unflatten(-1, self.mean.shape[-2:])

    def _absorb(self, coefficients: Tensor, context: Index, noise: Tensor, slope: Tensor) -> None:
        self._held[..., self._held_count, :] = slope.flatten(-2)
        self._held_count += 1
        if self._held_count == _HELD_UPDATES:
            # Not in place: copies made for pending samples share this tensor.
            self._settled = self.covariance
            self._held_count = 0
