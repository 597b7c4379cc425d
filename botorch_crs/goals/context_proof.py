"""Which selections one context's proven claims establish, and which claims another one lacks.

A selection is proven if each member qualifies, and each other arm is *out*, or at most δ ahead of
every member. One with an empty place needs all other arms out. Here it is an array of arms.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
import torch

from botorch_crs.goals.claim_tests import ClaimTests
from botorch_crs.goals.judging import Judge
from botorch_crs.goals.question import Question
from botorch_crs.goals.sequential_tests import Floats, Indices, Mask

_BEYOND_ANY_NOISE = 2.0**20  # Times the largest margin. A still larger δ adds no evidence.
_HALVINGS = 20

Cost = Callable[[Indices], Floats]
"""What it would take to prove each of some claims."""


class Certain(NamedTuple):
    """What the known outcomes settle in a context.

    Attributes:
        allowed, clear: The feasible arms that meet the known constraints within δ, and with δ to
            spare; `K` each.
        merit, reach: A known objective, signed, and the most that is within δ of it; else NaN.
    """

    allowed: Mask
    clear: Mask
    merit: Floats
    reach: Floats

    @classmethod
    def of(cls, question: Question) -> list["Certain"]:
        """For each context."""
        goal = question.goal
        feasible = question.space.feasible
        unknown = torch.full_like(feasible, torch.nan, dtype=torch.float64)
        judge = Judge(goal, dict.fromkeys(goal.simulated, unknown) | dict(question.known), feasible)
        allowed = feasible
        clear = feasible
        for limit, slack in zip(goal.limits, judge.slacks, strict=True):
            if limit.outcome in question.known:
                allowed = allowed & (slack >= -goal.delta_of(limit.outcome))
                clear = clear & (slack >= goal.delta_of(limit.outcome))
        grids = allowed, clear, judge.merit, judge.reach(judge.merit)
        return [cls(*own) for own in zip(*(grid.T.cpu().numpy() for grid in grids), strict=True)]


class _Standing(NamedTuple):
    """What is proven of each arm.

    Attributes:
        qualifies: It meets the constraints within δ, `K`.
        beaten: m arms are ahead of it, `K`.
        out: It is beaten, or does not meet the constraints with δ to spare; `K`.
        upsets: The column's arm is not out, and may be more than δ ahead of the row's; `K x K`.
    """

    qualifies: Mask
    beaten: Mask
    out: Mask
    upsets: Mask


class ContextProof:
    """It rests on the values that it is given, and on no model."""

    def __init__(self, tests: ClaimTests, certain: Certain) -> None:
        self.tests = tests
        self._claims = tests.claims
        self._certain = certain
        goal = tests.claims.goal
        self._top = goal.top if goal.constraints else min(goal.top, int(tests.feasible.sum()))
        self._standing = self._read_standing()

    def extend(self, arm: int, values: Floats) -> None:
        """As for `ClaimTests`."""
        self.tests.extend(arm, values)
        self._standing = self._read_standing()

    def frozen(self) -> Self:
        """A copy that later values leave alone."""
        other = copy.copy(self)
        other.tests = self.tests.frozen()
        return other

    def proves(self, members: Indices) -> bool:
        """Whether a selection is proven to be right."""
        return bool(self._standing.qualifies[members].all() and not self._rivals(members).any())

    def proven_selection(self, order: Indices) -> Indices | None:
        """Any that is proven. Arms come in the `order` given, and early ones are preferred."""
        standing = self._standing
        hopeful = standing.qualifies & (standing.upsets.sum(1) < self._top)
        groups = [self._with_upsets(arm) for arm in order[hopeful[order]]]
        groups = [group for group in groups if hopeful[group].all()]
        found = next(_unions(np.zeros_like(hopeful), groups, self._top), ~standing.out)
        members = order[found[order]]
        return members if len(members) <= self._top and self.proves(members) else None

    def aim(self, merit: Floats, meets: Mask) -> Indices:
        """The selection to prove, given a model's view of the arms, `K` each. Where the proof has
        found the model wrong, it prevails."""
        standing = self._standing
        claims = self._claims
        looks_short = (self.tests.tally.total[claims.meets, 0] < 0).any(-1)
        refuted = standing.beaten | (standing.out & looks_short & ~standing.qualifies)
        eligible = (meets | (standing.qualifies & bool(claims.meets.size))) & ~refuted
        order = np.argsort(-merit, kind="stable")
        return order[eligible[order]][: self._top]

    def lacking(self, members: Indices, cost: Cost) -> Indices:
        """The claims that would prove a selection. Where any of several will do, the cheapest."""
        claims = self._claims
        required = claims.meets[members].ravel()
        place, rival = np.nonzero(self._rivals(members))
        ways = claims.misses[rival]
        if len(members) == self._top:
            ways = np.hstack([claims.trails[members[place], rival], ways])
        if ways.size and ways.shape[1] > 1:
            cheapest = cost(ways.ravel()).reshape(ways.shape).argmin(1)
            ways = ways[np.arange(len(ways)), cheapest]
        return np.union1d(required[~self.tests.proven[required]], ways)

    def support(self, members: Indices) -> Indices:
        """Claims on whose values a selection rests, at its `smallest_delta`: the members', and one
        for each other arm that the known outcomes do not dismiss."""
        claims = self._claims
        certain = self._certain
        proven = self.tests.proven
        found = list(claims.meets[members].ravel())
        is_behind = certain.merit <= certain.reach[members].min(initial=np.inf)
        contested = certain.clear & ~(is_behind & (len(members) == self._top))
        for arm in np.setdiff1d(np.flatnonzero(contested), members):
            trails = claims.trails[members, arm].ravel()
            ways = np.concatenate([trails, claims.misses[arm], claims.ahead[:, arm].ravel()])
            found += [*ways[proven[ways]], *trails][:1]
        numbers = np.array(found, dtype=np.intp)
        return numbers[(claims.linear.own[numbers, 0] != 0) & (self.tests.rows_of(numbers) > 0)]

    def smallest_delta(self, members: Indices) -> float:
        """The least δ of the objective with which a selection is proven; ∞ if there is none. If
        that δ is also a constraint's, it decides which tests can do harm, and so may not vary."""
        goal = self._claims.goal
        delta = goal.delta_of(goal.target)
        if any(limit.outcome == goal.target for limit in goal.limits):
            return delta if self.proves(members) else math.inf
        standing = self._standing
        rivals = np.setdiff1d(np.flatnonzero(~standing.out), members)
        if not standing.qualifies[members].all() or (len(rivals) and len(members) < self._top):
            return math.inf
        if not len(rivals):
            return 0.0
        ways = self._claims.trails[members[:, None], rivals]
        if ways.size:
            smallest = self._smallest_tested(ways, delta)
        else:
            merit = self._certain.merit
            smallest = max(0.0, merit[rivals].max() - merit[members].min())
        return min(smallest, delta) if self.proves(members) else smallest

    def _smallest_tested(self, ways: Indices, delta: float) -> float:
        def suffices(other: float) -> bool:
            proven = self.tests.proven_with(ways.ravel(), other - delta)
            return bool(proven.reshape(ways.shape).any(-1).all())

        if suffices(0.0):
            return 0.0
        goal = self._claims.goal
        sizes = [np.abs(self.tests.margins(x)).max(initial=0) for x in ways.ravel().tolist()]
        high = max(delta, *sizes, np.ptp(goal.ranges.get(goal.target, 0.0)))
        if not suffices(_BEYOND_ANY_NOISE * high):
            return math.inf
        low = 0.0
        while not suffices(high):
            low = high
            high *= 2
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high

    def _rivals(self, members: Indices) -> Mask:
        """The other arms that may upset each member, or an empty place; a row for each."""
        standing = self._standing
        rivals = standing.upsets[members] if len(members) == self._top else ~standing.out[None]
        rivals[:, members] = False
        return rivals

    def _with_upsets(self, arm: int) -> Mask:
        """The arms that any proven selection must have, if it has this one."""
        group = np.arange(len(self._standing.out)) == arm
        while ((grown := group | self._standing.upsets[group].any(0)) != group).any():
            group = grown
        return group

    def _read_standing(self) -> _Standing:
        claims = self._claims
        certain = self._certain
        proven = self.tests.proven
        beaten = proven[claims.ahead].any(-1).sum(0) >= self._top
        out = ~certain.clear | beaten | proven[claims.misses].any(-1)
        trails = proven[claims.trails].any(-1) | (certain.merit <= certain.reach[:, None])
        qualifies = certain.allowed & proven[claims.meets].all(-1)
        return _Standing(qualifies, beaten, out, ~out & ~trails)


def _unions(taken: Mask, groups: list[Mask], size: int) -> Iterator[Mask]:
    """The ways to make up `size` arms from those `taken` and whole groups."""
    if taken.sum() == size:
        yield taken
        return
    if np.any([taken, *groups], axis=0).sum() < size:
        return
    for position, group in enumerate(groups):
        if taken.sum() < (taken | group).sum() <= size:
            yield from _unions(taken | group, groups[position + 1 :], size)
