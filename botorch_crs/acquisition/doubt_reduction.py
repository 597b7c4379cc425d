"""The rule that `acquisition="auto"` stands for with the Gaussian models."""

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.machinery.chooser import contextwise
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.acquisition.machinery.top_two import categorical
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.belief import one_hot

_MOST_DRAWN = 32

_LEAST_DEGREES = 1
"""Of Student's t, before any sample. The more there are, the nearer its tail is to the normal's."""

_KNOWN_EXACTLY = 2 * TINY
"""A difference of no more variance than this leaves no doubt, even if the two means tie."""


class DoubtReduction(Rule):
    """Sample the pair that removes the most doubt from the comparisons that may be wrong.

    Each arm is compared with its context's leader. Let D be their difference, and p the chance
    that the leader is in truth more than delta behind. The rule picks the pair x of largest

        Σ over comparisons of w(c) · p · Cov(f(x), D)² / (Var D · (Var f(x) + σ²(x))):

    the share of each comparison's variance that a sample of x removes, weighted by the chance of
    an error there. It has no units, so contexts on a small scale count as much as those on a large.

    p is the tail of Student's t, not of the normal, with 1 + n / 2 degrees of freedom. n is the
    average of the two arms' smaller count and of the samples that Var D is worth, which is more
    where a GP borrows from other pairs. So a lead that rests on few samples is checked again, which
    protects against skewed outcomes and misjudged noise.

    Where arms are correlated, the sum is exact in the pair's own context, and up to 32 comparisons
    drawn by weight stand for the other contexts.

    `forward` returns the log. Arguments are `Rule`'s.
    """

    randomized = True

    @contextwise
    def scores(self, belief: Belief) -> Tensor:
        standings = self._standings(belief)
        leader = standings.leader
        variance = belief.difference_variance(leader) + TINY
        log_doubt = _log_chance_of_error(belief, standings, variance) + self._log_weights(belief)
        # The doubt w · p may underflow, so it is relative to the largest that a sample touches.
        touched = (-2,) if belief.independent_contexts else (-2, -1)
        largest = log_doubt.amax(touched, keepdim=True).clamp_min(-1e300)
        doubt = (log_doubt - largest).exp()
        stake = doubt / variance
        if belief.independent_arms:
            # A sample touches only the comparisons that its arm is part of: for the leader, all.
            stake = stake.scatter(-2, leader, stake.sum(-2, keepdim=True))
            return belief.variance_removed(stake).log() + largest
        elsewhere = self._sum_over_other_contexts(belief, leader, variance, doubt)
        removed = _sum_over_own_context(belief, leader, stake) + elsewhere
        return removed.log() + largest

    def _sum_over_other_contexts(
        self, belief: Belief, leader: Tensor, variance: Tensor, doubt: Tensor
    ) -> Tensor:
        """An unbiased estimate, from a few comparisons drawn systematically by their doubt."""
        offset = standard_uniform((*doubt.shape[:-2], 1), self.generator)
        contexts = doubt.shape[-1]
        draws = min(2 * contexts, _MOST_DRAWN)
        steps = torch.arange(draws, device=offset.device)
        drawn = categorical(doubt.flatten(-2), (offset + steps) / draws)
        context = drawn % contexts

        # From here on, the comparisons that were drawn are the first dimension.
        rival = (drawn // contexts).movedim(-1, 0)
        its_leader = leader.squeeze(-2).gather(-1, context).movedim(-1, 0)
        context = context.movedim(-1, 0)
        slopes = belief.slopes(belief.covariance_with_difference(rival, its_leader, context))
        variances = variance.flatten(-2).gather(-1, drawn).movedim(-1, 0)[..., None, None]
        in_own_context = one_hot(context, contexts)[..., None, :]
        shares = (slopes.square() / variances).masked_fill(in_own_context, 0)
        return shares.mean(0) * doubt.sum((-2, -1), keepdim=True)


def _sum_over_own_context(belief: Belief, leader: Tensor, stake: Tensor) -> Tensor:
    """With correlated arms, a sample moves both sides of every comparison."""

    def removed(slope: Tensor, stake: Tensor, leader: Tensor) -> Tensor:
        return ((slope - slope.take_along_dim(leader, -1)).square() * stake).sum((-2, -1))

    return belief.look_ahead(removed, stake, leader, own_context=True)


def _log_chance_of_error(belief: Belief, standings: Standings, variance: Tensor) -> Tensor:
    """log p for each comparison, whose difference has this `variance`."""
    leader = standings.leader
    own = belief.count.minimum(belief.count.gather(-2, leader))
    with_borrowed = _count_with_borrowed(own, belief, leader, variance)
    degrees = _LEAST_DEGREES + (own + with_borrowed) / 4
    squared_t = standings.gap.square() / variance
    squared_t = squared_t.masked_fill(variance <= _KNOWN_EXACTLY, torch.inf)
    # Wallace's (1959) normal score for Student's t.
    z = (degrees * (squared_t / degrees).log1p()).sqrt() * (1 - 2 / (8 * degrees + 3))
    return torch.special.log_ndtr(-z)


def _count_with_borrowed(own: Tensor, belief: Belief, leader: Tensor, variance: Tensor) -> Tensor:
    """The samples that a difference's `variance` is worth: more than its arms' `own`, where a GP
    borrows from other pairs."""
    return (belief.difference_noise(leader) / variance).clamp_max(1e15)
