"""The solver of `SharedGP` on categories, whose fit and posterior cost O(CK³) and not O(K³C³).

There the terms add up to a `Hierarchy`. Its common effects are one for each arm, times the
context's scale, and the constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.models.gp.context_scales import candidate_scales, posterior_scales
from botorch_crs.models.gp.hierarchy import Effects, Hierarchy, factor_among
from botorch_crs.models.gp.kernels import Factor, Scaled
from botorch_crs.models.gp.prior import Data, Score
from botorch_crs.models.gp.rows import Rows
from botorch_crs.models.gp.shared_prior import SharedPrior, factor_matrices
from botorch_crs.models.gp.solver import Misses, System
from botorch_crs.models.noise.sample_noise import SampleNoise


class _Part(NamedTuple):
    """Some terms' sum between the arms (`R x K x K`), and its derivatives (`R x p x K x K`)."""

    matrix: Tensor
    slopes: Tensor


class _Parts(NamedTuple):
    """The terms at a scale of 1: the contexts' levels, the interactions and the arms' effects."""

    context: _Part
    interaction: _Part
    arm: _Part
    level_variance: Tensor

    def at(self, scales: Tensor) -> Effects:
        """With `R x C` scales."""
        scales = scales[..., None, None]
        own = self.context.matrix[:, None] + scales.square() * self.interaction.matrix[:, None]
        by_arm = scales * torch.ones_like(own[0, 0, 0]).diag()
        loadings = torch.cat([by_arm, torch.ones_like(by_arm[..., :1])], -1)
        common = torch.nn.functional.pad(self.arm.matrix, (0, 1, 0, 1))
        common[:, -1, -1] = self.level_variance
        return Effects(own, loadings, common)


