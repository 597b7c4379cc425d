"""The allocation under which the posterior chance of a wrong selection falls fastest.

Conditions (5) and (6) of Shi, Peng and Zhang (2023) come apart by context. An arm's effort is its
share of the samples, before the shares are scaled to sum to 1. Given the best arm's effort x, each
rival needs some effort y(x) for its comparison to have rate 1: that is (6). The total x + Σ y(x) is
convex, and least where Σ −y'(x) = 1: that is (5), which bisection solves. With the best arm's share
fixed at γ, as in (7), bisection solves x = γ (x + Σ y(x)) instead. The rate is 1 / the total.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.batching import Grid, in_chunks
from botorch_crs._utils.checks import as_bounded, as_floats, brief, is_maximizing
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.quantile_tables import Table
from botorch_crs.beliefs.tabulated import TabulatedBelief
from botorch_crs.space import Space
from botorch_crs.space.selection import best_arms

Divergence = Callable[[Tensor, Tensor, Tensor], Tensor]

_LEAST_GAP = 1e-3
"""In standard deviations. Estimates that tie count as this far apart, or no allocation would do."""


class _Comparisons(NamedTuple):
    """The best arms (`... x 1 x C`), which arms are their rivals, and the gaps plus delta."""

    best: Tensor
    rivals: Tensor
    gap: Tensor


class _Needs(NamedTuple):
    """What gives each comparison rate 1.

    Attributes:
        given: Maps the best arm's effort x (`... x 1 x C`) to each rival's y(x) and −y'(x).
        least: The x below which no effort of a rival is enough, `... x K x C`.
    """

    given: Callable[[Tensor], tuple[Tensor, Tensor]]
    least: Tensor


def optimal_allocation(
    means: Grid,
    noise_variance: Grid,
    *,
    feasible: Grid | None = None,
    direction: str = "maximize",
    delta: float = 0.0,
    divergence: Divergence | None = None,
    gamma: Grid | None = None,
) -> Tensor:
    """The shares ψ of the budget that maximise the rate Γ of Shi, Peng and Zhang (2023), (3):

        Γ = min over c and k ≠ b of min over m of ψ(b, c) D(b, c; m − δ) + ψ(k, c) D(k, c; m),

    where b is the best arm in context c, and D(k, c; m) is the least Kullback-Leibler divergence
    from that pair's outcomes to outcomes of mean m. TTTS-C's best γ(c) is ψ(b, c) / Σ_k ψ(k, c).

    Args:
        means: The true means, `K x C`. Other tables with labels are aligned with a DataFrame.
        noise_variance: The variance of one sample, a scalar or `K x C`.
        feasible: `K x C` booleans.
        direction: "maximize" or "minimize".
        delta: δ, which is added to every gap.
        divergence: D as an elementwise function of tensors, `divergence(mean, variance, m)`. The
            default is the normal one, (m − mean)² / 2 variance, which is solved to 1e-8. Any
            other is solved on 1,024 values of m, which gives Γ to about 1e-5 of itself.
        gamma: Fixes the best arm's share of each context's samples, as `TTTSC` does: one number in
            (0, 1), or one per context. That is the paper's (7).

    Returns:
        `K x C` shares that sum to 1. A context with one feasible arm gets none.

    Examples:
        >>> optimal_allocation([[0.0], [1.0]], [[1.0], [9.0]]).round(decimals=6).tolist()
        [[0.25], [0.75]]
    """
    effort = _efforts(means, noise_variance, feasible, direction, delta, divergence, gamma)
    return effort / effort.sum()


def optimal_rate(
    means: Grid,
    noise_variance: Grid,
    *,
    feasible: Grid | None = None,
    direction: str = "maximize",
    delta: float = 0.0,
    divergence: Divergence | None = None,
    gamma: Grid | None = None,
) -> float:
    """Γ*, the rate under `optimal_allocation`, which takes the same arguments.

    After T samples, no rule leaves a posterior chance of a wrong selection that falls faster than
    exp(−Γ* T). With `gamma`, it is the rate that `TTTSC` reaches with that γ.

    Examples:
        >>> round(1 / optimal_rate([[0.0], [1.0]], [[1.0], [9.0]]), 6)
        32.0
    """
    effort = _efforts(means, noise_variance, feasible, direction, delta, divergence, gamma)
    return 1 / effort.sum().item()


def read_gamma(gamma: Grid, space: Space) -> Tensor:
    """The argument `gamma` as numbers, `C`."""
    shares = space.read_per_context("gamma", gamma)
    if not ((shares > 0) & (shares < 1)).all():
        raise ValueError(
            f"gamma={brief(gamma)} is not valid; give a number strictly between 0 and 1, or one "
            "per context."
        )
    return shares


def _efforts(
    means: Grid,
    noise_variance: Grid,
    feasible: Grid | None,
    direction: str,
    delta: float,
    divergence: Divergence | None,
    gamma: Grid | None,
) -> Tensor:
    """The `K x C` efforts for a user's arguments."""
    means = as_pandas(means)
    shape = as_floats("means", means).shape
    if len(shape) != 2:
        raise ValueError(f"means has shape {shape}; give K x C, with a row per arm.")
    arms, contexts = means.axes if isinstance(means, pd.DataFrame) else shape
    device = means.device if isinstance(means, Tensor) else torch.device("cpu")
    space = Space(arms, contexts, feasible=feasible).to(device)
    mean = space.read_grid("means", means, signed=True)
    noise = space.read_grid("noise_variance", noise_variance)
    sign = 1.0 if is_maximizing(direction) else -1.0
    delta = as_bounded("delta", delta, allow_low=True)
    best, rivals, gap = _comparisons(sign * mean, space.feasible, delta)
    if not noise[space.feasible].all():
        raise ValueError("noise_variance contains 0; give positive numbers.")
    if not rivals.any():
        raise ValueError("means has no context with two feasible arms; give arms to compare.")
    tied = (rivals & (gap == 0)).any(0).nonzero()[:, 0].tolist()
    if tied:
        raise ValueError(
            f"means has a tie for the best arm in context {tied[0]}, which no allocation settles; "
            "give a positive delta."
        )
    share = None if gamma is None else read_gamma(gamma, space)
    if divergence is None:
        return _balance(_gaussian_needs(gap, noise, best), best, rivals, share)

    along = _meeting_points(1024, gap)
    mean = mean[..., None]
    noise = noise[..., None]
    best_mean = mean.take_along_dim(best[..., None], 0)
    best_noise = noise.take_along_dim(best[..., None], 0)
    of_best = divergence(best_mean, best_noise, best_mean - sign * gap[..., None] * (1 - along))
    of_rival = divergence(mean, noise, mean + sign * gap[..., None] * along)
    if not (of_rival[rivals] > 0).any(-1).all():
        raise ValueError("divergence is NaN or 0 between two means; return positive numbers.")
    return _balance(_needs_on_grid(of_best, of_rival), best, rivals, share)


