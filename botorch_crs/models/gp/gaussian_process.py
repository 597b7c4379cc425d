"""The one GP under `PerArmGP` and `SharedGP`. They differ in their `Prior`."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.models.gp.condition import Rows, condition, left_out, safe_factor
from botorch_crs.models.gp.history import find_sites
from botorch_crs.models.gp.nugget import cell_bumps, excess_variance
from botorch_crs.models.gp.prior import Data, Guesses, Prior
from botorch_crs.models.grid_model import GridModel, Hyperparameters
from botorch_crs.models.interop.conditioned import Conditioning
from botorch_crs.models.interop.export import single_task_gp
from botorch_crs.models.noise.paired_means import paired_means
from botorch_crs.models.noise.profile import NoiseProfile
from botorch_crs.models.noise.shrinkage import arm_moments, fit_noise_prior, signal_share
from botorch_crs.models.noise.trend import NoiseTrend
from botorch_crs.models.wild import near_wild, own_noise
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams

_NOISE_SHARE = 0.1  # Of the outcomes' variance, until replicates say more.
_STRAY = 3.0  # Standard deviations.
_DEGREES_OF_KNOWN = 100.0  # Known variances count as estimates from this many replicates.


class GaussianProcessModel(Conditioning, GridModel):
    """B separate GPs of N pairs each: one for each arm of a study, or one for the whole study.

    A GP's prior mean is the `centre` of its outcomes. Its covariance is that of the `Prior`, plus
    `excess_variance` at noisy pairs, plus a constant with the `outcome_variance`.

    Its statistics and its prior are on the *sites*: the space's contexts, and then those outside it
    that have data. Its belief is on the space alone.
    """

    noise_per_pair: bool
    nugget = isolates_wild_pairs = True
    _prior: Prior
    _noise_at: tuple[Any, Tensor] | None = None
    _built_noise: Tensor
    _sites_with_outside: Tensor | None = None
    _exported_at: tuple[Belief, int] | None = None

    @property
    def initial_per_arm(self) -> int:
        """2(d + 1), as in the experiments of Cakmak, Zhou and Gao (2021)."""
        contexts, width = self.space.features.shape
        return min(2 * (width + 1), 2 * contexts)

    @property
    def has_kernel(self) -> bool:  # type: ignore[override]
        return self.space.has_metric

    @property
    @abstractmethod
    def most_quick_contexts(self) -> int:
        """The contexts up to which a step takes only milliseconds."""

    def place(self, points: Tensor, observations: Sequence[Observation]) -> list[Observation]:
        """Make room in a new model for observations outside the space, and give them their sites.

        Args:
            points: `n x d` features. An observation with the context −1 − j is at the j-th.
        """
        pairs = {(arm, context) for arm, context, _, _ in observations if context < 0}
        used = sorted({context for _, context in pairs})
        own = points[[-1 - context for context in used]]
        self._sites_with_outside, index = find_sites(
            self.space, own, *self._room_outside(len(pairs))
        )
        shape, site = (self.num_outputs, len(self._sites)), dict(zip(used, index, strict=True))
        self.statistics, self._prior = Statistics(shape, self.space.device), self._new_prior()
        self.streams = self.streams and Streams(shape, self.space.device)
        placed = [x._replace(context=site[x.context]) if x.context < 0 else x for x in observations]
        outside = (x.values for x in placed if x.context >= len(self.space.contexts))
        self.samples_outside = sum(not math.isnan(value) for values in outside for value in values)
        return placed

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief, fitted, prior = self.belief, self._progress.hyperparameters, self._prior
        nearest, matches = self.space.locate(points)
        if matches.all():
            return belief.mean[..., nearest], belief.second_moments[..., nearest]
        parameters, level = prior.per_gp(fitted["parameters"]), fitted["outcome_variance"]
        (rows, factor, whitened, excess), grid = self._factorized(), prior.context_grid

        def at(block: Tensor) -> tuple[Tensor, Tensor]:
            unit = prior.to_unit(block.T)
            cross = self._prior_covariance(parameters, level, excess, rows.position, unit)
            cross *= rows.seen[..., None, None]
            cross = torch.linalg.solve_triangular(factor, cross.flatten(2), upper=False)
            mean = fitted["centre"][:, None] + (whitened.mT @ cross)[:, 0]
            cross = cross.unflatten(2, (-1, len(unit)))
            covariance = prior.between_arms(parameters, unit) + level[:, None, None, None]
            covariance -= torch.einsum("bnkm,bnjm->bkjm", cross, cross)
            fading = cell_bumps(grid, unit).square()
            variance = covariance.diagonal(dim1=1, dim2=2).mT
            variance.add_(excess.unflatten(1, (-1, len(grid))) @ fading).clamp_min_(0)
            shape = *belief.second_moments.shape[:-1], len(unit)
            return mean.view(*belief.mean.shape[:-1], len(unit)), covariance.reshape(shape)

        numbers = 4 * factor.shape[-1] * belief.mean[..., 0].numel() + grid.numel()
        mean, second = in_chunks(at, points.T, numbers_each=numbers, dim=-1)
        return (
            belief.mean[..., nearest].where(matches, mean),
            belief.second_moments[..., nearest].where(matches, second),
        )

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        self._export()
        return super().named_modules(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._export()
        return super().state_dict(*args, **kwargs)

    def _state(self) -> dict[str, Any]:
        names = "_built_noise", "_sites_with_outside"
        return super()._state() | {name: getattr(self, name, None) for name in names}

    def _take_state(self, attributes: dict[str, Any]) -> None:
        super()._take_state(attributes)
        self._prior, self._noise_at = self._new_prior(), None
        self._export()  # A parent module goes on to load these.

    @property
    def _sites(self) -> Tensor:
        return self.space.features if self._sites_with_outside is None else self._sites_with_outside

    @property
    def _known_noise(self) -> Tensor | None:
        """`noise_variance` on the sites, of which each has that of the nearest context."""
        if self.noise_variance is None or self._sites_with_outside is None:
            return self.noise_variance
        return self.noise_variance[:, self.space.locate(self._sites)[0]]

    @abstractmethod
    def _new_prior(self) -> Any:
        """The `Prior` on the sites."""

    @abstractmethod
    def _room_outside(self, pairs: int) -> tuple[int, int]:
        """`most_exact` and `cells` for `find_sites`, with this many pairs outside the space."""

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
        start |= self._noise_start(variances.median(-1).values.repeat_interleave(arms))

        def of_each_gp(by_study: Tensor) -> Tensor:
            flat = by_study.reshape(self.batch_shape.numel(), by_study.shape[-1])
            return flat.repeat_interleave(self.num_outputs // arms, 0)

        # A few replicates barely move the guess. If they happened to agree, the fit would take the
        # noise for a nugget, and no rule would ask for the replicates that could correct that.
        degrees = of_each_gp((statistics.count - 1).clamp_min(0).sum((-2, -1))[..., None])[:, 0]
        profile, trust = self._profile(start), degrees / (degrees + 10)
        signal = signal_share(statistics, profile.expected.view_as(statistics.count))
        guesses = Guesses(
            centres,
            variances,
            log_noise=(_NOISE_SHARE * outcome_variance).log().lerp(profile.guess, trust),
            slopes=of_each_gp(start["noise_slope"] / 2),
            sampled=statistics.count.sign().view(len(centres), arms, -1).sum(1),
            signal=of_each_gp(signal[..., None])[:, 0],
        )
        return start | {"parameters": self._prior.guess(guesses)}

    def _noise_start(self, typical: Tensor) -> Hyperparameters:
        """From the `typical` variance of the outcomes, one for each arm of each study."""
        moments, positions = self.statistics.moments, self._prior.positions
        if (known := self._known_noise) is not None:
            degrees = torch.full_like(moments.samples, _DEGREES_OF_KNOWN)
            return {"noise_slope": NoiseTrend.of(degrees, degrees * known, positions).slope}
        fallback = _NOISE_SHARE * typical.view(moments.samples.shape[:-1])
        prior = fit_noise_prior(moments, fallback, positions)
        return dict(zip(("noise_strength", "noise_level", "noise_slope"), prior, strict=True))

    def _tame_start(self) -> tuple[Self, Hyperparameters]:
        tame, start = super()._tame_start()
        if "wild" in start and self.has_kernel:
            near = near_wild(start["wild"] > 0, self.statistics.count > 0, self._prior.context_grid)
            start["near_wild"] = near * start["tame_limit"][..., None, None].square()
        awaited = (self.statistics.count.sum(-1) < 2) & self.space.feasible.any(-1)
        return tame, start | ({"awaited_arms": awaited.double()} if awaited.any() else {})

    def _fit(self, start: Hyperparameters, previous: Hyperparameters) -> Hyperparameters:
        guess = start["parameters"]
        # A fit made while an arm had next to no data says nothing of that arm's scale.
        warm = guess if "awaited_arms" in previous else previous.get("parameters", guess)
        return start | {"parameters": self._prior.fit(self._data(start), guess, warm)}

    def _data(self, start: Hyperparameters) -> Data:
        if self.streams is not None:  # The noise is estimated apart, and the fit takes it as known.
            known = expected = self._paired_noise({})
            noise = NoiseProfile.known_to_be(self._per_gp(self.statistics.count))
        else:
            noise = self._profile(start)
            known, expected = noise.known, noise.expected
        rows, residual, of_means = self._observed(start, known)
        of_means = of_means + rows.pick(self._uncorrelated(self._excess(expected, start)))
        profile = rows.pick(noise.profile / self._per_gp(self.statistics.count))
        replicates = noise.degrees, noise.squares
        return Data(*rows, residual, profile, of_means, start["outcome_variance"], *replicates)

    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        parameters = self._prior.per_gp(hyperparameters["parameters"])
        widening, inside = self._widening(parameters), len(self.space.contexts)
        if self.streams is not None:
            noise = self._paired_noise(hyperparameters) * widening
            paired: Any = self._with_noise(hyperparameters, noise, noise.diagonal(0, -2, -1).mT)
            position = self.streams.position[..., :inside].clone()
            return paired.paired(noise[..., :inside, :, :], position)

        profile = self._tamed(hyperparameters)._profile(hyperparameters)
        noise = profile.at_level(parameters[:, -1]) * widening
        if "wild" in hyperparameters and self.noise_variance is None:
            noise += self._per_gp(own_noise(self.statistics.moments, hyperparameters["wild"]))
        belief = self._with_noise(hyperparameters, noise, noise)
        if self.noise_variance is not None or not self.noise_per_pair:
            return belief
        # One sample that is far from its prediction may be a rare event. Its pair is checked again.
        miss, variance = left_out(belief, self.sign * self.statistics.mean[..., :inside])
        stray = (belief.count == 1) & (miss.square() > _STRAY**2 * variance)
        if not stray.any():
            return belief
        noise.view_as(self.statistics.count)[..., :inside] += miss.square().where(stray, 0.0)
        return self._with_noise(hyperparameters, noise, noise)

    def _with_noise(self, fitted: Hyperparameters, noise: Tensor, marginal: Tensor) -> Belief:
        """`_posterior`, for the `_noise` and its variances."""
        self._built_noise, count, inside = noise, self.statistics.count, len(self.space.contexts)
        grids = (x[..., :inside].clone() for x in (count, marginal.reshape(count.shape)))
        return self._posterior(fitted, noise, *grids)

    def _widening(self, parameters: Tensor) -> float:
        """1 + p / n, for learned noise. A study's p hyperparameters are fitted to the n samples
        whose error they then judge, which flatters them by about that much (Akaike, 1970)."""
        if self.noise_variance is not None or not self.noise_per_pair:
            return 1.0
        fitted = parameters.numel() / self.batch_shape.numel()
        if self.streams is not None:  # The table is symmetric.
            fitted -= math.comb(self.num_outputs + 1, 2)
        return 1 + fitted / max(fitted, self.statistics.total)

    def _posterior(
        self, fitted: Hyperparameters, noise: Tensor, count: Tensor, marginal: Tensor
    ) -> Belief:
        rows, residual, of_means = self._observed(fitted, noise)
        excess, grid = self._excess(noise, fitted), self._prior.context_grid

        arms, inside = len(self._prior.arm_grid), len(self.space.contexts)
        pairs, size = rows.after_grid(arms, inside, len(grid)), arms * inside

        def posterior(*chunk: Tensor) -> tuple[Tensor, Tensor]:
            parameters, level, excess, of_means, residual, pairs, position, seen = chunk
            prior = self._prior_covariance(parameters, level, excess, pairs, grid).flatten(2)
            rows = Rows(position, seen)
            noise = rows.noise_matrix(of_means, len(grid))
            if len(grid) == inside:
                return condition(prior, noise, residual, rows)
            shift, covariance = condition(
                Rows(pairs, seen).columns(prior),
                noise,
                residual,
                rows.among(pairs, arms * len(grid)),
            )
            return shift[:, :size], covariance[:, :size, :size].contiguous()

        parameters = self._prior.per_gp(fitted["parameters"])
        gps = parameters, fitted["outcome_variance"], excess, of_means, residual, pairs, *rows
        numbers = 7 * pairs.shape[-1] * excess.shape[-1]
        shift, covariance = in_chunks(posterior, *gps, numbers_each=numbers)
        mean = (fitted["centre"][:, None] + shift).view(count.shape)
        return self._as_belief(mean, covariance, count, marginal)

    def _factorized(self) -> tuple[Rows, Tensor, Tensor, Tensor]:
        """For predictions: the rows, the Cholesky factor L of their covariance, L⁻¹ times their
        residuals, and the `_excess`."""
        noise, fitted = self._noise, self._progress.hyperparameters
        (rows, residual, of_means), excess = (
            self._observed(fitted, noise),
            self._excess(noise, fitted),
        )
        parameters, grid = self._prior.per_gp(fitted["parameters"]), self._prior.context_grid
        prior = self._prior_covariance(
            parameters, fitted["outcome_variance"], excess, rows.position, grid
        )
        factor = safe_factor(
            rows.columns(prior.flatten(2)), rows.noise_matrix(of_means, len(grid)), rows.seen
        )
        whitened = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)
        return rows, factor, whitened, excess

    def _prior_covariance(
        self, parameters: Tensor, level: Tensor, excess: Tensor, position: Tensor, points: Tensor
    ) -> Tensor:
        """`Prior.covariance`, with the constant and the excess."""
        prior, contexts = self._prior, len(self._sites)
        covariance = prior.covariance(parameters, position, points).add_(level[:, None, None, None])
        near = cell_bumps(prior.context_grid, points)[position % contexts]
        own_arm = (position // contexts)[..., None, None].expand(-1, -1, 1, len(points))
        own = excess.gather(1, position)[..., None] * near
        return covariance.scatter_add_(2, own_arm, own[:, :, None])

    def _observed(self, fitted: Hyperparameters, noise: Tensor) -> tuple[Rows, Tensor, Tensor]:
        """Each GP's rows, their residuals, and the noise of their means as `Data` has it."""
        count = self._per_gp(self.statistics.count)
        if self.streams is None:
            mean, of_means = self.statistics.mean, self._uncorrelated(self._per_gp(noise) / count)
        else:
            mean, of_means = paired_means(self.streams, self.statistics, noise)
            of_means = of_means.transpose(-3, -2).reshape(*count.shape, -1)
        rows, residual = (
            self._prior.rows(count),
            self.sign * self._per_gp(mean) - fitted["centre"][:, None],
        )
        return rows, rows.pick(residual), rows.pick(of_means)

    def _uncorrelated(self, variance: Tensor) -> Tensor:
        """`B x N` variances as covariances with the A arms of each pair's context."""
        arms, contexts = len(self._prior.arm_grid), len(self._sites)
        arm = torch.arange(arms * contexts, device=variance.device) // contexts
        return variance[..., None].where(one_hot(arm, arms), 0.0)

    @property
    def _noise(self) -> Tensor:
        """The belief's noise on the sites: `B x N`, or under pairing `noise_covariance`."""
        _ = self.belief  # Building it sets the noise.
        return self._built_noise

    def _paired_noise(self, fitted: Hyperparameters) -> Tensor:
        """`_noise_covariance`, which a fit and the belief after it both need."""
        if (
            "wild" in fitted
            or self._noise_at is None
            or self._noise_at[0] != self.statistics.version
        ):
            noise = self._noise_covariance(fitted, self._known_noise, self._prior.positions)
            self._noise_at = None if "wild" in fitted else self.statistics.version, noise
        return self._noise_at[1]

    def _profile(self, hyperparameters: Hyperparameters) -> NoiseProfile:
        if (known := self._known_noise) is not None:
            return NoiseProfile.known_to_be(self._per_gp(known))
        prior = hyperparameters["noise_strength"], hyperparameters["noise_level"]
        return NoiseProfile.learned(self.statistics, *prior, self.noise_per_pair, self._per_gp)

    def _excess(self, noise: Tensor, fitted: Hyperparameters) -> Tensor:
        """`excess_variance`, `B x N`. Under pairing, of the noise that no other arm shares."""
        if self.streams is not None:
            noise = torch.linalg.inv_ex(noise).inverse.diagonal(dim1=-2, dim2=-1).mT.reciprocal()
        prior, shape = self._prior, self.statistics.count.shape
        noise = noise.reshape(shape) * (fitted.get("wild", 0.0) == 0)
        trend = (fitted["noise_slope"] @ prior.positions.T).exp()[..., None, :]
        offered = prior.on_grid(prior.per_gp(fitted["parameters"])).view(shape)
        excess = excess_variance(noise, trend, offered) * self.nugget
        excess = excess + fitted.get("wild", 0.0) + fitted.get("near_wild", 0.0)
        return self._per_gp(excess)

    def _per_gp(self, grid: Tensor) -> Tensor:
        """A `... x K x C` grid as `B x N`."""
        return grid.reshape(-1, len(self._prior.arm_grid) * len(self._sites))

    def _refuse_batch(self) -> None:
        if self.statistics.rows:
            raise ValueError(
                f"batch_shape={tuple(self.statistics.count.shape[:-2])} has no BoTorch posterior; "
                "read `belief` instead."
            )

    def _exported(self, name: str) -> Any:
        """One of `_as_modules`."""
        self._refuse_batch()
        if self.streams is not None:
            raise ValueError(
                "A SingleTaskGP cannot hold the correlated noise of common_random_numbers=True; "
                "use this model's own `posterior`."
            )
        self._export()
        return self._modules[name]

    def _export(self) -> None:
        """Build the BoTorch modules, which is slow, only when they are asked for after a change."""
        if self.statistics.rows or self.streams is not None:
            return
        if self._exported_at == (self.belief, len(self.belief.changes)):
            return
        belief, fitted, prior = self.belief, self._progress.hyperparameters, self._prior
        shape, gps = (-1, len(prior.arm_grid), len(self._sites)), []
        grids = (
            self.statistics.mean,
            self._noise,
            self.statistics.count,
            self._excess(self._noise, fitted),
        )
        with torch.device(self.space.device):
            for gp, parameters in enumerate(prior.per_gp(fitted["parameters"])):
                mean, noise, count, excess = (grid.reshape(shape)[gp] for grid in grids)
                centre, variance = self.sign * fitted["centre"][gp], fitted["outcome_variance"][gp]
                arms, contexts = seen = count.nonzero(as_tuple=True)
                inputs = prior.inputs(arms, self._sites[contexts])
                kernel = prior.module(parameters, variance, excess)
                rows = inputs, mean[seen], noise[seen], count[seen]
                gps.append(single_task_gp(*rows, kernel, prior, centre, variance))
            self._modules.update(self._as_modules(gps))
        self._exported_at = belief, len(belief.changes)
