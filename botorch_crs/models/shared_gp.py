"""One GP over arms and contexts, in which all arms share the context's effect."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.posteriors import Posterior
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief, JointBelief
from botorch_crs.models.gaussian_process import GaussianProcessModel, single_task_gp
from botorch_crs.models.grid_model import Hyperparameters
from botorch_crs.models.likelihood import Rows, condition, safe_factor
from botorch_crs.models.noise import arm_spreads
from botorch_crs.models.posteriors import gaussian_posterior
from botorch_crs.models.shared_fit import StudyData, fit_effects
from botorch_crs.models.shared_kernel import Effects
from botorch_crs.space import Space


class SharedGP(GaussianProcessModel):
    """f(k, c) = a context effect common to all arms + an arm effect + an interaction.

    The context effect cancels in every comparison, so it is learned once, not K times. Each effect
    is a GP with a Matérn 5/2 kernel and a fitted variance. With `Space(..., arm_features=)`, the
    arm effect and the interaction are smooth across arms too. Contexts may be categories.

    Args:
        space: The arms and contexts.
        noise_variance: σ², a scalar or `K x C`. None learns it.
        noise_per_pair: False learns one σ² for all pairs.
        maximize, refit_every, batch_shape: As for `GridModel`.

    Example:
        >>> from botorch_crs import Study
        >>> space = Space([1, 2, 3], [0.0, 0.5, 1.0], arm_features=[1, 2, 3])
        >>> study = Study(space, model="shared", seed=0)
        >>> study.optimize(lambda k, c, rng: k + 9 * c + rng.normal(0, 0.1), budget=30).best
        [3, 3, 3]
    """

    _if_too_large = 'model="gp" or "independent", or fewer arms or contexts'

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
        noise_per_pair: bool = True,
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
        self.noise_per_pair = noise_per_pair
        self._effects = Effects(space)
        self._pairs = len(space.arms) * len(space.contexts)

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 10 * (arms * contexts) ** 2 + 200 * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        # Without a metric, only replicates tell noise from interaction.
        return 0 if self.space.has_metric else 1 + (self.noise_variance is None)

    @property
    def gp(self) -> SingleTaskGP:
        """The model as a `SingleTaskGP`, on the arm's index and features and then the context's."""
        return self._exported("gp")

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""

        def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            posterior: Any = self.gp.posterior(self._effects.inputs(arms, points))
            return posterior.mean[..., 0], posterior.distribution.covariance_matrix

        options = output_indices, observation_noise, posterior_transform
        return gaussian_posterior(self.space, moments, self.belief.noise, X, *options)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief, fitted = self.belief, self._progress.hyperparameters
        assert isinstance(belief, JointBelief)
        parameters, spread = fitted["parameters"], fitted["spread"]
        rows, residual, noise = self._observed(fitted, belief.noise)
        index = rows.position[0]
        prior = self._effects.covariance(parameters, spread)[:, index][:, :, index]
        excess = self._excess(belief.noise.view(1, -1))
        factor = safe_factor(prior, noise + rows.pick(excess), rows.seen)[0]
        whitened = torch.linalg.solve_triangular(factor, residual.T, upper=False)[:, 0]

        def between_contexts(block: Tensor) -> tuple[Tensor, Tensor]:
            cross, own = self._effects.off_grid(parameters, spread, excess, block.T, index)
            flat = cross.flatten(1) * rows.seen.T
            cross = torch.linalg.solve_triangular(factor, flat, upper=False).view_as(cross)
            mean = fitted["centre"] + torch.einsum("i,ikn->kn", whitened, cross)
            return mean, own - torch.einsum("ikn,ijn->kjn", cross, cross)

        numbers = 4 * len(index) * self.num_outputs
        mean, covariance = in_chunks(between_contexts, points.T, numbers_each=numbers, dim=-1)
        nearest, matches = self.space.locate(points)
        return (
            belief.mean[:, nearest].where(matches, mean),
            belief.between_arms[..., nearest].where(matches, covariance),
        )

    def _start(self) -> Hyperparameters:
        centres, spreads = arm_spreads(self.statistics)
        spread = spreads.mean(-1) + centres.var(-1, correction=0)
        start = {"centre": self.sign * centres.mean(-1).reshape(-1), "spread": spread.reshape(-1)}
        start |= self._noise_start(spreads.median(-1, keepdim=True).values.expand_as(spreads))
        log_noise = self._noise_guess(start, start["spread"])
        guess = self._effects.guess(start["spread"])
        return {**start, "parameters": torch.cat([guess, log_noise[:, None]], -1)}

    def _fit(self, start: Hyperparameters, previous: Hyperparameters) -> Hyperparameters:
        terms = self._noise_terms(start, self._pairs)
        rows, residual, profile = self._observed(start, terms.profile)
        count = self.statistics.count.view_as(terms.known)
        known = rows.pick(terms.known / count + self._excess(terms.expected))
        data = StudyData(
            *rows, residual, profile, known, start["spread"], terms.degrees, terms.squares
        )
        guess = start["parameters"]
        warm = guess if "awaited_arms" in previous else previous.get("parameters", guess)
        return {**start, "parameters": fit_effects(self._effects, data, guess, warm)}

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        count, parameters = self.statistics.count, hyperparameters["parameters"]
        noise = self._noise(hyperparameters, parameters[:, -1])
        rows, residual, row_noise = self._observed(hyperparameters, noise)

        def posterior(
            parameters: Tensor, spread: Tensor, excess: Tensor, *observed: Tensor
        ) -> tuple[Tensor, ...]:
            prior = self._effects.covariance(parameters, spread)
            prior.diagonal(dim1=-2, dim2=-1).add_(excess)
            return condition(prior, observed[0], observed[1], Rows(*observed[2:]))

        excess = self._excess(noise.view(-1, self._pairs))
        studies = parameters, hyperparameters["spread"], excess, row_noise, residual, *rows
        shift, covariance = in_chunks(posterior, *studies, numbers_each=6 * self._pairs**2)
        mean = (hyperparameters["centre"][:, None] + shift).view_as(count)
        covariance = covariance.view(*count.shape[:-2], self._pairs, self._pairs)
        return JointBelief(mean, covariance, count.clone(), noise)

    def _exported_modules(self) -> dict[str, Module]:
        fitted, count, noise = (
            self._progress.hyperparameters,
            self.statistics.count,
            self.belief.noise,
        )
        arms, contexts = count.nonzero().unbind(-1)
        terms = self._effects.modules(
            fitted["parameters"][0], fitted["spread"][0], self._excess(noise)
        )
        gp = single_task_gp(
            self._effects.inputs(arms, self.space.features[contexts]),
            self.statistics.mean[arms, contexts],
            (noise / count)[arms, contexts],
            reduce(operator.add, terms),
            self._effects.box,
            self.sign * fitted["centre"][0],
            fitted["spread"][0],
        )
        return {"gp": gp}

    def _observed(
        self, hyperparameters: Hyperparameters, noise: Tensor
    ) -> tuple[Rows, Tensor, Tensor]:
        """Each study's sampled pairs, their residuals, and the noise of their means."""
        count = self.statistics.count.view(-1, self._pairs)
        residual = (
            self.sign * self.statistics.mean.view_as(count) - hyperparameters["centre"][:, None]
        )
        rows = Rows.of(count)
        return rows, rows.pick(residual), rows.pick(noise.view_as(count) / count)
