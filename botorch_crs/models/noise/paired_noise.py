"""Noise that the arms of a context share, because they run on common random numbers."""

from dataclasses import dataclass, replace

from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.covariance import apart, noise_covariance
from botorch_crs.models.noise.noise import Noise, NoiseEstimate, NoiseFit, Unpaired
from botorch_crs.models.noise.sample_noise import Correlated, SampleNoise
from botorch_crs.models.noise.shrinkage import Setting
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class Paired(Noise):
    """A `K x K` covariance in each context. Its shape is estimated from the streams alone.

    Without replicates, the arms share nothing in it. What a stream gives all of them is then a part
    of the context's effect, and a kernel's fit tells the rest from the interaction as best it can.

    Attributes:
        unpaired: The model of each pair's noise on its own.
        places: The `arm_places`, if the arms have any.
    """

    unpaired: Unpaired
    places: Tensor | None

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        return self.unpaired.fit(tame, fallback)

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        alone = self.unpaired.estimate(tame, fit, arms_per_gp)
        is_exact = self.unpaired.fixes_diagonal
        variances = alone.expected.marginal
        setting = Setting.of(tame, self.unpaired.positions)
        matrix, tails = noise_covariance(tame, variances, is_exact, setting, self.places)
        profile = alone.profile
        if not is_exact:  # The matrix already holds all that the replicates say of its level.
            profile = replace(profile, squares=profile.degrees * profile.guess.exp())
        heavier = alone.tails and alone.tails.heavier(tails)
        return NoiseEstimate(Correlated(matrix), profile, alone.is_given, heavier)

    def widening(self, evidence: Evidence, hyperparameters: float) -> float:
        return self.unpaired.widening(evidence, hyperparameters)

    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> Correlated:
        matrix = estimate.expected.between_arms
        assert matrix is not None
        if self.unpaired.is_given:
            return Correlated(matrix)
        factor = (log_level - estimate.profile.guess).exp().view(*matrix.shape[:-3], 1, 1, 1)
        return Correlated(_with_wild(matrix * factor, evidence, wild) * widening)

    def doubting(self, noise: SampleNoise, evidence: Evidence, exceptions: Tensor) -> SampleNoise:
        return self.unpaired.doubting(noise, evidence, exceptions)


def _with_wild(covariance: Tensor, evidence: Evidence, wild: Wild) -> Tensor:
    """A `covariance` in which the wild pairs have a noise of their own, and share none."""
    if wild.variance is None:
        return covariance
    return apart(covariance, wild.variance > 0) + wild.own_noise(evidence).mT.diag_embed()
