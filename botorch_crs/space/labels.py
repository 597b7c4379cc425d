"""Reading arms and contexts from the containers that users keep them in."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import as_floats, as_integer, brief, is_number


def plain(label: Any) -> Any:
    """The hashable Python form of a label: scalars unwrapped, rows as tuples."""
    if type(label) in (float, int, str):
        return label
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, Tensor | np.ndarray | np.generic | pd.Series):
        label = label.tolist()
    if type(label) in (list, tuple):
        return tuple(plain(part) for part in label)
    return label


def is_count(value: Any) -> bool:
    """Whether `value` stands for `range(value)`."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def read_items(name: str, given: Any) -> list[Any]:
    """One item per arm or context, each in the form in which it was given."""
    if is_count(given):
        return list(range(as_integer(name, given, minimum=1)))
    unordered = isinstance(given, set | frozenset) or (
        isinstance(given, Mapping | Set) and not isinstance(given, type({}.keys()))
    )
    scalar = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    if unordered or scalar or not isinstance(given, Iterable):
        raise TypeError(f"{name}={brief(given)} is not a sequence; give a list, or a count.")
    if isinstance(given, pd.DataFrame):
        items = [row for _, row in given.astype(object).iterrows()]
        if given.dtypes.nunique() == 1:
            items = [row.astype(given.dtypes.iloc[0]) for row in items]
    elif isinstance(given, Tensor):
        items = given.tolist() if given.ndim == 1 else list(given.detach().clone())
    elif isinstance(given, np.ndarray):
        items = [plain(item) for item in given] if given.ndim == 1 else list(given.copy())
    else:
        items = list(given)
    if not items:
        raise ValueError(f"{name} is empty; give at least one.")
    return items


def _parts(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def index_labels(name: str, labels: Sequence[Any]) -> dict[Hashable, int]:
    """The position of each label. Missing, unhashable and repeated labels are refused."""
    positions: dict[Hashable, int] = {}
    for position, label in enumerate(labels):
        if any(pd.api.types.is_scalar(part) and pd.isna(part) for part in _parts(label)):
            raise ValueError(
                f"{name}[{position}]={brief(label)} is NaN or missing; remove it or fill it in."
            )
        try:
            first = positions.setdefault(label, position)
        except TypeError:
            raise TypeError(
                f"{name}[{position}]={brief(label)} is not hashable; use text, numbers or tuples."
            ) from None
        if first != position:
            raise ValueError(
                f"{name} has the duplicate {brief(label)}, at positions {first} and {position}; "
                "list each one once."
            )
    return positions


def are_numeric(labels: Iterable[Any]) -> bool:
    """Whether every label is a number or a row of numbers."""
    return all(is_number(part) for label in labels for part in _parts(label))


def read_features(name: str, given: Any) -> NDArray[np.float64]:
    """A finite `n x d` array from n numbers or n rows."""
    array = as_floats(name, given)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {array.shape}; give n numbers, or an n x d table.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains {array[~np.isfinite(array)][0]}; give finite numbers.")
    return array[:, None] if array.ndim == 1 else array


def in_order(value: Any, *axes: Sequence[Any]) -> Any:
    """Reorder a Series or DataFrame along each axis that it labels with just these labels."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim < len(axes):
        return value
    for axis, wanted in enumerate(axes):
        own = value.axes[axis]
        positions = {plain(label): position for position, label in enumerate(own)}
        labelled = not isinstance(own, pd.RangeIndex) and len(own) == len(wanted)
        if labelled and positions.keys() == set(wanted):
            value = value.take([positions[label] for label in wanted], axis=axis)
    return value


def nearest_label(label: Any, labels: Sequence[Any]) -> Any:
    """The label that a mistaken one most likely meant."""
    if is_number(label) and all(map(is_number, labels)):
        return min(labels, key=lambda known: abs(float(known) - float(label)))
    text = str(label).casefold()
    return max(
        labels, key=lambda known: difflib.SequenceMatcher(None, text, str(known).casefold()).ratio()
    )


def label_column(labels: Sequence[Any], positions: Iterable[int]) -> pd.Series:
    """A table column of labels, with none turned into another type. Position −1 is no label."""
    chosen = [labels[position] if position >= 0 else None for position in positions]
    return pd.Series(chosen, dtype=None if len(set(map(type, chosen))) == 1 else object)
