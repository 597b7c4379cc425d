"""Scoring contexts that are not in the space, for rules that have a meaning there."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief, PerArmBelief

_CANDIDATES_AT_ONCE = 64


class OffGridRule(Rule):
    """A rule that, on a `ModelListGP`, takes any context and is differentiable in it.

    A context off the grid takes its weight, feasible arms and known noise from the nearest one.
    """

    @abstractmethod
    def _score_candidates(
        self, belief: PerArmBelief, nearest: Tensor, arms: Tensor, columns: Tensor
    ) -> Tensor:
        """The scores of n pairs, in a belief on the grid followed by further contexts.

        `nearest` maps each of the belief's contexts to the grid.
        """

    def forward(self, X: Tensor) -> Tensor:
        """Log scores of `b x 1 x (1 + d)` candidates, `b`: the arm's index, then features."""
        arms, points = self._split("X", X, candidates=True)
        flat = points.reshape(-1, points.shape[-1])
        pending = (
            flat[:0] if self.X_pending is None else self._split("X_pending", self.X_pending)[1]
        )
        on_grid = self.space.locate(torch.cat([flat, pending]))[1].all()
        if not self._source.reaches_off_grid or (on_grid and not X.requires_grad):
            return super().forward(X)
        blocks = (x.split(_CANDIDATES_AT_ONCE) for x in (arms.flatten(), flat))
        return torch.cat([self._off_grid(*block) for block in zip(*blocks, strict=True)]).view_as(
            arms
        )

    def _check_pending(self, points: Tensor) -> None:
        if not self._source.reaches_off_grid:
            super()._check_pending(points)

    def _pending_belief(self, copy: bool = False) -> Belief:
        if self.X_pending is None or self.space.locate(self.X_pending[:, 1:])[1].all():
            return super()._pending_belief(copy)
        size = len(self.space.contexts)
        with torch.no_grad():
            wide = self._extended(self.space.features[:0])[0]
        grids = (
            x[..., :size].clone()
            for x in (wide.mean, wide.covariance[:, :size], wide.count, wide.noise)
        )
        return PerArmBelief(*grids)

    def _off_grid(self, arms: Tensor, points: Tensor) -> Tensor:
        belief, nearest = self._extended(points)
        columns = torch.arange(len(nearest) - len(points), len(nearest), device=points.device)
        scores = self._score_candidates(belief, nearest, arms, columns)
        return scores.masked_fill(~self.space.feasible[arms, nearest[columns]], -math.inf)

    def _extended(self, points: Tensor) -> tuple[PerArmBelief, Tensor]:
        """The belief on the grid, the pending contexts and `points`, given the pending samples."""
        arms, pending = points.new_zeros(0).long(), points.detach()[:0]
        if self.X_pending is not None:
            arms, pending = self._split("X_pending", self.X_pending)
        every = torch.cat([self.space.features, pending, points])
        nearest = self.space.locate(every)[0]
        belief = self._source.belief_at(every, self._source.belief.noise[:, nearest])
        # Out of place, unlike `observe`, so that gradients pass.
        covariances = list(belief.covariance)
        for column, arm in enumerate(arms.tolist(), start=len(self.space.contexts)):
            row = covariances[arm][column]
            total = row[column] + belief.noise[arm, column] + TINY
            covariances[arm] = covariances[arm] - row[:, None] * row / total
        return PerArmBelief(
            belief.mean, torch.stack(covariances), belief.count, belief.noise
        ), nearest
