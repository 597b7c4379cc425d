"""The normal distribution, accurate far into its tails."""

import math

import torch
from torch import Tensor

TINY = 1e-300
"""Added to a variance that may be 0, so that 0 / 0 is 0."""

NO_GAIN = -1e50
"""A log gain below this stands for a gain of exactly 0."""

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def upper_tail(z: Tensor) -> Tensor:
    """P(Z > z), with full relative precision up to z = 37."""
    return torch.special.erfc(z * math.sqrt(0.5)) * 0.5


def log_excess(z: Tensor) -> Tensor:
    """log E[max(Z − z, 0)] = log(φ(z) − z Φ(−z)), for z ≥ 0."""
    x = z * math.sqrt(0.5)
    # This cancels to 1 / z², but what is lost never shows beside the z² / 2 that follows.
    ratio = torch.rsub(x * torch.special.erfcx(x), 1, alpha=math.sqrt(math.pi)).clamp_min(1e-17)
    return torch.addcmul(ratio.log(), x, x, value=-1) - _LOG_SQRT_2PI


def log_expected_gain(gap: Tensor, scale: Tensor) -> Tensor:
    """log E[max(scale · Z − gap, 0)], for gap ≥ 0 and scale ≥ 0.

    An infinite gap or a scale of 0 gives a finite value below `NO_GAIN`, with a finite gradient.
    """
    scale = scale + 1e-140
    return scale.log() + log_excess((gap + 1e-100).minimum(scale * 1e40) / scale)


def beyond(threshold: Tensor, uniform: Tensor) -> Tensor:
    """A standard normal variate conditioned to exceed `threshold`, from one in (0, 1]."""
    inverted = -torch.special.ndtri(uniform * upper_tail(threshold))
    # Where the tail underflows, it is Rayleigh's to one part in threshold².
    rayleigh = (threshold.square() - 2 * uniform.log()).sqrt()
    return torch.where(threshold < 35, inverted.maximum(threshold), rayleigh)


def covariance_root(covariance: Tensor) -> Tensor:
    """R with R Rᵀ = `covariance` (`... x n x n`), which may be singular and of any scale."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
    unit = scale.where(scale > 0, 1.0)
    correlation = (covariance / unit[..., :, None]).div_(unit[..., None, :])
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1 + 1e-12)
    root, failed = torch.linalg.cholesky_ex(correlation)
    if failed.any():
        values, vectors = torch.linalg.eigh(correlation[failed > 0])
        root[failed > 0] = vectors * values.clamp_min(0).sqrt()[..., None, :]
    return root * scale[..., :, None]


def inverse_among(matrix: Tensor, kept: Tensor) -> Tensor:
    """The inverse of each `K x K` matrix restricted to the `kept` (`... x K`), and 0 elsewhere."""
    both = kept[..., :, None] & kept[..., None, :]
    padded = matrix * both + (~kept).to(matrix).diag_embed()
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(padded).L) * both
