"""Common random numbers: the covariance of the arms' noise, estimated from the data.

In each context, one arm is the reference: the best of those that have most of its streams. Every
other arm's noise is β times the reference's, plus a residual. The residual's variance is estimated
from the streams that the two have in common, and never from two large variances and a correlation.
β and the correlation between the residuals lean on what all the contexts say together.

Grids are `R x C x K` here, with the R studies along one axis and the arms last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.models.noise.arm_correlation import LEAST_UNSHARED, pooled_correlation
from botorch_crs.models.noise.shrinkage import arm_moments, caution, fit_noise_prior, moderated
from botorch_crs.observations.statistics import Moments, Statistics
from botorch_crs.observations.streams import Streams

# The weight of the pooled β in a context's own, which a few streams would fit too well.
_PRIOR_STREAMS = 8.0
# The weight of the usual variances in the ratio of two scales, which a few streams leave wild.
_RATIO_STREAMS = 2.0
# Of a residual's variance, this much is taken to be shared with no other arm. Otherwise errors in
# the pooled correlation could make some contrast of the residuals look free of noise.
_OWN_SHARE = 0.1
_USUAL_STREAMS = 2.0  # The weight of a pair's usual noise in the least that its residual may have.
_ROUNDING = 1e-13  # Values that agree may differ from their mean by this share of it.


class _Reference(NamedTuple):
    """The reference arm of each context.

    Attributes:
        arm: Its index, `R x C x 1`.
        mask: True at that arm, `R x C x K`.
        rho: Each arm's pooled correlation with it, and 0 for itself.
        unshared: 1 − ρ².
    """

    arm: Tensor
    mask: Tensor
    rho: Tensor
    unshared: Tensor

    @classmethod
    def of(cls, arm: Tensor, correlation: Tensor) -> "_Reference":
        arms = correlation.shape[-1]
        # Laid out in memory as the moments are, with the contexts last.
        mask = (arm.mT == torch.arange(arms, device=arm.device)[:, None]).mT
        rho = correlation.gather(1, arm.expand(-1, -1, arms)).masked_fill(mask, 0)
        return cls(arm, mask, rho, (1 - rho.square()).clamp_min(LEAST_UNSHARED))


class _Centred(NamedTuple):
    """Rows with gaps: the counts and means by context, and the `R x N x K` deviations from them."""

    samples: Tensor
    mean: Tensor
    deviation: Tensor


def noise_covariance(
    streams: Streams,
    statistics: Statistics,
    sign: float,
    known: Tensor | None,
    positions: Tensor | None = None,
) -> Tensor:
    """The covariance between the arms' outcomes on one stream, `... x C x K x K`.

    Args:
        known: The variances on its diagonal, `... x K x C`, if the user gave them.
    """
    *batch, arms, contexts = statistics.count.shape
    marginal = Moments(*(x.reshape(-1, arms, contexts).mT for x in statistics.moments))
    fallback = arm_moments(statistics).variance.reshape(-1, arms)
    correlation = pooled_correlation(streams, marginal, fallback)
    if known is None:
        usual = _cautious_variance(marginal, fallback, positions)
        usual = _raised_to_the_median(usual, marginal.samples, correlation)
    else:
        usual = known.reshape(-1, arms, contexts).mT

    reference = _Reference.of(_reference_arms(streams, marginal.samples, sign), correlation)
    slope, residuals = _regress(streams, reference, usual)
    residuals = _as_outcomes(residuals, reference, marginal)
    variance = _cautious_variance(residuals, fallback, positions)
    variance = _raised_toward_usual(variance, residuals, usual)

    covariance = _assembled(reference, slope, variance, correlation)
    covariance = covariance.view(*batch, contexts, arms, arms)
    return covariance if known is None else _with_diagonal(covariance, known.mT)


def variance_cut(noise: Tensor, arm: Tensor, other: Tensor) -> Tensor:
    """How many times smaller pairing makes the variance of the difference between two arms (`C`),
    given a single study's `C x K x K` noise."""
    context = torch.arange(len(noise), device=noise.device)
    apart = noise[context, arm, arm] + noise[context, other, other]
    return apart / (apart - 2 * noise[context, arm, other])


def _cautious_variance(moments: Moments, fallback: Tensor, positions: Tensor | None) -> Tensor:
    """As the unpaired models estimate it."""
    grids = Moments(*(x.mT for x in moments))
    prior = fit_noise_prior(grids, fallback, positions)
    variance = moderated(prior.strength, prior.level, grids.samples, grids.squares)
    return (variance * caution(prior.strength, grids.samples)).mT


def _raised_to_the_median(variance: Tensor, count: Tensor, correlation: Tensor) -> Tensor:
    """A few streams that nearly agree make every arm of a context look quiet at once, which the
    prior takes for many witnesses. So as far as the arms move together, none is below the median.
    """
    arms = correlation.shape[-1]
    median = variance.where(count > 1, torch.nan).flatten(1).nanmedian(-1).values
    together = (correlation.square().sum((1, 2)) - arms) / max(1, arms * (arms - 1))
    return variance.maximum((median.nan_to_num() * together)[:, None, None])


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
    leads = _centred(streams, streams.values - of_fullest)
    eligible = (2 * leads.samples > shared).scatter(-1, fullest, True)
    return (sign * leads.mean).masked_fill(~eligible, -torch.inf).argmax(-1, keepdim=True)


