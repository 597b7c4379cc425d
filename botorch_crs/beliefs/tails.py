"""Student's tails for a belief that is normal only given its noise, which it has estimated.

A comparison that rests on few samples, or on few rare events among many, is wrong more often than
its normal score says. Its doubt is therefore the tail of Student's t. To carry that into a PCS,
each context's deviations are stretched until its comparisons hold as much doubt under the normal's
tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_DEGREES = 2.0
_MOST_LOG_STRETCH = 4.0
_HALVINGS = 14


class Tails(NamedTuple):
    """What the estimate of the noise rests on; both `... x 1 x 1`.

    Attributes:
        strength: What the other pairs say of a pair's noise, in replicates of its own.
        worth: What a replicate says of a variance, as a share of what a normal one does.
    """

    strength: Tensor
    worth: Tensor

    def degrees(self, samples: Tensor) -> Tensor:
        """Of Student's t, for a comparison that rests on so many samples. With normal
        noise, it is the `strength` plus those."""
        beyond_least = (self.strength + samples - _LEAST_DEGREES).clamp_min(0)
        return _LEAST_DEGREES + self.worth * beyond_least

    def heavier(self, other: "Tails") -> "Tails":
        """The lesser of two, in each part."""
        return Tails(self.strength.minimum(other.strength), self.worth.minimum(other.worth))


def samples_behind(count: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
    """The samples on which a comparison of this posterior `variance` rests.

    It is the average of its own `count`, and of how many samples with this `noise` the variance is
    worth, which is more where a GP borrows from other pairs.
    """
    return (count + _count_with_borrowed(count, noise, variance)) / 2


def _count_with_borrowed(own: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
    """The `own` count is in that variance already. A benchmark puts it in this one's place."""
    return (noise / variance).clamp_max(1e15)


def log_student_tail(score: Tensor, degrees: Tensor) -> Tensor:
    """log P(T > score), by the normal score of Wallace (1959)."""
    z = (degrees * (score.square() / degrees).log1p()).sqrt() * (1 - 2 / (8 * degrees + 3))
    return torch.special.log_ndtr(-z.copysign(score))


def matching_stretch(log_doubt_at: Callable[[Tensor], Tensor], log_doubt: Tensor) -> Tensor:
    """The stretch, of 1 or more, at which each context has its `log_doubt`; both `... x 1 x C`."""
    log_stretch = torch.zeros_like(log_doubt)
    for halving in range(1, _HALVINGS + 1):
        larger = log_stretch + _MOST_LOG_STRETCH / 2**halving
        log_stretch = larger.where(log_doubt_at(larger.exp()) < log_doubt, log_stretch)
    return log_stretch.exp()


def stretched_moments(second: Tensor, stretch: Tensor) -> Tensor:
    """Variances (`... x K x C`) or covariances (`... x K x K x C`), for a `... x 1 x C` stretch."""
    if second.ndim > stretch.ndim:
        stretch = stretch[..., None, :]
    return second * stretch.square()


def stretched_draws(draws: Tensor, mean: Tensor, stretch: Tensor) -> Tensor:
    """`draws x ... x K x C` around their `mean`. A stretch of 1 leaves them exactly as they are."""
    return draws.addcmul(stretch - 1, draws - mean)
