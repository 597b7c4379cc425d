"""GP-C-OCBA."""

from torch import Tensor

from botorch_crs.acquisition.comparison import ComparisonRule, Comparisons, leader_is_behind
from botorch_crs.beliefs import Belief


class GPCOCBA(ComparisonRule):
    """Contextual optimal computing budget allocation on a GP (Cakmak, Zhou and Gao, 2021).

    With posterior means μ and variances Σ, counts n, and b the leader in context c, find

        argmin over c and k ≠ b of (μ(b, c) − μ(k, c))² / (Σ(b, c) + Σ(k, c)).

    There, sample b if n(b, c) / Σ(b, c) < Σ_{j ≠ b} n(j, c) / Σ(j, c), and k otherwise. Where arms
    are correlated, the first denominator is the variance of the difference. Arguments are `Rule`'s.

    Example:
        >>> from botorch_crs import IndependentNormal, Space
        >>> model = IndependentNormal(Space(2, 2), noise_variance=1.0)
        >>> for arm, context, value in [(0, 0, 5.0), (1, 0, 0.0), (0, 1, 1.0), (1, 1, 0.9)]:
        ...     model.observe(arm, context, value)
        >>> GPCOCBA(model, model.space).select(2).tolist()
        [[1, 1], [0, 1]]
    """

    def _prefers_leader(
        self, belief: Belief, comparisons: Comparisons, rival: Tensor, excluded: Tensor | None
    ) -> Tensor:
        return leader_is_behind(
            belief, belief.count / belief.variance, comparisons.leader, excluded
        )
