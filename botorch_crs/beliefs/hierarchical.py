"""A belief about categories, which are independent given the effects that they all share."""

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import TINY, covariance_root
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.beliefs.correlated import CorrelatedBelief


class HierarchicalBelief(CorrelatedBelief):
    """f(·, c) = mean(·, c) + G_c u + e_c, where u ~ N(0, M) is common to all contexts, and each
    e_c ~ N(0, S_c) is a context's own. It takes O(CK²) memory, and as much time for a sample.

    Args:
        own: S, `... x C x K x K`.
        loadings: G, `... x C x K x L`. L is 0 if the contexts have nothing in common.
        common: M, `... x L x L`.
    """

    _updated = (*CorrelatedBelief._updated, "_own", "_loadings", "_common")

    def __init__(
        self,
        mean: Tensor,
        own: Tensor,
        loadings: Tensor,
        common: Tensor,
        count: Tensor,
        noise: Tensor,
    ) -> None:
        between_arms = own + loadings @ common[..., None, :, :] @ loadings.mT
        super().__init__(mean, between_arms.movedim(-3, -1).contiguous(), count, noise)
        self._own = own
        self._loadings = loadings.contiguous()
        self._common = common

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        own_normal = standard_normal((*self._own.shape[:-1], size), generator)
        own = covariance_root(self._own) @ own_normal
        common_normal = standard_normal((*self._common.shape[:-1], size), generator)
        common = covariance_root(self._common) @ common_normal
        deviation = own + (self._loadings.flatten(-3, -2) @ common).view_as(own)
        return self.mean + deviation.movedim(-1, 0).mT

    def covariance_with(self, arm: Index, context: Index) -> Tensor:
        return self.covariance_with_sum(self._only(arm), context)

    def covariance_with_difference(self, arm: Tensor, other: Tensor, context: Tensor) -> Tensor:
        return self.covariance_with_sum(self._only(arm) - self._only(other), context)

    def covariance_with_sum(self, coefficients: Tensor, context: Index) -> Tensor:
        own, loading = self._of_sum(coefficients, context)
        through_common = torch.einsum(
            "...ckl,...l->...ck", self._loadings, _times(self._common, loading)
        )
        here = one_hot(torch.as_tensor(context, device=own.device), self.mean.shape[-1])
        return through_common.mT + own[..., :, None] * here[..., None, :]

    def covariance_between(self, arms: Tensor, contexts: Tensor) -> Tensor:
        """The covariance of `... x n` pairs, `... x n x n`."""
        at = *(row[..., None] for row in self.rows), contexts, arms
        own = self._own[at]
        loadings = self._loadings[at]
        own = own.gather(-1, arms[..., None, :].expand(*own.shape[:-1], -1))
        same = contexts[..., :, None] == contexts[..., None, :]
        return own * same + loadings @ self._common @ loadings.mT

    def _absorb(self, coefficients: Tensor, context: Index, noise: Tensor, slope: Tensor) -> None:
        """The measurement first informs e_c given u, and then u."""
        own, loading = self._of_sum(coefficients, context)
        at = (*self.rows, context)
        given_common = ((own * coefficients).sum(-1) + noise + TINY)[..., None, None]
        self._own[at] -= own[..., :, None] * (own[..., None, :] / given_common)
        self._loadings[at] -= own[..., :, None] * (loading[..., None, :] / given_common)
        common = _times(self._common, loading)
        total = given_common + (common * loading).sum(-1)[..., None, None]
        self._common -= common[..., :, None] * (common[..., None, :] / total)

    def _of_sum(self, coefficients: Tensor, context: Index) -> tuple[Tensor, Tensor]:
        """The sum's covariance with e_c (`... x K`), and its loading on u (`... x L`)."""
        at = (*self.rows, context)
        return _times(self._own[at], coefficients), _times(self._loadings[at].mT, coefficients)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]
