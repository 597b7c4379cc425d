"""Dividing many contexts into a few cells of similar ones."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from botorch_crs.space.columns import Columns

Floats = NDArray[np.float64]

_LEVEL_WEIGHT = 2.0  # Another level is as far off as two typical values of a numeric column are.


class _Split(NamedTuple):
    """A cell, and the column to split it by. The cell of the largest scatter sorts first."""

    minus_scatter: float
    tie_breaker: int
    column: int
    rows: NDArray[np.int64]


def divide(
    columns: Columns, points: NDArray[np.float64], weights: NDArray[np.float64], size: int
) -> list[NDArray[np.int64]]:
    """The rows in each of at most `size` cells, for `n x d` features and n positive weights.

    The cell and column with the largest weighted sum of squared deviations are split at their mean,
    again and again. Levels are split first, until they take half of the cells.
    """
    points = columns.warp(torch.as_tensor(points, device="cpu")).numpy()
    deviation = points.std(axis=0)
    is_level = np.isin(range(len(columns)), columns.categorical)
    unit = np.where(deviation > 0, deviation, 1)
    points = np.where(is_level, points, (points - points[0]) / unit)
    cells = [np.arange(len(points))]
    tie_breaker = itertools.count()

    def best_split(rows: NDArray[np.int64], among: NDArray[np.bool_]) -> _Split:
        scatter = _scatter(points[rows], weights[rows], is_level) * among
        return _Split(-scatter.max(), next(tie_breaker), int(scatter.argmax()), rows)

    for among, most in ((is_level, size // 2), (np.ones_like(is_level), size)):
        queue = sorted(best_split(rows, among) for rows in cells)
        while len(queue) < most and queue[0].minus_scatter < 0:
            split = heapq.heappop(queue)
            rows = split.rows
            first = _first_half(points[rows, split.column], weights[rows], is_level[split.column])
            for part in (rows[first], rows[~first]):
                heapq.heappush(queue, best_split(part, among))
        cells = [split.rows for split in queue]
    return sorted(cells, key=lambda rows: rows[0])


def _scatter(points: Floats, weights: Floats, is_level: NDArray[np.bool_]) -> Floats:
    total = weights.sum()
    scatter = weights @ (points - weights @ points / total) ** 2
    for column in np.flatnonzero(is_level):
        shares = _level_weights(points[:, column], weights)[1] / total
        scatter[column] = _LEVEL_WEIGHT * total * (1 - shares @ shares)
    return scatter * (np.ptp(points, axis=0) > 0)


def _level_weights(codes: Floats, weights: Floats) -> tuple[NDArray[np.intp], np.ndarray]:
    level = np.unique(codes, return_inverse=True)[1]
    return level, np.bincount(level, weights)


def _first_half(values: Floats, weights: Floats, is_level: bool) -> NDArray[np.bool_]:
    if is_level:  # The levels go to the halves in turn, from the commonest on.
        level, totals = _level_weights(values, weights)
        return np.argsort(np.argsort(-totals, kind="stable"))[level] % 2 == 0
    middle = np.clip(weights @ values / weights.sum(), values.min(), values.max())
    return values < middle if middle > values.min() else values <= middle
