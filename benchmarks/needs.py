"""Small problems, each made to need some of the heuristics in `heuristics.py`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.families import PROBLEMS
from botorch_crs import benchmark, problems
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems.table import RandomTable

TARGET = 0.95


@dataclass(frozen=True)
class Need:
    """A problem, and how to run it.

    Attributes:
        problem: Builds it.
        options: The study's arguments, for `replicate`.
        budget: The samples at which to compare accuracy and claims.
        most_samples: The budget of a run that stops at a joint PCS of `TARGET`.
        replications: How many runs.
    """

    problem: Callable[[], problems.Problem]
    options: Mapping[str, object]
    budget: int
    most_samples: int
    replications: int

    def run(self, seed: int) -> pd.DataFrame:
        """The rows of `replicate` at `budget` and `most_samples`. A run that stops before `budget`
        keeps its scores of that moment."""
        return benchmark.replicate(
            self.problem(),
            budget=self.most_samples,
            checkpoints=[self.budget, self.most_samples],
            replications=self.replications,
            chunk_size=self.replications,
            seed=seed,
            claims=True,
            target_pcs=TARGET,
            **self.options,
        )


def _normal(keys: Tensor) -> Tensor:
    return torch.special.ndtri(uniform(keys))


def _contexts(count: int, on_a_line: bool) -> np.ndarray | None:
    return np.linspace(0, 1, count) if on_a_line else None


class Unrelated(RandomTable):
    """Standard normal means, with normal noise.

    Args:
        noise: The range of the pairs' standard deviations, which are log-uniform.
        growth: The factor by which means and noise grow from the first context to the last.
    """

    def __init__(self, arms=4, contexts=6, noise=(1.0, 1.0), growth=1.0, on_a_line=False) -> None:
        self._shape = arms, contexts
        self._noise_range = np.log(noise)
        self._scale = growth ** torch.linspace(0, 1, contexts, dtype=torch.float64)
        super().__init__(fresh=True, seed=0, contexts=_contexts(contexts, on_a_line))

    def _draw(self, variates):
        low, high = self._noise_range
        means = variates.normal(*self._shape)
        deviation = variates.uniform(*self._shape, low=low, high=high).exp()
        return means * self._scale, deviation * self._scale


class Glitches(Unrelated):
    """One measurement in 300 has twelve times the usual error."""

    def outcomes(self, instances, index, keys):
        error = super().outcomes(instances, index, keys) - instances.means[index]
        glitch = uniform(derive(keys, 0)) < 1 / 300
        return instances.means[index] + error.where(~glitch, 12 * error)


class FarApart(Unrelated):
    """The arms differ by ten times as much as an arm's contexts do."""

    def _draw(self, variates):
        means, deviation = super()._draw(variates)
        return means + 10 * variates.normal(self._shape[0], 1), deviation


class Alike(Unrelated):
    """On one stream, the noise of arms j and k has the correlation `rho` ** |j − k|."""

    def __init__(self, arms, contexts, noise, rho=0.9, on_a_line=False) -> None:
        self._rho = rho
        super().__init__(arms, contexts, noise, on_a_line=on_a_line)

    def outcomes(self, instances, index, keys):
        noise = _normal(derive(keys, 0))
        for arm in range(1, self._shape[0]):
            own = (1 - self._rho**2) ** 0.5 * _normal(derive(keys, arm))
            noise = (self._rho * noise + own).where(index[1] >= arm, noise)
        return instances.means[index] + instances.noise_variance[index].sqrt() * noise


class Failures(RandomTable):
    """Designs that cost more fail less often. On one stream, the arms meet the same hazard.

    Args:
        chance: The typical chance that the cheapest design fails.
        jitter: The standard deviation of the other costs, which a stream's arms share.
        loss: What a failure costs.
    """

    def __init__(self, arms=3, contexts=4, chance=0.1, jitter=0.0, loss=100.0) -> None:
        self._shape = arms, contexts
        self._chance = chance
        self._jitter = jitter
        self._loss = loss
        self._care = torch.linspace(0, 1, arms, dtype=torch.float64)
        self._price = 0.75 * chance * loss * self._care
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates):
        luck = variates.uniform(*self._shape, low=0.2, high=1.8)
        chance = self._chance * luck * (1 - 0.75 * self._care[:, None])
        variance = self._loss**2 * chance * (1 - chance) + self._jitter**2
        return -self._price[:, None] - self._loss * chance, variance.sqrt()

    def outcomes(self, instances, index, keys):
        price = self._price[index[1]]
        fails = uniform(keys) < (-instances.means[index] - price) / self._loss
        return self._jitter * _normal(derive(keys, 0)) - price - self._loss * fails


class Deliveries(RandomTable):
    """Two carriers on two routes. A parcel is worth 10,000, unless it is lost, as up to 6% are."""

    _WORTH = 1e4

    def __init__(self) -> None:
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates):
        chance = variates.uniform(2, 2, high=0.06)
        return self._WORTH * (1 - chance), self._WORTH * (chance * (1 - chance)).sqrt()

    def outcomes(self, instances, index, keys):
        arrives = self._WORTH * uniform(keys) < instances.means[index]
        return self._WORTH * arrives.to(instances.means)


