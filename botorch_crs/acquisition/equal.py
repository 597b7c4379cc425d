"""Equal allocation."""

from functools import cached_property

from torch import Tensor

from botorch_crs.acquisition.contextwise import ContextwiseRule
from botorch_crs.acquisition.rule import masked
from botorch_crs.beliefs import Belief


class EqualAllocation(ContextwiseRule):
    """Sample the pair with the fewest samples. Contexts of weight 0 are left out.

    Arguments are `Rule`'s.
    """

    assumes_gaussian = False

    def _context_scores(self, belief: Belief, excluded: Tensor | None) -> Tensor:
        return masked(-belief.count, excluded)

    @cached_property
    def _log_weights(self) -> Tensor:
        return self.space.weights * 0
