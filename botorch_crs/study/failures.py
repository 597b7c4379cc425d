"""Telling a pair that always fails, and a simulator that is down, from bad luck."""

from collections import Counter
from collections.abc import Iterable

from botorch_crs.space import Space
from botorch_crs.study.trials import Entry

_FEWEST_FAILURES = 3
_RISK_OF_LOSING_A_PAIR = 1e-3
_PATIENCE = 30
_RISK_OF_GIVING_UP = 1e-6
_PRIOR_FAILURES, _PRIOR_SUCCESSES = 0.5, 2.0


class Failures:
    """The failed trials of a study. Every verdict follows from the trials alone, so none is stored.

    The yardstick is how often trials fail at the pairs that are known to work.

    Attributes:
        counts: Failures by `(arm_index, context_index)`.
        total: Their sum.
        set_aside: The pairs that never succeeded, and failed too often for that to be chance.
    """

    def __init__(self, space: Space, told: Iterable[Entry] = ()) -> None:
        self.counts: Counter[tuple[int, int]] = Counter()
        self.total = 0
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._pairs = int(space.feasible.sum())
        self._untried_arms = set(space.feasible.any(-1).nonzero()[:, 0].tolist())
        self._working: set[tuple[int, int]] = set()
        self._suspects: set[tuple[int, int]] = set()
        self._successes = self._chance_failures = self._streak = 0
        self._streak_grew = False
        self._limit: int | None = None
        self.record(told)

    def record(self, told: Iterable[Entry]) -> None:
        """Take note of trials that were just told."""
        suspects_changed = False
        for entry in told:
            pair = entry.arm, entry.context
            if entry.value is None:
                self._record_failure(pair)
                suspects_changed |= pair in self._suspects
                continue
            self._successes, self._streak, self._streak_grew = self._successes + 1, 0, False
            self._working.add(pair)
            if pair in self._suspects:
                self._suspects.remove(pair)
                self._chance_failures += self.counts[pair]
                suspects_changed = True
        if self._successes and (self._suspects or suspects_changed):
            limit = self._run_too_long(self._chance_failures, _RISK_OF_LOSING_A_PAIR / self._pairs)
            limit = max(limit, _FEWEST_FAILURES)
            if suspects_changed or limit != self._limit:
                self._limit = limit
                self.set_aside = frozenset(p for p in self._suspects if self.counts[p] >= limit)

    @property
    def simulator_is_down(self) -> bool:
        """Whether to give up at the latest trial. A run that goes on gets as many tries again."""
        if not self._streak_grew or self._streak % _PATIENCE:
            return False
        if not self._successes:
            return not self._untried_arms
        earlier = self._chance_failures - self._streak
        return self._streak >= self._run_too_long(earlier, _RISK_OF_GIVING_UP)

    def _record_failure(self, pair: tuple[int, int]) -> None:
        self.counts[pair] += 1
        self.total += 1
        self._untried_arms.discard(pair[0])
        if pair in self._working:
            self._chance_failures += 1
        else:
            self._suspects.add(pair)
        # Once anything works, a suspect's failure speaks against that pair and no other.
        self._streak_grew = pair in self._working or not self._successes
        self._streak += self._streak_grew

    def _run_too_long(self, failures: int, risk: float) -> int:
        """The shortest run of failures whose beta-binomial probability is below `risk`."""
        length, probability = 0, 1.0
        while probability >= risk:
            bad = _PRIOR_FAILURES + failures + length
            probability *= bad / (bad + _PRIOR_SUCCESSES + self._successes)
            length += 1
        return length
