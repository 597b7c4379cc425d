"""The comparisons on which a selection rests. If all of them hold, it is right.

A selected arm must meet each constraint. Any other arm must be *dismissed*: by its objective,
against each selected arm, or else by missing some constraint.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.tails import log_student_tail, matching_stretch, samples_behind
from botorch_crs.goals.constraints import Constraint
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.judging import NO_ARM, at_places, members

KNOWN_EXACTLY = 2 * TINY
"""A comparison of no more variance than this leaves no doubt, even if it is a tie."""

_MOST_EVIDENCE = 1e100


@dataclass(frozen=True, eq=False)
class Comparison:
    """For some pairs (k, c), the claim D = own · f(k, c) + other · f(reference, c) + constant ≥ 0,
    about the means f of one outcome.

    Attributes:
        outcome: Its name.
        belief: The belief about it, or None if it is known.
        own, other: The coefficients. `other` is 0 against a limit that is a number.
        reference: The arm that all are compared with, `... x 1 x C`.
        gap: The posterior mean of D, with δ in it, `... x K x C`; ∞ where nothing is claimed.
        variance: The posterior variance of D, `... x K x C`.
        log_doubt: The log of the chance that the selection is wrong for this reason, `... x K x C`.
            An arm that several comparisons may dismiss is in doubt only if all of them fail. They
            share that chance by their evidence, −log P(D < 0).
    """

    outcome: str
    belief: Belief | None
    own: float
    other: float
    reference: Tensor
    gap: Tensor
    variance: Tensor
    log_doubt: Tensor

    @property
    def score(self) -> Tensor:
        """The gap in standard deviations."""
        return self.gap / self.variance.sqrt()

    @property
    def samples(self) -> Tensor:
        """The `samples_behind` D, if the outcome is simulated."""
        belief = self.belief
        assert belief is not None
        count = belief.count
        if self.other:
            count = count.minimum(count.gather(-2, self.reference))
        noise = self.spread(belief.noise, belief.difference_noise)
        return samples_behind(count, noise, self.variance)

    def spread(self, each: Tensor, of_difference: Callable[[Tensor], Tensor]) -> Tensor:
        """The variance of D, from that of `each` term and of their difference from a reference."""
        if not self.other:
            return self.own**2 * each
        of_reference = each.gather(-2, self.reference)
        unmatched = (self.own + self.other) * (self.own * each + self.other * of_reference)
        spread = (unmatched - self.own * self.other * of_difference(self.reference)).clamp_min(0)
        # The reference's own entry is no difference.
        return spread.scatter(-2, self.reference, (self.own + self.other) ** 2 * of_reference)


Tail = Callable[[Comparison], Tensor]
"""log P(D < 0) for a comparison about a simulated outcome, wherever its variance is not 0."""


def normal_tail(comparison: Comparison) -> Tensor:
    """The `Tail` of a normal belief."""
    return torch.special.log_ndtr(-comparison.score)


def comparisons_of(
    belief: GoalBelief, top: Tensor | None = None, tail: Tail = normal_tail
) -> list[Comparison]:
    """Those about the simulated outcomes, for a selection `top`; by default, the belief's own."""
    space = belief.question.space
    return _weighed(_Claims(belief, top, space.feasible & (space.weights > 0)), tail)


def stretch_of(belief: GoalBelief, top: Tensor) -> Tensor:
    """The `matching_stretch` for the selection `top`, `... x 1 x C`."""
    if all(outcome.tails is None for outcome in belief.outcomes.values()):
        return torch.ones_like(belief.count[..., :1, :])

    claims = _Claims(belief, top, belief.question.space.feasible)  # Whatever the weights.

    def log_doubt(tail: Tail) -> Tensor:
        doubts = [comparison.log_doubt for comparison in _weighed(claims, tail)]
        return torch.cat(doubts, -2).logsumexp(-2, keepdim=True)

    def log_doubt_at(stretch: Tensor) -> Tensor:
        return log_doubt(lambda comparison: torch.special.log_ndtr(-comparison.score / stretch))

    return matching_stretch(log_doubt_at, log_doubt(_own_tail))


def levels_are_most_in_doubt(belief: GoalBelief, context: Index) -> Tensor:
    """For one context of each study: whether the comparisons with numbers hold more of its doubt
    than those between arms."""
    of_levels: list[Tensor] = []
    of_differences: list[Tensor] = []
    for comparison in comparisons_of(belief):
        kind = of_differences if comparison.other else of_levels
        kind.append(comparison.log_doubt.mT[(*belief.rows, context)])
    return torch.cat(of_levels, -1).logsumexp(-1) > torch.cat(of_differences, -1).logsumexp(-1)


