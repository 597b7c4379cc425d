"""Kernels for a batched fit: their matrices and slopes at many parameter vectors at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.beliefs.belief import one_hot
from botorch_crs.models.gp.excess import cell_bumps, distances


class Penalty(NamedTuple):
    """A kernel's own negative log prior (`B`), with its slopes and curvatures (`B x p`)."""

    value: Tensor
    slopes: Tensor
    curvatures: Tensor


class Factor(ABC):
    """A kernel on a grid of the unit cube, in B GPs that each have their own parameters.

    Args:
        grid: `N x d`.
        columns: Where those d features are in the inputs of an exported GP.

    Attributes:
        start: The centre of the prior of its own unconstrained parameters.
        own: Where those are among a GP's `P`.
    """

    def __init__(self, grid: Tensor, columns: Sequence[int] = ()) -> None:
        self.grid = grid
        self.columns = list(columns)
        self.start = grid.new_zeros(0)
        self.own = slice(0)

    def matrix(self, parameters: Tensor, index: Tensor, points: Tensor | None = None) -> Tensor:
        """Between the `B x n` points of the grid at `index` and m `points`, `B x n x m`.

        Without `points`, the whole grid is meant.
        """
        return self._between(
            parameters[:, self.own], index, self.grid if points is None else points
        )

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        """The variances at m points, `B x m`."""
        return points.new_ones(len(parameters), len(points))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The `B x n x n` matrix, and its derivatives in the `own` parameters, `B x p x n x n`."""
        raise NotImplementedError

    def penalty(self, parameters: Tensor) -> Penalty | None:
        """That of the priors which the kernel brings with it, if any."""
        return None

    @abstractmethod
    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        """`matrix`, from the factor's own parameters."""


class Constant(Factor):
    """1: the same value at every point."""

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return points.new_ones(1, 1, 1).expand(*index.shape, len(points))


class Nugget(Factor):
    """The identity on the grid: a value of its own at every point."""

    @cached_property
    def radius(self) -> float:
        """The grid's least spacing, within which it is `faded` to 0."""
        return torch.pdist(self.grid).min().item() if len(self.grid) > 1 else 1.0

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        if points is self.grid:
            return one_hot(index, len(points)).to(points)
        return faded(distances(self.grid, points), self.radius, self.grid.shape[-1])[index]


def faded(distance: Tensor, radius: float, dimension: int) -> Tensor:
    """From 1 to 0 within a radius, so that predictions stay continuous, at a power that keeps the
    kernel positive definite (Askey, 1973)."""
    return (1 - distance / radius).clamp_min(0) ** (dimension // 2 + 1)


class Scaled(Factor):
    """An `inner` kernel on categories, each of which has a scale. Those are its `own`
    parameters."""

    def __init__(self, inner: Factor, columns: Sequence[int]) -> None:
        super().__init__(inner.grid, columns)
        self.inner = inner

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return self._at(parameters[:, self.own], points).square()

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        both = own.gather(1, index)[..., None] * self._at(own, points)[:, None]
        return both * self.inner.matrix(own, index, points)

    def _at(self, scales: Tensor, points: Tensor) -> Tensor:
        return scales if points is self.grid else scales @ cell_bumps(self.grid, points)


class Table(Factor):
    """A given matrix between the points of the grid, whose entries are its `own` parameters.

    Its one feature is a point's index over N − 1.
    """

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return parameters[:, self.own][:, :: len(self.grid) + 1]

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return own.unflatten(1, (len(self.grid), -1)).take_along_dim(index[..., None], 1)


class OwnScale(Factor):
    """A value of its own at every point, whose log variances are its parameters."""

    def __init__(self, grid: Tensor) -> None:
        super().__init__(grid)
        self.start = torch.zeros_like(grid[:, 0])

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return parameters[:, self.own].exp()

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        whole = self.matrix(parameters, index)
        return whole.take_along_dim(index[:, None], 2), whole.mT.diag_embed()

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return one_hot(index, len(self.grid)) * own.exp()[:, None]


class Linear(Factor):
    """Planes through the centre of the cube, along the features `dims`, of average variance 1."""

    def __init__(self, grid: Tensor, columns: Sequence[int], dims: Sequence[int]) -> None:
        super().__init__(grid, [columns[dim] for dim in dims])
        self._dims = list(dims)

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return planes(points[:, self._dims]).square().sum(-1).expand(len(parameters), -1)

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return planes(self.grid[:, self._dims])[index] @ planes(points[:, self._dims]).T


def planes(points: Tensor) -> Tensor:
    """Points of the unit cube, centred and scaled to an average square length of 1."""
    return (points - 0.5) * math.sqrt(12 / points.shape[-1])


class Matern(Factor):
    """Matérn 5/2 in closed form. Its parameters are the log lengthscales."""

    def __init__(self, grid: Tensor, columns: Sequence[int]) -> None:
        super().__init__(grid, columns)
        # Distances in the cube grow as √d, so the lengthscales should too.
        self.start = torch.full_like(grid[0], math.log(0.5 * math.sqrt(len(columns))))
        self.own = slice(len(columns))

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        stretched = (self.grid[index] * self._stretch(parameters[:, self.own])).mT.contiguous()
        squares = (stretched[..., :, None] - stretched[..., None, :]).square_()
        matrix, linear_part = self._profile(squares.sum(1).sqrt_())
        return matrix, squares.mul_(linear_part.div_(3)[:, None])

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        stretch = self._stretch(own)
        exact = "donot_use_mm_for_euclid_dist"
        distance = torch.cdist(self.grid[index] * stretch, points * stretch, compute_mode=exact)
        return self._profile(distance)[0]

    @staticmethod
    def _stretch(own: Tensor) -> Tensor:
        return (math.sqrt(5) * (-own).exp())[:, None, :]

    @staticmethod
    def _profile(distance: Tensor) -> tuple[Tensor, Tensor]:
        decay = distance.neg().exp_()
        linear_part = torch.addcmul(decay, decay, distance)
        return torch.addcmul(linear_part, distance.square(), decay, value=1 / 3), linear_part


class MaternByIndex(Matern):
    """`Matern` on a feature that an exported GP's inputs lack. There it is a `Table`."""
