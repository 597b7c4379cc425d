"""How sure a belief is of its own selection."""

from functools import cached_property

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_option
from botorch_crs.beliefs import Belief, TabulatedBelief
from botorch_crs.beliefs.normal_pcs import (
    chance_all_right,
    chance_of_beating,
    chance_right,
    expected_regret,
    improve_jointly,
    second_moments,
)
from botorch_crs.beliefs.race import Race, run_races
from botorch_crs.space import Space
from botorch_crs.space.selection import best_arms

SELECTIONS = ("mean", "bayes")
MEASURES = ("joint", "worst", "mean")


class Confidence:
    """A belief's selection and its posterior measures, each computed when first read.

    Contexts of weight 0 count in none of the three measures.

    Args:
        selection: "mean" selects the largest posterior mean. "bayes" selects what is most likely
            to be right in all contexts at once: equation (1) of Shi, Peng and Zhang (2023).
    """

    def __init__(self, belief: Belief, space: Space, delta: float, selection: str = "mean") -> None:
        self.belief, self.space, self.delta = belief, space, delta
        self._selection = as_option("selection", selection, SELECTIONS)

    @cached_property
    def best(self) -> Tensor:
        """The selected arms, `... x C`."""
        by_mean, feasible = best_arms(self.belief.mean, self.space.feasible), self.space.feasible
        if self._selection == "mean":
            return by_mean
        if isinstance(self.belief, TabulatedBelief) and not self.delta:
            chances = run_races(Race.log_chances, self.belief, by_mean, feasible, 0.0).exp().mT
        else:
            arms = (torch.full_like(by_mean, arm) for arm in range(len(feasible)))
            chances = torch.stack([self.chance_of(arm) for arm in arms], -2)
        # Among arms that are right alike, as within delta, the mean decides.
        close = feasible & (chances > chances.where(feasible, 0.0).amax(-2, keepdim=True) - 1e-6)
        likeliest = best_arms(self.belief.mean, close)
        return improve_jointly(self.belief, likeliest, self._counted_pairs, self.delta)

    @property
    def threats(self) -> Tensor:
        """Each arm's probability of beating the selected one by more than delta, `... x K x C`."""
        if isinstance(self.belief, TabulatedBelief):
            return run_races(
                Race.threats, self.belief, self.best, self.space.feasible, self.delta
            ).mT
        return chance_of_beating(self.belief, self.best, self.delta) * self.space.feasible

    def chance_of(self, arm: Tensor) -> Tensor:
        """The probability that `arm` (`... x C`) is right in each context."""
        if isinstance(self.belief, TabulatedBelief):
            return run_races(Race.chance_right, self.belief, arm, self.space.feasible, self.delta)
        moments = self.belief.mean, second_moments(self.belief)
        return chance_right(*moments, arm, self.space.feasible, self.delta)

    @cached_property
    def each(self) -> Tensor:
        """The selection's probability of being right in each context, `... x C`."""
        return self.chance_of(self.best)

    @cached_property
    def regret(self) -> Tensor:
        """The expected distance to the best mean in each context, `... x C`."""
        if isinstance(self.belief, TabulatedBelief):
            return run_races(Race.regret, self.belief, self.best, self.space.feasible, 0.0)
        moments = self.belief.mean, second_moments(self.belief)
        return expected_regret(*moments, self.best, self.space.feasible)

    @property
    def mean(self) -> Tensor:
        return (self.each @ self.space.weights).clamp(self.worst, self.each.amax(-1))

    @property
    def worst(self) -> Tensor:
        return self._counted.amin(-1)

    @cached_property
    def joint(self) -> Tensor:
        return chance_all_right(
            self.belief, self.best, self._counted, self._counted_pairs, self.delta
        )

    def joint_reaches(self, needed: float, among: Tensor) -> Tensor:
        """Whether `joint` is at least `needed`. Draws are made only where bounds cannot tell."""
        if self.belief.independent_contexts:
            return self.joint >= needed
        reached = (1 - self._counted).sum(-1) <= 1 - needed
        unsure = among & ~reached & (self.worst >= needed)
        if not unsure.any():
            return reached
        part = (
            self if unsure.all() else Confidence(self.belief.take(unsure), self.space, self.delta)
        )
        return reached.masked_scatter(unsure, part.joint >= needed)

    @property
    def _counted_pairs(self) -> Tensor:
        return self.space.feasible & (self.space.weights > 0)

    @property
    def _counted(self) -> Tensor:
        return self.each.where(self.space.weights > 0, 1.0)
