"""One batched fit of all arms' hyperparameters, under a prior that lets arms inform each other.

An arm's parameters are the kernel's, then the logs of its output scale, its nugget relative to
that, and its noise. They scatter around a common centre as Student's t does: arms with few data
borrow from the rest, and an arm on another scale escapes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.kernels import KernelFamily
from botorch_crs.models.likelihood import (
    average_information,
    minimize,
    solve_likelihood,
    within_pairs,
)

# Scales of the prior, for a kernel parameter, the output scale, the nugget and the noise.
_SCATTER = (0.3, 0.6, 0.7, 0.4)  # of the arms around their centre
_DOUBT = (1.0, 1.5, 2.5, 2.0)  # of the centre around its start
_TAIL_DEGREES = 4.0


class ArmData(NamedTuple):
    """The observed rows of B arms. Fields are `B x n`, `B x n x d` or `B`."""

    points: Tensor
    residual: Tensor
    seen: Tensor
    noise_profile: Tensor
    known_noise: Tensor
    spread: Tensor
    degrees: Tensor
    squares: Tensor


def prior_covariance(
    correlation: Tensor, own: Tensor, parameters: Tensor, spread: Tensor
) -> Tensor:
    """Output scale times (kernel + nugget times `own`), plus a constant's prior."""
    scale, nugget = parameters[:, -3, None, None].exp(), parameters[:, -2, None, None].exp()
    return torch.addcmul(correlation, nugget, own).mul_(scale).add_(spread[:, None, None])


def arm_likelihood(
    family: KernelFamily, parameters: Tensor, data: ArmData
) -> tuple[Tensor, Tensor, Tensor]:
    """Each arm's negative log likelihood (`B`), gradient (`B x P`) and curvature (`B x P x P`)."""
    correlation, slopes = family.matrix_and_slopes(parameters[:, :-3], data.points)
    identity = torch.eye(data.seen.shape[-1], dtype=parameters.dtype, device=parameters.device)
    scale, nugget, noise = parameters[:, -3:, None].exp().unbind(1)
    learned = noise * data.noise_profile
    covariance = prior_covariance(correlation, identity, parameters, data.spread)
    value, inverse, weights, sensitivity = solve_likelihood(
        covariance, learned + data.known_noise, data.residual, data.seen
    )

    diagonals = torch.stack([scale * nugget * data.seen] * 2 + [learned], 1)
    traces = (diagonals * sensitivity.diagonal(dim1=-2, dim2=-1)[:, None]).sum(-1)
    traces[:, 0] += (correlation * sensitivity).sum((-2, -1)) * scale[:, 0]
    moved = diagonals * weights[:, None]
    moved[:, 0] += (correlation @ weights[..., None])[..., 0] * scale
    kernel_traces = (slopes.flatten(2) @ sensitivity.flatten(1)[..., None])[..., 0] * scale
    kernel_moved = (slopes.flatten(1, 2) @ weights[..., None]).view(slopes.shape[:-1])
    gradient = torch.cat([kernel_traces, traces], 1) / 2
    curvature = average_information(torch.cat([kernel_moved * scale[..., None], moved], 1), inverse)

    replicates = within_pairs(parameters[:, -1], data.degrees, data.squares)
    value += replicates[0]
    gradient[:, -1] += replicates[1]
    curvature[:, -1, -1] += replicates[2]
    if (penalty := family.penalty(parameters[:, :-3])) is not None:
        value += penalty[0]
        gradient[:, :-3] += penalty[1]
        curvature.diagonal(dim1=-2, dim2=-1)[:, :-3] += penalty[2]
    return value, gradient, curvature


def fit_arms(
    family: KernelFamily, data: ArmData, guess: Tensor, start: Tensor, *, nugget: bool
) -> Tensor:
    """The most probable parameters of R groups of K arms.

    Args:
        data: The `R · K` arms.
        guess: Values from simple moments, `R x K x P`. The prior and the bounds are set by them.
        start: Where to begin, `R x (K + 1) x P`; the last row is the centre.
        nugget: False holds the nugget at its guess.
    """
    groups, arms, size = guess.shape
    scatter, doubt = (
        guess.new_tensor([x[0]] * (size - 3) + list(x[1:])) for x in (_SCATTER, _DOUBT)
    )
    anchor = guess.median(1, keepdim=True).values
    grouped = [field.unflatten(0, (groups, arms)) for field in data]
    numbers = (size + 6) * data.seen.shape[-1] ** 2
    free = torch.ones_like(scatter)
    free[-2] = nugget

    def propose(flat: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own, centre = flat.view(-1, arms + 1, size).split([arms, 1], 1)
        fields = data if len(active) == groups else [x[active].flatten(0, 1) for x in grouped]
        parts = in_chunks(
            lambda parameters, *chunk: arm_likelihood(family, parameters, ArmData(*chunk)),
            own.flatten(0, 1),
            *fields,
            numbers_each=numbers,
        )
        value, gradient, curvature = (part.unflatten(0, (-1, arms)) for part in parts)
        if not nugget:
            gradient, curvature = gradient * free, curvature * free * free[:, None]

        deviation, drift = own - centre, (centre - anchor[active]) / doubt
        stretch = 1 + (deviation / scatter).square() / _TAIL_DEGREES
        pull = (1 + 1 / _TAIL_DEGREES) / scatter.square() / stretch
        prior = (_TAIL_DEGREES + 1) * stretch.log().sum((1, 2)) + drift.square().sum((1, 2))
        gradient = gradient + pull * deviation
        centre_gradient = drift / doubt - (pull * deviation).sum(1, keepdim=True)
        step = _arrowhead_solve(curvature, pull, doubt**-2, gradient, centre_gradient)
        return value.sum(1) + prior / 2, torch.cat([gradient, centre_gradient], 1).flatten(1), step

    middle = torch.cat([guess, anchor], 1)
    below = guess.new_tensor([5.0] * (size - 3) + [14.0, 13.0, 40.0])
    above = guess.new_tensor([5.0] * (size - 3) + [10.0, 12.0, 14.0])
    bounds = (middle - below).flatten(1), (middle + above).flatten(1)
    return minimize(propose, start.flatten(1), *bounds).view_as(start)


def _arrowhead_solve(
    curvature: Tensor, pull: Tensor, centre_pull: Tensor, gradient: Tensor, centre_gradient: Tensor
) -> Tensor:
    """The Newton step for arms that are coupled only through the centre, by Schur's complement."""
    inverse = torch.linalg.inv_ex(curvature + pull.diag_embed()).inverse
    alone, follows = (inverse @ gradient[..., None])[..., 0], inverse * pull[..., None, :]
    schur = (pull.sum(1) + centre_pull).diag_embed() - (pull[..., None] * follows).sum(1)
    right = centre_gradient[:, 0] + (pull * alone).sum(1)
    centre_step = torch.linalg.solve_ex(schur, right[..., None]).result[:, None]
    return torch.cat([alone + (follows @ centre_step)[..., 0], centre_step[..., 0]], 1).flatten(1)
