"""Beliefs under common random numbers, where the arms of a context share their noise.

Stream j is the seed that the j-th samples of a context's arms share.

A sample of arm k, on a stream that the arms S have run already, is worth what it adds to theirs:
y_k − β·y_S, for the regression β of its noise on theirs. That measures f_k − β·f_S, with only the
noise that the regression leaves. Where arms move together, it is a precise difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs.beliefs.belief import Belief
from botorch_crs.beliefs.correlated import CorrelatedBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.beliefs.joint import JointBelief

PAIRED_STATE = ("position", "_innovations", "_with_means")


class Measurement(NamedTuple):
    """A `value` of Σ_k coefficients(k) f(k, c) in one context, and the variance of its `noise`."""

    coefficients: Tensor
    value: Tensor
    noise: Tensor


class PairedBelief(CorrelatedBelief):
    """Looks ahead to samples that share their streams. `with_pairing` makes one.

    An arm's next sample joins the arms that are further along the context's streams. Among arms
    with equally many, the one with the better mean is taken to go first. So a rival's next
    sample is valued as a difference from the leader, even if the leader's own is yet to come.

    Attributes:
        noise_covariance: Between the arms on one stream, `... x C x K x K`.
        position: Each pair's replications on the context's streams, pending ones included.
    """

    def __init__(
        self, unpaired: CorrelatedBelief, noise_covariance: Tensor, position: Tensor
    ) -> None:
        vars(self).update(vars(unpaired))
        self.noise_covariance = noise_covariance
        self.position = position
        self._innovations = self._next_samples(())
        self._with_means = self._innovations @ self.between_arms.movedim(-1, -3)

    def observe(self, arm: Index, context: Index, value: Any, size: int = 1) -> None:
        raise TypeError("A paired sample needs the other arms' outcomes; use `observe_streams`.")

    @torch.inference_mode()  # An update needs none of autograd's records.
    def observe_streams(self, arm: Index, context: Index, rows: Tensor, position: Index) -> None:
        """Condition, in place, on the new outcomes of `arm` in the `... x n x K` rows of `Streams`.

        Args:
            position: The pair's, after these samples.
        """
        ran = ~rows.isnan()
        if ran.shape[-2] == 1:
            self._measure(arm, context, ran[..., 0, :], rows[..., 0, :].nan_to_num(), 1)
        else:
            self._measure_by_pattern(arm, context, rows, ran)
        self._move(arm, context, position)

    def expect(self, arm: Index, context: Index, size: int = 1) -> None:
        column = (*self.rows, context)
        position = self.position[(*self.rows, arm, context)]
        ahead = self.position.mT[column] > position[..., None]
        self._measure(arm, context, ahead, self.mean.mT[column], size)
        self._move(arm, context, position + size)

    def alone(self) -> Belief:
        view = object.__new__(JointBelief if isinstance(self, JointBelief) else HierarchicalBelief)
        vars(view).update(vars(self))
        return view

    def slopes(self, covariance: Tensor) -> Tensor:
        with_sample = torch.einsum("...ckj,...jc->...kc", self._innovations, covariance)
        return with_sample * self._scale()[..., 0].mT

    def difference_noise(self, leader: Tensor) -> Tensor:
        return super().difference_noise(leader) - 2 * self._noise_with(leader)

    def difference_variance_of_sample_means(self, leader: Tensor) -> Tensor:
        # The arm with more samples serves the other as a control variate. So the part of the
        # difference's noise that its own noise explains is averaged over the larger count.
        count = self.count.clamp_min(1e-6)
        shared = self._noise_with(leader)
        own_count = count.gather(-2, leader)
        own_noise = self.noise.gather(-2, leader)
        control = own_noise.where(own_count >= count, self.noise)
        explained = (control - shared).square() / control
        rest = (self.difference_noise(leader) - explained).clamp_min(0)
        return explained / count.maximum(own_count) + rest / count.minimum(own_count)

    def next_sample(self, other: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with_own = self._with_means.diagonal(dim1=-2, dim2=-1)
        with_other = self._with_means.gather(-1, other.mT[..., None])[..., 0]
        return (with_own - with_other).mT, self._signal()[..., 0].mT, torch.ones_like(self.noise)

    def _slopes_everywhere(self) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
        coefficients = self._innovations * self._scale()

        def moved_by(arm: Tensor, context: Tensor) -> Tensor:
            return self.covariance_with_sum(coefficients[(*self.rows, context, arm)], context)

        return moved_by, 8 + self.mean.shape[-2]

    def _slopes_within(self) -> Tensor:
        return self._with_means * self._scale()

    def _settle(self, arm: Index, context: Index, size: Any) -> None:
        pair = (*self.rows, arm, context)
        CorrelatedBelief.observe(self, arm, context, self.mean[pair].clone(), size)
        self._move(arm, context, self.position[pair])

    def _signal(self) -> Tensor:
        """The variance of what each next sample measures, over its noise's; `... x C x K x 1`."""
        return (self._with_means * self._innovations).sum(-1, keepdim=True).clamp_min(0)

    def _scale(self) -> Tensor:
        return (self._signal() + 1).rsqrt()

    def _noise_with(self, arm: Tensor) -> Tensor:
        """The covariance of each arm's noise with that of `arm` (`... x 1 x C`), `... x K x C`."""
        return self.noise_covariance.take_along_dim(arm.mT[..., None], -2)[..., 0, :].mT

    def _measure(self, arm: Index, context: Index, ran: Tensor, means: Tensor, size: int) -> None:
        """Condition on the mean of `size` samples, on streams that the arms `ran` have too."""
        coefficients, value, noise = self._as_if_endless(arm, context, ran, means, size)
        self.condition(coefficients, context, value, noise)
        self.count[(*self.rows, arm, context)] += size

    def _as_if_endless(
        self, arm: Index, context: Index, ran: Tensor, means: Tensor, size: int
    ) -> Measurement:
        """What those samples add, if streams are independent."""
        own = self._only(arm)
        known = own.maximum(ran.to(own))
        noise = self.noise_covariance[(*self.rows, context)]
        among = noise * known[..., :, None] * known[..., None, :] + (1 - known).diag_embed()
        # The arm's row of the inverse is (1, −β) over the variance that the regression leaves.
        row = torch.linalg.solve_ex(among, own[..., None]).result[..., 0]
        precision = (row * own).sum(-1)
        coefficients = row / precision[..., None]
        return Measurement(coefficients, (coefficients * means).sum(-1), 1 / (precision * size))

    def _measure_by_pattern(self, arm: Index, context: Index, rows: Tensor, ran: Tensor) -> None:
        """`_measure` the rows that the same arms `ran`, together."""
        first = ran[..., :1, :]
        patterns = first if (ran == first).all() else ran.unique(dim=-2)
        for pattern in patterns.unbind(-2):
            if (pattern * self._only(arm)).any():  # Otherwise these replications failed.
                alike = (ran == pattern[..., None, :]).movedim(-2, 0).flatten(1).all(1)
                means = rows[..., alike, :].nan_to_num().mean(-2)
                self._measure(arm, context, pattern, means, int(alike.sum()))

    def _move(self, arm: Index, context: Index, position: Index) -> None:
        self.position[(*self.rows, arm, context)] = position
        at = (*self.rows, context)
        self._innovations[at] = self._next_samples(at)
        self._with_means = self._innovations @ self.between_arms.movedim(-1, -3)
        self.changes.append((arm, context))

    def _next_samples(self, at: tuple[Any, ...]) -> Tensor:
        """The `_innovations` of the contexts at an index, which is empty for all."""
        return _innovations(self.noise_covariance[at], self.position.mT[at], self.mean.mT[at])


