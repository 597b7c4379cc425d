"""The prior of `SharedGP`, and its fit.

Parameters are the logs of the terms' variances, of the lengthscales, and of the noise. Under
pairing, two `K x K` tables come before the last, and are not fitted: the arms' resemblance, and
their scales.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_crs.models.gp.fit import likelihood_in_chunks, minimize
from botorch_crs.models.gp.kernels import Constant, Factor, Matern, Nugget, Table
from botorch_crs.models.gp.prior import Data, Differentiate, Prior, Term
from botorch_crs.space import Space

_ROUGH = 3e-4  # The share of a term that makes arms differ at random, unless the data ask for more.
# The standard deviations of the parameters' normal priors.
_VARIANCE_SD, _LENGTHSCALE_SD, _NOISE_SD = 3.0, 1.0, 2.0
_USUAL_RATIO = 16.0  # An arm's variance may be this many times the median one by chance.
_OWN_PAIR_SD = 2.0  # Firmer, since without replicates that term cannot be told from noise.


class SharedPrior(Prior):
    """A context effect, an arm effect and an interaction; smooth wherever there are features.

    Args:
        paired: Add effects in which the arms differ in the way that their noise does. Arms
            that are near in fact move together, and often the user has not said which those are.
            And let an arm that is far from the others have its own effects on its own scale.
    """

    def __init__(self, space: Space, sites: Tensor, paired: bool) -> None:
        index = torch.arange(len(space.arms), device=space.device).to(space.features)[:, None]
        arm_features = index[:, :0] if space.arm_features is None else space.arm_features
        super().__init__(torch.cat([index, arm_features], -1), space, sites)
        smooth_arms, smooth_contexts = space.arm_features is not None, space.has_metric
        self._smooth: list[Factor] = []
        self._cautious = paired and smooth_contexts

        any_arm, indices = Constant(self.arm_grid), self.arm_grid[:, :1]
        own_arm, alike = Table(indices) if paired else Nugget(indices, [0]), Table(indices)
        any_context, own_context = Constant(self.context_grid), self.own_context
        own_pair = 0.1 if not smooth_contexts else _ROUGH if smooth_arms else 0.003
        shares = {  # Of the outcomes' variance, before any fit.
            Term(any_arm, own_context): 0.01 if smooth_contexts else 0.3,
            Term(own_arm, any_context): _ROUGH if smooth_arms else 0.3,
            Term(own_arm, own_context): own_pair,
        }
        interacting: Factor = own_context
        if smooth_contexts:
            interacting, common = self.context_kernel(), self.context_kernel()
            self._smooth += [interacting, common]
            shares[Term(any_arm, common)] = 0.3
            shares[Term(own_arm, interacting)] = _ROUGH if smooth_arms else 0.1
        if smooth_arms:
            arms = self.arm_grid[:, 1:], list(range(1, self.arm_grid.shape[-1]))
            self._smooth += [Matern(*arms), Matern(*arms)]
            shares[Term(self._smooth[-2], any_context)] = 0.3
            shares[Term(self._smooth[-1], interacting)] = 0.03
        if paired:
            shares[Term(alike, any_context)] = shares[Term(alike, interacting)] = 0.1
        self.terms, self._shares = list(shares), index.new_tensor(list(shares.values()))
        self._size = len(shares)
        for factor in self._smooth:
            factor.own = slice(self._size, self._size + len(factor.start))
            self._size += len(factor.start)
        if paired:
            middle, entries = self._size + len(index) ** 2, len(index) ** 2
            alike.own, own_arm.own = slice(self._size, middle), slice(middle, middle + entries)

    def guess(self, outcome_variance: Tensor, log_noise: Tensor) -> Tensor:
        variances = (outcome_variance[:, None] * self._shares).log()
        lengthscales = [factor.start.expand(len(variances), -1) for factor in self._smooth]
        return torch.cat([variances, *lengthscales, log_noise[:, None]], -1)

    def with_tables(self, parameters: Tensor, tables: Tensor) -> Tensor:
        """The fitted parameters, with the `B x 2K²` entries of the tables put in."""
        return torch.cat([parameters[:, : self._size], tables, parameters[:, -1:]], -1)

    def paired_guess(
        self, guess: Tensor, noise: Tensor, centres: Tensor, variances: Tensor
    ) -> Tensor:
        """`guess` with the tables, from `B x C x K x K` noise and the `B x K` `arm_moments`."""
        resemblance = (noise / noise.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]).mean(-3)
        # What all arms have in common is left to the context effect.
        for arms in (-1, -2):
            resemblance = resemblance - resemblance.mean(arms, keepdim=True)
        ratios = variances / variances.median(-1, keepdim=True).values
        # An arm that contends anywhere is left alone: so wide a prior could make it win by chance.
        apart = (centres - centres.median(-1, keepdim=True).values).square() > 4 * variances
        scales = 1 + (ratios - _USUAL_RATIO).clamp_min(0) * apart
        guess = self.with_tables(guess, torch.cat([resemblance, scales.diag_embed()], 1).flatten(1))
        guess[:, : len(self.terms)] -= scales.mean(-1, keepdim=True).log()
        return guess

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
        tables = guess[:, self._size : -1]
        guess, start = (self.with_tables(x, tables[:, :0]) for x in (guess, start))
        scale, terms = torch.full_like(guess[0], _LENGTHSCALE_SD), len(self.terms)
        scale[:terms], scale[2], scale[-1] = _VARIANCE_SD, _OWN_PAIR_SD, _NOISE_SD

        def likelihood(parameters: Tensor, active: Any) -> tuple[Tensor, ...]:
            parameters = self.with_tables(parameters, tables[active])
            return self.likelihood(parameters, Data(*(x[active] for x in data)))

        def propose(parameters: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature = likelihood(parameters, active)
            drift = (parameters - guess[active]) / scale
            gradient = gradient + drift / scale
            step = torch.linalg.solve_ex(curvature + (scale**-2).diag_embed(), gradient[..., None])
            return value + drift.square().sum(-1) / 2, gradient, step.result[..., 0]

        start = _revive(start, terms, *likelihood(start, slice(None))[1:])
        lower, upper = guess - 6 * scale, guess + 6 * scale
        lower[:, -1] = guess[:, -1] - 40  # A simulator may have no noise at all.
        fitted = minimize(propose, start, lower, upper)
        if self._cautious:
            # Paired runs are short, and a smooth effect's variance, fitted to so few streams, is
            # often far too small: the model is then sure of an average. So each gets one sd more.
            information = likelihood(fitted, slice(None))[2].diagonal(dim1=-2, dim2=-1)[:, :terms]
            fitted[:, :terms] += (information.clamp_min(0) + _VARIANCE_SD**-2).rsqrt().log1p()
        return self.with_tables(fitted, tables)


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
