"""What a practitioner does without a model, for many replications at once.

Both methods run a context's arms on shared seeds, and compare plain sample means.
"""

import numpy as np
import torch
from torch import Tensor

from botorch_crs.baselines.halving import plan_rounds, play_rounds
from botorch_crs.baselines.sampling import Floats, Integers
from botorch_crs.benchmark.scoring import Scores, score_goal
from botorch_crs.benchmark.world import World
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.judging import Judge
from botorch_crs.goals.question import Question
from botorch_crs.problems import Problem


class SampleMeans:
    """The running means of R replications, on the instances that `replicate` has for the seed."""

    def __init__(self, problem: Problem, goal: Goal, seed: int, replications: int) -> None:
        self._question = Question.of(goal, problem.space)
        self._world = World(problem, seed, range(replications), problem.space.device, paired=True)
        self.feasible = problem.space.feasible.expand(replications, -1, -1).numpy()
        self._sums = {name: np.zeros(self.feasible.shape) for name in problem.outcome_means}
        self._counts = np.zeros(self.feasible.shape, dtype=np.int64)

    def draw(self, more: Integers) -> None:
        """Take `R x K x C` further samples."""
        for drawn in range(more.max()):
            index = np.nonzero(more > drawn)
            for name, values in self._world.sample_all(tuple(map(torch.tensor, index))).items():
                self._sums[name][index] += values[0].numpy()
        self._counts += more

    def merits_after(self, more: Integers) -> Floats:
        """`draw`, and then the objective. Larger is better, and an unsampled pair is worst."""
        self.draw(more)
        return np.where(self._counts > 0, self.judge().merit.numpy(), -np.inf)

    def judge(self) -> Judge:
        """The goal, for the sample means."""
        means = {name: torch.tensor(x / self._counts.clip(1)) for name, x in self._sums.items()}
        question = self._question
        return Judge(question.goal, {**means, **question.known}, question.space.feasible)

    def score(self, top: Tensor) -> Scores:
        """The scores of the selections `top`, `R x m x C`."""
        return score_goal(self._question, self._world.instances.by_name, top)


def equal_allocation(
    problem: Problem, goal: Goal, *, budget: int, seed: int, replications: int
) -> Scores:
    """Every feasible pair gets as many samples as the budget allows for all."""
    means = SampleMeans(problem, goal, seed, replications)
    each = budget // int(problem.space.feasible.sum())
    if not each:
        raise ValueError(f"budget={budget} is below one sample per feasible pair; raise it.")
    means.draw(each * means.feasible)
    return means.score(means.judge().select())


def successive_halving(
    problem: Problem, goal: Goal, *, budget: int, seed: int, replications: int
) -> Scores:
    """What `compare` finds for `SuccessiveHalving(common_random_numbers=True)`, as one batch. The
    goal must be plain."""
    means = SampleMeans(problem, goal, seed, replications)
    plan = plan_rounds(problem.space.feasible.sum(0).numpy(), budget)
    best = play_rounds(plan, means.feasible, means.merits_after)
    return means.score(torch.tensor(best)[:, None])
