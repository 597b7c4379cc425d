"""Estimating each pair's noise, shrunk toward that of pairs like it.

A pair's variance has a scaled inverse chi-squared prior with level s² and strength ν, as in the
moderated t-test of Smyth (2004). Both come from the data. So equal noise gives a large ν and one
pooled estimate, and noise that differs a hundredfold gives a small ν and each pair its own.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from botorch_crs.models.noise.noise_levels import Replicates, likeliest_prior
from botorch_crs.models.noise.rare_events import RareEvents
from botorch_crs.models.noise.trend import NoiseTrend
from botorch_crs.observations.statistics import Moments, Statistics

Numbers = TypeVar("Numbers", Tensor, float)
"""Those of many pairs, or the plain floats of one."""

# Rules and PCS treat the noise as known, and too small a value leaves them sure and wrong. So a
# variance is raised by this over its degrees of freedom.
_TAIL_ALLOWANCE = 3.0
_ROUNDING = 1e-28  # A variance below this share of the squared mean is none.


class NoisePrior(NamedTuple):
    """The prior of the pairs' variances.

    Attributes:
        strength: ν, `... x 1 x 1`.
        level: s², `... x K x C`.
        slope: The `NoiseTrend.slope`, `... x d`.
    """

    strength: Tensor
    level: Tensor
    slope: Tensor


def fit_noise_prior(
    moments: Moments, fallback: Tensor, positions: Tensor | None = None
) -> NoisePrior:
    """The prior of largest evidence, raised where replicates may have agreed by chance.

    Args:
        fallback: The level, `... x K`, for a study in which no replicates differ.
        positions: The contexts', `C x d`, if the level may have a trend along them.
    """
    shape = moments.samples.shape
    moments = Moments(*(x.reshape(-1, *shape[-2:]) for x in moments))
    events = RareEvents.of(moments)
    replicates = events.replicates(moments)
    worth = events.worth

    trend = NoiseTrend.of(worth * replicates.degrees, worth * replicates.squares, positions)
    counted = _without_agreement(replicates)
    detrended = Replicates(worth * counted.degrees, worth * counted.squares / trend.factor)
    strength, level = likeliest_prior(detrended)
    strength = strength / worth  # In whole replicates again.

    level = events.raised(level * trend.factor, strength)
    level = _raised_until_proven_quiet(level, strength, moments)
    return NoisePrior(
        strength=strength.view(*shape[:-2], 1, 1),
        level=_or_fallback(level.reshape(shape), fallback),
        slope=trend.slope.view(*shape[:-2], trend.slope.shape[-1]),
    )


def moderated(strength: Numbers, level: Numbers, count: Numbers, squares: Numbers) -> Numbers:
    """A pair's noise variance, from the prior's ν and s² and its own count and squares."""
    return (strength * level + squares) / _degrees(strength, count)


def caution(strength: Numbers, count: Numbers) -> Numbers:
    """A factor on a `moderated` variance that stands in for Student's wider tails."""
    return 1 + _TAIL_ALLOWANCE / _degrees(strength, count)


def _degrees(strength: Numbers, count: Numbers) -> Numbers:
    spent_on_the_mean = (count > 0) * 1.0
    return strength + count - spent_on_the_mean


def _without_agreement(replicates: Replicates) -> Replicates:
    """Replicates that all agree would drive the level to 0, and then starve their pair."""
    return replicates._replace(degrees=replicates.degrees * (replicates.squares > 0))


def _raised_until_proven_quiet(level: Tensor, strength: Tensor, moments: Moments) -> Tensor:
    """A few replicates may nearly agree by chance. So a pair's prior holds at least the variance
    of the study's typical replicate, fading with the pair's own replicates."""
    degrees = (moments.samples - 1).clamp_min(0)
    variance = moments.squares / degrees.clamp_min(1)
    typical = _weighted_median(variance, degrees * (variance > 0))
    least_squares = _capped_in_quiet_contexts(typical, variance) / (degrees + 1)
    return level.maximum(least_squares / strength.clamp_min(1))


