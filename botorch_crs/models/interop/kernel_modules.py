"""A GP's prior as GPyTorch kernels, for an exported GP and for gradients."""

import operator
from collections.abc import Sequence
from functools import reduce

import torch
from botorch.models.kernels import CategoricalKernel
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from botorch_crs.models.gp import kernels
from botorch_crs.models.gp.amplitude import Amplitude, centred
from botorch_crs.models.gp.excess import cell_bumps, distances, length
from botorch_crs.models.gp.mixed_kernel import Levels, Mixed
from botorch_crs.models.gp.prior import Prior
from botorch_crs.models.gp.user_kernel import UserKernel


def prior_module(
    prior: Prior, parameters: Tensor, level_variance: Tensor, excess: Tensor
) -> Kernel:
    """One GP's whole prior, in units of its `level_variance`, from `P` parameters and its `A x S`
    excess. It acts on `Prior.inputs`, once they are in the unit cube."""
    amplitude = _amplitude_module(prior.amplitude, parameters, prior.context_columns)
    variances = prior.variances(parameters[None])[0] / level_variance
    summands = []
    for term, variance in zip(prior.terms, variances, strict=True):
        factors = factor_module(term.arms, parameters), factor_module(term.contexts, parameters)
        summands.append(_scaled([*factors, amplitude], variance))
    summands.append(ExcessKernel(prior.context_grid, excess / level_variance))
    return reduce(operator.add, summands) + _scaled([], torch.ones_like(level_variance))


def factor_module(factor: kernels.Factor, parameters: Tensor) -> Kernel | None:
    """The kernel of one factor, for one GP's `P` parameters. None stands for 1."""
    own = parameters[factor.own]
    match factor:
        case kernels.Constant():
            return None
        case kernels.Nugget():
            return NuggetKernel(factor)
        case kernels.Scaled():
            scales = _ScalesKernel(factor, own)
            inner = factor_module(factor.inner, parameters)
            return scales if inner is None else scales * inner
        case kernels.Table() | kernels.OwnScale() | kernels.MaternByIndex():
            index = torch.arange(len(factor.grid), device=own.device)
            return _TableKernel(factor.matrix(parameters[None], index[None])[0])
        case kernels.Linear():
            return _LinearKernel(active_dims=tuple(factor.columns))
        case kernels.Matern():
            matern = MaternKernel(2.5, ard_num_dims=len(factor.columns), active_dims=factor.columns)
            matern.to(own).lengthscale = own.exp()
            return matern
        case Levels():
            levels = CategoricalKernel(ard_num_dims=len(factor.columns), active_dims=factor.columns)
            # BoTorch's kernel takes the mean over the columns, and not the sum.
            levels.to(own).lengthscale = 1 / factor.rates(own) / len(factor.columns)
            return levels
        case Mixed():
            return _mixed_module(factor, own)
        case UserKernel():
            return factor.copy_at(own)
    raise TypeError(f"{type(factor).__name__} has no GPyTorch kernel.")


def _mixed_module(factor: Mixed, own: Tensor) -> Kernel:
    of_numbers, of_levels, (both, numbers, levels) = factor.split(own)

    def matern() -> Kernel | None:
        return factor_module(factor.numbers, of_numbers)

    def hamming() -> Kernel | None:
        return factor_module(factor.levels, of_levels)

    product = _scaled([matern(), hamming()], both)
    return product + _scaled([matern()], numbers) + _scaled([hamming()], levels)


def _amplitude_module(
    amplitude: Amplitude, parameters: Tensor, columns: Sequence[int]
) -> Kernel | None:
    active = [columns[dim] for dim in amplitude.dims]
    return _AmplitudeKernel(parameters[amplitude.own], active) if active else None


def _scaled(factors: Sequence[Kernel | None], variance: Tensor) -> Kernel:
    """`variance` times the product of some kernels."""
    present = [kernel for kernel in factors if kernel is not None]
    if not present:
        constant = ConstantKernel().to(variance)
        constant.constant = variance
        return constant
    product = ScaleKernel(reduce(operator.mul, present)).to(variance)
    product.outputscale = variance
    return product


class NuggetKernel(Kernel):
    """That of a `Nugget`."""

    def __init__(self, nugget: kernels.Nugget) -> None:
        with torch.device(nugget.grid.device):
            super().__init__(active_dims=tuple(nugget.columns))
        self.radius = nugget.radius

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        distance = length(x1 - x2) if diag else distances(x1, x2)
        return kernels.faded(distance, self.radius, x1.shape[-1])


class ExcessKernel(Kernel):
    """diag(`excess`) on a grid, fading around each point as `cell_bumps` does.

    Args:
        grid: `C x d`.
        excess: `A x C`. With several arms, an input starts with its arm's index over A − 1.
    """

    def __init__(self, grid: Tensor, excess: Tensor) -> None:
        super().__init__()
        self.register_buffer("grid", grid)
        self.register_buffer("amplitude", excess.sqrt())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        return _inner_products(self._loadings(x1), self._loadings(x2), diag)

    def _loadings(self, x: Tensor) -> Tensor:
        bumps = cell_bumps(self.grid, x[..., -self.grid.shape[-1] :]).mT
        arm = (x[..., 0] * (len(self.amplitude) - 1)).round().long()
        own = torch.eye(len(self.amplitude), dtype=x.dtype, device=x.device)[arm]
        return (own[..., :, None] * (bumps * self.amplitude[arm])[..., None, :]).flatten(-2)


class _ScalesKernel(Kernel):
    """The product of two categories' scales."""

    def __init__(self, factor: kernels.Scaled, scales: Tensor) -> None:
        super().__init__(active_dims=tuple(factor.columns))
        self.register_buffer("grid", factor.grid)
        self.register_buffer("scales", scales.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        left, right = (cell_bumps(self.grid, x).mT @ self.scales[:, None] for x in (x1, x2))
        return _inner_products(left, right, diag)


class _TableKernel(Kernel):
    """A matrix between the arms. An input starts with its arm's index over A − 1."""

    def __init__(self, table: Tensor) -> None:
        super().__init__(active_dims=(0,))
        self.table = table

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        left, right = ((x * (len(self.table) - 1)).round().long() for x in (x1, x2))
        return self.table[left, right][..., 0] if diag else self.table[left, right.mT]


class _LinearKernel(Kernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        return _inner_products(kernels.planes(x1), kernels.planes(x2), diag)


class _AmplitudeKernel(Kernel):
    def __init__(self, slopes: Tensor, active_dims: Sequence[int]) -> None:
        super().__init__(active_dims=tuple(active_dims))
        self.register_buffer("slopes", slopes.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        left, right = ((centred(x) @ self.slopes).exp() for x in (x1, x2))
        return left * right if diag else left[..., :, None] * right[..., None, :]


def _inner_products(left: Tensor, right: Tensor, diag: bool) -> Tensor:
    return (left * right).sum(-1) if diag else left @ right.mT
