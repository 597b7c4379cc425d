"""Telling a pair that always fails, and a simulator that is down, from bad luck."""

import math
from collections import Counter
from collections.abc import Sequence

from botorch_crs.observations.log import ADDED, FAILED, Event, Log
from botorch_crs.observations.outcomes import UNNAMED, NamedValues, by_name
from botorch_crs.space import Space

FEWEST_FAILURES = 3
_RISK_OF_LOSING_A_PAIR = 1e-3
_PATIENCE = 30
_RISK_OF_GIVING_UP = 1e-6


class Failures:
    """The failed trials of a study. Every verdict follows from the trials alone, so none is stored.

    Failures are judged against their rate at the pairs that are known to work. As that rate becomes
    clearer, a pair that was set aside too early comes back. A NaN in added data may be a blank
    cell, which says nothing of the simulator, so it counts in `total` alone. The replications of a
    trial may fail together, so in a verdict a trial counts once, whatever its size.

    Args:
        needed: The outcomes of the goal. Here a replication has failed if any of those has.

    Attributes:
        counts: The failed replications of the study's own trials, by `(arm_index, context_index)`.
        failed_trials, good_trials: The trials that gave no value, and the others, by pair; outside
            the space too.
        total: The replications in which every outcome has failed.
        unusable: Those in which any that is needed has.
        in_blocks: Whether any trial has had several replications.
        set_aside: The pairs that never succeeded, and failed too often for that to be chance.
    """

    def __init__(self, space: Space, needed: Sequence[str] = (UNNAMED,)) -> None:
        self._needed = needed
        self.counts: Counter[tuple[int, int]] = Counter()
        self.failed_trials: Counter[tuple[int, int]] = Counter()
        self.good_trials: Counter[tuple[int, int]] = Counter()
        self.total = 0
        self.unusable = 0
        self.in_blocks = False
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._pairs = int(space.feasible.sum())
        self._untried_arms = set(space.feasible.any(-1).nonzero()[:, 0].tolist())
        self._working: set[tuple[int, int]] = set()
        self._suspects: Counter[tuple[int, int]] = Counter()  # Failures of pairs that never worked.
        self._successes = 0.0
        self._chance_failures = 0.0  # Failures of pairs that do work.
        self._streak = 0  # The latest failures in a row.
        self._streak_grew = False
        self._limit: int | None = None  # The failures at which a suspect is set aside.
        self._seen = 0

    def follow(self, log: Log) -> None:
        """Take note of the trials that have finished since the last call."""
        trials = log.finished[self._seen :]
        self._seen = len(log.finished)
        self.total = log.failed
        suspects_changed = False
        for trial in trials:
            event = self.as_needed(trial)
            pair = event.arm, event.context
            self.in_blocks |= event.size > 1
            self.unusable += event.failed
            if event.state == FAILED and event.kind == ADDED:
                continue
            if event.state != FAILED and not by_name(trial.values).keys() >= set(self._needed):
                continue  # It ran for an earlier goal, and does not show that the pair works.
            (self.failed_trials if event.state == FAILED else self.good_trials)[pair] += 1
            if event.is_outside:  # There is no pair to set aside.
                continue
            failed = 0 if event.kind == ADDED else event.failed
            if failed:
                self.counts[pair] += failed
            if event.state == FAILED:
                self._record_failure(pair)
                suspects_changed |= pair in self._suspects
                continue
            if not self._successes and self._streak >= _PATIENCE and not self._untried_arms:
                self._suspects.clear()  # The simulator was down, which says nothing of any pair.
            self._successes += 1 - failed / event.size
            self._chance_failures += failed / event.size
            self._streak = 0
            self._streak_grew = False
            if pair not in self._working:
                self._working.add(pair)
                self._chance_failures += self._suspects.pop(pair, 0)
                suspects_changed |= pair in self.set_aside
        if self._successes and (self._suspects or suspects_changed):
            limit = self._run_too_long(self._chance_failures, _RISK_OF_LOSING_A_PAIR / self._pairs)
            if suspects_changed or limit != self._limit:
                self._limit = limit
                self.set_aside = frozenset(p for p, n in self._suspects.items() if n >= limit)

    def as_needed(self, trial: Event) -> Event:
        """The trial, with NaN for each replication in which a needed outcome has failed."""
        if not isinstance(trial.values, NamedValues):
            return trial
        needed = (trial.values.by_name.get(name, trial.values) for name in self._needed)
        return trial._replace(values=tuple(map(sum, zip(*needed, strict=True))))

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
        arm, _ = pair
        self._untried_arms.discard(arm)
        if pair in self._working:
            self._chance_failures += 1
        else:
            self._suspects[pair] += 1
        # Once anything works, a suspect's failure speaks against that pair and no other.
        self._streak_grew = pair in self._working or not self._successes
        self._streak += self._streak_grew

    def _run_too_long(self, failures: float, risk: float) -> int:
        """The shortest run of failures whose probability, at the rate seen, is below `risk`."""
        rate = failures / (failures + self._successes)
        return max(FEWEST_FAILURES, math.ceil(math.log(risk, rate)) if rate else 0)
