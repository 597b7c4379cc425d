"""Labels and options as JSON, and back in the form that they had. Nothing read is ever run.

What JSON lacks is an object with one key, which names the type.
"""

import json
import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import torch

from botorch_crs.space.labels import plain
from botorch_crs.space.matching import without_addresses

OPAQUE = "opaque"


class _Unstorable(Exception):
    """Raised for any part of a value, it makes the whole value opaque."""


def encode(value: Any, length: int = 200) -> Any:
    """JSON data for a value. One that cannot be stored becomes `{"opaque": its description}`,
    cut to `length`."""
    try:
        return _encode(value)
    except _Unstorable:
        return {OPAQUE: without_addresses(repr(value))[:length]}


def is_opaque(data: Any) -> bool:
    """Whether `encode` could not store the value."""
    return isinstance(data, dict) and OPAQUE in data


def look_alike(stored: Any, given: Any) -> bool:
    """Whether two encoded labels are the same, as far as can be seen.

    A stored description stands for its object, so a study opens even if that has changed since.
    """
    if not is_opaque(stored):
        return stored == given or _entries(stored) == _entries(given)
    old, new = stored[OPAQUE], given[OPAQUE] if is_opaque(given) else given
    if not isinstance(new, str):
        return False
    cut_short = len(old) == 200 and new.startswith(old)  # Older files keep no more than that.
    return cut_short or _essence(old) == _essence(new)


def _entries(data: Any) -> Any:
    is_dict = isinstance(data, dict) and "dict" in data
    return sorted(data["dict"], key=lambda entry: to_text(entry[0])) if is_dict else data


def _essence(description: str) -> str:
    """Without what differs between runs: where a class is defined, and the order of a set."""
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", without_addresses(description))
    text = re.sub(r"(\w+\.)+<locals>\.", "", text)
    text = re.sub(r"<[\w.]+\.(?=\w+ object>)", "<", text)
    return re.sub(r"(?<=\{)[^{}]*(?=\})", lambda x: str(sorted(x[0].split(", "))), text)


def decode(data: Any) -> Any:
    """The value that `encode` was given, with NumPy scalars as Python's and tensors on the CPU."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, fields),) = data.items()
    return _READERS[tag](decode(fields))


def to_text(data: Any) -> str:
    """JSON in which text of any script stays readable. Only lone surrogates are escaped."""
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace").decode()


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = plain(value)
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        return [_encode(item) for item in value]
    if kind not in _TYPES:
        raise _Unstorable
    tag, write, _ = _TYPES[kind]
    return {tag: _encode(write(value))}


def _write_moment(moment: datetime) -> list[Any]:
    if not isinstance(moment.tzinfo, timezone | ZoneInfo | None):
        raise _Unstorable
    return [moment.isoformat(), getattr(moment.tzinfo, "key", None)]


def _read_moment(moment: Any, zone: str | None) -> Any:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _write_time(value: time) -> str:
    if not isinstance(value.tzinfo, timezone | None):
        raise _Unstorable
    return value.isoformat()


def _write_array(array: Any) -> list[Any]:
    if array.dtype.kind not in "biufcUSOMm":
        raise _Unstorable
    items = array.astype(np.int64) if array.dtype.kind in "Mm" else array
    return [array.dtype.str, list(array.shape), items.ravel().tolist()]


def _read_array(dtype: str, shape: list[int], items: list[Any]) -> Any:
    return np.fromiter(items, dtype, len(items)).reshape(shape)


def _write_tensor(tensor: torch.Tensor) -> list[Any]:
    return [str(tensor.dtype).removeprefix("torch."), list(tensor.shape), tensor.flatten().tolist()]


def _read_tensor(dtype: str, shape: list[int], items: list[Any]) -> torch.Tensor:
    return torch.tensor(items, dtype=vars(torch)[dtype], device="cpu").reshape(shape)


def _write_dtype(dtype: Any) -> Any:
    return dtype if isinstance(dtype, pd.CategoricalDtype) else str(dtype)


def _write_series(row: pd.Series) -> list[Any]:
    return [row.tolist(), row.index.tolist(), _write_dtype(row.dtype), row.name]


def _write_frame(frame: pd.DataFrame) -> list[Any]:
    return [column for _, column in frame.items()]


def _unpacking(function: Callable[..., Any]) -> Callable[[list[Any]], Any]:
    return lambda fields: function(*fields)


# For each type: its tag, its fields, and the value of those fields. Stored files depend on these.
_TYPES: dict[type, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    tuple: ("tuple", list, tuple),
    dict: ("dict", lambda x: [list(item) for item in x.items()], dict),
    frozenset: ("frozenset", lambda x: sorted(x, key=repr), frozenset),
    range: ("range", lambda x: [x.start, x.stop, x.step], _unpacking(range)),
    float: ("float", repr, float),
    complex: ("complex", repr, complex),
    Decimal: ("decimal", str, Decimal),
    Fraction: ("fraction", str, Fraction),
    bytes: ("bytes", bytes.hex, bytes.fromhex),
    UUID: ("uuid", str, UUID),
    type(Path()): ("path", Path.as_posix, Path),
    date: ("date", date.isoformat, date.fromisoformat),
    time: ("time", _write_time, time.fromisoformat),
    datetime: (
        "datetime",
        _write_moment,
        lambda x: _read_moment(datetime.fromisoformat(x[0]), x[1]),
    ),
    timedelta: ("timedelta", lambda x: [x.days, x.seconds, x.microseconds], _unpacking(timedelta)),
    pd.Timestamp: (
        "timestamp",
        lambda x: [*_write_moment(x), x.unit],
        lambda x: _read_moment(pd.Timestamp(x[0]), x[1]).as_unit(x[2]),
    ),
    pd.Timedelta: (
        "duration",
        lambda x: [int(x.to_timedelta64().astype(np.int64)), x.unit],
        lambda x: pd.Timedelta(np.timedelta64(*x)),
    ),
    pd.Period: (
        "period",
        lambda x: [x.ordinal, x.freqstr],
        lambda x: pd.Period(ordinal=x[0], freq=x[1]),
    ),
    pd.Interval: ("interval", lambda x: [x.left, x.right, x.closed], _unpacking(pd.Interval)),
    pd.CategoricalDtype: (
        "categories",
        lambda x: [x.categories.tolist(), x.ordered],
        _unpacking(pd.CategoricalDtype),
    ),
    pd.Series: ("series", _write_series, _unpacking(pd.Series)),
    pd.DataFrame: ("frame", _write_frame, lambda columns: pd.concat(columns, axis=1)),
    np.ndarray: ("array", _write_array, _unpacking(_read_array)),
    torch.Tensor: ("tensor", _write_tensor, _unpacking(_read_tensor)),
}
_READERS = {tag: read for tag, _, read in _TYPES.values()}
