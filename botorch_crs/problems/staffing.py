"""How many servers to staff at each arrival rate, in an M/M/c queue."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_bounded
from botorch_crs._utils.limits import as_size, check_memory
from botorch_crs.problems.long_runs import Floats, Indices, LongRuns
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space import Space
from botorch_crs.space.labels import as_collection, read_features

_EVENTS = 400
_RATES = tuple(1.25 + 0.5 * step for step in range(12))


class Staffing(Problem):
    """Minimise the cost per unit of time: 1 per server, and `waiting_cost` per waiting customer.

    Services take 1 on average. A run starts in the steady state and lasts 400 events, so its true
    mean is that of the Erlang C formula. Its noise is skewed, and differs by many orders of
    magnitude between pairs. Too few servers for a steady state are infeasible.

    Args:
        servers: The arms.
        rates: The contexts: arrivals per unit of time.
        waiting_cost: The cost of one customer waiting for one unit of time.

    Examples:
        >>> Staffing([1, 2], [0.5], waiting_cost=2.0).means.tolist()[0]
        [2.0]
    """

    def __init__(
        self,
        servers: Sequence[int] = range(2, 13),
        rates: Sequence[float] = _RATES,
        waiting_cost: float = 2.0,
    ) -> None:
        self.waiting_cost = as_bounded("waiting_cost", waiting_cost)
        servers = as_collection("servers", servers)
        staff = np.array([as_size("servers", count) for count in servers])[:, None]
        load = np.array([as_bounded("rates", rate) for rate in read_features("rates", rates)])
        shape = len(staff), len(load)
        numbers = 4 * math.prod(shape) * int(staff.max())
        check_memory("Staffing", shape, numbers, "fewer servers or rates")
        feasible = load < staff
        space = Space(servers, rates, feasible=feasible, arm_features=staff)
        self._staff, self._load = np.broadcast_arrays(staff, np.where(feasible, load, staff / 2))

        # The steady state: Poisson weights up to c - 1 customers, then a geometric tail.
        present = np.arange(staff.max() + 1)
        load_ = self._load[..., None]
        staff_ = self._staff[..., None]
        logs = np.where(
            present <= staff_, present * np.log(load_) - special.gammaln(present + 1), -np.inf
        )
        steady = special.softmax(logs - (present == staff_) * np.log1p(-load_ / staff_), axis=-1)
        self._steady_cdf = steady.cumsum(-1)
        all_busy = (steady * (present == staff_)).sum(-1)
        queue = all_busy * self._load / (self._staff - self._load)
        means = np.where(feasible, staff + self.waiting_cost * queue, 0.0)
        super().__init__(space, None, means, direction="minimize")
        self.means.masked_fill_(~space.feasible, math.inf)

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """The cost of one run, or an array of `size`."""
        pair = self.space.arm_index(arm), self.space.context_index(context)
        if not self.space.feasible[pair]:
            raise ValueError(f"arm={arm} cannot keep up with context={context}; give more servers.")
        return self._runs().from_generator(*pair, rng, size)

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        _, arms, contexts = index
        return instances.means.new_tensor(self._runs().from_keys(arms, contexts, keys))

    def _runs(self) -> LongRuns:
        return LongRuns(self._run, _EVENTS + 2, other_numbers=self._steady_cdf.shape[-1])

    def _run(self, arm: Indices, context: Indices, variates: Floats) -> Floats:
        """Walk the uniformised birth-death chain, whose steps sample it evenly in time."""
        pair = arm, context
        staff = self._staff[pair]
        load = self._load[pair]
        present = np.minimum((self._steady_cdf[pair] < variates[0, ..., None]).sum(-1), staff)
        present = present + (present == staff) * (np.log1p(-variates[1]) // np.log(load / staff))
        # Below 0 an event is an arrival; above, it falls to one server, who may be idle.
        events = variates[2:] * (load + staff) - load
        path = np.empty_like(events)
        for step, event in enumerate(events):
            present = present + 2 * (event < 0) - (event < present)
            path[step] = present
        return staff + self.waiting_cost * np.maximum(path - staff, 0).mean(0)
