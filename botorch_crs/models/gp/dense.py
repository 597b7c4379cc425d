"""The solver for any prior: one Cholesky factor of the covariance of all sampled pairs.

n replicates of a pair enter as their mean, with noise σ² / n, and their squared deviations as a
term of their own. The sum is the likelihood of the raw data, up to a constant.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief
from botorch_crs.models.gp.excess import cell_bumps
from botorch_crs.models.gp.prior import Data, Prior, Score
from botorch_crs.models.gp.rows import Rows
from botorch_crs.models.gp.solver import Misses, System
from botorch_crs.models.noise.sample_noise import SampleNoise

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # Relative to each variance.


@dataclass(frozen=True, eq=False)
class Dense:
    """It takes O(n³) for n rows, and holds the covariance of all pairs of a GP.

    Attributes:
        belief_type: `PerArmBelief` for a GP per arm, and `JointBelief` for one of all arms.
    """

    prior: Prior
    belief_type: type[PerArmBelief] | type[JointBelief]

    def rows(self, count: Tensor) -> Rows:
        return Rows.of(count)

    def likelihood(self, parameters: Tensor, data: Data) -> Score:
        def of_some(some: Tensor, *fields: Tensor) -> Score:
            return self._likelihood(some, Data(*fields))

        numbers = self.prior.numbers_per_likelihood(rows=data.seen.shape[-1])
        return Score(*in_chunks(of_some, parameters, *data, numbers_each=numbers))

    def rescaled(self, parameters: Tensor, data: Data, noise: SampleNoise) -> Tensor:
        return parameters

    def left_out(self, system: System) -> Misses:
        def of_some(position: Tensor, seen: Tensor, *fields: Tensor) -> Misses:
            some = System(Rows(position, seen), *fields)
            inverse = _inverse(factor_of_rows(self.prior, some), seen)
            solved = (inverse @ some.residual[..., None])[..., 0]
            return Misses(solved, inverse.diagonal(dim1=-2, dim2=-1))

        rows, *fields = system
        numbers = 4 * rows.seen.shape[-1] * system.excess.shape[-1]
        return Misses(*in_chunks(of_some, *rows, *fields, numbers_each=numbers))

    def belief(self, system: System, count: Tensor, noise: Tensor) -> Belief:
        contexts = count.shape[-1]
        pairs = system.rows.after_grid(self.prior.arms_per_gp, contexts, self.prior.sites)

        def of_some(
            pairs: Tensor, position: Tensor, seen: Tensor, *fields: Tensor
        ) -> tuple[Tensor, Tensor]:
            return self._posterior(System(Rows(position, seen), *fields), pairs, contexts)

        _, *fields = system
        numbers = 7 * pairs.shape[-1] * system.excess.shape[-1]
        shift, covariance = in_chunks(of_some, pairs, *system.rows, *fields, numbers_each=numbers)
        mean = (system.centre[:, None] + shift).view(count.shape)
        by_arm = self.belief_type is PerArmBelief
        gps = mean.shape[:-1] if by_arm else mean.shape[:-2]
        return self.belief_type(mean, covariance.view(*gps, *covariance.shape[1:]), count, noise)

    def _likelihood(self, parameters: Tensor, data: Data) -> Score:
        """With A the covariance of the rows, α = A⁻¹r and W = A⁻¹ − ααᵀ, the slope in a parameter
        is tr(W ∂A) / 2. The curvature is the mean of the observed and the expected information,
        which is positive and cheap (Gilmour, Thompson and Cullis, 1995)."""
        covariance, differentiate = self.prior.differentiable(parameters, data.position)
        covariance = covariance + data.level_variance[:, None, None]
        log_noise = self.prior.log_noise(parameters)
        rows = Rows(data.position, data.seen)
        learned = rows.noise_matrix(data.learned_noise(log_noise), self.prior.sites)
        noise = rows.noise_matrix(data.noise(log_noise), self.prior.sites)
        factor, failed = _factorize(covariance, noise, data.seen)
        inverse = _inverse(factor, data.seen)
        alpha = (inverse @ data.residual[..., None])[..., 0]
        value = (factor.diagonal(dim1=-2, dim2=-1).log() + data.residual * alpha / 2).sum(-1)

        sensitivity = torch.addcmul(inverse, alpha[:, :, None], alpha[:, None, :], value=-1)
        traces, moved = differentiate(sensitivity, alpha)
        noise_trace = (learned * sensitivity).sum((-2, -1))[:, None]
        moved = torch.cat([moved, alpha[:, None] @ learned], 1)
        of_means = Score(
            value=value.masked_fill(failed, torch.inf),
            gradient=torch.cat([traces, noise_trace], 1) / 2,
            curvature=moved @ inverse @ moved.mT / 2,
            explained=(moved @ alpha[..., None])[..., 0],
        )
        return of_means.with_replicates(log_noise, data)

    def _posterior(self, system: System, pairs: Tensor, contexts: int) -> tuple[Tensor, Tensor]:
        """The shift of the means on the space, and their covariance.

        Args:
            pairs: `Rows.after_grid`: the space's own pairs, and then the sampled ones outside it.
        """
        rows = system.rows
        sites = self.prior.sites
        prior = prior_covariance(self.prior, system, pairs, self.prior.context_grid).flatten(2)
        noise = rows.noise_matrix(system.of_means, sites)
        if sites == contexts:
            return _condition(prior, noise, system.residual, rows)
        among_pairs = Rows(pairs, rows.seen).columns(prior)
        rows = rows.among(pairs, self.prior.arms_per_gp * sites)
        shift, covariance = _condition(among_pairs, noise, system.residual, rows)
        size = self.prior.arms_per_gp * contexts
        return shift[:, :size], covariance[:, :size, :size].contiguous()


def prior_covariance(prior: Prior, system: System, position: Tensor, points: Tensor) -> Tensor:
    """`Prior.covariance`, with the constant and the excess; `B x n x A x m`."""
    covariance = prior.covariance(system.parameters, position, points)
    covariance.add_(system.level_variance[:, None, None, None])
    near = cell_bumps(prior.context_grid, points)[position % prior.sites]
    own_arm = (position // prior.sites)[..., None, None].expand(-1, -1, 1, len(points))
    excess = system.excess.gather(1, position)[..., None] * near
    return covariance.scatter_add_(2, own_arm, excess[:, :, None])


def factor_of_rows(prior: Prior, system: System) -> Tensor:
    """The Cholesky factor of the covariance of the rows' means, `B x n x n`."""
    rows = system.rows
    covariance = prior_covariance(prior, system, rows.position, prior.context_grid)
    noise = rows.noise_matrix(system.of_means, prior.sites)
    return _safe_factor(rows.columns(covariance.flatten(2)), noise, rows.seen)


