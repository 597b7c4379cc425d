"""KG*."""

from torch import Tensor

from botorch_crs._utils.normal import TINY, log_expected_gain
from botorch_crs.acquisition.machinery.chooser import contextwise
from botorch_crs.acquisition.rule import Rule
from botorch_crs.beliefs import Belief


class KGStar(Rule):
    """The knowledge gradient per sample, at its best run length (Frazier and Powell, 2010).

    One sample seldom overturns a leader, so the plain knowledge gradient undervalues pairs that
    need many. This rule maximises w(c) KG(L) / L, for

        L = max(1, σ² (r − 1 + √(1 + 6r + r²)) / 4v)

    further samples, where v is the pair's posterior variance and r = gap² / v, with the gap to the
    best other arm in its context. With prices, that is divided by the pair's. `forward` returns the
    log. Arguments are `Rule`'s.
    """

    uses_prices = True

    @contextwise
    def scores(self, belief: Belief) -> Tensor:
        standings = self._standings(belief)
        gap = standings.lead.abs()
        # Without common random numbers, `covariance` and `variance` are both v.
        covariance, variance, noise = belief.next_sample(standings.best_other)
        # The bounds keep a pair that is known exactly, or has no rival, from giving NaN.
        r = (gap.square() * variance / covariance.square()).nan_to_num(nan=1e80).clamp_max(1e80)
        length = noise * (r - 1 + (1 + r * (6 + r)).sqrt()) / (4 * variance + TINY)
        length = length.clamp(1, 1e100)
        # L samples move the gap by a normal variate of this standard deviation.
        slope = covariance.abs() * (variance + noise / length + TINY).rsqrt()
        log_gain = log_expected_gain(gap, slope) - length.log() + self._log_weights(belief)
        return self._per_price(log_gain, belief)
