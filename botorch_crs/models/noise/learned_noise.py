"""Noise that is learned from replicates: a profile over the pairs, times a level."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.noise import NoiseEstimate, NoiseFit, Unpaired
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, Uncorrelated, by_gp
from botorch_crs.models.noise.shrinkage import fit_noise_prior
from botorch_crs.models.wild import Wild


@dataclass(frozen=True, eq=False)
class Learned(Unpaired):
    """The usual base of a new noise, which then defines only `profile`."""

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        strength, level, slope = fit_noise_prior(tame.statistics.moments, fallback, self.positions)
        return NoiseFit(slope=slope, strength=strength, level=level)

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        assert fit.strength is not None and fit.level is not None
        profile = self.profile(tame, fit.strength, fit.level, arms_per_gp)
        return NoiseEstimate(
            known=Uncorrelated(torch.zeros_like(tame.count)),
            learned=profile,
            expected=Uncorrelated(profile.expected.view_as(tame.count)),
            unpaired=profile,
        )

    def settle(
        self,
        estimate: NoiseEstimate,
        evidence: Evidence,
        wild: Wild,
        log_level: Tensor,
        widening: float,
    ) -> SampleNoise:
        variance = estimate.learned.at_level(log_level).view_as(evidence.count)
        return Uncorrelated(variance * widening + wild.own_noise(evidence))

    def diagonal(self, tame: Evidence, fit: NoiseFit) -> Tensor | None:
        profile = self.estimate(tame, fit, arms_per_gp=tame.count.shape[-2]).learned
        return profile.at_level(profile.level_of_replicates).view_as(tame.count)

    @abstractmethod
    def profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        """How the pairs' variances compare, as `with_replicates` makes it.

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
        return with_replicates(
            relative=torch.ones_like(count),
            caution=torch.ones_like(count),
            guess=by_gp(level, arms_per_gp).log().mean(-1),
            degrees=(count - 1).clamp_min(0),
            squares=by_gp(tame.statistics.squares, arms_per_gp),
        )


def with_replicates(
    *, relative: Tensor, caution: Tensor, guess: Tensor, degrees: Tensor, squares: Tensor
) -> NoiseProfile:
    """A `NoiseProfile`, but with `degrees` and `squares` given for each pair, `B x N`."""
    return NoiseProfile(
        relative=relative,
        caution=caution,
        degrees=degrees.sum(-1),
        squares=(squares / relative).sum(-1),
        guess=guess,
    )
