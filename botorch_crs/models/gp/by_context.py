"""The solver of `SharedGP` on categories, whose fit and posterior cost O(CK³) and not O(K³C³).

There the terms add up to f(·, c) = u + e_c: effects of the arms u ~ N(0, M) that all contexts
share, and each context's own departure e_c ~ N(0, B). Given u the contexts are independent, so
Woodbury's identity leaves only `K x K` matrices to invert.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.models.gp.prior import Data, Score
from botorch_crs.models.gp.rows import Rows
from botorch_crs.models.gp.shared_prior import SharedPrior, factor_matrices
from botorch_crs.models.gp.solver import System


class Covariances(NamedTuple):
    """B and M (`R x K x K`), and their derivatives in the terms' parameters (`R x p x K x K`)."""

    own: Tensor
    common: Tensor
    own_slopes: Tensor
    common_slopes: Tensor


class Hierarchy(NamedTuple):
    """What the means of R studies say about u.

    Attributes:
        precision: The inverse of B plus the means' noise, for sampled arms, `R x C x K x K`.
        common: The posterior covariance of u, `R x L x L`.
        log_determinant: Of the covariance A of all the means, `R`.
    """

    precision: Tensor
    common: Tensor
    log_determinant: Tensor

    @classmethod
    def of(cls, own: Tensor, common: Tensor, noise: Tensor, seen: Tensor) -> "Hierarchy":
        """From B and the noise (each `R x C x K x K`), M (`R x K x K`) and `seen` (`R x C x K`)."""
        both = seen[..., :, None] * seen[..., None, :]
        factor, failed = torch.linalg.cholesky_ex((own + noise) * both + (1 - seen).diag_embed())
        identity = torch.eye(seen.shape[-1], dtype=seen.dtype, device=seen.device)
        half = torch.linalg.solve_triangular(factor, identity, upper=False) * both
        precision = half.mT @ half
        coupling = identity + common @ precision.sum(1)
        posterior = torch.linalg.solve_ex(coupling, common).result
        logs = (
            2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((1, 2)) + coupling.slogdet().logabsdet
        )
        return cls(
            precision, (posterior + posterior.mT) / 2, logs.masked_fill(failed.any(-1), torch.inf)
        )

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ times `R x C x K x m` vectors."""
        alone = self.precision @ vectors
        return alone - self.precision @ (self.common @ alone.sum(1))[:, None]

    def posterior(
        self, own: Tensor, noise: Tensor, residual: Tensor, seen: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The shift of the means (`R x C x K`), and S and G of a `HierarchicalBelief`."""
        gain = own @ self.precision
        # For sampled arms, 1 − gain cancels when the noise is tiny. The other form does not.
        rest = torch.ones_like(seen).diag_embed() - gain
        loadings = (noise @ self.precision).where(seen[..., None] > 0, rest)
        effects = self.common @ (self.precision @ residual[..., None]).sum(1)
        shift = gain @ residual[..., None] + loadings @ effects[:, None]
        covariance = loadings @ own
        return shift[..., 0], (covariance + covariance.mT) / 2, loadings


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

        numbers = 8 * data.known_noise[0].numel()
        return Score(*in_chunks(of_some, parameters, *data, numbers_each=numbers))

    def belief(self, system: System, count: Tensor, noise: Tensor) -> Belief:
        seen = self._by_context(system.rows.seen)
        of_means = self._by_context(system.of_means)
        prior = self._covariances(system.parameters, system.level_variance)
        own = prior.own[:, None] + self._by_context(system.excess).diag_embed()
        hierarchy = Hierarchy.of(own, prior.common, of_means, seen)
        residual = self._by_context(system.residual)
        shift, own, loadings = hierarchy.posterior(own, of_means, residual, seen)
        mean = (system.centre[:, None, None] + shift.mT).reshape(count.shape).contiguous()

        def by_study(part: Tensor) -> Tensor:
            return part.reshape(*count.shape[:-2], *part.shape[1:])

        common = by_study(hierarchy.common)
        return HierarchicalBelief(mean, by_study(own), by_study(loadings), common, count, noise)

    def _by_context(self, flat: Tensor) -> Tensor:
        """`R x N` entries as `R x C x K`, or `R x N x K` as `R x C x K x K`."""
        return flat.unflatten(1, (self.prior.arms_per_gp, -1)).transpose(1, 2)

    def _covariances(self, parameters: Tensor, level_variance: Tensor) -> Covariances:
        terms = self.prior.terms
        matrices, slopes = factor_matrices([term.arms for term in terms], parameters)
        variances = self.prior.variances(parameters)[..., None, None]
        matrices = matrices * variances
        shape = len(matrices), self.prior.kernel_size, *matrices.shape[-2:]
        own = matrices.new_zeros(shape)
        common = matrices.new_zeros(shape)
        sides = [own if term.contexts is self.prior.own_context else common for term in terms]
        for term, matrix in enumerate(matrices.unbind(1)):
            sides[term][:, term] = matrix  # A term is its own derivative in its log variance.
        for slope in slopes:
            sides[slope.term][:, slope.own] += slope.matrices * variances[:, slope.term, None]
        return Covariances(
            own=own[:, : len(terms)].sum(1),
            common=common[:, : len(terms)].sum(1) + level_variance[:, None, None],
            own_slopes=own,
            common_slopes=common,
        )

    def _likelihood(self, parameters: Tensor, data: Data) -> Score:
        """As in `Dense`, with W summed over its blocks."""
        residual = self._by_context(data.residual)
        prior = self._covariances(parameters, data.level_variance)
        log_noise = self.prior.log_noise(parameters)
        learned = log_noise[:, None, None].exp() * self._by_context(data.noise_profile)
        noise = self._by_context(data.known_noise) + learned.diag_embed()
        hierarchy = Hierarchy.of(
            prior.own[:, None], prior.common, noise, self._by_context(data.seen)
        )
        precision = hierarchy.precision
        total = precision.sum(1)
        alpha = hierarchy.solve(residual[..., None])[..., 0]
        overall = alpha.sum(1, keepdim=True)

        blocks = precision - precision @ hierarchy.common[:, None] @ precision
        blocks -= alpha[..., :, None] * alpha[..., None, :]
        whole = total - total @ hierarchy.common @ total - overall.mT @ overall
        traces = (
            prior.own_slopes * blocks.sum(1, keepdim=True) + prior.common_slopes * whole[:, None]
        )
        noise_trace = (learned * blocks.diagonal(dim1=-2, dim2=-1)).sum((1, 2))

        moved = alpha[:, None] @ prior.own_slopes + overall[:, None] @ prior.common_slopes
        moved = torch.cat([moved, (learned * alpha)[:, None]], 1).movedim(1, -1)
        of_means = Score(
            value=(hierarchy.log_determinant + (residual * alpha).sum((1, 2))) / 2,
            gradient=torch.cat([traces.sum((-2, -1)), noise_trace[:, None]], 1) / 2,
            curvature=moved.flatten(1, 2).mT @ hierarchy.solve(moved).flatten(1, 2) / 2,
            explained=(moved * alpha[..., None]).sum((1, 2)),
        )
        return of_means.with_replicates(log_noise, data)