@dataclass(frozen=True, eq=False)
class ByContext:
    """For a `SharedPrior` whose contexts have no metric."""

    prior: SharedPrior

    def rows(self, count: Tensor) -> Rows:
        every_pair = torch.arange(count.shape[-1], device=count.device).expand_as(count)
        return Rows(every_pair, count.sign())

    def likelihood(self, parameters: Tensor, data: Data) -> Score:
        def of_some(some: Tensor, *fields: Tensor) -> Score:
            return self._likelihood(some, Data(*fields))

        numbers = 12 * data.known_noise[0].numel()
        return Score(*in_chunks(of_some, parameters, *data, numbers_each=numbers))

    def rescaled(self, parameters: Tensor, data: Data, noise: SampleNoise) -> Tensor:
        parts = self._parts(parameters, data.level_variance)
        residual = self._by_context(data.residual)
        seen = self._by_context(data.seen)
        of_means = self._by_context(data.noise(self.prior.log_noise(parameters)))
        prior = parts.at(parameters[:, self.prior.context_scales])
        hierarchy = Hierarchy.of(prior, of_means, seen)
        mean, covariance = hierarchy.effects_by_the_others(prior, residual)

        def log_likelihood(scale: Tensor) -> Tensor:
            own, loadings, _ = parts.at(scale.expand(len(seen), 1))
            of_effects = loadings @ covariance @ loadings.mT
            factor, failed = factor_among(own + of_effects + of_means, seen)
            miss = (residual[..., None] - loadings @ mean) * seen[..., None]
            whitened = torch.linalg.solve_triangular(factor, miss, upper=False)[..., 0]
            misfit = factor.diagonal(dim1=-2, dim2=-1).log() + whitened.square() / 2
            return -misfit.sum(-1).masked_fill(failed, 1e300)

        by_scale = torch.stack([log_likelihood(x) for x in candidate_scales(residual)], -1)
        rescaled = parameters.clone()
        rescaled[:, self.prior.context_scales] = posterior_scales(by_scale, noise.marginal)
        return rescaled

    def left_out(self, system: System) -> Misses:
        seen = self._by_context(system.rows.seen)
        hierarchy = Hierarchy.of(self._effects(system), self._by_context(system.of_means), seen)
        solved = hierarchy.solve(self._by_context(system.residual)[..., None])[..., 0]
        precision = hierarchy.inverse_blocks.diagonal(dim1=-2, dim2=-1)
        return Misses(solved.mT.flatten(1), precision.mT.flatten(1))

    def belief(self, system: System, count: Tensor, noise: Tensor) -> Belief:
        prior = self._effects(system)
        seen = self._by_context(system.rows.seen)
        of_means = self._by_context(system.of_means)
        hierarchy = Hierarchy.of(prior, of_means, seen)
        residual = self._by_context(system.residual)
        shift, own, loadings = hierarchy.posterior(prior, of_means, residual, seen)
        mean = (system.centre[:, None, None] + shift.mT).reshape(count.shape).contiguous()

        def by_study(part: Tensor) -> Tensor:
            return part.reshape(*count.shape[:-2], *part.shape[1:])

        common = by_study(hierarchy.common)
        return HierarchicalBelief(mean, by_study(own), by_study(loadings), common, count, noise)

    def _by_context(self, flat: Tensor) -> Tensor:
        """`R x N` entries as `R x C x K`, or `R x N x K` as `R x C x K x K`."""
        return flat.unflatten(1, (self.prior.arms_per_gp, -1)).transpose(1, 2)

    def _effects(self, system: System) -> Effects:
        parts = self._parts(system.parameters, system.level_variance)
        prior = parts.at(system.parameters[:, self.prior.context_scales])
        return prior._replace(own=prior.own + self._by_context(system.excess).diag_embed())

    def _parts(self, parameters: Tensor, level_variance: Tensor) -> _Parts:
        terms = self.prior.terms
        matrices, slopes = factor_matrices([term.arms for term in terms], parameters)
        variances = self.prior.variances(parameters)[..., None, None]
        matrices = matrices * variances
        by_part = matrices.new_zeros(3, len(matrices), self.prior.kernel_size, *matrices.shape[-2:])
        context, interaction, arm = by_part

        def side_of(contexts: Factor) -> Tensor:
            if not isinstance(contexts, Scaled):
                return context
            return interaction if contexts.inner is self.prior.own_context else arm

        sides = [side_of(term.contexts) for term in terms]
        for term, matrix in enumerate(matrices.unbind(1)):
            sides[term][:, term] = matrix  # A term is its own derivative in its log variance.
        for slope in slopes:
            sides[slope.term][:, slope.own] += slope.matrices * variances[:, slope.term, None]

        def summed(slopes: Tensor) -> _Part:
            return _Part(slopes[:, : len(terms)].sum(1), slopes)

        return _Parts(summed(context), summed(interaction), summed(arm), level_variance)

    def _likelihood(self, parameters: Tensor, data: Data) -> Score:
        """As in `Dense`, with W summed over its blocks."""
        residual = self._by_context(data.residual)
        parts = self._parts(parameters, data.level_variance)
        scales = parameters[:, self.prior.context_scales, None]
        log_noise = self.prior.log_noise(parameters)
        learned = self._by_context(data.learned_noise(log_noise))
        noise = self._by_context(data.known_noise) + learned
        hierarchy = Hierarchy.of(parts.at(scales[..., 0]), noise, self._by_context(data.seen))
        alpha = hierarchy.solve(residual[..., None])[..., 0]
        overall = (scales * alpha).sum(1, keepdim=True)

        blocks = hierarchy.inverse_blocks - alpha[..., :, None] * alpha[..., None, :]
        information = hierarchy.information
        whole = (information - information @ hierarchy.common @ information)[:, :-1, :-1]
        sensitivities = (
            (parts.context, blocks.sum(1)),
            (parts.interaction, (scales[..., None].square() * blocks).sum(1)),
            (parts.arm, whole - overall.mT @ overall),
        )
        by_part = [(part.slopes * each[:, None]).sum((-2, -1)) for part, each in sensitivities]
        traces = torch.stack(by_part).sum(0)
        noise_trace = (learned * blocks).sum((1, 2, 3))

        moved = alpha[:, None] @ parts.context.slopes
        moved += (scales.square() * alpha)[:, None] @ parts.interaction.slopes
        moved += scales[:, None] * (overall[:, None] @ parts.arm.slopes)
        moved = torch.cat([moved.movedim(1, -1), learned @ alpha[..., None]], -1)
        of_means = Score(
            value=(hierarchy.log_determinant + (residual * alpha).sum((1, 2))) / 2,
            gradient=torch.cat([traces, noise_trace[:, None]], 1) / 2,
            curvature=moved.flatten(1, 2).mT @ hierarchy.solve(moved).flatten(1, 2) / 2,
            explained=(moved * alpha[..., None]).sum((1, 2)),
        )
        return of_means.with_replicates(log_noise, data)
