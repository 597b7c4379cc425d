"""What rare events do to an estimate of the noise.

Where the variance comes from rare events, sample variances scatter widely even if the true ones are
equal, and replicates that agree prove little. So each replicate counts for less, by the kurtosis,
and every pair is credited with part of a large value that it may not have met yet.
"""

import torch
from torch import Tensor

from botorch_crs.models.noise.noise_levels import explained_by
from botorch_crs.observations.statistics import Moments

_UNSEEN_SHARE = 0.5  # Of the square that carries a typical pair's variance.
_DEGREES_THAT_HALVE = 4.0  # A pair with so many has half the weight of one whose size is known.
_EVENT_KURTOSIS = 7.5  # About one in a thousand normal samples has more; of most sizes, fewer.
_EVENT_SAMPLES = 10  # Fewer cannot show that much kurtosis.
_FEWEST_EVENTFUL = 3  # Pairs that must show an event, or a wild value would raise every noise.
_JITTER_RATIO = 100  # Squares this many times smaller than the credit for an event are jitter.
# Up to this, a kurtosis may be chance, and normal replicates would be discounted for nothing.
_CHANCE_KURTOSIS = 4.0
# The kurtosis starts from this many pairs of normal outcomes, or the first few pairs would set it.
_NORMAL_PAIRS = 3.0


def replicates_worth(moments: Moments) -> Tensor:
    """What a replicate says of a variance, as a share of what a normal one does; `B x 1 x 1`.

    It follows from the kurtosis that the pairs have in common.
    """
    return _worth(_kurtosis(_count_without_jitter(moments), moments.squares, moments.fourths))


def credited_squares(moments: Moments) -> Tensor:
    """The pairs' squares, as the fit of the prior is to see them. Well-sampled pairs that have met
    no event, or only a small one, would teach it that pairs differ vastly."""
    return moments.squares.maximum(_of_rare_events(moments) * (moments.samples >= _EVENT_SAMPLES))


def carrying_count(count: Tensor, squares: Tensor, fourths: Tensor) -> Tensor:
    """How many normal values would say as much as `count` deviations with these sums of powers."""
    return count.minimum((3 * squares / (fourths / squares)).nan_to_num(0.0, 0.0))


def unseen_squares(moments: Moments, strength: Tensor, spread: Tensor) -> Tensor:
    """The least squares that each pair's prior must hold, `B x K x C`.

    Args:
        strength: The prior's, `B x 1 x 1`.
        spread: The `context_spread`, `B x 1 x C`. It sets their scale, since a context's own
            replicates may all be quiet by luck.
    """
    return _of_a_typical_pair(moments, strength, spread).maximum(_of_rare_events(moments))


def _worth(kurtosis: Tensor) -> Tensor:
    """Under a kurtosis κ, a sample variance scatters as that of 2 / (κ − 1) times as many normal
    replicates. At full worth, that scatter would be taken for differences between the pairs.

    3 / (κ − 1) is that worth relative to its value at `_CHANCE_KURTOSIS`, so it starts from 1.
    """
    return (3 / (kurtosis - 1)).where(kurtosis > _CHANCE_KURTOSIS, 1.0)


def _of_a_typical_pair(moments: Moments, strength: Tensor, spread: Tensor) -> Tensor:
    """Part of the square that carries a typical pair's variance, but not so much as to make a quiet
    pair louder than that one."""
    degrees = (moments.samples - 1).clamp_min(0)
    weight = degrees * (moments.squares > 0)
    sizes = _carrying_square(moments) * (moments.samples / degrees).square()  # From the others.
    logs = sizes.log().nan_to_num(0.0, 0.0, 0.0)
    scale = explained_by(spread, logs, weight / (weight + _DEGREES_THAT_HALVE)).exp()
    carrying = _weighted_median(sizes / scale, weight)
    variance = _weighted_median(moments.squares / degrees / scale, weight)
    return scale * (_UNSEEN_SHARE * carrying).minimum(variance * (strength + degrees))


def _of_rare_events(moments: Moments) -> Tensor:
    """Where the typical pair has met no event: the square of one, times the share that have."""
    sizes = _carrying_square(moments)
    eventful = moments.samples * sizes / moments.squares > _EVENT_KURTOSIS
    found = eventful.sum((1, 2), keepdim=True)
    tested = (moments.samples >= _EVENT_SAMPLES).sum((1, 2), keepdim=True)
    credit = _weighted_median(sizes, eventful.to(sizes)) * found / tested
    return credit.where(found >= _FEWEST_EVENTFUL, 0.0)


def _count_without_jitter(moments: Moments) -> Tensor:
    """A pair far quieter than any event shows only the jitter between events, and would make the
    outcomes look normal."""
    return moments.samples * (moments.squares > _of_rare_events(moments) / _JITTER_RATIO)


def _carrying_square(moments: Moments) -> Tensor:
    """Σe⁴ / Σe². Where one value has all of a pair's variance, this is its square."""
    return moments.fourths / moments.squares


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """Over the pairs of each study, `B x 1 x 1`; 0 if none has a weight and a finite value."""
    weights = weights * values.isfinite()
    ordered, order = values.where(weights > 0, 0.0).flatten(-2).sort(-1)
    passed = weights.flatten(-2).gather(-1, order).cumsum(-1)
    middle = torch.searchsorted(passed, passed[..., -1:] / 2)
    return ordered.gather(-1, middle)[..., None]


def _kurtosis(count: Tensor, squares: Tensor, fourths: Tensor) -> Tensor:
    """The kurtosis that the pairs of a study have in common, whatever their scales; `B x 1 x 1`.

    A sample's own kurtosis cannot exceed its size, which it nears if one value has all the
    variance. So the estimate compares how near each pair is to that bound with how far it is.
    """
    n = count.clamp_min(4)
    bound = (n * n - 3 * n + 3) / (n - 1)
    near = (n * fourths / squares.square() / bound).clamp_max(1)
    near_if_normal = 3 * (n - 1) / (n + 1) / bound
    far = (1 - near) * near_if_normal / (1 - near_if_normal)  # As large as `near`, if normal.
    weight = (count - 3).clamp_min(0).where(near.isfinite(), 0.0)

    def total(shares: Tensor) -> Tensor:
        return (weight * shares.nan_to_num()).sum((1, 2), keepdim=True) + 3 * _NORMAL_PAIRS

    return 3 * total(near) / total(far)
