"""The diagonal model: an independent normal posterior for every pair."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from botorch_crs._utils.batching import Index, Pair, views
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.models.grid_model import Hyperparameters
from botorch_crs.models.independent_model import IndependentModel
from botorch_crs.models.noise import (
    arm_moments,
    caution,
    fit_noise_prior,
    moderated,
    overall_variance,
)
from botorch_crs.space import Space

_UNKNOWN = 1e4
"""Under a flat prior, an unsampled pair's variance is this many times that of the outcomes."""


class IndependentNormal(IndependentModel):
    """Independent normal means, for contexts that are categories (Li, Lam, Liang and Peng, 2020).

    With n samples of mean ȳ and noise σ², and a prior N(m, v), a pair's posterior has variance
    1 / (n / σ² + 1 / v) and mean (n ȳ / σ² + m / v) times that. The default prior is flat: v = ∞.

    Args:
        space: The arms and contexts.
        noise_variance: σ², a scalar or `K x C`. None estimates it per pair.
        prior_mean: m, a scalar or `K x C`, in the user's sign.
        prior_variance: v, a scalar or `K x C`. None is the flat prior.
        pool_noise: Shrink each pair's estimated noise toward that of the others, as far as the
            data support. False takes sample variances, as the papers do, unless they are 0.
        maximize, refit_every, batch_shape: As for `GridModel`.

    Example:
        >>> model = IndependentNormal(Space(2, ["a", "b"]), noise_variance=1.0)
        >>> for value in (1.0, 3.0):
        ...     model.observe(0, 1, value)
        >>> model.belief.mean[0, 1].item(), model.belief.variance[0, 1].item()
        (2.0, 0.5)
    """

    _if_too_large = "fewer arms or contexts, or a study for each group of contexts"

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
        prior_mean: Any = None,
        prior_variance: Any = None,
        pool_noise: bool = True,
        maximize: bool = True,
        refit_every: int | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(
            space,
            noise_variance=noise_variance,
            maximize=maximize,
            refit_every=refit_every,
            batch_shape=batch_shape,
        )
        self.pool_noise = pool_noise
        self.prior: tuple[Tensor, Tensor] | None = None
        if prior_variance is None and prior_mean is not None:
            raise ValueError(f"prior_mean={prior_mean} needs a prior_variance; give both or none.")
        if prior_variance is not None:
            self.prior = (
                self._read_grid(
                    "prior_mean", 0.0 if prior_mean is None else prior_mean, signed=True
                ),
                self._read_positive_grid("prior_variance", prior_variance),
            )

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 60 * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        return 2 if self.noise_variance is None else 1

    def _start(self) -> Hyperparameters:
        centre, variance = arm_moments(self.statistics)
        start = {"centre": centre[..., None], "scale": overall_variance(centre, variance)}
        if self.noise_variance is None:
            start["noise_strength"], start["noise_level"] = fit_noise_prior(
                self.statistics, variance
            )
        return start

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        mean, variance, count, noise = self._moments(None)
        if self.prior is None:
            unknown = _UNKNOWN * hyperparameters["scale"].maximum(noise)
            mean = mean.where(count > 0, self.sign * hyperparameters["centre"])
            variance = variance.where(count > 0, unknown)
        return IndependentBelief(mean, variance, count.clone(), noise.clone())

    def _update(self, belief: Any, arm: Index, context: Index, value: Any) -> None:
        belief.replace(arm, context, *self._moments((*belief.rows, arm, context)))

    def _moments(self, pair: Pair | None) -> tuple[Any, Any, Any, Any]:
        """Posterior mean, variance, count and noise of one pair, or of all for None."""
        statistics, fitted = self.statistics, self._progress.hyperparameters

        def at(*grids: Tensor) -> Sequence[Any]:
            return grids if pair is None else [grid[pair] for grid in views(*grids)]

        count, mean, squares = at(statistics.count, statistics.mean, statistics.squares)
        if self.noise_variance is not None:
            (noise,) = at(self.noise_variance)
        else:
            level = fitted["noise_level"]
            strength, level = at(fitted["noise_strength"].expand_as(level), level)
            noise = moderated(strength, level, count, squares) * caution(strength, count)
            if not self.pool_noise:
                noise = noise * (squares == 0) + squares / (count - 1).clip(1)
        if self.prior is None:
            return self.sign * mean, noise / count, count, noise
        prior_mean, prior_variance = at(*self.prior)
        prior_count = noise / prior_variance + TINY
        prior_share = prior_count / (count + prior_count)
        mean = mean + prior_share * (prior_mean - mean)
        return self.sign * mean, prior_share * prior_variance, count, noise
