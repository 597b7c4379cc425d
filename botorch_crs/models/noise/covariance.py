"""Common random numbers: the covariance of the arms' noise, estimated from the data.

In each context, one arm is the reference: the best of those that have most of its streams. Every
other arm's noise is the reference's plus a difference. The difference's variance is estimated from
the streams that the two have in common, and never from two large variances and a correlation. How
the differences move with the reference and with each other leans on what all contexts say together.

Grids are `R x C x K` here, with the R studies along one axis and the arms last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.arm_correlation import LEAST_UNSHARED, pooled_correlation
from botorch_crs.models.noise.rare_events import carrying_count
from botorch_crs.models.noise.shrinkage import Setting, fit_noise_prior, moderated
from botorch_crs.observations.statistics import Moments
from botorch_crs.observations.streams import Streams

# The weight of what is expected in a difference's correlation with the reference, which a few
# streams would fit too well.
_PRIOR_STREAMS = 8.0
# Of a difference's variance, or its arm's if that is less, no other arm explains this much.
# Otherwise errors in the correlations could make some contrast of the arms look free of noise.
_OWN_SHARE = 0.1
_ROUNDING = 1e-13  # Values that agree may differ from their mean by this share of their size.


class Covariance(NamedTuple):
    """Between the arms' outcomes on one stream, `... x C x K x K`; and the differences' tails."""

    matrix: Tensor
    tails: Tails


class _Reference(NamedTuple):
    """The reference arm of each context.

    Attributes:
        arm: Its index, `R x C x 1`.
        mask: True at that arm, `R x C x K`.
        rho: Each arm's pooled correlation with it, and 0 for itself.
    """

    arm: Tensor
    mask: Tensor
    rho: Tensor

    @classmethod
    def of(cls, arm: Tensor, correlation: Tensor) -> "_Reference":
        arms = correlation.shape[-1]
        # Laid out in memory as the moments are, with the contexts last.
        mask = (arm.mT == torch.arange(arms, device=arm.device)[:, None]).mT
        rho = correlation.gather(1, arm.expand(-1, -1, arms)).masked_fill(mask, 0)
        return cls(arm, mask, rho)


class _Differences(NamedTuple):
    """Each arm's outcomes less the reference's, on the streams that both have.

    Attributes:
        products, of_reference: Over those streams, the sums of their deviations times the
            reference's, and of the reference's squared.
    """

    moments: Moments
    products: Tensor
    of_reference: Tensor


class _Centred(NamedTuple):
    """Rows with gaps: the counts and means by context, and the `R x N x K` deviations from them,
    which are 0 in the gaps."""

    samples: Tensor
    mean: Tensor
    deviation: Tensor


def noise_covariance(
    evidence: Evidence, variances: Tensor, is_exact: bool, setting: Setting, places: Tensor | None
) -> Covariance:
    """Of paired evidence.

    Args:
        variances: Each pair's on its own, `... x K x C`.
        is_exact: Whether the diagonal must be those.
        places: The `arm_places`, if the arms have any.
    """
    streams = evidence.streams
    assert streams is not None
    *batch, arms, contexts = variances.shape
    count = evidence.count.reshape(-1, arms, contexts).mT
    own = _above_zero(variances.reshape(-1, arms, contexts).mT)
    values = streams.values
    if is_exact:  # Then only the correlations are wanted, which one scale for all shows best.
        values = values / streams.by_row(own).sqrt()
        own = torch.ones_like(own)
    scale = streams.by_row(own.mean(-1, keepdim=True)).sqrt()
    correlation = pooled_correlation(streams, values / scale, places)
    reference = _Reference.of(_reference_arms(streams, count, evidence.sign), correlation)
    of_reference = own.gather(-1, reference.arm)

    differences = _differences(streams, values, reference)
    variance, tails = _variance(differences.moments, reference, own + of_reference, setting)
    slope, unexplained = _on_the_reference(differences, variance, own, of_reference)
    common = (1 + slope.masked_fill(reference.mask, 0)) * of_reference.sqrt()
    rest = unexplained.sqrt()
    rest = rest.maximum(common.abs() * LEAST_UNSHARED**0.5)
    matrix = _outer(common) + _outer(rest) * _residual_correlation(reference, correlation)
    matrix = _apart_where_constant(matrix.view(*batch, contexts, arms, arms), evidence)
    return Covariance(
        matrix=_with_diagonal(matrix, variances.mT) if is_exact else matrix,
        tails=Tails(*(part.view(*batch, 1, 1) for part in tails)),
    )


def apart(covariance: Tensor, pairs: Tensor) -> Tensor:
    """A `... x C x K x K` covariance in which the pairs of a `... x K x C` mask share nothing."""
    shares = ~pairs.mT
    return covariance * (_outer(shares) | torch.ones_like(shares).diag_embed())


def variance_cut(noise: Tensor, arm: Tensor, other: Tensor) -> Tensor:
    """How many times smaller pairing makes the variance of the difference between two arms (`C`),
    given a single study's `C x K x K` noise."""
    context = torch.arange(len(noise), device=noise.device)
    unpaired = noise[context, arm, arm] + noise[context, other, other]
    return unpaired / (unpaired - 2 * noise[context, arm, other])


def _above_zero(variances: Tensor) -> Tensor:
    """A known variance may be 0, and then only lends its pair a scale for the correlations."""
    largest = variances.amax((1, 2), keepdim=True)
    return variances.where(variances > 0, largest.where(largest > 0, 1.0))


