"""What a study's trials have cost."""

import math
from collections.abc import Iterable

from botorch_crs.observations.log import Event, Log, PendingTrial
from botorch_crs.observations.outcomes import by_name
from botorch_crs.study.prices import Account


class Spending(Account):
    """An index of a log. Added, failed, discarded and pending replications all count."""

    _events = 0
    _trials = 0

    def follow(self, log: Log) -> None:
        """Take note of the events that are new in the log."""
        for trial in log.trials[self._trials :]:
            self.order(_pair(trial), trial.size)
        self._trials = len(log.trials)
        if self.outcome is None:
            return
        for event in map(log.placed, log.events[self._events :]):
            costs = [x for x in by_name(event.values).get(self.outcome, ()) if not math.isnan(x)]
            if costs:
                self.report(_pair(event), len(costs), math.fsum(costs))
        self._events = len(log.events)

    def price(self, arm: int, context: int) -> float:
        """Of one sample."""
        return self.prices[arm, max(context, -1)].item()

    def cost_of(self, trials: Iterable[PendingTrial]) -> float:
        """At today's prices."""
        prices = self.prices.tolist()
        return math.fsum(x.size * prices[x.arm][max(x.context, -1)] for x in trials)


def _pair(trial: Event) -> tuple[int, int]:
    return trial.arm, max(trial.context, -1)
