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
from botorch_crs.models.gp.kernels import Constant
from botorch_crs.models.gp.newton import Proposal, minimize, student
from botorch_crs.models.gp.parameters import LOG_NOISE, Block, Blocks
from botorch_crs.models.gp.prior import Data, Guesses, Likelihood, Prior, Score, Term
from botorch_crs.models.gp.user_kernel import UserKernel
from botorch_crs.space.space import Space

# `sd` is that of the arms' common centre around its guess, and `scatter` theirs around it.
_KERNEL = Block("kernel", sd=1.0, scatter=0.3, below=5.0, above=5.0)
_SCALE = Block("log scale", sd=1.5, scatter=0.6, below=14.0, above=10.0)
_NUGGET = Block("log nugget over scale", sd=2.5, scatter=0.7, below=13.0, above=12.0)
_SLOPES = Block("amplitude", sd=0.5, scatter=0.3, below=8.0, above=8.0)
_NOISE = Block(LOG_NOISE, sd=2.0, scatter=0.4, below=40.0, above=14.0)

_USUAL_NUGGET = 1e-2
_JITTER = 1e-10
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
        self.terms = [Term("smooth", arm, self._kernel), Term("nugget", arm, self.own_context)]
        self.has_nugget = nugget
        self._group = group
        dims = self.quantities if nugget and kernel is None else []
        of_kernel = _KERNEL._replace(size=len(self._kernel.start))
        self.blocks = Blocks([of_kernel, _SCALE, _NUGGET, _SLOPES._replace(size=len(dims)), _NOISE])
        self.amplitude = Amplitude(self.context_grid, dims, self.blocks[_SLOPES.name])
        self._scale_at = self.blocks[_SCALE.name].start
        self._nugget_at = self.blocks[_NUGGET.name].start

    def guess(self, moments: Guesses) -> Tensor:
        slopes = moments.slopes if self.amplitude.dims else moments.slopes[:, :0]
        log_signal = (moments.variances * moments.signal[:, None]).log()
        log_scale = log_signal - self.amplitude.log_mean_square(slopes, moments.sampled)[:, None]
        log_nugget = math.log(_USUAL_NUGGET if self.has_nugget else _JITTER)
        values = {
            _KERNEL.name: self._kernel.start.expand(len(slopes), -1),
            _SCALE.name: log_scale,
            _NUGGET.name: torch.full_like(log_scale, log_nugget),
            _SLOPES.name: slopes,
            _NOISE.name: moments.log_noise[:, None],
        }
        arms = self.blocks.join(values).unflatten(0, (-1, self._group))
        return torch.cat([arms, arms.median(1, keepdim=True).values], 1)

    def size_of(self, fitted: Tensor) -> int:
        return self.per_gp(fitted).numel()

    def numbers_per_likelihood(self, rows: int) -> int:
        return (self.blocks.size + 6) * rows**2

    def per_gp(self, fitted: Tensor) -> Tensor:
        return fitted[:, :-1].flatten(0, 1)

    def variances(self, parameters: Tensor) -> Tensor:
        return parameters[:, [self._scale_at, self._nugget_at]].cumsum(-1).exp()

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

    def fit(self, data: Data, guess: Tensor, warm: Tensor, likelihood: Likelihood) -> Tensor:
        groups = len(guess)
        arms = self._group
        scatter = self.blocks.each(lambda block: block.scatter, guess)
        sd = self.blocks.each(lambda block: block.sd, guess)
        data = _without_constant_arms(data) if arms > 1 else data
        arms_of_group = torch.arange(groups * arms, device=guess.device).view(groups, arms)

        def propose(flat: Tensor, active: Tensor) -> Proposal:
            own, centre = flat.view(-1, arms + 1, self.blocks.size).split([arms, 1], 1)
            some = data if len(active) == groups else data.of_some(arms_of_group[active].flatten())
            by_arm = self._score(own.flatten(0, 1), some, likelihood)
            score = Score(*(part.unflatten(0, (-1, arms)) for part in by_arm))

            deviation = own - centre
            drift = (centre - guess[active, -1:]) / sd
            misfit, pull = student(deviation / scatter)
            prior = misfit.sum((1, 2)) + drift.square().sum((1, 2)) / 2
            pull = pull / scatter.square()
            gradient = score.gradient + pull * deviation
            centre_gradient = drift / sd - (pull * deviation).sum(1, keepdim=True)
            step = _arrowhead_solve(score.curvature, pull, sd**-2, gradient, centre_gradient)
            whole_gradient = torch.cat([gradient, centre_gradient], 1).flatten(1)
            return Proposal(score.value.sum(1) + prior, whole_gradient, step)

        lower = guess - self.blocks.each(lambda block: block.below, guess)
        upper = guess + self.blocks.each(lambda block: block.above, guess)
        fitted = minimize(propose, warm.flatten(1), lower.flatten(1), upper.flatten(1))
        fitted = fitted.view_as(warm)
        if self.has_nugget:
            self._average_nugget(fitted, self._score(self.per_gp(fitted), data, likelihood))
            self._take_nugget_for_noise(fitted, data)
        return fitted

    def _average_nugget(self, fitted: Tensor, score: Score) -> None:
        """Move the nuggets of each group's arms together, in place, to their posterior average."""
        at = self._nugget_at

        def pooled(of_arms: Tensor) -> Tensor:
            return of_arms.view(len(fitted), -1).sum(1)

        centre = fitted[:, -1, at]
        posterior = VariancePosterior(
            centre,
            _log_nugget_prior,
            slope=pooled(score.gradient[:, at]),
            bend=pooled(score.curvature[:, at, at]),
            explained=pooled(score.explained[:, at]),
        )
        fitted[..., at] += (posterior.averaged() - centre)[:, None]

    def _take_nugget_for_noise(self, fitted: Tensor, data: Data) -> None:
        """In place, until replicates tell the two apart. A rule would not ask for any if the noise
        were taken for a nugget."""
        noise_at = self.blocks[LOG_NOISE].start
        degrees = data.degrees.view(len(fitted), -1).sum(-1, keepdim=True)
        is_learned = data.noise_profile.view(len(fitted), -1).any(-1, keepdim=True)
        share = 0.99 * is_learned * (-degrees / _TELLING_REPLICATES).exp()
        moved = share.log() + fitted[..., self._scale_at] + fitted[..., self._nugget_at]
        fitted[..., noise_at] = fitted[..., noise_at].logaddexp(moved)
        fitted[..., self._nugget_at] += (-share).log1p()

    def _score(self, parameters: Tensor, data: Data, likelihood: Likelihood) -> Score:
        """Each arm's, with the kernel's own priors, and with a nugget that is switched off held."""
        score = likelihood(parameters, data)
        if (penalty := self._kernel.penalty(parameters)) is not None:
            own = self.blocks[_KERNEL.name]
            score.value.add_(penalty.value)
            score.gradient[:, own] += penalty.slopes
            score.curvature.diagonal(dim1=-2, dim2=-1)[:, own] += penalty.curvatures
        if not self.has_nugget:
            score.gradient[:, self._nugget_at] = 0
            score.curvature[:, self._nugget_at, :] = 0
            score.curvature[:, :, self._nugget_at] = 0
        return score


