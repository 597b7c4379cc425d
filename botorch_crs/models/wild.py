"""Pairs whose outcomes are far from all others: a penalty, or one value that a fault has made.

Fitted with the rest, such a pair would set the scale of the whole model. So it is left out of the
fit, and gets a variance and a noise of its own. Its values still count, in that pair alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Pair, in_chunks
from botorch_crs.models.evidence import Evidence
from botorch_crs.observations.statistics import Moments, Statistics

# The gap in the sorted distances that sets wild pairs apart.
_GAP = 10.0
_GAP_OF_FEW = 300.0  # Over the number of other pairs, if that is more.
_GAP_OF_MANY = 1000.0  # Where over an eighth of the pairs lie beyond it.

_FEWEST_EVENTFUL = 3  # With so many pairs that have had a wild value, it is a rare event.
_SAME_NUMBER = 1e-3  # The values of one penalty differ by less than this share.
_ONE_VALUE = 0.55  # Σe⁴ / (Σe²)² exceeds this only if one of four or more values dominates.


class Wildness(NamedTuple):
    """Which pairs are far out. A pair's distance is its outcomes' root mean square from `centre`.

    Attributes:
        centre, limit: A usual outcome, and the distance from it that is too far; `... x 1 x 1`.
        distance, threshold: Each pair's, `... x K x C`. The threshold exceeds the limit in an arm
            or a context that is on a larger scale as a whole.
        isolated: The pairs beyond their threshold, but for those with rare events. If several
            pairs have had one, any may.
    """

    centre: Tensor
    limit: Tensor
    distance: Tensor
    threshold: Tensor
    isolated: Tensor

    @classmethod
    def of(cls, moments: Moments, sign: float) -> "Wildness":
        """`sign` is −1 if smaller is better."""
        seen = moments.samples > 0
        pairs = seen.sum((-2, -1))[..., None]
        # Penalties are bad outcomes, so the centre is among the better ones.
        merits = (sign * moments.mean).where(seen, torch.nan).flatten(-2).sort().values
        centre = sign * merits.gather(-1, 2 * (pairs - 1).clamp_min(0) // 3)[..., None]
        distance = (_squares_about(centre, moments) / moments.samples).sqrt()
        limit = _GAP * _reach(distance.flatten(-2).sort().values, pairs)[..., None]
        threshold = limit.maximum(_GAP * _own_scale(distance))
        far = distance > threshold
        eventful = far & (moments.squares / moments.samples > limit.square())
        rare_events = eventful & (eventful.sum((-2, -1), keepdim=True) >= _FEWEST_EVENTFUL)
        return cls(centre, limit, distance, threshold, far & ~rare_events)


@dataclass(frozen=True, eq=False)
class Wild:
    """The wild pairs at the time of a fit. There are mostly none, and then this changes nothing.

    Attributes:
        centre, limit: As in `Wildness`, of the batch's shape.
        variance: Each wild pair's squared distance, and 0 for the others, `... x K x S`; or None.
        nearby: The prior variance that the unsampled pairs beside them get, likewise.
    """

    centre: Tensor
    limit: Tensor
    variance: Tensor | None = None
    nearby: Tensor | None = None

    @classmethod
    def of(cls, evidence: Evidence) -> "Wild":
        """Those of some evidence."""
        found = Wildness.of(evidence.statistics.moments, evidence.sign)
        wild = cls(found.centre[..., 0, 0], found.limit[..., 0, 0])
        if not found.isolated.any():
            return wild
        return replace(wild, variance=found.distance.square().where(found.isolated, 0.0))

    def with_neighbours(self, evidence: Evidence, sites: Tensor) -> "Wild":
        """Doubting the unsampled pairs beside them too, since a penalty often covers a region.

        Args:
            sites: Their `S x d` features, on the scale by which they are near.
        """
        if self.variance is None:
            return self
        near = _near_wild(self.variance > 0, evidence.count > 0, sites)
        return replace(self, nearby=near * self.limit[..., None, None].square())

    def tame(self, evidence: Evidence) -> Evidence:
        """The evidence without their data, to read from."""
        return evidence if self.variance is None else evidence.without(self.variance > 0)

    def zeroed(self, grid: Tensor) -> Tensor:
        """A `... x K x S` grid with 0 for them."""
        return grid if self.variance is None else grid * (self.variance == 0)

    def widened(self, variance: Tensor) -> Tensor:
        """A `... x K x S` prior variance, with theirs and their neighbours' added."""
        for further in (self.variance, self.nearby):
            if further is not None:
                variance = variance + further
        return variance

    def own_noise(self, evidence: Evidence) -> Tensor:
        """Their noise, and 0 for the other pairs, `... x K x S`.

        One sample cannot tell a penalty from a fault, so its noise is as large as itself.
        """
        if self.variance is None:
            return torch.zeros_like(evidence.count)
        replicated = evidence.statistics.squares / (evidence.count - 1).clamp_min(1)
        return replicated.where(evidence.count > 1, self.variance) * (self.variance > 0)

    def futile(self, evidence: Evidence) -> Tensor | None:
        """Those that owe their variance to one value, and have had √t / 2 of t samples.

        It would take millions to average that value out. A few more show whether it comes again.
        """
        if self.variance is None:
            return None
        moments = evidence.statistics.moments
        alone = moments.fourths / moments.squares / moments.squares > _ONE_VALUE
        return (self.variance > 0) & alone & (moments.samples >= evidence.statistics.total**0.5 / 2)

    def is_news(self, statistics: Statistics, pair: Pair, added: Moments) -> bool:
        """Whether samples that the statistics just took may change what is wild, in any study.

        They do if they follow a wild pair's first, or are beyond the limit and unlike their pair's
        earlier ones.
        """
        if self.variance is not None:
            is_second = statistics.count[pair] == added.samples + 1
            if (is_second & (self.variance[pair] > 0)).any():
                return True
        if not statistics.rows:  # This runs at every step, and floats are quicker.
            limit = self.limit.item()
            if not _squares_about(self.centre.item(), added) > limit * limit * added.samples:
                return False
        squares = _squares_about(self.centre, added)
        is_far = squares > self.limit * self.limit * added.samples
        is_unlike = squares > 0.99 * _squares_about(self.centre, statistics.at(*pair[-2:]))
        return bool((is_far & is_unlike).any())