class _Claims:
    """Makes the comparisons of one selection. Their doubt is yet to be weighed."""

    def __init__(self, belief: GoalBelief, top: Tensor | None, contested: Tensor) -> None:
        space = belief.question.space
        self._goal = belief.question.goal
        self._beliefs = belief.outcomes
        self._judge = belief.judge()
        top = self._judge.select() if top is None else top
        self._places = top.split(1, dim=-2)
        self._contested = contested
        self._members = members(top, len(space.arms)) & self._contested
        self._others = self._contested & ~self._members

    def others_trail(self) -> Iterator[Comparison]:
        """For each place: no other arm is more than δ ahead of the one that holds it."""
        goal = self._goal
        merit = self._judge.merit
        had_an_arm = torch.ones_like(self._places[0], dtype=torch.bool)
        for arm in self._places:
            gap = self._judge.reach(at_places(merit, arm)) - merit
            # Every arm is ahead of an empty place. The first of those stands for them all.
            gap = gap.masked_fill(arm == NO_ARM, -math.inf)
            yield self._claim(
                goal.target, -goal.sign, goal.sign, arm, gap, self._others & had_an_arm
            )
            had_an_arm = arm != NO_ARM

    def others_miss(self) -> Iterator[Comparison]:
        """For each constraint: another arm does not meet it with δ to spare."""
        for limit, slack in zip(self._goal.limits, self._judge.slacks, strict=True):
            gap = self._goal.delta_of(limit.outcome) - slack
            gap = gap.masked_fill(gap == 0, -TINY)  # An arm that is exactly at its limit meets it.
            best = self._judge.best_for(limit) if limit.factor else self._places[0]
            other = limit.sign * limit.factor
            yield self._claim(limit.outcome, -limit.sign, other, best, gap, self._others)

    def members_meet(self) -> Iterator[Comparison]:
        """For each constraint: the selected arms meet it to within δ."""
        for limit, slack in zip(self._goal.limits, self._judge.slacks, strict=True):
            if limit.factor:
                yield from (self._meets_against_each(limit, arm) for arm in self._places)
                continue
            gap = slack + self._goal.delta_of(limit.outcome)
            yield self._claim(limit.outcome, limit.sign, 0.0, self._places[0], gap, self._members)

    def _meets_against_each(self, limit: Constraint, arm: Tensor) -> Comparison:
        """Any arm may turn out to be the best, and so to set the limit."""
        means = self._judge.means[limit.outcome]
        slack = self._judge.slack_against(limit, at_places(means, arm), best=means)
        gap = slack + self._goal.delta_of(limit.outcome)
        among = self._contested & (arm != NO_ARM)
        return self._claim(limit.outcome, -limit.sign * limit.factor, limit.sign, arm, gap, among)

    def _claim(
        self, outcome: str, own: float, other: float, reference: Tensor, gap: Tensor, among: Tensor
    ) -> Comparison:
        belief = self._beliefs.get(outcome)
        gap = gap.masked_fill(~among, math.inf)
        zero = torch.zeros_like(gap)
        claim = Comparison(outcome, belief, own, other, reference.clamp_min(0), gap, zero, zero)
        if belief is None:
            return claim
        variance = claim.spread(belief.variance, belief.difference_variance)
        return replace(claim, variance=variance + TINY)


def _weighed(claims: _Claims, tail: Tail) -> list[Comparison]:
    required = [replace(x, log_doubt=_log_chance(x, tail)) for x in claims.members_meet()]
    dismissals = _sharing_doubt(list(claims.others_trail()), list(claims.others_miss()), tail)
    return [x for x in (*dismissals, *required) if x.belief is not None]


def _own_tail(comparison: Comparison) -> Tensor:
    """The `Tail` that the comparison's belief has."""
    assert comparison.belief is not None
    if (tails := comparison.belief.tails) is None:
        return normal_tail(comparison)
    return log_student_tail(comparison.score, tails.degrees(comparison.samples))


def _log_chance(comparison: Comparison, tail: Tail) -> Tensor:
    """log P(D < 0)."""
    gap = comparison.gap
    certain = torch.zeros_like(gap).masked_fill(gap >= 0, -math.inf)
    if comparison.belief is None:
        return certain
    is_open = gap.isfinite() & (comparison.variance > KNOWN_EXACTLY)
    return tail(comparison).where(is_open, certain)


def _sharing_doubt(
    trailing: list[Comparison], missing: list[Comparison], tail: Tail
) -> list[Comparison]:
    """An arm upsets a place if it neither trails there nor misses any constraint."""
    ahead = torch.stack([_log_chance(x, tail) for x in trailing])
    meeting = [_log_chance(x, tail) for x in missing]
    upset = ahead + sum(meeting)
    per_evidence = upset - _log_evidence(upset)
    places = zip(trailing, per_evidence + _log_evidence(ahead), strict=True)
    weighed = [replace(claim, log_doubt=log_doubt) for claim, log_doubt in places]
    of_all_places = per_evidence.logsumexp(0)
    for claim, log_chance in zip(missing, meeting, strict=True):
        weighed.append(replace(claim, log_doubt=of_all_places + _log_evidence(log_chance)))
    return weighed


def _log_evidence(log_chance: Tensor) -> Tensor:
    return log_chance.neg().clamp(TINY, _MOST_EVIDENCE).log()
