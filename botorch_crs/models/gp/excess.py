"""The further prior variance of pairs that are unusually noisy.

Where a simulator is unusually noisy, its mean is often unusual too, as in a queue near saturation.
A smooth GP would discount such a pair's samples as noise, and stay sure and wrong. So the variance
of a pair's deviation grows with its noise, wherever that is well above the typical.
"""

import torch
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
    apart = distances(grid, points)
    if len(grid) == 1:
        return (1 - apart).clamp_min(0)
    second = apart.topk(2, dim=-2, largest=False).values[..., 1:, :]
    return (1 - apart / second).clamp_min(0)


def distances(x1: Tensor, x2: Tensor) -> Tensor:
    """Between `... x n x d` and `... x m x d` points, `... x n x m`."""
    return length(x1[..., :, None, :] - x2[..., None, :, :])


def length(difference: Tensor) -> Tensor:
    """Over the last dimension. Unlike a norm, it has a gradient at 0."""
    return difference.square().sum(-1).clamp_min(1e-300).sqrt()
