"""One context's values, and the evidence that they give for each claim."""

import copy
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from botorch_crs.goals.claims import PILOT, Claims
from botorch_crs.goals.sequential_tests import (
    BettingTest,
    Floats,
    Indices,
    Mask,
    NormalTest,
    SequentialTest,
    Tally,
)

ENDLESS = 1e9  # Rows.

_MARGINS_AT_ONCE = 2**16
_WORTH_OF_A_GUESS = 1  # Degrees of freedom.
_FURTHER_ROWS = np.unique(np.geomspace(1, ENDLESS, 120).round())


class ClaimTests:
    """Each arm's values come in a fixed order, and a *row* has the n-th of each. A claim is tested
    on the rows that both its arms have. Once it is proven, it stays so.

    Args:
        feasible: `K` booleans.
        alpha: The chance of an error that the context may have.
        pool: Its number of items, or ∞.

    Attributes:
        rows: How many each arm has, `K`.
        lost: How many of its values are NaN, with a row for each simulated outcome.
    """

    def __init__(self, claims: Claims, feasible: Mask, alpha: float, pool: float) -> None:
        goal = claims.goal
        self.claims = claims
        self.feasible = feasible
        self.rows = np.zeros(len(feasible), dtype=np.intp)
        self.lost = np.zeros((len(goal.simulated), len(feasible)), dtype=np.intp)
        self.tally = Tally.empty(len(claims), with_bets=bool(goal.ranges))
        self._tests: list[SequentialTest] = [
            BettingTest(*goal.ranges[name], pool) if name in goal.ranges else NormalTest()
            for name in goal.simulated
        ]
        self._values = np.full((len(goal.simulated), len(feasible), PILOT), np.nan)
        self._alpha = alpha
        self._needed = claims.thresholds(alpha, int(feasible.sum()))
        self._awaits_pilot = claims.has_challengers(int(feasible.sum()))
        own, other, constant = (field[:, 0] for field in claims.linear)
        self._evidence = np.where((own == 0) & (other == 0) & (constant >= 0), np.inf, -np.inf)
        # An infeasible arm is not the `best` of a constraint.
        self._evidence[claims.meets[~feasible[claims.rival[claims.meets]]]] = np.inf
        self._needed[claims.misses[~feasible[claims.rival[claims.misses]]]] = np.inf

    @property
    def proven(self) -> Mask:
        """For each claim."""
        return (self._evidence >= self._needed) & np.isfinite(self._needed)

    def extend(self, arm: int, values: Floats) -> None:
        """Take an arm's next values, with a row for each simulated outcome."""
        first = int(self.rows[arm])
        last = first + values.shape[1]
        if last > self._values.shape[-1]:
            widths = (0, 0), (0, 0), (0, last)
            self._values = np.pad(self._values, widths, constant_values=np.nan)
        self._values[:, arm, first:last] = values
        self.rows[arm] = last
        self.lost[:, arm] += np.isnan(values).sum(1)
        for outcome in range(len(self._tests)):
            claims = self.claims.involving(arm, outcome)
            # An arm that is ahead has had its rows tested as the others came level.
            claims = claims[(self.rows_of(claims) > first) & ~self.proven[claims]]
            if len(claims):
                self._test(claims, first, last)
        if self._awaits_pilot and self.rows[self.feasible].min() >= PILOT:
            self._awaits_pilot = False
            self.claims.challenge(self._needed, self._alpha, self._pilot_ranking())

    def frozen(self) -> Self:
        """A copy that later values leave alone. It cannot be extended."""
        other = copy.copy(self)
        other.rows = self.rows.copy()
        other.lost = self.lost.copy()
        other._needed = self._needed.copy()
        other._evidence = self._evidence.copy()
        del other.tally
        return other

    def margins(self, claim: int) -> Floats:
        """Those that count for one claim."""
        claims = np.array([claim])
        margins = self._margins(claims, 0, int(self.rows_of(claims)[0]))
        return margins[~np.isnan(margins)]

    def proven_with(self, claims: Indices, shift: float) -> Mask:
        """Which of some claims about one outcome would be proven with a constant added."""
        tally = Tally.empty(len(claims), with_bets=bool(self.claims.goal.ranges))
        most = np.full(len(claims), -np.inf)
        for _, evidence in self._run(tally, claims, 0, int(self.rows_of(claims).max()), shift):
            most = np.maximum(most, evidence)
        return (most >= self._needed[claims]) & np.isfinite(self._needed[claims])

    def rows_to_prove(
        self, claims: Indices, gap: Floats, variance: Floats, luck: float = 0.0
    ) -> Floats:
        """About how many more rows each of n claims takes. It is `ENDLESS` or more if no end is in
        sight, and ∞ for one that is not tested.

        Args:
            gap, variance: Those of a margin, `n x 1`.
            luck: How many standard errors the further margins' mean is above the gap.
        """
        mean = gap + luck * np.sqrt(variance / _FURTHER_ROWS)
        needed = self._needed[claims]
        start = self.claims.start[claims]
        if self._awaits_pilot:  # A claim that is hard to prove will probably be a challenger's.
            needed = np.where(start > 0, self.claims.challengers_threshold(self._alpha), needed)
        rows = np.maximum(start - self.rows_of(claims), 0.0)
        for outcome, test in enumerate(self._tests):
            own = np.flatnonzero(self.claims.outcome[claims] == outcome)
            tally = self.tally.at(claims[own])
            linear = self.claims.linear.at(claims[own])
            later = test.project(tally, linear, _FURTHER_ROWS, mean[own], variance[own])
            passes = test.evidence(later, linear) >= needed[own, None]
            passes[:, -1] = True
            further = later.count - tally.count
            rows[own] += further[np.arange(len(own)), passes.argmax(1)]
        return np.where(np.isfinite(needed), np.where(gap[:, 0] < 0, 2 * ENDLESS, rows), np.inf)

    def gaps(self, claims: Indices, means: Mapping[str, Floats]) -> Floats:
        """As `Claims.gaps`, if values with bounds go on being lost as often as so far."""
        table = self.claims
        gaps = table.gaps(claims, means)
        for outcome, (name, test) in enumerate(zip(table.goal.simulated, self._tests, strict=True)):
            if name not in table.goal.ranges or not self.lost[outcome].any():
                continue
            own = np.flatnonzero(table.outcome[claims] == outcome)
            linear = table.linear.at(claims[own])
            arm = table.arm[claims[own], None]
            rival = table.rival[claims[own], None]
            x = means[name][arm]
            y = means[name][rival]
            whole = test.margins(linear, x, y)
            share = self.lost[outcome] / np.maximum(self.rows, 1)
            gaps[own] += share[arm] * (test.margins(linear, x * np.nan, y) - whole)
            gaps[own] += share[rival] * (test.margins(linear, x, y * np.nan) - whole)
        return gaps

    def variances(self, claims: Indices, guess: Floats) -> Floats:
        """Those of n claims' margins, `n x 1`. A `guess` counts as one more of them."""
        freedom, deviations = self.deviations(claims)
        return (deviations + _WORTH_OF_A_GUESS * guess) / (freedom + _WORTH_OF_A_GUESS)

    def deviations(self, claims: Indices) -> tuple[Floats, Floats]:
        """The degrees of freedom of n claims' margins, and their squared deviations; `n x 1`."""
        count, total, squares, _ = self.tally.at(claims)
        deviations = squares - np.square(total) / np.maximum(count, 1)
        return np.maximum(count - 1, 0), np.maximum(deviations, 0)

    def residuals(self, outcome: int, means: Floats, *, paired: bool) -> Floats:
        """How far each arm's values are above its entry of `means`, on average; 0 without any. If
        they are `paired`, the luck of each row is taken off, as the longest column shows it."""
        values = self._values[outcome]
        counts = np.isfinite(values)
        above = np.where(counts, values - means[:, None], 0.0)
        if paired:
            longest = counts.sum(1).argmax()
            luck = above[longest] - above[longest].sum() / max(1, counts[longest].sum())
            above -= luck * counts
        return above.sum(1) / np.maximum(counts.sum(1), 1)

    def rows_of(self, claims: Indices) -> Indices:
        """How many rows both arms of each claim have."""
        return np.minimum(self.rows[self.claims.arm[claims]], self.rows[self.claims.rival[claims]])

    def _test(self, claims: Indices, first: int, last: int) -> None:
        for running, evidence in self._run(self.tally.at(claims), claims, first, last):
            self.tally.keep(claims, running)
            self._evidence[claims] = np.maximum(self._evidence[claims], evidence)

    def _run(
        self, tally: Tally, claims: Indices, first: int, last: int, shift: float = 0.0
    ) -> Iterator[tuple[Tally, Floats]]:
        """For some rows at a time: the tallies after each, and the most evidence after any."""
        test = self._tests[self.claims.outcome[claims[0]]]
        linear = self.claims.linear.at(claims)
        linear = linear._replace(constant=linear.constant + shift)
        step = max(1, _MARGINS_AT_ONCE // len(claims))
        for start in range(first, last, step):
            margins = self._margins(claims, start, min(start + step, last)) + shift
            running = test.advance(tally, linear, margins)
            yield running, test.evidence(running, linear).max(1)
            tally = Tally(*(field[:, -1:] for field in running))

    def _margins(self, claims: Indices, first: int, last: int) -> Floats:
        table = self.claims
        outcome = table.outcome[claims[0]]
        values = self._values[outcome, :, first:last]
        margins = self._tests[outcome].margins(
            table.linear.at(claims), values[table.arm[claims]], values[table.rival[claims]]
        )
        rows = np.arange(first, last)
        counts = (rows >= table.start[claims, None]) & (rows < self.rows_of(claims)[:, None])
        return np.where(counts, margins, np.nan)

    def _pilot_ranking(self) -> Indices:
        arms = np.flatnonzero(self.feasible)
        pilot = self._values[0, arms, :PILOT]
        totals = pilot[:, np.isfinite(pilot).all(0)].sum(1)
        return arms[np.argsort(-self.claims.goal.sign * totals, kind="stable")]
