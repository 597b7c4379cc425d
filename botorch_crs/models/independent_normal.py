"""The diagonal model: an independent normal posterior for every pair."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from botorch_crs._utils.batching import Index, Pair, views
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.beliefs.paired import PairedHierarchicalBelief
from botorch_crs.models.grid_model import Hyperparameters
from botorch_crs.models.independent_model import IndependentModel
from botorch_crs.models.interop.conditioned import Conditioning
from botorch_crs.models.noise.paired_means import inverse_among, paired_means
from botorch_crs.models.noise.shrinkage import (
    arm_moments,
    caution,
    fit_noise_prior,
    moderated,
    overall_variance,
)
from botorch_crs.observations.statistics import Moments
from botorch_crs.observations.streams import Streams
from botorch_crs.space import Space

_UNKNOWN = 1e4
"""Under a flat prior, an unsampled pair's variance is this many times that of the outcomes."""


class IndependentNormal(Conditioning, IndependentModel):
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
        common_random_numbers: As for `SharedGP`. The arms of a context then inform each other.

    Examples:
        >>> model = IndependentNormal(Space(2, ["a", "b"]), noise_variance=1.0)
        >>> for value in (1.0, 3.0):
        ...     model.observe(0, 1, value)
        >>> model.belief.mean[0, 1].item(), model.belief.variance[0, 1].item()
        (2.0, 0.5)
    """

    can_pair = isolates_wild_pairs = True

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
        common_random_numbers: bool = False,
    ) -> None:
        super().__init__(
            space,
            noise_variance=noise_variance,
            maximize=maximize,
            refit_every=refit_every,
            batch_shape=batch_shape,
        )
        self._keep_streams(common_random_numbers)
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
            start["noise_strength"], start["noise_level"], _ = fit_noise_prior(
                self.statistics.moments, variance
            )
        return start

    def _tame_start(self) -> tuple[Self, Hyperparameters]:
        tame, start = super()._tame_start()
        if "wild" in start and "noise_strength" in start:  # A wild pair's noise is its own.
            start["noise_strength"] = start["noise_strength"].where(start["wild"] == 0, 0.5)
        return tame, start

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        if self.streams is not None:
            return self._paired_belief(self.streams, hyperparameters)
        mean, variance, count, noise = self._moments(None)
        if self.prior is None:
            unknown = _UNKNOWN * hyperparameters["scale"].maximum(noise)
            mean = mean.where(count > 0, self.sign * hyperparameters["centre"])
            variance = variance.where(count > 0, unknown)
        return IndependentBelief(mean, variance, count.clone(), noise.clone())

    def _paired_belief(self, streams: Streams, hyperparameters: Hyperparameters) -> Belief:
        statistics, shape = self.statistics, self.statistics.count.shape
        noise = self._noise_covariance(hyperparameters, self.noise_variance)
        means, of_means = paired_means(streams, statistics, noise)
        seen, marginal = statistics.count > 0, noise.diagonal(dim1=-2, dim2=-1).mT.clone()
        if self.prior is None:
            mean = means.where(seen, hyperparameters["centre"])
            unknown = _UNKNOWN * hyperparameters["scale"].maximum(marginal) * ~seen
            covariance = of_means + unknown.mT.diag_embed()
        else:
            prior_mean, prior = self.prior[0], self.prior[1].mT.diag_embed()
            gain = prior @ inverse_among(prior + of_means, seen.mT)
            mean = prior_mean + (gain @ (means - prior_mean).mT[..., None])[..., 0].mT
            covariance = gain @ of_means + prior * ~seen.mT[..., None]
        nothing_common = covariance[..., :0], covariance.new_zeros(*shape[:-2], 0, 0)
        belief = PairedHierarchicalBelief(
            self.sign * mean, covariance, *nothing_common, statistics.count.clone(), marginal
        )
        return belief.paired(noise, streams.position.clone())

    def _update(self, belief: Any, arm: Index, context: Index, added: Moments) -> None:
        belief.replace(arm, context, *self._moments((*belief.rows, arm, context)))

    def _moments(self, pair: Pair | None) -> tuple[Any, Any, Any, Any]:
        """Posterior mean, variance, count and noise of one pair, or of all for None."""
        statistics, fitted = self.statistics, self._progress.hyperparameters

        def at(*grids: Tensor) -> Sequence[Any]:
            return grids if pair is None else [grid[pair] for grid in views(*grids)]

        count, mean, squares, *_ = statistics.moments if pair is None else statistics.at(*pair[-2:])
        if self.noise_variance is not None:
            (noise,) = at(self.noise_variance)
        else:
            level = fitted["noise_level"]
            strength, level = at(fitted["noise_strength"].expand_as(level), level)
            noise = moderated(strength, level, count, squares) * caution(strength, count)
            if not self.pool_noise:
                noise = noise * (squares == 0) + squares / (count - 1 + 2 * (count < 2))
        if self.prior is None:
            return self.sign * mean, noise / count, count, noise
        prior_mean, prior_variance = at(*self.prior)
        prior_count = noise / prior_variance + TINY
        prior_share = prior_count / (count + prior_count)
        mean = mean + prior_share * (prior_mean - mean)
        return self.sign * mean, prior_share * prior_variance, count, noise
