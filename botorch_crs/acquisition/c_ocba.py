"""C-OCBA, as Section 5.1 of Cakmak, Zhou and Gao (2021) states it."""

import torch
from torch import Tensor

from botorch_crs.acquisition.machinery.choice_rules import ComparisonRule
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.beliefs import Belief


class COCBA(ComparisonRule):
    """Contextual optimal computing budget allocation (Gao, Du and Chen, 2019).

    With means μ, noise σ², counts n, and b the leader in context c, find

        argmin over c and k ≠ b of ζ(k, c) = (μ(b, c) − μ(k, c))² / (σ²/n (b, c) + σ²/n (k, c)).

    There, sample b if n(b, c)² / σ²(b, c) < Σ_{j ≠ b} n(j, c)² / σ²(j, c), and k otherwise, as
    stated by Cakmak, Zhou and Gao (2021). μ is the posterior mean, which under a flat prior is the
    sample mean. With prices, each term of that balance is multiplied by its pair's, which is the
    condition for the best rate of convergence per unit of money. Arguments are `Rule`'s.
    """

    uses_prices = True

    def _step(self, belief: Belief, standings: Standings) -> tuple[Tensor, Tensor]:
        leader = standings.leader
        zeta = standings.gap.square() / belief.difference_variance_of_sample_means(leader)
        least, rival = zeta.min(-2, keepdim=True)

        to_leader = leader_is_behind(belief, standings, self._prices(belief))
        return least, torch.where(to_leader, leader, rival)

    def _difference_variance(self, belief: Belief, leader: Tensor) -> Tensor:
        return belief.difference_variance_of_sample_means(leader)


def leader_is_behind(belief: Belief, standings: Standings, prices: Tensor | float = 1.0) -> Tensor:
    """Whether the leader's price · n² / σ² is below the sum of the other arms', `... x 1 x C`."""
    own, others = standings.leader_and_others(prices * belief.count.square() / belief.noise)
    return own < others