def estimate_gamma(belief: Belief, feasible: Tensor, delta: float) -> Tensor:
    """The best arm's share of each context's samples, `... x C`, if the estimates are true.

    It is NaN where there is nothing to compare.
    """
    best, rivals, gap = _comparisons(belief.mean, feasible, delta)
    gap = gap.maximum(_LEAST_GAP * belief.difference_variance(best).sqrt())
    if isinstance(belief, TabulatedBelief):
        grids = gap, belief.variance, belief.noise, best, rivals, *belief.table
        flat = (x.reshape(-1, *x.shape[gap.ndim - 2 :]) for x in grids)
        (effort,) = in_chunks(_tabulated_efforts, *flat, numbers_each=1024 * feasible.numel())
        effort = effort.view_as(gap)
    else:
        noise = belief.noise + 1e-12 * gap.square()
        effort = _balance(_gaussian_needs(gap, noise, best), best, rivals)
    return effort.gather(-2, best)[..., 0, :] / effort.sum(-2)


def _comparisons(mean: Tensor, feasible: Tensor, delta: float) -> _Comparisons:
    best = best_arms(mean, feasible)[..., None, :]
    rivals = feasible.expand_as(mean).scatter(-2, best, False)
    return _Comparisons(best, rivals, gap=mean.gather(-2, best) - mean + delta)


