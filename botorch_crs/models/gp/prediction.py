"""A GP's posterior at contexts that are not its sites."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.gp.dense import factor_of_rows, prior_covariance
from botorch_crs.models.gp.excess import cell_bumps
from botorch_crs.models.gp.prior import Prior
from botorch_crs.models.gp.solver import System


@dataclass(frozen=True, eq=False)
class Prediction:
    """B GPs, factorised.

    Attributes:
        factor: The Cholesky factor L of the covariance of their rows, `B x n x n`.
        whitened: L⁻¹ times the rows' residuals, `B x n x 1`.
    """

    prior: Prior
    system: System
    factor: Tensor
    whitened: Tensor

    @classmethod
    def of(cls, prior: Prior, system: System) -> "Prediction":
        """It takes O(n³) for n rows."""
        factor = factor_of_rows(prior, system)
        whitened = torch.linalg.solve_triangular(factor, system.residual[..., None], upper=False)
        return cls(prior, system, factor, whitened)

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """At `m x d` contexts: the means, `B x A x m`, and their covariance, `B x A x A x m`."""
        gps, rows, _ = self.factor.shape
        numbers = 4 * rows * gps * self.prior.arms_per_gp + self.prior.context_grid.numel()
        mean, covariance = in_chunks(self._at_some, points.T, numbers_each=numbers, dim=-1)
        return mean, covariance

    def _at_some(self, transposed: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.prior
        system = self.system
        points = prior.to_unit(transposed.T)
        cross = prior_covariance(prior, system, system.rows.position, points)
        cross *= system.rows.seen[..., None, None]
        cross = torch.linalg.solve_triangular(self.factor, cross.flatten(2), upper=False)
        mean = system.centre[:, None] + (self.whitened.mT @ cross)[:, 0]

        cross = cross.unflatten(2, (-1, len(points)))
        covariance = prior.between_arms(system.parameters, points)
        covariance = covariance + system.level_variance[:, None, None, None]
        covariance -= torch.einsum("bnkm,bnjm->bkjm", cross, cross)
        fading = cell_bumps(prior.context_grid, points).square()
        variance = covariance.diagonal(dim1=1, dim2=2).mT
        variance.add_(system.excess.unflatten(1, (-1, prior.sites)) @ fading).clamp_min_(0)
        return mean.unflatten(1, (-1, len(points))), covariance
