"""Noise that the arms of a context share, because they run on common random numbers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.covariance import noise_covariance
from botorch_crs.models.noise.noise import Noise, NoiseEstimate, NoiseFit, Unpaired
from botorch_crs.models.noise.sample_noise import Correlated, SampleNoise
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class Paired(Noise):
    """A `K x K` covariance in each context. It is estimated from the streams alone, and a kernel's
    fit takes it as known.

    Attributes:
        unpaired: The model of each pair's noise on its own.
    """

    unpaired: Unpaired

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        return self.unpaired.fit(tame, fallback)

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        profile = self.unpaired.estimate(tame, fit, arms_per_gp).unpaired
        return NoiseEstimate.all_known(Correlated(self.covariance(tame, fit)), profile)

    def widening(self, evidence: Evidence, hyperparameters: float) -> float:
        return self.unpaired.widening(evidence, hyperparameters)

    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> SampleNoise:
        assert estimate.known.between_arms is not None
        return Correlated(self.with_wild(estimate.known.between_arms, evidence, wild) * widening)

    def covariance(self, tame: Evidence, fit: NoiseFit) -> Tensor:
        """Between the arms on one stream, `... x S x K x K`."""
        assert tame.streams is not None
        diagonal = self.unpaired.diagonal(tame, fit)
        positions = self.unpaired.positions
        return noise_covariance(tame.streams, tame.statistics, tame.sign, diagonal, positions)

    def with_wild(self, covariance: Tensor, evidence: Evidence, wild: Wild) -> Tensor:
        """A `covariance` in which the wild pairs have a noise of their own, and share none."""
        if wild.variance is None or self.unpaired.is_given:
            return covariance
        is_tame = (wild.variance == 0).mT
        both_tame = is_tame[..., :, None] & is_tame[..., None, :]
        kept = both_tame | torch.ones_like(is_tame).diag_embed()
        return covariance * kept + wild.own_noise(evidence).mT.diag_embed()
