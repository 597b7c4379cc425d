"""The prior of the pairs' variances: its strength, and a level for each pair.

A pair's log level is the sum of a common one, its arm's effect and its context's. The effects are
shrunk as far as their scatter suggests, a context's toward a multiple of its outcomes' spread. The
strengths of a fixed list are tried at once, along a leading axis of length S, and the one of
largest evidence is taken.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks

Axes = tuple[int, ...]

_ALL_PAIRS = (-2, -1)
_WITHIN_ARM = (-1,)
_WITHIN_CONTEXT = (-2,)
_STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 20.0, 100.0)
_MODERATE_STRENGTH = 8.0
_SWEEPS = 3
_ITERATIONS = 2
_LEAST_SCATTER = 0.02  # Of the effects, as a variance. A few replicates cannot show that it is 0.
# The normal prior of the multiple of the spread.
_USUAL_MULTIPLE = 0.25
_MULTIPLE_PRECISION = 4.0


class Replicates(NamedTuple):
    """Each pair's degrees of freedom, and its sum of squared deviations; both `B x K x C`."""

    degrees: Tensor
    squares: Tensor


class Contexts(NamedTuple):
    """What is known of the contexts besides their replicates; both `B x 1 x C`.

    Attributes:
        spread: The log variance of each one's outcomes, relative to the others'.
        luck: The variance of an error that all its pairs' log variances share.
    """

    spread: Tensor
    luck: Tensor


class _Effects(NamedTuple):
    """Of the arms or of the contexts, on the log level.

    Attributes:
        price: What they cost in log evidence, by Laplace's approximation; `S x B`.
    """

    value: Tensor
    price: Tensor


def likeliest_levels(replicates: Replicates, contexts: Contexts) -> tuple[Tensor, ...]:
    """The strength (`B x 1 x 1`) and the level (`B x K x C`), which is 0 if no pair has squares."""

    def of_some(
        degrees: Tensor, squares: Tensor, spread: Tensor, luck: Tensor
    ) -> tuple[Tensor, Tensor]:
        return _choose(Replicates(degrees, squares), Contexts(spread, luck))

    numbers = 6 * len(_STRENGTHS) * replicates.degrees.shape[-2:].numel()
    return in_chunks(of_some, *replicates, *contexts, numbers_each=numbers)


def explained_by(spread: Tensor, logs: Tensor, weight: Tensor) -> Tensor:
    """The part of some log variances that goes with their contexts' spread: by weighted regression,
    between 0 and 1 times its deviation from the average."""
    x = spread - weighted_mean(spread, weight)
    products = summed(weight * x * logs) + _MULTIPLE_PRECISION * _USUAL_MULTIPLE
    multiple = products / (summed(weight * x * x) + _MULTIPLE_PRECISION)
    return multiple.clamp(0, 1) * x


def _choose(replicates: Replicates, contexts: Contexts) -> tuple[Tensor, Tensor]:
    strengths = contexts.spread.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    likelihood = _Likelihood(strengths, *replicates)
    arms_error = likelihood.error(_WITHIN_ARM)
    contexts_error = likelihood.error(_WITHIN_CONTEXT) + contexts.luck
    log_level = torch.zeros_like(arms_error)
    for _ in range(_SWEEPS):
        estimates = likelihood.best_shift(log_level, _WITHIN_CONTEXT)
        of_contexts = _shrunk(estimates, contexts_error, contexts.spread)
        estimates = likelihood.best_shift(of_contexts.value, _WITHIN_ARM)
        of_arms = _shrunk(estimates, arms_error, torch.zeros_like(estimates))
        log_level = of_arms.value
    log_level = log_level + of_contexts.value
    level = (log_level + likelihood.best_shift(log_level, _ALL_PAIRS)).exp()

    evidence = likelihood.log_at(level) - of_arms.price - of_contexts.price
    best = (evidence + _preference(strengths.view(-1, 1))).argmax(0)
    studies = torch.arange(len(best), device=best.device)
    has_varied = likelihood.varied.amax(_ALL_PAIRS, keepdim=True)
    return strengths[best, 0], level[best, studies] * has_varied


class _Likelihood:
    """Of the squares of the pairs that have any, with their variances integrated out."""

    def __init__(self, strengths: Tensor, degrees: Tensor, squares: Tensor) -> None:
        self.strengths = strengths
        self.degrees = degrees
        self.varied = (squares > 0).to(degrees)
        self.squares = squares.where(squares > 0, 1.0)
        self.log_variance = (self.squares / degrees.where(degrees > 0, 1.0)).log()

    def error(self, axes: Axes) -> Tensor:
        """The variance of a log level that is common along `axes`, by Fisher's information."""
        information = self.strengths * self.degrees / (self.strengths + self.degrees + 2) / 2
        return 1 / information.sum(axes, keepdim=True)

    def best_shift(self, log_level: Tensor, axes: Axes) -> Tensor:
        """What to add to the log levels along `axes`, by a fixed-point iteration from the
        geometric mean."""
        weight = self.degrees / (self.degrees + self.strengths)
        shift = weighted_mean(self.log_variance - log_level, weight, axes)
        for _ in range(_ITERATIONS):
            own_share = self.squares / (self.strengths * (log_level + shift).exp() + self.squares)
            up = (own_share * self.varied).sum(axes, keepdim=True) * self.strengths
            down = ((1 - own_share) * self.degrees).sum(axes, keepdim=True)
            shift = shift + ((up + 1e-12) / (down + 1e-12)).log()
        return shift

    def log_at(self, level: Tensor) -> Tensor:
        """`S x B`."""
        shape = (self.strengths + self.degrees) / 2  # Of the gamma posterior of a pair's precision.
        prior_squares = self.strengths * level
        misfit = shape * (self.squares / prior_squares).log1p()
        misfit = misfit + self.degrees / 2 * prior_squares.log()
        normaliser = shape.lgamma() - (self.strengths / 2).lgamma()
        return ((normaliser - misfit) * self.varied).sum(_ALL_PAIRS)


def _shrunk(estimates: Tensor, error: Tensor, spread: Tensor) -> _Effects:
    """Estimates with the variances `error`, under a normal prior that is fitted to them
    (DerSimonian and Laird, 1986), around what is `explained_by` the `spread`."""
    precision = 1 / error
    total = summed(precision)
    per_scatter = (total - summed(precision.square()) / total).nan_to_num() + 1
    degrees = (summed(precision.sign()) - 1).clamp_min(0)
    weight = precision
    for _ in range(_ITERATIONS):
        expected = explained_by(spread, estimates, weight)
        miss = estimates - weighted_mean(estimates, weight) - expected
        excess = summed(precision * miss.square()) - degrees
        scatter = (excess / per_scatter).clamp_min(_LEAST_SCATTER)
        weight = 1 / (error + scatter)
    price = (scatter * precision).log1p() + scatter * (weight * miss).square()
    return _Effects(expected + scatter * weight * miss, price.sum(_ALL_PAIRS) / 2)


def weighted_mean(values: Tensor, weight: Tensor, axes: Axes = _ALL_PAIRS) -> Tensor:
    """0 where nothing has weight."""
    return ((values * weight).sum(axes, keepdim=True) / weight.sum(axes, keepdim=True)).nan_to_num()


def summed(entries: Tensor) -> Tensor:
    """Over the last two dimensions, which stay."""
    return entries.sum(_ALL_PAIRS, keepdim=True)


def _preference(strengths: Tensor) -> Tensor:
    """Without replicates the evidence is flat, and the weakest strength would give wild tails."""
    return -((strengths / _MODERATE_STRENGTH).log() / 2).square() / 2
