"""Which (s, S) inventory policy to follow at each level of demand."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import signal, stats
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_bounded, as_floats, brief
from botorch_crs._utils.limits import as_size
from botorch_crs.problems.long_runs import Floats, Indices, LongRuns
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space import Space
from botorch_crs.space.labels import as_collection, read_features

_LEVELS = tuple((low, low + 40) for low in range(20, 100, 10))


class Restocking(Problem):
    """Minimise the average cost per period of an (s, S) inventory policy with backlogging.

    A period starts with a review: if the inventory position (stock, less backlog, plus what is on
    order) is at most s, an order raises it to S. The order due from `lead_time` periods ago then
    arrives, a geometric demand is met or backlogged, and what is left or owed is charged. A run
    starts with S in stock, and counts the cost of `periods` reviews and of the periods in which
    their orders are due. Its true mean is exact, by a recursion over the position's distribution.

    Every arm meets the same demands on the same random numbers, so it suits
    `common_random_numbers=True`. δ is 1, which is 1 to 2% of the default costs.

    Args:
        levels: The arms: pairs (s, S) of whole numbers with 0 ≤ s < S.
        demands: The contexts: the mean demand per period.
        lead_time: The periods that an order takes to arrive.
        periods: The length of a run.
        holding_cost: Per unit in stock at the end of a period.
        backlog_cost: Per unit owed at the end of a period.
        order_cost: Per order, whatever its size.

    Examples:
        >>> problem = Restocking(demands=[8, 22])
        >>> [problem.space.arms[index] for index in problem.means.argmin(0)]
        [(30, 70), (90, 130)]
    """

    def __init__(
        self,
        levels: Sequence[tuple[int, int]] = _LEVELS,
        demands: Sequence[float] = range(8, 24, 2),
        *,
        lead_time: int = 2,
        periods: int = 100,
        holding_cost: float = 1.0,
        backlog_cost: float = 9.0,
        order_cost: float = 64.0,
    ) -> None:
        self.lead_time = as_size("lead_time", lead_time, minimum=0)
        self.periods = as_size("periods", periods)
        self.holding_cost = as_bounded("holding_cost", holding_cost, allow_low=True)
        self.backlog_cost = as_bounded("backlog_cost", backlog_cost, allow_low=True)
        self.order_cost = as_bounded("order_cost", order_cost, allow_low=True)
        pairs = [_as_levels(pair) for pair in as_collection("levels", levels)]
        self._levels = np.array(pairs)
        self._demands = np.array(
            [as_bounded("demands", mean) for mean in read_features("demands", demands)]
        )
        space = Space(pairs, demands, arm_features=self._levels)
        means = [[self._mean_cost(*pair, demand) for demand in self._demands] for pair in pairs]
        super().__init__(space, None, means, direction="minimize", delta=1.0)

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """The average cost of one run, or an array of `size`."""
        pair = self.space.arm_index(arm), self.space.context_index(context)
        return self._runs().from_generator(*pair, rng, size)

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key."""
        _, arms, contexts = index
        return instances.means.new_tensor(self._runs().from_keys(arms, contexts, keys))

    def _runs(self) -> LongRuns:
        return LongRuns(self._run, self.periods + self.lead_time)

    def _run(self, arm: Indices, context: Indices, variates: Floats) -> Floats:
        """The average cost, from one uniform variate per period (the first dimension)."""
        low, high = self._levels[arm].T
        demand = np.floor(np.log1p(-variates) / -np.log1p(1 / self._demands[context]))
        positions = np.empty_like(demand[: self.periods])
        position = high
        orders = 0
        for period in range(self.periods):
            ordering = position <= low
            orders = orders + ordering
            positions[period] = np.where(ordering, high, position)
            position = positions[period] - demand[period]

        # A lead time after a review, all that was then on order has arrived, and nothing else.
        windows = np.lib.stride_tricks.sliding_window_view(demand, self.lead_time + 1, axis=0)
        stock = positions - windows.sum(-1)
        cost = np.maximum(self.holding_cost * stock, -self.backlog_cost * stock)
        return (cost.sum(0) + self.order_cost * orders) / self.periods

    def _mean_cost(self, low: int, high: int, demand: float) -> float:
        """The exact mean of a run. The positions after a review are S, S − 1, ..., s + 1."""
        positions = np.arange(high, low, -1)
        success = 1 / (1 + demand)
        until_due = stats.nbinom(self.lead_time + 1, success)  # A sum of geometric demands.
        left = until_due.cdf(np.arange(high)).cumsum()[positions - 1]
        owed = left - (positions - until_due.mean())
        cost = self.holding_cost * left + self.backlog_cost * owed

        demand_pmf = success * (1 - success) ** np.arange(high - low)
        chance = (positions == high).astype(float)
        costs = []
        for _ in range(self.periods):
            ordering = 1 - chance.sum()
            chance[0] += ordering
            costs.append(chance @ cost + self.order_cost * ordering)
            chance = signal.convolve(chance, demand_pmf)[: high - low]
        return math.fsum(costs) / self.periods


def _as_levels(pair: object) -> tuple[int, int]:
    levels = as_floats("levels", pair)
    if levels.shape != (2,) or not 0 <= levels[0] < levels[1]:
        raise ValueError(f"levels contains {brief(pair)}; give pairs (s, S) with 0 ≤ s < S.")
    low, high = levels
    return as_size("levels", low, minimum=0), as_size("levels", high)
