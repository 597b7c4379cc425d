"""Estimating each pair's noise, shrunk toward that of pairs like it.

A pair's variance has a scaled inverse chi-squared prior with level s² and strength ν, as in the
moderated t-test of Smyth (2004). Both come from the data. So equal noise gives a large ν and one
pooled estimate, and noise that differs a hundredfold gives a small ν and each pair its own.

Where the variance comes from rare events, sample variances scatter widely even if the true ones are
equal, and replicates that agree prove little. So each replicate counts for less, by the kurtosis.
"""

from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.noise.trend import NoiseTrend
from botorch_crs.observations.statistics import Moments, Statistics

_STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 20.0, 100.0)
_GROUPINGS = ((-2, -1), (-1,), (-2,))  # One level for all pairs, one per arm, one per context.
_NATS_AGAINST_GROUPS = 2.0
_EVENT_KURTOSIS = 7.5  # About one in a thousand normal samples has more; of most sizes, fewer.
_EVENT_SAMPLES = 10  # Fewer cannot show that much kurtosis.
FEWEST_EVENTFUL = 3  # So that a wild value or two stay where they are.
_NORMAL_PAIRS = 3.0  # How many pairs of normal outcomes the estimate of the kurtosis starts from.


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


def signal_share(statistics: Statistics, noise: Tensor) -> Tensor:
    """The share of a study's variance that lies between its pairs' true means, by the method of
    moments. Their variance is taken to be at least its own standard error."""
    count, pairs = statistics.count, statistics.count.sign().sum((-2, -1))
    precision = count / noise
    centre = (precision * statistics.mean).sum((-2, -1), True) / precision.sum((-2, -1), True)
    excess = (precision * (statistics.mean - centre).square()).sum((-2, -1)) - pairs
    ratio = excess.maximum((2 * pairs).sqrt()) / count.sum((-2, -1))
    return (ratio / (1 + ratio)).nan_to_num(1.0)


def fit_noise_prior(
    moments: Moments, fallback: Tensor, positions: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The prior's strength ν (`... x 1 x 1`) and level s² (`... x K x C`) of largest evidence, and
    the `NoiseTrend.slope`.

    Args:
        fallback: The level, `... x K`, for a study in which no replicates differ.
        positions: The contexts', `C x d`, if the level may have a trend along them.
    """
    shape = moments.samples.shape
    count, _, squares, _, fourths = (x.reshape(-1, *shape[-2:]) for x in moments)
    event = _unseen_event(count, squares, fourths)
    # A pair that is far quieter than any event shows only the jitter between events.
    kurtosis = _kurtosis(count * (squares > event / 100), squares, fourths)
    # A sample variance scatters as that of 2 / (κ − 1) times as many normal replicates. A kurtosis
    # up to 4 may be chance.
    worth = (3 / (kurtosis - 1)).where(kurtosis > 4, 1.0)
    degrees, squares = (count - 1).clamp_min(0), squares.maximum(event * (count >= _EVENT_SAMPLES))
    # Replicates that all agree would drive the level to 0, and then starve their pair.
    varied = squares > 0
    trend, slope = NoiseTrend.of(worth * degrees, worth * squares, positions)
    numbers = 4 * len(_STRENGTHS) * shape[-2:].numel()
    strength, level = in_chunks(
        _best_prior, worth * degrees * varied, worth * squares / trend, numbers_each=numbers
    )
    # They lower it only as far as they may be waiting for an event, and are not simply exact.
    waiting = (degrees * ~varied * (-degrees / kurtosis).exp()).sum((1, 2), keepdim=True)
    varying = (degrees * varied).sum((1, 2), keepdim=True)
    level, strength = level * (varying + 1) / (varying + 1 + waiting), strength / worth
    level = (level * trend).maximum(event / strength).reshape(shape)
    strength = strength.view(*shape[:-2], 1, 1)
    level = level.maximum(_unproven_quiet(moments) / strength.clamp_min(1))
    level = level.where(level > 0, fallback[..., None])
    return strength, level, slope.view(*shape[:-2], slope.shape[-1])


def _unproven_quiet(moments: Moments) -> Tensor:
    """The squares that a pair's prior holds at least, since replicates may nearly agree by chance.

    That is the variance of the study's typical replicate, fading with the pair's own. A context in
    which no arm is that noisy is believed.
    """
    degrees = (moments.samples - 1).clamp_min(0)
    variance = moments.squares / degrees.clamp_min(1)
    ordered, order = variance.flatten(-2).sort(-1)
    passed = (degrees * (variance > 0)).flatten(-2).gather(-1, order).cumsum(-1)
    median = ordered.gather(-1, torch.searchsorted(passed, passed[..., -1:] / 2))
    return variance.amax(-2, keepdim=True).minimum(median[..., None]) / (degrees + 1)


def _kurtosis(count: Tensor, squares: Tensor, fourths: Tensor) -> Tensor:
    """The kurtosis that the pairs of a study have in common, whatever their scales; `B x 1 x 1`.

    A sample's own kurtosis cannot exceed its size, which it nears if one value has all the
    variance. So the estimate compares how near each pair is to that bound with how far it is.
    """
    n = count.clamp_min(4)
    bound = (n * n - 3 * n + 3) / (n - 1)
    near = (n * fourths / squares.square() / bound).clamp_max(1)
    normal = 3 * (n - 1) / (n + 1) / bound
    weight = (count - 3).clamp_min(0).where(near.isfinite(), 0.0)
    seen, expected = (
        (weight * x.nan_to_num()).sum((1, 2), keepdim=True) + 3 * _NORMAL_PAIRS
        for x in (near, (1 - near) * normal / (1 - normal))
    )
    return 3 * seen / expected


def _unseen_event(count: Tensor, squares: Tensor, fourths: Tensor) -> Tensor:
    """The squares that a pair's prior holds at least, `B x 1 x 1`, where events are common enough.

    A quiet pair among pairs whose variance lies in a few events may not have had one yet. So it is
    credited with a typical event, times the share of the pairs that show any.
    """
    eventful = (count * fourths / squares.square() > _EVENT_KURTOSIS).flatten(1)
    size = (fourths / squares).flatten(1).where(eventful, torch.nan).nanmedian(-1).values
    found, tested = eventful.sum(-1), (count >= _EVENT_SAMPLES).flatten(1).sum(-1)
    return (size * found / tested).where(found >= FEWEST_EVENTFUL, 0.0)[:, None, None]


def _best_prior(degrees: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    informative = (squares > 0).to(degrees)
    strengths = degrees.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    squares = squares.where(squares > 0, 1.0)
    log_variance = (squares / degrees.where(degrees > 0, 1.0)).log() * informative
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
    studies = torch.arange(len(degrees), device=degrees.device)
    chosen = torch.stack([level[strength, studies].expand_as(degrees) for level in levels])
    return strengths[strength, 0], chosen[grouping, studies] * informative.amax((-2, -1), True)
