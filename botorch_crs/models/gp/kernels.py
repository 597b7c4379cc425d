"""Kernels for a batched fit: their matrices and slopes at many parameter vectors at once."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, ScaleKernel
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from botorch_crs._utils.checks import brief
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.models.gp.nugget import NuggetKernel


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
        self.grid, self.columns = grid, list(columns)
        self.start, self.own = grid.new_zeros(0), slice(0)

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

    def penalty(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The kernel's own negative log prior (`B`), its slopes and curvatures (`B x p`)."""
        return None

    @abstractmethod
    def module(self, parameters: Tensor) -> Kernel | None:
        """The GPyTorch kernel for one GP's `P` parameters. None stands for 1."""

    @abstractmethod
    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        """`matrix`, from the factor's own parameters."""


class Constant(Factor):
    """1: the same value at every point."""

    def module(self, parameters: Tensor) -> None:
        return None

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return points.new_ones(1, 1, 1).expand(*index.shape, len(points))


class Nugget(Factor):
    """The identity on the grid: a value of its own at every point."""

    @cached_property
    def bump(self) -> NuggetKernel:
        """How it fades between the points. Its `forward` takes any two sets of them."""
        return NuggetKernel(self.grid)

    def module(self, parameters: Tensor) -> Kernel:
        return NuggetKernel(self.grid, active_dims=self.columns)

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        if points is self.grid:
            return one_hot(index, len(points)).to(points)
        return self.bump.forward(self.grid, points)[index]


class Table(Factor):
    """A given matrix between the points of the grid, whose entries are its `own` parameters.

    Its one feature is a point's index over N − 1.
    """

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return parameters[:, self.own][:, :: len(self.grid) + 1]

    def module(self, parameters: Tensor) -> Kernel:
        return _TableKernel(parameters[self.own].view(len(self.grid), -1))

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return own.unflatten(1, (len(self.grid), -1)).take_along_dim(index[..., None], 1)


class _TableKernel(Kernel):
    def __init__(self, table: Tensor) -> None:
        super().__init__(active_dims=(0,))
        self.table = table

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = ((x * (len(self.table) - 1)).round().long() for x in (x1, x2))
        return self.table[left, right][..., 0] if diag else self.table[left, right.mT]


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

    def module(self, parameters: Tensor) -> Kernel:
        return _TableKernel(parameters[self.own].exp().diag_embed())

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return one_hot(index, len(self.grid)) * own.exp()[:, None]


class Linear(Factor):
    """Planes through the centre of the cube, along the features `dims`, of average variance 1."""

    def __init__(self, grid: Tensor, columns: Sequence[int], dims: Sequence[int]) -> None:
        super().__init__(grid, [columns[dim] for dim in dims])
        self._dims = list(dims)

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return _planes(points[:, self._dims]).square().sum(-1).expand(len(parameters), -1)

    def module(self, parameters: Tensor) -> Kernel:
        return _LinearKernel(active_dims=tuple(self.columns))

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        return _planes(self.grid[:, self._dims])[index] @ _planes(points[:, self._dims]).T


