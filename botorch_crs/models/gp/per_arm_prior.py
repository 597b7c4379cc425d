"""The prior of `PerArmGP`, and its fit, in which the arms inform each other.

An arm's parameters are the kernel's, then the logs of its output scale, its nugget relative to
that, and its noise. They scatter around a common centre as Student's t does: arms with few data
borrow from the rest, and an arm on another scale escapes.
"""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_crs.models.gp.fit import likelihood_in_chunks, minimize
from botorch_crs.models.gp.kernels import Constant, UserKernel
from botorch_crs.models.gp.prior import Data, Differentiate, Prior, Term
from botorch_crs.space.space import Space, layout_of

# Each is for a kernel parameter, the output scale, the nugget and the noise.
_ARM_SCALES = (0.3, 0.6, 0.7, 0.4)  # How far the arms scatter around their centre.
_CENTRE_SCALES = (1.0, 1.5, 2.5, 2.0)  # How far the centre may be from its guess.
_BOUNDS_BELOW, _BOUNDS_ABOVE = (5.0, 14.0, 13.0, 40.0), (5.0, 10.0, 12.0, 14.0)
_TAIL_DEGREES = 4.0
_NUGGET, _JITTER = 1e-2, 1e-10
# The data seldom tell a small nugget from none. In a population, every member that was not sampled
# would keep its doubt, so there the guess is lower.
_POPULATION_NUGGET = 1e-4


class PerArmPrior(Prior):
    """s (κ(c, c') + η 1[c = c']) for each arm. Fitted parameters are `R x (G + 1) x P`: R groups
    of G arms that inform each other, and each group's centre last.

    Args:
        kernel: κ. None is `context_kernel`.
        nugget: False holds η at a mere jitter.
        group: G.
    """

    def __init__(
        self, space: Space, sites: Tensor, kernel: Kernel | None, nugget: bool, group: int
    ) -> None:
        super().__init__(sites.new_zeros(1, 0), space, sites)
        arm = Constant(self.arm_grid)
        self._kernel = (
            self.context_kernel() if kernel is None else UserKernel(self.context_grid, kernel)
        )
        self.terms = [Term(arm, self._kernel), Term(arm, self.own_context)]
        self._nugget, self._group = nugget, group
        share = _NUGGET if layout_of(space).population is None else _POPULATION_NUGGET
        self._log_nugget = math.log(share if nugget else _JITTER)

    def guess(self, outcome_variance: Tensor, log_noise: Tensor) -> Tensor:
        log_nugget = torch.full_like(log_noise, self._log_nugget)
        variances = torch.stack([outcome_variance.log(), log_nugget, log_noise], -1)
        arms = torch.cat([self._kernel.start.expand(len(variances), -1), variances], -1)
        arms = arms.unflatten(0, (-1, self._group))
        return torch.cat([arms, arms.median(1, keepdim=True).values], 1)

    def per_gp(self, fitted: Tensor) -> Tensor:
        return fitted[:, :-1].flatten(0, 1)

    def variances(self, parameters: Tensor) -> Tensor:
        return parameters[:, -3:-1].cumsum(-1).exp()

    def linearized(self, parameters: Tensor, position: Tensor) -> tuple[Tensor, Differentiate]:
        covariance, slopes = self._kernel.matrix_and_slopes(parameters, position)
        scale, nugget = self.variances(parameters)[..., None].unbind(1)
        covariance.mul_(scale[..., None]).diagonal(dim1=-2, dim2=-1).add_(nugget)

        def differentiate(sensitivity: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
            traces = [
                (slopes.flatten(2) @ sensitivity.flatten(1)[..., None])[..., 0] * scale,
                (covariance * sensitivity).sum((-2, -1))[:, None],
                sensitivity.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) * nugget,
            ]
            of_kernel = (slopes.flatten(1, 2) @ alpha[..., None]).view(slopes.shape[:-1])
            moved = [
                of_kernel * scale[..., None],
                alpha[:, None] @ covariance,
                (alpha * nugget)[:, None],
            ]
            return torch.cat(traces, 1), torch.cat(moved, 1)

        return covariance, differentiate

    def fit(self, data: Data, guess: Tensor, start: Tensor) -> Tensor:
        (groups, _, size), arms = guess.shape, self._group
        arm_scale, centre_scale, below, above = (
            guess.new_tensor([x[0]] * (size - 3) + list(x[1:]))
            for x in (_ARM_SCALES, _CENTRE_SCALES, _BOUNDS_BELOW, _BOUNDS_ABOVE)
        )
        grouped = [field.unflatten(0, (groups, arms)) for field in data]

        def propose(flat: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            own, centre = flat.view(-1, arms + 1, size).split([arms, 1], 1)
            fields = data if len(active) == groups else [x[active].flatten(0, 1) for x in grouped]
            parts = self._arm_terms(own.flatten(0, 1), Data(*fields))
            value, gradient, curvature = (part.unflatten(0, (-1, arms)) for part in parts)

            deviation, drift = own - centre, (centre - guess[active, -1:]) / centre_scale
            stretch = 1 + (deviation / arm_scale).square() / _TAIL_DEGREES
            pull = (1 + 1 / _TAIL_DEGREES) / arm_scale.square() / stretch
            prior = (_TAIL_DEGREES + 1) * stretch.log().sum((1, 2)) + drift.square().sum((1, 2))
            gradient = gradient + pull * deviation
            centre_gradient = drift / centre_scale - (pull * deviation).sum(1, keepdim=True)
            step = _arrowhead_solve(curvature, pull, centre_scale**-2, gradient, centre_gradient)
            whole_gradient = torch.cat([gradient, centre_gradient], 1).flatten(1)
            return value.sum(1) + prior / 2, whole_gradient, step

        bounds = (guess - below).flatten(1), (guess + above).flatten(1)
        return minimize(propose, start.flatten(1), *bounds).view_as(start)

    def _arm_terms(self, parameters: Tensor, data: Data) -> tuple[Tensor, Tensor, Tensor]:
        """The likelihood's value, gradient and curvature, with the kernel's own priors."""
        numbers = (parameters.shape[-1] + 6) * data.seen.shape[-1] ** 2
        value, gradient, curvature = likelihood_in_chunks(self, parameters, data, numbers)
        if (penalty := self._kernel.penalty(parameters)) is not None:
            value += penalty[0]
            gradient[:, :-3] += penalty[1]
            curvature.diagonal(dim1=-2, dim2=-1)[:, :-3] += penalty[2]
        if not self._nugget:
            gradient[:, -2] = curvature[:, -2, :] = curvature[:, :, -2] = 0
        return value, gradient, curvature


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
