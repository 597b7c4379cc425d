"""Scoring contexts that are not in the space, for rules that have a meaning there."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief, PerArmBelief

_CANDIDATES_AT_ONCE = 64


class OffGridRule(Rule):
    """A rule that, on a `ModelListGP`, takes any context and is differentiable in it.

    A candidate takes the place of the nearest context of the space, with that one's weight,
    feasible arms and known noise. So `scores` always gets a `K x C` belief, in which a sample of
    that context is a sample at the candidate.
    """

    _judged_where_sampled: ClassVar[bool] = False
    """True measures the gain at the candidate, as LEVI does; False on the grid, as IKG does."""

    def forward(self, X: Tensor) -> Tensor:
        """Log scores of `b x 1 x (1 + d)` candidates, `b`: the arm's index, then features."""
        arms, points = self._split("X", X, candidates=True)
        points = points.reshape(-1, points.shape[-1])
        if not self._source.reaches_off_grid or (self._on_grid(points) and not X.requires_grad):
            return super().forward(X)
        blocks = zip(*(x.split(_CANDIDATES_AT_ONCE) for x in (arms.flatten(), points)), strict=True)
        return torch.cat([self._score_candidates(*block) for block in blocks]).view_as(arms)

    def _check_pending(self, points: Tensor) -> None:
        if not self._source.reaches_off_grid:
            super()._check_pending(points)

    def _pending_belief(self) -> Belief:
        if self.X_pending is None or self._on_grid(self.X_pending[:, 1:]):
            return super()._pending_belief()
        with torch.no_grad():
            wide = self._widened(self.space.features[:0])
        return self._narrowed(wide, torch.arange(self.space.shape[1], device=self.space.device))

    def _on_grid(self, points: Tensor) -> bool:
        return bool(self.space.locate(points)[1].all())

    def _score_candidates(self, arms: Tensor, points: Tensor) -> Tensor:
        wide, nearest = self._widened(points), self.space.locate(points)[0]
        columns = torch.arange(wide.mean.shape[-1], device=points.device)
        grid, candidates = columns[: self.space.shape[1]], columns[-len(points) :]
        # Candidates that would take the same place take turns.
        turns = (nearest[:, None] == nearest).tril(-1).sum(-1)
        scores = torch.empty_like(points[:, 0])
        for turn in range(int(turns.max()) + 1):
            now = turns == turn
            self._reseed(self._step_number(0))
            belief = self._narrowed(wide, grid.index_put((nearest[now],), candidates[now]))
            scores[now] = self.scores(belief)[arms[now], nearest[now]]
        return scores.masked_fill(~self.space.feasible[arms, nearest], -math.inf)

    def _widened(self, points: Tensor) -> PerArmBelief:
        """The belief on the grid, the pending contexts and `points`, given the pending samples."""
        arms, pending = points.new_zeros(0).long(), points.detach()[:0]
        if self.X_pending is not None:
            arms, pending = self._split("X_pending", self.X_pending)
        every = torch.cat([self.space.features, pending, points])
        belief = self._source.belief_at(every)
        nearest, on_grid = self.space.locate(every)
        count, noise = self._source.belief.count.clone(), self._source.belief.noise[:, nearest]
        # Not by `Belief.expect`, which works in place and so passes no gradients.
        covariances = list(belief.covariance)
        for column, arm in enumerate(arms.tolist(), start=self.space.shape[1]):
            row = covariances[arm][column]
            total = row[column] + noise[arm, column] + TINY
            covariances[arm] = covariances[arm] - row[:, None] * row / total
            count[arm, nearest[column]] += on_grid[column]
        return PerArmBelief(belief.mean, torch.stack(covariances), count[:, nearest], noise)

    def _narrowed(self, wide: PerArmBelief, sampled: Tensor) -> Belief:
        """A `K x C` belief whose samples are taken at the C columns `sampled` of a wider one."""
        grid = torch.arange(len(sampled), device=sampled.device)
        judged = sampled if self._judged_where_sampled else grid
        covariance = wide.covariance[:, sampled[:, None], judged]
        count, noise, variance = (x[:, sampled] for x in (wide.count, wide.noise, wide.variance))
        belief = PerArmBelief(wide.mean[:, judged], covariance, count, noise)
        belief.variance = variance
        return belief
