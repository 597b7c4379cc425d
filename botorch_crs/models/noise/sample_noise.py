"""The noise of one sample of each pair, once it is known, and what it makes of the pairs' means.

A study has one GP of all its K arms, or one for each. With A arms to a GP, the `... x K x S` grids
of a batch are then the `B x N` entries of B GPs, each with N = AS pairs.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.beliefs.paired import with_pairing
from botorch_crs.beliefs.pooled import with_pools
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.paired_means import PairedMeans, of_pools, paired_means


class Means(NamedTuple):
    """All that the data say of the true means.

    Attributes:
        mean: An estimate for each pair, `... x K x S`.
        covariance: Of each estimate with those of the A arms in its context, `B x N x A`.
    """

    mean: Tensor
    covariance: Tensor


class SampleNoise(Protocol):
    """`Uncorrelated` or `Correlated`."""

    @property
    def marginal(self) -> Tensor:
        """The variance of one sample, `... x K x S`."""

    @property
    def between_arms(self) -> Tensor | None:
        """The covariance of a context's arms, `... x S x K x K`; None if they share nothing."""

    def of_means(self, evidence: Evidence, arms_per_gp: int) -> Means:
        """The pairs' means, and their noise."""

    def widened(self, variance: Tensor) -> "SampleNoise":
        """With a further `... x K x S` variance, which the arms do not share."""

    def looking_ahead(self, belief: Belief, evidence: Evidence) -> Belief:
        """The belief, as one that knows what its next samples will be worth."""


@dataclass(frozen=True, eq=False)
class Uncorrelated:
    """Samples that share nothing. n of them have a mean with the noise σ² / n."""

    marginal: Tensor

    @property
    def between_arms(self) -> None:
        return None

    def of_means(self, evidence: Evidence, arms_per_gp: int) -> Means:
        covariance = as_covariance(self.marginal / evidence.count, arms_per_gp)
        return Means(evidence.statistics.mean, covariance)

    def widened(self, variance: Tensor) -> "Uncorrelated":
        return Uncorrelated(self.marginal + variance)

    def looking_ahead(self, belief: Belief, evidence: Evidence) -> Belief:
        return belief


@dataclass(frozen=True, eq=False)
class Correlated:
    """Samples of a context's arms that share a stream, in one GP of all arms."""

    between_arms: Tensor

    @property
    def marginal(self) -> Tensor:
        return self.between_arms.diagonal(dim1=-2, dim2=-1).mT

    def by_context(self, evidence: Evidence) -> PairedMeans:
        """The means, and their covariance, `... x S x K x K`."""
        endless = self._as_if_endless(evidence)
        if evidence.pool_sizes is None:
            return endless
        return of_pools(endless, evidence.statistics, self.between_arms, evidence.pool_sizes)

    def of_means(self, evidence: Evidence, arms_per_gp: int) -> Means:
        mean, covariance = self.by_context(evidence)
        pairs = mean.shape[-2:].numel()
        return Means(mean, covariance.transpose(-3, -2).reshape(-1, pairs, arms_per_gp))

    def widened(self, variance: Tensor) -> "Correlated":
        return Correlated(self.between_arms + variance.mT.diag_embed())

    def looking_ahead(self, belief: Belief, evidence: Evidence) -> Belief:
        assert evidence.streams is not None
        covariance = self.between_arms[..., : evidence.contexts, :, :]
        sizes = evidence.pool_sizes
        if sizes is None:
            position = evidence.inside(evidence.streams.position).clone()
            return with_pairing(belief, covariance, position)
        endless = self._as_if_endless(evidence)
        estimate = evidence.sign * of_pools(endless, evidence.statistics, covariance, sizes).mean
        return with_pools(belief, covariance, sizes, estimate, endless.covariance)

    def _as_if_endless(self, evidence: Evidence) -> PairedMeans:
        assert evidence.streams is not None
        return paired_means(evidence.streams, evidence.statistics, self.between_arms)


def by_gp(grid: Tensor, arms_per_gp: int) -> Tensor:
    """A `... x K x S` grid as `B x N`."""
    return grid.reshape(-1, arms_per_gp * grid.shape[-1])


def as_covariance(variance: Tensor, arms_per_gp: int) -> Tensor:
    """`... x K x S` variances as each pair's covariance with its context's arms, `B x N x A`."""
    sites = variance.shape[-1]
    arm = torch.arange(arms_per_gp * sites, device=variance.device) // sites
    return by_gp(variance, arms_per_gp)[..., None].where(one_hot(arm, arms_per_gp), 0.0)
