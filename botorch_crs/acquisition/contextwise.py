"""Rules whose score for a pair depends on its own context alone."""

from abc import abstractmethod
from functools import cached_property

from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import NO_GAIN
from botorch_crs.acquisition.context_cache import ContextCache
from botorch_crs.acquisition.rule import Rule, extremes, masked, pair_in
from botorch_crs.beliefs import Belief


class ContextwiseRule(Rule):
    """Scores a pair by the log of its worth in its own context times that context's weight."""

    _plain_arithmetic = True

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

    def _is_contextwise(self, belief: Belief) -> bool:
        """False where a subclass's `scores` look beyond the pair's own context."""
        return True

    def _propose(self, belief: Belief, excluded: Tensor | None) -> tuple[Tensor, Tensor]:
        return masked(self._context_scores(belief, excluded), excluded).max(-2, keepdim=True)

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        if not self._is_contextwise(belief):
            return super()._choose(belief)
        scores, arms = self._cache(self._propose, belief, self._excluded)
        top, context = (scores + self._log_weights).max(-1)
        if extremes(top)[0] > NO_GAIN:
            return pair_in(arms, context)
        return self._or_evenly(belief, top > NO_GAIN, arms.squeeze(-2).gather(-1, context), context)
