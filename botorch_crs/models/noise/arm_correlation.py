"""The correlation between the arms' noise on one stream, pooled over all contexts."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.observations.statistics import Moments
from botorch_crs.observations.streams import Streams

LEAST_UNSHARED = 1e-9  # Of 1 − ρ², which keeps a covariance invertible.
_MANY_CONTEXTS = 30  # From which the steps between contexts may stand in for replicates.
# The weight of the study's scale in a context's, or a few streams that agree would blow it up.
_SCALE_STREAMS = 2.0


class _Estimates(NamedTuple):
    """For each two arms, from the steps that both have; `R x K x K`.

    Attributes:
        steps: How many those are.
        rho: Their correlation.
        precision: That of Fisher's z = atanh(ρ), which is about normal; 0 on the diagonal.
    """

    steps: Tensor
    rho: Tensor
    precision: Tensor


def pooled_correlation(streams: Streams, marginal: Moments, fallback: Tensor) -> Tensor:
    """The correlation between the arms, `R x K x K`, shrunk toward its average.

    Args:
        marginal: The moments of the pairs' outcomes, `R x C x K`.
        fallback: The arms' variances, `R x K`, for a study in which no replicates differ.
    """
    estimates = _estimate(_steps(streams, _context_scales(marginal, fallback)))
    unseen = _unseen_share(estimates)
    z = (estimates.rho * (1 - unseen)).atanh()
    rho = _shrunk(z, estimates.precision).tanh()
    return _positive_definite(rho, least=unseen.amin((1, 2)))


def _context_scales(marginal: Moments, fallback: Tensor) -> Tensor:
    """A rough variance of each context's outcomes, `R x C x 1`."""
    degrees = (marginal.samples - 1).clamp_min(0)
    typical = _total(marginal.squares) / _total(degrees)
    typical = typical.where(typical > 0, fallback.mean(-1)[:, None, None])
    # The arms share their streams, so they count as one.
    weight = _SCALE_STREAMS * (degrees > 0).sum(-1, keepdim=True).clamp_min(1)
    squares = marginal.squares.sum(-1, keepdim=True) + weight * typical
    return squares / (degrees.sum(-1, keepdim=True) + weight)


def _steps(streams: Streams, scale: Tensor) -> Tensor:
    """The differences between successive rows of a context, in which the means cancel whichever
    arms ran them; `R x (N − 1) x K`, and NaN where an arm lacks either row."""
    contexts, order = streams.contexts.sort(stable=True)
    values = streams.values / streams.by_row(scale).sqrt()
    steps = values.take_along_dim(order[..., None], 1).diff(dim=1)
    across = contexts.diff()[..., None] != 0
    return steps.masked_fill_(across & ~_contexts_stand_in(steps, across), torch.nan)


def _contexts_stand_in(steps: Tensor, across: Tensor) -> Tensor:
    """Many contexts with one row each would show no correlation at all. Then the steps `across`
    them count, so that all variation of the outcomes, and of their differences, is noise."""
    taken = steps.isfinite().any(-1, keepdim=True)
    within = (taken & ~across).sum(1, keepdim=True)
    between = (taken & across).sum(1, keepdim=True)
    return (within == 0) & (between >= _MANY_CONTEXTS)


def _estimate(steps: Tensor) -> _Estimates:
    ran = steps.isfinite().to(steps)
    steps = steps.nan_to_num()
    count = ran.mT @ ran
    squares = steps.square().mT @ ran
    norm = (squares * squares.mT).sqrt()
    rho = (steps.mT @ steps / norm).nan_to_num()
    precision = (count - 1).clamp_min(0) * (norm > 0) * (1 - _identity_like(count))
    return _Estimates(count, rho, precision)


def _unseen_share(estimates: _Estimates) -> Tensor:
    """Differences are often constant for many streams, and then large. So each two arms are taken
    to have had one more stream, as unshared as the average; or if nothing ever was, wholly so."""
    typical = _total(estimates.precision * (1 - estimates.rho.abs())) / _total(estimates.precision)
    typical = typical.where(typical > LEAST_UNSHARED, 1.0)
    return (typical / (estimates.steps + 1)).clamp(LEAST_UNSHARED, 1)


def _shrunk(z: Tensor, precision: Tensor) -> Tensor:
    """`R x K x K` estimates under a normal prior that is fitted to them (DerSimonian and Laird)."""
    average = _weighted_mean(z, precision)
    excess = _total(precision * (z - average).square()) - _total(precision.sign())
    scatter = (excess / (_total(precision) + 1)).clamp_min(0)

    weight = precision / (precision * scatter + 1)
    average = _weighted_mean(z, weight)
    return average + scatter * weight * (z - average)


def _weighted_mean(z: Tensor, weight: Tensor) -> Tensor:
    """0 where there are no data."""
    return (_total(weight * z) / _total(weight)).nan_to_num()


def _positive_definite(rho: Tensor, least: Tensor) -> Tensor:
    """A correlation matrix from entries that need not fit together, with eigenvalues of about
    `least` (`R`) or more."""
    identity = _identity_like(rho)
    values, vectors = torch.linalg.eigh(rho * (1 - identity) + identity)
    values = values.maximum(least[:, None])
    matrix = (vectors * values[:, None]) @ vectors.mT
    deviation = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    return matrix / (deviation[:, :, None] * deviation[:, None, :])


def _total(entries: Tensor) -> Tensor:
    return entries.sum((1, 2), keepdim=True)


def _identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
