"""IKG."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, in_chunks
from botorch_crs._utils.normal import NO_GAIN, log_expected_gain
from botorch_crs.acquisition.knowledge import (
    gaps_to_best_other,
    heights,
    log_envelope_gain,
    step_scale,
)
from botorch_crs.acquisition.levi import LEVI
from botorch_crs.acquisition.rule import masked
from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief

_WORTH_PRUNING = 6000  # Below this many terms, computing them all takes fewer operations.


class IKG(LEVI):
    """The integrated knowledge gradient (Pearce and Branke, 2018; Cakmak, Zhou and Gao, 2021).

    IKG(k, c) = Σ_c' w(c') KG(k, c; c'), where KG is the expected rise of the best mean in c' from
    one sample of (k, c). With independent arms only arm k moves, so KG = s h(−g / s), where
    s = |Σ_k(c, c')| / √(Σ_k(c, c) + σ²(k, c)), g is the distance at c' from arm k's mean to the
    best other, and h(u) = φ(u) + u Φ(u). With correlated arms it is computed from the upper
    envelope of K lines. `forward` returns the log, as `LogExpectedImprovement` does. Arguments are
    `Rule`'s.

    Example:
        >>> import torch
        >>> from botorch.models import ModelListGP, SingleTaskGP
        >>> contexts = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64)
        >>> model = ModelListGP(*[SingleTaskGP(contexts, y) for y in (contexts, 1 - contexts)])
        >>> arm_index, context_index = IKG(model, contexts).select()[0]
        >>> int(context_index)
        1
    """

    def scores(self, belief: Belief) -> Tensor:
        if isinstance(belief, JointBelief):
            return self._joint_scores(belief)
        if not isinstance(belief, PerArmBelief):
            return super().scores(belief)
        gap = gaps_to_best_other(belief, self._excluded, self.delta)
        arms = (
            belief.covariance.flatten(0, -3),
            *(x.flatten(0, -2) for x in (step_scale(belief), gap)),
        )
        return self._arm_scores(*arms).view_as(gap)

    def _is_contextwise(self, belief: Belief) -> bool:
        return belief.independent_contexts

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        if isinstance(belief, PerArmBelief) and belief.covariance.numel() > _WORTH_PRUNING:
            return self._highest(self._scores_that_may_win(belief), belief)
        return super()._choose(belief)

    def _arm_scores(self, covariance: Tensor, scale: Tensor, gap: Tensor) -> Tensor:
        """log IKG, `B x n`, of n samples of B arms, from their `B x n x C` covariances."""

        def integrate(covariance: Tensor, scale: Tensor, gap: Tensor) -> tuple[Tensor]:
            terms = log_expected_gain(gap[:, None, :], covariance.abs() * scale[:, :, None])
            return ((terms + self._log_weights).logsumexp(-1),)

        return in_chunks(
            integrate, covariance, scale, gap, numbers_each=16 * covariance[0].numel()
        )[0]

    def _scores_that_may_win(self, belief: PerArmBelief) -> Tensor:
        """Exact scores for the arms that a bound cannot rule out, and −∞ for the rest."""
        gap, scale = gaps_to_best_other(belief, self._excluded, self.delta), step_scale(belief)
        # No sample of an arm moves its mean at c' further than the one that moves it most.
        arms = belief.covariance.flatten(0, -3), scale.flatten(0, -2)[..., None]
        (furthest,) = in_chunks(
            lambda c, s: ((c * s).abs_().amax(-2),), *arms, numbers_each=8 * arms[0][0].numel()
        )
        furthest = furthest.view_as(gap)
        bound = (log_expected_gain(gap, furthest) + self._log_weights).logsumexp(-1)
        scores = torch.full_like(gap, -math.inf)
        first = (*belief.rows, bound.argmax(-1))
        own = (
            x[first].reshape(-1, *x.shape[len(first) :]) for x in (belief.covariance, scale, gap)
        )
        scores[first] = self._arm_scores(*own).view_as(scores[first])
        best = masked(scores, self._infeasible).amax((-2, -1))
        bound[first] = -math.inf
        rest = (bound >= (best - 1e-9 * best.abs()).clamp_min(NO_GAIN)[..., None]).nonzero(
            as_tuple=True
        )
        if len(rest[0]):
            scores[rest] = self._arm_scores(belief.covariance[rest], scale[rest], gap[rest])
        return scores

    def _joint_scores(self, belief: JointBelief) -> Tensor:
        height = heights(belief, self._excluded, self.delta).mT
        moves = belief.covariance * step_scale(belief).flatten(-2)[..., None]
        slopes = moves.unflatten(-1, belief.mean.shape[-2:]).mT

        def integrate(slope: Tensor) -> tuple[Tensor]:
            terms = log_envelope_gain(height[..., None, :, :], slope) + self._log_weights
            return (terms.logsumexp(-1),)

        (scores,) = in_chunks(
            integrate, slopes, numbers_each=8 * height.numel(), dim=slopes.ndim - 3
        )
        return scores.view_as(belief.mean)

    def _score_candidates(
        self, belief: PerArmBelief, nearest: Tensor, arms: Tensor, columns: Tensor
    ) -> Tensor:
        size = len(self.space.contexts)
        gap = gaps_to_best_other(belief, ~self.space.feasible[:, nearest], self.delta)[arms, :size]
        covariance, scale = (
            belief.covariance[arms, columns, :size],
            step_scale(belief)[arms, columns],
        )
        return self._arm_scores(covariance[:, None], scale[:, None], gap)[:, 0]
