"""The noise of a GP's pairs: a level, which is fitted with the kernel, times a profile."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """One sample's variance in B GPs is exp(θ) · `relative`, with a log level θ for each GP.

    Attributes:
        relative: `B x N`; 0 if there is nothing to learn.
        caution: A factor that the belief applies, and the fit does not; `B x N`.
        degrees, squares: The replicates' degrees of freedom, and squares over `relative`; `B`.
        guess: θ according to the replicates, `B`.
    """

    relative: Tensor
    caution: Tensor
    degrees: Tensor
    squares: Tensor
    guess: Tensor

    @classmethod
    def fixed(cls, variance: Tensor) -> "NoiseProfile":
        """That of `B x N` variances which are known, so that θ is 0."""
        zeros = torch.zeros_like(variance[:, 0])
        return cls(variance, torch.ones_like(variance), zeros, zeros, zeros)

    def nothing_to_learn(self) -> "NoiseProfile":
        """One of the same size that is 0 at any level."""
        return replace(self.fixed(self.relative), relative=torch.zeros_like(self.relative))

    @property
    def expected(self) -> Tensor:
        """The variances at θ = `guess`, `B x N`."""
        return self.guess.exp()[:, None] * self.relative

    @property
    def level_of_replicates(self) -> Tensor:
        """The θ that fits the replicates alone, with `guess` as one more; `B`."""
        return ((self.squares + self.guess.exp()) / (self.degrees + 1)).log()

    def at_level(self, log_level: Tensor) -> Tensor:
        """The cautious variances at the fitted θ (`B`), `B x N`."""
        return log_level.exp()[:, None] * self.relative * self.caution
