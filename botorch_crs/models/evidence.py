"""All that a model has been told, as one value."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Moments, Statistics
from botorch_crs.observations.streams import Streams


class Added(NamedTuple):
    """An observation that was just taken.

    Attributes:
        rows: Its rows of `Streams`, `... x n x K`; None without pairing.
    """

    moments: Moments
    rows: Tensor | None


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data of a study, or of a batch of them. Only `add` and `extend` change it, in place.

    Its grids are `... x K x S`, on S *sites*: the C contexts of the space, and then any outside it
    that have data.

    Attributes:
        statistics: The count, mean and central moments of each pair.
        streams: The paired outcomes, side by side; None without pairing.
        sites: Their features, `S x d`.
        contexts: C.
        sign: −1 if smaller is better. The data keep the user's sign.
        samples_outside: How many samples are at sites outside the space.
        pool_sizes: The items of each context, `C` float64, if the means are those of finite pools.
    """

    statistics: Statistics
    streams: Streams | None
    sites: Tensor
    contexts: int
    sign: float
    samples_outside: int = 0
    pool_sizes: Tensor | None = None

    @classmethod
    def empty(cls, shape: tuple[int, ...], contexts: Tensor, sign: float) -> "Evidence":
        """Without pairing, for grids of this `shape` and contexts with these features."""
        return cls(Statistics(shape, contexts.device), None, contexts, len(contexts), sign)

    @property
    def count(self) -> Tensor:
        """The samples of each pair, `... x K x S`."""
        return self.statistics.count

    @property
    def samples_inside(self) -> int:
        """The samples at the space's own contexts, in each study."""
        return self.statistics.total - self.samples_outside

    def paired(self) -> "Evidence":
        """Empty evidence, as one that also keeps its streams."""
        return replace(self, streams=Streams(self.count.shape, self.sites.device))

    def on_sites(self, sites: Tensor, samples_outside: int) -> "Evidence":
        """A single study's empty evidence, with room for more sites."""
        shape = len(self.count), len(sites)
        return replace(
            self,
            statistics=Statistics(shape, sites.device),
            streams=self.streams and Streams(shape, sites.device),
            sites=sites,
            samples_outside=samples_outside,
        )

    def add(self, observation: Observation) -> Added:
        """Take one observation."""
        moments = self.statistics.add(observation)
        return Added(moments, None if self.streams is None else self.streams.add(observation))

    def extend(self, observations: Sequence[Observation]) -> None:
        """Take many observations of a single study, to the same bits as `add`."""
        self.statistics.extend(observations)
        if self.streams is not None:
            self.streams.extend(observations)

    def position(self, arm: Index, context: Index) -> Index:
        """How far a pair has come along its context's own streams. None without pairing."""
        if self.streams is None:
            return None
        position = self.streams.position[(*self.statistics.rows, arm, context)]
        return position if self.statistics.rows else int(position)

    def without(self, pairs: Tensor) -> "Evidence":
        """A copy in which the pairs of a `... x K x S` mask have no data."""
        streams = self.streams and self.streams.without(pairs)
        return replace(self, statistics=self.statistics.without(pairs), streams=streams)

    def copy(self) -> "Evidence":
        """One that further observations, of either, leave alone."""
        return replace(self, statistics=copy.copy(self.statistics), streams=copy.copy(self.streams))

    def inside(self, grid: Tensor) -> Tensor:
        """The part of a `... x K x S` grid that is on the space, `... x K x C`."""
        return grid[..., : self.contexts]