def _log_nugget_prior(log_nugget: Tensor) -> Tensor:
    """A nugget is of any size down to nothing; or twice as likely, the means are plainly rough."""
    any_size = log_normal(log_nugget, math.log(_USUAL_NUGGET), 4.0)
    rough = log_normal(log_nugget, -1.0, 1.0)
    return any_size.logaddexp(rough + math.log(2))


def _without_constant_arms(data: Data) -> Data:
    """An arm whose means all agree would take its noise to 0, and the other arms' with it."""
    varies = ((data.residual - data.residual[:, :1]) * data.seen).any(-1, keepdim=True)
    return data._replace(
        seen=data.seen * varies,
        residual=data.residual * varies,
        noise_profile=data.noise_profile * varies[..., None],
        known_noise=data.known_noise * varies[..., None],
    )


def _arrowhead_solve(
    curvature: Tensor, pull: Tensor, centre_pull: Tensor, gradient: Tensor, centre_gradient: Tensor
) -> Tensor:
    """The Newton step for arms that are coupled only through the centre, by Schur's complement."""
    inverse = torch.linalg.inv_ex(curvature + pull.diag_embed()).inverse
    alone = (inverse @ gradient[..., None])[..., 0]
    follows = inverse * pull[..., None, :]
    schur = (pull.sum(1) + centre_pull).diag_embed() - (pull[..., None] * follows).sum(1)
    right = centre_gradient[:, 0] + (pull * alone).sum(1)
    centre_step = torch.linalg.solve_ex(schur, right[..., None]).result[:, None]
    return torch.cat([alone + (follows @ centre_step)[..., 0], centre_step[..., 0]], 1).flatten(1)
