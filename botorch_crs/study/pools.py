"""The finite pools of items on which a study's arms are run."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from botorch_crs._utils.checks import brief
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.limits import as_size
from botorch_crs.space import labels
from botorch_crs.space.axis import fresh
from botorch_crs.space.labels import Label
from botorch_crs.space.matching import RoundedKeys, loose_key, parse_row, text_differs, through_text
from botorch_crs.space.space import Space

_LISTS = (list, range, np.ndarray, pd.Index, pd.Series)


@dataclass(frozen=True, eq=False)
class Pool:
    """Distinct items, in the order given."""

    items: Sequence[Label]

    @classmethod
    def read(cls, name: str, given: object) -> "Pool":
        """From a sequence of items, or their count."""
        if isinstance(as_pandas(given), pd.DataFrame):
            raise TypeError(f"{name} is a table; give its index, and look each row up by that.")
        pool = cls(labels.items_of(labels.as_collection(name, given)))
        for position, item in enumerate(pool.items):
            if labels.is_blank(item):
                raise ValueError(f"{name} has the blank {brief(item)}; give each item a label.")
            if pool.position(item) != position:
                raise ValueError(f"{name} has {brief(item)} twice; give each item once.")
        return pool

    def position(self, item: Label) -> int | None:
        """None if it is not one of these."""
        return self._positions.get(_key(item))

    def candidates(self, cell: Label) -> list[int]:
        """The positions of the items that a table's cell may stand for, even after a CSV file."""
        position = self.position(cell)
        if position is None and isinstance(cell, str):
            position = self.position(parse_row(cell))
        if position is not None:
            return [position]
        key = through_text(_key(cell))
        found = self._written.get(key, [])
        if not found and isinstance(key, float):
            found = self._rounded.find(key)
        return [x for x in found if not text_differs(self.items[x], cell)]

    def __getstate__(self) -> dict[str, object]:
        return {"items": self.items}  # A key may be an object's address.

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {_key(item): position for position, item in enumerate(self.items)}

    @cached_property
    def _written(self) -> dict[Hashable, list[int]]:
        positions = defaultdict(list)
        for position, item in enumerate(self.items):
            positions[through_text(str(item))].append(position)
        return dict(positions)

    @cached_property
    def _rounded(self) -> RoundedKeys:
        return RoundedKeys(through_text(str(item)) for item in self.items)


@dataclass(frozen=True, eq=False)
class Pools:
    """A pool for each context. Those that were given one for all hold the same object.

    Attributes:
        retries: How often an arm's failed item is tried again.
    """

    by_context: tuple[Pool, ...]
    retries: int

    @classmethod
    def read(cls, space: Space, items: object, retries: object) -> "Pools | None":
        """The arguments of `Study`."""
        retries = as_size("retries", retries, minimum=0)
        if items is None and retries:
            raise ValueError(f"retries={retries} is for the items of a pool; give `items` too.")
        if items is None or isinstance(items, Pools):
            return items
        return cls(_read_pools(space, items, first=0), retries)

    def labels(self, context: int, positions: Iterable[int]) -> list[Label]:
        """Some items of a context, copied if a simulator could change them."""
        items = self.by_context[context].items
        return [fresh(items[position]) for position in positions]

    @property
    def sizes(self) -> list[int]:
        """The items of each context."""
        return [len(pool.items) for pool in self.by_context]


def grown_pools(space: Space, old: Pools | None, items: object) -> Pools | None:
    """For a larger space. Without `items`, new contexts get the pool that all others share."""
    if old is None:
        if items is not None:
            raise ValueError(f"items={brief(items)} does not fit: this study has no pools.")
        return None
    pools = old.by_context
    added = len(space.contexts) - len(pools)
    if items is not None and not added:
        raise ValueError("items is for new contexts; a pool that the study has cannot change.")
    if items is not None:
        return replace(old, by_context=pools + _read_pools(space, items, first=len(pools)))
    if added and len(set(pools)) > 1:
        raise ValueError(
            "Each context has its own pool; give `items` for the new ones to `extend`."
        )
    return replace(old, by_context=pools + pools[:1] * added)


def _read_pools(space: Space, given: object, first: int) -> tuple[Pool, ...]:
    """Those of the contexts from position `first` on."""
    given = as_pandas(given)
    wanted = range(first, len(space.contexts))
    if not (isinstance(given, Mapping) or _is_by_context(space, given)):
        return (Pool.read("items", given),) * len(wanted)
    pools: dict[int, Pool] = {}
    contexts = _contexts_of(space, list(given.keys()))
    for context, (label, own) in zip(contexts, given.items(), strict=True):
        if context in pools or context < first:
            raise ValueError(
                f"items gives {brief(label)} a second pool; give each context one list of items."
            )
        pools[context] = Pool.read(f"items[{brief(label)}]", own)
    lacking = [space.context_axis.labels[context] for context in wanted if context not in pools]
    if lacking:
        raise ValueError(f"items has no pool for the contexts {brief(lacking)}; give each one.")
    return tuple(pools[context] for context in wanted)


def _is_by_context(space: Space, given: object) -> bool:
    """Whether it is a Series of pools or of their sizes, as `groupby` makes, and not of items."""
    if not isinstance(given, pd.Series):
        return False
    if all(isinstance(own, _LISTS) for own in given):
        return True
    # The row numbers that are left of a filtered table may equal contexts by chance.
    if given.index.name is None and pd.api.types.is_integer_dtype(given.index):
        return False
    try:
        _contexts_of(space, list(given.index.unique()))
    except ValueError:
        return False
    return True


def _contexts_of(space: Space, keys: list[Label]) -> list[int]:
    """The positions of contexts, given as themselves or by the index of their table."""
    axis = space.context_axis
    if axis.index is not None and any(axis.exact(key) is None for key in keys):
        rows = {_key(name): position for position, name in enumerate(axis.index)}
        if len(rows) == len(axis) and all(_key(key) in rows for key in keys):
            return [rows[_key(key)] for key in keys]
    try:
        return list(map(space.context_index, keys))
    except ValueError as error:
        raise ValueError(f"items has a pool for no context. {error}") from None


def _key(item: Label) -> Hashable:
    try:
        return loose_key(item)
    except TypeError:  # An item that cannot be hashed is only ever itself.
        return object, id(item)
