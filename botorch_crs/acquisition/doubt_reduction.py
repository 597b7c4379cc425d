"""The rule that `acquisition="auto"` stands for with the Gaussian models."""

from collections.abc import Callable, Sequence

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
from botorch_crs.beliefs.tails import log_student_tail
from botorch_crs.goals.comparisons import KNOWN_EXACTLY, Comparison, comparisons_of, normal_tail
from botorch_crs.goals.goal_belief import GoalBelief

_MOST_DRAWN = 32

_LEAST_DEGREES = 1
"""Of Student's t, before any sample. The more there are, the nearer its tail is to the normal's."""

_LOG_OF_NO_DOUBT = -1e300

CovarianceOf = Callable[[Tensor, Tensor], Tensor]
"""From the rows and contexts of some comparisons, `n x ...`, to their covariance with each pair."""


class DoubtReduction(Rule):
    """Sample the pair that removes the most doubt from the comparisons that may be wrong.

    Each arm is compared with its context's leader. Let D be their difference, and p the chance
    that the leader is in truth more than delta behind. The rule picks the pair x of largest

        Σ over comparisons of w(c) · p · Cov(f(x), D)² / (Var D · (Var f(x) + σ²(x))):

    the share of each comparison's variance that a sample of x removes, weighted by the chance of
    an error there. It has no units, so contexts on a small scale count as much as those on a large.

    p is the tail of Student's t, not of the normal, with 1 + n / 2 degrees of freedom. n is the
    average of the two arms' smaller count and of the samples that Var D is worth, which is more
    where a GP borrows from other pairs, and less where rare events carry the noise. So a lead that
    rests on little is checked again, which protects against skewed outcomes and misjudged noise.

    Where arms are correlated, the sum is exact in the pair's own context, and up to 32 comparisons
    drawn by weight stand for the other contexts.

    With constraints or a `top`, the sum is over the goal's `comparisons` in all its outcomes. One
    against a number has the normal's tail, and counts only in the pair's own context. Otherwise
    many faint effects on far contexts would outweigh a run of the very pair that is at its limit.

    With prices, the sum is divided by the pair's, once its arm has had an even share of the money.
    `forward` returns the log. Arguments are `Rule`'s.
    """

    randomized = True
    serves_goals = True
    uses_prices = True

    @contextwise
    def scores(self, belief: Belief) -> Tensor:
        if isinstance(belief, GoalBelief):
            return self._per_price(self._scores_for_goal(belief), belief)
        return self._per_price(self._scores_for_best(belief), belief)

    def _prices(self, belief: Belief) -> Tensor | float:
        prices = super()._prices(belief)
        # Where contexts are independent, an arm's samples in one do not judge it in another.
        if belief.independent_contexts or not isinstance(prices, Tensor):
            return prices
        return _waived_for_the_untried(prices, belief.count)

    def _scores_for_best(self, belief: Belief) -> Tensor:
        standings = self._standings(belief)
        leader = standings.leader
        variance = belief.difference_variance(leader) + TINY
        log_doubt = _log_chance_of_error(belief, standings, variance) + self._log_weights(belief)
        # The doubt w · p may underflow, so it is relative to the largest that a sample touches.
        touched = (-2,) if belief.independent_contexts else (-2, -1)
        largest = log_doubt.amax(touched, keepdim=True).clamp_min(_LOG_OF_NO_DOUBT)
        doubt = (log_doubt - largest).exp()
        stake = doubt / variance
        if belief.independent_arms:
            # A sample touches only the comparisons that its arm is part of: for the leader, all.
            stake = stake.scatter(-2, leader, stake.sum(-2, keepdim=True))
            return belief.variance_removed(stake).log() + largest

        def covariance_of(rival: Tensor, context: Tensor) -> Tensor:
            its_leader = leader.squeeze(-2)[(*belief.rows, context)]
            return belief.covariance_with_difference(rival, its_leader, context)

        elsewhere = self._sum_over_other_contexts(belief, variance, doubt, covariance_of)
        removed = _sum_over_own_context(belief, stake, leader) + elsewhere
        return removed.log() + largest

    def _scores_for_goal(self, belief: GoalBelief) -> Tensor:
        comparisons = comparisons_of(belief, tail=_tail_of)
        log_doubts = torch.stack([x.log_doubt for x in comparisons]) + self._log_weights(belief)
        largest = log_doubts.amax(0).amax((-2, -1), keepdim=True).clamp_min(_LOG_OF_NO_DOUBT)
        doubts = (log_doubts - largest).exp()
        removed = torch.stack(list(map(_removed_from, comparisons, doubts))).sum(0)
        for name, its_belief in belief.outcomes.items():
            own = [j for j, x in enumerate(comparisons) if x.outcome == name and x.other]
            if own and not its_belief.independent_arms:
                between_arms = [comparisons[j] for j in own]
                removed += self._sum_over_other_contexts(
                    its_belief,
                    variance=torch.cat([x.variance for x in between_arms], -2),
                    doubt=torch.cat(doubts[own].unbind(), -2),
                    covariance_of=_covariance_of(its_belief, between_arms),
                )
        return removed.log() + largest

    def _sum_over_other_contexts(
        self, belief: Belief, variance: Tensor, doubt: Tensor, covariance_of: CovarianceOf
    ) -> Tensor:
        """An unbiased estimate, from a few comparisons drawn systematically by their doubt.

        `variance` and `doubt` have a row per comparison of a context, and a column per context.
        """
        offset = standard_uniform((*doubt.shape[:-2], 1), self.generator)
        contexts = doubt.shape[-1]
        draws = min(2 * contexts, _MOST_DRAWN)
        steps = torch.arange(draws, device=offset.device)
        drawn = categorical(doubt.flatten(-2), (offset + steps) / draws)

        # From here on, the comparisons that were drawn are the first dimension.
        row = (drawn // contexts).movedim(-1, 0)
        context = (drawn % contexts).movedim(-1, 0)
        slopes = belief.slopes(covariance_of(row, context))
        variances = variance.flatten(-2).gather(-1, drawn).movedim(-1, 0)[..., None, None]
        in_own_context = one_hot(context, contexts)[..., None, :]
        shares = (slopes.square() / variances).masked_fill(in_own_context, 0)
        return shares.mean(0) * doubt.sum((-2, -1), keepdim=True)


def _waived_for_the_untried(prices: Tensor, count: Tensor) -> Tensor:
    """A few unlucky samples and a high price could rule a good arm out for ever. So until an arm
    has had an even share of the money, it competes at the lowest price."""
    spent = (count * prices).sum(-1, keepdim=True)
    return prices.where(spent >= spent.mean(-2, keepdim=True), prices.amin((-2, -1), keepdim=True))


def _covariance_of(belief: Belief, comparisons: Sequence[Comparison]) -> CovarianceOf:
    """For comparisons whose grids stand one below the other."""
    arms = belief.mean.shape[-2]
    own = belief.mean.new_tensor([x.own for x in comparisons])[:, None, None]
    other = belief.mean.new_tensor([x.other for x in comparisons])[:, None, None]
    references = torch.cat([x.reference for x in comparisons], -2)

    def covariance_of(row: Tensor, context: Tensor) -> Tensor:
        which = row // arms
        reference = references[(*belief.rows, which, context)]
        of_own = own[which] * belief.covariance_with(row % arms, context)
        return of_own + other[which] * belief.covariance_with(reference, context)

    return covariance_of


def _removed_from(comparison: Comparison, doubt: Tensor) -> Tensor:
    """The doubt that a sample of each pair removes from a comparison: in its own context, and for
    a difference of independent arms in the others too."""
    belief = comparison.belief
    assert belief is not None
    stake = doubt / comparison.variance
    if belief.independent_arms:
        by_pair = _stake_by_pair(comparison, stake)
        if comparison.other:
            return belief.variance_removed(by_pair)
        return by_pair * belief.slopes(belief.variance).square()
    if not comparison.other:
        belief = belief.alone()
    reference = comparison.reference
    return _sum_over_own_context(belief, stake, reference, comparison.own, comparison.other)


def _sum_over_own_context(
    belief: Belief, stake: Tensor, reference: Tensor, own: float = 1.0, other: float = -1.0
) -> Tensor:
    """With correlated arms, a sample moves both sides of every comparison."""

    def removed(slope: Tensor, stake: Tensor, reference: Tensor) -> Tensor:
        if other:
            slope = slope.add(slope.take_along_dim(reference, -1), alpha=other / own)
        return (slope.square() * stake).sum((-2, -1))

    return own**2 * belief.look_ahead(removed, stake, reference, own_context=True)


def _stake_by_pair(comparison: Comparison, stake: Tensor) -> Tensor:
    """With independent arms: the weight of each pair's variance in Σ stake · Var D."""
    reference = comparison.reference
    with_itself = (comparison.own + comparison.other) ** 2 * stake.gather(-2, reference)
    with_others = comparison.other**2 * stake.scatter(-2, reference, 0.0).sum(-2, keepdim=True)
    return (comparison.own**2 * stake).scatter(-2, reference, with_itself + with_others)


def _log_chance_of_error(belief: Belief, standings: Standings, variance: Tensor) -> Tensor:
    """log p for each arm's comparison with the leader, whose difference has this `variance`."""
    gap = standings.gap.masked_fill(variance <= KNOWN_EXACTLY, torch.inf)
    samples = belief.samples_behind_differences(standings.leader, variance)
    return log_student_tail(gap / variance.sqrt(), _degrees(belief, samples))


def _tail_of(comparison: Comparison) -> Tensor:
    if not comparison.other:  # Student's tail would draw samples to every pair far from the limit.
        return normal_tail(comparison)
    assert comparison.belief is not None
    return log_student_tail(comparison.score, _degrees(comparison.belief, comparison.samples))


def _degrees(belief: Belief, samples: Tensor) -> Tensor:
    """Fewer than a PCS has: to check a lead again costs less than to be wrong about it."""
    worth = 1.0 if belief.tails is None else belief.tails.worth
    return _LEAST_DEGREES + worth * samples / 2
