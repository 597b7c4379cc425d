"""The arms or the contexts of a space, and where a label is among them."""

import copy
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_crs._utils.checks import brief, is_number, names_of
from botorch_crs.space import labels
from botorch_crs.space.cell_types import converted
from botorch_crs.space.labels import Label, cells_of, key_of, plain
from botorch_crs.space.matching import RoundedKeys, parse_row, text_differs, through_text


class Axis:
    """Labels in order, each of which may be a row of features.

    Args:
        kind: "arm", "context", or the "level" of a column.
        given: What `labels.as_collection` returned.

    Attributes:
        items: Each as it was given.
        labels: Their plain forms.
        counted: Whether there is only a count, and no labels of the user's.
        index: That of the DataFrame or Series given, or of the table that labels a count; or None.
        columns: Those of the DataFrame given, or None.
        names: The features' names, from columns, fields or levels; or None.
        shown: The names of the columns that show a label in returned tables.
    """

    def __init__(self, kind: str, given: Any) -> None:
        self.kind = kind
        self.counted = isinstance(given, labels.Count)
        self.items = [dict(x) if type(x) is dict else x for x in labels.items_of(given)]
        self.index = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
        if self.counted and given.index is not None and set(given.index) != set(self.items):
            self.index = given.index if len(given.index) == len(given) else None
        self.columns = list(given.columns) if isinstance(given, pd.DataFrame) else None
        self.names = self.columns
        self.shown: list[Label] = self.columns or [kind]
        rows = self.items
        if isinstance(given, pd.MultiIndex) and None not in given.names:
            self.names = list(given.names)
        elif isinstance(given, np.ndarray):
            self.names = names_of(given)
        elif self.columns is None and not isinstance(rows[0], Mapping):
            self.names = labels.shared_names(rows)
            if self.names and isinstance(rows[0], pd.Series):
                rows = [labels.pick(row, self.names) for row in rows]
        self.labels = [plain(row) for row in rows]
        self._positions: dict[Hashable, int] = {}
        for position, label in enumerate(self.labels):
            self._enter(position, label)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def namings(self) -> list[list[Label]]:
        """The lists of names by which a row's features may be given."""
        namings = [self.names, self.shown] if self.names else [self.shown]
        return [*namings, [self.kind]] if self.shows_whole else namings

    @cached_property
    def shows_whole(self) -> bool:
        """Whether tables also have each row as a tuple, as they did in release 0.1."""
        several = len(self.columns or ()) > 1 and self.kind not in self.shown
        return several and not labels.are_numeric(self.labels)

    def extended(self, items: list[Label]) -> "Axis":
        """With further items. A Series among them gives its name to the index."""
        other = self.part(0)
        size = len(self)
        for position, item in enumerate(items, size):
            if isinstance(item, pd.Series) and (item.name is None or is_default(self.index)):
                item = item.rename(position)
            other.items.append(item)
            other.labels.append(plain(item))
            other._enter(position, other.labels[-1])
        if is_default(self.index):
            other.index = pd.RangeIndex(len(other))
        elif self.index is not None:
            names = [getattr(x, "name", j) for j, x in enumerate(other.items[size:], size)]
            other.index = self.index.append(pd.Index(names))
            if other.index.nlevels == self.index.nlevels:
                other.index = other.index.set_names(self.index.names)
        return other

    def part(self, start: int, stop: int | None = None) -> "Axis":
        """A copy with the labels from position `start` to before `stop`."""
        other = object.__new__(Axis)
        span = slice(start, stop)
        for name in ("kind", "counted", "columns", "names", "shown"):
            setattr(other, name, getattr(self, name))
        other.items = self.items[span]
        other.labels = self.labels[span]
        other.index = None if self.index is None else self.index[span]
        if is_default(self.index):
            other.index = pd.RangeIndex(len(other))
        other._positions = {key_of(label): position for position, label in enumerate(other.labels)}
        return other

    def label_at(self, position: int) -> Label:
        """A label that a simulator may change. A row of a table can be read by name."""
        label = self.labels[position]
        return fresh(label) if self.columns is None else labels.Row.of(label, self.columns)

    def row_like(self, cells: tuple[Label, ...]) -> tuple[Label, ...]:
        """A row of cells, each of the type that its column has here."""
        return tuple(map(converted, cells, self._examples)) if self._examples else cells

    def item_like(self, cells: tuple[Label, ...], name: Label = None) -> Label:
        """A row of cells in the form of the items, which is what a simulator expects."""
        first = self.items[0]
        cells = self.row_like(cells)
        if isinstance(first, pd.Series):
            row = pd.Series(cells, self.names or first.index, object, name)
            return row if first.dtype == object else row.infer_objects()
        if isinstance(first, Tensor):
            return (first if first.is_floating_point() else first.double()).new_tensor(cells)
        if isinstance(first, np.ndarray):
            return np.array(cells, first.dtype if first.dtype.kind == "f" else None)
        if isinstance(first, list | tuple):
            return getattr(first, "_make", list if isinstance(first, list) else tuple)(cells)
        return cells[0]

    def by_name(self, name: str, value: Any) -> Any:
        """Named features in this axis's order: a tuple for a row, a DataFrame for a DataFrame.

        What has no names, or none that could be compared with these, is returned as it is.
        """
        given = names_of(value)
        if given is None:
            return value
        for names in self.namings:
            if set(names) <= set(given):
                return (
                    value[names] if isinstance(value, pd.DataFrame) else labels.pick(value, names)
                )
        if self.columns is None and set(given) == set(range(len(given))):
            order = range(len(given))
            return value[list(order)] if hasattr(value, "columns") else labels.pick(value, order)
        if self.names is None and not set(given) & set(self.shown):
            return value
        names = self.namings[0]
        # `itertuples` replaces a name that is no identifier by its position.
        if given == [x if x in given else f"_{j}" for j, x in enumerate(names)]:
            return tuple(value)
        missing = [x for x in names if x not in given]
        raise ValueError(f"{name} lacks the column(s) {missing}; give all of {names}.")

    def exact(self, label: Label) -> int | None:
        """The position of the label that equals this one, if there is one."""
        try:
            key = self._key(label)
        except (TypeError, ValueError):
            return None
        found = (self._positions.get(form) for form in (key, (key,), _unwrapped(key)))
        return next((position for position in found if position is not None), None)

    def position(self, label: Label) -> int:
        """The position of a label. Numbers match up to float32 rounding."""
        if type(label) in (float, int, str) and label in self._positions:
            return self._positions[label]
        position = self.exact(label)
        if position is not None:
            return position
        try:
            found = self._rounded.find(_unwrapped(self._key(label)))
        except TypeError:
            found = []
        return self.only(label, found)

    def candidates(self, cell: Label) -> list[int]:
        """The positions of the labels that a table's cell may stand for, even after a CSV file."""
        try:
            key = _unwrapped(self._key(cell))
        except (TypeError, ValueError):
            return []
        found = self._spellings.get(key, set()) if isinstance(key, str) else self._rounded.find(key)
        if found and not is_number(key):  # A number may have been text, such as "007".
            return sorted(found)
        key = _unwrapped(parse_row(key)) if isinstance(key, str) else key
        alike = self._written.find(through_text(key))
        return sorted({*found, *(p for p in alike if not text_differs(self._keys[p], key))})

    def matches(self, cell: Label) -> list[int]:
        """The position of the label that equals a cell, or if there is none, its `candidates`."""
        position = self.exact(cell)
        return self.candidates(cell) if position is None else [position]

    def only(self, label: Label, found: list[int]) -> int:
        """The one position found for a label. None, or several, is an error."""
        if len(found) == 1:
            return found[0]
        label = plain(label)
        if found:
            raise ValueError(
                f"The {self.kind} {brief(label)} is ambiguous: it may be any of "
                f"{brief([self.labels[p] for p in found])}. Give it exactly; read a CSV file with "
                "dtype=str and keep_default_na=False."
            )
        nearest = labels.nearest_label(label, self.labels)
        given_text = brief(label)
        nearest_text = brief(nearest)
        if unicodedata.normalize("NFKC", given_text) == unicodedata.normalize("NFKC", nearest_text):
            given_text = ascii(label)  # They would look the same.
            nearest_text = ascii(nearest)
        hint = f"The nearest is {nearest_text}."
        kind = type(label)
        if kind is not type(nearest) and kind.__qualname__ == type(nearest).__qualname__:
            hint += f" Their class {kind.__name__} was defined again since the space was made."
        raise ValueError(f"Unknown {self.kind} {given_text}; use one from the space. {hint}")

    def _key(self, label: Label) -> Hashable:
        is_label = isinstance(label, Mapping) and self.names is None
        return key_of(label if is_label else self.by_name(self.kind, label))

    def _enter(self, position: int, label: Label) -> None:
        name = f"{self.kind}s"
        if any(map(labels.is_missing, cells_of(label))):
            raise ValueError(
                f"{name}[{position}]={brief(label)} is NaN or missing; remove it or fill it in."
            )
        try:
            first = self._positions.setdefault(key_of(label), position)
        except TypeError:
            raise TypeError(
                f"{name}[{position}]={brief(label)} is not hashable; use text, numbers, tuples, "
                "dicts or dataclasses."
            ) from None
        if first != position:
            raise ValueError(
                f"{name} has the duplicate {brief(label)}, at positions {first} and {position}; "
                "list each one once."
            )

    @cached_property
    def _examples(self) -> list[Label]:
        """A cell of each column, or None for a column that has several types."""
        rows = list(map(cells_of, self.labels))
        if len(set(map(len, rows))) > 1:
            return []
        columns = zip(*rows, strict=True)
        return [cells[0] if len(set(map(type, cells))) == 1 else None for cells in columns]

    @cached_property
    def _keys(self) -> list[Hashable]:
        return [_unwrapped(key) for key in self._positions]

    @cached_property
    def _rounded(self) -> RoundedKeys:
        return RoundedKeys(self._keys)

    @cached_property
    def _written(self) -> RoundedKeys:
        # A dataclass is written as its text, and not as its fields.
        whole = (x if isinstance(x, tuple | Mapping) else str(x) for x in self.labels)
        return RoundedKeys(through_text(_unwrapped(key_of(x))) for x in whole)

    @cached_property
    def _spellings(self) -> dict[str, set[int]]:
        spellings = defaultdict(set)
        column = labels.label_column(self.labels, range(len(self)))
        for position, (label, cell) in enumerate(zip(self.labels, column, strict=True)):
            for form in (label, cell, _unwrapped(label)):
                spellings[str(form)].add(position)
            key = self._keys[position]
            if isinstance(key, str):  # An enum's value is not what it prints.
                spellings[key].add(position)
        return dict(spellings)


def is_default(index: pd.Index | None) -> bool:
    """Whether pandas made the index up. It also stores evenly spaced labels as a range."""
    if not isinstance(index, pd.RangeIndex):
        return False
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def fresh(item: Label) -> Label:
    """An arm or a context, copied if a simulator could change it."""
    if type(item) in (float, int, str, tuple):
        return item
    if isinstance(item, Tensor):
        return item.clone()
    return copy.copy(item) if isinstance(item, np.ndarray | pd.Series | list | dict) else item


def _unwrapped(key: Hashable) -> Hashable:
    """A row of one cell stands for that cell."""
    return key[0] if isinstance(key, tuple) and len(key) == 1 else key
