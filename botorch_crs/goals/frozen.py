"""A user's tables as values that compare by content, and that later edits do not reach."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeVar

import pandas as pd

from botorch_crs._utils.checks import as_floats, names_of
from botorch_crs._utils.foreign import as_pandas

Key = TypeVar("Key")
Item = TypeVar("Item")


class FrozenMapping(Mapping[Key, Item]):
    """A dict that cannot be changed. Unlike a `MappingProxyType`, it can be pickled."""

    def __init__(self, items: Mapping[Key, Item]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Item:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def frozen_table(name: str, table: Any) -> object:
    """A copy of the argument `name`. Numbers without labels become nested tuples."""
    table = as_pandas(table)
    if isinstance(table, Mapping):
        return FrozenMapping({label: frozen_table(name, row) for label, row in table.items()})
    if hasattr(table, "coords") or names_of(table) is not None:
        as_floats(name, table)
        return copy.deepcopy(table)
    if isinstance(table, list | tuple) and any(names_of(row) is not None for row in table):
        return tuple(frozen_table(name, row) for row in table)
    return _nested(as_floats(name, table).tolist())


def content(table: Any) -> Hashable:
    """Equal for two frozen tables of the same numbers under the same labels."""
    if hasattr(table, "coords"):
        table = table.to_pandas()
    if isinstance(table, Mapping | pd.Series | pd.DataFrame):
        return frozenset((repr(label), content(row)) for label, row in table.items())
    if isinstance(table, tuple):
        return tuple(map(content, table))
    return None if pd.isna(table) else table  # NaN would not equal itself.


def _nested(numbers: Any) -> object:
    return tuple(map(_nested, numbers)) if isinstance(numbers, list) else numbers
