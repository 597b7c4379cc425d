"""Beliefs about the means of finite pools of items, which the arms take without replacement.

The N items of a context scatter around the pool's means m as y_i = m + ε_i − ε̄, with independent
ε_i ~ N(0, Σ). An estimate that would have the covariance Λ⁻¹ under an endless supply then has
Λ⁻¹ − Σ / N, for any pattern of who ran which item. That is 0 for an arm that has run them all.
"""

from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import inverse_among
from botorch_crs.beliefs.belief import Belief
from botorch_crs.beliefs.correlated import CorrelatedBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.beliefs.joint import JointBelief
from botorch_crs.beliefs.paired import PAIRED_STATE, Measurement, PairedBelief

_POOLED_STATE = (*PAIRED_STATE, "_precision", "_information")
_LEAST_NOISE_SHARE = 1e-9  # The last item has no noise, and a rule needs a finite slope.


class PooledBelief(PairedBelief):
    """Of a single study. Outcomes enter exactly; the look-ahead takes the items to be in order.

    Attributes:
        pool_sizes: N, `C`.
    """

    def __init__(
        self,
        unpaired: CorrelatedBelief,
        noise_covariance: Tensor,
        pool_sizes: Tensor,
        estimate: Tensor,
        endless_covariance: Tensor,
    ) -> None:
        """`estimate` (`K x C`) is the data's, and `endless_covariance` its Λ⁻¹ (`C x K x K`)."""
        self.pool_sizes = pool_sizes
        super().__init__(unpaired, noise_covariance, unpaired.count.long())
        self.noiseless = True
        self._precision = inverse_among(endless_covariance, self.count.mT > 0)
        self._information = (self._precision @ estimate.mT[..., None])[..., 0]
        self.mean.copy_(estimate.where(self._is_complete, self.mean))
        self._forget_rounding()

    def alone(self) -> Belief:
        return self  # No item is an arm's own.

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        # Rounding must not break a tie between two means that are known.
        draws = super().draw(size, generator)  # type: ignore[safe-super]
        return self.mean.where(self._is_complete, draws)

    def expect(self, arm: Index, context: Index, size: int = 1) -> None:
        pool = self.pool_sizes[context]
        left = (pool - self.count[arm, context]).clamp_min(0)
        ahead = self.position[:, context] > self.position[arm, context]
        coefficients, _, noise = self._as_if_endless(
            arm, context, ahead, self.mean[:, context], size
        )
        predicted = coefficients @ self.mean[:, context]
        share = left * (left - size).clamp_min(0) / pool**2
        self.condition(coefficients * left.sign(), context, predicted, noise * share)
        self.count[arm, context] += size
        self._move(arm, context, self.position[arm, context] + size)

    def difference_variance_of_sample_means(self, leader: Tensor) -> Tensor:
        left = (1 - self.count / self.pool_sizes).clamp_min(0)
        endless = super().difference_variance_of_sample_means(leader)
        return endless * left.maximum(left.gather(-2, leader))

    @property
    def _is_complete(self) -> Tensor:
        return self.count >= self.pool_sizes

    def _measure(self, arm: Index, context: Index, ran: Tensor, means: Tensor, size: int) -> None:
        """New items are no longer independent of the old ones: together they must average m."""
        endless = self._as_if_endless(arm, context, ran, means, size)
        noise = self.noise_covariance[context]
        pool = self.pool_sizes[context]
        count = self.count[:, context]
        of_estimate = inverse_among(self._precision[context], count > 0)
        estimate = of_estimate @ self._information[context]
        with_pool = noise @ endless.coefficients / pool
        is_open = (count > 0) & (count < pool)
        on_estimate = inverse_among(of_estimate - noise / pool, is_open) @ with_pool
        explained = with_pool @ (endless.coefficients + on_estimate)
        is_last = count[arm] + size >= pool
        self.condition(
            endless.coefficients + on_estimate,
            context,
            endless.value + on_estimate @ estimate,
            (endless.noise - explained).clamp_min(0) * ~is_last,
        )
        self._take_in(context, endless)
        self.count[arm, context] += size

    def _take_in(self, context: Index, endless: Measurement) -> None:
        weighted = endless.coefficients / endless.noise
        self._precision[context] += weighted.outer(endless.coefficients)
        self._information[context] += weighted * endless.value

    def _move(self, arm: Index, context: Index, position: Index) -> None:
        self._forget_rounding()
        super()._move(arm, context, position)

    def _next_samples(self, at: tuple[Any, ...]) -> Tensor:
        """After n of N items, the next is worth N² / ((N − n)(N − n − 1)) endless samples."""
        pool = self.pool_sizes[at][..., None]
        left = (pool - self.position.mT[at]).clamp_min(0)
        share = (left * (left - 1) / pool**2).clamp_min(_LEAST_NOISE_SHARE)
        return super()._next_samples(at) * (left.sign() * share.rsqrt())[..., None]

    def _forget_rounding(self) -> None:
        is_open = ~self._is_complete
        self.variance *= is_open
        self.between_arms *= is_open[:, None] & is_open


class PooledJointBelief(PooledBelief, JointBelief):
    """On numbers."""

    _updated = (*JointBelief._updated, *_POOLED_STATE)


class PooledHierarchicalBelief(PooledBelief, HierarchicalBelief):
    """On categories."""

    _updated = (*HierarchicalBelief._updated, *_POOLED_STATE)


def with_pools(belief: Belief, *arguments: Tensor) -> PooledBelief:
    """A new belief of correlated arms, with the further arguments of `PooledBelief`."""
    assert isinstance(belief, JointBelief | HierarchicalBelief)
    kind = PooledJointBelief if isinstance(belief, JointBelief) else PooledHierarchicalBelief
    return kind(belief, *arguments)
