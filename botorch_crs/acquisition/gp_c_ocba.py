"""GP-C-OCBA: Algorithm 1 of Cakmak, Zhou and Gao (2021)."""

import torch
from torch import Tensor

from botorch_crs.acquisition.machinery.choice_rules import ComparisonRule
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.beliefs import Belief


class GPCOCBA(ComparisonRule):
    """Contextual optimal computing budget allocation on a GP (Cakmak, Zhou and Gao, 2021).

    With posterior means μ and variances Σ, counts n, and b the leader in context c, find

        argmin over c and k ≠ b of ζ(k, c) = (μ(b, c) − μ(k, c))² / (Σ(b, c) + Σ(k, c)).

    There, sample b if n(b, c) / Σ(b, c) < Σ_{j ≠ b} n(j, c) / Σ(j, c), and k otherwise. Where arms
    are correlated, ζ's denominator is the variance of the difference. With prices, each term of
    the balance is multiplied by its pair's, as in `COCBA`.

    As published, weights play no part, except that a context of weight 0 is left out. Unlike the
    paper, `delta` is added to every gap, a gap that stays 0 gets only about √t of t samples, and a
    mean that is known exactly is not sampled. `PerArmGP` says which options give the paper's
    model. Arguments are `Rule`'s.

    Examples:
        >>> from botorch_crs import IndependentNormal, Space
        >>> model = IndependentNormal(Space(2, 2), noise_variance=1.0)
        >>> for arm, context, value in [(0, 0, 5.0), (1, 0, 0.0), (0, 1, 1.0), (1, 1, 0.9)]:
        ...     model.observe(arm, context, value)
        >>> GPCOCBA(model, model.space).select(2).tolist()
        [[1, 1], [0, 1]]
    """

    uses_prices = True

    def _step(self, belief: Belief, standings: Standings) -> tuple[Tensor, Tensor]:
        # Step 4. Counts stand for the paper's fractions p̂, since their common divisor cancels.
        zeta = standings.gap.square() / belief.difference_variance(standings.leader)
        effort = self._prices(belief) * belief.count / belief.variance
        psi_1, psi_2 = standings.leader_and_others(effort)

        # Step 5, within each context. `ComparisonRule` then takes the context of least ζ.
        least, rival = zeta.min(-2, keepdim=True)
        return least, torch.where(psi_1 < psi_2, standings.leader, rival)
