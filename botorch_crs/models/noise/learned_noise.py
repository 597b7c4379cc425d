"""Noise that is learned from replicates: a profile over the pairs, times a level."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.noise import NoiseEstimate, NoiseFit, Unpaired
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, Uncorrelated, by_gp
from botorch_crs.models.noise.shrinkage import Setting, fit_noise_prior
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class Learned(Unpaired):
    """The usual base of a new noise, which then defines only `profile`."""

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        setting = Setting.of(tame, self.positions)
        prior = fit_noise_prior(tame.statistics.moments, fallback[..., None], setting)
        return NoiseFit(**prior._asdict())

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        assert fit.strength is not None and fit.level is not None
        profile = self.profile(tame, fit.strength, fit.level, arms_per_gp)
        expected = Uncorrelated(profile.expected.view_as(tame.count))
        return NoiseEstimate(expected, profile, tails=self.tails(fit))

    def tails(self, fit: NoiseFit) -> Tails | None:
        """Those of the belief. None leaves them normal."""
        return None

    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> SampleNoise:
        variance = estimate.profile.at_level(log_level).view_as(evidence.count)
        return Uncorrelated(variance * widening + wild.own_noise(evidence))

    @abstractmethod
    def profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        """How the pairs' variances compare.

        Args:
            strength, level: ν (`... x 1 x 1`) and s² (`... x K x S`) of the variances' prior.
            arms_per_gp: With it, `by_gp` turns a `... x K x S` grid into the profile's `B x N`.
        """


class OneLevel(Learned):
    """One variance for all pairs of a GP."""

    def profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        count = by_gp(tame.count, arms_per_gp)
        return NoiseProfile(
            relative=torch.ones_like(count),
            degrees=(count - 1).clamp_min(0).sum(-1),
            squares=by_gp(tame.statistics.squares, arms_per_gp).sum(-1),
            guess=by_gp(level, arms_per_gp).log().mean(-1),
        )
