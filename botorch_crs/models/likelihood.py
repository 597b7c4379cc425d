"""The marginal likelihood of a GP from sufficient statistics, and a batched Newton method for it.

n replicates of a pair enter as their mean, with noise σ² / n, and their squared deviations as a
term of their own. The sum is the likelihood of the raw data, up to a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Proposal = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""`(parameters, problems) -> (objective, gradient, Newton step)` for the problems given."""

_MOST_STEPS = 40
_NEGLIGIBLE_NATS = 0.05


class Rows(NamedTuple):
    """The observed entries of B flat grids, moved to the front and padded to the same length n."""

    position: Tensor
    seen: Tensor

    @classmethod
    def of(cls, count: Tensor) -> "Rows":
        seen, index = (count > 0).sort(dim=-1, descending=True, stable=True)
        longest = max(1, int(seen.sum(-1).max()))
        return cls(index[:, :longest], seen[:, :longest].to(count))

    def pick(self, grid: Tensor) -> Tensor:
        """`B x n` entries, 0 in the padding."""
        return grid.gather(-1, self.position).where(self.seen > 0, 0.0)


def factorize(covariance: Tensor, noise: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `covariance` (overwritten) plus `noise`, and where that failed.

    Padding becomes independent of the data, with variance 1.
    """
    covariance *= seen[:, :, None] * seen[:, None, :]
    covariance.diagonal(dim1=-2, dim2=-1).add_(noise + (1 - seen))
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return factor, failed > 0


def solve_likelihood(
    covariance: Tensor, noise: Tensor, residual: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For A = covariance + noise: the negative log likelihood, A⁻¹, α = A⁻¹r and W = A⁻¹ − ααᵀ.

    The likelihood's slope in a parameter θ is tr(W ∂A/∂θ) / 2. It is infinite where A is singular.
    """
    factor, failed = factorize(covariance, noise, seen)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False) * seen[:, None, :]
    inverse = half.mT @ half
    weights = inverse @ residual[..., None]
    value = factor.diagonal(dim1=-2, dim2=-1).log() + residual * weights[..., 0] / 2
    sensitivity = torch.addcmul(inverse, weights, weights.mT, value=-1)
    return value.sum(-1).masked_fill(failed, torch.inf), inverse, weights[..., 0], sensitivity


def average_information(moved: Tensor, inverse: Tensor) -> Tensor:
    """A positive stand-in for the Hessian, from the `B x P x n` vectors (∂A/∂θ) α.

    It is the mean of observed and expected information (Gilmour, Thompson and Cullis, 1995).
    """
    return moved @ inverse @ moved.mT / 2


def within_pairs(log_noise: Tensor, degrees: Tensor, squares: Tensor) -> tuple[Tensor, ...]:
    """The replicates' negative log likelihood, and its slope and curvature in the log noise."""
    misfit = squares * (-log_noise).exp() / 2
    return degrees * log_noise / 2 + misfit, degrees / 2 - misfit, (misfit + degrees / 2) / 2


def condition(prior: Tensor, noise: Tensor, residual: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The posterior's mean shift (`B x N`) and covariance. `prior` is overwritten."""
    index = rows.position[:, :, None].expand(-1, -1, prior.shape[-1])
    cross = prior.gather(1, index) * rows.seen[:, :, None]
    observed = cross.gather(2, rows.position[:, None, :].expand(-1, cross.shape[1], -1))
    solved = torch.cholesky_solve(cross, safe_factor(observed, noise, rows.seen))
    covariance = prior.baddbmm_(cross.mT, solved, alpha=-1)
    # Observed rows have a form that does not cancel, however small their noise.
    exact, seen = solved * noise[:, :, None], rows.seen[:, :, None] > 0
    for view in (covariance, covariance.mT):
        view.scatter_(1, index, exact.where(seen, view.gather(1, index)))
    return (residual[:, None, :] @ solved)[:, 0], covariance


def safe_factor(covariance: Tensor, noise: Tensor, seen: Tensor) -> Tensor:
    """`factorize`, with as little relative jitter as makes it succeed."""
    jitter = torch.zeros_like(noise)
    for relative in (1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        factor, failed = factorize(covariance.clone(), noise + jitter, seen)
        if not failed.any():
            return factor
        jitter[failed] = relative * (covariance.diagonal(dim1=-2, dim2=-1) * seen)[failed]
    raise ValueError("The kernel matrix is not positive definite; use another kernel.")


def minimize(propose: Proposal, start: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Minimise R separate problems within bounds, each from its row of `start`.

    SciPy's L-BFGS-B would take ten times the evaluations, and a Python loop over the problems.
    Each problem stops by itself, so its answer does not depend on the rest of the batch.
    """
    best = start.clamp(lower, upper)
    active = torch.arange(len(best), device=best.device)
    value, gradient, step = propose(best, active)
    if not (value.isfinite().all() and step.isfinite().all()):
        raise ArithmeticError("the likelihood is not finite")
    reach = torch.ones_like(value)
    for _ in range(_MOST_STEPS):
        length = (1.5 / step.abs().amax(-1)).clamp_max(1) * reach
        trial = (best - length[:, None] * step).clamp(lower, upper)
        active = ((gradient * (best - trial)).sum(-1) > 2 * _NEGLIGIBLE_NATS).nonzero()[:, 0]
        if not len(active):
            break
        new_value, new_gradient, new_step = propose(trial[active], active)
        better = (new_value < value[active]) & new_step.isfinite().all(-1)
        reach[active] = (reach[active] * (0.25 + 1.75 * better)).clamp_max(1)
        moved = active[better]
        best[moved], value[moved] = trial[moved], new_value[better]
        gradient[moved], step[moved] = new_gradient[better], new_step[better]
    return best
