"""What a practitioner does without a model, for many replications at once.

Both methods run a context's arms on shared seeds, and compare plain sample means.
"""

import numpy as np
import torch

from botorch_crs.baselines.halving import plan_rounds, play_rounds
from botorch_crs.baselines.sampling import Floats, Integers
from botorch_crs.benchmark.scoring import Scores, score
from botorch_crs.benchmark.world import World
from botorch_crs.problems import Problem


class SampleMeans:
    """The running means of R replications, on the instances that `replicate` has for the seed."""

    def __init__(self, problem: Problem, seed: int, replications: int) -> None:
        self._problem = problem
        self._world = World(problem, seed, range(replications), problem.space.device, paired=True)
        self.feasible = problem.space.feasible.expand(replications, -1, -1).numpy()
        self._sums = np.zeros(self.feasible.shape)
        self._counts = np.zeros(self.feasible.shape, dtype=np.int64)

    def merits_after(self, more: Integers) -> Floats:
        """Draw `R x K x C` further samples. Larger is better, and an unsampled pair is worst."""
        for drawn in range(more.max()):
            index = np.nonzero(more > drawn)
            self._sums[index] += self._world.sample(tuple(map(torch.tensor, index)))[0].numpy()
        self._counts += more
        sign = 1 if self._problem.direction == "maximize" else -1
        return np.where(self._counts > 0, sign * self._sums / self._counts.clip(1), -np.inf)

    def score(self, best: Integers, delta: float) -> Scores:
        """The scores of the arms `best`, `R x C`."""
        truth = self._world.instances.means
        return score(self._problem, truth, torch.tensor(best), self._problem.direction, delta)


def equal_allocation(
    problem: Problem, *, budget: int, delta: float, seed: int, replications: int
) -> Scores:
    """Every feasible pair gets as many samples as the budget allows for all."""
    means = SampleMeans(problem, seed, replications)
    each = budget // int(problem.space.feasible.sum())
    if not each:
        raise ValueError(f"budget={budget} is below one sample per feasible pair; raise it.")
    return means.score(means.merits_after(each * means.feasible).argmax(-2), delta)


def successive_halving(
    problem: Problem, *, budget: int, delta: float, seed: int, replications: int
) -> Scores:
    """What `compare` finds for `SuccessiveHalving(common_random_numbers=True)`, as one batch."""
    means = SampleMeans(problem, seed, replications)
    plan = plan_rounds(problem.space.feasible.sum(0).numpy(), budget)
    return means.score(play_rounds(plan, means.feasible, means.merits_after), delta)
