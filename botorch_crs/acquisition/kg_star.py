"""KG*."""

from torch import Tensor

from botorch_crs._utils.normal import TINY, log_expected_gain
from botorch_crs.acquisition.contextwise import ContextwiseRule
from botorch_crs.acquisition.knowledge import gaps_to_best_other
from botorch_crs.beliefs import Belief


class KGStar(ContextwiseRule):
    """The knowledge gradient per sample, at its best run length (Frazier and Powell, 2010).

    One sample seldom overturns a leader, so the plain knowledge gradient undervalues pairs that
    need many. This rule maximises w(c) KG(L) / L, for

        L = max(1, σ² (r − 1 + √(1 + 6r + r²)) / 4v)

    further samples, where v is the pair's posterior variance and r = gap² / v, with the gap to the
    best other arm in its context. `forward` returns the log. Arguments are `Rule`'s.
    """

    def _context_scores(self, belief: Belief, excluded: Tensor | None) -> Tensor:
        gap, variance = gaps_to_best_other(belief, excluded, self.delta), belief.variance + TINY
        return log_gain_per_sample(gap, belief.variance, variance, belief.noise)


def log_gain_per_sample(gap: Tensor, covariance: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """log max over L ≥ 1 of KG(L) / L, for samples of a pair of this `variance` and `noise`.

    `covariance` is that of the pair with the difference whose mean is `gap`.
    """
    r = (gap.square() * variance / covariance.square()).nan_to_num(nan=1e80).clamp_max(1e80)
    length = (noise * (r - 1 + (1 + r * (6 + r)).sqrt()) / (4 * variance)).clamp(1, 1e100)
    return (
        log_expected_gain(gap, covariance.abs() * (variance + noise / length).rsqrt())
        - length.log()
    )
