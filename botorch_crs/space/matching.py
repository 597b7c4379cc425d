"""Recognising a label that was rounded, or that has been through a CSV file."""

import ast
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from botorch_crs._utils.checks import is_number
from botorch_crs.space.labels import Label, is_missing, key_of, plain

# What `pandas.read_csv` takes for a missing value.
_MISSING = re.compile(
    r"|#N/A( N/A)?|#NA|-?1\.#(IND|QNAN)|-?(NaN|nan)|<NA>|N/A|n/a|NA|NULL|null|None"
)
# Only dates in ISO order are read: 01/02/2024 could be either of two days.
_PARSERS: dict[str, Callable[[str], object]] = {
    r"(?i)true|false": lambda text: text.lower() == "true",
    r"[+-]?\d+": int,
    r"(?i)[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)": float,
    r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?": pd.Timestamp,
    r"-?\d+ days?\b.*": pd.Timedelta,
    r"\d\d:\d\d(:\d\d(\.\d+)?)?": time.fromisoformat,
    r"\d:\d\d(:\d\d(\.\d+)?)?": lambda text: time.fromisoformat(f"0{text}"),
}


def parse(text: str) -> Label:
    """The number, boolean, date, time or duration that `text` spells; None if blank; or itself."""
    if _MISSING.fullmatch(text):
        return None
    for pattern, parser in _PARSERS.items():
        if re.fullmatch(pattern, text.strip()):
            with suppress(ValueError, OverflowError):
                return parser(text.strip())
    return text


def loose_key(label: Label) -> Hashable:
    """Equal for equal labels, such as 7 and the 7.0 that a column with blanks makes of it, or a
    date and its text. May raise TypeError."""
    label = plain(label)
    moment = parse(label) if isinstance(label, str) else label
    if isinstance(moment, date):
        return pd.Timestamp(moment)
    return moment if isinstance(moment, time) else key_of(label)


def parse_row(text: str) -> Hashable:
    """The key of the tuple, list or dict that `text` spells, or the text. Nothing is run."""
    if text.startswith(("(", "[", "{")):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return key_of(ast.literal_eval(text))
    return text


def without_addresses(text: str) -> str:
    """A `repr` that is the same in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def through_text(key: Label) -> Hashable:
    """What a label's key has in common with the cell that it becomes in a CSV file."""
    if isinstance(key, tuple):
        return tuple(map(through_text, key))
    if is_missing(key):
        return None
    if not (is_number(key) or isinstance(key, datetime | timedelta)):
        key = parse(without_addresses(key if isinstance(key, str) else str(key)))
    if isinstance(key, datetime) and key.tzinfo is not None:
        return pd.Timestamp(key).tz_convert("UTC")
    return int(key) if isinstance(key, float) and key.is_integer() and abs(key) < 2**53 else key


def text_differs(key: object, other: object) -> bool:
    """Whether two keys have different text in one place. A CSV file never respells text."""
    if isinstance(key, tuple) and isinstance(other, tuple):
        return any(map(text_differs, key, other))
    return isinstance(key, str) and isinstance(other, str) and key != other


def rounding(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far each of `n x d` numbers may be off: float32's error, if small beside their range."""
    spans = np.ptp(points, axis=0)
    return np.minimum(2e-7 * abs(points) + 1e-12 * spans, 1e-4 * np.where(spans > 0, spans, 1.0))


class _Group(NamedTuple):
    """The n keys that are equal but for their d numbers, in the order of the first number.

    Attributes:
        numbers: Those of each key, as it has them.
        points, allowed: The same as floats, and how far each may be off; both `n x d`.
        reach: The most that a first number may be off.
    """

    positions: list[int]
    numbers: list[list[float]]
    points: NDArray[np.float64]
    allowed: NDArray[np.float64]
    reach: float

    @classmethod
    def of(cls, by_position: dict[int, list[float]]) -> "_Group":
        positions = sorted(by_position, key=lambda position: float(by_position[position][0]))
        numbers = [by_position[position] for position in positions]
        points = np.array(numbers, dtype=float, order="F")
        allowed = rounding(points)
        return cls(positions, numbers, points, allowed, allowed[:, 0].max())


class RoundedKeys:
    """Finds keys whose numbers agree up to `rounding`, and whose other parts are equal."""

    def __init__(self, keys: Iterable[Hashable]) -> None:
        by_form: defaultdict[Hashable, dict[int, list[float]]] = defaultdict(dict)
        for position, key in enumerate(keys):
            form, numbers = _split(key)
            by_form[form][position] = numbers
        self._groups = {form: _Group.of(members) for form, members in by_form.items()}

    def find(self, key: Hashable) -> list[int]:
        """The position of the nearest match, and of any that is about as near."""
        form, numbers = _split(key)
        if form not in self._groups:
            return []
        group = self._groups[form]
        point = np.array(numbers, dtype=float)
        first = group.points[:, 0].searchsorted(point[0] - group.reach)
        last = group.points[:, 0].searchsorted(point[0] + group.reach, "right")
        rows = np.arange(first, last)
        rows = rows[(abs(group.points[rows] - point) <= group.allowed[rows]).all(axis=1)]
        rows = rows[[not any(map(_integers_differ, group.numbers[row], numbers)) for row in rows]]
        errors = abs(group.points[rows] - point)
        # `read_csv` may change a float's last digits, which can make it equal to its neighbour.
        near = 10 * errors.min(axis=0, initial=np.inf) + 1e-12 * abs(point)
        tied = rows[(errors <= near).all(axis=1)]
        return [group.positions[row] for row in (tied if len(tied) else rows)]


def _split(key: Hashable) -> tuple[Hashable, list[float]]:
    """A key with `...` for each number, and those numbers; `[0]` if it has none."""
    numbers = []

    def form(part: Label) -> Hashable:
        if isinstance(part, tuple):
            return tuple(map(form, part))
        if not (is_number(part) and abs(part) < 1e300):
            return part
        numbers.append(part)
        return ...

    return form(key), numbers or [0]


def _integers_differ(number: float, other: float) -> bool:
    return isinstance(number, int) and isinstance(other, int) and number != other
