"""The prior of `SharedGP` on categories, whose fit and posterior cost O(CK³) and not O(K³C³).

There the terms add up to f(·, c) = u + e_c: effects of the arms u ~ N(0, M) that all contexts
share, and each context's own departure e_c ~ N(0, B). Given u the contexts are independent, so
Woodbury's identity leaves only `K x K` matrices to invert.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.gp.condition import Rows
from botorch_crs.models.gp.marginal_likelihood import with_replicates
from botorch_crs.models.gp.prior import Data
from botorch_crs.models.gp.shared_prior import SharedPrior, factor_matrices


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


class CategoryPrior(SharedPrior):
    """`SharedPrior` where the contexts have no metric."""

    def rows(self, count: Tensor) -> Rows:
        return Rows(
            torch.arange(count.shape[-1], device=count.device).expand_as(count), count.sign()
        )

    def by_context(self, flat: Tensor) -> Tensor:
        """`R x N` entries as `R x C x K`, or `R x N x K` as `R x C x K x K`."""
        return flat.unflatten(1, (len(self.arm_grid), -1)).transpose(1, 2)

    def parts(self, parameters: Tensor, level_variance: Tensor) -> tuple[Tensor, ...]:
        """B and M (`R x K x K`), and their derivatives in all parameters but θ."""
        matrices, slopes = factor_matrices([term.arms for term in self.terms], parameters)
        variances = self.variances(parameters)[..., None, None]
        matrices = matrices * variances
        derivatives = matrices.new_zeros(2, len(matrices), self._size, *matrices.shape[-2:])
        side = [int(term.contexts is not self.own_context) for term in self.terms]
        for term, matrix in enumerate(matrices.unbind(1)):
            derivatives[side[term], :, term] = matrix
        for term, own, slope in slopes:
            derivatives[side[term], :, own] += slope * variances[:, term, None]
        own, common = derivatives[:, :, : len(self.terms)].sum(2)
        return own, common + level_variance[:, None, None], *derivatives

    def likelihood(self, parameters: Tensor, data: Data) -> tuple[Tensor, ...]:
        numbers = 8 * data.known_noise[0].numel()
        return in_chunks(self._likelihood, parameters, *data, numbers_each=numbers)

    def _likelihood(self, parameters: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        """As `negative_log_likelihood`, with W summed over its blocks."""
        data = Data(*fields)
        seen, residual, profile, known = map(self.by_context, data[1:5])
        own, common, own_slopes, common_slopes = self.parts(parameters, data.level_variance)
        learned = parameters[:, -1, None, None].exp() * profile
        hierarchy = Hierarchy.of(own[:, None], common, known + learned.diag_embed(), seen)
        precision, total = hierarchy.precision, hierarchy.precision.sum(1)
        alpha = hierarchy.solve(residual[..., None])[..., 0]
        overall = alpha.sum(1, keepdim=True)

        blocks = precision - precision @ hierarchy.common[:, None] @ precision
        blocks -= alpha[..., :, None] * alpha[..., None, :]
        whole = total - total @ hierarchy.common @ total - overall.mT @ overall
        traces = own_slopes * blocks.sum(1, keepdim=True) + common_slopes * whole[:, None]
        noise_trace = (learned * blocks.diagonal(dim1=-2, dim2=-1)).sum((1, 2))
        gradient = torch.cat([traces.sum((-2, -1)), noise_trace[:, None]], 1) / 2

        moved = alpha[:, None] @ own_slopes + overall[:, None] @ common_slopes
        moved = torch.cat([moved, (learned * alpha)[:, None]], 1).movedim(1, -1)
        curvature = moved.flatten(1, 2).mT @ hierarchy.solve(moved).flatten(1, 2) / 2
        value = (hierarchy.log_determinant + (residual * alpha).sum((1, 2))) / 2
        explained = (moved * alpha[..., None]).sum((1, 2))
        return *with_replicates(value, gradient, curvature, parameters[:, -1], data), explained
