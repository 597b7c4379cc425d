"""Distributions on the line, from a log density that need not be normalised.

A distribution is held as its normal score z(x) = Φ⁻¹(F(x)), at knots that crowd where the mass is
and reach far into both tails. The score is nearly a straight line, so it interpolates well, and it
keeps the size of tail probabilities that would underflow.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import TINY

KNOTS = 96
_REACH = 4e6  # Standard deviations, where the support does not end sooner.
_PASSES = 40

LogDensity = Callable[[Tensor, Tensor], Tensor]
"""Maps `m x KNOTS` points, and the `m` rows that they belong to, to log densities."""


class Table(NamedTuple):
    """Knots `x`, their normal scores `z`, and the slopes dz/dx; each `... x KNOTS`."""

    x: Tensor
    z: Tensor
    slope: Tensor

    def score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z and dz/dx at `... x n` points. Beyond the knots, z goes straight on."""
        cell = _cells(self.x, x)
        ends = _ends(self.x, cell)
        z, slope = _spline(x, ends, _ends(self.z, cell), _ends(self.slope, cell))
        return (z + slope * (x - x.clamp(*ends))).clamp(-1e100, 1e100), slope

    def quantile(self, z: Tensor) -> Tensor:
        """The points of `... x n` normal scores."""
        cell = _cells(self.z, z)
        left_slope, right_slope = _ends(self.slope, cell)
        inverse_slopes = 1 / left_slope, 1 / right_slope
        x, _ = _spline(z, _ends(self.z, cell), _ends(self.x, cell), inverse_slopes)
        return x

    def at(self, index: tuple[Index, ...]) -> "Table":
        """The distributions that an index of the leading dimensions picks."""
        return Table(self.x[index], self.z[index], self.slope[index])

    def standardized(self, mean: Tensor, deviation: Tensor, sign: float) -> "Table":
        """The distribution of sign · (x − mean) / deviation."""
        x = (self.x - mean) / deviation
        slope = self.slope * deviation
        if sign > 0:
            return Table(x, self.z, slope)
        return Table(-x.flip(-1), -self.z.flip(-1), slope.flip(-1))


class Tabulated(NamedTuple):
    """The tables of n distributions, and their means and variances (`n x 1`)."""

    table: Table
    mean: Tensor
    variance: Tensor


def tabulate(
    log_density: LogDensity, low: Tensor, high: Tensor, guess: Tensor, width: Tensor
) -> Tabulated:
    """Tabulate n densities with one mode each.

    Args:
        low, high: The ends of the supports, `n x 1`. Each is finite in all rows or in none.
        guess, width: Where to start looking for the mass, `n x 1`. A poor guess costs passes.
    """
    axis = _Axis(low, high)
    centre, scale = axis.start(guess, width)
    x = guess.new_empty(len(guess), KNOTS)
    log_step = torch.empty_like(x)
    log_mass = torch.empty_like(x)
    rows = torch.arange(len(guess), device=guess.device)
    for _ in range(_PASSES):
        own = _Axis(low[rows], high[rows])
        y, log_dy = _graded(centre, scale, *own.limits(centre))
        points, log_dx = own.points(y)
        found = log_density(points, rows).nan_to_num(-1e300, -1e300, -1e300) + log_dx + log_dy
        found = (found - found.amax(-1, keepdim=True)).clamp_min(-1e30)
        x[rows] = points
        log_step[rows] = log_dx + log_dy
        log_mass[rows] = found
        middle, half = _bulk(y, found)
        astray = ((middle - centre).abs() > scale) | (half < scale * 0.7) | (half > scale * 3)
        if not astray.any():
            break
        again = astray[:, 0]
        rows = rows[again]
        centre = middle[again]
        scale = half[again]
    weights = _shares(log_mass)
    mean = (weights * x).sum(-1, keepdim=True)
    variance = (weights * (x - mean).square()).sum(-1, keepdim=True)
    z, slope = _scores(log_mass, log_step)
    return Tabulated(Table(x, z, slope), mean, variance)


class _Axis:
    """Stretches a support over the whole line, y, where a density has no edges."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low = low
        self.high = high
        self.floor = bool(low[0] > -math.inf)
        self.ceiling = bool(high[0] < math.inf)

    def points(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """x and log dx/dy."""
        if self.floor and self.ceiling:
            length = self.high - self.low
            odds = y.exp()
            return self.low + length * odds / (1 + odds), length.log() + y - 2 * odds.log1p()
        if self.floor:
            return self.low + y.exp(), y
        if self.ceiling:
            return self.high - (-y).exp(), -y
        return y, torch.zeros_like(y)

    def start(self, guess: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        """A centre and a scale in y."""
        if not (self.floor or self.ceiling):
            return guess, width
        margin = width.minimum((self.high - self.low) / 4) / 2
        inside = guess.clamp(self.low + margin, self.high - margin)
        y = (inside - self.low).log() if self.floor else torch.zeros_like(guess)
        y = y - (self.high - inside).log() if self.ceiling else y
        y = y.clamp(-25, 25) if self.floor and self.ceiling else y.clamp(-340, 340)
        _, log_dx = self.points(y)
        return y, (width / log_dx.exp()).clamp(1e-12, 1.5)

    def limits(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        """How far y may go before x rounds to an end of the support, or overflows."""
        if self.floor and self.ceiling:
            return torch.full_like(centre, -30), torch.full_like(centre, 30)
        reach = 30 if self.floor or self.ceiling else math.inf
        return centre - reach, centre + reach


def _graded(centre: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Knots centre + scale · sinh(2 sinh(v)) for evenly spaced v, and the logs of their steps."""

    def v_at(end: Tensor) -> Tensor:
        return (((end - centre) / scale).clamp(-_REACH, _REACH).asinh() / 2).asinh()

    first = v_at(low)
    step = (v_at(high) - first) / (KNOTS - 1)
    v = first + step * torch.arange(KNOTS, device=centre.device)
    u = 2 * v.sinh()
    return centre + scale * u.sinh(), (2 * scale * step * v.cosh() * u.cosh()).log()


