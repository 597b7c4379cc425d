"""What every belief offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar, Self, TypeVar

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers, UpdatedInPlace, batch_rows, views
from botorch_crs._utils.internal import internal
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs import normal_pcs
from botorch_crs.beliefs.tails import Tails, samples_behind

_ENDLESS = 1e8  # Samples.

_GridOrNone = TypeVar("_GridOrNone", Tensor, Tensor | None)


class Belief(UpdatedInPlace, ABC):
    """The posterior of the K x C means f, signed so that larger is better. `Rule.scores` gets one.

    Leading dimensions, if any, are separate studies, so count from the end. Change nothing in
    place. The operations are right for correlated and paired arms too.

    Attributes:
        mean: Posterior means, `... x K x C`.
        variance: Posterior variances, `... x K x C`.
        count: Samples taken, pending ones included, `... x K x C` float64.
        noise: The variance of one more sample, `... x K x C`.
    """

    # The methods here serve a normal belief whose arms are independent; others override them.
    # `noiseless` is whether any noise is 0, so that a variance may be 0 too.
    # `rows` indexes the batch: `grid[(*rows, arm, context)]` takes an entry of each study.
    # `changes` has the `(arm, context)` of each update so far. A cache remembers its length, and
    # later redoes only what the newer entries touched.
    # `tails` is None unless the noise was estimated, and a PCS is to allow for that.
    # These two say whether a sample tells nothing about other arms, or other contexts.
    independent_arms: ClassVar[bool] = True
    independent_contexts: ClassVar[bool] = False
    _updated: ClassVar[tuple[str, ...]] = ("mean", "variance", "count", "noise")
    _column: Index = None
    tails: Tails | None = None

    def __init__(self, mean: Tensor, variance: Tensor, count: Tensor, noise: Tensor) -> None:
        self.mean = mean
        self.variance = variance
        self.count = count
        self.noise = noise
        self.noiseless = bool((noise == 0).any())
        self.rows = batch_rows(mean.shape[:-2], mean.device)
        self.changes: list[tuple[Index, Index]] = []

    @abstractmethod
    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        """Condition, in place, on `size` more samples in each study, whose mean is `value`."""

    def expect(self, arm: Index, context: Index, size: int = 1) -> None:
        """Count pending samples, in place: variances shrink and means stay."""
        (mean,) = views(self.mean)
        self.observe(arm, context, mean[(*self.rows, arm, context)], size)

    def expecting(self, pending: Iterable[tuple[Index, ...]]) -> Self:
        """A copy in which the pending samples, the arguments of `expect`, came out as predicted."""
        expected = self._copy({name: getattr(self, name).clone() for name in self._updated})
        for samples in pending:
            expected.expect(*samples)
        return expected

    def settled(self, pairs: Tensor) -> Self:
        """A copy in which the pairs of a `... x K x C` mask are all but known; or itself."""
        marks = pairs.flatten(-2).to(self.mean)
        contexts = pairs.shape[-1]
        most = int(marks.sum(-1).max())
        if not most:
            return self
        other = self.expecting(())
        top = marks.topk(most)
        for marked, flat in zip(top.values.unbind(-1), top.indices.unbind(-1), strict=True):
            # Next to no samples, in a study that has no further pair marked.
            size: Numbers = marked * _ENDLESS + 1 / _ENDLESS**4
            pair: Index = flat
            if not self.rows:
                pair = flat.item()
                size = size.item()
            other._settle(pair // contexts, pair % contexts, size)
        return other

    @abstractmethod
    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        """Joint posterior draws of the means, `size x ... x K x C`.

        Give the rule's own `generator`, and set its `randomized`, so that runs can be repeated.
        """

    @abstractmethod
    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        """The covariance of every pair with one pair per study, `... x K x C`.

        `arm` and `context` are indices of the batch's shape, `...`. They may have further
        dimensions in front of it, which the result then has too.
        """

    def covariance_with_difference(self, arm: Tensor, other: Tensor, context: Tensor) -> Tensor:
        """The covariance of every pair with f(arm, context) − f(other, context), `... x K x C`.

        The indices are as for `covariance_with`.
        """
        return self.covariance_with(arm, context) - self.covariance_with(other, context)

    def alone(self) -> "Belief":
        """The same posterior, looking ahead to samples that share no random numbers."""
        return self

    def difference_variance(self, leader: Tensor) -> Tensor:
        """Var(f(k, c) − f(leader, c)), `... x K x C`, for an arm's index in each context,
        `... x 1 x C`. The leader's own entry has no meaning."""
        return self.variance + self.variance.gather(-2, leader)

    def difference_noise(self, leader: Tensor) -> Tensor:
        """The variance of the difference between one sample of each arm and one of `leader`, on
        the same random numbers if the study pairs them. Shapes are as for `difference_variance`."""
        return self.noise + self.noise.gather(-2, leader)

    @internal
    def samples_behind_differences(self, leader: Tensor, variance: Tensor) -> Tensor:
        """The `samples_behind` each arm's difference from `leader`, which has this `variance`."""
        count = self.count.minimum(self.count.gather(-2, leader))
        return samples_behind(count, self.difference_noise(leader), variance)

    def difference_variance_of_sample_means(self, leader: Tensor) -> Tensor:
        """`difference_variance` according to the two arms' own samples, without any prior."""
        # The floor gives an unsampled pair a huge variance, where ∞ would look like a tie.
        of_mean = self.noise / self.count.clamp_min(1e-6)
        return of_mean + of_mean.gather(-2, leader)

    def difference_variance_removed(self, leader: Tensor, sampled: Tensor) -> Tensor:
        """What one more sample of the arm `sampled` (`... x 1 x C`) takes off the
        `difference_variance` in its own context."""
        variance = self.variance.gather(-2, sampled)
        removed = variance.square() / (variance + self.noise.gather(-2, sampled) + TINY)
        # The leader is part of every difference, and another arm only of its own.
        return (removed * (sampled == leader)).expand_as(self.mean).scatter(-2, sampled, removed)

    def slopes(self, covariance: Tensor) -> Tensor:
        """From the covariance of each pair with some quantity (`... x K x C`): how far one more
        sample of that pair moves the quantity's mean, in units of a standard normal variate."""
        return covariance * self._inverse_sample_sd()

    @internal
    def moved_by(self, pairs: Tensor) -> Tensor:
        """How far one more unpaired sample of each of n pairs, given by flat position, moves every
        mean; `n x ... x K x C`."""
        pairs = pairs.view(-1, *[1] * len(self.rows))
        arm = pairs // self.mean.shape[-1]
        context = pairs % self.mean.shape[-1]
        scale = self._inverse_sample_sd()[(*self.rows, arm, context)]
        return self.covariance_with(arm, context) * scale[..., None, None]

    def next_sample(self, other: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cov(m, f(k, c) − f(other, c)), Var m and the noise, where m is what the next sample of
        (k, c) measures; each `... x K x C`.

        Without common random numbers m is f(k, c), and what it says of `other` is left out.
        """
        return self.variance, self.variance, self.noise

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        """`value(slope, *grids)` for one more sample of each pair, `... x K x C`.

        A sample of the pair x moves the mean of each pair x' by a standard normal variate times

            slope = Cov(f(x'), f(x)) / √(Var f(x) + σ²(x)).

        `slope` ends in the dimensions C' x K', which run over the contexts and arms that the sample
        moves; `value` must reduce those two. C' is 1 if only its own context moves, and K' is 1 if
        only its own arm does. `value` is called on a few pairs x at a time, to bound the memory.

        Args:
            grids: Each broadcasts to `... x K x C`, and reaches `value` lined up with `slope`.
            own_context: Disregard what a sample says about other contexts.

        Examples:
            The variance that a sample takes off all means together:

            >>> from botorch_crs import IndependentNormal, Rule, Space
            >>> class LeastVariance(Rule):
            ...     def scores(self, belief):
            ...         return belief.look_ahead(lambda slope: slope.square().sum((-2, -1)))
            >>> model = IndependentNormal(Space(2, 1), noise_variance=[[1.0], [4.0]])
            >>> for arm in (0, 1):
            ...     model.observe(arm, 0, 0.0)
            >>> LeastVariance(model, model.space).select().tolist()
            [[1, 0]]
        """
        slope = self.slopes(self.variance)
        return value(*(x[..., None, None] for x in (slope, *grids)))

    def variance_removed(self, weights: Tensor) -> Tensor:
        """What one more sample of each pair takes off Σ weights · variance, within its own arm."""
        return weights * self.slopes(self.variance).square()

    @property
    def second_moments(self) -> Tensor:
        """Variances (`... x K x C`), or covariances (`... x K x K x C`) if arms are correlated."""
        return self.variance

    def chance_right(self, arm: Tensor, feasible: Tensor, delta: float) -> Tensor:
        """The probability that no feasible arm beats `arm` (`... x C`) by more than delta."""
        return normal_pcs.chance_right(self.mean, self.second_moments, arm, feasible, delta)

    def chance_right_by_arm(self, feasible: Tensor, delta: float) -> Tensor:
        """`chance_right` of every arm, `... x K x C`."""
        zeros = torch.zeros_like(self.mean[..., 0, :], dtype=torch.long)
        arms = range(len(feasible))
        return torch.stack([self.chance_right(zeros + arm, feasible, delta) for arm in arms], -2)

    def chances_of_beating(self, arm: Tensor, feasible: Tensor, delta: float) -> Tensor:
        """Each feasible arm's probability of beating `arm` (`... x C`) by more than delta."""
        own = arm[..., None, :]
        gap = self.mean.gather(-2, own) + delta - self.mean
        behind = normal_pcs.below(gap, self.difference_variance(own).sqrt())
        return (1 - behind).scatter(-2, own, 0.0) * feasible

    def regret(self, arm: Tensor, feasible: Tensor) -> Tensor:
        """How far `arm` (`... x C`) is expected to be behind the best feasible arm."""
        return normal_pcs.expected_regret(self.mean, self.second_moments, arm, feasible)

    def take(self, studies: Tensor) -> Self:
        """The studies that a boolean mask of the batch's shape picks, as a flat batch."""
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        other = self._copy({name: x[studies] for name, x in tensors.items()})
        other.rows = batch_rows(other.mean.shape[:-2], other.mean.device)
        other.tails = self.tails and Tails(*(part[studies] for part in self.tails))
        return other

    def column(self, context: Index) -> Self:
        """The moments of one context per study, as a belief on `... x K x 1`."""
        at = torch.as_tensor(context, device=self.mean.device)[..., None, None]
        at = at.expand(*self.mean.shape[:-1], 1)
        other = self._copy({name: getattr(self, name).gather(-1, at) for name in self._updated})
        other._column = context
        return other

    def on_own_contexts(self, grid: _GridOrNone) -> _GridOrNone:
        """The part of a `... x K x C` or `1 x C` grid for the contexts that this belief covers."""
        if self._column is None or grid is None:
            return grid
        return grid.mT[(*self.rows[: grid.ndim - 2], self._column)][..., None]

    def _settle(self, arm: Index, context: Index, size: Numbers) -> None:
        self.expect(arm, context, size)

    def _inverse_sample_sd(self) -> Tensor:
        return inverse_sample_sd(self.variance, self.noise)

    def _copy(self, tensors: dict[str, Tensor]) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **tensors, changes=[])
        return other


def inverse_sample_sd(variance: Tensor, noise: Tensor) -> Tensor:
    """1 over the standard deviation of one more sample.

    It is 0 for a pair that is known exactly, whose covariances are only rounding.
    """
    return (variance + noise + TINY).rsqrt() * variance.sign()


def one_hot(index: Tensor, size: int) -> Tensor:
    """`... x size` booleans, true at `index`."""
    return index[..., None] == torch.arange(size, device=index.device)
