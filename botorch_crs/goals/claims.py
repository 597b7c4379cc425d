"""Every claim on which any selection in a context could rest, and the share of α that each gets.

They are the inequalities of `comparisons.py`, for all selections at once, since a proof must not
depend on which of them a model favours. docs/methods.md argues that the shares suffice.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from botorch_crs._utils.limits import check_bytes
from botorch_crs.goals.constraints import Constraint
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.sequential_tests import Floats, Indices, Linear

PILOT = 4
"""The streams that name the challengers. A challenger's own test leaves them out."""

_CHALLENGERS_SHARE = 0.75
_FEWEST_OUTSIDERS = 4  # With fewer arms outside the selection, a challenger gains too little.
_MISSES_SHARE = 0.5

# A tie meets a limit, and is not ahead. So a margin leans to its side by more than any rounding.
_ROUNDING = 1e-12
_LEAST_LEAN = 1e-100

_BYTES_PER_CLAIM = 64


def check_room_for_claims(goal: Goal, shape: tuple[int, int]) -> None:
    """Refuse a space whose contexts' tests take too much memory."""
    arms, contexts = shape
    against_best = sum(bool(x.factor) and x.outcome in goal.simulated for x in goal.limits)
    tables = 2 * against_best + (goal.target in goal.simulated) * (1 if goal.constraints else 4)
    check_bytes(
        _BYTES_PER_CLAIM * (2 if goal.ranges else 1) * tables * arms**2 * contexts,
        f"Testing every two of {arms:,} arms in {contexts:,} contexts is too much",
        "Give fewer arms or contexts",
    )


class _Block(NamedTuple):
    """n claims about one outcome. Each field is `n`."""

    outcome: Indices
    arm: Indices
    rival: Indices
    own: Floats
    other: Floats
    constant: Floats
    start: Indices


