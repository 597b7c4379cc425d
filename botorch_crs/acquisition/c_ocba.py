"""C-OCBA."""

from torch import Tensor

from botorch_crs.acquisition.comparison import ComparisonRule, Comparisons, leader_is_behind
from botorch_crs.beliefs import Belief


class COCBA(ComparisonRule):
    """Contextual optimal computing budget allocation (Gao, Du and Chen, 2019).

    With means μ, noise σ², counts n, and b the leader in context c, find

        argmin over c and k ≠ b of (μ(b, c) − μ(k, c))² / (σ²/n (b, c) + σ²/n (k, c)).

    There, sample b if n(b, c)² / σ²(b, c) < Σ_{j ≠ b} n(j, c)² / σ²(j, c), and k otherwise, as
    stated by Cakmak, Zhou and Gao (2021). μ is the posterior mean, which under a flat prior is the
    sample mean. Pairs never sampled come first. Arguments are `Rule`'s.
    """

    def _spread(self, belief: Belief, leader: Tensor) -> Tensor:
        # An unsampled pair's comparisons are the tightest, but stay clear of an exact tie.
        of_mean = belief.noise / belief.count.clamp_min(1e-6)
        return of_mean + of_mean.gather(-2, leader)

    def _prefers_leader(
        self, belief: Belief, comparisons: Comparisons, rival: Tensor, excluded: Tensor | None
    ) -> Tensor:
        leader, sampled = comparisons.leader, belief.count > 0
        balanced = balance_samples(belief, leader, excluded) | ~sampled.gather(-2, leader)
        return balanced & sampled.gather(-2, rival)


def balance_samples(belief: Belief, leader: Tensor, excluded: Tensor | None) -> Tensor:
    """Whether C-OCBA samples the leader, `... x 1 x C`."""
    return leader_is_behind(belief, belief.count.square() / belief.noise, leader, excluded)
