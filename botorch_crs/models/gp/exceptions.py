"""Heavy tails for a pair's own deviation, as a scale mixture.

A normal prior has no room for the exceptional pair, such as a poor arm that is far the best in one
context. It smooths that pair's samples away, and spreads their error to the others. So a pair's
miss from its prediction by all the others is normal, or with a small chance has Cauchy's tail. The
pair gets the further variance that its miss calls for, times the posterior chance of the second
case. Given those variances, the posterior is normal again.
"""

import math

from torch import Tensor

from botorch_crs.models.gp.solver import Misses

_CHANCE = 0.03
_WIDTH = 2.5  # Of the Cauchy distribution, in standard deviations of the normal one.


def exceptional_variance(misses: Misses) -> Tensor:
    """The further variance of each row, `B x n`."""
    is_predicted = misses.precision > 0
    variance = misses.precision.reciprocal().where(is_predicted, 0.0)
    squared_score = misses.solved.square() * variance
    log_normal = -squared_score / 2 - math.log(2 * math.pi) / 2
    log_cauchy = -(squared_score / _WIDTH**2).log1p() - math.log(math.pi * _WIDTH)
    chance = (math.log(_CHANCE / (1 - _CHANCE)) + log_cauchy - log_normal).sigmoid()
    return chance * (squared_score - 1).clamp_min(0) * variance
