"""Telling the kind of a column from its type and its cells."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from botorch_crs._utils.checks import brief, warn
from botorch_crs.space.columns import (
    LEVELS,
    LOG,
    NUMBER,
    ORDERED,
    TIME,
    Column,
    Columns,
    distinct,
    kind_of,
    read_column,
)
from botorch_crs.space.matching import parse

_LEAST_RATIO_FOR_LOGS, _MOST_RATIO, _LOW_MEDIAN = 100, 1e100, 0.2
_MOST_COUNTS_AS_LEVELS = 12
_IF_RIGHT = 'If that is right, use .astype("category").'
_LEAST_CODE_LENGTH = 4
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)? ?([ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
_DAY = "|".join(
    [
        r"\d{4}[-/]\d\d?|\d\d?[-/](19|20)\d\d|\d\d?/\d\d?",
        r"\d{1,4}[./-] ?\d\d?[./-] ?\d{1,4}\.?",
        rf"\d+(st|nd|rd|th)?\W*{_MONTH}(\W*\d+)*|{_MONTH}\W*\d+(st|nd|rd|th)?(\W+\d+)?",
        r"(\d\d?\W+)?[^\W\d]{3,10}\W+(\d\d?,? )?(19|20)\d\d|\d\d?\W+[^\W\d]{3,10}\W+\d\d",
        r"\d{4}\W?[qw]\d\d?|q[1-4]\W?\d{2,4}|\d{4}年.*",
    ]
)
_UNIT = r"[$€£¥₹₩₽₺₪¢%‰°]|(us|[acr])\$|usd|eur|gbp|chf|jpy|inr|kr\.?|zł"
_MEASURE = r"[kmb]|k?g|lbs?|[kcm]m|min|h|m?s|°[cf]"
_DIGITS = r"[.,]?\d([\d.,'’ ]*\d)?\.?(e[+-]?\d+)?|(\d+ )?\d+/\d+"
_SIGN = r"[-+−–( )]*"
_LOOKS_LIKE = {
    "dates": re.compile(rf"(?i)([^\W\d]+,? )?({_DAY})([ t,]+({_CLOCK}).*)?"),
    "times": re.compile(rf"(?i){_CLOCK}"),
    "numbers": re.compile(
        rf"(?i)'?{_SIGN}({_UNIT})?{_SIGN}({_DIGITS}){_SIGN}({_UNIT}|{_MEASURE})?{_SIGN}"
    ),
}


def infer_columns(name: str, table: pd.DataFrame, *, strict: bool = True) -> Columns:
    """The columns of the argument `name`. Text among numbers is refused if `strict`; otherwise it
    makes the column one of levels, with a warning."""
    return Columns(_infer(name, label, cells, strict) for label, cells in table.items())


def numeric_columns(points: NDArray[np.float64]) -> Columns:
    """The columns of `n x d` numbers."""
    return Columns(map(_numeric, points.T))


def _infer(name: str, label: Any, cells: pd.Series, strict: bool) -> Column:
    if cells.isna().any():  # Reading a blank raises the error that names its row.
        read_column(Column(), name, label, cells[cells.isna()])
    if isinstance(cells.dtype, pd.CategoricalDtype):
        if cells.dtype.ordered:
            return Column(ORDERED, distinct(cells.dtype.categories))
        return Column(LEVELS, distinct(cells.unique()))
    if cells.dtype.kind in "biuf":
        return _numeric(np.asarray(read_column(Column(), name, label, cells)[1]))
    if cells.dtype.kind in "Mm":
        return Column(kind_of(cells.iloc[0]))
    try:
        levels = distinct(cells)
    except TypeError:
        return Column(LEVELS)  # The axis says which label cannot be hashed.
    kinds = [kind_of(parse(cell) if isinstance(cell, str) else cell) for cell in levels]
    texts = [cell for cell in levels if isinstance(cell, str)]
    usual = max(sorted(set(kinds)), key=lambda kind: (kinds.count(kind), kind != LEVELS))
    # Digits as text are labels, such as postal codes, unless other text among them shows that
    # `read_csv` gave up on a column of numbers.
    are_codes = usual == NUMBER and (
        (len(texts) == kinds.count(NUMBER) == len(levels))
        or any(re.fullmatch(r"0\d+", text) for text in texts)
    )
    if usual == LEVELS or are_codes or 2 * kinds.count(usual) < len(kinds):
        _warn_of_text(name, label, texts)
        return Column(LEVELS, levels)
    try:
        features = read_column(Column(usual), name, label, cells)[1]
    except ValueError as error:
        message = f'{error} If the cells are labels, use .astype("category").'
        # "1", "2" and "3+" are more likely levels than a typo.
        few = len(levels) <= _MOST_COUNTS_AS_LEVELS and usual == NUMBER
        are_counts = few and all("." not in str(level) for level in levels)
        # So are times of day with "24:00" or "closed" among them.
        if strict and not are_counts and usual != TIME:
            raise ValueError(message) from None
        warn(f"{message} They are taken as such.")
        return Column(LEVELS, levels)
    return _numeric(np.asarray(features)) if usual == NUMBER else Column(usual)


def _numeric(values: NDArray[np.float64]) -> Column:
    """Positive numbers go on a log scale if they span two decades, and crowd at the low end."""
    low, high = float(values.min()), float(values.max())
    if low <= 0 or not _LEAST_RATIO_FOR_LOGS * low <= high <= _MOST_RATIO * low:
        return Column()
    middle = np.median(values)
    plainly = (middle - low) / (high - low)
    in_logs = np.interp(np.log(middle), np.log([low, high]), [0, 1])
    if plainly < _LOW_MEDIAN and abs(in_logs - 0.5) < 0.5 - plainly:
        return Column(LOG, scale=float(low) / 2)
    return Column()


def _warn_of_text(name: str, label: Any, texts: list[str]) -> None:
    """Warn of levels that look like dates or numbers, or like one level spelled in two ways."""
    plain = {text: unicodedata.normalize("NFKC", text).strip() for text in texts}
    for what, pattern in _LOOKS_LIKE.items():
        alike = [text for text in texts if pattern.fullmatch(plain[text])]
        if alike and 2 * len(alike) >= len(texts) and not _are_codes(alike):
            warn(
                f"Column {label!r} of {name} has text that looks like {what}, such as "
                f"{brief(alike[0])}, and is read as levels. {_IF_RIGHT} Otherwise convert it."
            )
            return
    warn_of_spellings(name, label, texts)


def _are_codes(texts: list[str]) -> bool:
    """Whether these are digits that nobody would write a quantity with, as postal codes are."""
    if not all(text.isdecimal() for text in texts):
        return False
    lengths = set(map(len, texts))
    is_padded = any(text.startswith("0") and text != "0" for text in texts)
    return is_padded or (len(lengths) == 1 and min(lengths) >= _LEAST_CODE_LENGTH)


def warn_of_spellings(name: str, label: Any, levels: Sequence[Any]) -> None:
    """Warn of two levels that differ only in case, spaces, a full stop or their Unicode form."""
    spellings: dict[str, str] = {}
    for text in (level for level in levels if isinstance(level, str)):
        essence = re.sub(r"[\s\x00]+|\.$", "", unicodedata.normalize("NFKC", text).casefold())
        if (first := spellings.setdefault(essence, text)) != text:
            warn(
                f"Column {label!r} of {name} has {first!a} and {text!a}, which count as two "
                f"levels. {_IF_RIGHT}"
            )
            return
