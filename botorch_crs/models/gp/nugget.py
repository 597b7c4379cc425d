"""Each pair's own deviation from a smooth surface.

Where a simulator is unusually noisy, its mean is often unusual too, as in a queue near saturation.
A smooth GP would discount such a pair's samples as noise, and stay sure and wrong. So the variance
of a pair's deviation grows with its noise, wherever that is well above the typical.
"""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

_EXCESS_SHARE = 0.5


def excess_variance(noise: Tensor, trend: Tensor, offered: Tensor) -> Tensor:
    """Further prior variance, `... x K x C`, for pairs with over twice the typical noise.

    Noise that only follows its `trend` along the contexts needs none, as far as the variance that
    the smooth prior has `offered` grows too.
    """
    return (trend * _above_typical(noise / trend)).maximum(_above_typical(noise) - offered)


def _above_typical(noise: Tensor) -> Tensor:
    """Typical is the geometric mean over the pair's arm or over the study, whichever is less."""
    logs = noise.where(noise > 0, torch.nan).log()
    typical = logs.nanmean(-1, keepdim=True).minimum(logs.nanmean((-2, -1), keepdim=True)).exp()
    return _EXCESS_SHARE * (noise - 2 * typical).nan_to_num().clamp_min(0)


def cell_bumps(grid: Tensor, points: Tensor) -> Tensor:
    """For each of C grid points, a function that is 1 there, and 0 where another is as near.

    It is 1 − (the nearest distance / the next), at `... x m x d` points; `... x C x m`.
    """
    if points is grid:
        return torch.eye(len(grid), dtype=grid.dtype, device=grid.device)
    distances = _distances(grid, points)
    if len(grid) == 1:
        return (1 - distances).clamp_min(0)
    second = distances.topk(2, dim=-2, largest=False).values[..., 1:, :]
    return (1 - distances / second).clamp_min(0)


def _distances(x1: Tensor, x2: Tensor) -> Tensor:
    return _length(x1[..., :, None, :] - x2[..., None, :, :])


def _length(difference: Tensor) -> Tensor:
    return difference.square().sum(-1).clamp_min(1e-300).sqrt()  # With a gradient at 0.


class NuggetKernel(Kernel):
    """The identity matrix on a grid. It fades to 0 within the grid's least spacing, so that
    predictions stay continuous, at a power that keeps it positive definite (Askey, 1973)."""

    def __init__(self, grid: Tensor, active_dims: Any = None) -> None:
        with torch.device(grid.device):
            super().__init__(active_dims=active_dims)
        self.radius = torch.pdist(grid).min().item() if len(grid) > 1 else 1.0

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        distance = _length(x1 - x2) if diag else _distances(x1, x2)
        return (1 - distance / self.radius).clamp_min(0) ** (x1.shape[-1] // 2 + 1)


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

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = self._loadings(x1), self._loadings(x2)
        return (left * right).sum(-1) if diag else left @ right.mT

    def _loadings(self, x: Tensor) -> Tensor:
        bumps = cell_bumps(self.grid, x[..., -self.grid.shape[-1] :]).mT
        arm = (x[..., 0] * (len(self.amplitude) - 1)).round().long()
        own = torch.eye(len(self.amplitude), dtype=x.dtype, device=x.device)[arm]
        return (own[..., :, None] * (bumps * self.amplitude[arm])[..., None, :]).flatten(-2)
