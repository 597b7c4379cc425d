"""A model of the noise as a contributor would add one: a variance for each context."""

from botorch_crs.models.noise.learned_noise import Learned
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.sample_noise import by_gp


class PerContext(Learned):
    def profile(self, tame, strength, level, arms_per_gp):
        degrees = (tame.count - 1).clamp_min(0)
        squares = tame.statistics.squares
        pooled = (squares + level).sum(-2, keepdim=True) / (degrees + 1).sum(-2, keepdim=True)
        variance = by_gp(pooled.expand_as(squares), arms_per_gp)
        return NoiseProfile(
            relative=variance,
            degrees=by_gp(degrees, arms_per_gp).sum(-1),
            squares=(by_gp(squares, arms_per_gp) / variance).sum(-1),
            guess=variance.new_zeros(len(variance)),
        )
