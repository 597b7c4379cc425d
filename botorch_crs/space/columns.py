"""The columns of a table of contexts or arms: their kinds, and their cells as numbers."""

import math
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from botorch_crs._utils.checks import brief, is_number, warn
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import Label, is_blank, key_of, nearest_label, plain
from botorch_crs.space.matching import parse

NUMBER = "number"
LOG = "log"
DATE = "date"
ZONED_DATE = "zoned date"
DURATION = "duration"
TIME = "time"
ORDERED = "ordered"
LEVELS = "levels"

_PERIOD = re.compile(r"\d{4}(-(0[1-9]|1[0-2])|Q[1-4])")
_REMEDIES = {
    NUMBER: "a finite number",
    LOG: "a finite number",
    DATE: "a date without a time zone",
    ZONED_DATE: "a date with a time zone",
    DURATION: "a duration",
    TIME: "a time of day",
}


@dataclass(frozen=True)
class Column:
    """How one column's cells become a feature.

    A date is its days since 1970, a duration its seconds, a time of day its seconds since midnight,
    and a level its position in `levels`.

    Attributes:
        scale: For the kind "log": the kernels see asinh(x / scale). Well above `scale` that is a
            logarithm, and it still has a value at 0 and below.
    """

    kind: str = NUMBER
    levels: tuple[Label, ...] = ()
    scale: float = 0.0

    def read(self, cell: Label) -> tuple[Label, float]:
        """A cell, which may have been through a CSV file, as the column has it; and its feature."""
        if is_blank(cell):
            return self._level(cell, required=True)
        if self.kind in (ORDERED, LEVELS):
            return self._level(plain(cell))
        value = parse(cell) if isinstance(cell, str) else plain(cell)
        if self.kind == DATE and isinstance(value, str) and _PERIOD.fullmatch(value):
            value = pd.Period(value)
        if kind_of(value) != (NUMBER if self.kind == LOG else self.kind):
            raise ValueError(f"is not {_REMEDIES[self.kind]}; correct it")
        # Text keeps its spelling, for a column that the simulator gets as text.
        read = cell if isinstance(cell, str) and self.kind not in (NUMBER, LOG) else value
        if self.kind == DURATION:
            return read, value.total_seconds()
        if self.kind == TIME:
            return (
                read,
                3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6,
            )
        if self.kind in (NUMBER, LOG):
            return read, float(value)
        moment = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
        return read, moment.timestamp() / 86_400

    def knows(self, cell: Label) -> bool:
        """False for a level that is not among `levels`."""
        return not self.levels or self._axis.exact(cell) is not None

    def _level(self, cell: Label, *, required: bool = False) -> tuple[Label, float]:
        found = self._axis.matches(cell) if self.levels else []
        if len(found) == 1:
            return self.levels[found[0]], found[0]
        if found:
            options = brief([self.levels[position] for position in found])
            raise ValueError(f"may be any of {options}; read a CSV file with dtype=str")
        if required:
            raise ValueError("is NaN or missing; fill it in, or remove the row")
        if self.kind == ORDERED:
            return cell, (len(self.levels) - 1) / 2
        # Kernels only ask whether two codes are equal, so any code of the level's own will do.
        return cell, -1.0 - zlib.crc32(ascii(key_of(cell)).encode())

    @cached_property
    def _axis(self) -> Axis:
        return Axis("level", self.levels)


class Cells(NamedTuple):
    """A table that was read: a list of cells per column, and `n x d` features."""

    columns: list[list[Label]]
    features: NDArray[np.float64]

    @property
    def rows(self) -> list[tuple[Label, ...]]:
        """The n rows."""
        return list(zip(*self.columns, strict=True))