class PairedJointBelief(PairedBelief, JointBelief):
    """The belief of a paired `SharedGP` on numbers."""

    _updated = (*JointBelief._updated, *PAIRED_STATE)


class PairedHierarchicalBelief(PairedBelief, HierarchicalBelief):
    """The belief of a paired `SharedGP` on categories, or of a paired `IndependentNormal`."""

    _updated = (*HierarchicalBelief._updated, *PAIRED_STATE)


def with_pairing(belief: Belief, noise_covariance: Tensor, position: Tensor) -> PairedBelief:
    """A new belief of correlated arms, as one whose next samples share their streams."""
    assert isinstance(belief, JointBelief | HierarchicalBelief)
    kind = PairedJointBelief if isinstance(belief, JointBelief) else PairedHierarchicalBelief
    return kind(belief, noise_covariance, position)


def _innovations(noise: Tensor, position: Tensor, mean: Tensor) -> Tensor:
    """For each arm, the coefficients (1, −β) of its next sample, scaled to noise of variance 1.

    Args:
        noise: `... x K x K`.
        position, mean: `... x K`.
    """
    by_mean = mean.argsort(dim=-1, descending=True, stable=True)
    order = by_mean.gather(
        -1, position.gather(-1, by_mean).argsort(dim=-1, descending=True, stable=True)
    )
    permutation = torch.zeros_like(noise).scatter_(-1, order[..., None], 1.0)
    factor = torch.linalg.cholesky_ex(permutation @ noise @ permutation.mT).L
    return permutation.mT @ torch.linalg.solve_triangular(factor, permutation, upper=False)