def _near_wild(isolated: Tensor, seen: Tensor, sites: Tensor) -> Tensor:
    """The unsampled pairs whose arm's nearest sample is wild. The masks are `... x K x S`."""
    distances = torch.cdist(sites, sites)

    def to_nearest(marks: Tensor) -> Tensor:
        (nearest,) = in_chunks(
            lambda rows: (distances.where(rows[:, None], torch.inf).amin(-1),),
            marks.flatten(0, -2),
            numbers_each=distances.numel(),
        )
        return nearest.view_as(marks)

    to_wild = to_nearest(isolated)
    return (to_wild <= to_nearest(seen) * (1 + 1e-9)) & to_wild.isfinite() & ~seen


def _squares_about(centre: Tensor | float, moments: Moments) -> Tensor:
    """The sum of some samples' squared distances from `centre`."""
    shift = moments.mean - centre
    return moments.squares + moments.samples * shift * shift


def _reach(ordered: Tensor, pairs: Tensor) -> Tensor:
    """The largest of the sorted distances before the first gap, `... x 1`."""
    within = torch.arange(1, ordered.shape[-1] + 1, device=ordered.device)
    few_beyond = pairs - within <= (pairs / 8).clamp_min(2)
    gap = (_GAP_OF_FEW / within).clamp_min(_GAP).where(few_beyond, _GAP_OF_MANY)
    is_before_gap = (ordered.roll(-1, -1) > gap * ordered) & (ordered > 0)
    enough_within = within >= (pairs / 3).clamp_min(3)
    is_last = (is_before_gap & enough_within) | (within >= pairs)
    return ordered.gather(-1, is_last.byte().argmax(-1, keepdim=True))


def _own_scale(distance: Tensor) -> Tensor:
    """For each pair, how far out its whole arm or its whole context is. That is no fault."""
    return _least_distance(distance, -1).maximum(_least_distance(distance, -2))


def _least_distance(distance: Tensor, dim: int) -> Tensor:
    """The least distance in each arm or context; 0 if it has only one, as a penalty has."""
    least = distance.nan_to_num(torch.inf).amin(dim, keepdim=True)
    varies = distance.nan_to_num(0.0).amax(dim, keepdim=True) > least * (1 + _SAME_NUMBER)
    return least.where(varies, 0.0)