def _inverse(factor: Tensor, seen: Tensor) -> Tensor:
    """From a Cholesky factor; 0 in the padding."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False) * seen[:, None, :]
    return half.mT @ half


def _safe_factor(covariance: Tensor, noise: Tensor, seen: Tensor) -> Tensor:
    """The Cholesky factor of `covariance` plus `noise`, with as little jitter as it takes."""
    for relative in _JITTERS:
        factor, failed = _factorize(covariance.clone(), noise, seen)
        if not failed.any():
            return factor
        jitter = relative * covariance.diagonal(dim1=-2, dim2=-1) * seen * failed[:, None]
        noise = noise + jitter.diag_embed()
    raise ValueError("The kernel matrix is not positive definite; use another kernel.")


def _condition(prior: Tensor, noise: Tensor, residual: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The posterior's shift of the mean (`B x N`), and its covariance.

    Args:
        prior: The `B x N x N` covariance. It is overwritten.
        noise, residual: The `noise_matrix` of the rows' means, and those means minus the prior's.
    """
    index = rows.position[:, :, None].expand(-1, -1, prior.shape[-1])
    cross = prior.gather(1, index) * rows.seen[:, :, None]
    solved = torch.cholesky_solve(cross, _safe_factor(rows.columns(cross), noise, rows.seen))
    covariance = prior.baddbmm_(cross.mT, solved, alpha=-1)
    # For sampled pairs that difference cancels when the noise is tiny. This equal form does not.
    exact = noise @ solved
    seen = rows.seen[:, :, None] > 0
    for view in (covariance, covariance.mT):
        view.scatter_(1, index, exact.where(seen, view.gather(1, index)))
    return (residual[:, None, :] @ solved)[:, 0], covariance


def _factorize(covariance: Tensor, noise: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `covariance` (overwritten) plus `noise`, and where that failed.

    Padding becomes independent of the data, with variance 1.
    """
    covariance.mul_(seen[:, :, None]).mul_(seen[:, None, :]).add_(noise)
    covariance.diagonal(dim1=-2, dim2=-1).add_(1 - seen)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return factor, failed > 0
