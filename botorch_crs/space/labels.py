"""Reading arms and contexts from the containers that users keep them in."""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set, Sized
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import SIZE_LIMIT, as_floats, brief, is_number, names_of
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.limits import as_size

Label: TypeAlias = Any
"""A user's name for an arm, a context, a row or a column, or a cell of a table. It may be any
object, and goes back to the user's code as it came."""


@dataclasses.dataclass(frozen=True)
class Count:
    """Arms or contexts that are only numbered, and the labels that a table gives them, if any."""

    size: int
    index: pd.Index | None = None

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.size))


@dataclasses.dataclass(frozen=True)
class Kind:
    """Stands for a dataclass in a key, and equals no text."""

    name: str


class Row(tuple[Label, ...]):
    """A row of a table of arms: a tuple whose cells can also be read by their columns' names."""

    _fields: Sequence[Label] = ()

    @classmethod
    def of(cls, cells: Iterable[Label], names: Sequence[Label]) -> "Row":
        row = cls(cells)
        row._fields = names
        return row

    def __getitem__(self, key: Label) -> Label:
        if isinstance(key, str) and key not in self._fields:
            raise KeyError(key)
        return super().__getitem__(self._fields.index(key) if isinstance(key, str) else key)

    def __getattr__(self, name: str) -> Label:
        if name not in self._fields:
            raise AttributeError(name)
        return self[name]


def plain(label: Label) -> Label:
    """The Python form of a label: scalars unwrapped, rows as tuples."""
    if type(label) in (float, int, str):
        return label
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64) and label.dtype == "m8[ns]":
        return pd.Timedelta(label)  # `tolist` would make it an integer.
    if isinstance(label, np.ndarray) and label.dtype.kind in "Mm":
        return tuple(map(plain, label)) if label.ndim else plain(label[()])
    if isinstance(label, Tensor | np.ndarray | np.generic | pd.Series):
        label = label.tolist()
    if type(label) in (list, tuple, Row):
        return tuple(plain(part) for part in label)
    return label


def key_of(label: Label) -> Hashable:
    """What a label is looked up by: dicts and dataclasses become tuples. May raise TypeError."""
    label = plain(label)
    if type(label) in (float, int, str):
        return label
    if isinstance(label, tuple):
        return tuple(map(key_of, label))
    if isinstance(label, Mapping):
        return dict, *(key_of(item) for item in sorted(label.items(), key=lambda x: str(x[0])))
    compares_fields = type(label).__eq__ is not object.__eq__ and not isinstance(label, Kind)
    if dataclasses.is_dataclass(label) and compares_fields:
        with suppress(TypeError, AttributeError):  # It may still have a hash of its own.
            fields = (field.name for field in dataclasses.fields(label) if field.compare)
            # By name, since running a notebook's cell again makes another class.
            kind = Kind(type(label).__qualname__)
            return kind, *(key_of(getattr(label, name)) for name in fields)
    key = frozenset(label) if isinstance(label, set) else label
    hash(key)
    return key


def cells_of(label: Label) -> tuple[Label, ...]:
    """The cells of a row, or a single label as a row of one."""
    return label if isinstance(label, tuple) else (label,)


def is_missing(cell: object) -> bool:
    """Whether `cell` is None, NaN, NA or NaT."""
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def is_blank(cell: object) -> bool:
    """Whether `cell` is missing, or text of nothing but spaces."""
    return not cell.strip() if isinstance(cell, str) else is_missing(cell)


