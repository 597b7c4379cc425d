"""The posterior of a variance that the data leave open, where a fit would take its likeliest value.

The likeliest variance of a weak effect is often next to 0, and the model is then sure that there is
none. Under a prior that is fixed high, it doubts for ever an effect that is not there.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_NODES = 81
_REACH = 20.0  # From the fitted log variance.
_ROUNDING = 1e-20  # A mean square below this is that of residuals which cancel exactly.


class VariancePosterior:
    """The posterior of log v, at nodes around a fitted v₀.

    The likelihood of v is taken to be that of m independent values of mean square q and variance
    t = 1 + ρ (v / v₀ − 1), where m, q and ρ match it at v₀. Where none do, v stays v₀.

    Args:
        fitted: log v₀. The other tensors have its shape.
        log_prior: Of log v, at nodes in a further last dimension.
        slope, bend: The negative log likelihood's gradient and curvature in log v.
        explained: αᵀ (∂A / ∂ log v) α.
    """

    def __init__(
        self,
        fitted: Tensor,
        log_prior: Callable[[Tensor], Tensor],
        slope: Tensor,
        bend: Tensor,
        explained: Tensor,
    ) -> None:
        fitted, slope, bend, explained = (x[..., None] for x in (fitted, slope, bend, explained))
        trace = 2 * slope + explained
        share = (2 * bend / explained).clamp_max(1 - 1e-9)
        values = trace / share
        mean_square = explained / trace
        # The nodes crowd toward the fitted value, where a firm likelihood is.
        width = (bend.clamp_min(0) + 0.1).rsqrt()
        unit = torch.linspace(-1, 1, _NODES, dtype=fitted.dtype, device=fitted.device)
        angles = (_REACH / width).asinh() * unit
        steps = width * angles.sinh()
        t = 1 + share * steps.expm1()
        misfit = values * (t.log() + mean_square / t) / 2
        self._weights = (angles.cosh().log() + log_prior(fitted + steps) - misfit).softmax(-1)
        self._steps = steps
        self._t = t
        self._fitted = fitted
        self._matched = (trace > 0) & (share > 0) & (mean_square > _ROUNDING)

    def averaged(self) -> Tensor:
        """The log variance at which the effect is shrunk as it is on average.

        What is not shrunk away is 1 − (1 − ρ) / t, so the average is that of 1 / t.
        """
        weights = self._weights / self._t
        mean = (weights * self._steps.exp()).sum(-1, True) / weights.sum(-1, True)
        return self._shifted(mean.log())

    def quantile(self, probability: float) -> Tensor:
        """The log variance that has this much of the posterior below it."""
        below = self._weights.cumsum(-1) - self._weights / 2
        passed = ((probability - below[..., :-1]) / below.diff().clamp_min(1e-300)).clamp(0, 1)
        return self._shifted(self._steps[..., :1] + (passed * self._steps.diff()).sum(-1, True))

    def _shifted(self, shift: Tensor) -> Tensor:
        return (self._fitted + shift.where(self._matched & shift.isfinite(), 0.0))[..., 0]


def log_normal(x: Tensor, centre: Tensor | float, deviation: float) -> Tensor:
    """The log density of a normal prior, up to the constant that all have."""
    return -((x - centre) / deviation).square() / 2 - math.log(deviation)


def log_half_cauchy(x: Tensor, log_scale: Tensor) -> Tensor:
    """The log density of x = log v, up to a constant, if √v is half-Cauchy (Gelman, 2006). Its
    scale is given as a log variance too."""
    return (x - log_scale) / 2 - torch.nn.functional.softplus(x - log_scale)
