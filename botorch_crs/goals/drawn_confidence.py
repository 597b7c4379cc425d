"""The confidence in a selection whose outcomes depend on each other, or are not normal."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.goal_confidence import Draws, GoalConfidence, average
from botorch_crs.goals.judging import Judge

DrawOutcomes = Callable[[int, torch.Generator], dict[str, Tensor]]
"""Takes the place of `GoalBelief.draw_outcomes`."""


class DrawnConfidence(GoalConfidence):
    """Every measure is a frequency among joint draws, to a standard error of at most 0.008."""

    def __init__(self, belief: GoalBelief, draw: DrawOutcomes) -> None:
        super().__init__(belief)
        self._draw = draw

    def _average(self, measure: Callable[[Judge], Tensor]) -> Tensor:
        judge = self.belief.judge()
        return average(measure(judge.with_means(draws)) for draws in self._joint_draws())

    def _joint_draws(self) -> Draws:
        generator = torch.Generator(self.space.device).manual_seed(0)
        return (self._draw(size, generator) for size in self._blocks_of_draws())