class Columns(tuple[Column, ...]):
    """The d columns of a table."""

    @property
    def are_numbers(self) -> bool:
        """Whether the features are the cells themselves."""
        return all(column.kind in (NUMBER, LOG) for column in self)

    @cached_property
    def categorical(self) -> list[int]:
        """The positions of the columns whose levels have no order."""
        return [position for position, column in enumerate(self) if column.kind == LEVELS]

    @cached_property
    def log_scales(self) -> dict[int, float]:
        """The `scale` of each column of the kind "log", by position."""
        return {j: column.scale for j, column in enumerate(self) if column.kind == LOG}

    def read(self, name: str, table: pd.DataFrame) -> Cells:
        """The cells and features of a table with these columns. An error names the faulty cell."""
        columns = []
        features = np.empty(table.shape)
        for j, (column, (label, cells)) in enumerate(zip(self, table.items(), strict=True)):
            own, features[:, j] = read_column(column, name, label, cells)
            columns.append(own)
        return Cells(columns, features)

    def warn_of_new_levels(self, name: str, table: pd.DataFrame, cells: Cells) -> None:
        """Name the nearest known level, so that a typo shows. `cells` are those of `table`."""
        for column, (label, given), own in zip(self, table.items(), cells.columns, strict=True):
            for row in np.flatnonzero(given.isna())[:1]:
                warn(
                    f"Row {plain(table.index[row])!r} of {name} has a blank in column {label!r}. "
                    f"Blanks are taken for the level {brief(own[row])}, since that is what "
                    "`read_csv` makes of it."
                )
            levels = distinct(own) if column.levels else ()
            new = [cell for cell in levels if not column.knows(cell)]
            if new:
                more = f", and {len(new) - 1:,} more" if len(new) > 1 else ""
                warn(
                    f"Column {label!r} of {name} has the level {brief(new[0])}, which the space "
                    f"lacks{more}. The nearest known one is "
                    f"{brief(nearest_label(new[0], column.levels))}. A new level gets only what "
                    "the levels share."
                )

    def grown(self, name: str, table: pd.DataFrame) -> "Columns":
        """With the levels that are new in `table`."""
        columns = []
        for column, (label, cells) in zip(self, table.items(), strict=True):
            read = read_column(column, name, label, cells)[0] if column.levels else []
            new = distinct(cell for cell in read if not column.knows(cell))
            if new and column.kind == ORDERED:
                column = _reordered(column, name, label, cells, new[0])
            elif new:
                column = replace(column, levels=(*column.levels, *new))
            columns.append(column)
        return Columns(columns)

    def warp(self, points: Tensor) -> Tensor:
        """`... x d` features with the columns of the kind "log" on that scale."""
        return warped(points, self.log_scales)

    def distances(self, points: Tensor, others: Tensor, known: Tensor) -> Tensor:
        """Between n and m features, `n x m`. The range of a column among the `known` features
        counts 1, and so does another level."""
        levels = self.categorical
        low, high = self.warp(known).aminmax(dim=0)
        scale = (high - low).where(high > low, 1.0).reciprocal()
        scale[levels] = 0
        left, right = ((self.warp(x) - low) * scale for x in (points, others))
        apart = torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")
        if not levels:
            return apart
        return (apart.square() + torch.cdist(points[:, levels], others[:, levels], p=0)).sqrt()

    def one_hot(
        self, values: NDArray[np.float64], features: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """`n x d` values, with an indicator per level in place of each categorical column."""
        parts = [
            features[:, [j]] == np.arange(len(column.levels))
            if column.kind == LEVELS
            else values[:, [j]]
            for j, column in enumerate(self)
        ]
        return np.hstack(parts).astype(float)


def warped(points: Tensor, scales: dict[int, float]) -> Tensor:
    """`... x d` points, with asinh(x / scale) in the columns that have a scale."""
    if not scales:
        return points
    parts = enumerate(points.unbind(-1))
    return torch.stack([(x / scales[j]).asinh() if j in scales else x for j, x in parts], -1)


def read_column(
    column: Column, name: str, label: Label, cells: pd.Series
) -> tuple[list[Label], ArrayLike]:
    """`Column.read` of each cell of the column `label` of the argument `name`."""
    is_numeric = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf"
    if is_numeric and column.kind in (NUMBER, LOG) and np.isfinite(cells).all():
        return cells.tolist(), cells.to_numpy(float)
    found = []
    remembered: dict[object, tuple[Label, float]] = {}
    for row, cell in zip(cells.index, cells.tolist(), strict=True):
        try:
            key = type(cell), key_of(cell)
            if key not in remembered:
                remembered[key] = column.read(cell)
        except TypeError:
            raise _faulty(name, label, row, cell, "is no label; give text or a number") from None
        except ValueError as error:
            raise _faulty(name, label, row, cell, str(error)) from None
        found.append(remembered[key])
    return [cell for cell, _ in found], [feature for _, feature in found]


def _faulty(name: str, label: Label, row: Label, cell: Label, complaint: str) -> ValueError:
    return ValueError(
        f"Row {plain(row)!r} of {name} has {brief(cell)} in column {label!r}, which {complaint}."
    )


def kind_of(value: Label) -> str:
    """The kind of column that a value belongs in."""
    if is_number(value) and math.isfinite(value):
        return NUMBER
    if isinstance(value, date | pd.Period):
        return DATE if getattr(value, "tzinfo", None) is None else ZONED_DATE
    if isinstance(value, time) and value.tzinfo is None:
        return TIME
    return DURATION if isinstance(value, timedelta) else LEVELS


def distinct(cells: Iterable[Label]) -> tuple[Label, ...]:
    """Each level once, in order of appearance."""
    return tuple({key_of(cell): plain(cell) for cell in cells}.values())


def _reordered(column: Column, name: str, label: Label, cells: pd.Series, new: Label) -> Column:
    order = distinct(cells.dtype.categories) if getattr(cells.dtype, "ordered", False) else ()
    if tuple(filter(column.knows, order)) != column.levels:
        raise ValueError(
            f"Column {label!r} of {name} has the level {brief(new)}, which has no place in the "
            f"order {brief(column.levels)}; give an ordered Categorical that has them all."
        )
    return replace(column, levels=order)
