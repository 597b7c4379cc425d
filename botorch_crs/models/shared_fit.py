"""The fit of `SharedGP`. Every slope is a Kronecker product, so none is formed in full."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.likelihood import (
    average_information,
    minimize,
    solve_likelihood,
    within_pairs,
)
from botorch_crs.models.shared_kernel import Effects

# The prior's standard deviations, around the guess.
_LENGTHSCALE_DOUBT, _NOISE_DOUBT = 1.0, 2.0


class StudyData(NamedTuple):
    """The observed pairs of B studies. Fields are `B x n` or `B`."""

    pairs: Tensor
    seen: Tensor
    residual: Tensor
    noise_profile: Tensor
    known_noise: Tensor
    spread: Tensor
    degrees: Tensor
    squares: Tensor


def study_likelihood(
    effects: Effects, parameters: Tensor, data: StudyData
) -> tuple[Tensor, Tensor, Tensor]:
    """Each study's negative log likelihood (`B`), gradient (`B x P`) and curvature.

    The last parameter is the log noise.
    """
    arms, contexts, slopes = effects.factors(parameters)
    variances = effects.variances(parameters)[..., None, None]
    arms = arms * variances
    (studies, size), grid = parameters.shape, (arms.shape[-1], contexts.shape[-1])

    # The prior is a K² x C² matrix of low rank; `entries` finds each two observed pairs in it.
    arm, context = data.pairs // grid[1], data.pairs % grid[1]
    left, right = arm * grid[0] * grid[1] ** 2 + context * grid[1], arm * grid[1] ** 2 + context
    entries = (left[:, :, None] + right[:, None, :]).flatten(1)
    table = arms.flatten(2).mT @ contexts.flatten(2)
    covariance = table.flatten(1).gather(1, entries).view(*arm.shape, -1)
    learned = parameters[:, -1:].exp() * data.noise_profile
    value, inverse, weights, sensitivity = solve_likelihood(
        covariance.add_(data.spread[:, None, None]),
        learned + data.known_noise,
        data.residual,
        data.seen,
    )

    table.zero_().view(studies, -1).scatter_(1, entries, sensitivity.flatten(1))
    pulls = contexts.flatten(2) @ table.mT, arms.flatten(2) @ table
    alpha = weights.new_zeros(studies, grid[0] * grid[1]).scatter_(1, data.pairs, weights)
    alpha = alpha.view(studies, 1, *grid)
    traces, moved = torch.zeros_like(parameters), weights.new_zeros(studies, size, *grid)
    traces[:, : arms.shape[1]] = (pulls[0] * arms.flatten(2)).sum(-1)
    moved[:, : arms.shape[1]] = arms @ alpha @ contexts
    for term, side, positions, slope in slopes:
        if side == 0:
            slope = slope * variances[:, term, None]
            moved[:, positions] += slope @ (alpha @ contexts[:, term, None])
        else:
            moved[:, positions] += (arms[:, term, None] @ alpha) @ slope
        traces[:, positions] += (slope.flatten(2) * pulls[side][:, term, None]).sum(-1)
    moved = moved.flatten(2).gather(2, data.pairs[:, None].expand(-1, size, -1))
    moved[:, -1] = learned * weights
    traces[:, -1] = (learned * sensitivity.diagonal(dim1=-2, dim2=-1)).sum(-1)

    gradient, curvature = traces / 2, average_information(moved, inverse)
    replicates = within_pairs(parameters[:, -1], data.degrees, data.squares)
    gradient[:, -1] += replicates[1]
    curvature[:, -1, -1] += replicates[2]
    return value + replicates[0], gradient, curvature


def fit_effects(effects: Effects, data: StudyData, guess: Tensor, start: Tensor) -> Tensor:
    """The most probable `B x P` parameters, under normal priors centred on `guess`."""
    doubt = torch.full_like(guess[0], _LENGTHSCALE_DOUBT)
    doubt[: len(effects.terms)] = guess.new_tensor([term.doubt for term in effects.terms])
    doubt[-1] = _NOISE_DOUBT

    def likelihood(parameters: Tensor, active: Any) -> tuple[Tensor, ...]:
        return in_chunks(
            lambda chunk, *fields: study_likelihood(effects, chunk, StudyData(*fields)),
            parameters,
            *(field[active] for field in data),
            numbers_each=4 * effects.pair_count**2,
        )

    def propose(parameters: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, curvature = likelihood(parameters, active)
        drift = (parameters - guess[active]) / doubt
        gradient = gradient + drift / doubt
        step = torch.linalg.solve_ex(curvature + (doubt**-2).diag_embed(), gradient[..., None])
        return value + drift.square().sum(-1) / 2, gradient, step.result[..., 0]

    start = _revive(start, len(effects.terms), *likelihood(start, slice(None))[1:])
    lower, upper = guess - 6 * doubt, guess + 6 * doubt
    lower[:, -1] = guess[:, -1] - 40
    return minimize(propose, start, lower, upper)


def _revive(parameters: Tensor, terms: int, gradient: Tensor, curvature: Tensor) -> Tensor:
    """Raise the variances that the data clearly ask for, by a Newton step in the variance itself.

    In its log, a term near 0 lies on a plateau, which the fit would never leave.
    """
    slope, bend = gradient[:, :terms], curvature.diagonal(dim1=-2, dim2=-1)[:, :terms]
    wanted = (slope < -2 * bend) & (slope.square() > 4 * bend) & (bend > 0)
    revived = parameters.clone()
    revived[:, :terms] += (-slope / bend).log1p().where(wanted, 0.0)
    return revived
