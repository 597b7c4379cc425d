"""Pairs whose outcomes are far from all others: a penalty, or one value that a fault has made.

Fitted with the rest, such a pair would set the scale of the whole model. So it is left out of the
fit, and gets a variance and a noise of its own. Its values still count, in that pair alone.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Pair, in_chunks
from botorch_crs.models.noise.shrinkage import FEWEST_EVENTFUL
from botorch_crs.observations.statistics import Moments, Statistics

# The gap that sets wild pairs apart is the first ratio, or the second over the number of others if
# that is more. Where over an eighth of the pairs lie beyond it, it is the third.
_GAP, _GAP_OF_FEW, _GAP_OF_MANY = 10.0, 300.0, 1000.0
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
        scatter = moments.squares / moments.samples
        distance = (_squares_about(centre, moments) / moments.samples).sqrt()
        limit = _GAP * _reach(distance.flatten(-2).sort().values, pairs)[..., None]
        threshold = limit.maximum(_GAP * _nearest(distance, -1).maximum(_nearest(distance, -2)))
        far = distance > threshold
        eventful = far & (scatter > limit.square())
        rare_events = eventful & (eventful.sum((-2, -1), keepdim=True) >= FEWEST_EVENTFUL)
        return cls(centre, limit, distance, threshold, far & ~rare_events)


def is_news(fitted: dict[str, Tensor], statistics: Statistics, pair: Pair, added: Moments) -> bool:
    """Whether samples that the statistics just took may change what is wild, in any study.

    They do if they are beyond the last fit's limit and unlike their pair's earlier ones, or if they
    follow a wild pair's first.
    """
    if "wild" in fitted:
        second = statistics.count[pair] == added.samples + 1
        if (second & (fitted["wild"][pair] > 0)).any():
            return True
    centre: Any = fitted["tame_centre"]
    limit: Any = fitted["tame_limit"]
    any_of: Any = torch.any
    if not statistics.rows:  # This runs at every step, and floats are quicker.
        centre, limit, any_of = centre.item(), limit.item(), bool
    squares = _squares_about(centre, added)
    if not any_of(far := squares > limit * limit * added.samples):
        return False
    return bool(any_of(far & (squares > 0.99 * _squares_about(centre, statistics.at(*pair[-2:])))))


def near_wild(isolated: Tensor, seen: Tensor, grid: Tensor) -> Tensor:
    """The unsampled pairs whose arm's nearest sample is wild: a penalty often covers a region.

    The masks are `... x K x C`, and `grid` has the C contexts' features.
    """
    distances = torch.cdist(grid, grid)

    def nearest(marks: Tensor) -> tuple[Tensor]:
        return (distances.where(marks[:, None], torch.inf).amin(-1),)

    to_wild, to_any = (
        in_chunks(nearest, marks.flatten(0, -2), numbers_each=distances.numel())[0].view_as(seen)
        for marks in (isolated, seen)
    )
    return (to_wild <= to_any * (1 + 1e-9)) & to_wild.isfinite() & ~seen


def with_own_noise(noise: Tensor, moments: Moments, variance: Tensor) -> Tensor:
    """`... x C x K x K` paired noise, in which the wild pairs have `own_noise` and share none."""
    tame = (variance == 0).mT
    kept = (tame[..., :, None] & tame[..., None, :]) | torch.ones_like(tame).diag_embed()
    return noise * kept + own_noise(moments, variance).mT.diag_embed()


def own_noise(moments: Moments, variance: Tensor) -> Tensor:
    """The noise of the pairs that have a wild `variance` (`... x K x C`), and 0 for the others.

    One sample cannot tell a penalty from a fault, so its noise is as large as itself.
    """
    replicated = moments.squares / (moments.samples - 1).clamp_min(1)
    return replicated.where(moments.samples > 1, variance) * (variance > 0)


def futile(moments: Moments, isolated: Tensor, total: int) -> Tensor:
    """The isolated pairs that owe their variance to one value, and have had √total / 2 samples.

    It would take millions to average that value out. A few more show whether it comes again.
    """
    alone = moments.fourths / moments.squares / moments.squares > _ONE_VALUE
    return isolated & alone & (moments.samples >= total**0.5 / 2)


def _squares_about(centre: Any, moments: Moments) -> Any:
    """The sum of some samples' squared distances from `centre`."""
    shift = moments.mean - centre
    return moments.squares + moments.samples * shift * shift


def _reach(ordered: Tensor, pairs: Tensor) -> Tensor:
    """The largest of the sorted distances before the first gap, `... x 1`."""
    within = torch.arange(1, ordered.shape[-1] + 1, device=ordered.device)
    few = pairs - within <= (pairs / 8).clamp_min(2)
    gap = (_GAP_OF_FEW / within).clamp_min(_GAP).where(few, _GAP_OF_MANY)
    last = (
        (ordered.roll(-1, -1) > gap * ordered)
        & (ordered > 0)
        & (within >= (pairs / 3).clamp_min(3))
    )
    return ordered.gather(-1, (last | (within >= pairs)).byte().argmax(-1, keepdim=True))


def _nearest(distance: Tensor, dim: int) -> Tensor:
    """The least distance in each arm or context; 0 if it has only one, as a penalty has."""
    least = distance.nan_to_num(torch.inf).amin(dim, keepdim=True)
    varies = distance.nan_to_num(0.0).amax(dim, keepdim=True) > least * (1 + _SAME_NUMBER)
    return least.where(varies, 0.0)
