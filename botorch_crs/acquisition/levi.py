"""LEVI."""

import torch
from torch import Tensor

from botorch_crs.acquisition.ikg import log_integrated_gradient
from botorch_crs.acquisition.machinery.chooser import contextwise
from botorch_crs.acquisition.machinery.off_grid import OffGridRule
from botorch_crs.beliefs import Belief


class LEVI(OffGridRule):
    """Local expected value of improvement (Pearce and Branke, 2017).

    LEVI(k, c) = w(c) KG(k, c; c): the one term of `IKG` for the sample's own context. With
    prices, it is divided by the pair's. `forward` returns its log. Arguments are `Rule`'s.
    """

    _judged_where_sampled = True

    @contextwise
    def scores(self, belief: Belief) -> Tensor:
        lead = self._standings(belief).lead
        log_weights = self._log_weights(belief)
        # The weights come last, since inside the sum one of 0 would spoil the gradient.
        unweighted = torch.zeros_like(log_weights)
        log_gain = belief.look_ahead(log_integrated_gradient, lead, unweighted, own_context=True)
        return self._per_price(log_gain + log_weights, belief)
