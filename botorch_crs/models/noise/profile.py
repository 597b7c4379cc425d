"""The noise of a GP's pairs: a level, which is fitted with the kernel, times a profile."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """One sample's variance in B GPs is exp(θ) · `relative`, with a log level θ for each GP.

    Attributes:
        relative: `B x N`.
        degrees, squares: The replicates' degrees of freedom, and squares over `relative`; `B`.
        guess: θ according to the replicates, `B`.
    """

    relative: Tensor
    degrees: Tensor
    squares: Tensor
    guess: Tensor

    @classmethod
    def fixed(cls, variance: Tensor) -> "NoiseProfile":
        """That of `B x N` variances which are known, so that θ is 0."""
        zeros = torch.zeros_like(variance[:, 0])
        return cls(variance, zeros, zeros, zeros)

    @property
    def expected(self) -> Tensor:
        """The variances at θ = `guess`, `B x N`."""
        return self.guess.exp()[:, None] * self.relative

    def at_level(self, log_level: Tensor) -> Tensor:
        """The variances at the fitted θ (`B`), `B x N`."""
        return log_level.exp()[:, None] * self.relative
