"""The choice under constraints, or of the top m, at any contexts."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.internal import internal
from botorch_crs.goals.goal_confidence import GoalConfidence, Normal, average, draws_by_context
from botorch_crs.goals.judging import NO_ARM, Judge
from botorch_crs.models.predictor import Predictor
from botorch_crs.results.outcome_columns import of_chosen, outcome_columns, top_labels
from botorch_crs.results.policy import Choice, PosteriorPolicy, predicted


class _Selected(NamedTuple):
    """For n contexts.

    Attributes:
        top: The selection, `... x m x n`.
        means: Its first arm's, with a row for each of the question's `names`.
        pcs, p_met: The chances that it is right, and that it meets the constraints; `... x n`.
    """

    top: Tensor
    means: Tensor
    pcs: Tensor
    p_met: Tensor


class GoalPolicy(PosteriorPolicy):
    """What the goal selects from the posterior means: the first of the top m, or None."""

    _confidence: GoalConfidence

    def __init__(self, models: Mapping[str, Predictor], confidence: GoalConfidence) -> None:
        super().__init__(next(iter(models.values())), confidence)
        self._models = models
        self._question = confidence.belief.question

    @internal
    def allowed_at(self, points: Tensor) -> Tensor:
        """The arms whose posterior means meet the constraints, and last, whether none does."""
        if not self._question.goal.constraints:
            return super().allowed_at(points)
        meets = torch.cat([self._judge_at(block).meets() for block in self._blocks(points)], -1)
        return torch.cat([meets, ~meets.any(0, keepdim=True)])

    @internal
    def top_at(self, points: Tensor) -> Tensor:
        return torch.cat([self._top(x, self._judge_at(x)) for x in self._blocks(points)], -1)

    def _choose(self, points: Tensor) -> Tensor:
        return self.top_at(points)[..., 0, :]

    def _merit(self, points: Tensor) -> Tensor:
        merit = self._question.goal.sign * self._moments(points)[0]
        if not self._question.goal.constraints:
            return merit
        return torch.cat([merit, torch.zeros_like(merit[:1])])

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        name = self._question.goal.target
        if name in self._models:
            return predicted(self._models[name], self._blocks(points))
        known = self._question.known_at(self.space.locate(points)[0])[name]
        return known, torch.zeros_like(known)

    def _choose_at_once(self, points: Tensor) -> Choice:
        selected = self._select_at_once(points)
        return Choice(selected.top[..., 0, :], selected.means[0], selected.pcs)

    def _columns_at(self, points: Tensor) -> dict[str, pd.Series | Tensor]:
        goal = self._question.goal
        parts = [self._select_at_once(block) for block in self._blocks(points)]
        selected = _Selected(*(torch.cat(own, -1) for own in zip(*parts, strict=True)))
        arm = selected.top[0]
        columns: dict[str, pd.Series | Tensor] = {"arm": arm}
        if goal.top > 1:
            columns["top"] = pd.Series(top_labels(self.space, selected.top), dtype=object)
        means = dict(zip(self._question.names, selected.means, strict=True))
        columns["mean"] = means[goal.target]
        columns |= outcome_columns(goal, means)
        if goal.constraints:
            columns["p_met"] = selected.p_met.where(arm != NO_ARM, torch.nan)
        columns["pcs"] = selected.pcs
        return columns

    def _select_at_once(self, points: Tensor) -> _Selected:
        normals = self._normals(points)
        judge = self._judge(points, normals)
        top = self._top(points, judge)
        means = torch.stack([of_chosen(judge.means[name], top) for name in self._question.names])
        return _Selected(top, means, *self._chances(points, judge, normals, top))

    def _chances(
        self, points: Tensor, judge: Judge, normals: Mapping[str, Normal], top: Tensor
    ) -> Tensor:
        """That `top` is right, and that it meets the constraints; `2 x ... x n`."""
        confidence = self._confidence
        nearest, matches = self.space.locate(points)
        chances = points.new_full((2, *top.shape[:-2], len(points)), torch.nan)
        is_predicted = all(normal.second.isfinite().all() for normal in normals.values())
        if is_predicted and not matches.all():
            draws = draws_by_context(normals, confidence.stretch[..., nearest])
            judges = map(judge.with_means, draws)
            chances = average(torch.stack([x.is_right(top), x.all_meet(top)], 1) for x in judges)
        if matches.any():
            in_space = torch.stack([confidence.each, confidence.meeting])
            chances = in_space[..., nearest].where(matches, chances)
        return chances

    def _normals(self, points: Tensor) -> dict[str, Normal]:
        normals = {}
        for name, model in self._models.items():
            mean, second = model.predict(points)
            normals[name] = Normal(model.sign * mean, second)
        return normals

    def _judge_at(self, points: Tensor) -> Judge:
        return self._judge(points, self._normals(points))

    def _judge(self, points: Tensor, normals: Mapping[str, Normal]) -> Judge:
        """For the posterior means."""
        known = self._question.known_at(self.space.locate(points)[0])
        means = {name: normal.mean for name, normal in normals.items()}
        return Judge(self._question.goal, known | means, self._feasible_at(points))

    def _top(self, points: Tensor, judge: Judge) -> Tensor:
        nearest, matches = self.space.locate(points)
        return self._confidence.top[..., nearest].where(matches, judge.select())
