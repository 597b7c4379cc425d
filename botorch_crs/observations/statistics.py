"""Sufficient statistics: count, mean and squared deviations per pair."""

from collections.abc import Iterable
from typing import Any

import torch

from botorch_crs._utils.batching import Pair, UpdatedInPlace


def _welford(count: Any, mean: Any, squares: Any, value: Any) -> tuple[Any, Any, Any]:
    deviation = value - mean
    count = count + 1
    mean = mean + deviation / count
    return count, mean, squares + deviation * (value - mean)


class Statistics(UpdatedInPlace):
    """All that a Gaussian model needs of the data, in memory that does not grow with it.

    Attributes:
        count: Observations per pair, `... x K x C` float64.
        mean: Their mean; 0 where there are none.
        squares: The sum of their squared deviations from that mean.
        total: Observations per study.
    """

    _updated = ("count", "mean", "squares")

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self.count = torch.zeros(shape, dtype=torch.float64, device=device)
        self.mean = torch.zeros_like(self.count)
        self.squares = torch.zeros_like(self.count)
        self.total = 0

    def add(self, pair: Pair, value: Any) -> None:
        """Record one observation in each study."""
        place = self.place(pair)
        count, mean, squares = self.read(place)
        self.write(place, _welford(count, mean, squares, value))
        self.total += 1

    def extend(self, observations: Iterable[tuple[int, int, float]]) -> None:
        """Record many `(arm, context, value)` of a single study, to the same bits as `add`."""
        count, mean, squares = self.arrays
        by_pair: dict[tuple[int, int], list[float]] = {}
        for arm, context, value in observations:
            by_pair.setdefault((arm, context), []).append(value)
        for pair, values in by_pair.items():
            moments = float(count[pair]), float(mean[pair]), float(squares[pair])
            for value in values:
                moments = _welford(*moments, value)
            count[pair], mean[pair], squares[pair] = moments
            self.total += len(values)
