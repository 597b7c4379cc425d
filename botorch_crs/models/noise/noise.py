"""What a model of the noise must do.

A new one takes one file: subclass `Learned`, and return it from `learned_noise` in a subclass of
`SharedGP` or `PerArmGP`. Pairing and known variances then work as before.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """What is kept of the noise from one fit to the next. A checkpoint holds just these fields.

    A new noise adds none: its `profile` is given the evidence, and works out the rest from that.

    Attributes:
        slope: Of its log variance along the contexts' d quantities, `... x d`. A GP's amplitude is
            guessed from it, and noise that follows it gets less excess.
        strength, level, worth: Those of the `NoisePrior`. None if the variances are known.
        deterministic: 1 for each study that is taken to have no noise, and 0 for the others. None
            once replicates have differed in all.
    """

    slope: Tensor
    strength: Tensor | None = None
    level: Tensor | None = None
    worth: Tensor | None = None
    deterministic: Tensor | None = None


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The noise before the kernel is fitted. Unless it `is_given`, that fit moves its level.

    Attributes:
        expected: At the level that the replicates suggest, θ = `profile.guess`.
        profile: Each pair's variance on its own, and what the replicates say of θ.
        tails: Those of the belief. None leaves them normal.
    """

    expected: SampleNoise
    profile: NoiseProfile
    is_given: bool = False
    tails: Tails | None = None


class Noise(ABC):
    """A model of the noise. It holds options alone: all that it learns, it returns.

    A GP calls `fit` at each fit, and the other methods in their order here for each new belief.
    `tame` is the evidence without its wild pairs.
    """

    @abstractmethod
    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        """Its hyperparameters. `fallback` is a variance, `... x K`, for want of replicates."""

    @abstractmethod
    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        """The noise, as far as the replicates show it."""

    def widening(self, evidence: Evidence, hyperparameters: float) -> float:
        """A factor on the noise, for the hyperparameters that a study has fitted to its samples."""
        return 1.0

    @abstractmethod
    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> SampleNoise:
        """The noise of all pairs, wild ones too, at the θ (`B`) that the kernel's fit has found,
        and with its `widening`."""

    def doubting(self, noise: SampleNoise, evidence: Evidence, exceptions: Tensor) -> SampleNoise:
        """The noise, once the pairs' misses have called for these `... x K x S` variances."""
        return noise


@dataclass(frozen=True, eq=False)
class Unpaired(Noise):
    """A variance for each pair. `Paired` adds the correlations between arms to any such noise.

    Attributes:
        positions: The sites' centred quantities, `S x d`, if the noise may have a trend along them.
        is_given: Whether it holds at wild pairs too.
        fixes_diagonal: Whether a paired covariance must have just these variances.
    """

    is_given: ClassVar[bool] = False
    fixes_diagonal: ClassVar[bool] = True
    positions: Tensor | None
