"""Equal allocation."""

from torch import Tensor

from botorch_crs.acquisition.machinery.chooser import contextwise
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief


class EqualAllocation(Rule):
    """Sample the pair with the fewest samples. Contexts of weight 0 are left out.

    Arguments are `Rule`'s.
    """

    assumes_gaussian = False
    serves_goals = True

    @contextwise
    def scores(self, belief: Belief) -> Tensor:
        return masked(-belief.count, self._excluded(belief))
