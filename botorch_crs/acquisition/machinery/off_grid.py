"""Scoring contexts that are not in the space, for rules that have a meaning there."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.acquisition.rule import Points, Rule
from botorch_crs.beliefs import Belief
from botorch_crs.models.interop.adapter.adapted import belief_of, variances_of

_CANDIDATES_AT_ONCE = 64
# Log scores. BoTorch's optimisers cannot start beside −∞.
_WORTHLESS = -1e10
_INFEASIBLE = -2e10


class Wide(NamedTuple):
    """A belief on n contexts: `K x n` grids, and covariances as `Adapter.moments` has them."""

    mean: Tensor
    groups: Tensor
    samples: Tensor
    noise: Tensor


class OffGridRule(Rule):
    """A rule that, on a model with a kernel, takes any context and is differentiable in it.

    A candidate takes the place of the nearest context of the space, with that one's weight,
    feasible arms and known noise. So `scores` always gets a `K x C` belief, in which a sample of
    that context is a sample at the candidate.
    """

    _judged_where_sampled: ClassVar[bool] = False
    """True measures the gain at the candidate, as LEVI does; False on the grid, as IKG does."""

    @property
    def X_baseline(self) -> Tensor:
        """Where BoTorch's optimisers look for starting points: `choices`, unless it is set."""
        return vars(self).get("X_baseline", self.choices)

    @X_baseline.setter
    def X_baseline(self, points: Tensor) -> None:
        vars(self)["X_baseline"] = points

    def forward(self, X: Tensor) -> Tensor:
        """Log scores of `b x q x (1 + d)` candidates, `b`.

        A candidate is a context's features, with the arm in the column `arm_dim`. A batch of q is
        worth the sum of its members' values, each with the earlier ones pending. A number between
        two arms counts as the nearer, since BoTorch's optimisers try such. There and off the grid,
        an infeasible pair has a finite score below all others.
        """
        if not self._source.reaches_off_grid:
            return super().forward(X)
        arms, points = self._split("X", X)
        if X.shape[-2] > 1:
            q = X.shape[-2]
            batches = zip(arms.split(q), points.split(q), strict=True)
            scores = torch.stack([self._score_batch(*batch) for batch in batches])
        elif not X.requires_grad and self._on_grid(points) and self._source.column.holds_arms(X):
            return super().forward(X)
        else:
            size = _CANDIDATES_AT_ONCE
            blocks = zip(arms.split(size), points.split(size), strict=True)
            scores = torch.cat([self._score_candidates(k, x, self._pending()) for k, x in blocks])
        return scores.view(X.shape[:-2] or 1)

    @property
    def _rounds_arms(self) -> bool:
        return self._source.reaches_off_grid

    def _check_pending(self, points: Tensor) -> None:
        if not self._source.reaches_off_grid:
            super()._check_pending(points)

    def _pending(self) -> Points:
        rows = self.choices[:0] if self.X_pending is None else self.X_pending
        return self._split("X_pending", rows)

    def _pending_belief(self) -> Belief:
        if self.X_pending is None or self._on_grid(self._pending().features):
            return super()._pending_belief()
        with torch.no_grad():
            wide = self._widened(self.space.features[:0], self._pending())
        return self._narrowed(wide, torch.arange(self.space.shape[1], device=self.space.device))

    def _on_grid(self, points: Tensor) -> bool:
        _, matches = self.space.locate(points)
        return bool(matches.all())

    def _score_batch(self, arms: Tensor, points: Tensor) -> Tensor:
        pending = self._pending()
        scores = []
        for arm, point in zip(arms[:, None], points[:, None], strict=True):
            scores.append(self._score_candidates(arm, point, pending))
            pending = Points(torch.cat([pending.arms, arm]), torch.cat([pending.features, point]))
        every = torch.cat(scores)
        return every.logsumexp(0).where(every.min() > _INFEASIBLE, _INFEASIBLE)

    def _score_candidates(self, arms: Tensor, points: Tensor, pending: Points) -> Tensor:
        wide = self._widened(points, pending)
        nearest, _ = self.space.locate(points)
        columns = torch.arange(wide.mean.shape[-1], device=points.device)
        grid = columns[: self.space.shape[1]]
        candidates = columns[-len(points) :]
        # Candidates that would take the same place take turns.
        turns = (nearest[:, None] == nearest).tril(-1).sum(-1)
        scores = torch.empty_like(points[:, 0])
        for turn in range(int(turns.max()) + 1):
            now = turns == turn
            self._reseed(self._step_number(0))
            belief = self._narrowed(wide, grid.index_put((nearest[now],), candidates[now]))
            scores[now] = self.scores(belief)[arms[now], nearest[now]]
        return scores.clamp_min(_WORTHLESS).where(self.space.feasible[arms, nearest], _INFEASIBLE)

    def _widened(self, points: Tensor, pending: Points) -> Wide:
        """The belief on the grid, the pending contexts and `points`, given the pending samples."""
        every = torch.cat([self.space.features, pending.features, points])
        mean, groups = self._source.adapter.moments(every)
        nearest, on_grid = self.space.locate(every)
        self._source.adapter.check_unchanged(mean[:, : self.space.shape[1]])
        count = self._source.belief.count.clone()
        noise = self._source.belief.noise[:, nearest]
        # Not by `Belief.expect`, which works in place and so passes no gradients.
        covariances = list(groups)
        for column, arm in enumerate(pending.arms.tolist(), start=self.space.shape[1]):
            group, member = divmod(arm, groups.shape[1])
            row = covariances[group][member, column]
            total = row[member, column] + noise[arm, column] + TINY
            covariances[group] = covariances[group] - row[..., None, None] * row / total
            count[arm, nearest[column]] += on_grid[column]
        return Wide(mean, torch.stack(covariances), count[:, nearest], noise)

    def _narrowed(self, wide: Wide, sampled: Tensor) -> Belief:
        """A `K x C` belief whose samples are taken at the C columns `sampled` of a wider one."""
        grid = torch.arange(len(sampled), device=sampled.device)
        judged = sampled if self._judged_where_sampled else grid
        groups = wide.groups.index_select(2, sampled).index_select(4, judged)
        belief = belief_of(
            wide.mean[:, judged], groups, wide.samples[:, sampled], wide.noise[:, sampled]
        )
        belief.variance = variances_of(wide.groups)[:, sampled]
        return belief
