"""Noise whose variances the user has given."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.noise import NoiseEstimate, NoiseFit, Unpaired
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, Uncorrelated, by_gp
from botorch_crs.models.noise.trend import NoiseTrend
from botorch_crs.models.wild import Wild

_DEGREES = 100.0  # For their trend, known variances count as estimates from this many replicates.


@dataclass(frozen=True, eq=False)
class Known(Unpaired):
    """Variances that are taken as they are, at wild pairs too.

    Attributes:
        variance: Of one sample, `... x K x S`.
    """

    is_given = True
    variance: Tensor

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        degrees = torch.full_like(tame.count, _DEGREES)
        return NoiseFit(NoiseTrend.of(degrees, degrees * self.variance, self.positions).slope)

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        profile = NoiseProfile.fixed(by_gp(self.variance, arms_per_gp))
        return NoiseEstimate(Uncorrelated(self.variance), profile, is_given=True)

    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> SampleNoise:
        return estimate.expected
