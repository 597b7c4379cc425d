"""What every belief offers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, UpdatedInPlace


class Belief(UpdatedInPlace, ABC):
    """The posterior of the K x C means, signed so that larger is better.

    Leading dimensions, if any, are separate studies.

    Attributes:
        mean: Posterior means, `... x K x C`.
        variance: Posterior variances, `... x K x C`.
        count: Samples taken, pending ones included, `... x K x C` float64.
        noise: The variance of one more sample, `... x K x C`.
        noiseless: Whether any noise is 0, so that a variance may be 0 too.
        changes: The `(arm, context)` of each update so far, for caches that redo only those.
        independent_arms: Whether a sample tells nothing about other arms.
        independent_contexts: Whether a sample tells nothing about other contexts.
    """

    independent_arms: ClassVar[bool] = True
    independent_contexts: ClassVar[bool] = False
    _updated: ClassVar[tuple[str, ...]] = ("mean", "variance", "count", "noise")

    def __init__(self, mean: Tensor, variance: Tensor, count: Tensor, noise: Tensor) -> None:
        self.mean = mean
        self.variance = variance
        self.count = count
        self.noise = noise
        self.noiseless = bool((noise == 0).any())
        self.changes: list[tuple[Index, Index]] = []

    @abstractmethod
    def observe(self, arm: Index, context: Index, value: Any) -> None:
        """Condition, in place, on one more sample in each study."""

    @abstractmethod
    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        """Joint posterior draws of the means, `size x ... x K x C`."""

    @abstractmethod
    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        """The covariance of every pair with one pair per study, `... x K x C`.

        `arm` and `context` may have further dimensions in front of the batch's.
        """

    def difference_variance(self, leader: Tensor) -> Tensor:
        """The variance of each arm's difference from `leader` (`... x 1 x C`), `... x K x C`."""
        return self.variance + self.variance.gather(-2, leader)

    def covariance_with_difference(self, arm: Tensor, other: Tensor, context: Tensor) -> Tensor:
        """The covariance of every pair with f(arm, context) − f(other, context)."""
        return self.covariance_with(arm, context) - self.covariance_with(other, context)

    def expecting(self, pending: Iterable[tuple[Index, Index]]) -> Self:
        """A copy in which the pending `(arm, context)` samples came out as predicted."""
        expected = self._copy({name: getattr(self, name).clone() for name in self._updated})
        for arm, context in pending:
            expected.expect(arm, context)
        return expected

    def expect(self, arm: Index, context: Index) -> None:
        """Count a pending sample, in place: variances shrink and means stay."""
        self.observe(arm, context, self.arrays[0][(*self.rows, arm, context)])

    def take(self, studies: Tensor) -> Self:
        """The studies that a boolean mask of the batch's shape picks, as a flat batch."""
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        return self._copy({name: x[studies] for name, x in tensors.items()})

    def _copy(self, tensors: dict[str, Tensor]) -> Self:
        other = copy.copy(self)
        vars(other).update(tensors, changes=[])
        return other


def one_hot(index: Tensor, size: int) -> Tensor:
    """`... x size` booleans, true at `index`."""
    return index[..., None] == torch.arange(size, device=index.device)