def empty_rows(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Which rows have nothing but blanks, as spreadsheets leave some."""
    empty = np.full(len(table), table.shape[1] > 0)
    for _, cells in table.items():
        empty[empty] = [is_blank(cell) for cell in cells[empty].tolist()]
    return empty


def without_empty_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The other rows, with the whole numbers and booleans that the blanks made something else.

    The column that `read_csv` makes of a separator at the end of each line goes too.
    """
    is_padding = [
        str(label).startswith("Unnamed: ") and cells.isna().all() for label, cells in table.items()
    ]
    if any(is_padding):
        table = table.loc[:, np.logical_not(is_padding)]
    empty = empty_rows(table)
    if not empty.any():
        return table
    table = table[~empty].infer_objects()
    for position, (_, cells) in enumerate(table.items()):
        if cells.dtype == float and ((cells % 1 == 0) & (cells.abs() < 2**53)).all():
            table.isetitem(position, cells.astype("int64"))
    return table


def at_filled_rows(values: object, table: object, axis: int = 0) -> Any:
    """What goes with the rows of a table along an `axis`, less the entries of its empty rows."""
    values = as_pandas(values)
    table = as_pandas(table)
    if values is None or not isinstance(table, pd.DataFrame):
        return values
    empty = empty_rows(table)
    if not empty.any():
        return values
    if isinstance(values, Mapping) and axis:
        return {label: at_filled_rows(column, table) for label, column in values.items()}
    if isinstance(values, pd.Series | pd.DataFrame):
        gone = table.index[empty].difference(table.index[~empty])
        return values[~values.index.isin(gone)] if len(values) == len(table) else values
    if np.shape(values)[axis : axis + 1] != (len(table),):
        return values
    return np.compress(~empty, as_floats("A table", values), axis)


def is_count(value: object) -> bool:
    """Whether `value` stands for `range(value)`."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def are_numeric(labels: Iterable[Label]) -> bool:
    """Whether every label is a number or a row of numbers."""
    return all(is_number(part) for label in labels for part in cells_of(label))


def as_collection(name: str, given: Any, table: object = None) -> Any:
    """An ordered collection of 1 to `SIZE_LIMIT` items, from one, a count or an iterator.

    A count takes the labels of `table`, so that other tables are aligned with that one.
    """
    given = as_pandas(given)
    table = as_pandas(table)
    if isinstance(given, pd.DataFrame):
        given = without_empty_rows(given)
    if is_count(given):
        index = table.index if isinstance(table, pd.Series | pd.DataFrame) else None
        return Count(as_size(name, given), index)
    unordered = isinstance(given, Mapping | Set) and not isinstance(given, type({}.keys()))
    scalar = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    if unordered or scalar or not isinstance(given, Iterable):
        raise TypeError(f"{name}={brief(given)} is not a sequence; give a list, or a count.")
    if isinstance(given, range) or not isinstance(given, Sized):
        given = list(itertools.islice(given, SIZE_LIMIT + 1))
    if len(given) > SIZE_LIMIT:
        raise ValueError(f"{name} is too large; give at most {SIZE_LIMIT:,} of them.")
    if not len(given):
        raise ValueError(f"{name} is empty; give at least one.")
    return given


def items_of(collection: Iterable[Label]) -> list[Label]:
    """One item per arm or context, each in the form in which it was given."""
    if isinstance(collection, pd.DataFrame):
        rows = [row for _, row in collection.astype(object).iterrows()]
        dtypes = collection.dtypes
        return [row.astype(dtypes.iloc[0]) for row in rows] if dtypes.nunique() == 1 else rows
    if isinstance(collection, Tensor):
        return collection.tolist() if collection.ndim == 1 else list(collection.detach().clone())
    if isinstance(collection, np.ndarray):
        return list(map(plain, collection) if collection.ndim == 1 else collection.copy())
    return list(collection)


def take(collection: Any, rows: NDArray[np.int64]) -> Any:
    """The items at some positions, in a container of the same kind."""
    if isinstance(collection, pd.DataFrame | pd.Series):
        return collection.iloc[rows]
    return collection[rows] if hasattr(collection, "shape") else [collection[row] for row in rows]


def pick(row: Label, names: Iterable[Label]) -> tuple[Label, ...]:
    """The named parts of a Series, dict, record or named tuple."""
    fields = getattr(row, "_fields", None) if isinstance(row, tuple) else None
    return tuple(row[fields.index(name) if fields else name] for name in names)


def shared_names(rows: Sequence[Label]) -> list[Label] | None:
    """The names of the first row's parts, if every row has just those."""
    names = names_of(rows[0]) if len(rows) else None
    if names is None or len(set(names)) < len(names):
        return None
    return names if all(set(names_of(row) or ()) == set(names) for row in rows) else None


def read_features(name: str, given: object) -> NDArray[np.float64]:
    """A finite `n x d` array from n numbers or n rows."""
    if isinstance(given, list | tuple):
        names = shared_names(given)
        given = [pick(row, names) for row in given] if names else given
    array = as_floats(name, given)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {array.shape}; give n numbers, or an n x d table.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains {array[~np.isfinite(array)][0]}; give finite numbers.")
    return array[:, None] if array.ndim == 1 else array


def nearest_label(label: Label, labels: Sequence[Label]) -> Label:
    """The label that a mistaken one most likely meant."""
    with suppress(TypeError, ValueError, OverflowError):  # Unless all are rows of numbers.
        return min(labels, key=lambda known: math.dist(cells_of(known), cells_of(label)))
    text = str(label).casefold()[:200]
    return max(
        labels[:10_000],
        key=lambda known: difflib.SequenceMatcher(None, text, str(known).casefold()).ratio(),
    )


def label_column(labels: Sequence[Label], positions: Iterable[int]) -> pd.Series:
    """A table column of labels, with none turned into another type. Position −1 is no label."""
    chosen = [labels[position] if position >= 0 else None for position in positions]
    has_one_type = len(set(map(type, chosen))) == 1
    return as_column(chosen) if has_one_type else pd.Series(chosen, dtype=object)


def as_column(cells: Sequence[Label]) -> pd.Series:
    """Cells as the type that pandas infers, unless that is Arrow's text and cannot hold them."""
    try:
        return pd.Series(list(cells))
    except UnicodeEncodeError:
        return pd.Series(list(cells), dtype=object)