class Newsvendor(RandomTable):
    """Five stocks in four markets with normal demand. On one stream, two stocks differ in profit
    by a constant unless the demand exceeds the smaller."""

    _STOCKS = torch.arange(70.0, 131.0, 15.0, dtype=torch.float64)
    _DEVIATION = 25.0

    def __init__(self) -> None:
        super().__init__(fresh=False, seed=0)

    @property
    def _demands(self) -> Tensor:
        return self._STOCKS.new_tensor([80.0, 94.0, 106.0, 120.0])

    def _draw(self, variates):
        z = (self._STOCKS[:, None] - self._demands) / self._DEVIATION
        below = torch.special.ndtr(z)
        density = (-z.square() / 2).exp() / (2 * np.pi) ** 0.5
        unsold = z * below + density
        variance = (z.square() + 1) * below + z * density - unsold.square()
        means = self._STOCKS[:, None] - 2 * self._DEVIATION * unsold
        return means[None], 2 * self._DEVIATION * variance.sqrt()[None]

    def outcomes(self, instances, index, keys):
        stock = self._STOCKS[index[1]]
        demand = self._demands[index[2]] + self._DEVIATION * _normal(keys)
        return 2 * demand.minimum(stock) - stock


def _independent(delta: float, **options: object) -> dict[str, object]:
    return {"model": "independent", "delta": delta, **options}


def _gp(delta: float, **options: object) -> dict[str, object]:
    return {"model": "gp", "delta": delta, **options}


def _paired(delta: float, **options: object) -> dict[str, object]:
    return _independent(delta, common_random_numbers=True, **options)


NEEDS = {
    # Normal noise, or nearly so.
    "equal noise": Need(partial(Unrelated, 3, 4), _independent(0.3), 40, 500, 1000),
    "uneven noise": Need(partial(Unrelated, noise=(0.2, 3.0)), _independent(0.4), 80, 900, 1000),
    "few pairs": Need(partial(Unrelated, 2, 3, noise=(0.3, 5.0)), _independent(0.4), 30, 600, 1000),
    "context scales": Need(partial(Unrelated, growth=100.0), _independent(2.0), 80, 900, 1000),
    "two arms, context scales": Need(
        partial(Unrelated, 2, 12, growth=100.0), _independent(2.0), 70, 500, 1000
    ),
    "glitches": Need(Glitches, _independent(0.3), 150, 900, 1000),
    # Events, so that replicates often agree.
    "deliveries": Need(Deliveries, _independent(150.0), 100, 1500, 500),
    "failures": Need(Failures, _independent(3.0), 200, 2500, 500),
    "failures, with jitter": Need(
        partial(Failures, jitter=1.0), _independent(3.0, initial=20), 400, 2500, 500
    ),
    "frequent failures": Need(
        partial(Failures, 4, 6, chance=0.4, jitter=1.0), _independent(10.0), 150, 1500, 500
    ),
    "rare failures, with jitter": Need(
        partial(Failures, 3, 8, chance=0.04, jitter=1.0),
        _independent(2.5, initial=25),
        800,
        3000,
        300,
    ),
    # What only the GPs use.
    "faint signal": Need(
        partial(Unrelated, 3, 6, noise=(4.0, 4.0)), {"model": "shared", "delta": 1.0}, 100, 600, 100
    ),
    "many arms, no initial design": Need(
        partial(FarApart, 12, 3, on_a_line=True), _gp(0.5, initial=0), 12, 80, 100
    ),
    "ragged noise": Need(
        partial(Unrelated, 3, 10, noise=(0.1, 3.0), on_a_line=True), _gp(0.7), 80, 300, 100
    ),
    "growing noise": Need(
        partial(Unrelated, 3, 12, growth=1000.0, on_a_line=True), _gp(30.0), 50, 200, 150
    ),
    # Common random numbers.
    "paired, alike": Need(partial(Alike, 5, 3, noise=(2.0, 4.0)), _paired(0.4), 50, 400, 300),
    "paired, many arms": Need(partial(Alike, 10, 2, (6.0, 6.0), 0.98), _paired(0.5), 60, 250, 200),
    "paired, moving as one": Need(
        partial(Alike, 4, 10, (8.0, 8.0), 0.99), _paired(0.5), 100, 350, 200
    ),
    "paired newsvendor": Need(Newsvendor, _paired(4.0), 60, 500, 300),
    "paired failures": Need(partial(Failures, chance=0.3, jitter=20.0), _paired(6.0), 60, 600, 250),
    "paired rare failures": Need(
        partial(Failures, 3, 6, chance=0.08, jitter=20.0), _paired(3.0, initial=15), 350, 700, 150
    ),
    # These two concern the first samples alone, and end long before any run could stop.
    "paired, many contexts": Need(
        partial(Alike, 3, 40, noise=(3.0, 3.0), on_a_line=True),
        {"common_random_numbers": True, "delta": 0.5},
        100,
        150,
        30,
    ),
    "paired, one stream each": Need(
        PROBLEMS["Inventory"],
        {"common_random_numbers": True, "delta": 0.0, "initial": 1},
        256,
        270,
        16,
    ),
}
