"""Common random numbers: the covariance of the arms' noise, estimated from the data.

In each context, one arm is the reference: the best of those that have most of its streams. Every
other arm's noise is β times the reference's, plus a residual. The residual's variance is estimated
from the streams that the two have in common, and never from two large variances and a correlation.
β and the correlation between the residuals lean on what all the contexts say together.
"""

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.models.noise.shrinkage import arm_moments, caution, fit_noise_prior, moderated
from botorch_crs.observations.statistics import Moments, Statistics
from botorch_crs.observations.streams import Streams

_PRIOR_STREAMS = 8.0  # The weight of the pooled β in a context's own.
_OWN_SHARE = 0.1  # Of a residual's variance, this much is taken to be shared with no other arm.
_LEAST_UNSHARED = 1e-9  # Of 1 − ρ², which keeps the covariance invertible.
_VAGUE_STREAMS = 2.0  # The weight of a rough guess of a scale, beside the data's own.
_USUAL_STREAMS = 2.0  # The weight of a pair's usual noise in the least that its residual may have.
_MANY_CONTEXTS = 30
_LEAST_SCATTER = 0.01  # The variance of Fisher's z between two pairs of arms.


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
    shape = statistics.count.shape
    marginal = Moments(*(x.reshape(-1, *shape[-2:]).mT for x in statistics.moments))
    fallback = arm_moments(statistics)[1].reshape(-1, shape[-2])
    correlation = _pooled_correlation(streams, _context_scales(marginal, fallback))

    reference = _reference_arms(streams, marginal.samples, sign)
    is_reference = torch.zeros_like(marginal.mean).scatter_(-1, reference, 1.0) > 0
    rho = correlation.gather(1, reference.expand(-1, -1, shape[-2])).masked_fill(is_reference, 0)
    unshared = (1 - rho.square()).clamp_min(_LEAST_UNSHARED)
    usual = (
        _usual_variance(marginal, correlation, fallback, positions)
        if known is None
        else known.reshape(-1, *shape[-2:]).mT
    )
    slope, residuals = _regress(streams, reference, rho, unshared, usual)

    root = unshared.sqrt()
    # Scaled up to the size of an outcome, all residuals may share one prior.
    residuals = Moments(residuals.samples, *(x / root**p for p, x in enumerate(residuals[1:], 1)))
    alone = is_reference | (residuals.samples < 2)
    table = Moments(*(own.where(alone, x) for own, x in zip(marginal, residuals, strict=True)))
    deviation = root * _residual_variance(table, usual, fallback, positions).sqrt()

    # The residuals' correlation is the pooled one, given the reference.
    partial = (correlation[:, None] - rho[..., :, None] * rho[..., None, :]) / (
        root[..., :, None] * root[..., None, :]
    )
    others = ~(is_reference[..., :, None] | is_reference[..., None, :])
    partial = partial * others * (1 - _OWN_SHARE)
    partial.diagonal(dim1=-2, dim2=-1).copy_(~is_reference)
    common = slope.masked_fill(is_reference, 1.0) * deviation.gather(-1, reference)
    deviation = deviation.maximum(common.abs() * _LEAST_UNSHARED**0.5)
    covariance = common[..., :, None] * common[..., None, :]
    covariance += deviation[..., :, None] * partial * deviation[..., None, :]
    covariance = covariance.view(*shape[:-2], *covariance.shape[1:])
    if known is None:
        return covariance
    factor = (known.mT / covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(1e-16).sqrt()
    return factor[..., :, None] * covariance * factor[..., None, :]


def variance_cut(noise: Tensor, arm: Tensor, other: Tensor) -> Tensor:
    """How many times smaller pairing makes the variance of the difference between two arms (`C`),
    given a single study's `C x K x K` noise."""
    context = torch.arange(len(noise), device=noise.device)
    apart = noise[context, arm, arm] + noise[context, other, other]
    return apart / (apart - 2 * noise[context, arm, other])


def _usual_variance(
    marginal: Moments, correlation: Tensor, fallback: Tensor, positions: Tensor | None
) -> Tensor:
    """The variance of each pair's outcomes, erring on the high side, `R x C x K`.

    A few streams that nearly agree make every arm of a context look quiet at once, which the prior
    takes for many witnesses. So as far as the arms move together, none is below the study's median.
    """
    variance, arms = _cautious_variance(marginal, fallback, positions), correlation.shape[-1]
    median = variance.where(marginal.samples > 1, torch.nan).flatten(1).nanmedian(-1).values
    together = (correlation.square().sum((1, 2)) - arms) / max(1, arms * (arms - 1))
    return variance.maximum((median.nan_to_num() * together)[:, None, None])


def _residual_variance(
    residuals: Moments, usual: Tensor, fallback: Tensor, positions: Tensor | None
) -> Tensor:
    """Residuals that nearly agree prove little, so each also counts a few streams of `usual`."""
    streams = (residuals.samples - 1).clamp_min(0) + _USUAL_STREAMS
    least = (residuals.squares + _USUAL_STREAMS * usual) / streams
    # Above `usual` it would weigh down just those pairs that have met a rare event.
    return _cautious_variance(residuals, fallback, positions).maximum(least.minimum(usual))


def _cautious_variance(moments: Moments, fallback: Tensor, positions: Tensor | None) -> Tensor:
    """As the unpaired models estimate it, but for `R x C x K` moments."""
    grids = Moments(*(x.mT for x in moments))
    strength, level, _ = fit_noise_prior(grids, fallback, positions)
    variance = moderated(strength, level, grids.samples, grids.squares)
    return (variance * caution(strength, grids.samples)).mT


def _context_scales(marginal: Moments, fallback: Tensor) -> Tensor:
    """A rough variance of each context's outcomes, `R x C x 1`."""
    degrees = (marginal.samples - 1).clamp_min(0)
    typical = marginal.squares.sum((1, 2), keepdim=True) / degrees.sum((1, 2), keepdim=True)
    typical = typical.where(typical > 0, fallback.mean(-1)[:, None, None])
    # The arms share their streams, so they count as one.
    weight = _VAGUE_STREAMS * (degrees > 0).sum(-1, keepdim=True).clamp_min(1)
    return (marginal.squares.sum(-1, keepdim=True) + weight * typical) / (
        degrees.sum(-1, keepdim=True) + weight
    )


def _pooled_correlation(streams: Streams, scale: Tensor) -> Tensor:
    """The correlation between the arms over all contexts, `R x K x K`, shrunk toward its average.

    It comes from the differences between successive rows of a context, in which the means cancel
    whichever arms ran them. If many contexts have one row each, it comes from the steps between
    them, so that all of the outcomes' variation, and all of their differences', counts as noise.
    """
    contexts, order = streams.contexts.sort(stable=True)
    values = (streams.values / streams.by_row(scale).sqrt()).take_along_dim(order[..., None], 1)
    steps, across = values.diff(dim=1), contexts.diff()[..., None] != 0
    taken = steps.isfinite().any(-1, keepdim=True)
    within, between = ((taken & part).sum(1, keepdim=True) for part in (~across, across))
    steps.masked_fill_(across & ((within > 0) | (between < _MANY_CONTEXTS)), torch.nan)
    ran, steps = steps.isfinite().to(steps), steps.nan_to_num()
    count, products, squares = ran.mT @ ran, steps.mT @ steps, steps.square().mT @ ran
    norm = (squares * squares.mT).sqrt()
    identity = torch.eye(ran.shape[-1], dtype=ran.dtype, device=ran.device)

    # Fisher's z is about normal, with a variance of 1 over this.
    precision = (count - 1).clamp_min(0) * (norm > 0) * (1 - identity)
    rho = (products / norm).nan_to_num()
    # Differences are often constant for many streams, and then large. So each two arms are taken
    # to have had one more stream, as unshared as the average; or if nothing ever was, wholly so.
    typical = (precision * (1 - rho.abs())).sum((1, 2)) / precision.sum((1, 2))
    typical = typical.where(typical > _LEAST_UNSHARED, 1.0)[:, None, None]
    unseen = (typical / (count + 1)).clamp(_LEAST_UNSHARED, 1)
    z = (rho * (1 - unseen)).atanh()
    z = _shrunk(z, precision)

    # Entries from different streams need not fit together. Reflecting the negative eigenvalues
    # errs toward less correlation, where setting them to 0 would claim a difference without noise.
    values, vectors = torch.linalg.eigh(z.tanh() * (1 - identity) + identity)
    matrix = (vectors * values.abs().maximum(unseen.amin((1, 2))[:, None])[:, None]) @ vectors.mT
    deviation = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    return matrix / (deviation[:, :, None] * deviation[:, None, :])


def _shrunk(z: Tensor, precision: Tensor) -> Tensor:
    """`R x K x K` estimates under a normal prior that is fitted to them (DerSimonian and Laird)."""

    def total(entries: Tensor) -> Tensor:
        return entries.sum((1, 2), keepdim=True)

    # Before any data, z is 0 ± 2; and an arm's K − 1 entries share their errors.
    vague = z.shape[-1] / 4
    average = total(precision * z) / (total(precision) + vague)
    excess = total(precision * (z - average).square()) - total(precision.sign())
    scatter = (excess / (total(precision) + 1)).clamp_min(0) + _LEAST_SCATTER
    trust = precision * scatter / (precision * scatter + 1)
    average = total(trust * z) / (total(trust) + scatter * vague)
    z = average + trust * (z - average)
    # A difference's variance goes as exp(−2z). This gives it its mean, which exceeds its median.
    return z.sign() * (z.abs() - scatter * (1 - trust)).clamp_min(0)


def _reference_arms(streams: Streams, count: Tensor, sign: float) -> Tensor:
    """The best of the arms with most of a context's streams, `R x C x 1`."""
    ran = ~streams.values.isnan()
    in_company = streams.by_context((ran & (ran.sum(-1, keepdim=True) > 1)).to(count))
    fullest = (in_company + count / (count + 1)).argmax(-1, keepdim=True)
    differences = _moments(
        streams, streams.values - streams.values.gather(-1, streams.by_row(fullest))
    )
    eligible = (2 * differences.samples > in_company.gather(-1, fullest)).scatter(-1, fullest, True)
    return (sign * differences.mean).masked_fill(~eligible, -torch.inf).argmax(-1, keepdim=True)


def _regress(
    streams: Streams, reference: Tensor, rho: Tensor, unshared: Tensor, usual: Tensor
) -> tuple[Tensor, Moments]:
    """Each arm's β on the reference, and the moments of its residuals; all `R x C x K`."""
    own = streams.values
    other = own.gather(-1, streams.by_row(reference)).expand_as(own)
    missing = own.isnan() | other.isnan()
    own, other = (_deviations(streams, x.masked_fill(missing, torch.nan))[2] for x in (own, other))
    own_squares, squares, products = (
        streams.by_context(x.nan_to_num()) for x in (own * own, other * other, own * other)
    )
    # Where the arms move as one, a few streams give the ratio of their scales precisely.
    vague, of_reference = _VAGUE_STREAMS * unshared, usual.gather(-1, reference) + TINY
    expected = rho * ((own_squares + vague * usual) / (squares + vague * of_reference)).sqrt()
    count = streams.by_context((~missing).to(own))
    weight = _PRIOR_STREAMS * (squares + of_reference) / count.clamp_min(1)
    slope = (products + weight * expected) / (squares + weight)
    residuals = _moments(streams, own - streams.by_row(slope) * other)
    # The ridge's penalty makes up for the degree of freedom that fitting β has used.
    penalty = weight * (slope - expected).square() * (residuals.squares > 0)
    return slope, residuals._replace(squares=residuals.squares + penalty)


def _deviations(streams: Streams, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The counts and means by context of `R x N x K` entries with gaps, and their deviations."""
    count = streams.by_context((~rows.isnan()).to(rows))
    mean = streams.by_context(rows.nan_to_num()) / count.clamp_min(1)
    deviation = rows - streams.by_row(mean)
    # Values that agree may differ from their mean by its rounding.
    return count, mean, deviation * (deviation.abs() > 1e-13 * rows.abs())


def _moments(streams: Streams, rows: Tensor) -> Moments:
    count, mean, deviation = _deviations(streams, rows)
    deviation = deviation.nan_to_num()
    return Moments(count, mean, *(streams.by_context(deviation**power) for power in (2, 3, 4)))
