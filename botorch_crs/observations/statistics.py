"""Sufficient statistics: count, mean and squared deviations per pair."""

from collections.abc import Iterable
from typing import Any

import torch

from botorch_crs._utils.batching import Pair, UpdatedInPlace, batch_rows, views


class Statistics(UpdatedInPlace):
    """All that a Gaussian model needs of the data, in memory that does not grow with it.

    Attributes:
        count: Observations per pair, `... x K x C` float64.
        mean: Their mean; 0 where there are none.
        squares: The sum of their squared deviations from that mean.
        total: Observations per study.
        rows: The leading part of a `Pair`; empty for a single study.
    """

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self.count = torch.zeros(shape, dtype=torch.float64, device=device)
        self.mean = torch.zeros_like(self.count)
        self.squares = torch.zeros_like(self.count)
        self.total = 0
        self.rows = batch_rows(shape[:-2], device)

    def add(self, pair: Pair, value: Any) -> None:
        """Record one observation in each study."""
        count, mean, squares = views(self.count, self.mean, self.squares)
        moments = _welford(count[pair], mean[pair], squares[pair], value)
        count[pair], mean[pair], squares[pair] = moments
        self.total += 1

    def extend(self, observations: Iterable[tuple[int, int, float]]) -> None:
        """Record many `(arm, context, value)` of a single study, to the same bits as `add`."""
        count, mean, squares = views(self.count, self.mean, self.squares)
        for pair, values in by_pair(observations).items():
            moments = float(count[pair]), float(mean[pair]), float(squares[pair])
            for value in values:
                moments = _welford(*moments, value)
            count[pair], mean[pair], squares[pair] = moments
            self.total += len(values)


def by_pair(observations: Iterable[tuple[int, int, float]]) -> dict[tuple[int, int], list[float]]:
    """The values of each `(arm, context)`, in their order."""
    values: dict[tuple[int, int], list[float]] = {}
    for arm, context, value in observations:
        values.setdefault((arm, context), []).append(value)
    return values


def _welford(count: Any, mean: Any, squares: Any, value: Any) -> tuple[Any, Any, Any]:
    """Welford's (1962) update, which loses no digits to a large mean."""
    deviation = value - mean
    count = count + 1
    mean = mean + deviation / count
    return count, mean, squares + deviation * (value - mean)
