"""The prior of `SharedGP`, and its fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.models.gp.amplitude import Amplitude, Differentiate
from botorch_crs.models.gp.averaging import VariancePosterior, log_half_cauchy, log_normal
from botorch_crs.models.gp.kernels import Constant, Factor, Scaled
from botorch_crs.models.gp.newton import Proposal, minimize, student
from botorch_crs.models.gp.parameters import LOG_NOISE, Block, Blocks
from botorch_crs.models.gp.prior import Data, Guesses, Likelihood, Prior, Score
from botorch_crs.models.gp.shared_terms import OWN_PAIR, SharedTerms
from botorch_crs.space import Space

_ARM_SCALES = "arm scales"
_SLOPES = "amplitude"

# The standard deviations of the parameters' priors, which are all on logs.
_VARIANCE_SD = 3.0
_OWN_PAIR_SD = 2.0  # Firmer, since without replicates that term cannot be told from noise.
_ARM_SCALE_SD = 0.6
_SLOPE_SD = 0.5
_NOISE_SD = 2.0
# Of the wider priors over which each term's variance is averaged.
_OPEN_SD = 4.0
_OPEN_LOG_SCALE = 2.0  # Over the variance of all the means.

_REACH = 6  # How far a fit may go from its guess, in those standard deviations.
_FURTHEST_SCALE = 12.0  # The same as a log, for an arm's variance and the amplitude's slopes.
_FURTHEST_QUIET = 40.0  # A simulator may have no noise at all.
_USUAL_RATIO = 16.0  # An arm's variance may be this many times the median one by chance.
_WARY_QUANTILE = 0.9


class Slope(NamedTuple):
    """A factor's derivatives in its `own` parameters, `B x p x N x N`, in the term at `term`."""

    term: int
    own: slice
    matrices: Tensor


