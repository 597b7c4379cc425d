"""LEVI."""

from torch import Tensor

from botorch_crs.acquisition.contextwise import ContextwiseRule
from botorch_crs.acquisition.knowledge import log_own_context_gain
from botorch_crs.acquisition.off_grid import OffGridRule
from botorch_crs.beliefs import Belief, PerArmBelief


class LEVI(OffGridRule, ContextwiseRule):
    """Local expected value of improvement (Pearce and Branke, 2017).

    LEVI(k, c) = w(c) KG(k, c; c): the one term of `IKG` for the sample's own context. `forward`
    returns its log. Arguments are `Rule`'s.
    """

    def _context_scores(self, belief: Belief, excluded: Tensor | None) -> Tensor:
        return log_own_context_gain(belief, excluded, self.delta)

    def _score_candidates(
        self, belief: PerArmBelief, nearest: Tensor, arms: Tensor, columns: Tensor
    ) -> Tensor:
        gains = self._context_scores(belief, ~self.space.feasible[:, nearest])
        return (gains + self._log_weights[nearest])[arms, columns]
