"""Estimating each pair's noise, shrunk toward that of pairs like it.

A pair's variance has a scaled inverse chi-squared prior with level s² and strength ν, as in the
moderated t-test of Smyth (2004). Both come from the data. So equal noise gives a large ν and one
pooled estimate, and noise that differs a hundredfold gives a small ν and each pair its own.
"""

from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.observations.statistics import Statistics

_STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 20.0, 100.0)
_GROUPINGS = ((-2, -1), (-1,), (-2,))  # One level for all pairs, one per arm, one per context.
_NATS_AGAINST_GROUPS = 2.0


def moderated(strength: Any, level: Any, count: Any, squares: Any) -> Any:
    """A pair's noise variance, from the prior's ν and s² and its own count and squares."""
    return (strength * level + squares) / _degrees(strength, count)


def caution(strength: Any, count: Any) -> Any:
    """A factor on a `moderated` variance that stands in for Student's wider tails.

    Rules and PCS treat the noise as known, and too small a value leaves them sure and wrong.
    """
    return 1 + 3 / _degrees(strength, count)


def _degrees(strength: Any, count: Any) -> Any:
    return strength + count - (count > 0) * 1.0


def arm_moments(statistics: Statistics) -> tuple[Tensor, Tensor]:
    """Each arm's centre and the variance of its outcomes, both `... x K`, the latter positive.

    Every observed pair weighs the same, however often it was sampled. An arm without data, or
    without variation, borrows from the others.
    """
    count, mean = statistics.count, statistics.mean
    seen = count > 0
    pairs = seen.sum(-1)
    # Measured from one of the arm's own values, so that a constant arm has exactly no variance.
    origin = mean.gather(-1, count.argmax(-1, keepdim=True))
    centre = origin[..., 0] + ((mean - origin) * seen).sum(-1) / pairs.clamp_min(1)
    within = (statistics.squares / count.clamp_min(1)).sum(-1)
    between = ((mean - centre[..., None]).square() * seen).sum(-1)
    variance = (within + between) / pairs.clamp_min(1)

    known = centre.where(pairs > 0, torch.nan)
    middle = known.nanmean(-1, keepdim=True).nan_to_num()
    across = (known - middle).square().nanmean(-1, keepdim=True).nan_to_num()
    varies = variance > 1e-28 * centre.square()
    typical = variance.where(varies, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num()
    for fallback in (across.where(across > 1e-28 * middle.square(), 0.0), middle.square(), 1.0):
        typical = typical.where(typical > 0, fallback)
    variance = variance.where(varies, typical) + across * (pairs == 0)
    return centre.where(pairs > 0, middle), variance


def overall_variance(centre: Tensor, variance: Tensor) -> Tensor:
    """A bound on the variance of a study's outcomes, `... x 1 x 1`, from its `arm_moments`."""
    return (centre.var(-1, correction=0) + variance.amax(-1))[..., None, None]


def fit_noise_prior(statistics: Statistics, fallback: Tensor) -> tuple[Tensor, Tensor]:
    """The prior's strength ν (`... x 1 x 1`) and level s² (`... x K x C`) of largest evidence.

    Args:
        fallback: The level, `... x K`, for a study in which no replicates differ.
    """
    shape = statistics.count.shape
    count, squares = (x.reshape(-1, *shape[-2:]) for x in (statistics.count, statistics.squares))
    numbers = 4 * len(_STRENGTHS) * shape[-2:].numel()
    strength, level = in_chunks(_best_prior, count, squares, numbers_each=numbers)
    level = level.reshape(shape)
    return strength.view(*shape[:-2], 1, 1), level.where(level > 0, fallback[..., None])


def _best_prior(count: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    # Replicates that all agree would drive the level to 0, and then starve their pair.
    informative = (squares > 0).to(count)
    degrees = (count - 1) * informative
    strengths = count.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    squares = squares.where(squares > 0, 1.0)
    log_variance = (squares / degrees.clamp_min(1)).log() * informative
    half = (strengths + degrees) / 2
    normaliser = (half.lgamma() - (strengths / 2).lgamma()).sum((-2, -1))
    # Fisher's information about the log level.
    information = (strengths * degrees / (strengths + degrees + 2)) / 2

    levels: list[Tensor] = []
    evidences = []
    for group in _GROUPINGS:
        members = informative.sum(group, keepdim=True)
        level = (log_variance.sum(group, keepdim=True) / members.clamp_min(1)).exp()
        for _ in range(3):
            own_share = squares / (strengths * level + squares)
            up = (own_share * informative).sum(group, keepdim=True) * strengths
            down = ((1 - own_share) * degrees).sum(group, keepdim=True)
            level = level * ((up + 1e-12) / (down + 1e-12))
        prior_squares = strengths * level
        misfit = half * (squares / prior_squares).log1p() + degrees / 2 * prior_squares.log()
        evidence = normaliser - (misfit * informative).sum((-2, -1))
        if levels:
            # A group's log level has a heavy-tailed prior of scale 2 around the common one.
            common, sharpening = levels[0], 1 + 4 * information.sum(group, keepdim=True)
            deviation = (level / common).log()
            surprise = 2.5 * (deviation.square() * (1 - 1 / sharpening) / 16).log1p()
            evidence -= (sharpening.log() / 2 + surprise).sum((-2, -1)) + _NATS_AGAINST_GROUPS
            level = level * (-deviation.clamp(-2, 2) / sharpening).exp()
            level = level.where(members > 0, common)
        evidences.append(evidence)
        levels.append(level)

    # With few replicates the evidence is flat, and a moderate strength is the safe choice.
    preference = -((strengths.view(-1, 1) / 8).log() / 2).square() / 2
    best = (torch.stack(evidences) + preference).flatten(0, 1).argmax(0)
    grouping, strength = best // len(_STRENGTHS), best % len(_STRENGTHS)
    studies = torch.arange(len(count), device=count.device)
    chosen = torch.stack([level[strength, studies].expand_as(count) for level in levels])
    return strengths[strength, 0], chosen[grouping, studies] * informative.amax((-2, -1), True)
