"""The diagonal model: an independent normal posterior for every pair."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.checks import as_grid
from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.models.grid_model import GridModel, Hyperparameters
from botorch_crs.models.noise import arm_spreads, caution, fit_noise_prior, moderated
from botorch_crs.models.posteriors import gaussian_posterior, grid_indices
from botorch_crs.space import Space

_UNKNOWN = 1e4
"""Under a flat prior, an unsampled pair's variance is this many times that of the outcomes."""


class IndependentNormal(GridModel):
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
            shape, centre = self.statistics.count.shape, 0.0 if prior_mean is None else prior_mean
            self.prior = (
                as_grid("prior_mean", space.aligned(centre), shape, space.device, signed=True),
                as_grid("prior_variance", space.aligned(prior_variance), shape, space.device),
            )
            if not self.prior[1].all():
                raise ValueError("prior_variance contains 0; give positive numbers.")

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 60 * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        return 2 if self.noise_variance is None else 1

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""
        belief = self.belief

        def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            pairs = arms * len(self.space.contexts) + grid_indices(self.space, points)
            same = pairs[..., :, None] == pairs[..., None, :]
            return self.sign * belief.mean.take(pairs), belief.variance.take(pairs)[
                ..., None
            ] * same

        options = output_indices, observation_noise, posterior_transform
        return gaussian_posterior(self.space, moments, belief.noise, X, *options)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        nearest, matches = self.space.locate(points)
        # Nothing is known away from the grid: the nearest context's arm is a guess.
        variance = self.belief.variance[:, nearest].where(matches, torch.nan)
        return self.belief.mean[:, nearest], variance

    def _start(self) -> Hyperparameters:
        centre, spread = arm_spreads(self.statistics)
        across = centre.var(-1, correction=0, keepdim=True) + spread.amax(-1, keepdim=True)
        start = {"centre": centre[..., None], "scale": across[..., None]}
        if self.noise_variance is None:
            start["noise_strength"], start["noise_level"] = fit_noise_prior(self.statistics, spread)
        return start

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        mean, variance, count, noise = self._moments(None)
        if self.prior is None:
            unknown = _UNKNOWN * hyperparameters["scale"].maximum(noise)
            mean = mean.where(count > 0, self.sign * hyperparameters["centre"])
            variance = variance.where(count > 0, unknown)
        return IndependentBelief(mean, variance, count.clone(), noise.clone())

    def _update(self, belief: Belief, arm: Index, context: Index, value: Any) -> None:
        assert isinstance(belief, IndependentBelief)
        place = belief.place((*belief.rows, arm, context))
        belief.replace(arm, context, *self._moments(place))

    def _moments(self, place: Index | None) -> tuple[Any, Any, Any, Any]:
        """Posterior mean, variance, count and noise of one pair, or of all for None."""
        statistics = self.statistics
        whole = statistics.count, statistics.mean, statistics.squares
        count, mean, squares = whole if place is None else statistics.read(place)

        def at(grid: Tensor) -> Any:
            if place is None:
                return grid
            return grid.numpy()[place] if type(place) is tuple else grid.take(place)

        if self.noise_variance is not None:
            noise = at(self.noise_variance)
        else:
            fitted = self._progress.hyperparameters
            strength: Any = fitted["noise_strength"]
            if place is not None:
                strength = strength[..., 0, 0] if isinstance(count, Tensor) else strength.item()
            noise = moderated(strength, at(fitted["noise_level"]), count, squares)
            noise = noise * caution(strength, count)
            if not self.pool_noise:
                noise = noise * (squares == 0) + squares / (count - 1).clip(1)
        if self.prior is None:
            return self.sign * mean, noise / count, count, noise
        prior_mean, prior_variance = map(at, self.prior)
        prior_count = noise / prior_variance + 1e-300
        prior_share = prior_count / (count + prior_count)
        mean = mean + prior_share * (prior_mean - mean)
        return self.sign * mean, prior_share * prior_variance, count, noise
