"""The one GP under `PerArmGP` and `SharedGP`. They differ in their `Prior`."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief
from botorch_crs.models.gp.condition import Rows, condition, safe_factor
from botorch_crs.models.gp.export import single_task_gp
from botorch_crs.models.gp.noise_profile import NoiseProfile
from botorch_crs.models.gp.nugget import excess_variance
from botorch_crs.models.gp.prior import Data, Prior
from botorch_crs.models.grid_model import GridModel, Hyperparameters
from botorch_crs.models.noise import arm_moments, fit_noise_prior

_NOISE_SHARE = 0.1  # Of the outcomes' variance, until replicates say more.


class GaussianProcessModel(GridModel):
    """B separate GPs of N pairs each: one for each arm of a study, or one for the whole study.

    A GP's prior mean is the `centre` of its outcomes. Its covariance is that of the `Prior`, plus
    `excess_variance` at noisy pairs, plus a constant with the `outcome_variance`.
    """

    noise_per_pair: bool
    nugget = True
    _prior: Prior
    _exported_at: tuple[Belief, int] | None = None

    @property
    def initial_per_arm(self) -> int:
        """2(d + 1), as in the experiments of Cakmak, Zhou and Gao (2021)."""
        contexts, width = self.space.features.shape
        return min(2 * (width + 1), 2 * contexts)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief, fitted, prior = self.belief, self._progress.hyperparameters, self._prior
        parameters, level = prior.per_gp(fitted["parameters"]), fitted["outcome_variance"]
        rows, residual, noise = self._observed(fitted, belief.noise)
        excess, grid = self._excess(belief.noise), prior.context_grid

        def with_rows(points: Tensor) -> Tensor:
            return self._prior_covariance(parameters, level, excess, rows.position, points)

        factor = safe_factor(rows.columns(with_rows(grid).flatten(2)), noise, rows.seen)
        whitened = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)

        def at(block: Tensor) -> tuple[Tensor, Tensor]:
            unit = prior.to_unit(block.T)
            cross = with_rows(unit) * rows.seen[..., None, None]
            cross = torch.linalg.solve_triangular(factor, cross.flatten(2), upper=False)
            mean = fitted["centre"][:, None] + (whitened.mT @ cross)[:, 0]
            cross = cross.unflatten(2, (-1, len(unit)))
            covariance = prior.between_arms(parameters, unit) + level[:, None, None, None]
            covariance -= torch.einsum("bnkm,bnjm->bkjm", cross, cross)
            fading = prior.own_context.bump(grid, unit).square()
            variance = covariance.diagonal(dim1=1, dim2=2).mT
            variance.add_(excess.unflatten(1, (-1, len(grid))) @ fading).clamp_min_(0)
            shape = *belief.second_moments.shape[:-1], len(unit)
            return mean.view(self.num_outputs, len(unit)), covariance.reshape(shape)

        numbers = 4 * noise.shape[-1] * self.num_outputs
        mean, second = in_chunks(at, points.T, numbers_each=numbers, dim=-1)
        nearest, matches = self.space.locate(points)
        return (
            belief.mean[:, nearest].where(matches, mean),
            belief.second_moments[..., nearest].where(matches, second),
        )

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        self._export()
        return super().named_modules(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._export()
        return super().state_dict(*args, **kwargs)

    @abstractmethod
    def _as_belief(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> Belief:
        """From three grids, and the GPs' `B x N x N` covariances."""

    @abstractmethod
    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        """The model's BoTorch modules by name, from a `SingleTaskGP` for each GP."""

    def _start(self) -> Hyperparameters:
        statistics, arms = self.statistics, len(self._prior.arm_grid)
        centres, variances = (x.reshape(-1, arms) for x in arm_moments(statistics))
        outcome_variance = variances.mean(-1) + centres.var(-1, correction=0)
        start = {"centre": self.sign * centres.mean(-1), "outcome_variance": outcome_variance}
        if self.noise_variance is None:
            typical = variances.median(-1).values.repeat_interleave(arms)
            fallback = _NOISE_SHARE * typical.view(statistics.count.shape[:-1])
            start["noise_strength"], start["noise_level"] = fit_noise_prior(statistics, fallback)
        awaited = (statistics.count.sum(-1) < 2) & self.space.feasible.any(-1)
        if awaited.any():
            start["awaited_arms"] = awaited.to(outcome_variance)

        # A few replicates barely move the guess. If they happened to agree, the fit would take the
        # noise for a nugget, and no rule would ask for the replicates that could correct that.
        degrees = (statistics.count - 1).clamp_min(0).sum((-2, -1)).flatten()
        trust = (degrees / (degrees + 10)).repeat_interleave(self.num_outputs // arms)
        log_noise = (_NOISE_SHARE * outcome_variance).log().lerp(self._profile(start).guess, trust)
        return start | {"parameters": self._prior.guess(outcome_variance, log_noise)}

    def _fit(self, start: Hyperparameters, previous: Hyperparameters) -> Hyperparameters:
        noise, guess = self._profile(start), start["parameters"]
        rows, residual, profile = self._observed(start, noise.profile)
        known = noise.known / self._per_gp(self.statistics.count) + self._excess(noise.expected)
        replicates = start["outcome_variance"], noise.degrees, noise.squares
        data = Data(*rows, residual, profile, rows.pick(known), *replicates)
        # A fit made while an arm had next to no data says nothing of that arm's scale.
        warm = guess if "awaited_arms" in previous else previous.get("parameters", guess)
        return start | {"parameters": self._prior.fit(data, guess, warm)}

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        count, parameters = self.statistics.count, self._prior.per_gp(hyperparameters["parameters"])
        noise = self._profile(hyperparameters).at_level(parameters[:, -1]).view_as(count)
        rows, residual, row_noise = self._observed(hyperparameters, noise)
        excess, grid = self._excess(noise), self._prior.context_grid

        def posterior(*chunk: Tensor) -> tuple[Tensor, Tensor]:
            parameters, level, excess, noise, residual, position, seen = chunk
            every_pair = torch.arange(excess.shape[-1], device=count.device).expand_as(excess)
            prior = self._prior_covariance(parameters, level, excess, every_pair, grid)
            return condition(prior.flatten(2), noise, residual, Rows(position, seen))

        gps = parameters, hyperparameters["outcome_variance"], excess, row_noise, residual, *rows
        shift, covariance = in_chunks(posterior, *gps, numbers_each=6 * excess.shape[-1] ** 2)
        mean = (hyperparameters["centre"][:, None] + shift).view_as(count)
        return self._as_belief(mean, covariance, count.clone(), noise)

    def _prior_covariance(
        self, parameters: Tensor, level: Tensor, excess: Tensor, position: Tensor, points: Tensor
    ) -> Tensor:
        """`Prior.covariance`, with the constant and the excess."""
        prior, contexts = self._prior, len(self.space.contexts)
        covariance = prior.covariance(parameters, position, points).add_(level[:, None, None, None])
        near = prior.own_context.matrix(parameters, position % contexts, points)
        own_arm = (position // contexts)[..., None, None].expand(-1, -1, 1, len(points))
        own = excess.gather(1, position)[..., None] * near
        return covariance.scatter_add_(2, own_arm, own[:, :, None])

    def _observed(self, fitted: Hyperparameters, noise: Tensor) -> tuple[Rows, Tensor, Tensor]:
        """Each GP's sampled pairs, their residuals, and the noise of their means."""
        count, mean = self._per_gp(self.statistics.count), self._per_gp(self.statistics.mean)
        rows, residual = Rows.of(count), self.sign * mean - fitted["centre"][:, None]
        return rows, rows.pick(residual), rows.pick(self._per_gp(noise) / count)

    def _profile(self, hyperparameters: Hyperparameters) -> NoiseProfile:
        if self.noise_variance is not None:
            return NoiseProfile.known_to_be(self._per_gp(self.noise_variance))
        prior = hyperparameters["noise_strength"], hyperparameters["noise_level"]
        return NoiseProfile.learned(self.statistics, *prior, self.noise_per_pair, self._per_gp)

    def _excess(self, noise: Tensor) -> Tensor:
        """`excess_variance`, `B x N`."""
        return self._per_gp(excess_variance(noise.view_as(self.statistics.count)) * self.nugget)

    def _per_gp(self, grid: Tensor) -> Tensor:
        """A `... x K x C` grid as `B x N`."""
        return grid.reshape(-1, len(self._prior.arm_grid) * len(self.space.contexts))

    def _exported(self, name: str) -> Any:
        """One of `_as_modules`."""
        if self.statistics.rows:
            raise ValueError(
                f"batch_shape={tuple(self.statistics.count.shape[:-2])} has no BoTorch posterior; "
                "read `belief` instead."
            )
        self._export()
        return self._modules[name]

    def _export(self) -> None:
        """Build the BoTorch modules, which is slow, only when they are asked for after a change."""
        if self.statistics.rows or self._exported_at == (self.belief, len(self.belief.changes)):
            return
        belief, fitted, prior = self.belief, self._progress.hyperparameters, self._prior
        shape, gps = (-1, len(prior.arm_grid), len(self.space.contexts)), []
        grids = (
            self.statistics.mean,
            belief.noise,
            self.statistics.count,
            self._excess(belief.noise),
        )
        with torch.device(self.space.device):
            for gp, parameters in enumerate(prior.per_gp(fitted["parameters"])):
                mean, noise, count, excess = (grid.view(shape)[gp] for grid in grids)
                centre, variance = self.sign * fitted["centre"][gp], fitted["outcome_variance"][gp]
                arms, contexts = seen = count.nonzero(as_tuple=True)
                inputs = prior.inputs(arms, self.space.features[contexts])
                kernel = prior.module(parameters, variance, excess)
                rows = inputs, mean[seen], noise[seen], count[seen]
                gps.append(single_task_gp(*rows, kernel, prior.box, centre, variance))
            self._modules.update(self._as_modules(gps))
        self._exported_at = belief, len(belief.changes)
