"""Plain moments of the outcomes, by arm and by context, which set the scale of the priors."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.observations.statistics import Statistics

_ROUNDING = 1e-28  # A variance below this share of the squared mean is none.
_PRIOR_DEGREES = 2.0  # The weight of the usual spread in a context's.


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


def context_spread(statistics: Statistics) -> Tensor:
    """The log variance between the arms' means in each context, relative to the other contexts' and
    shrunk toward them, wholly so if noise accounts for it; `... x 1 x C`."""
    seen = statistics.count.sign()
    arms = seen.sum(-2, keepdim=True)
    centre = (seen * statistics.mean).sum(-2, keepdim=True) / arms
    variance = (seen * (statistics.mean - centre).square()).sum(-2, keepdim=True) / (arms - 1)
    varies = (arms > 1) & (variance > _ROUNDING * centre.square())
    degrees = (arms - 1).where(varies, 0.0)
    logs = variance.log().where(varies, 0.0)
    usual = (degrees * logs).sum(-1, keepdim=True) / degrees.sum(-1, keepdim=True).clamp_min(1)
    of_means = statistics.squares / (statistics.count * (statistics.count - 1)).clamp_min(1)
    noise = of_means.sum(-2, keepdim=True) / (statistics.count > 1).sum(-2, keepdim=True)
    loudness = (noise / (noise + variance)).where(varies, torch.nan).nanmean(-1, keepdim=True)
    # Otherwise one event would give its context a large spread, and that a large noise.
    not_noise = (1 - loudness / (1 - loudness)).nan_to_num(1.0).clamp_min(0)
    return (logs - usual) * not_noise * degrees / (degrees + _PRIOR_DEGREES)
