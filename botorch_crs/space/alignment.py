"""Putting a table that carries labels into the order of a space's arms and contexts."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_crs._utils.checks import brief, is_number, names_of, warn
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.space.axis import Axis, is_default
from botorch_crs.space.labels import Label, pick, plain

_SHUFFLED = -0.25
"""The evidence of row numbers that are out of order, which count against a reading."""


class _Order(NamedTuple):
    """Which of a table's rows belongs to each of an axis's labels.

    Attributes:
        evidence: 1 if labels matched, 0.5 if only the index given with a count did, and 0 or
            `_SHUFFLED` if the rows may be mere positions. It decides which way round a table is
            read.
    """

    rows: list[int]
    evidence: float


def aligned(name: str, value: Any, *axes: Axis) -> Any:
    """The argument `name` in the order of `axes`. Labels are followed or refused, at any depth.

    Shapes are left for the caller to check.
    """
    value = as_pandas(value)
    if hasattr(value, "coords") and value.ndim in (1, 2):  # An xarray.
        value = value.to_pandas()
    depth = _depth(value)
    if depth < len(axes):
        return value
    if isinstance(value, pd.DataFrame) and len(axes) == 2:
        return _aligned_table(name, value, *axes)
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.take(_rows(name, value.index, axes[0]))
    keys = names_of(value) if isinstance(value, Mapping | tuple) else None
    if keys is not None:
        index = pd.Index(keys, dtype=object, tupleize_cols=False)
        value = pick(value, [keys[row] for row in _rows(name, index, axes[0])])
    if isinstance(value, list | tuple) and len(axes) > 1:
        inner = axes if depth > len(axes) else axes[1:]  # A deeper list is a batch of tables.
        return [aligned(name, row, *inner) for row in value]
    return value


def _depth(value: object) -> int:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value[:1]), default=0)
    return getattr(value, "ndim", int(isinstance(value, range)))


def _aligned_table(name: str, table: pd.DataFrame, arms: Axis, contexts: Axis) -> pd.DataFrame:
    """Arms are the rows, unless more of the labels say that they are the columns."""
    readings = []
    errors = []
    for side in (table, table.T):
        try:
            rows = _order(name, side.index, arms)
            columns = _order(name, side.columns, contexts)
        except ValueError as error:
            errors.append(error)
            continue
        named = _is_named(side.index, arms) + _is_named(side.columns, contexts)
        evidence = (rows.evidence + columns.evidence, named)
        if side is table or max(evidence) > 0:
            readings.append((evidence, side))
    if not readings:
        raise errors[0]
    _, side = max(readings, key=lambda reading: reading[0])
    return side.iloc[_rows(name, side.index, arms), _rows(name, side.columns, contexts)]


def _rows(name: str, index: pd.Index, axis: Axis) -> list[int]:
    rows, evidence = _order(name, index, axis)
    if evidence == _SHUFFLED:
        warn(
            f"{name} has the labels {brief(index.tolist())}, which are not the {axis.kind}s, so "
            "it is read by position. If that is right, give a plain array."
        )
    return rows


def _is_named(index: pd.Index, axis: Axis) -> bool:
    return any(set(index.names) == set(names) for names in axis.namings)


def _order(name: str, index: pd.Index, axis: Axis) -> _Order:
    own = None if axis.index is None or is_default(axis.index) else axis.index
    by_index = _by_index(index, axis.index)
    in_order = list(range(len(index)))
    if own is not None and index.equals(own) and index.names == own.names:
        return _Order(in_order, 0.5 if axis.counted else 1)
    if is_default(index):
        if own is None or by_index in (None, in_order):
            return _Order(in_order, 0)
        raise _ambiguous(name, index, axis, "positions")
    positions = [_position(label, axis) for label in _with_levels(index, axis.namings)]
    counts_up = index.dtype.kind in "iu" and index.tolist() == in_order
    if len(index) == len(axis) and set(positions) == set(in_order):
        by_value = np.argsort(positions).tolist()
        if own is not None and index.names == own.names and by_index not in (None, by_value):
            raise _ambiguous(name, index, axis, f"the {axis.kind}s themselves")
        return _Order(by_value, 0 if counts_up and index.name is None else 1)
    if by_index is not None:
        return _Order(by_index, 0 if counts_up else 1)
    if own is None and set(positions) <= {-1} and (counts_up or axis.counted):
        return _Order(in_order, 0)  # There is nothing to compare these labels with.
    # Filtering or sorting a frame leaves row numbers, which only whole numbers could be taken for.
    whole = all(is_number(label) and label % 1 == 0 for label in axis.labels)
    numbered = index.dtype.kind in "iu" and index.name is None
    if numbered and (counts_up or (own is None and not (whole and max(positions, default=0) >= 0))):
        return _Order(in_order, 0 if index.is_monotonic_increasing else _SHUFFLED)
    unknown = [plain(x) for x, position in zip(index, positions, strict=True) if position < 0]
    found = set(positions)
    lacking = [label for position, label in enumerate(axis.labels) if position not in found]
    raise ValueError(
        f"{name} has the labels {brief(index.tolist())}, which are not the {axis.kind}s, once "
        f"each: unknown are {brief(unknown)}, and missing are {brief(lacking)}. Correct them, or "
        "give a plain array to have it read by position."
    )


def _position(label: Label, axis: Axis) -> int:
    found = axis.matches(label)
    return found[0] if len(found) == 1 else -1


def _by_index(index: pd.Index, own: pd.Index | None) -> list[int] | None:
    """The rows for the index of the user's frame, if the table has just those labels."""
    if own is not None and len(own) == len(index) and own.is_unique:
        rows = {label: row for row, label in enumerate(_with_levels(index, [own.names]))}
        with suppress(KeyError):
            return [rows[label] for label in own]
    return None


def _with_levels(index: pd.Index, namings: list[list[Label]]) -> pd.Index:
    for names in namings:
        if len(set(names)) == index.nlevels > 1 and set(names) == set(index.names):
            return index.reorder_levels(names)
    return index


def _ambiguous(name: str, index: pd.Index, axis: Axis, other: str) -> ValueError:
    return ValueError(
        f"{name} has the labels {brief(index.tolist())}, which may be {other} or the index of "
        f"{axis.kind}s, in another order. Take both from one frame, or give a plain array in the "
        f"order of {axis.kind}s."
    )
