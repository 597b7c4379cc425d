"""The probability that an arm is right under a normal belief, and its expected regret.

An arm is right in a context if no feasible arm's mean exceeds its own by more than delta.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.normal import covariance_root, upper_tail
from botorch_crs.space.distributions import sobol_points

_NODES = 64
_REACH = 6.5  # Standard deviations; the mass beyond is 4e-11.
_SOBOL_DRAWS = 2048
_REGRET_DRAWS = 16_384  # A small regret comes from rare draws.


def chance_right(
    mean: Tensor, second: Tensor, arm: Tensor, feasible: Tensor, delta: float
) -> Tensor:
    """The probability that `arm` (`... x C`) is right in each context, `... x C`.

    It is exact to 1e-6 for independent arms, and to about 0.002 for correlated ones.

    Args:
        mean: `... x K x C`.
        second: Variances (`... x K x C`), or covariances (`... x K x K x C`).
    """
    gap = mean.gather(-2, arm[..., None, :]) + delta - mean
    gap = gap.masked_fill(~feasible, math.inf).scatter(-2, arm[..., None, :], math.inf)
    if second.ndim > mean.ndim:
        return _in_each_context(_right_by_draws, gap, second, arm, numbers_per_arm=4 * _SOBOL_DRAWS)
    return _in_each_context(_right_by_nodes, gap, second, arm, numbers_per_arm=4 * _NODES)


def expected_regret(mean: Tensor, second: Tensor, arm: Tensor, feasible: Tensor) -> Tensor:
    """How far `arm` (`... x C`) is expected to be behind the best in each context, `... x C`."""
    gap = (mean.gather(-2, arm[..., None, :]) - mean).masked_fill(~feasible, math.inf)
    if second.ndim > mean.ndim:
        return _in_each_context(
            _regret_by_draws, gap, second, arm, numbers_per_arm=8 * _REGRET_DRAWS
        )
    return _in_each_context(_regret_by_nodes, gap, second, arm, numbers_per_arm=8 * _NODES)


def _in_each_context(
    measure: Callable[[Tensor, Tensor, Tensor], tuple[Tensor]],
    gap: Tensor,
    second: Tensor,
    arm: Tensor,
    *,
    numbers_per_arm: int,
) -> Tensor:
    """`measure(gap, second, arm)`, which takes a row for each context of each study; `... x C`."""
    arms = gap.shape[-2]
    if second.ndim > gap.ndim:
        second = second.movedim(-1, -3).reshape(-1, arms, arms)
    else:
        second = second.mT.reshape(-1, arms)
    gap = gap.mT.reshape(-1, arms)
    (found,) = in_chunks(
        measure, gap, second, arm.reshape(-1, 1), numbers_each=numbers_per_arm * arms
    )
    return found.view(arm.shape)


@cache
def _graded_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1], crowded toward 0."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    unit = (nodes + 1) / 2
    return unit**2, weights * unit


def below(bound: Tensor, deviation: Tensor) -> Tensor:
    """P(deviation · Z ≤ bound), where the deviation may be 0."""
    return upper_tail((-bound / deviation).nan_to_num(nan=-math.inf))


def _right_by_nodes(gap: Tensor, variance: Tensor, arm: Tensor) -> tuple[Tensor]:
    """∫ φ(z) Π_k Φ((gap_k + σ z) / σ_k) dz, for rows of K arms."""
    deviation = variance.sqrt()
    own = deviation.gather(-1, arm)
    nodes, weights = map(gap.new_tensor, _graded_nodes())
    # The integrand is 0 below `low`, and a much surer rival makes it jump just above that.
    low = ((-gap - _REACH * deviation) / own).nan_to_num(nan=-math.inf).amax(-1, keepdim=True)
    low = low.clamp(-_REACH, _REACH)
    z = low + (_REACH - low) * nodes
    others = below(gap[..., None] + (own * z)[:, None], deviation[..., None]).prod(1)
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    cut_off = upper_tail(-low[:, 0]) * (low[:, 0] > -_REACH)
    beaten = ((1 - others) * density * (_REACH - low)) @ weights
    return ((1 - cut_off - beaten).clamp(0, 1),)


def _regret_by_nodes(gap: Tensor, variance: Tensor, arm: Tensor) -> tuple[Tensor]:
    """∫ P(the arm ≤ x) P(some other > x) dx, for rows of K arms."""
    deviation = variance.sqrt()
    own = deviation.gather(-1, arm)
    gap = gap.scatter(-1, arm, math.inf)
    nodes, weights = map(gap.new_tensor, _graded_nodes())
    low = -_REACH * own
    high = (_REACH * deviation - gap).amax(-1, keepdim=True).maximum(low)
    # The arm's own rise has a panel to itself, in case a rival is far less sure.
    middle = high.minimum(-low)
    x = torch.cat([low + (middle - low) * nodes, middle + (high - middle) * nodes], -1)
    widths = torch.cat([(middle - low) * weights, (high - middle) * weights], -1)
    others = below(gap[..., None] + x[:, None], deviation[..., None]).prod(1)
    return ((below(x, own) * (1 - others) * widths).sum(-1),)


def _advantages(gap: Tensor, covariance: Tensor, arm: Tensor, draws: int) -> Tensor:
    """Quasi-random draws of the best rival's advantage over the arm, `B x draws`."""
    with_own = covariance.gather(-1, arm[:, None].expand(-1, gap.shape[-1], 1))
    own = with_own.gather(1, arm[:, None])
    differences = covariance - with_own - with_own.mT + own
    normal = gap.new_tensor(_sobol_normal(gap.shape[-1], draws))
    return (covariance_root(differences) @ normal).sub_(gap[..., None]).amax(1)


def _right_by_draws(gap: Tensor, covariance: Tensor, arm: Tensor) -> tuple[Tensor]:
    return ((_advantages(gap, covariance, arm, _SOBOL_DRAWS) <= 0).to(gap).mean(-1),)


def _regret_by_draws(gap: Tensor, covariance: Tensor, arm: Tensor) -> tuple[Tensor]:
    return (_advantages(gap, covariance, arm, _REGRET_DRAWS).clamp_min(0).mean(-1),)


@cache
def _sobol_normal(width: int, draws: int) -> np.ndarray:
    return sobol_points([scipy.stats.norm()] * width, draws).T.copy()
