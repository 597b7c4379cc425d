"""The scoreboard's rows: a dozen unlike problems, and how each is run.

Saved runs can be compared only while a row stays as it is. Add a row rather than change one.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.confidence import half_shared
from benchmarks.families import RareEvents, Solvers, epidemic
from benchmarks.mixed_tables import Segments
from botorch_crs import Space, problems
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems.problem import Instances
from botorch_crs.problems.table import RandomTable, Variates

Index = tuple[Tensor, Tensor, Tensor]
"""Replications, arms and contexts."""


@dataclass(frozen=True)
class Row:
    """One problem of the scoreboard.

    Attributes:
        problem: Builds it.
        options: The arguments of `Study`. Its `delta` holds at the fixed budget.
        budget: The fixed budget: a multiple of the feasible pairs, so equal allocation spends it.
        stop_delta: The `delta` of the runs that stop. With near-ties and none, they never would.
        most_samples: Where those runs end if they have not stopped.
        replications: How many runs there are of each kind.
        samples_per_step: As for `replicate`.
        stop_measure: "joint", or "population". Then a stop is as right as the share of the
            population that it gets right. No contexts are added, so that the runs share a batch.
    """

    problem: Callable[[], problems.Problem]
    options: Mapping[str, object]
    budget: int
    stop_delta: float
    most_samples: int
    replications: int
    samples_per_step: int = 1
    stop_measure: str = "joint"


class Cliff(problems.Stress):
    """Smooth means, but one arm breaks down in the last contexts, and returns about −10,000."""

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        means, deviation = super()._draw(variates)
        _, arms, contexts = means.shape
        fragile = variates.uniform(arms, 1).argsort(1) == 0
        beyond = torch.arange(contexts) >= variates.uniform(1, 1, low=6, high=contexts - 1)
        return means - 10_000 * (fragile & beyond), deviation


class Specialists(RandomTable):
    """Ten methods on 12 unrelated tasks, whose scales differ tenfold. The methods mostly keep their
    order, but the interaction has Student's tails, so now and then a poor one is far the best."""

    def __init__(self) -> None:
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        scale = 10 ** variates.uniform(1, 12, low=-0.5, high=0.5)
        student = variates.normal(10, 12) / variates.normal(10, 12, 3).square().mean(-1).sqrt()
        means = 5 * variates.normal(1, 12) + scale * (variates.normal(10, 1) + 0.5 * student)
        return means, 1.5 * scale.expand_as(means)


class Conversions(RandomTable):
    """Four offers to four segments. An outcome is 0 or 1, with a chance between 1% and 10%.

    On a shared seed, half of the visitors buy every offer that is good enough for them. The others
    decide anew for each offer.
    """

    def __init__(self) -> None:
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        chance = 0.01 * 10 ** ((variates.uniform(4, 1) + 2 * variates.uniform(4, 4)) / 3)
        return chance, (chance * (1 - chance)).sqrt()

    def simulate(self, arm: int, context: int, rng: np.random.Generator, size: int | None = None):
        draws = rng.random((2 + len(self.space.arms), size or 1))
        reluctance = np.where(draws[0] < 0.5, draws[1], draws[2 + arm])
        bought = 1.0 * (reluctance < self.means[arm, context].item())
        return bought if size else bought[0]

    def outcomes(self, instances: Instances, index: Index, keys: Tensor) -> Tensor:
        consistent = uniform(keys) < 0.5
        reluctance = uniform(derive(keys, torch.where(consistent, 0, 1 + index[1])))
        return (reluctance < instances.means[index]).double()


