"""Independent beliefs of any shape: a table per pair, beside its moments."""

import math
from collections.abc import Callable, Iterable
from typing import Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, UpdatedInPlace, in_chunks
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs.independent import IndependentBelief
from botorch_crs.beliefs.quantile_tables import KNOTS, Table
from botorch_crs.beliefs.race import BRIDGE_KNOTS, Race
from botorch_crs.space.selection import best_arms

_WIDEST_STRIDE = 12


class Shapes(UpdatedInPlace):
    """Each pair's standardised posterior, tabulated only once something needs more than moments.

    Args:
        records: All that each pair's posterior depends on, `pairs x width`.
        tabulate: Maps some of those rows to their tables.
    """

    def __init__(self, records: Tensor, tabulate: Callable[[Tensor], Table]) -> None:
        self._records = records
        self._tabulate = tabulate
        self._stale = torch.ones_like(records[:, 0], dtype=torch.bool)
        self._columns: list[Tensor] = []

    @property
    def table(self) -> Table:
        """`pairs x KNOTS`."""
        pairs = self._stale.nonzero()[:, 0]
        if len(pairs):
            records = self._records[pairs]
            self.replace(pairs, records, self._tabulate(records))
        return Table(*self._columns)

    def replace(self, pairs: Tensor, records: Tensor, table: Table | None) -> None:
        """Take new records of some pairs, and their tables if those are at hand."""
        self._records[pairs] = records
        self._stale[pairs] = table is None
        if table is not None:
            self._columns = self._columns or [x.new_empty(len(self._records), KNOTS) for x in table]
            for whole, part in zip(self._columns, table, strict=True):
                whole[pairs] = part

    def pick(self, pairs: Tensor) -> "Shapes":
        """A copy with these pairs alone."""
        other = Shapes(self._records[pairs], self._tabulate)
        other._stale = self._stale[pairs]
        other._columns = [column[pairs] for column in self._columns]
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

    def chance_right(self, arm: Tensor, feasible: Tensor, delta: float) -> Tensor:
        return self.race(Race.chance_right, arm, feasible, delta)

    def chance_right_by_arm(self, feasible: Tensor, delta: float) -> Tensor:
        if delta:
            return super().chance_right_by_arm(feasible, delta)
        return self.race(Race.log_chances, best_arms(self.mean, feasible), feasible, 0.0).exp().mT

    def chances_of_beating(self, arm: Tensor, feasible: Tensor, delta: float) -> Tensor:
        return self.race(Race.chances_of_beating, arm, feasible, delta).mT

    def regret(self, arm: Tensor, feasible: Tensor) -> Tensor:
        return self.race(Race.regret, arm, feasible, 0.0)

    def race(
        self,
        measure: Callable[[Race], Tensor],
        leader: Tensor,
        running: Tensor,
        head_start: float,
        *,
        only: Tensor | None = None,
        knots: int = 4 * KNOTS,
    ) -> Tensor:
        """A method of `Race` in every context: `... x C`, or `... x C x K` with a value per arm.

        Args:
            leader: `... x C`.
            running: The pairs that take part, `K x C`.
            only: A mask, `... x C`, of the n contexts wanted. The result is then `n` or `n x K`.
            knots: About how many of the rivals' knots to use.
        """
        arms = self.mean.shape[-2]
        stride = min(math.ceil(arms * KNOTS / knots), _WIDEST_STRIDE)
        table = Table(*(column.transpose(-3, -2) for column in self.table))

        def run(places: Tensor) -> tuple[Tensor]:
            at = places.unbind(-1)
            race = Race(
                table.at(at),
                mean=self.mean.mT[at],
                deviation=self.variance.mT[at].sqrt(),
                running=running.T[at[-1]],
                leader=leader[at][:, None],
                head_start=head_start,
                stride=stride,
            )
            return (measure(race),)

        wanted = torch.ones_like(leader, dtype=torch.bool) if only is None else only
        numbers = 3 * arms * (KNOTS + BRIDGE_KNOTS + arms * KNOTS // stride)
        (found,) = in_chunks(run, wanted.nonzero(), numbers_each=32 * numbers)
        return found.unflatten(0, leader.shape) if only is None else found

    def revise(
        self, pairs: Tensor, moments: Iterable[Tensor], records: Tensor, table: Table | None
    ) -> None:
        """Overwrite the mean, variance, count, noise and shape at flat positions."""
        if self._shapes_are_shared:
            self._shapes = self._shapes.pick(self._positions().flatten())
            self._shapes_are_shared = False
        self._shapes.replace(pairs, records, table)
        for name, moment in zip(self._updated, moments, strict=True):
            getattr(self, name).put_(pairs, moment)

    def renewed(self) -> Self:
        """A successor with the same tensors, and no `changes` yet."""
        return self._copy({})

    def expecting(self, pending: Iterable[tuple[Index, ...]]) -> Self:
        # Until either is revised, what one of the two tabulates serves the other too.
        self._shapes_are_shared = True
        return super().expecting(pending)

    def take(self, studies: Tensor) -> Self:
        other = super().take(studies)
        other._shapes = self._shapes.pick(self._positions()[studies].flatten())
        return other

    def _positions(self) -> Tensor:
        return torch.arange(self.mean.numel(), device=self.mean.device).view(self.mean.shape)
