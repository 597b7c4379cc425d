"""Tests of the claim that a mean is at least 0, which may be looked at after every value.

Each gives the log of an e-value, its *evidence*. If the mean is below 0, the chance that this
ever reaches log(1 / α) is at most α, by Ville's inequality. Adding a constant to the values never
lowers it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

LEAST_VALUES = 10
"""Fewer prove nothing without bounds: a skewed outcome's spread is too often far too small."""

_PRECISIONS = np.array([0.5, 4.0])
_PRECISION_WEIGHTS = np.array([0.25, 0.75])
_STAKES = np.geomspace(0.95, 5e-4, 12)
_SMALLEST = 1e-300


class Linear(NamedTuple):
    """For n claims, the margins own · x + other · y + constant. Each field is `n x 1`."""

    own: Floats
    other: Floats
    constant: Floats

    def at(self, claims: Indices) -> "Linear":
        """Some of them."""
        return Linear(*(field[claims] for field in self))


class Tally(NamedTuple):
    """What n claims' margins have come to. Each field is `n x 1`, or has a column per value.

    Attributes:
        log_wealth: It has one more dimension, for the stakes of a `BettingTest`.
    """

    count: Floats  # type: ignore[assignment]
    total: Floats
    squares: Floats
    log_wealth: Floats

    @classmethod
    def empty(cls, claims: int, *, with_bets: bool) -> "Tally":
        """Before any value."""
        sums = np.zeros((3, claims, 1))
        return cls(sums[0], sums[1], sums[2], np.zeros((claims, 1, len(_STAKES) * with_bets)))

    def at(self, claims: Indices) -> "Tally":
        """Some of them."""
        return Tally(*(field[claims] for field in self))

    def keep(self, claims: Indices, running: "Tally") -> None:
        """Take the last column of `running` for some claims."""
        for field, new in zip(self, running, strict=True):
            field[claims] = new[:, -1:]


class SequentialTest(ABC):
    """Of many claims about one outcome at once."""

    def margins(self, claims: Linear, x: Floats, y: Floats) -> Floats:
        """From the `n x r` values of each claim's two arms, in which NaN is one that was lost.
        A margin of NaN is passed over."""
        return self._term(claims.own, x) + self._term(claims.other, y) + claims.constant

    def advance(self, tally: Tally, claims: Linear, margins: Floats) -> Tally:
        """The tally after each of `n x r` further margins."""
        counts = ~np.isnan(margins)
        counted = np.where(counts, margins, 0.0)
        return Tally(
            tally.count + counts.cumsum(1),
            tally.total + counted.cumsum(1),
            tally.squares + np.square(counted).cumsum(1),
            tally.log_wealth,
        )

    def project(
        self, tally: Tally, claims: Linear, rows: Floats, mean: Floats, variance: Floats
    ) -> Tally:
        """About what the tally comes to after each of `r` numbers of further rows, if their
        margins have this `mean` and `variance`, which broadcast to `n x r`."""
        return Tally(
            tally.count + rows,
            tally.total + rows * mean,
            tally.squares + rows * (np.square(mean) + variance),
            tally.log_wealth,
        )

    @abstractmethod
    def evidence(self, tally: Tally, claims: Linear) -> Floats:
        """For each column of a tally, `n x r`."""

    def _term(self, coefficient: Floats, values: Floats) -> Floats:
        return coefficient * values


class NormalTest(SequentialTest):
    """For independent normal margins of any variance: the t-test of Wang and Ramdas (2023).

    With the sum S and the sum of squares V of n margins, and a prior N(0, 1 / c) on mean / sd,

        G = √(c / (n + c)) · [(n + c) V / ((n + c) V − S²)]^(n / 2)

    is a martingale if the mean is 0. It is the average of those of the prior's two halves. While
    S > 0, that of the negative half is at most 1, so 2G − 1 is at most that of the positive half.
    """

    def evidence(self, tally: Tally, claims: Linear) -> Floats:
        count = tally.count
        explained = np.square(tally.total) / np.maximum(tally.squares, _SMALLEST)
        log_g = np.full_like(explained, -np.inf)
        for precision, weight in zip(_PRECISIONS, _PRECISION_WEIGHTS, strict=True):
            widened = count + precision
            own = (np.log(precision / widened) - count * np.log1p(-explained / widened)) / 2
            log_g = np.logaddexp(log_g, np.log(weight) + own)
        speaks = (tally.total > 0) & (count >= LEAST_VALUES) & (log_g > 0)
        return np.where(speaks, log_g + np.log(2 - np.exp(-np.abs(log_g))), -np.inf)


@dataclass(frozen=True)
class BettingTest(SequentialTest):
    """For outcomes from `low` to `high`, of any distribution (Waudby-Smith and Ramdas, 2024).

    Let a margin D be at least L, and m be its mean if the claim only just holds: 0, or in a pool,
    the mean that the remaining items would need for that. The e-value is the average over some
    stakes λ of Π (1 − λ + λ (D − L) / (m − L)). It is infinite once m ≤ L. A value that was lost
    counts as the worst that it could have been.

    Attributes:
        pool: The number of items, which come in a random order; ∞ for independent values.
    """

    low: float
    high: float
    pool: float = np.inf

    def advance(self, tally: Tally, claims: Linear, margins: Floats) -> Tally:
        running = super().advance(tally, claims, margins)
        counts = ~np.isnan(margins)
        left = np.maximum(self.pool - (running.count - counts), 1)
        needed = -(running.total - np.where(counts, margins, 0.0)) / left
        returns = np.where(counts, self._returns(claims, margins, needed), 0.0)
        gains = np.log1p(_STAKES * returns[..., None])
        return running._replace(log_wealth=tally.log_wealth + gains.cumsum(1))

    def project(
        self, tally: Tally, claims: Linear, rows: Floats, mean: Floats, variance: Floats
    ) -> Tally:
        rows = np.minimum(rows, self.pool - tally.count)
        projected = super().project(tally, claims, rows, mean, variance)
        left_halfway = np.maximum(self.pool - tally.count - rows / 2, 1)
        needed = -(tally.total + mean * rows / 2) / left_halfway
        # Two equally likely values stand for the margins.
        spread = np.sqrt(variance)
        returns = [self._returns(claims, mean + side * spread, needed) for side in (-1, 1)]
        gain = np.log1p(_STAKES * np.array(returns)[..., None]).mean(0)
        return projected._replace(log_wealth=tally.log_wealth + rows[..., None] * gain)

    def evidence(self, tally: Tally, claims: Linear) -> Floats:
        largest = tally.log_wealth.max(-1)
        average = np.exp(tally.log_wealth - largest[..., None]).mean(-1)
        floor = self._floor(claims)
        is_certain = floor >= 0
        if np.isfinite(self.pool):
            is_certain = is_certain | (tally.total + (self.pool - tally.count) * floor >= 0)
        return np.where(is_certain, np.inf, largest + np.log(average))

    def _returns(self, claims: Linear, margins: Floats, needed: Floats) -> Floats:
        """The gain on a stake of 1. There is no bet on a claim that is certain."""
        floor = self._floor(claims)
        room = needed - floor
        return np.maximum(margins - floor, 0) / np.where(room > 0, room, np.inf) - (room > 0)

    def _floor(self, claims: Linear) -> Floats:
        return self._least(claims.own) + self._least(claims.other) + claims.constant

    def _term(self, coefficient: Floats, values: Floats) -> Floats:
        return np.where(np.isnan(values), self._least(coefficient), coefficient * values)

    def _least(self, coefficient: Floats) -> Floats:
        return np.minimum(coefficient * self.low, coefficient * self.high)