def _reference_arms(streams: Streams, count: Tensor, sign: float) -> Tensor:
    """`R x C x 1`."""
    ran = ~streams.values.isnan()
    in_company = ran & (ran.sum(-1, keepdim=True) > 1)
    shared = streams.by_context(in_company.to(count))
    fullest = (shared + count / (count + 1)).argmax(-1, keepdim=True)  # The count breaks ties.
    return _best_of_the_full(streams, fullest, shared.gather(-1, fullest), sign)


def _best_of_the_full(streams: Streams, fullest: Tensor, shared: Tensor, sign: float) -> Tensor:
    """Only differences from the reference are measured directly, and those from the leader decide.
    So it is the best of the arms that have over half of the `fullest` arm's `shared` streams."""
    of_fullest = streams.values.gather(-1, streams.by_row(fullest))
    leads = _centred(streams, streams.values - of_fullest, of_fullest)
    eligible = (2 * leads.samples > shared).scatter(-1, fullest, True)
    return (sign * leads.mean).masked_fill(~eligible, -torch.inf).argmax(-1, keepdim=True)


def _differences(streams: Streams, own: Tensor, reference: _Reference) -> _Differences:
    other = own.gather(-1, streams.by_row(reference.arm)).where(~own.isnan(), torch.nan)
    count, mean, deviation = _centred(streams, own - other, own)
    of_other = _centred(streams, other, other).deviation
    squares, cubes, fourths = (streams.by_context(deviation**power) for power in (2, 3, 4))
    return _Differences(
        moments=Moments(count.masked_fill(reference.mask, 0), mean, squares, cubes, fourths),
        products=streams.by_context(deviation * of_other),
        of_reference=streams.by_context(of_other.square()),
    )


def _variance(
    differences: Moments, reference: _Reference, unpaired: Tensor, setting: Setting
) -> tuple[Tensor, Tails]:
    """Of each difference, shrunk as an outcome's is. All share one prior, once they are divided by
    1 − ρ, and by how their `unpaired` variance compares within their context."""
    relative = unpaired / unpaired.log().mean(-1, keepdim=True).exp()
    share = (1 - reference.rho).clamp_min(LEAST_UNSHARED) * relative
    scaled = Moments(*((x / share ** (power / 2)).mT for power, x in enumerate(differences)))
    prior = fit_noise_prior(scaled, (unpaired / relative).mT, setting)
    variance = moderated(prior.strength, prior.level, scaled.samples, scaled.squares)
    return variance.mT * share, Tails(prior.strength, prior.worth)


def _on_the_reference(
    differences: _Differences, variance: Tensor, own: Tensor, of_reference: Tensor
) -> tuple[Tensor, Tensor]:
    """Each difference's slope on the reference's noise, and how much of its `variance` that leaves.

    Both lean on what they would be if each of the two arms, whose variances are `own` and
    `of_reference`, had added its share of the difference to a noise that they have in common.
    """
    moments = differences.moments
    degrees = (moments.samples - 1).clamp_min(0)
    streams = carrying_count(degrees, moments.squares, moments.fourths)
    worth = streams / degrees.clamp_min(1)
    expected = (-variance / (own + of_reference)).clamp_min(-2)
    prior = _PRIOR_STREAMS * of_reference
    products = worth * differences.products + prior * expected
    slope = products / (worth * differences.of_reference + prior)

    most = (1 - _OWN_SHARE * (own / variance).clamp(LEAST_UNSHARED, 1)).sqrt()
    observed = differences.products / (moments.squares.sqrt() * differences.of_reference.sqrt())
    weight = (streams / (streams + _PRIOR_STREAMS)).where(observed.isfinite(), 0.0)
    correlations = expected * (of_reference / variance).sqrt(), observed
    usual_z, own_z = (x.nan_to_num(0.0, 0.0, 0.0).clamp(-most, most).atanh() for x in correlations)
    correlation = usual_z.lerp(own_z, weight).tanh()
    return slope, variance * (1 - correlation.square())


def _residual_correlation(reference: _Reference, correlation: Tensor) -> Tensor:
    """The pooled correlation given the reference, whose own row and column are 0."""
    unshared = (1 - reference.rho.square()).clamp_min(LEAST_UNSHARED)
    partial = (correlation[:, None] - _outer(reference.rho)) / _outer(unshared.sqrt())
    partial = partial * _outer(~reference.mask) * (1 - _OWN_SHARE)
    partial.diagonal(dim1=-2, dim2=-1).copy_(~reference.mask)
    return partial


def _apart_where_constant(covariance: Tensor, evidence: Evidence) -> Tensor:
    """A pair whose replicates all agree has only the noise that it may yet meet. If it shared that,
    the other arms' luck would move its mean, and its calm would vouch for theirs."""
    is_constant = (evidence.count > 1) & (evidence.statistics.squares == 0)
    return apart(covariance, is_constant)


def _with_diagonal(covariance: Tensor, variances: Tensor) -> Tensor:
    """Rescaled to these `... x C x K` variances, with the correlation that it had."""
    factor = (variances / covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(1e-16).sqrt()
    return factor[..., :, None] * covariance * factor[..., None, :]


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def _centred(streams: Streams, rows: Tensor, source: Tensor) -> _Centred:
    """Deviations are 0 if they are only the rounding of the rows, or of their `source`."""
    count = streams.by_context((~rows.isnan()).to(rows))
    mean = streams.by_context(rows.nan_to_num()) / count.clamp_min(1)
    deviation = rows - streams.by_row(mean)
    size = source.abs().maximum(rows.abs())
    return _Centred(count, mean, deviation.where(deviation.abs() > _ROUNDING * size, 0.0))