def _gaussian_needs(gap: Tensor, noise: Tensor, best: Tensor) -> _Needs:
    own = noise.gather(-2, best)
    room = gap.square() / 2

    def needs(effort: Tensor) -> tuple[Tensor, Tensor]:
        need = noise / (room - own / effort)
        return need, (need / effort).square() * (own / noise)

    return _Needs(needs, least=own / room)


def _tabulated_efforts(
    gap: Tensor, variance: Tensor, noise: Tensor, best: Tensor, rivals: Tensor, *columns: Tensor
) -> tuple[Tensor]:
    """After n samples a posterior's tail falls as exp(−n D), so its table gives D = z² / 2n."""
    along = _meeting_points(64, gap)
    table = Table(*columns)
    deviation = variance.sqrt()[..., None]
    samples = (noise / variance)[..., None]

    def divergence(shift: Tensor, deviation: Tensor, samples: Tensor, table: Table) -> Tensor:
        z, _ = table.score(torch.cat([0 * shift[..., :1], shift], -1) / deviation)
        return (z[..., 1:] - z[..., :1]).square() / (2 * samples)

    def at_best(grid: Tensor) -> Tensor:
        return grid.take_along_dim(best[..., None], -3).expand_as(grid)

    best_table = Table(*map(at_best, table))
    of_best = divergence(
        gap[..., None] * (along - 1), at_best(deviation), at_best(samples), best_table
    )
    of_rival = divergence(gap[..., None] * along, deviation, samples, table)
    return (_balance(_needs_on_grid(of_best, of_rival), best, rivals),)


def _meeting_points(size: int, like: Tensor) -> Tensor:
    """Fractions of the way from a rival's mean to the best, crowded toward both."""
    angles = torch.linspace(0, math.pi / 2, size, dtype=like.dtype, device=like.device)
    return angles.sin().square()


def _needs_on_grid(of_best: Tensor, of_rival: Tensor) -> _Needs:
    """From both arms' divergences at the meeting points, `... x K x C x m`."""
    # A mean outside the support has an infinite divergence, and never binds.
    of_best = of_best.nan_to_num(nan=1e100, posinf=1e100)
    of_rival = of_rival.nan_to_num(nan=1e100, posinf=1e100)
    alone = 1 / of_rival[..., 1:]
    ratio = of_best[..., 1:] / of_rival[..., 1:]

    def needs(effort: Tensor) -> tuple[Tensor, Tensor]:
        need, binding = (alone - effort[..., None] * ratio).max(-1, keepdim=True)
        return need[..., 0].clamp_min(0), ratio.gather(-1, binding)[..., 0]

    return _Needs(needs, least=1 / of_best[..., 0])


def _balance(needs: _Needs, best: Tensor, rivals: Tensor, gamma: Tensor | None = None) -> Tensor:
    """The cheapest efforts that give every comparison rate 1, `... x K x C`.

    Args:
        gamma: The best arm's share of each context's effort, if that is fixed.
    """

    def of_rivals(values: Tensor) -> Tensor:
        return values.where(rivals, 0.0).sum(-2, keepdim=True)

    floor = needs.least.where(rivals, 0.0).amax(-2, keepdim=True)
    # The effort is floor · (1 + exp(excess)).
    excess = torch.zeros_like(floor)
    step = 15.0
    for _ in range(36):
        effort = floor * (1 + excess.exp())
        need, saving = needs.given(effort)
        if gamma is None:
            too_little = of_rivals(saving) > 1
        else:
            too_little = effort < gamma * (effort + of_rivals(need))
        excess = torch.where(too_little, excess + step, excess - step)
        step /= 2
    effort = floor * (1 + excess.exp())
    need, _ = needs.given(effort)
    if gamma is not None:  # At the floor, a small γ may leave the rivals more than they need.
        need = need * effort * (1 / gamma - 1) / of_rivals(need)
    return need.where(rivals, 0.0).scatter(-2, best, effort)
