"""The marginal likelihood of a GP from sufficient statistics, and a batched Newton method for it.

n replicates of a pair enter as their mean, with noise σ² / n, and their squared deviations as a
term of their own. The sum is the likelihood of the raw data, up to a constant.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.gp.condition import Rows, factorize
from botorch_crs.models.gp.prior import Data, Prior

Proposal = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""`(parameters, problems) -> (objective, gradient, Newton step)` for the problems given."""

_MOST_STEPS = 40
_NEGLIGIBLE_NATS = 0.05
_TAIL_DEGREES = 4.0


def negative_log_likelihood(prior: Prior, parameters: Tensor, data: Data) -> tuple[Tensor, ...]:
    """Each GP's value (`B`), gradient (`B x P`), curvature (`B x P x P`) and αᵀ ∂A α (`B x P`).

    With A the covariance of the rows, α = A⁻¹r and W = A⁻¹ − ααᵀ, the slope in a parameter is
    tr(W ∂A) / 2. The curvature is the mean of the observed and the expected information, which is
    positive and cheap (Gilmour, Thompson and Cullis, 1995). The value is ∞ where A is singular.
    """
    covariance, differentiate = prior.amplitude.applied(
        parameters,
        data.position % len(prior.context_grid),
        *prior.linearized(parameters, data.position),
    )
    covariance = covariance + data.level_variance[:, None, None]
    log_noise = parameters[:, -1]
    learned = log_noise.exp()[:, None] * data.noise_profile
    noise = Rows(data.position, data.seen).noise_matrix(data.known_noise, len(prior.context_grid))
    noise.diagonal(dim1=-2, dim2=-1).add_(learned)
    factor, failed = factorize(covariance, noise, data.seen)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False) * data.seen[:, None, :]
    inverse = half.mT @ half
    alpha = (inverse @ data.residual[..., None])[..., 0]
    value = (factor.diagonal(dim1=-2, dim2=-1).log() + data.residual * alpha / 2).sum(-1)

    sensitivity = torch.addcmul(inverse, alpha[:, :, None], alpha[:, None, :], value=-1)
    traces, moved = differentiate(sensitivity, alpha)
    noise_trace = (learned * sensitivity.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True)
    gradient = torch.cat([traces, noise_trace], 1) / 2
    moved = torch.cat([moved, (learned * alpha)[:, None]], 1)
    curvature = moved @ inverse @ moved.mT / 2
    value = value.masked_fill(failed, torch.inf)
    explained = (moved @ alpha[..., None])[..., 0]
    return *with_replicates(value, gradient, curvature, log_noise, data), explained


def with_replicates(
    value: Tensor, gradient: Tensor, curvature: Tensor, log_noise: Tensor, data: Data
) -> tuple[Tensor, Tensor, Tensor]:
    """Add the replicates' deviations from their means, which depend on θ alone."""
    misfit = data.squares * (-log_noise).exp() / 2
    value += data.degrees * log_noise / 2 + misfit
    gradient[:, -1] += data.degrees / 2 - misfit
    curvature[:, -1, -1] += (misfit + data.degrees / 2) / 2
    return value, gradient, curvature


def likelihood_in_chunks(
    prior: Prior, parameters: Tensor, data: Iterable[Tensor], numbers_each: int
) -> tuple[Tensor, ...]:
    """`negative_log_likelihood`, for a few GPs at a time."""
    return in_chunks(
        lambda chunk, *fields: negative_log_likelihood(prior, chunk, Data(*fields)),
        parameters,
        *data,
        numbers_each=numbers_each,
    )


def student(deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log density of Student's t, and its slope over the `deviation`."""
    stretch = 1 + deviation.square() / _TAIL_DEGREES
    return (_TAIL_DEGREES + 1) / 2 * stretch.log(), (1 + 1 / _TAIL_DEGREES) / stretch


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
    reach = torch.ones_like(value)  # Shrinks after a step that failed, and grows back.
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