class SharedPrior(Prior):
    """The sum of the `SharedTerms`, in one GP of all arms.

    Its parameters are the `blocks`, which are fitted, and then what `fit` takes as given: the
    `K x K` table of the arms' resemblance, if it has one, and for categories the `context_scales`.

    Args:
        paired: Add effects in which the arms differ in the way that their noise does.
        prices: Of a sample of each arm, `K`, if they are known.
    """

    def __init__(
        self, space: Space, sites: Tensor, paired: bool, prices: Tensor | None = None
    ) -> None:
        arms = len(space.arms)
        index = torch.arange(arms, device=space.device).to(space.features)[:, None]
        arm_features = index[:, :0] if space.arm_features is None else space.arm_features
        super().__init__(torch.cat([index, arm_features], -1), space, sites)
        parts = SharedTerms(self, space, paired, prices)
        self.terms = parts.terms
        self._log_shares = index.new_tensor(parts.shares).log()
        self._smooth = parts.smooth
        self._resembles = parts.resembles
        self._variances = slice(len(self.terms))

        scales = partial(Block, below=_FURTHEST_SCALE, above=_FURTHEST_SCALE)
        self.blocks = Blocks(
            [
                *(_variance_block(term.name) for term in self.terms),
                *(Block(name, len(factor.start)) for name, factor in self._smooth.items()),
                # With heavy tails, an arm on another scale escapes.
                scales(_ARM_SCALES, arms, _ARM_SCALE_SD, heavy_tailed=True),
                scales(_SLOPES, len(self.quantities), _SLOPE_SD),
                Block(LOG_NOISE, sd=_NOISE_SD, below=_FURTHEST_QUIET, above=_REACH * _NOISE_SD),
            ]
        )
        for name, factor in self._smooth.items():
            factor.own = self.blocks[name]
        parts.own_arm.own = self.blocks[_ARM_SCALES]
        self._table = slice(self.blocks.size, self.blocks.size + parts.resembles * arms**2)
        parts.resemblance.own = self._table
        self.has_context_scales = not space.has_metric
        self._categories = self.sites * self.has_context_scales
        self.context_scales = slice(self._table.stop, self._table.stop + self._categories)
        for factor in parts.scaled:
            factor.own = self.context_scales
        self.amplitude = Amplitude(self.context_grid, self.quantities, self.blocks[_SLOPES])

    def guess(self, moments: Guesses) -> Tensor:
        scales = _scales_of_far_arms(moments.centres, moments.variances)
        total_weight = (1 / scales).sum(-1, keepdim=True)
        centre = (moments.centres / scales).sum(-1, keepdim=True) / total_weight
        between = (moments.centres - centre).square()
        signal = moments.signal * ((moments.variances + between) / scales).mean(-1)
        total = signal.log() - self.amplitude.log_mean_square(moments.slopes, moments.sampled)
        variances = (total[:, None] + self._log_shares).split(1, -1)

        values = {term.name: x for term, x in zip(self.terms, variances, strict=True)}
        values |= {name: x.start.expand(len(total), -1) for name, x in self._smooth.items()}
        values[_ARM_SCALES] = scales.log()
        values[_SLOPES] = moments.slopes
        values[LOG_NOISE] = moments.log_noise[:, None]
        parts = [self.blocks.join(values)]
        if self._resembles:
            assert moments.noise_between_arms is not None
            parts.append(_resemblance(moments.noise_between_arms))
        return torch.cat([*parts, total.new_ones(len(total), self._categories)], -1)

    def fit(self, data: Data, guess: Tensor, warm: Tensor, likelihood: Likelihood) -> Tensor:
        given = torch.cat([guess[:, self._table], warm[:, self.context_scales]], -1)
        centre = guess[:, : self.blocks.size]
        sd = self.blocks.each(lambda block: block.sd, guess)
        heavy_tailed = self.blocks.each(lambda block: block.heavy_tailed, guess) > 0

        def propose(parameters: Tensor, active: Tensor) -> Proposal:
            score = likelihood(torch.cat([parameters, given[active]], -1), data.of_some(active))
            drift = (parameters - centre[active]) / sd
            heavy_misfit, heavy_pull = student(drift)
            misfit = heavy_misfit.where(heavy_tailed, drift.square() / 2)
            pull = heavy_pull.where(heavy_tailed, 1.0)
            gradient = score.gradient + pull * drift / sd
            curvature = score.curvature + (pull / sd**2).diag_embed()
            step = torch.linalg.solve_ex(curvature, gradient[..., None]).result[..., 0]
            return Proposal(score.value + misfit.sum(-1), gradient, step)

        start = warm[:, : self.blocks.size]
        lower = centre - self.blocks.each(lambda block: block.below, guess)
        upper = centre + self.blocks.each(lambda block: block.above, guess)
        fitted = torch.cat([minimize(propose, start, lower, upper), given], -1)
        posterior = self._posterior_of_variances(likelihood(fitted, data), guess, fitted)
        fitted[:, self._variances] = posterior.averaged()
        return fitted

    def wary(self, data: Data, guess: Tensor, fitted: Tensor, likelihood: Likelihood) -> Tensor:
        """`fitted`, with each interaction of arms and contexts as strong as the data allow."""
        posterior = self._posterior_of_variances(likelihood(fitted, data), guess, fitted)
        strong = posterior.quantile(_WARY_QUANTILE)
        raised = fitted.clone()
        for term in self.terms:
            contexts = term.contexts.inner if isinstance(term.contexts, Scaled) else term.contexts
            if not (isinstance(term.arms, Constant) or isinstance(contexts, Constant)):
                own = self.blocks[term.name]
                raised[:, own] = strong[:, own].maximum(fitted[:, own])
        return raised

    def size_of(self, fitted: Tensor) -> int:
        return len(fitted) * self.blocks.size

    def numbers_per_likelihood(self, rows: int) -> int:
        return 4 * (self.arms_per_gp * self.sites) ** 2

    def variances(self, parameters: Tensor) -> Tensor:
        return parameters[:, self._variances].exp()

    @property
    def kernel_size(self) -> int:
        """How many parameters the terms have: all before the amplitude's."""
        return self.blocks[_SLOPES].start

    def linearized(self, parameters: Tensor, position: Tensor) -> tuple[Tensor, Differentiate]:
        """Each derivative is a Kronecker product, so none is formed in full."""
        studies = len(parameters)
        k = self.arms_per_gp
        c = self.sites
        variances = self.variances(parameters)[..., None, None]
        arms, arm_slopes = factor_matrices([term.arms for term in self.terms], parameters)
        contexts, context_slopes = factor_matrices([x.contexts for x in self.terms], parameters)
        arms = arms * variances
        # As a K² x C² table, the prior has low rank. `entries` finds each two rows in that table.
        arm = position // c
        context = position % c
        entries = (arm * k * c**2 + context * c)[:, :, None] + (arm * c**2 + context)[:, None, :]
        table = arms.flatten(2).mT @ contexts.flatten(2)
        covariance = table.flatten(1).gather(1, entries.flatten(1)).view_as(entries)

        def differentiate(sensitivity: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
            table.zero_().view(studies, -1).scatter_(1, entries.flatten(1), sensitivity.flatten(1))
            by_arms = contexts.flatten(2) @ table.mT
            by_contexts = arms.flatten(2) @ table
            alpha = alpha.new_zeros(studies, k * c).scatter_(1, position, alpha).view(-1, 1, k, c)
            traces = alpha.new_zeros(studies, self.kernel_size)
            moved = alpha.new_zeros(studies, self.kernel_size, k, c)
            traces[:, self._variances] = (by_arms * arms.flatten(2)).sum(-1)
            moved[:, self._variances] = arms @ alpha @ contexts
            for term, own, slope in arm_slopes:
                slope = slope * variances[:, term, None]
                traces[:, own] += (slope.flatten(2) * by_arms[:, term, None]).sum(-1)
                moved[:, own] += slope @ (alpha @ contexts[:, term, None])
            for term, own, slope in context_slopes:
                traces[:, own] += (slope.flatten(2) * by_contexts[:, term, None]).sum(-1)
                moved[:, own] += (arms[:, term, None] @ alpha) @ slope
            at_rows = position[:, None].expand(-1, self.kernel_size, -1)
            return traces, moved.flatten(2).gather(2, at_rows)

        return covariance, differentiate

    def _posterior_of_variances(
        self, score: Score, guess: Tensor, fitted: Tensor
    ) -> VariancePosterior:
        own = self._variances
        return VariancePosterior(
            fitted[:, own],
            log_prior=self._open_prior(guess[:, own]),
            slope=score.gradient[:, own],
            bend=score.curvature.diagonal(dim1=-2, dim2=-1)[:, own],
            explained=score.explained[:, own],
        )

    def _open_prior(self, guess: Tensor) -> Callable[[Tensor], Tensor]:
        """Of the terms' log variances. On numbers, some terms are often not there at all. Among
        categories each is needed, and loud noise must not pass for proof that it is tiny."""
        if self.has_metric:
            return partial(log_normal, centre=guess[..., None], deviation=_OPEN_SD)
        log_scale = guess - self._log_shares + _OPEN_LOG_SCALE
        return partial(log_half_cauchy, log_scale=log_scale[..., None])


def factor_matrices(factors: Sequence[Factor], parameters: Tensor) -> tuple[Tensor, list[Slope]]:
    """The terms' factors on their grid, `B x T x N x N`, and the slopes of those that have any."""
    whole = torch.arange(len(factors[0].grid), device=parameters.device).expand(len(parameters), -1)
    matrices = []
    slopes = []
    for term, factor in enumerate(factors):
        if len(factor.start):
            matrix, slope = factor.matrix_and_slopes(parameters, whole)
            slopes.append(Slope(term, factor.own, slope))
        else:
            matrix = factor.matrix(parameters, whole)
        matrices.append(matrix)
    return torch.stack(matrices, 1), slopes


def _variance_block(name: str) -> Block:
    sd = _OWN_PAIR_SD if name == OWN_PAIR else _VARIANCE_SD
    return Block(name, sd=sd, below=_REACH * sd, above=_REACH * sd)


def _scales_of_far_arms(centres: Tensor, variances: Tensor) -> Tensor:
    """The guess of each arm's own scale: above 1 only for one that varies far more than the rest.

    An arm that contends anywhere is left alone, since so wide a prior could make it win by chance.
    """
    ratios = variances / variances.median(-1, keepdim=True).values
    is_apart = (centres - centres.median(-1, keepdim=True).values).square() > 4 * variances
    return 1 + (ratios - _USUAL_RATIO).clamp_min(0) * is_apart


def _resemblance(noise: Tensor) -> Tensor:
    """How the arms differ in their `... x S x K x K` noise, as `B x K²`."""
    noise = noise.reshape(-1, *noise.shape[-3:])
    resemblance = (noise / noise.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]).mean(-3)
    # What all arms have in common is left to the context effect.
    for arms in (-1, -2):
        resemblance = resemblance - resemblance.mean(arms, keepdim=True)
    return resemblance.flatten(1)
