"""An independent GP over the contexts for each arm."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import LikelihoodList
from torch import Tensor
from torch.nn import Module, ModuleList

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief, PerArmBelief
from botorch_crs.models.gaussian_process import (
    GaussianProcessModel,
    single_task_gp,
    to_unit,
    unit_box,
)
from botorch_crs.models.grid_model import Hyperparameters
from botorch_crs.models.kernels import Matern, UserKernel, scaled
from botorch_crs.models.likelihood import Rows, condition, safe_factor
from botorch_crs.models.noise import arm_spreads
from botorch_crs.models.nugget import ExcessKernel, NuggetKernel
from botorch_crs.models.per_arm_fit import ArmData, fit_arms, prior_covariance
from botorch_crs.space import Space

_LOG_NUGGET = math.log(1e-2)
_LOG_JITTER = math.log(1e-10)


class PerArmGP(GaussianProcessModel, ModelListGP):  # type: ignore[misc]
    """A `ModelListGP` with a `SingleTaskGP` per arm (Cakmak, Zhou and Gao, 2021).

    Arm k's prior covariance is s_k (κ(c, c') + η_k 1[c = c']) + b_k, on contexts scaled to the unit
    cube. κ is the kernel, the nugget η lets a pair depart from the smooth surface, and b is the
    doubt about the arm's level. Each `SingleTaskGP` has a row per sampled context: the mean of its
    n samples, with noise σ² / n. They are built when asked for, and agree with `belief`.

    Args:
        space: The arms, and contexts with a metric.
        noise_variance: σ², a scalar or `K x C`. None learns it.
        kernel: κ: any GPyTorch kernel, of which each arm gets a copy. None is Matérn 5/2.
        nugget: False sets η to 0, as in the paper.
        noise_per_pair: False learns one σ² per arm, as in the paper.
        share_hyperparameters: Let the arms' hyperparameters inform each other through a common
            prior. False fits each arm alone, as in the paper.
        maximize, refit_every, batch_shape: As for `GridModel`. The paper has `refit_every=10`.

    Example:
        >>> model = PerArmGP(Space(2, [0.0, 0.5, 1.0]), noise_variance=0.01)
        >>> for arm, context, value in [(0, 0, 1.0), (0, 2, 2.0), (1, 0, 3.0), (1, 2, 0.0)]:
        ...     model.observe(arm, context, value)
        >>> model.posterior(model.space.features).mean.shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
        kernel: Kernel | None = None,
        nugget: bool = True,
        noise_per_pair: bool = True,
        share_hyperparameters: bool = True,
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
        if not space.has_metric:
            raise ValueError(
                "PerArmGP needs contexts that are numbers, and these are categories; use model="
                '"independent" or "shared", or give each context features.'
            )
        self.nugget = nugget
        self.noise_per_pair = noise_per_pair
        self.share_hyperparameters = share_hyperparameters
        width, device = space.features.shape[-1], space.device
        self._family = (
            Matern(width, device) if kernel is None else UserKernel(kernel, width, device)
        )
        self._box = unit_box(space.features)
        self._points = to_unit(space.features, self._box)

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return (4 * arms + 12) * contexts**2 + 60 * arms * contexts

    @property
    def models(self) -> ModuleList:  # type: ignore[override]
        """The K `SingleTaskGP`s, up to date."""
        return self._exported("models")

    @property
    def likelihood(self) -> LikelihoodList:
        """Their likelihoods."""
        return self._exported("likelihood")

    def condition_on_observations(self, *args: Any, **kwargs: Any) -> Any:
        """A plain `ModelListGP` with further rows. Their variances go in `noise`."""
        return ModelListGP(*self.models).condition_on_observations(*args, **kwargs)

    def subset_output(self, idcs: list[int]) -> Any:
        """A plain `ModelListGP` of some arms."""
        return ModelListGP(*self.models).subset_output(idcs)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief, fitted = self.belief, self._progress.hyperparameters
        parameters, spread = self._arm_parameters(fitted), fitted["spread"]
        rows, residual, noise = self._observed(fitted, belief.noise)
        known, kernel_parameters = self._points[rows.position], parameters[:, :-3]
        correlation = self._family.matrix(kernel_parameters, known, known)
        identity = torch.eye(known.shape[1], dtype=known.dtype, device=known.device)
        observed = prior_covariance(correlation, identity, parameters, spread)
        excess = self._excess(belief.noise)
        factor = safe_factor(observed, noise + rows.pick(excess), rows.seen)
        whitened = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)

        nugget = NuggetKernel(self._points)

        def between_contexts(block: Tensor) -> tuple[Tensor, Tensor]:
            unit = to_unit(block.T, self._box).expand(len(known), -1, -1)
            bumps = nugget.forward(self._points, unit[0])
            near, same = bumps[rows.position], bumps.new_ones(())
            correlation = self._family.matrix(kernel_parameters, known, unit)
            cross = prior_covariance(correlation, near, parameters, spread) * rows.seen[..., None]
            cross += rows.pick(excess)[..., None] * near
            cross = torch.linalg.solve_triangular(factor, cross, upper=False)
            own = self._family.diagonal(kernel_parameters, unit)[:, None]
            variance = prior_covariance(own, same, parameters, spread)[:, 0] - cross.square().sum(1)
            variance += excess @ bumps.square()
            return fitted["centre"][:, None] + (whitened.mT @ cross)[:, 0], variance.clamp_min(0)

        mean, variance = in_chunks(
            between_contexts, points.T, numbers_each=4 * noise.numel(), dim=1
        )
        nearest, matches = self.space.locate(points)
        return (
            belief.mean[:, nearest].where(matches, mean),
            belief.variance[:, nearest].where(matches, variance),
        )

    def _start(self) -> Hyperparameters:
        centre, spread = arm_spreads(self.statistics)
        start = {"centre": self.sign * centre, "spread": spread, **self._noise_start(spread)}
        log_noise = self._noise_guess(start, spread)
        log_nugget = torch.full_like(log_noise, _LOG_NUGGET if self.nugget else _LOG_JITTER)
        variances = torch.stack([spread.flatten().log(), log_nugget, log_noise], -1)
        guess = torch.cat([self._family.start.expand(len(variances), -1), variances], -1)
        guess = guess.unflatten(0, (-1, self.num_outputs if self.share_hyperparameters else 1))
        start["parameters"] = torch.cat([guess, guess.median(1, keepdim=True).values], 1)
        return start

    def _fit(self, start: Hyperparameters, previous: Hyperparameters) -> Hyperparameters:
        terms = self._noise_terms(start, len(self._points))
        rows, residual, profile = self._observed(start, terms.profile)
        count = self.statistics.count.view_as(terms.known)
        known = rows.pick(terms.known / count + self._excess(terms.expected))
        data = ArmData(
            self._points[rows.position],
            residual,
            rows.seen,
            profile,
            known,
            start["spread"].flatten(),
            terms.degrees,
            terms.squares,
        )
        guess = start["parameters"]
        # A fit made while an arm had next to no data says nothing of that arm's scale.
        warm = guess if "awaited_arms" in previous else previous.get("parameters", guess)
        fitted = fit_arms(self._family, data, guess[:, :-1], warm, nugget=self.nugget)
        return {**start, "parameters": fitted}

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        count, contexts = self.statistics.count, len(self._points)
        parameters = self._arm_parameters(hyperparameters)
        noise = self._noise(hyperparameters, parameters[:, -1])
        rows, residual, row_noise = self._observed(hyperparameters, noise)

        identity = torch.eye(contexts, dtype=count.dtype, device=count.device)

        def posterior(
            parameters: Tensor, spread: Tensor, excess: Tensor, *observed: Tensor
        ) -> tuple[Tensor, ...]:
            points = self._points.expand(len(parameters), -1, -1)
            correlation = self._family.matrix(parameters[:, :-3], points, points)
            prior = prior_covariance(correlation, identity, parameters, spread)
            prior.diagonal(dim1=-2, dim2=-1).add_(excess)
            return condition(prior, observed[0], observed[1], Rows(*observed[2:]))

        excess = self._excess(noise).flatten(0, -2)
        arms = parameters, hyperparameters["spread"].flatten(), excess, row_noise, residual, *rows
        shift, covariance = in_chunks(posterior, *arms, numbers_each=6 * contexts**2)
        mean = hyperparameters["centre"][..., None] + shift.view_as(count)
        covariance = covariance.view(*count.shape, contexts)
        return PerArmBelief(mean, covariance, count.clone(), noise)

    @staticmethod
    def _arm_parameters(hyperparameters: Hyperparameters) -> Tensor:
        return hyperparameters["parameters"][:, :-1].flatten(0, 1)

    def _observed(
        self, hyperparameters: Hyperparameters, noise: Tensor
    ) -> tuple[Rows, Tensor, Tensor]:
        """Each arm's sampled contexts, their residuals, and the noise of their means."""
        count = self.statistics.count.flatten(0, -2)
        residual = self.sign * self.statistics.mean - hyperparameters["centre"][..., None]
        rows = Rows.of(count)
        return rows, rows.pick(residual.view_as(count)), rows.pick(noise.view_as(count) / count)

    def _exported_modules(self) -> dict[str, Module]:
        plain = ModelListGP(*map(self._arm_gp, range(self.num_outputs))).eval()
        return {"models": plain.models, "likelihood": plain.likelihood}

    def _arm_gp(self, arm: int) -> SingleTaskGP:
        fitted, count = self._progress.hyperparameters, self.statistics.count[arm]
        parameters, spread = self._arm_parameters(fitted)[arm], fitted["spread"][arm]
        scale = parameters[-3].exp() / spread
        kernel = (
            scaled(self._family.module(parameters[:-3]), scale)
            + scaled(NuggetKernel(self._points), scale * parameters[-2].exp())
            + ExcessKernel(self._points, self._excess(self.belief.noise)[arm] / spread)
            + scaled(None, torch.ones_like(scale))
        )
        seen, noise = count > 0, self.belief.noise[arm] / count
        rows = self.space.features[seen], self.statistics.mean[arm, seen], noise[seen]
        return single_task_gp(*rows, kernel, self._box, self.sign * fitted["centre"][arm], spread)
