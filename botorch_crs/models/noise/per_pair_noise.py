"""The default noise: a variance for each pair."""

from dataclasses import replace

from torch import Tensor

from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.agreement import (
    has_varied,
    seems_deterministic,
    unseen_share,
)
from botorch_crs.models.noise.learned_noise import Learned
from botorch_crs.models.noise.noise import NoiseFit
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, by_gp
from botorch_crs.models.noise.shrinkage import moderated

# Replicates of each pair, so that no fit gives a deterministic simulator a noise.
_AS_IF_KNOWN = 100.0


class PerPair(Learned):
    """Each pair's own variance, shrunk toward that of pairs like it."""

    fixes_diagonal = False  # Paired variances are shrunk alike, but from the arms' differences.

    def fit(self, tame: Evidence, fallback: Tensor) -> NoiseFit:
        if has_varied(tame.statistics).all():
            return super().fit(tame, fallback)
        fit = super().fit(tame, fallback * unseen_share(tame)[..., None])
        return replace(fit, deterministic=seems_deterministic(tame).to(fallback))

    def tails(self, fit: NoiseFit) -> Tails:
        assert fit.strength is not None and fit.worth is not None
        return Tails(fit.strength.amax((-2, -1), keepdim=True), fit.worth)

    def widening(self, evidence: Evidence, hyperparameters: float) -> float:
        """1 + p / n. A study's p hyperparameters are fitted to the n samples whose error they then
        judge, which flatters them by about that much (Akaike, 1970)."""
        return 1 + hyperparameters / max(hyperparameters, evidence.statistics.total)

    def doubting(self, noise: SampleNoise, evidence: Evidence, exceptions: Tensor) -> SampleNoise:
        """A lone sample far from its prediction may as well be a rare event."""
        may_err = (evidence.count == 1) & ~seems_deterministic(evidence)[..., None, None]
        return noise.widened(exceptions * may_err)

    def profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        count = tame.count
        squares = by_gp(tame.statistics.squares, arms_per_gp)
        variance = by_gp(moderated(strength, level, count, tame.statistics.squares), arms_per_gp)
        guess = variance.log().mean(-1)
        relative = variance / guess.exp()[:, None]
        degrees = by_gp((count - 1).clamp_min(0), arms_per_gp)
        is_exact = seems_deterministic(tame)[..., None, None].expand_as(count)
        degrees = degrees + by_gp(is_exact, arms_per_gp) * _AS_IF_KNOWN
        return NoiseProfile(
            relative=relative,
            degrees=degrees.sum(-1),
            squares=(_unless_by_chance(squares, degrees * variance) / relative).sum(-1),
            guess=guess,
        )


def _unless_by_chance(squares: Tensor, expected: Tensor) -> Tensor:
    """Replicates that agree may do so by chance, and must not take a GP's level of noise to 0."""
    return squares.where(squares > 0, expected)
