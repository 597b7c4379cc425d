"""What a model of the noise must do. A new one is a subclass of `Noise`, in a file of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """What is kept of the noise from one fit to the next.

    Attributes:
        slope: Of its log variance along the contexts' d quantities, `... x d`.
        strength, level: ν and s² of the prior of each pair's variance, as `fit_noise_prior` gives
            them. None if the variances are known.
    """

    slope: Tensor
    strength: Tensor | None = None
    level: Tensor | None = None


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The noise before the kernel is fitted. That fit takes it as `known` plus exp(θ) · `learned`,
    and finds a log level θ for each GP.

    Attributes:
        expected: That sum, with θ as the replicates suggest it.
        marginal: Each pair's variance on its own, from which the fit's first guess is made.
    """

    known: SampleNoise
    learned: NoiseProfile
    expected: SampleNoise
    marginal: NoiseProfile

    @classmethod
    def all_known(cls, noise: SampleNoise, marginal: NoiseProfile) -> "NoiseEstimate":
        """One that leaves the kernel's fit nothing to learn."""
        return cls(noise, marginal.nothing_to_learn(), noise, marginal)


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

    def revise(self, noise: SampleNoise, evidence: Evidence, belief: Belief) -> SampleNoise | None:
        """Another noise, if the belief that was made with this one shows it to be wrong."""
        return None
