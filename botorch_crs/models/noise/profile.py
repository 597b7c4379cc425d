"""The noise of a GP's pairs: a level, which is fitted with the kernel, times a profile."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.models.noise.shrinkage import caution, moderated
from botorch_crs.observations.statistics import Statistics


class NoiseProfile(NamedTuple):
    """One sample's variance in B GPs is exp(θ) · `profile` + `known`, with a θ for each GP.

    Attributes:
        profile, known: `B x N`; one of them is 0.
        caution: `noise.caution`, `B x N`. The posterior applies it, and the fit does not.
        degrees, squares: The replicates' degrees of freedom and squares over the profile, `B`.
        guess: θ according to the replicates, `B`.
    """

    profile: Tensor
    known: Tensor
    caution: Tensor
    degrees: Tensor
    squares: Tensor
    guess: Tensor

    @classmethod
    def known_to_be(cls, noise: Tensor) -> "NoiseProfile":
        """For `B x N` variances that the user gave."""
        zeros = torch.zeros_like(noise)
        return cls(zeros, noise, zeros, zeros[:, 0], zeros[:, 0], zeros[:, 0])

    @classmethod
    def learned(
        cls,
        statistics: Statistics,
        strength: Tensor,
        level: Tensor,
        per_pair: bool,
        per_gp: Callable[[Tensor], Tensor],
    ) -> "NoiseProfile":
        """From the prior of `fit_noise_prior`. `per_gp` reshapes a grid to `B x N`."""
        count, squares = per_gp(statistics.count), per_gp(statistics.squares)
        profile = widening = torch.ones_like(count)
        if per_pair:
            level = moderated(strength, level, statistics.count, statistics.squares)
        guess = per_gp(level).log().mean(-1)
        if per_pair:
            profile = per_gp(level) / guess.exp()[:, None]
            widening = per_gp(caution(strength, statistics.count))
        # Where any replicates differ, others may agree by chance, and must not take the noise to 0.
        varies = per_gp(statistics.squares.amax((-2, -1), True).expand_as(statistics.count)) > 0
        by_chance = varies & (squares == 0) & per_pair
        degrees = (count - 1).clamp_min(0).masked_fill(by_chance, 0).sum(-1)
        # One imagined replicate keeps the noise above 0 where all real ones agree.
        imagined = ((degrees > 0) & (squares.sum(-1) == 0)).to(count)
        squares = (squares / profile).sum(-1) + imagined * guess.exp()
        return cls(profile, torch.zeros_like(count), widening, degrees + imagined, squares, guess)

    @property
    def expected(self) -> Tensor:
        """The variances at θ = `guess`, `B x N`."""
        return self.guess.exp()[:, None] * self.profile + self.known

    def at_level(self, log_noise: Tensor) -> Tensor:
        """The cautious variances at the fitted θ (`B`), `B x N`."""
        return log_noise.exp()[:, None] * self.profile * self.caution + self.known
