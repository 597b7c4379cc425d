"""Estimating each pair's noise, shrunk toward that of pairs like it.

A pair's variance has a scaled inverse chi-squared prior with level s² and strength ν, as in the
moderated t-test of Smyth (2004). Both come from the data. So equal noise gives a large ν and one
pooled estimate, and noise that differs a hundredfold gives a small ν and each pair its own.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.noise_levels import Contexts, Replicates, likeliest_levels
from botorch_crs.models.noise.rare_events import credited_squares, replicates_worth, unseen_squares
from botorch_crs.models.noise.trend import NoiseTrend
from botorch_crs.models.outcome_moments import context_spread
from botorch_crs.observations.statistics import Moments

Numbers = TypeVar("Numbers", Tensor, float)
"""Those of many pairs, or the plain floats of one."""


class Setting(NamedTuple):
    """What a prior of the noise takes into account besides the replicates.

    Attributes:
        spread: The `context_spread`.
        positions: The contexts', `C x d`, if the level may have a trend along them.
        is_paired: Whether a context's arms have met the same random numbers.
    """

    spread: Tensor
    positions: Tensor | None
    is_paired: bool

    @classmethod
    def of(cls, evidence: Evidence, positions: Tensor | None = None) -> "Setting":
        """That of some evidence."""
        return cls(context_spread(evidence.statistics), positions, evidence.streams is not None)


class NoisePrior(NamedTuple):
    """The prior of the pairs' variances.

    Attributes:
        strength: ν, `... x 1 x 1`.
        level: s², `... x K x C`.
        slope: The `NoiseTrend.slope`, `... x d`.
        worth: The `replicates_worth`, `... x 1 x 1`.
    """

    strength: Tensor
    level: Tensor
    slope: Tensor
    worth: Tensor


def fit_noise_prior(moments: Moments, fallback: Tensor, setting: Setting) -> NoisePrior:
    """The prior of largest evidence, raised where replicates may have agreed by chance.

    Args:
        fallback: The level for a study in which no replicates differ; `... x K x C` or broadcast.
    """
    *batch, arms, contexts = moments.samples.shape
    moments = Moments(*(x.reshape(-1, arms, contexts) for x in moments))
    worth = replicates_worth(moments)
    degrees = (moments.samples - 1).clamp_min(0)
    replicates = Replicates(worth * degrees, worth * credited_squares(moments))

    trend = NoiseTrend.of(*replicates, setting.positions)
    degrees, squares = _without_agreement(replicates)
    luck = _shared_luck(degrees) if setting.is_paired else torch.zeros_like(degrees[:, :1])
    known = Contexts(setting.spread.reshape(-1, 1, contexts), luck)
    strength, level = likeliest_levels(Replicates(degrees, squares / trend.factor), known)
    strength = strength / worth  # In whole replicates again.

    least = unseen_squares(moments, strength, known.spread) / strength
    level = (level * trend.factor).maximum(least).reshape(*batch, arms, contexts)
    return NoisePrior(
        strength=strength.view(*batch, 1, 1),
        level=level.where(level > 0, fallback),
        slope=trend.slope.view(*batch, trend.slope.shape[-1]),
        worth=worth.view(*batch, 1, 1),
    )


def moderated(strength: Numbers, level: Numbers, count: Numbers, squares: Numbers) -> Numbers:
    """A pair's noise variance, from the prior's ν and s² and its own count and squares."""
    spent_on_the_mean = (count > 0) * 1.0
    return (strength * level + squares) / (strength + count - spent_on_the_mean)


def _without_agreement(replicates: Replicates) -> Replicates:
    """Replicates that all agree would drive the level to 0, and then starve their pair."""
    return replicates._replace(degrees=replicates.degrees * (replicates.squares > 0))


def _shared_luck(degrees: Tensor) -> Tensor:
    """A few streams that nearly agree make all arms of a context look quiet at once. So together
    they know its log variance no better than the one with the most streams does."""
    return 2 / degrees.amax(-2, keepdim=True)