class Rosters(problems.Problem):
    """Eight sizes of crew for ten forecasts of work. A day costs its crew, and 20 for each unit of
    work that is left undone. So most days of a good crew cost exactly its wages."""

    _PENALTY = 20.0
    _SPREAD = 0.15  # The work's standard deviation, as a share of its forecast.

    def __init__(self) -> None:
        self._crews = torch.arange(5.0, 13.0, dtype=torch.float64)
        self._forecasts = torch.linspace(4.0, 9.0, 10, dtype=torch.float64)
        deviation = self._SPREAD * self._forecasts
        slack = (self._crews[:, None] - self._forecasts) / deviation
        density = (-slack.square() / 2).exp() / math.sqrt(2 * math.pi)
        undone = deviation * (density - slack * torch.special.ndtr(-slack))
        space = Space(self._crews.int().tolist(), self._forecasts.tolist())
        means = self._crews[:, None] + self._PENALTY * undone
        super().__init__(space, None, means, direction="minimize")

    def simulate(self, arm: int, context: float, rng: np.random.Generator) -> float:
        return arm + self._PENALTY * max(0.0, rng.normal(context, self._SPREAD * context) - arm)

    def outcomes(self, instances: Instances, index: Index, keys: Tensor) -> Tensor:
        crew = self._crews[index[1]]
        work = self._forecasts[index[2]] * (1 + self._SPREAD * torch.special.ndtri(uniform(keys)))
        return crew + self._PENALTY * (work - crew).clamp_min(0)


def unshared(build: Callable[..., problems.Problem], *arguments: object, **options: object):
    """A table's arms would have the very same noise on one seed. This gives each its own."""
    problem = build(*arguments, **options)
    shared = problem.outcomes

    def outcomes(instances: Instances, index: Index, keys: Tensor) -> Tensor:
        return shared(instances, index, derive(keys, index[1]))

    problem.outcomes = outcomes
    return problem


SHARED = {"model": "shared", "delta": 0.0}
PAIRED = SHARED | {"common_random_numbers": True}

PROBLEMS = {
    "rough": Row(
        partial(unshared, problems.Stress, "rough"),
        SHARED,
        budget=432,
        stop_delta=1.0,
        most_samples=1200,
        replications=100,
    ),
    "rare-losses": Row(
        partial(unshared, RareEvents),
        SHARED,
        budget=288,
        stop_delta=0.5,
        most_samples=1200,
        replications=100,
    ),
    "cliff": Row(
        partial(unshared, Cliff),
        SHARED,
        budget=288,
        stop_delta=1.0,
        most_samples=1200,
        replications=100,
    ),
    "mixed-table": Row(
        partial(unshared, Segments, related=True),
        SHARED,
        budget=576,
        stop_delta=1.5,
        most_samples=1500,
        replications=30,
        samples_per_step=2,
    ),
    "penalty": Row(
        Rosters,
        PAIRED,
        budget=800,
        stop_delta=1.0,
        most_samples=2000,
        replications=80,
        samples_per_step=2,
    ),
    "rare-successes": Row(
        Conversions,
        PAIRED,
        budget=3200,
        stop_delta=0.02,
        most_samples=8000,
        replications=150,
        samples_per_step=10,
    ),
    "specialists": Row(
        lambda: half_shared(Specialists()),
        PAIRED,
        budget=480,
        stop_delta=1.0,
        most_samples=2000,
        replications=80,
        samples_per_step=2,
    ),
    "restocking": Row(
        problems.Restocking,
        PAIRED,
        budget=192,
        stop_delta=1.0,
        most_samples=1200,
        replications=80,
    ),
    "staffing": Row(
        problems.Staffing,
        {"model": "gp", "delta": 0.0},
        budget=510,
        stop_delta=0.5,
        most_samples=2000,
        replications=120,
    ),
    "growing-scale": Row(
        partial(unshared, Solvers),
        {"model": "gp", "delta": 0.0},
        budget=280,
        stop_delta=5.0,
        most_samples=1500,
        replications=200,
    ),
    "skewed": Row(
        partial(unshared, problems.Stress, "skewed", categorical=True),
        {"model": "independent", "delta": 0.0},
        budget=432,
        stop_delta=0.5,
        most_samples=2500,
        replications=400,
    ),
    "epidemic": Row(
        epidemic,
        PAIRED | {"model": "independent"},
        budget=360,
        stop_delta=2.0,
        most_samples=2000,
        replications=200,
    ),
}
