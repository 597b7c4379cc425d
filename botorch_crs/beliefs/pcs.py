"""A belief's selection, and how sure it is of it."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from botorch_crs._utils.batching import WORKING_NUMBERS
from botorch_crs._utils.checks import as_option
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs.belief import Belief
from botorch_crs.beliefs.normal_pcs import chance_right
from botorch_crs.beliefs.tails import (
    log_student_tail,
    matching_stretch,
    stretched_draws,
    stretched_moments,
)
from botorch_crs.space import Space
from botorch_crs.space.selection import best_arms

SELECTIONS = ("mean", "bayes")
MEASURES = ("joint", "worst", "mean")
_JOINT_DRAWS = 4096


class Confidence:
    """A belief's selection and its posterior measures, each computed when first read.

    Contexts of weight 0 count in none of the three measures.

    Args:
        selection: "mean" selects the largest posterior mean. "bayes" selects what is most likely
            to be right in all contexts at once: equation (1) of Shi, Peng and Zhang (2023).
    """

    def __init__(self, belief: Belief, space: Space, delta: float, selection: str = "mean") -> None:
        self.belief = belief
        self.space = space
        self.delta = delta
        self._selection = as_option("selection", selection, SELECTIONS)
        self._counted_pairs = space.feasible & (space.weights > 0)

    @cached_property
    def best(self) -> Tensor:
        """The selected arms, `... x C`."""
        belief = self.belief
        feasible = self.space.feasible
        if self._selection == "mean":
            return best_arms(belief.mean, feasible)
        chances = belief.chance_right_by_arm(feasible, self.delta).where(feasible, -1.0)
        # Among arms that are right alike, as within delta, the mean decides.
        likeliest = best_arms(belief.mean, chances > chances.amax(-2, keepdim=True) - 1e-6)
        return likeliest if belief.independent_contexts else self._improved_jointly(likeliest)

    @property
    def top(self) -> Tensor:
        """The selected arms by place, `... x m x C`. Here there is one place."""
        return self.best[..., None, :]

    @property
    def threats(self) -> Tensor:
        """Each arm's probability of beating the selected one by more than delta, `... x K x C`."""
        if self.belief.tails is None:
            return self.belief.chances_of_beating(self.best, self.space.feasible, self.delta)
        return torch.special.ndtr(-self._leads / self.stretch)

    @cached_property
    def stretch(self) -> Tensor:
        """The factor on each context's deviations that stands for the tails, `... x 1 x C`."""
        belief = self.belief
        if belief.tails is None:
            return torch.ones_like(belief.mean[..., :1, :])
        leads = self._leads
        samples = belief.samples_behind_differences(self.best[..., None, :], self._lead_variance)
        log_doubts = log_student_tail(leads, belief.tails.degrees(samples))

        def log_doubt_at(stretch: Tensor) -> Tensor:
            return torch.special.log_ndtr(-leads / stretch).logsumexp(-2, keepdim=True)

        return matching_stretch(log_doubt_at, log_doubts.logsumexp(-2, keepdim=True))

    @cached_property
    def each(self) -> Tensor:
        """The selection's probability of being right in each context, `... x C`."""
        belief = self.belief
        if belief.tails is None:
            return belief.chance_right(self.best, self.space.feasible, self.delta)
        second = stretched_moments(belief.second_moments, self.stretch)
        return chance_right(belief.mean, second, self.best, self.space.feasible, self.delta)

    @cached_property
    def regret(self) -> Tensor:
        """The expected distance to the best mean in each context, `... x C`."""
        return self.belief.regret(self.best, self.space.feasible)

    @property
    def mean(self) -> Tensor:
        """The weighted average of `each`."""
        return (self.each @ self.space.weights).clamp(self.worst, self.each.amax(-1))

    @property
    def worst(self) -> Tensor:
        """The least of `each`."""
        return self._counted.amin(-1)

    @cached_property
    def joint(self) -> Tensor:
        """The probability of being right in all contexts at once.

        Where contexts are correlated, it comes from fixed draws, to a standard error of 0.008.
        """
        lowest = self._bonferroni_bound
        highest = self.worst
        if self._has_independent_contexts or (highest - lowest).max() < 1e-3:
            return self._counted.prod(-1)
        hits = torch.cat(list(self._all_right_in_draws()))
        return hits.to(lowest).mean(0).clamp(lowest, highest)

    def joint_reaches(self, needed: float, among: Tensor) -> Tensor:
        """Whether `joint` is at least `needed`. Draws are made only for the studies of the
        mask `among` for which bounds cannot tell."""
        if self._has_independent_contexts:
            return self.joint >= needed
        reached = self._bonferroni_bound >= needed
        unsure = among & ~reached & (self.worst >= needed)
        if not unsure.any():
            return reached
        part = self if unsure.all() else self._of_studies(unsure)
        return reached.masked_scatter(unsure, part.joint >= needed)

    @property
    def _has_independent_contexts(self) -> bool:
        return self.belief.independent_contexts

    @cached_property
    def _lead_variance(self) -> Tensor:
        return self.belief.difference_variance(self.best[..., None, :]) + TINY

    @cached_property
    def _leads(self) -> Tensor:
        """The selected arm's over each rival, with delta, in standard deviations; `... x K x C`."""
        best = self.best[..., None, :]
        gap = self.belief.mean.gather(-2, best) + self.delta - self.belief.mean
        is_settled = (self._lead_variance <= 2 * TINY) & (gap >= 0)
        is_no_threat = (is_settled | ~self.space.feasible).scatter(-2, best, True)
        return (gap / self._lead_variance.sqrt()).masked_fill(is_no_threat, math.inf)

    @property
    def _counted(self) -> Tensor:
        return self.each.where(self.space.weights > 0, 1.0)

    @property
    def _bonferroni_bound(self) -> Tensor:
        return (1 - (1 - self._counted).sum(-1)).clamp_min(0)

    def _of_studies(self, studies: Tensor) -> "Confidence":
        return Confidence(self.belief.take(studies), self.space, self.delta)

    def _all_right_in_draws(self) -> Iterator[Tensor]:
        """Whether the selection is right everywhere, in blocks of draws; `draws x ...`."""
        return (_at(right, self.best).all(-1) for right in self._right_in_draws(self.stretch))

    def _improved_jointly(self, arm: Tensor) -> Tensor:
        """Change the arm of one context at a time, while that clearly raises the joint PCS."""
        right = torch.cat(list(self._right_in_draws(stretch=None)))
        contexts = arm.shape[-1]
        for _ in range(contexts):
            wrong = ~_at(right, arm)
            others_right = wrong.sum(-1, keepdim=True) == wrong
            hits = (right & others_right[..., None, :] & self._counted_pairs).sum(0)
            now = (~wrong.any(-1)).sum(0)[..., None]
            most, pair = hits.flatten(-2).max(-1, keepdim=True)
            gains = most - now > 2 * (most + now).sqrt()  # Two standard errors of the difference.
            if not gains.any():
                break
            arm = arm.scatter(-1, pair % contexts, pair // contexts).where(gains, arm)
        return arm

    def _right_in_draws(self, stretch: Tensor | None) -> Iterator[Tensor]:
        """Whether each arm is right in blocks of a fixed set of draws, `draws x ... x K x C`."""
        generator = torch.Generator(self.space.device).manual_seed(0)
        for size in self._blocks_of_draws():
            draw = self.belief.draw(size, generator)
            if stretch is not None and self.belief.tails is not None:
                draw = stretched_draws(draw, self.belief.mean, stretch)
            top = draw.masked_fill(~self._counted_pairs, -math.inf).amax(-2, keepdim=True)
            yield draw + self.delta >= top

    def _blocks_of_draws(self) -> list[int]:
        size = max(64, min(_JOINT_DRAWS, WORKING_NUMBERS // self.belief.mean.numel()))
        return [size] * (_JOINT_DRAWS // size)


def _at(grids: Tensor, arm: Tensor) -> Tensor:
    return grids.gather(-2, arm[..., None, :].expand_as(grids[..., :1, :]))[..., 0, :]
