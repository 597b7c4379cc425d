"""The beliefs about a goal's outcomes, as one."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers
from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.goals.judging import Judge
from botorch_crs.goals.question import Question


class GoalBelief(Belief):
    """What a rule sees of a goal that is not plain. Its own moments are the objective's, and its
    `count` is the least of any outcome. A sample informs all outcomes, each by itself.

    Attributes:
        outcomes: A belief about each simulated outcome.
        signs: For each, −1 if its belief holds the negated means.
    """

    independent_arms = False

    def __init__(
        self, question: Question, outcomes: Mapping[str, Belief], signs: Mapping[str, float]
    ) -> None:
        self.question = question
        self.outcomes = outcomes
        self.signs = signs
        count = self._least_count()
        self._objective = self._about_objective(count)
        self.mean = self._objective.mean
        self.variance = self._objective.variance
        self.noise = self._objective.noise
        self.noiseless = self._objective.noiseless
        self.rows = self._objective.rows
        self.count = count
        self.changes = []

    @property
    def means(self) -> dict[str, Tensor]:
        """Of every outcome, known ones too, in the user's sign; `... x K x C`."""
        known = {name: x.expand(self.count.shape) for name, x in self.question.known.items()}
        return known | {name: self.signs[name] * x.mean for name, x in self.outcomes.items()}

    def judge(self) -> Judge:
        """For the posterior means."""
        return Judge(self.question.goal, self.means, self.question.space.feasible)

    def draw_outcomes(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        """`draw` for each simulated outcome, in the user's sign."""
        return {
            name: self.signs[name] * x.draw(size, generator) for name, x in self.outcomes.items()
        }

    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        raise TypeError("A sample has a value for each outcome; give it to that outcome's belief.")

    def expect(self, arm: Index, context: Index, size: int = 1) -> None:
        for belief in self.outcomes.values():
            belief.expect(arm, context, size)
        self.count = self._least_count()
        self.changes.append((arm, context))

    def expecting(self, pending: Iterable[tuple[Index, ...]]) -> Self:
        pending = list(pending)
        outcomes = {name: belief.expecting(pending) for name, belief in self.outcomes.items()}
        return type(self)(self.question, outcomes, self.signs)

    def take(self, studies: Tensor) -> Self:
        outcomes = {name: belief.take(studies) for name, belief in self.outcomes.items()}
        return type(self)(self.question, outcomes, self.signs)

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        return self._objective.draw(size, generator)

    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        return self._objective.covariance_with(arm, context)

    def difference_variance(self, leader: Tensor) -> Tensor:
        return self._objective.difference_variance(leader)

    def _least_count(self) -> Tensor:
        return reduce(torch.minimum, (belief.count for belief in self.outcomes.values()))

    def _about_objective(self, count: Tensor) -> Belief:
        goal = self.question.goal
        if goal.target in self.outcomes:
            return self.outcomes[goal.target]
        mean = goal.sign * self.question.known[goal.target].expand(count.shape)
        nothing = torch.zeros_like(count)
        return IndependentBelief(mean, nothing, count, nothing)


def belief_about(
    question: Question, outcomes: Mapping[str, Belief], signs: Mapping[str, float]
) -> Belief:
    """What a rule sees: for a plain goal, the objective's own belief."""
    if question.goal.is_plain:
        return outcomes[question.goal.target]
    return GoalBelief(question, outcomes, signs)