class _LinearKernel(Kernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = _planes(x1), _planes(x2)
        return (left * right).sum(-1) if diag else left @ right.mT


def _planes(points: Tensor) -> Tensor:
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

    def module(self, parameters: Tensor) -> Kernel:
        kernel = MaternKernel(2.5, ard_num_dims=len(self.columns), active_dims=self.columns)
        kernel.to(parameters).lengthscale = parameters[self.own].exp()
        return kernel

    def _between(self, own: Tensor, index: Tensor, points: Tensor) -> Tensor:
        stretch, exact = self._stretch(own), "donot_use_mm_for_euclid_dist"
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

    def module(self, parameters: Tensor) -> Kernel:
        index = torch.arange(len(self.grid), device=self.grid.device)
        return _TableKernel(self.matrix(parameters[None], index[None])[0])


class UserKernel(Factor):
    """Any GPyTorch kernel. Its parameters are the raw ones that require a gradient.

    Slopes are central differences, which ask nothing of the kernel but its values.
    """

    _STEP = 1e-4

    def __init__(self, grid: Tensor, kernel: Any) -> None:
        super().__init__(grid)
        if not isinstance(kernel, Kernel) or kernel.batch_shape:
            raise TypeError(
                f"kernel={brief(kernel)} is not usable; give a GPyTorch kernel without a batch "
                "shape, such as RBFKernel(). Each arm gets a copy."
            )
        self._kernel = copy.deepcopy(kernel).to(grid)
        try:
            self._kernel(grid[[0, -1]]).to_dense()
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"kernel={type(kernel).__name__} fails on contexts with {grid.shape[-1]} "
                f"feature(s) ({error}); set its ard_num_dims and active_dims to match."
            ) from error
        free = self._free(self._kernel)
        self.start = torch.cat([grid[0, :0], *(x.detach().flatten() for x in free)])
        # BoTorch's kernels leave a lengthscale untransformed; its log is what is unconstrained.
        self._floor = torch.cat([grid[0, :0], *self._floors()])
        bounded = self._floor.isfinite()
        self.start = self.start.where(~bounded, (self.start - self._floor).clamp_min(1e-6).log())
        self.own = slice(len(self.start))

    @torch.no_grad()
    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return torch.stack([self._set(row)(points, diag=True) for row in parameters[:, self.own]])

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        own = parameters[:, self.own]
        matrix = self._between(own, index, None)
        slopes = matrix.new_empty(*own.shape, *matrix.shape[1:])
        for position, step in enumerate(self._steps()):
            above, below = (self._between(own + s, index, None) for s in (step, -step))
            slopes[:, position] = (above - below) / (2 * self._STEP)
        return matrix, slopes

    def penalty(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        if not (len(self.start) and list(self._kernel.named_priors())):
            return None
        parameters = parameters[:, self.own]
        middle = self._negative_log_prior(parameters)
        above, below = (
            torch.stack([self._negative_log_prior(parameters + s) for s in steps], -1)
            for steps in (self._steps(), -self._steps())
        )
        curvature = (above + below - 2 * middle[:, None]) / self._STEP**2
        return middle, (above - below) / (2 * self._STEP), curvature.clamp_min(0)

    def module(self, parameters: Tensor) -> Kernel:
        return copy.deepcopy(self._set(parameters[self.own]))

    @torch.no_grad()
    def _between(self, own: Tensor, index: Tensor, points: Tensor | None) -> Tensor:
        rows = zip(own, self.grid[index], strict=True)
        return torch.stack([self._set(row)(left, points).to_dense() for row, left in rows])

    @staticmethod
    def _free(kernel: Kernel) -> list[Tensor]:
        return [parameter for parameter in kernel.parameters() if parameter.requires_grad]

    def _floors(self) -> list[Tensor]:
        """The lower bound of each raw parameter whose constraint GPyTorch does not enforce."""
        return [
            torch.full_like(
                x.detach().flatten(),
                -math.inf if bound is None or bound.enforced else float(bound.lower_bound.max()),
            )
            for _, x, bound in self._kernel.named_parameters_and_constraints()
            if x.requires_grad
        ]

    def _steps(self) -> Tensor:
        return torch.full_like(self.start, self._STEP).diag_embed()

    def _set(self, parameters: Tensor) -> Kernel:
        raw = parameters.where(~self._floor.isfinite(), self._floor + parameters.exp())
        vector_to_parameters(raw, self._free(self._kernel))
        return self._kernel

    @torch.no_grad()
    def _negative_log_prior(self, parameters: Tensor) -> Tensor:
        def one(kernel: Kernel) -> Any:
            priors = kernel.named_priors()
            return -sum(prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in priors)

        return torch.stack([one(self._set(row)) for row in parameters])


def scaled(kernels: Sequence[Kernel | None], variance: Tensor) -> Kernel:
    """`variance` times the product of some kernels."""
    factors = [kernel for kernel in kernels if kernel is not None]
    if not factors:
        constant = ConstantKernel().to(variance)
        constant.constant = variance
        return constant
    product = ScaleKernel(reduce(operator.mul, factors)).to(variance)
    product.outputscale = variance
    return product
