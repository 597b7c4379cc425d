"""The critical constant h of the two-stage procedures: Rinott's integral and its extensions.

With k arms, and x and y independent with the law of the smallest of m chi-squared variables of ν
degrees of freedom, selection in the slippage configuration fails with probability at most

    F(t) = 1 − E_y[ E_x[ Φ(t / √(ν (1/x + 1/y))) ]^(k − 1) ].

Rinott (1978) solves F(h) = α with m = 1. Shen, Hong and Zhang (2017) solve E[F(h / √L)] = α, where
L is the leverage of a random context.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from botorch_crs.baselines.sampling import Floats

_KNOT_SPACING = 0.1


class Slippage(NamedTuple):
    """k, ν and m of the integral."""

    arms: int
    freedom: int
    smallest_of: int = 1


@lru_cache(maxsize=16)
def _quadrature(freedom: int, smallest_of: int) -> tuple[Floats, Floats]:
    """1 / √(ν (1/x + 1/y)) on a square grid, and the weights along one side."""
    # Evenly spaced normal scores reach the far left tail, which decides h when ν is small.
    scores = np.linspace(-8, 8, 257)
    log_survival = special.log_ndtr(-scores) / smallest_of
    nodes = np.where(
        log_survival > -1,
        stats.chi2.ppf(-np.expm1(log_survival), freedom),
        stats.chi2.isf(np.exp(log_survival), freedom),
    )
    return (freedom * np.add.outer(1 / nodes, 1 / nodes)) ** -0.5, special.softmax(-(scores**2) / 2)


@lru_cache(maxsize=4096)
def _log_failure(slippage: Slippage, log_t: float) -> float:
    scales, weights = _quadrature(slippage.freedom, slippage.smallest_of)
    one_rival = special.ndtr(-math.exp(log_t) * scales) @ weights
    any_rival = -np.expm1((slippage.arms - 1) * np.log1p(-one_rival))
    return math.log(max(any_rival @ weights, 1e-300))


@lru_cache(maxsize=1024)
def rinott_constant(slippage: Slippage, alpha: float) -> float:
    """The h at which F(h) = α.

    Examples:
        >>> round(rinott_constant(Slippage(arms=10, freedom=19), alpha=0.05), 2)
        3.88
    """

    def excess(log_h: float) -> float:
        return _log_failure(slippage, log_h) - math.log(alpha)

    low = 0.0
    high = 2.0
    while excess(high) > 0:
        low = high
        high += 2
    while excess(low) < 0:
        if low < -40:  # A blind guess is good enough, up to rounding.
            return 0.0
        high = low
        low -= 2
    return math.exp(brentq(excess, low, high, xtol=1e-10))


def averaged_constant(
    slippage: Slippage, alpha: float, leverages: Floats, weights: Floats
) -> float:
    """The h at which the mean of F(h / √L) is α, for `n` leverages and weights that sum to 1."""
    rinott = rinott_constant(slippage, alpha)
    shifts = np.log(leverages) / 2
    if rinott == 0:
        return 0.0
    # The root lies between those of the smallest and of the largest leverage.
    low = math.log(rinott) + shifts.min() - _KNOT_SPACING
    high = math.log(rinott) + shifts.max() + _KNOT_SPACING
    # Knots on a fixed lattice let one design use the integrals of another.
    first = (low - shifts.max()) // _KNOT_SPACING
    last = (high - shifts.min()) // _KNOT_SPACING
    knots = np.arange(first - 2, last + 4) * _KNOT_SPACING
    curve = CubicSpline(knots, [_log_failure(slippage, knot) for knot in knots.tolist()])

    def excess(log_h: float) -> float:
        return math.log(np.exp(curve(log_h - shifts)) @ weights / alpha)

    return math.exp(brentq(excess, low, high, xtol=1e-10))
