"""Independent beliefs of any shape: a table per pair, beside its moments."""

import copy
from collections.abc import Callable, Iterable
from typing import Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.independent import IndependentBelief
from botorch_crs.beliefs.tables import KNOTS, Table


class Shapes:
    """Each pair's standardised posterior, tabulated only once something needs more than moments.

    Args:
        records: All that each pair's posterior depends on, `pairs x width`.
        tabulate: Maps some of those rows to their tables.
    """

    def __init__(self, records: Tensor, tabulate: Callable[[Tensor], Table]) -> None:
        self._records, self._tabulate = records, tabulate
        self._stale = torch.ones_like(records[:, 0], dtype=torch.bool)
        self._table: Table | None = None

    @property
    def table(self) -> Table:
        """`pairs x KNOTS`."""
        if len(pairs := self._stale.nonzero()[:, 0]):
            records = self._records[pairs]
            self.replace(pairs, records, self._tabulate(records))
        assert self._table is not None
        return self._table

    def replace(self, pairs: Tensor, records: Tensor, table: Table | None) -> None:
        """Take new records of some pairs, and their tables if those are at hand."""
        self._records[pairs], self._stale[pairs] = records, table is None
        if table is not None:
            if self._table is None:
                self._table = Table(*(x.new_empty(len(self._records), KNOTS) for x in table))
            for whole, part in zip(self._table, table, strict=True):
                whole[pairs] = part

    def pick(self, pairs: Tensor) -> Self:
        """A copy with these pairs alone."""
        other = copy.copy(self)
        other._records, other._stale = self._records[pairs], self._stale[pairs]
        other._table = None if self._table is None else self._table.at(pairs)
        return other


class TabulatedBelief(IndependentBelief):
    """A pair's mean is `mean` + √`variance` times a variate of its own `table`.

    So a pending sample narrows the distribution about its mean, and keeps its shape.
    """

    def __init__(
        self, mean: Tensor, variance: Tensor, count: Tensor, noise: Tensor, shapes: Shapes
    ):
        super().__init__(mean, variance, count, noise)
        self._shapes = shapes
        self._shapes_are_shared = False

    @property
    def table(self) -> Table:
        """The standardised posteriors, `... x K x C x KNOTS`."""
        return Table(*(x.view(*self.mean.shape, KNOTS) for x in self._shapes.table))

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        standard = self.table.quantile(standard_normal((*self.mean.shape, size), generator))
        return torch.addcmul(self.mean, self.variance.sqrt(), standard.movedim(-1, 0))

    def revise(
        self, pairs: Tensor, moments: Iterable[Tensor], records: Tensor, table: Table | None
    ) -> None:
        """Overwrite the mean, variance, count, noise and shape of `pairs`, counted through."""
        if self._shapes_are_shared:
            self._shapes = self._shapes.pick(self._positions().flatten())
            self._shapes_are_shared = False
        self._shapes.replace(pairs, records, table)
        for name, moment in zip(self._updated, moments, strict=True):
            getattr(self, name).put_(pairs, moment)

    def renewed(self) -> Self:
        """A successor with the same tensors, and no `changes` yet."""
        return self._copy({})

    def expecting(self, pending: Iterable[tuple[Index, Index]]) -> Self:
        # Until either is revised, what one of the two tabulates serves the other too.
        self._shapes_are_shared = True
        return super().expecting(pending)

    def take(self, studies: Tensor) -> Self:
        other = super().take(studies)
        other._shapes = self._shapes.pick(self._positions()[studies].flatten())
        return other

    def _positions(self) -> Tensor:
        return torch.arange(self.mean.numel(), device=self.mean.device).view(self.mean.shape)
