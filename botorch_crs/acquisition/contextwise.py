"""Rules whose score for a pair depends on its own context alone."""

from abc import abstractmethod
from functools import cached_property

from torch import Tensor

from botorch_crs.acquisition.base import Rule, as_index, extremes, masked
from botorch_crs.acquisition.context_cache import ContextCache
from botorch_crs.beliefs import Belief
from botorch_crs.grids import Index
from botorch_crs.normal import NO_GAIN


class ContextwiseRule(Rule):
    """Scores a pair by the log of its worth in its own context times that context's weight."""

    @abstractmethod
    def _context_scores(self, belief: Belief, excluded: Tensor | None) -> Tensor:
        """Unweighted scores, `... x K x C`."""

    def scores(self, belief: Belief) -> Tensor:
        return (
            masked(self._context_scores(belief, self._excluded), self._excluded) + self._log_weights
        )

    @cached_property
    def _log_weights(self) -> Tensor:
        return self.space.weights.log()

    @cached_property
    def _cache(self) -> ContextCache:
        return ContextCache()

    def _propose(self, belief: Belief, excluded: Tensor | None) -> tuple[Tensor, Tensor]:
        return masked(self._context_scores(belief, excluded), excluded).max(-2, keepdim=True)

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        scores, arms = self._cache(self._propose, belief, self._excluded)
        top, context = (scores + self._log_weights).max(-1)
        arm = arms.squeeze(-2).gather(-1, context)
        if extremes(top)[0] > NO_GAIN:
            return as_index(arm), as_index(context)
        return self._or_evenly(belief, top > NO_GAIN, arm, context)
