"""What rare events do to an estimate of the noise.

Where the variance comes from rare events, sample variances scatter widely even if the true ones are
equal, and replicates that agree prove little. So each replicate counts for less, by the kurtosis,
and a quiet pair is credited with part of an event that it may not have met yet.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.models.noise.noise_levels import Replicates
from botorch_crs.observations.statistics import Moments

_EVENT_KURTOSIS = 7.5  # About one in a thousand normal samples has more; of most sizes, fewer.
_EVENT_SAMPLES = 10  # Fewer cannot show that much kurtosis.
_FEWEST_EVENTFUL = 3  # Pairs that must show an event, or a wild value would raise every noise.
_JITTER_RATIO = 100  # Squares this many times smaller than the credit for an event are jitter.
# Up to this, a kurtosis may be chance, and normal replicates would be discounted for nothing.
_CHANCE_KURTOSIS = 4.0
# The kurtosis starts from this many pairs of normal outcomes, or the first few pairs would set it.
_NORMAL_PAIRS = 3.0


class RareEvents(NamedTuple):
    """What the pairs of each study show of events; both `B x 1 x 1`.

    Attributes:
        credit: The square of a typical event, times the share of the pairs that show any.
        kurtosis: That which the pairs have in common.
    """

    credit: Tensor
    kurtosis: Tensor

    @classmethod
    def of(cls, moments: Moments) -> "RareEvents":
        """From `B x K x C` moments."""
        credit = _credit(moments)
        count = _count_without_jitter(moments, credit)
        return cls(credit, _kurtosis(count, moments.squares, moments.fourths))

    @property
    def worth(self) -> Tensor:
        """What a replicate says of a variance, as a share of what a normal one does."""
        return _worth(self.kurtosis)

    def replicates(self, moments: Moments) -> Replicates:
        """The pairs' replicates, as the fit of the prior is to see them."""
        degrees = (moments.samples - 1).clamp_min(0)
        return Replicates(degrees, _credited_squares(moments, self.credit))

    def raised(self, level: Tensor, strength: Tensor) -> Tensor:
        """A level that allows for the events to come."""
        return _holding_an_event(level, strength, self.credit)


def _worth(kurtosis: Tensor) -> Tensor:
    """Under a kurtosis κ, a sample variance scatters as that of 2 / (κ − 1) times as many normal
    replicates. At full worth, that scatter would be taken for differences between the pairs.

    3 / (κ − 1) is that worth relative to its value at `_CHANCE_KURTOSIS`, so it starts from 1.
    """
    return (3 / (kurtosis - 1)).where(kurtosis > _CHANCE_KURTOSIS, 1.0)


def _credited_squares(moments: Moments, credit: Tensor) -> Tensor:
    """Well-sampled pairs that have met no event would teach the prior that pairs differ vastly."""
    return moments.squares.maximum(credit * (moments.samples >= _EVENT_SAMPLES))


def _holding_an_event(level: Tensor, strength: Tensor, credit: Tensor) -> Tensor:
    """A quiet pair may not have met an event yet, so its prior holds at least the credit."""
    return level.maximum(credit / strength)


def _credit(moments: Moments) -> Tensor:
    kurtosis = moments.samples * moments.fourths / moments.squares.square()
    eventful = (kurtosis > _EVENT_KURTOSIS).flatten(1)
    # Where one value has all of a pair's variance, this is its square.
    sizes = (moments.fourths / moments.squares).flatten(1)
    size = sizes.where(eventful, torch.nan).nanmedian(-1).values
    found = eventful.sum(-1)
    tested = (moments.samples >= _EVENT_SAMPLES).flatten(1).sum(-1)
    return (size * found / tested).where(found >= _FEWEST_EVENTFUL, 0.0)[:, None, None]


def _count_without_jitter(moments: Moments, credit: Tensor) -> Tensor:
    """A pair far quieter than any event shows only the jitter between events, and would make the
    outcomes look normal."""
    return moments.samples * (moments.squares > credit / _JITTER_RATIO)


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
