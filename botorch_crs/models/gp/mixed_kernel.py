"""The kernel on contexts that have categorical columns."""

import math
import operator
from collections.abc import Sequence
from functools import reduce

import torch
from botorch.models.kernels import CategoricalKernel
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_crs.models.gp.kernels import Factor, Matern, scaled

# These parameters count double, so that their prior reaches levels that are unrelated or identical.
_GAIN = 2.0


class Levels(Factor):
    """exp(−Σ_j 1[x_j ≠ x'_j] / ℓ_j). Its parameters are log(ℓ) / 2."""

    def __init__(self, grid: Tensor, columns: Sequence[int]) -> None:
        super().__init__(grid, columns)
        self.start = torch.full_like(grid[0], math.log(len(columns)) / _GAIN)
        self.own = slice(len(columns))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        codes, rates = self.grid[index].mT, self._rates(parameters[:, self.own])
        parts = (codes[..., :, None] != codes[..., None, :]) * rates[..., None, None]
        matrix = parts.sum(1).neg_().exp_()
        return matrix, parts.mul_(_GAIN * matrix[:, None])

    def module(self, parameters: Tensor) -> Kernel:
        kernel = CategoricalKernel(ard_num_dims=len(self.columns), active_dims=self.columns)
        # BoTorch's kernel takes the mean over the columns, and not the sum.
        kernel.to(parameters).lengthscale = (
            1 / self._rates(parameters[self.own]) / len(self.columns)
        )
        return kernel

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        differ = self.grid[index][:, :, None, :] != points
        return (differ * self._rates(own)[:, None, None, :]).sum(-1).neg_().exp_()

    @staticmethod
    def _rates(own: Tensor) -> Tensor:
        return (-_GAIN * own).exp()


class Mixed(Factor):
    """w₀ m·h + w₁ m + w₂ h, for a `Matern` m on the numbers and `Levels` h on the rest.

    That is the sum and product of BoTorch's `MixedSingleTaskGP`, with one set of lengthscales. The
    parameters are m's, h's, and log(w₁ / w₀) / 2 and log(w₂ / w₀) / 2; the weights sum to 1.
    """

    def __init__(self, grid: Tensor, columns: Sequence[int], categorical: Sequence[int]) -> None:
        super().__init__(grid, columns)
        self._dims = [j for j in range(len(columns)) if j not in categorical], list(categorical)
        self._parts = [
            kind(grid[:, dims], [columns[j] for j in dims])
            for kind, dims in zip((Matern, Levels), self._dims, strict=True)
        ]
        self.start = torch.cat([*(part.start for part in self._parts), grid.new_full((2,), -0.5)])
        self.own = slice(len(self.start))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        *own, weights = self._split(parameters[:, self.own])
        (m, m_slopes), (h, h_slopes) = (
            part.matrix_and_slopes(x, index) for part, x in zip(self._parts, own, strict=True)
        )
        both, numbers, levels = weights.T[..., None, None]
        matrix = m * (both * h + numbers) + levels * h
        slopes = [
            m_slopes.mul_((both * h + numbers)[:, None]),
            h_slopes.mul_((both * m + levels)[:, None]),
            torch.stack([_GAIN * numbers * (m - matrix), _GAIN * levels * (h - matrix)], 1),
        ]
        return matrix, torch.cat(slopes, 1)

    def module(self, parameters: Tensor) -> Kernel:
        *own, weights = self._split(parameters[self.own])
        sums = [
            scaled([self._parts[j].module(own[j]) for j in parts], weight)
            for parts, weight in zip(((0, 1), (0,), (1,)), weights, strict=True)
        ]
        return reduce(operator.add, sums)

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        *parts, weights = self._split(own)
        m, h = (
            part.matrix(x, index, points[:, dims])
            for part, x, dims in zip(self._parts, parts, self._dims, strict=True)
        )
        both, numbers, levels = weights.T[..., None, None]
        return m * (both * h + numbers) + levels * h

    def _split(self, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        numbers, levels, logits = own.split([*map(len, self._dims), 2], -1)
        return numbers, levels, torch.nn.functional.pad(_GAIN * logits, (1, 0)).softmax(-1)


def context_kernel(grid: Tensor, columns: Sequence[int], categorical: Sequence[int]) -> Factor:
    """The default kernel on `C x d` contexts, of whose columns some may be `categorical`."""
    if not categorical:
        return Matern(grid, columns)
    if len(categorical) == len(columns):
        return Levels(grid, columns)
    return Mixed(grid, columns, categorical)
