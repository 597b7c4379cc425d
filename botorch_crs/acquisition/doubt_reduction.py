"""The rule that `acquisition="auto"` stands for."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.normal import TINY
from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.comparison import leads
from botorch_crs.acquisition.contextwise import ContextwiseRule
from botorch_crs.acquisition.top_two import categorical
from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief

_COMPARISONS_DRAWN = 8


class DoubtReduction(ContextwiseRule):
    """Sample the pair that removes the most doubt from the comparisons that may be wrong.

    Each arm is compared with its context's leader. Let D be their difference, and p the chance
    that the leader is in truth more than delta behind. The rule picks the pair x of largest

        Σ over comparisons of w(c) · p · Cov(f(x), D)² / (Var D · (Var f(x) + σ²(x))):

    the share of each comparison's variance that a sample of x removes, weighted by the chance of
    an error there. It has no units, so contexts on a small scale count as much as those on a large.

    p is the tail of Student's t, not of the normal, with 1 + n / 2 degrees of freedom for a
    comparison that rests on n samples of each arm; what a GP borrows from other pairs counts half.
    So a lead that rests on few samples is checked again, which protects against skewed outcomes
    and misjudged noise. With `SharedGP`, eight comparisons drawn by weight stand for the sum.

    `forward` returns the log. Arguments are `Rule`'s.
    """

    randomized = True

    def scores(self, belief: Belief) -> Tensor:
        if belief.independent_contexts:
            return super().scores(belief)
        leader, spread, log_doubt = self._doubts(belief, self._excluded)
        log_doubt += self._log_weights
        top = log_doubt.amax((-2, -1), keepdim=True).clamp_min(-1e300)
        doubt = log_doubt.sub_(top).exp_()
        if isinstance(belief, JointBelief):
            removed = self._removed_from_a_few(belief, leader, spread, doubt)
        else:
            assert isinstance(belief, PerArmBelief)
            removed = _removed_from_all(belief, leader, spread, doubt)
        return (removed / _total_variance(belief)).log_() + top

    def _is_contextwise(self, belief: Belief) -> bool:
        return belief.independent_contexts

    def _context_scores(self, belief: Belief, excluded: Tensor | None) -> Tensor:
        leader, spread, log_doubt = self._doubts(belief, excluded)
        stakes = log_doubt - spread.log()
        stakes = stakes.scatter(-2, leader, stakes.logsumexp(-2, keepdim=True))
        return stakes + (belief.variance * (belief.variance / _total_variance(belief))).log()

    def _doubts(self, belief: Belief, excluded: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The leaders, and each comparison's variance and log chance of being wrong."""
        leader, gap = leads(belief, excluded, self.delta)
        spread = belief.difference_variance(leader)
        separation = (gap * gap).div_(spread).nan_to_num_(nan=math.inf, posinf=math.inf)
        spread = spread + TINY
        own = belief.count.minimum(belief.count.gather(-2, leader))
        with_borrowed = (
            (belief.noise + belief.noise.gather(-2, leader)).div_(spread).clamp_max_(1e15)
        )
        degrees = (own + with_borrowed).div_(4).add_(1)
        # Wallace's (1959) normal score for Student's t.
        score = separation.div_(degrees).log1p_().mul_(degrees).sqrt_()
        return leader, spread, torch.special.log_ndtr(score * (2 / (8 * degrees + 3) - 1))

    def _removed_from_a_few(
        self, belief: JointBelief, leader: Tensor, spread: Tensor, doubt: Tensor
    ) -> Tensor:
        offset = standard_uniform((*doubt.shape[:-2], 1), self.generator)
        evenly = (
            offset + torch.arange(_COMPARISONS_DRAWN, device=offset.device)
        ) / _COMPARISONS_DRAWN
        drawn = categorical(doubt.flatten(-2), evenly)
        arm, context = self._pair(drawn)
        ends = arm, leader.squeeze(-2).gather(-1, context), context
        covariance = belief.covariance_with_difference(*(x.movedim(-1, 0) for x in ends))
        spreads = spread.flatten(-2).gather(-1, drawn).movedim(-1, 0)[..., None, None]
        return (covariance * (covariance / spreads)).mean(0) * doubt.sum((-2, -1), keepdim=True)


def _removed_from_all(
    belief: PerArmBelief, leader: Tensor, spread: Tensor, doubt: Tensor
) -> Tensor:
    """With independent arms, a sample touches only the comparisons that its arm is part of."""
    stakes = doubt / spread
    stakes = stakes.scatter(-2, leader, stakes.sum(-2, keepdim=True))
    arms = belief.covariance.flatten(0, -3), stakes.flatten(0, -2)[..., None]
    (removed,) = in_chunks(
        lambda c, s: (c.square() @ s,), *arms, numbers_each=8 * arms[0][0].numel()
    )
    return removed.view_as(stakes)


def _total_variance(belief: Belief) -> Tensor:
    return belief.variance + belief.noise + TINY
