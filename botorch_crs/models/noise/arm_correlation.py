"""The correlation between the arms' noise on one stream, pooled over all contexts."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.models.noise.noise_levels import summed, weighted_mean
from botorch_crs.models.noise.rare_events import carrying_count
from botorch_crs.observations.streams import Streams

LEAST_UNSHARED = 1e-9  # Of 1 − ρ², which keeps a covariance invertible.
# The normal prior of how Fisher's z falls with the log distance between two arms. Its mean is a
# share of the average z.
_USUAL_FALL = 0.4
_FALL_SD = 0.4


class _Estimates(NamedTuple):
    """For each two arms, from the steps that both have; `R x K x K`.

    Attributes:
        steps: How many those are; fewer, if a few of them carry all the variation.
        rho: Their correlation.
        precision: That of Fisher's z = atanh(ρ), which is about normal; 0 on the diagonal.
    """

    steps: Tensor
    rho: Tensor
    precision: Tensor


def pooled_correlation(streams: Streams, values: Tensor, places: Tensor | None) -> Tensor:
    """The correlation between the arms, `R x K x K`, shrunk toward what is usual at their distance.

    Args:
        values: Those of the streams, with all contexts on one scale; `R x N x K`.
        places: The arms', `K x e`. Without any, all are equally far apart.
    """
    estimates = _estimate(_steps(streams, values))
    unseen = _unseen_share(estimates)
    z = (estimates.rho * (1 - unseen)).atanh()
    rho = _shrunk(z, estimates.precision, _log_distances(places, z)).tanh()
    return _positive_definite(rho, least=unseen.amin((1, 2)))


def _steps(streams: Streams, values: Tensor) -> Tensor:
    """The differences between successive rows of a context, in which the means cancel whichever
    arms ran them; `R x (N − 1) x K`, and NaN where an arm lacks either row."""
    contexts, order = streams.contexts.sort(stable=True)
    steps = values.take_along_dim(order[..., None], 1).diff(dim=1)
    return steps.masked_fill_(contexts.diff()[..., None] != 0, torch.nan)


def _estimate(steps: Tensor) -> _Estimates:
    ran = steps.isfinite().to(steps)
    steps = steps.nan_to_num()
    squares = steps.square().mT @ ran
    count = carrying_count(ran.mT @ ran, squares, steps.pow(4).mT @ ran)
    count = count.maximum(count.mT)
    norm = squares.sqrt() * squares.mT.sqrt()
    rho = (steps.mT @ steps / norm).nan_to_num()
    precision = (count - 1).clamp_min(0) * (norm > 0) * (1 - _identity_like(count))
    return _Estimates(count, rho, precision)


def _unseen_share(estimates: _Estimates) -> Tensor:
    """Differences are often constant for many streams, and then large. So each two arms are taken
    to have had one more stream, as unshared as the average; or if nothing ever was, wholly so."""
    typical = summed(estimates.precision * (1 - estimates.rho.abs())) / summed(estimates.precision)
    typical = typical.where(typical > LEAST_UNSHARED, 1.0)
    return (typical / (estimates.steps + 1)).clamp(LEAST_UNSHARED, 1)


def _log_distances(places: Tensor | None, like: Tensor) -> Tensor:
    """`K x K`. Arms in one place count as the nearest two that are not."""
    if places is None:
        return torch.zeros_like(like[0])
    distances = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist")
    return distances.clamp_min(distances[distances > 0].min()).log()


def _shrunk(z: Tensor, precision: Tensor, log_distance: Tensor) -> Tensor:
    """`R x K x K` estimates under a normal prior that is fitted to them (DerSimonian and Laird)."""
    usual = _usual(z, precision, log_distance)
    excess = summed(precision * (z - usual).square()) - summed(precision.sign())
    scatter = (excess / (summed(precision) + 1)).clamp_min(0)

    weight = precision / (precision * scatter + 1)
    usual = _usual(z, weight, log_distance)
    return usual + scatter * weight * (z - usual)


def _usual(z: Tensor, weight: Tensor, log_distance: Tensor) -> Tensor:
    """The regression of z on the log distance, which does not change its sign."""
    average = weighted_mean(z, weight)
    further = log_distance - weighted_mean(log_distance, weight)
    products = summed(weight * further * z) - _USUAL_FALL * average / _FALL_SD**2
    slope = products / (summed(weight * further.square()) + 1 / _FALL_SD**2)
    line = average + slope * further
    return line.where(line * average > 0, 0.0)


def _positive_definite(rho: Tensor, least: Tensor) -> Tensor:
    """A correlation matrix from entries that need not fit together, with eigenvalues of about
    `least` (`R`) or more."""
    identity = _identity_like(rho)
    values, vectors = torch.linalg.eigh(rho * (1 - identity) + identity)
    values = values.maximum(least[:, None])
    matrix = (vectors * values[:, None]) @ vectors.mT
    deviation = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    return matrix / (deviation[:, :, None] * deviation[:, None, :])


def _identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
