"""Paired data: the outcomes of all arms, side by side for each replication of each context."""

import copy
import math
from collections.abc import Hashable, Iterable

import torch
from torch import Tensor

from botorch_crs._utils.batching import UpdatedInPlace, views
from botorch_crs.observations.observation import NO_STREAM, Items, Observation


class Streams(UpdatedInPlace):
    """A table for each of R studies, with a row per set of common random numbers.

    Attributes:
        position: How far each pair has come along its context's own streams, in replications,
            `... x K x C`.
    """

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self.position = torch.zeros(shape, dtype=torch.long, device=device)
        studies = math.prod(shape[:-2])
        arms, contexts = shape[-2:]
        self._values = torch.zeros(studies, 0, arms, dtype=torch.float64, device=device)
        self._contexts = self.position.new_zeros(studies, 0)
        self._length = 0
        # A single study finds the rows of a stream by its name, and a batch by its position.
        self._first_rows: dict[tuple[int, Hashable], int] = {}
        self._rows_at = self.position.new_zeros(studies, contexts, 0)
        self._rows_used = self.position.new_zeros(studies, 1)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_first_rows": dict(self._first_rows)}

    @property
    def values(self) -> Tensor:
        """`R x N x K`; NaN where an arm lacks the row."""
        return self._values[:, : self._length]

    @property
    def contexts(self) -> Tensor:
        """The context of each row, `R x N`."""
        return self._contexts[:, : self._length]

    def add(self, observation: Observation) -> Tensor:
        """Record an observation, and return its rows, `... x n x K`."""
        if self.position.ndim == 2:
            block = self._put(observation)  # This may replace the table by a larger one.
            return self._values[0, block]
        assert isinstance(observation.stream, Tensor)
        arm = observation.arm.reshape(-1, 1)
        context = observation.context.reshape(-1, 1)
        start = observation.stream.reshape(-1, 1)
        alone = start == NO_STREAM
        start = start.clamp_min(0)
        values = observation.values.flatten(1).T
        study = torch.arange(len(values), device=values.device)[:, None]
        positions = start + torch.arange(values.shape[1], device=values.device)
        self._rows_at = _at_least(self._rows_at, 2, int(positions.max()) + 1, -1)
        known = self._rows_at[study, context, positions]
        new = (known < 0) | alone
        rows = known.where(~new, self._rows_used + new.cumsum(1) - 1)
        self._rows_at[study, context, positions] = known.where(alone, rows)
        self._rows_used += new.sum(1, keepdim=True)
        self._make_room(int(self._rows_used.max()))
        self._values[study, rows, arm] = values
        self._contexts[study, rows] = context
        position = self.position.flatten(0, -3)
        reached = (start + values.shape[1]).where(~alone, position[study, arm, context])
        position[study, arm, context] = reached
        return self._values[study, rows].unflatten(0, self.position.shape[:-2])

    def extend(self, observations: Iterable[Observation]) -> None:
        """Record observations of a single study."""
        for observation in observations:
            self._put(observation)

    def without(self, pairs: Tensor) -> "Streams":
        """A copy in which the pairs of a `... x K x C` mask have no values."""
        other = copy.copy(self)  # `UpdatedInPlace` gives it tensors of its own.
        other.values[self.by_row(pairs.reshape(-1, *pairs.shape[-2:]).mT)] = math.nan
        return other

    def by_context(self, rows: Tensor) -> Tensor:
        """The sums of `R x N x K` entries over the rows of each context, `R x C x K`."""
        sums = rows.new_zeros(len(rows), self.position.shape[-1], rows.shape[-1])
        return sums.scatter_add_(1, self.contexts[..., None].expand_as(rows), rows)

    def by_row(self, grid: Tensor) -> Tensor:
        """For `R x C x m` entries, those of each row's context, `R x N x m`."""
        return grid.gather(1, self.contexts[..., None].expand(-1, -1, grid.shape[-1]))

    def _put(self, observation: Observation) -> slice | list[int]:
        """Record an observation of a single study, and return its rows."""
        arm, context, own, stream = observation
        if isinstance(stream, Items):
            return self._put_items(observation, stream)
        first = self._length
        if stream is not None:
            first = self._first_rows.setdefault((context, stream), first)
        rows = slice(first, first + len(own))
        self._make_room(max(self._length, rows.stop))
        position, values, contexts = views(self.position, self._values, self._contexts)
        values[0, rows, arm] = own if self._values.is_cpu else self._values.new_tensor(own)
        contexts[0, rows] = context
        if isinstance(stream, int):
            position[arm, context] = max(stream + len(own), position[arm, context])
        return rows

    def _put_items(self, observation: Observation, items: Items) -> list[int]:
        """Each item has a row, in whichever trial it comes."""
        arm, context, own, _ = observation
        taken = {item: x for item, x in zip(items, own, strict=True) if not math.isnan(x)}
        rows = [self._first_rows.setdefault((context, x), len(self._first_rows)) for x in taken]
        self._make_room(len(self._first_rows))
        position, values, contexts = views(self.position, self._values, self._contexts)
        own = list(taken.values())
        values[0, rows, arm] = own if self._values.is_cpu else self._values.new_tensor(own)
        contexts[0, rows] = context
        position[arm, context] += len(rows)
        return rows

    def _make_room(self, length: int) -> None:
        self._values = _at_least(self._values, 1, length, math.nan)
        self._contexts = _at_least(self._contexts, 1, length, 0)
        self._length = length


def _at_least(table: Tensor, dim: int, size: int, fill: float) -> Tensor:
    """`table`, padded along `dim` if need be; by doubling, so that growth costs little."""
    if table.shape[dim] >= size:
        return table
    shape = list(table.shape)
    shape[dim] = max(size - shape[dim], shape[dim])
    return torch.cat([table, table.new_full(shape, fill)], dim)
