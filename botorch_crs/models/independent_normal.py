"""The diagonal model: an independent normal posterior for every pair."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from botorch_crs._utils.batching import Index, Pair, views
from botorch_crs._utils.checks import as_flag_or_bit
from botorch_crs._utils.normal import TINY, inverse_among
from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.models.fit import GaussianFit, Level, Solution
from botorch_crs.models.independent_model import IndependentModel
from botorch_crs.models.interop.conditioned import Conditioning
from botorch_crs.models.noise.choice import noise_for
from botorch_crs.models.noise.noise import NoiseFit
from botorch_crs.models.noise.paired_noise import Paired
from botorch_crs.models.noise.per_pair_noise import PerPair
from botorch_crs.models.noise.shrinkage import moderated
from botorch_crs.models.outcome_moments import arm_moments, overall_variance
from botorch_crs.models.wild import Wild
from botorch_crs.observations.statistics import Moments
from botorch_crs.space import Space

_WEAKEST_PRIOR = 0.5  # In replicates.
_UNKNOWN = 1e4
"""Under a flat prior, an unsampled pair's variance is this many times that of the outcomes."""


class _NormalPrior(NamedTuple):
    mean: Tensor
    variance: Tensor


class IndependentNormal(Conditioning, IndependentModel[GaussianFit]):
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

    can_pair = True
    isolates_wild_pairs = True
    _fit_type = GaussianFit

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: object = None,
        prior_mean: object = None,
        prior_variance: object = None,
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
        self._noise = noise_for(
            self.space, self._evidence, self.noise_variance, PerPair(positions=None)
        )
        self.pool_noise = as_flag_or_bit("pool_noise", pool_noise)
        self.prior: _NormalPrior | None = None
        if prior_variance is None and prior_mean is not None:
            raise ValueError(f"prior_mean={prior_mean} needs a prior_variance; give both or none.")
        if prior_variance is not None:
            prior_mean = 0.0 if prior_mean is None else prior_mean
            self.prior = _NormalPrior(
                self._read_grid("prior_mean", prior_mean, signed=True),
                self._read_positive_grid("prior_variance", prior_variance),
            )

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 60 * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        return 2 if self.noise_variance is None else 1

    def _take_state(self, attributes: dict[str, object]) -> None:
        super()._take_state(attributes)
        self._noise = noise_for(
            self.space, self._evidence, self.noise_variance, PerPair(positions=None)
        )

    def _guess(self) -> GaussianFit:
        wild = Wild.of(self._evidence)
        tame = wild.tame(self._evidence)
        centre, variance = arm_moments(tame.statistics)
        return GaussianFit(
            parameters=centre.new_zeros(0),
            awaited_arms=None,
            wild=wild,
            level=Level(centre[..., None], overall_variance(centre, variance)),
            noise=_trusting_wild_pairs(self._noise.fit(tame, variance), wild),
        )

    def _solve(self, fit: GaussianFit) -> Solution:
        if isinstance(self._noise, Paired):
            return Solution(self._paired_belief(self._noise, fit))
        mean, variance, count, noise = self._moments(fit, None)
        if self.prior is None:
            mean = mean.where(count > 0, self.sign * fit.level.centre)
            variance = variance.where(count > 0, _UNKNOWN * fit.level.variance.maximum(noise))
        belief = IndependentBelief(mean, variance, count.clone(), noise.clone())
        if isinstance(self._noise, PerPair):
            belief.tails = self._noise.tails(fit.noise)
        return Solution(belief)

    def _update(self, belief: Belief, arm: Index, context: Index, added: Moments) -> None:
        fit = self._progress.fit
        assert fit is not None and isinstance(belief, IndependentBelief)
        belief.replace(arm, context, *self._moments(fit, (*belief.rows, arm, context)))

    def _paired_belief(self, paired: Paired, fit: GaussianFit) -> Belief:
        """The arms of a context inform each other, through the noise that they share."""
        evidence = self._evidence
        estimate = paired.estimate(fit.wild.tame(evidence), fit.noise, len(self.space.arms))
        noise = paired.settle(estimate, evidence, fit.wild, estimate.profile.guess, widening=1.0)
        means, of_means = noise.by_context(evidence)
        seen = evidence.count > 0
        marginal = noise.marginal.clone()
        if self.prior is None:
            mean = means.where(seen, fit.level.centre)
            unknown = _UNKNOWN * fit.level.variance.maximum(marginal) * ~seen
            covariance = of_means + unknown.mT.diag_embed()
        else:
            prior = self.prior.variance.mT.diag_embed()
            gain = prior @ inverse_among(prior + of_means, seen.mT)
            mean = self.prior.mean + (gain @ (means - self.prior.mean).mT[..., None])[..., 0].mT
            covariance = gain @ of_means + prior * ~seen.mT[..., None]
        belief = HierarchicalBelief(
            mean=self.sign * mean,
            own=covariance,
            loadings=covariance[..., :0],
            common=covariance.new_zeros(*self.batch_shape, 0, 0),
            count=evidence.count.clone(),
            noise=marginal,
        )
        belief.tails = estimate.tails
        return noise.looking_ahead(belief, evidence)

    def _moments(self, fit: GaussianFit, pair: Pair | None) -> tuple[Any, Any, Any, Any]:
        """Posterior mean, variance, count and noise: of all pairs, or of one, which for a single
        study are floats. This runs at every step."""
        statistics = self._evidence.statistics

        def at(*grids: Tensor) -> Sequence[Any]:
            return grids if pair is None else [grid[pair] for grid in views(*grids)]

        data = statistics.moments if pair is None else statistics.at(*pair[-2:])
        count = data.samples
        if fit.noise.level is None or fit.noise.strength is None:
            assert self.noise_variance is not None
            (noise,) = at(self.noise_variance)
        else:
            strength, level = at(fit.noise.strength.expand_as(fit.noise.level), fit.noise.level)
            noise = moderated(strength, level, count, data.squares)
            if not self.pool_noise:
                sample_variance = data.squares / (count - 1 + 2 * (count < 2))
                noise = noise * (data.squares == 0) + sample_variance
        if self.prior is None:
            return self.sign * data.mean, noise / count, count, noise
        prior_mean, prior_variance = at(*self.prior)
        prior_count = noise / prior_variance + TINY
        prior_share = prior_count / (count + prior_count)
        mean = data.mean + prior_share * (prior_mean - data.mean)
        return self.sign * mean, prior_share * prior_variance, count, noise


def _trusting_wild_pairs(fit: NoiseFit, wild: Wild) -> NoiseFit:
    """A wild pair's noise is its own, so the other pairs' has next to no weight in it."""
    if wild.variance is None or fit.strength is None:
        return fit
    return replace(fit, strength=fit.strength.where(wild.variance == 0, _WEAKEST_PRIOR))
