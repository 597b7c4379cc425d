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
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import torch

from botorch_crs.observations.log import Json
from botorch_crs.space.labels import Label, plain
from botorch_crs.space.matching import without_addresses

OPAQUE = "opaque"


class _Unstorable(Exception):
    """Raised for any part of a value, it makes the whole value opaque."""


def encode(value: object, length: int = 200) -> Json:
    """JSON data for a value. One that cannot be stored becomes `{"opaque": its description}`,
    cut to `length`."""
    try:
        return _encode(value)
    except _Unstorable:
        return {OPAQUE: without_addresses(repr(value))[:length]}


def is_opaque(data: Json) -> bool:
    """Whether `encode` could not store the value."""
    return isinstance(data, dict) and OPAQUE in data


def look_alike(stored: Json, given: Json) -> bool:
    """Whether two encoded labels are the same, as far as can be seen.

    A stored description stands for its object, so a study opens even if that has changed since.
    """
    if not is_opaque(stored):
        return stored == given or _entries(stored) == _entries(given)
    old = stored[OPAQUE]
    new = given[OPAQUE] if is_opaque(given) else given
    if not isinstance(new, str):
        return False
    cut_short = len(old) == 200 and new.startswith(old)  # Older files keep no more than that.
    return cut_short or _essence(old) == _essence(new)


def _entries(data: Json) -> Json:
    is_dict = isinstance(data, dict) and "dict" in data
    return sorted(data["dict"], key=lambda entry: to_text(entry[0])) if is_dict else data


def _essence(description: str) -> str:
    """Without what differs between runs: where a class is defined, and the order of a set."""
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", without_addresses(description))
    text = re.sub(r"(\w+\.)+<locals>\.", "", text)
    text = re.sub(r"<[\w.]+\.(?=\w+ object>)", "<", text)
    return re.sub(r"(?<=\{)[^{}]*(?=\})", lambda x: str(sorted(x[0].split(", "))), text)


def decode(data: Json) -> Label:
    """The value that `encode` was given, with NumPy scalars as Python's and tensors on the CPU."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, fields),) = data.items()
    return _READERS[tag](decode(fields))


def to_text(data: Json) -> str:
    """JSON in which text of any script stays readable. Only lone surrogates are escaped."""
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace").decode()


def _encode(value: Label) -> Json:
    if isinstance(value, np.generic):
        value = plain(value)
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        return [_encode(item) for item in value]
    if kind not in _TYPES:
        raise _Unstorable
    codec = _TYPES[kind]
    return {codec.tag: _encode(codec.write(value))}


def _write_moment(moment: datetime) -> list[str | None]:
    if not isinstance(moment.tzinfo, timezone | ZoneInfo | None):
        raise _Unstorable
    return [moment.isoformat(), getattr(moment.tzinfo, "key", None)]


def _read_moment(moment: datetime, zone: str | None) -> datetime:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _write_time(value: time) -> str:
    if not isinstance(value.tzinfo, timezone | None):
        raise _Unstorable
    return value.isoformat()


def _write_array(array: np.ndarray) -> list[object]:
    if array.dtype.kind not in "biufcUSOMm":
        raise _Unstorable
    items = array.astype(np.int64) if array.dtype.kind in "Mm" else array
    return [array.dtype.str, list(array.shape), items.ravel().tolist()]


def _read_array(dtype: str, shape: list[int], items: list[object]) -> np.ndarray:
    return np.fromiter(items, dtype, len(items)).reshape(shape)


def _write_tensor(tensor: torch.Tensor) -> list[object]:
    return [str(tensor.dtype).removeprefix("torch."), list(tensor.shape), tensor.flatten().tolist()]


def _read_tensor(dtype: str, shape: list[int], items: list[object]) -> torch.Tensor:
    return torch.tensor(items, dtype=vars(torch)[dtype], device="cpu").reshape(shape)


def _write_dtype(dtype: object) -> object:
    return dtype if isinstance(dtype, pd.CategoricalDtype) else str(dtype)


def _write_series(row: pd.Series) -> list[object]:
    return [row.tolist(), row.index.tolist(), _write_dtype(row.dtype), row.name]


def _write_frame(frame: pd.DataFrame) -> list[pd.Series]:
    return [column for _, column in frame.items()]


def _unpacking(function: Callable[..., object]) -> Callable[[list[object]], object]:
    return lambda fields: function(*fields)


def _read_datetime(text: str, zone: str | None) -> datetime:
    return _read_moment(datetime.fromisoformat(text), zone)


def _read_timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    moment: pd.Timestamp = _read_moment(pd.Timestamp(text), zone)
    return moment.as_unit(unit)


class _Codec(NamedTuple):
    """How values of one type are stored: under a tag, as the fields that `write` gives."""

    tag: str
    write: Callable[[Any], object]
    read: Callable[[Any], object]


# Stored files depend on these.
_TYPES: dict[type, _Codec] = {
    tuple: _Codec("tuple", list, tuple),
    dict: _Codec("dict", lambda x: [list(item) for item in x.items()], dict),
    frozenset: _Codec("frozenset", lambda x: sorted(x, key=repr), frozenset),
    range: _Codec("range", lambda x: [x.start, x.stop, x.step], _unpacking(range)),
    float: _Codec("float", repr, float),
    complex: _Codec("complex", repr, complex),
    Decimal: _Codec("decimal", str, Decimal),
    Fraction: _Codec("fraction", str, Fraction),
    bytes: _Codec("bytes", bytes.hex, bytes.fromhex),
    UUID: _Codec("uuid", str, UUID),
    type(Path()): _Codec("path", Path.as_posix, Path),
    date: _Codec("date", date.isoformat, date.fromisoformat),
    time: _Codec("time", _write_time, time.fromisoformat),
    datetime: _Codec("datetime", _write_moment, _unpacking(_read_datetime)),
    timedelta: _Codec(
        "timedelta", lambda x: [x.days, x.seconds, x.microseconds], _unpacking(timedelta)
    ),
    pd.Timestamp: _Codec(
        "timestamp", lambda x: [*_write_moment(x), x.unit], _unpacking(_read_timestamp)
    ),
    pd.Timedelta: _Codec(
        "duration",
        lambda x: [int(x.to_timedelta64().astype(np.int64)), x.unit],
        lambda x: pd.Timedelta(np.timedelta64(*x)),
    ),
    pd.Period: _Codec(
        "period",
        lambda x: [x.ordinal, x.freqstr],
        _unpacking(lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq)),
    ),
    pd.Interval: _Codec("interval", lambda x: [x.left, x.right, x.closed], _unpacking(pd.Interval)),
    pd.CategoricalDtype: _Codec(
        "categories",
        lambda x: [x.categories.tolist(), x.ordered],
        _unpacking(pd.CategoricalDtype),
    ),
    pd.Series: _Codec("series", _write_series, _unpacking(pd.Series)),
    pd.DataFrame: _Codec("frame", _write_frame, lambda columns: pd.concat(columns, axis=1)),
    np.ndarray: _Codec("array", _write_array, _unpacking(_read_array)),
    torch.Tensor: _Codec("tensor", _write_tensor, _unpacking(_read_tensor)),
}
_READERS = {codec.tag: codec.read for codec in _TYPES.values()}