def _shares(log_mass: Tensor) -> Tensor:
    weights = log_mass.clamp_min(-700).exp()
    return weights / weights.sum(-1, keepdim=True)


def _bulk(y: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """The middle and half the length of a stretch that holds the central 68% of the mass."""
    below = _shares(log_mass).cumsum(-1)
    left = y.gather(-1, ((below < 0.16).sum(-1, keepdim=True) - 1).clamp_min(0))
    right = y.gather(-1, ((below < 0.84).sum(-1, keepdim=True) + 1).clamp_max(KNOTS - 1))
    return (left + right) / 2, ((right - left) / 2).maximum(1e-14 * left.abs() + TINY)


def _scores(log_mass: Tensor, log_step: Tensor) -> tuple[Tensor, Tensor]:
    """z and dz/dx at the knots, from the log of the density times the step."""
    # A cell's mass is ∫ exp(top − steep · t − bend · t(1 − t) / 2) dt over [0, 1]. Without the
    # bend it is exp(top) · fall / steep. `bulge` is the bend's effect on the log, to first order.
    rise = log_mass.diff()
    bend = rise.diff()
    bend = (torch.cat([bend[:, :1], bend], -1) + torch.cat([bend, bend[:, -1:]], -1)) / 2
    steep = rise.abs().clamp_min(1e-3)
    fall = -(-steep.clamp_max(700)).expm1()
    bulge = (bend * (1 + steep / 2 - steep / fall) / steep.square()).clamp(-1, 1)
    cells = log_mass[:, 1:].maximum(log_mass[:, :-1]) + (fall / steep).log() + bulge
    cells = cells + (steep - rise.abs()) / 2
    outer = log_mass[:, :: KNOTS - 1] - steep[:, :: KNOTS - 2].clamp_min(0.1).log()
    below = torch.cat([outer[:, :1], cells], -1).logcumsumexp(-1)
    above = torch.cat([cells, outer[:, 1:]], -1).flip(-1).logcumsumexp(-1).flip(-1)
    tail = below.minimum(above)
    distance = _distance_of(tail - below.logaddexp(above))
    # Mills' ratio turns density over tail mass into dz/dx.
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(distance * math.sqrt(0.5))
    slope = mills * (log_mass - tail - log_step).clamp(-600, 600).exp()
    return distance.copysign(below - above).cummax(-1).values, slope


def _distance_of(log_tail: Tensor) -> Tensor:
    """The z ≥ 0 at which log P(Z > z) is `log_tail`."""
    twice = -2 * log_tail.clamp_max(-600)
    square = twice - (2 * math.pi * twice).log()
    square = twice - (2 * math.pi * square).log() - 2 / square
    near = -torch.special.ndtri(log_tail.clamp_min(-600).exp())
    return near.where(log_tail > -600, square.sqrt())


_Ends = tuple[Tensor, Tensor]


def _cells(knots: Tensor, at: Tensor) -> Tensor:
    return torch.searchsorted(knots.contiguous(), at.contiguous()).sub_(1).clamp_(0, KNOTS - 2)


def _ends(column: Tensor, cell: Tensor) -> _Ends:
    return column.gather(-1, cell), column[..., 1:].gather(-1, cell)


def _spline(at: Tensor, ends: _Ends, values: _Ends, slopes: _Ends) -> tuple[Tensor, Tensor]:
    """The value and slope of a rational quadratic, which is monotone whatever the end slopes
    (Gregory and Delbourgo, 1982)."""
    start, end = ends
    start_value, end_value = values
    start_slope, end_slope = slopes
    width = (end - start).clamp_min_(1e-200)
    rise = end_value - start_value
    t = (at - start).div_(width).clamp_(0, 1)
    secant = (rise / width).clamp_min_(1e-200)
    left = (start_slope / secant).clamp_(1e-6, 1e6)
    right = (end_slope / secant).clamp_(1e-6, 1e6)
    rest = 1 - t
    both = t * rest
    ahead = t * t
    divisor = (left + right).sub_(2).mul_(both).add_(1)
    value = (left * both).add_(ahead).div_(divisor).mul_(rise).add_(start_value)
    slope = (right * ahead).add_(2 * both).add_(left * rest * rest)
    return value, slope.mul_(secant).div_(divisor.square_())