class Claims:
    """Each says that the mean of own · (its arm's value) + other · (its rival's) + constant is at
    least 0. The tables hold their numbers, and have no columns where the goal has no such claim.

    Args:
        paired: Whether the arms' n-th values share their random numbers.

    Attributes:
        outcome: Each claim's, as a position in the goal's `simulated`.
        arm, rival: Each claim's. They are the same if it is about one arm.
        start: The first row that counts for each.
        trails: `K x K x a`. The column's arm is at most δ ahead of the row's. Any one will do: the
            first is tested on all rows, and a second on those after the pilot.
        ahead: `K x K x a`, likewise. The row's arm is strictly ahead of the column's.
        meets: `K x n`. Together they say that the arm meets the simulated constraints within δ.
        misses: `K x n`. Any one says that it does not meet them with δ to spare.
    """

    def __init__(self, goal: Goal, arms: int, *, paired: bool) -> None:
        self.goal = goal
        self._arms = np.arange(arms)
        self._blocks: list[_Block] = []
        self._limits = [limit for limit in goal.limits if limit.outcome in goal.simulated]

        starts = [0] if goal.target in goal.simulated else []
        if paired and not (goal.constraints or goal.ranges):
            starts.append(PILOT)
        self.trails = self._leads(goal.delta_of(goal.target), starts, lean=1)
        self.ahead = self._leads(0.0, [] if goal.constraints else starts, lean=-1)
        none = np.empty((arms, 0), dtype=np.intp)
        self.meets = np.hstack([none, *(self._slacks(limit, 1) for limit in self._limits)])
        misses = [self._slacks(limit, -1) for limit in self._limits]
        self.misses = np.hstack([none, *misses])
        self._ways_to_miss = np.array([own.shape[1] for own in misses for _ in own.T])

        whole = _Block(*map(np.concatenate, zip(*self._blocks, strict=True)))
        self.outcome = whole.outcome
        self.arm = whole.arm
        self.rival = whole.rival
        self.start = whole.start
        self.linear = Linear(whole.own[:, None], whole.other[:, None], whole.constant[:, None])
        self._involving: dict[tuple[int, int], Indices] = {}

    def __len__(self) -> int:
        return len(self.arm)

    def involving(self, arm: int, outcome: int) -> Indices:
        """The claims on which an arm's values of one outcome bear."""
        if (arm, outcome) not in self._involving:
            has_arm = (self.arm == arm) | (self.rival == arm)
            self._involving[arm, outcome] = np.flatnonzero(has_arm & (self.outcome == outcome))
        return self._involving[arm, outcome]

    def gaps(self, claims: Indices, means: Mapping[str, Floats]) -> Floats:
        """The mean margins of n claims, `n x 1`, for each simulated outcome's `K` means."""
        own, other, constant = self.linear.at(claims)
        table = np.array([means[name] for name in self.goal.simulated])
        outcome, arm, rival = self._indices(claims)
        return own * table[outcome, arm] + other * table[outcome, rival] + constant

    def variances(self, claims: Indices, covariances: Mapping[str, Floats]) -> Floats:
        """Those of n claims' margins, `n x 1`, for each simulated outcome's `K x K` covariance."""
        own, other, _ = self.linear.at(claims)
        table = np.array([covariances[name] for name in self.goal.simulated])
        outcome, arm, rival = self._indices(claims)
        apart = own**2 * table[outcome, arm, arm] + other**2 * table[outcome, rival, rival]
        return np.maximum(apart + 2 * own * other * table[outcome, arm, rival], 0)

    def has_challengers(self, arms: int) -> bool:
        """Whether a context with this many feasible arms has."""
        return self.trails.shape[-1] > 1 and arms - self.goal.top >= _FEWEST_OUTSIDERS

    def thresholds(self, alpha: float, arms: int) -> Floats:
        """The evidence that proves each claim, in a context that has `arms` feasible ones and may
        err with the chance `alpha`. For the tests after the pilot it is ∞, until `challenge`."""
        top = self.goal.top
        needed = np.full(len(self), np.inf)
        if self._limits:
            needed[self.misses] = np.log(
                top * len(self._limits) * self._ways_to_miss / (alpha * _MISSES_SHARE)
            )
            alpha *= 1 - _MISSES_SHARE
        if self.has_challengers(arms):
            alpha *= 1 - _CHALLENGERS_SHARE
        outsiders = arms if self.goal.constraints else max(1, arms - top)
        needed[self.meets] = math.log(outsiders / alpha)
        for table in (self.trails, self.ahead):
            needed[table[..., :1]] = math.log(outsiders * top / alpha)
        return needed

    def challenge(self, needed: Floats, alpha: float, ranking: Indices) -> None:
        """Lower some `thresholds`, given the feasible arms from the pilot's best to its worst. An
        arm's challenger is the m-th of the others: the weakest that a selection without it has."""
        top = self.goal.top
        challengers = np.where(np.arange(len(ranking)) < top, ranking[top], ranking[top - 1])
        for table in (self.trails, self.ahead):
            needed[table[challengers, ranking, 1]] = self.challengers_threshold(alpha)

    def challengers_threshold(self, alpha: float) -> float:
        """The evidence that proves a challenger's claim after the pilot."""
        return math.log(self.goal.top / (alpha * _CHALLENGERS_SHARE))

    def _indices(self, claims: Indices) -> tuple[Indices, Indices, Indices]:
        return self.outcome[claims, None], self.arm[claims, None], self.rival[claims, None]

    def _leads(self, delta: float, starts: list[int], lean: int) -> Indices:
        """The row's arm is ahead of the column's, if it is given `delta`."""
        goal = self.goal
        table = np.empty((len(self._arms), len(self._arms), len(starts)), dtype=np.intp)
        for place, start in enumerate(starts):
            table[..., place] = self._add(goal.target, goal.sign, -goal.sign, delta, lean, start)
        return table

    def _slacks(self, limit: Constraint, side: int) -> Indices:
        """Each arm's slack times `side` is at least −δ, with any arm in the place of `best`."""
        own = side * limit.sign
        constant = self.goal.delta_of(limit.outcome) - own * limit.offset
        return self._add(limit.outcome, own, -own * limit.factor, constant, lean=side)

    def _add(
        self, outcome: str, own: float, other: float, constant: float, lean: int, start: int = 0
    ) -> Indices:
        """A claim for each arm, and unless `other` is 0, for each rival. Returns their numbers."""
        arms = self._arms[:, None]
        arm, rival = np.broadcast_arrays(arms, self._arms if other else arms)
        size = abs(constant) + sum(map(abs, self.goal.ranges.get(outcome, ())))
        constant += lean * (_ROUNDING * size + _LEAST_LEAN)
        is_alone = (arm == rival).ravel()
        first = sum(len(block.arm) for block in self._blocks)
        block = _Block(
            outcome=np.full(arm.size, self.goal.simulated.index(outcome)),
            arm=arm.ravel(),
            rival=rival.ravel(),
            own=np.where(is_alone, own + other, own),
            other=np.where(is_alone, 0.0, other),
            constant=np.full(arm.size, constant),
            start=np.full(arm.size, start),
        )
        self._blocks.append(block)
        return first + np.arange(arm.size).reshape(arm.shape)
