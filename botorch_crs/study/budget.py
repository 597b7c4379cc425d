"""What a run may spend, and what is left of that."""

import math
import sys
from typing import NamedTuple

from botorch_crs.observations.log import PendingTrial
from botorch_crs.study.prices import with_rounding
from botorch_crs.study.spending import Spending


class Budget(NamedTuple):
    """The most that a whole study may take: replications, and their cost."""

    samples: int = sys.maxsize
    cost: float = math.inf


UNLIMITED = Budget()


class Allowance:
    """A budget, while trials are planned that the log does not have yet.

    Attributes:
        samples: The replications so far.
    """

    def __init__(self, budget: Budget, samples: int, spending: Spending | None) -> None:
        self.samples = samples
        self._budget = budget
        self._spending = spending
        self._spent = 0.0 if spending is None else spending.spent.item()

    def room(self, arm: int, context: int) -> int:
        """How many more samples of a pair fit."""
        samples = self._budget.samples - self.samples
        price = self._price(arm, context)
        if not price:
            return samples
        money = with_rounding(self._budget.cost) - self._spent
        return max(0, math.floor(min(samples, money / price)))

    def used_as_samples_of(self, arm: int, context: int) -> int:
        """How many samples of a pair cost as much as all so far."""
        price = self._price(arm, context)
        return round(self._spent / price) if price else self.samples

    def take(self, trial: PendingTrial) -> None:
        """Count a trial as asked."""
        self.samples += trial.size
        self._spent += trial.size * self._price(trial.arm, trial.context)

    def _price(self, arm: int, context: int) -> float:
        return 0.0 if self._spending is None else self._spending.price(arm, context)
