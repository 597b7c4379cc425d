"""The prior of `SharedGP`, and its fit.

Parameters are the logs of the terms' variances, of the lengthscales and of the arms' own scales;
the amplitude's; and the log of the noise. Under pairing, the `K x K` table of the arms' resemblance
comes before the last, and is not fitted.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.checks import is_number
from botorch_crs.models.gp.amplitude import Amplitude, Differentiate
from botorch_crs.models.gp.averaging import VariancePosterior, log_normal
from botorch_crs.models.gp.kernels import (
    Constant,
    Factor,
    Linear,
    Matern,
    MaternByIndex,
    OwnScale,
    Table,
)
from botorch_crs.models.gp.marginal_likelihood import likelihood_in_chunks, minimize, student
from botorch_crs.models.gp.prior import Data, Guesses, Prior, Term
from botorch_crs.space import Space

_ROUGH = 3e-4  # The share of a term that makes arms differ at random, unless the data ask for more.
# The standard deviations of the parameters' normal priors.
_VARIANCE_SD, _LENGTHSCALE_SD, _ARM_SCALE_SD, _SLOPE_SD, _NOISE_SD = 3.0, 1.0, 0.6, 0.5, 2.0
_USUAL_RATIO = 16.0  # An arm's variance may be this many times the median one by chance.
_OWN_PAIR_SD = 2.0  # Firmer, since without replicates that term cannot be told from noise.
_OPEN_SD = 4.0  # Of the wider prior over which each term's variance is averaged.
_WARY_QUANTILE = 0.9
_FURTHEST_SCALE = 12.0  # From its guess, for an arm's log variance and the amplitude's slopes.


class SharedPrior(Prior):
    """A context effect, an arm effect and an interaction; smooth wherever there are features.

    Each arm also has effects of its own, on its own scale. With these alone, arms are unrelated.

    Args:
        paired: Add effects in which the arms differ in the way that their noise does. Arms
            that are near in fact move together, and often the user has not said which those are.
    """

    def __init__(self, space: Space, sites: Tensor, paired: bool) -> None:
        index = torch.arange(len(space.arms), device=space.device).to(space.features)[:, None]
        arm_features = index[:, :0] if space.arm_features is None else space.arm_features
        super().__init__(torch.cat([index, arm_features], -1), space, sites)
        smooth_arms, smooth_contexts = space.arm_features is not None, space.has_metric
        self._smooth: list[Factor] = []

        any_arm, indices = Constant(self.arm_grid), self.arm_grid[:, :1]
        own_arm, alike = OwnScale(indices), Table(indices)
        any_context, own_context = Constant(self.context_grid), self.own_context
        own_pair = 0.1 if not smooth_contexts else _ROUGH if smooth_arms else 0.003
        shares = {  # Of the outcomes' variance, before any fit.
            Term(any_arm, own_context): 0.01 if smooth_contexts else 0.3,
            Term(own_arm, any_context): _ROUGH if smooth_arms else 0.3,
            Term(own_arm, own_context): own_pair,
        }
        interacting: Factor = own_context
        differing: Factor = own_arm
        if smooth_contexts:
            interacting, common = self.context_kernel(), self.context_kernel()
            self._smooth += [interacting, common]
            shares[Term(any_arm, common)] = 0.3
            shares[Term(own_arm, interacting)] = _ROUGH if smooth_arms else 0.1
        if smooth_arms:
            arms = self.arm_grid[:, 1:], list(range(1, self.arm_grid.shape[-1]))
            self._smooth += [level := Matern(*arms), differing := Matern(*arms)]
            shares[Term(level, any_context)] = 0.3
            shares[Term(differing, interacting)] = 0.03
        elif (labels := _numeric_labels(space)) is not None:
            # Such arms may be quantities, or mere names. The data will tell.
            self._smooth.append(ordered := MaternByIndex(labels, [0]))
            shares[Term(ordered, any_context)], shares[Term(ordered, interacting)] = 0.09, 0.03
        if self.quantities:
            linear = Linear(self.context_grid, self.context_columns, self.quantities)
            shares[Term(any_arm, linear)] = 0.1
            shares[Term(differing, linear)] = _ROUGH
        if paired:
            shares[Term(alike, any_context)] = shares[Term(alike, interacting)] = 0.1
        self.terms, self._shares = list(shares), index.new_tensor(list(shares.values()))
        self._size, self._own_arm = len(shares), own_arm
        for factor in (*self._smooth, own_arm):
            factor.own = slice(self._size, self._size + len(factor.start))
            self._size += len(factor.start)
        self.amplitude = Amplitude(self.context_grid, self.quantities, self._size)
        self._fitted = self.amplitude.own.stop
        alike.own = slice(self._fitted, self._fitted + len(index) ** 2)

    def guess(self, moments: Guesses) -> Tensor:
        centres, variances, log_noise, slopes, sampled, signal = moments
        ratios = variances / variances.median(-1, keepdim=True).values
        middle = centres.median(-1, keepdim=True).values
        # An arm that contends anywhere is left alone: so wide a prior could make it win by chance.
        apart = (centres - middle).square() > 4 * variances
        scales = 1 + (ratios - _USUAL_RATIO).clamp_min(0) * apart
        between = (
            centres - (centres / scales).sum(-1, keepdim=True) / (1 / scales).sum(-1, keepdim=True)
        ).square()
        total = (
            signal * ((variances + between) / scales).mean(-1)
        ).log() - self.amplitude.log_mean_square(slopes, sampled)
        lengthscales = [factor.start.expand(len(total), -1) for factor in self._smooth]
        parts = total[:, None] + self._shares.log(), *lengthscales, scales.log(), slopes
        return torch.cat([*parts, log_noise[:, None]], -1)

    def with_table(self, parameters: Tensor, table: Tensor) -> Tensor:
        """The fitted parameters, with the `B x K²` entries of the table put in."""
        return torch.cat([parameters[:, : self._fitted], table, parameters[:, -1:]], -1)

    def paired_guess(self, guess: Tensor, noise: Tensor) -> Tensor:
        """`guess` with the table, from `B x C x K x K` noise."""
        resemblance = (noise / noise.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]).mean(-3)
        # What all arms have in common is left to the context effect.
        for arms in (-1, -2):
            resemblance = resemblance - resemblance.mean(arms, keepdim=True)
        return self.with_table(guess, resemblance.flatten(1))

    def variances(self, parameters: Tensor) -> Tensor:
        return parameters[:, : len(self.terms)].exp()

    def linearized(self, parameters: Tensor, position: Tensor) -> tuple[Tensor, Differentiate]:
        """Each derivative is a Kronecker product, so none is formed in full."""
        variances, studies = self.variances(parameters)[..., None, None], len(parameters)
        (arms, arm_slopes), (contexts, context_slopes) = (
            factor_matrices(factors, parameters) for factors in zip(*self.terms, strict=True)
        )
        arms, (k, c) = arms * variances, (arms.shape[-1], contexts.shape[-1])
        # As a K² x C² table, the prior has low rank. `entries` finds each two rows in that table.
        arm, context = position // c, position % c
        entries = (arm * k * c**2 + context * c)[:, :, None] + (arm * c**2 + context)[:, None, :]
        table = arms.flatten(2).mT @ contexts.flatten(2)
        covariance = table.flatten(1).gather(1, entries.flatten(1)).view_as(entries)

        def differentiate(sensitivity: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
            table.zero_().view(studies, -1).scatter_(1, entries.flatten(1), sensitivity.flatten(1))
            by_arms, by_contexts = contexts.flatten(2) @ table.mT, arms.flatten(2) @ table
            alpha = alpha.new_zeros(studies, k * c).scatter_(1, position, alpha).view(-1, 1, k, c)
            traces, moved = (
                alpha.new_zeros(studies, self._size),
                alpha.new_zeros(studies, self._size, k, c),
            )
            traces[:, : len(self.terms)] = (by_arms * arms.flatten(2)).sum(-1)
            moved[:, : len(self.terms)] = arms @ alpha @ contexts
            for term, own, slope in arm_slopes:
                slope = slope * variances[:, term, None]
                traces[:, own] += (slope.flatten(2) * by_arms[:, term, None]).sum(-1)
                moved[:, own] += slope @ (alpha @ contexts[:, term, None])
            for term, own, slope in context_slopes:
                traces[:, own] += (slope.flatten(2) * by_contexts[:, term, None]).sum(-1)
                moved[:, own] += (arms[:, term, None] @ alpha) @ slope
            return traces, moved.flatten(2).gather(2, position[:, None].expand(-1, self._size, -1))

        return covariance, differentiate

    def likelihood(self, parameters: Tensor, data: Data) -> tuple[Tensor, ...]:
        """`negative_log_likelihood`."""
        numbers = 4 * (len(self.arm_grid) * len(self.context_grid)) ** 2
        return likelihood_in_chunks(self, parameters, data, numbers)

    def fit(self, data: Data, guess: Tensor, start: Tensor) -> Tensor:
        table = guess[:, self._fitted : -1]
        guess, start = (self.with_table(x, table[:, :0]) for x in (guess, start))
        scale, terms = torch.full_like(guess[0], _LENGTHSCALE_SD), len(self.terms)
        scale[:terms], scale[2], scale[-1] = _VARIANCE_SD, _OWN_PAIR_SD, _NOISE_SD
        own = self._own_arm.own  # These have heavy tails, so that an arm on another scale escapes.
        scale[own], scale[self.amplitude.own] = _ARM_SCALE_SD, _SLOPE_SD

        def likelihood(parameters: Tensor, active: Any) -> tuple[Tensor, ...]:
            parameters = self.with_table(parameters, table[active])
            return self.likelihood(parameters, Data(*(x[active] for x in data)))

        def propose(parameters: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature, _ = likelihood(parameters, active)
            drift = (parameters - guess[active]) / scale
            misfit, pull = drift.square() / 2, torch.ones_like(drift)
            misfit[:, own], pull[:, own] = student(drift[:, own])
            gradient = gradient + pull * drift / scale
            curvature = curvature + (pull / scale**2).diag_embed()
            step = torch.linalg.solve_ex(curvature, gradient[..., None]).result[..., 0]
            return value + misfit.sum(-1), gradient, step

        start = _revive(start, terms, *likelihood(start, slice(None))[1:3])
        reach = 6 * scale
        reach[own] = reach[self.amplitude.own] = _FURTHEST_SCALE
        lower, upper = guess - reach, guess + reach
        lower[:, -1] = guess[:, -1] - 40  # A simulator may have no noise at all.
        fitted = self.with_table(minimize(propose, start, lower, upper), table)
        fitted[:, :terms] = self._posterior_of_variances(data, guess, fitted).averaged()
        return fitted

    def wary(self, data: Data, guess: Tensor, fitted: Tensor) -> Tensor:
        """`fitted`, with each interaction of arms and contexts as strong as the data allow."""
        strong = self._posterior_of_variances(data, guess, fitted).quantile(_WARY_QUANTILE)
        raised = fitted.clone()
        for position, term in enumerate(self.terms):
            if not any(isinstance(factor, Constant) for factor in term):
                raised[:, position] = strong[:, position].maximum(fitted[:, position])
        return raised

    def _posterior_of_variances(
        self, data: Data, guess: Tensor, fitted: Tensor
    ) -> VariancePosterior:
        terms = len(self.terms)
        _, gradient, curvature, explained = self.likelihood(fitted, data)
        local = (x[:, :terms] for x in (gradient, curvature.diagonal(dim1=-2, dim2=-1), explained))
        prior = partial(log_normal, centre=guess[:, :terms, None], deviation=_OPEN_SD)
        return VariancePosterior(fitted[:, :terms], prior, *local)


def _numeric_labels(space: Space) -> Tensor | None:
    """The arms in the unit interval, `K x 1`, if they are numbers, and enough to show a shape."""
    if len(space.arms) < 4 or not all(map(is_number, space.arms)):
        return None
    labels = space.features.new_tensor([[float(arm)] for arm in space.arms])
    unit = (labels - labels.min()) / (labels.max() - labels.min())
    return unit if unit.isfinite().all() else None


def factor_matrices(
    factors: Sequence[Factor], parameters: Tensor
) -> tuple[Tensor, list[tuple[int, slice, Tensor]]]:
    """The factors on their grid, `B x T x N x N`; and the smooth ones' terms and slopes."""
    whole = torch.arange(len(factors[0].grid), device=parameters.device).expand(len(parameters), -1)
    matrices, slopes = [], []
    for term, factor in enumerate(factors):
        if len(factor.start):
            matrix, slope = factor.matrix_and_slopes(parameters, whole)
            slopes.append((term, factor.own, slope))
        else:
            matrix = factor.matrix(parameters, whole)
        matrices.append(matrix)
    return torch.stack(matrices, 1), slopes


def _revive(parameters: Tensor, terms: int, gradient: Tensor, curvature: Tensor) -> Tensor:
    """Raise the variances that the data clearly ask for, by a Newton step in the variance itself.

    In its log, a term near 0 lies on a plateau, which the fit would never leave.
    """
    slope, bend = gradient[:, :terms], curvature.diagonal(dim1=-2, dim2=-1)[:, :terms]
    wanted = (slope < -2 * bend) & (slope.square() > 4 * bend) & (bend > 0)
    revived = parameters.clone()
    revived[:, :terms] += (-slope / bend).log1p().where(wanted, 0.0)
    return revived
