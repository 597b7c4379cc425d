"""Sufficient statistics: the count, mean and central moments of each pair."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers, UpdatedInPlace, batch_rows, flat_index
from botorch_crs.observations.observation import Observation

_MANY = 30  # Observations, from which arrays are quicker than floats.


class Moments(NamedTuple):
    """Of some samples: their number, their mean, and sums of powers of the deviations from it.

    The fields are floats, or tensors of one shape.
    """

    samples: Numbers
    mean: Numbers
    squares: Numbers = 0.0
    cubes: Numbers = 0.0
    fourths: Numbers = 0.0

    @classmethod
    def of(cls, values: Numbers) -> "Moments":
        """Of an `Observation`'s values."""
        if len(values) == 1:
            return cls(1.0, values[0])
        single = not isinstance(values, Tensor)
        if single:
            values = np.array([value for value in values if not math.isnan(value)])
        # From the first value, so that values which all agree have no deviation at all.
        mean = values[0] + (values - values[0]).mean(0)
        deviation = values - mean
        square = deviation * deviation
        with np.errstate(over="ignore", invalid="ignore"):
            squares = square.sum(0)
            cubes = (square * deviation).sum(0)
            fourths = (square * square).sum(0)
        samples = float(len(values))
        if single:
            return cls(samples, float(mean), float(squares), float(cubes), float(fourths))
        return cls(samples, mean, squares, cubes, fourths)

    def merged(self, other: "Moments") -> "Moments":
        """Of both sets of samples, without losing digits to a large mean (Pébay, 2008)."""
        n = self.samples
        m = other.samples
        difference = other.mean - self.mean
        step = difference / (n + m)
        between = difference * step * n * m
        cubes = step * (between * (n - m) - 3 * m * self.squares)
        fourths = between * (n * (n - m) + m * m) + 6 * m * m * self.squares
        fourths = step * (step * fourths - 4 * m * self.cubes)
        squares = self.squares + between
        if m > 1:  # One sample has no deviations of its own.
            squares = squares + other.squares
            cubes = cubes + other.cubes + 3 * step * n * other.squares
            own = step * n * (6 * step * n * other.squares + 4 * other.cubes)
            fourths = fourths + other.fourths + own
        mean = self.mean + step * m
        return Moments(n + m, mean, squares, self.cubes + cubes, self.fourths + fourths)


class Statistics(UpdatedInPlace):
    """All that a Gaussian model needs of unpaired data, in memory that does not grow with it.

    Attributes:
        total: Samples per study.
        version: How many observations it was told.
        rows: The leading part of a `Pair`; empty for a single study.
    """

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self._table = torch.zeros(*shape, len(Moments._fields), dtype=torch.float64, device=device)
        self.total = 0
        self.version = 0
        self.rows = batch_rows(shape[:-2], device)

    @property
    def moments(self) -> Moments:
        """Each `... x K x C`."""
        return Moments(*self._table.unbind(-1))

    @property
    def count(self) -> Tensor:
        """Samples per pair, `... x K x C` float64."""
        return self._table[..., 0]

    @property
    def mean(self) -> Tensor:
        """Their mean; 0 where there are none."""
        return self._table[..., 1]

    @property
    def squares(self) -> Tensor:
        """The sum of their squared deviations from that mean."""
        return self._table[..., 2]

    def at(self, arm: Index, context: Index) -> Moments:
        """Of one pair in each study."""
        if self.rows:
            entries = self._table.flatten(0, -2).index_select(0, self._flat(arm, context))
            return Moments(*entries.T.contiguous().view(-1, *self.rows[0].shape))
        return Moments(*self._single()[arm, context].tolist())

    def add(self, observation: Observation) -> Moments:
        """Record an observation, and return its own moments."""
        arm = observation.arm
        context = observation.context
        added = Moments.of(observation.values)
        self._put(arm, context, self.at(arm, context).merged(added))
        self.total += int(added.samples)
        self.version += 1
        return added

    def extend(self, observations: Iterable[Observation]) -> None:
        """Record many observations of a single study, to the same bits as `add`."""
        observations = list(observations)
        if len(observations) > _MANY and self._extend_at_once(observations):
            return
        by_pair: dict[tuple[int, int], Moments] = {}
        for observation in observations:
            pair = observation.arm, observation.context
            so_far = by_pair.get(pair) or self.at(*pair)
            added = Moments.of(observation.values)
            by_pair[pair] = so_far.merged(added)
            self.total += int(added.samples)
            self.version += 1
        for pair, moments in by_pair.items():
            self._put(*pair, moments)

    def without(self, pairs: Tensor) -> "Statistics":
        """A copy in which the pairs of a `... x K x C` mask have no samples."""
        other = copy.copy(self)  # `UpdatedInPlace` gives it tensors of its own.
        other._table[pairs] = 0
        return other

    def _extend_at_once(self, observations: Sequence[Observation]) -> bool:
        """`extend`, if the observations are single samples of different pairs, as in a design."""
        arms, contexts, values, _ = zip(*observations, strict=True)
        pairs = np.array(arms), np.array(contexts)
        distinct = len(np.unique(flat_index(pairs, self.count.shape))) == len(values)
        if not (distinct and self._table.is_cpu and set(map(len, values)) == {1}):
            return False
        table = self._single()
        added = Moments(1.0, np.array([value for (value,) in values]))
        with np.errstate(over="ignore", invalid="ignore"):
            table[pairs] = np.stack(Moments(*table[pairs].T).merged(added), -1)
        self.total += len(values)
        self.version += len(values)
        return True

    def _put(self, arm: Index, context: Index, moments: Moments) -> None:
        if self.rows:
            entries = torch.stack(moments).flatten(1).T
            self._table.flatten(0, -2).index_copy_(0, self._flat(arm, context), entries)
        else:
            on_cpu = self._table.is_cpu
            self._single()[arm, context] = moments if on_cpu else self._table.new_tensor(moments)

    def _flat(self, arm: Tensor, context: Tensor) -> Tensor:
        return flat_index((*self.rows, arm, context), self._table.shape[:-1]).flatten()

    def _single(self) -> Numbers:
        """The table of a single study, as `views` would give it."""
        return self._table.numpy() if self._table.is_cpu else self._table
