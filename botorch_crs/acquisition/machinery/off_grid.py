"""Scoring contexts and designs that are not in the space, for rules that have a meaning there."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from botorch_crs._utils.batching import WORKING_NUMBERS
from botorch_crs.acquisition.machinery.candidate_belief import CandidateBelief
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs.on_demand import OnDemandBelief
from botorch_crs.models.interop.design_columns import DesignColumns
from botorch_crs.models.interop.points import Points

_CANDIDATES_AT_ONCE = 256
# Log scores. BoTorch's optimisers cannot start beside −∞.
_WORTHLESS = -1e10
_INFEASIBLE = -2e10


class OffGridRule(Rule):
    """A rule that, on a model with a kernel, takes any context or design and is differentiable.

    A candidate takes the place of the nearest pair of the space, with that one's weight,
    feasibility and noise. So `scores` always gets `... x K x C` grids, in which a sample of that
    pair is a sample at the candidate.
    """

    uses_prices = True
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
        """Log scores of `b x q x (e + d)` candidates, `b`.

        A candidate is a context's features, with the arm in the column or columns `arm_dim`. A
        batch of q is worth the sum of its members' values, each with the earlier ones pending. If
        `arm_dim` is a list, any design is sampled where it is. If it is one column, a number
        between two arms counts as the nearer, since BoTorch's optimisers try such. There and off
        the grid, an infeasible pair has a finite score below all others.
        """
        if not self._samples_off_grid:
            return super().forward(X)
        points = self._split("X", X, rounding=True)
        if X.shape[-2] > 1:
            scores = torch.stack(list(map(self._score_batch, points.split(X.shape[-2]))))
        elif self._is_among_scores(X, points):
            return super().forward(X)
        else:
            pending = self._pending()
            blocks = points.split(self._candidates_at_once)
            scores = torch.cat([self._score_candidates(block, pending) for block in blocks])
        return scores.view(X.shape[:-2] or 1)

    @property
    def _samples_off_grid(self) -> bool:
        return self._sources.reach_off_grid

    @property
    def _candidates_at_once(self) -> int:
        arms, contexts = self.space.shape
        size = WORKING_NUMBERS // (arms * contexts)
        if self._judged_where_sampled:  # Each then brings all arms in a context of its own.
            size = min(size, 64, 4096 // arms)
        return max(1, min(size, _CANDIDATES_AT_ONCE))

    def _is_among_scores(self, X: Tensor, points: Points) -> bool:
        """Whether the grid's scores serve. Those of a large one cost more than a few of its own."""
        if X.requires_grad or isinstance(self._source.belief, OnDemandBelief):
            return False
        return bool(self._source.on_grid(points).all()) and self._source.column.holds_arms(X)

    def _score_batch(self, batch: Points) -> Tensor:
        pending = self._pending()
        scores = []
        for point in batch.split(1):
            scores.append(self._score_candidates(point, pending))
            pending = pending.followed_by(point)
        every = torch.cat(scores)
        return every.logsumexp(0).where(every.min() > _INFEASIBLE, _INFEASIBLE)

    def _score_candidates(self, points: Points, pending: Points) -> Tensor:
        of_source = partial(
            CandidateBelief,
            pending=pending,
            points=points,
            moves_context=self._judged_where_sampled,
        )
        belief = self._sources.belief(self._question, of_source)
        contexts, _ = self.space.locate(points.features)
        self._reseed(self._step_number(0))
        scores = self.scores(belief).expand_as(belief.mean)[(*belief.rows, points.arms, contexts)]
        scores = scores - self._log_surcharge(points, contexts)
        is_feasible = self.space.feasible[points.arms, contexts]
        return scores.clamp_min(_WORTHLESS).where(is_feasible, _INFEASIBLE)

    def _log_surcharge(self, points: Points, contexts: Tensor) -> Tensor | float:
        """The candidates' own prices, over those of the pairs whose places they take."""
        if self._costs is None or self.prices is None:
            return 0.0
        column = self._source.column
        if isinstance(column, DesignColumns):
            rows = column.place(points.designs, points.features)
        else:
            rows = column.join(points.arms, points.features)
        return self._costs.log_prices(rows) - self.prices[points.arms, contexts].log()