def _regress(streams: Streams, reference: _Reference, usual: Tensor) -> tuple[Tensor, Moments]:
    """Each arm's β on the reference, by a ridge around the pooled β, and its residuals' moments."""
    own = streams.values
    other = own.gather(-1, streams.by_row(reference.arm)).expand_as(own)
    missing = own.isnan() | other.isnan()
    count, _, own = _centred(streams, own.masked_fill(missing, torch.nan))
    other = _centred(streams, other.masked_fill(missing, torch.nan)).deviation
    own_squares = streams.by_context((own * own).nan_to_num())
    other_squares = streams.by_context((other * other).nan_to_num())
    products = streams.by_context((own * other).nan_to_num())

    # Where the arms move as one, a few streams give the ratio of their scales precisely.
    vague = _RATIO_STREAMS * reference.unshared
    other_usual = usual.gather(-1, reference.arm) + TINY
    ratio = (own_squares + vague * usual) / (other_squares + vague * other_usual)
    pooled = reference.rho * ratio.sqrt()
    weight = _PRIOR_STREAMS * (other_squares + other_usual) / count.clamp_min(1)
    slope = (products + weight * pooled) / (other_squares + weight)

    residuals = _moments(streams, own - streams.by_row(slope) * other)
    return slope, _charged_for_the_slope(residuals, weight * (slope - pooled).square())


def _charged_for_the_slope(residuals: Moments, penalty: Tensor) -> Moments:
    """Fitting β makes the residuals too small. The ridge's penalty makes up for that."""
    return residuals._replace(squares=residuals.squares + penalty * (residuals.squares > 0))


def _as_outcomes(residuals: Moments, reference: _Reference, marginal: Moments) -> Moments:
    """Scaled up to the size of an outcome, so that all residuals may share one prior with the
    reference's own outcomes."""
    root = reference.unshared.sqrt()
    powers = enumerate(residuals[1:], start=1)
    scaled = Moments(residuals.samples, *(moment / root**power for power, moment in powers))
    both = zip(marginal, scaled, strict=True)
    return Moments(*(own.where(reference.mask, residual) for own, residual in both))


def _raised_toward_usual(variance: Tensor, residuals: Moments, usual: Tensor) -> Tensor:
    """Residuals that nearly agree prove little, so each also counts a few streams of `usual`."""
    streams = (residuals.samples - 1).clamp_min(0) + _USUAL_STREAMS
    least = (residuals.squares + _USUAL_STREAMS * usual) / streams
    return variance.maximum(_capped_at_usual(least, usual))


def _capped_at_usual(least: Tensor, usual: Tensor) -> Tensor:
    """A floor above `usual` would weigh down just those pairs that have met a rare event."""
    return least.minimum(usual)


def _assembled(
    reference: _Reference, slope: Tensor, variance: Tensor, correlation: Tensor
) -> Tensor:
    """The `R x C x K x K` covariance, from the β and the variances of `_as_outcomes`."""
    deviation = reference.unshared.sqrt() * variance.sqrt()
    common = slope.masked_fill(reference.mask, 1.0) * deviation.gather(-1, reference.arm)
    deviation = deviation.maximum(common.abs() * LEAST_UNSHARED**0.5)
    partial = _residual_correlation(reference, correlation)
    covariance = _outer(common)
    covariance += deviation[..., :, None] * partial * deviation[..., None, :]
    return covariance


def _residual_correlation(reference: _Reference, correlation: Tensor) -> Tensor:
    """The pooled correlation given the reference, whose own row and column are 0."""
    partial = (correlation[:, None] - _outer(reference.rho)) / _outer(reference.unshared.sqrt())
    partial = partial * _outer(~reference.mask) * (1 - _OWN_SHARE)
    partial.diagonal(dim1=-2, dim2=-1).copy_(~reference.mask)
    return partial


def _with_diagonal(covariance: Tensor, variances: Tensor) -> Tensor:
    """Rescaled to these variances, with the correlation that it had."""
    factor = (variances / covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(1e-16).sqrt()
    return factor[..., :, None] * covariance * factor[..., None, :]


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def _centred(streams: Streams, rows: Tensor) -> _Centred:
    count = streams.by_context((~rows.isnan()).to(rows))
    mean = streams.by_context(rows.nan_to_num()) / count.clamp_min(1)
    deviation = rows - streams.by_row(mean)
    return _Centred(count, mean, deviation * (deviation.abs() > _ROUNDING * rows.abs()))


def _moments(streams: Streams, rows: Tensor) -> Moments:
    count, mean, deviation = _centred(streams, rows)
    deviation = deviation.nan_to_num()
    return Moments(count, mean, *(streams.by_context(deviation**power) for power in (2, 3, 4)))