def _capped_in_quiet_contexts(typical: Tensor, variance: Tensor) -> Tensor:
    """A context in which no arm is that noisy is believed, or a small scale would cost samples."""
    return variance.amax(-2, keepdim=True).minimum(typical)


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """Over the pairs of each study, `B x 1 x 1`."""
    ordered, order = values.flatten(-2).sort(-1)
    passed = weights.flatten(-2).gather(-1, order).cumsum(-1)
    middle = torch.searchsorted(passed, passed[..., -1:] / 2)
    return ordered.gather(-1, middle)[..., None]


def _or_fallback(level: Tensor, fallback: Tensor) -> Tensor:
    """A study in which no replicates have differed yet must not conclude that it has no noise."""
    return level.where(level > 0, fallback[..., None])


class ArmMoments(NamedTuple):
    """Each arm's centre, and the variance of its outcomes, which is positive; both `... x K`."""

    centre: Tensor
    variance: Tensor


def arm_moments(statistics: Statistics) -> ArmMoments:
    """Every observed pair weighs the same, however often it was sampled. An arm without data, or
    without variation, borrows from the others."""
    count = statistics.count
    mean = statistics.mean
    seen = count > 0
    pairs = seen.sum(-1)
    # Measured from one of the arm's own values, so that a constant arm has exactly no variance.
    origin = mean.gather(-1, count.argmax(-1, keepdim=True))
    centre = origin[..., 0] + ((mean - origin) * seen).sum(-1) / pairs.clamp_min(1)
    within = (statistics.squares / count.clamp_min(1)).sum(-1)
    between = ((mean - centre[..., None]).square() * seen).sum(-1)
    variance = (within + between) / pairs.clamp_min(1)

    sampled = pairs > 0
    centres = centre.where(sampled, torch.nan)
    middle = centres.nanmean(-1, keepdim=True).nan_to_num()
    across = (centres - middle).square().nanmean(-1, keepdim=True).nan_to_num()
    varies = variance > _ROUNDING * centre.square()
    borrowed = _borrowed_variance(variance.where(varies, torch.nan), middle, across)
    variance = variance.where(varies, borrowed)
    return ArmMoments(
        centre=centre.where(sampled, middle),
        variance=_widened_if_unsampled(variance, sampled, across),
    )


def _borrowed_variance(variance: Tensor, middle: Tensor, across: Tensor) -> Tensor:
    """An arm that has not varied would get a scale in other units than the outcomes'. It takes the
    first that is positive of: the others' median, the variance across arms, and the squared mean.

    Args:
        variance: The arms', and NaN for those that have not varied.
        middle, across: The mean and the variance of the arms' centres.
    """
    borrowed = variance.nanmedian(-1, keepdim=True).values.nan_to_num()
    across = across.where(across > _ROUNDING * middle.square(), 0.0)
    for fallback in (across, middle.square(), 1.0):
        borrowed = borrowed.where(borrowed > 0, fallback)
    return borrowed


def _widened_if_unsampled(variance: Tensor, sampled: Tensor, across: Tensor) -> Tensor:
    """An arm without data may be as far from the others as they are from each other."""
    return variance + across * ~sampled


def overall_variance(centre: Tensor, variance: Tensor) -> Tensor:
    """A bound on the variance of a study's outcomes, `... x 1 x 1`, from its `arm_moments`."""
    return (centre.var(-1, correction=0) + variance.amax(-1))[..., None, None]


def signal_share(statistics: Statistics, noise: Tensor) -> Tensor:
    """The share of a study's variance that lies between its pairs' true means, by the method of
    moments."""
    grid = (-2, -1)
    pairs = statistics.count.sign().sum(grid)
    precision = statistics.count / noise
    weighted = (precision * statistics.mean).sum(grid, keepdim=True)
    centre = weighted / precision.sum(grid, keepdim=True)
    excess = (precision * (statistics.mean - centre).square()).sum(grid) - pairs
    ratio = _at_least_its_error(excess, pairs) / statistics.count.sum(grid)
    return (ratio / (1 + ratio)).nan_to_num(1.0)


def _at_least_its_error(excess: Tensor, pairs: Tensor) -> Tensor:
    """Loud noise can hide all differences between the means, which does not show there are none."""
    return excess.maximum((2 * pairs).sqrt())
