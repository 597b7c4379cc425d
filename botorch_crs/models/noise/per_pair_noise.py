"""The default noise: a variance for each pair."""

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.left_out import left_out
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.learned_noise import Learned, with_replicates
from botorch_crs.models.noise.noise import NoiseFit
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import SampleNoise, Uncorrelated, by_gp
from botorch_crs.models.noise.shrinkage import caution, moderated

_STRAY = 3.0  # Standard deviations.


class PerPair(Learned):
    """Each pair's own variance, shrunk toward that of pairs like it."""

    def diagonal(self, tame: Evidence, fit: NoiseFit) -> None:
        """Paired variances are shrunk as these are, but from the arms' differences."""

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

    def profile(
        self, tame: Evidence, strength: Tensor, level: Tensor, arms_per_gp: int
    ) -> NoiseProfile:
        squares = tame.statistics.squares
        variance = by_gp(moderated(strength, level, tame.count, squares), arms_per_gp)
        guess = variance.log().mean(-1)
        degrees = (tame.count - 1).clamp_min(0).masked_fill(_agree_by_chance(squares), 0)
        return with_replicates(
            relative=variance / guess.exp()[:, None],
            caution=by_gp(caution(strength, tame.count), arms_per_gp),
            guess=guess,
            degrees=by_gp(degrees, arms_per_gp),
            squares=by_gp(squares, arms_per_gp),
        )


def _agree_by_chance(squares: Tensor) -> Tensor:
    """Where any replicates differ, others may agree by chance, and must not take the noise to 0."""
    return (squares.amax((-2, -1), keepdim=True) > 0) & (squares == 0)
