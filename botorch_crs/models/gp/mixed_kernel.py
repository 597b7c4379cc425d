"""The kernel on contexts that have categorical columns."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_crs.models.gp.kernels import Factor, Matern

# These parameters count double, so that their prior reaches levels that are unrelated or identical.
_GAIN = 2.0


class Levels(Factor):
    """exp(−Σ_j 1[x_j ≠ x'_j] / ℓ_j). Its parameters are log(ℓ) / 2."""

    def __init__(self, grid: Tensor, columns: Sequence[int]) -> None:
        super().__init__(grid, columns)
        self.start = torch.full_like(grid[0], math.log(len(columns)) / _GAIN)
        self.own = slice(len(columns))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        codes = self.grid[index].mT
        rates = self.rates(parameters[:, self.own])
        parts = (codes[..., :, None] != codes[..., None, :]) * rates[..., None, None]
        matrix = parts.sum(1).neg_().exp_()
        return matrix, parts.mul_(_GAIN * matrix[:, None])

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        differ = self.grid[index][:, :, None, :] != points
        return (differ * self.rates(own)[:, None, None, :]).sum(-1).neg_().exp_()

    @staticmethod
    def rates(own: Tensor) -> Tensor:
        """1 / ℓ for each column."""
        return (-_GAIN * own).exp()


class Mixed(Factor):
    """w₀ m·h + w₁ m + w₂ h, for a `Matern` m on the numbers and `Levels` h on the rest.

    That is the sum and product of BoTorch's `MixedSingleTaskGP`, with one set of lengthscales. The
    parameters are m's, h's, and log(w₁ / w₀) / 2 and log(w₂ / w₀) / 2; the weights sum to 1.
    """

    def __init__(self, grid: Tensor, columns: Sequence[int], categorical: Sequence[int]) -> None:
        super().__init__(grid, columns)
        self._of_numbers = [j for j in range(len(columns)) if j not in categorical]
        self._of_levels = list(categorical)
        self.numbers = Matern(grid[:, self._of_numbers], [columns[j] for j in self._of_numbers])
        self.levels = Levels(grid[:, self._of_levels], [columns[j] for j in self._of_levels])
        self.start = torch.cat([self.numbers.start, self.levels.start, grid.new_full((2,), -0.5)])
        self.own = slice(len(self.start))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        of_numbers, of_levels, weights = self.split(parameters[:, self.own])
        m, m_slopes = self.numbers.matrix_and_slopes(of_numbers, index)
        h, h_slopes = self.levels.matrix_and_slopes(of_levels, index)
        both, numbers, levels = weights.T[..., None, None]
        matrix = m * (both * h + numbers) + levels * h
        slopes = [
            m_slopes.mul_((both * h + numbers)[:, None]),
            h_slopes.mul_((both * m + levels)[:, None]),
            torch.stack([_GAIN * numbers * (m - matrix), _GAIN * levels * (h - matrix)], 1),
        ]
        return matrix, torch.cat(slopes, 1)

    def split(self, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its own parameters as those of `numbers`, those of `levels`, and the three weights."""
        numbers, levels, logits = own.split([len(self._of_numbers), len(self._of_levels), 2], -1)
        return numbers, levels, torch.nn.functional.pad(_GAIN * logits, (1, 0)).softmax(-1)

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        of_numbers, of_levels, weights = self.split(own)
        m = self.numbers.matrix(of_numbers, index, points[:, self._of_numbers])
        h = self.levels.matrix(of_levels, index, points[:, self._of_levels])
        both, numbers, levels = weights.T[..., None, None]
        return m * (both * h + numbers) + levels * h


def context_kernel(grid: Tensor, columns: Sequence[int], categorical: Sequence[int]) -> Factor:
    """The default kernel on `C x d` contexts, of whose columns some may be `categorical`."""
    if not categorical:
        return Matern(grid, columns)
    if len(categorical) == len(columns):
        return Levels(grid, columns)
    return Mixed(grid, columns, categorical)
