"""Noise that is learned from replicates: for each pair, or as one variance for a whole GP."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.left_out import left_out
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.noise import Noise, NoiseEstimate, NoiseFit
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, Uncorrelated, by_gp
from botorch_crs.models.noise.shrinkage import caution, fit_noise_prior, moderated
from botorch_crs.models.wild import Wild

_STRAY = 3.0  # Standard deviations.


@dataclass(frozen=True, eq=False)
class Learned(Noise):
    """A profile, whose level the kernel's fit finds.

    Attributes:
        positions: The sites' centred quantities, `S x d`, if the noise may have a trend along them.
    """

    positions: Tensor | None = None

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        strength, level, slope = fit_noise_prior(tame.statistics.moments, fallback, self.positions)
        return NoiseFit(slope=slope, strength=strength, level=level)

    def estimate(self, tame: Evidence, fit: NoiseFit, arms_per_gp: int) -> NoiseEstimate:
        assert fit.strength is not None and fit.level is not None
        profile = self._profile(tame, fit.strength, fit.level, arms_per_gp)
        return NoiseEstimate(
            known=Uncorrelated(torch.zeros_like(tame.count)),
            learned=profile,
            expected=Uncorrelated(profile.expected.view_as(tame.count)),
            marginal=profile,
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

    @abstractmethod
    def _profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        """From the prior of the variances."""


class PerPair(Learned):
    """Each pair's own variance, shrunk toward that of pairs like it."""

    def widening(self, evidence: Evidence, hyperparameters: float) -> float:
        """1 + p / n. A study's p hyperparameters are fitted to the n samples whose error they then
        judge, which flatters them by about that much (Akaike, 1970)."""
        return 1 + hyperparameters / max(hyperparameters, evidence.statistics.total)

    def revise(self, noise: SampleNoise, evidence: Evidence, belief: Belief) -> SampleNoise | None:
        """A lone sample far from its prediction may be a rare event, so it is checked again."""
        sample_means = evidence.sign * evidence.inside(evidence.statistics.mean)
        miss, variance = left_out(belief, sample_means)
        is_stray = (belief.count == 1) & (miss.square() > _STRAY**2 * variance)
        if not is_stray.any():
            return None
        revised = noise.marginal.clone()
        evidence.inside(revised).add_(miss.square().where(is_stray, 0.0))
        return Uncorrelated(revised)

    def _profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        squares = tame.statistics.squares
        variance = by_gp(moderated(strength, level, tame.count, squares), arms_per_gp)
        guess = variance.log().mean(-1)
        degrees = (tame.count - 1).clamp_min(0).masked_fill(_agree_by_chance(squares), 0)
        return _with_replicates(
            shape=variance / guess.exp()[:, None],
            caution=by_gp(caution(strength, tame.count), arms_per_gp),
            guess=guess,
            degrees=by_gp(degrees, arms_per_gp),
            squares=by_gp(squares, arms_per_gp),
        )


class OneLevel(Learned):
    """One variance for all pairs of a GP."""

    def _profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        count = by_gp(tame.count, arms_per_gp)
        return _with_replicates(
            shape=torch.ones_like(count),
            caution=torch.ones_like(count),
            guess=by_gp(level, arms_per_gp).log().mean(-1),
            degrees=(count - 1).clamp_min(0),
            squares=by_gp(tame.statistics.squares, arms_per_gp),
        )


def _agree_by_chance(squares: Tensor) -> Tensor:
    """Where any replicates differ, others may agree by chance, and must not take the noise to 0."""
    return (squares.amax((-2, -1), keepdim=True) > 0) & (squares == 0)


def _with_replicates(
    *, shape: Tensor, caution: Tensor, guess: Tensor, degrees: Tensor, squares: Tensor
) -> NoiseProfile:
    """A profile, from each pair's degrees of freedom and squares (`B x N`)."""
    imagined = _imagined_replicates(degrees.sum(-1), squares.sum(-1))
    return NoiseProfile(
        shape=shape,
        caution=caution,
        degrees=degrees.sum(-1) + imagined,
        squares=(squares / shape).sum(-1) + imagined * guess.exp(),
        guess=guess,
    )


def _imagined_replicates(degrees: Tensor, squares: Tensor) -> Tensor:
    """One for each GP in which all real ones agree. It keeps the noise above 0."""
    return ((degrees > 0) & (squares == 0)).to(degrees)
