"""The prior of `PerArmGP`, and its fit, in which the arms inform each other.

An arm's parameters are the kernel's, the logs of its output scale and of its nugget relative to
that, the amplitude's, and the log of its noise. They scatter around a common centre as Student's t
does: arms with few data borrow from the rest, and an arm on another scale escapes.
"""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_crs.models.gp.amplitude import Amplitude, Differentiate
from botorch_crs.models.gp.averaging import VariancePosterior, log_normal
from botorch_crs.models.gp.kernels import Constant, UserKernel
from botorch_crs.models.gp.marginal_likelihood import likelihood_in_chunks, minimize, student
from botorch_crs.models.gp.prior import Data, Guesses, Prior, Term
from botorch_crs.space.space import Space

# Each is for a kernel parameter, the output scale, the nugget, the amplitude and the noise.
_ARM_SCALES = (0.3, 0.6, 0.7, 0.3, 0.4)  # How far the arms scatter around their centre.
_CENTRE_SCALES = (1.0, 1.5, 2.5, 0.5, 2.0)  # How far the centre may be from its guess.
_BOUNDS_BELOW, _BOUNDS_ABOVE = (5.0, 14.0, 13.0, 8.0, 40.0), (5.0, 10.0, 12.0, 8.0, 14.0)
_NUGGET, _JITTER = 1e-2, 1e-10
_TELLING_REPLICATES = 4.0


class PerArmPrior(Prior):
    """s (κ(c, c') + η 1[c = c']) for each arm. Fitted parameters are `R x (G + 1) x P`: R groups
    of G arms that inform each other, and each group's centre last.

    Args:
        kernel: κ. None is `context_kernel`. With any other, the amplitude is 1.
        nugget: False holds η at a mere jitter, and the amplitude at 1.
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
        self._scale_at, self._nugget_at = len(self._kernel.start), len(self._kernel.start) + 1
        self._grows = nugget and kernel is None
        dims = self.quantities if self._grows else []
        self.amplitude = Amplitude(self.context_grid, dims, self._nugget_at + 1)

    def guess(self, moments: Guesses) -> Tensor:
        slopes = moments.slopes if self._grows else moments.slopes[:, :0]
        log_scale = (
            moments.variances * moments.signal[:, None]
        ).log() - self.amplitude.log_mean_square(slopes, moments.sampled)[:, None]
        log_nugget = torch.full_like(log_scale, math.log(_NUGGET if self._nugget else _JITTER))
        kernel = self._kernel.start.expand(len(slopes), -1)
        arms = torch.cat([kernel, log_scale, log_nugget, slopes, moments.log_noise[:, None]], -1)
        arms = arms.unflatten(0, (-1, self._group))
        return torch.cat([arms, arms.median(1, keepdim=True).values], 1)

    def per_gp(self, fitted: Tensor) -> Tensor:
        return fitted[:, :-1].flatten(0, 1)

    def variances(self, parameters: Tensor) -> Tensor:
        return parameters[:, self._scale_at : self._nugget_at + 1].cumsum(-1).exp()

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
        slopes = self.amplitude.positions.shape[-1]
        arm_scale, centre_scale, below, above = (
            guess.new_tensor([x[0]] * self._scale_at + [*x[1:3]] + [x[3]] * slopes + [x[4]])
            for x in (_ARM_SCALES, _CENTRE_SCALES, _BOUNDS_BELOW, _BOUNDS_ABOVE)
        )
        data = _without_constant_arms(data) if arms > 1 else data
        grouped = [field.unflatten(0, (groups, arms)) for field in data]

        def propose(flat: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            own, centre = flat.view(-1, arms + 1, size).split([arms, 1], 1)
            fields = data if len(active) == groups else [x[active].flatten(0, 1) for x in grouped]
            parts = self._arm_terms(own.flatten(0, 1), Data(*fields))
            value, gradient, curvature = (part.unflatten(0, (-1, arms)) for part in parts[:3])

            deviation, drift = own - centre, (centre - guess[active, -1:]) / centre_scale
            misfit, pull = student(deviation / arm_scale)
            prior = misfit.sum((1, 2)) + drift.square().sum((1, 2)) / 2
            pull = pull / arm_scale.square()
            gradient = gradient + pull * deviation
            centre_gradient = drift / centre_scale - (pull * deviation).sum(1, keepdim=True)
            step = _arrowhead_solve(curvature, pull, centre_scale**-2, gradient, centre_gradient)
            whole_gradient = torch.cat([gradient, centre_gradient], 1).flatten(1)
            return value.sum(1) + prior, whole_gradient, step

        bounds = (guess - below).flatten(1), (guess + above).flatten(1)
        fitted = minimize(propose, start.flatten(1), *bounds).view_as(start)
        return self._with_averaged_nugget(fitted, data) if self._nugget else fitted

    def _with_averaged_nugget(self, fitted: Tensor, data: Data) -> Tensor:
        """Move the nuggets of each group's arms together."""
        at, groups = self._nugget_at, len(fitted)
        _, gradient, curvature, explained = self._arm_terms(self.per_gp(fitted), data)
        local = gradient[:, at], curvature[:, at, at], explained[:, at]
        centre = fitted[:, -1, at]
        pooled = (x.view(groups, -1).sum(1) for x in local)
        mean = VariancePosterior(centre, _log_nugget_prior, *pooled).averaged()
        fitted[..., at] += (mean - centre)[:, None]

        # Until replicates tell the two apart, the nugget is taken for noise. A rule would not ask
        # for any if the noise were taken for a nugget.
        degrees = data.degrees.view(groups, -1).sum(-1, keepdim=True)
        learned = data.noise_profile.view(groups, -1).any(-1, keepdim=True)
        share = 0.99 * learned * (-degrees / _TELLING_REPLICATES).exp()
        moved = share.log() + fitted[..., self._scale_at] + fitted[..., at]
        fitted[..., -1] = fitted[..., -1].logaddexp(moved)
        fitted[..., at] += (-share).log1p()
        return fitted

    def _arm_terms(self, parameters: Tensor, data: Data) -> tuple[Tensor, ...]:
        """`negative_log_likelihood`, with the kernel's own priors."""
        numbers = (parameters.shape[-1] + 6) * data.seen.shape[-1] ** 2
        value, gradient, curvature, explained = likelihood_in_chunks(
            self, parameters, data, numbers
        )
        if (penalty := self._kernel.penalty(parameters)) is not None:
            value += penalty[0]
            gradient[:, : self._scale_at] += penalty[1]
            curvature.diagonal(dim1=-2, dim2=-1)[:, : self._scale_at] += penalty[2]
        if not self._nugget:
            at = self._nugget_at
            gradient[:, at] = curvature[:, at, :] = curvature[:, :, at] = 0
        return value, gradient, curvature, explained


def _log_nugget_prior(log_nugget: Tensor) -> Tensor:
    """A nugget is of any size down to nothing; or twice as likely, the means are plainly rough."""
    any_size, rough = (
        log_normal(log_nugget, math.log(_NUGGET), 4.0),
        log_normal(log_nugget, -1.0, 1.0),
    )
    return any_size.logaddexp(rough + math.log(2))


def _without_constant_arms(data: Data) -> Data:
    """An arm whose means all agree would take its noise to 0, and the other arms' with it."""
    varies = ((data.residual - data.residual[:, :1]) * data.seen).any(-1, keepdim=True)
    return data._replace(
        seen=data.seen * varies,
        residual=data.residual * varies,
        noise_profile=data.noise_profile * varies,
        known_noise=data.known_noise * varies[..., None],
    )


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
