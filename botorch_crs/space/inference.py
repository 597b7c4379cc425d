"""Telling the kind of a column from its type and its cells."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from botorch_crs._utils.checks import warn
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
from botorch_crs.space.labels import Label
from botorch_crs.space.matching import parse
from botorch_crs.space.suspicions import warn_of_header, warn_of_numbered_dates, warn_of_text

_LEAST_RATIO_FOR_LOGS = 100
_MOST_RATIO = 1e100
_LOW_MEDIAN = 0.2
_MOST_COUNTS_AS_LEVELS = 12


def infer_columns(name: str, table: pd.DataFrame, *, strict: bool = True) -> Columns:
    """The columns of the argument `name`. Text among numbers is refused if `strict`; otherwise it
    makes the column one of levels, with a warning."""
    return Columns(_infer(name, label, cells, strict) for label, cells in table.items())


def numeric_columns(points: NDArray[np.float64]) -> Columns:
    """The columns of `n x d` numbers."""
    return Columns(map(_numeric, points.T))


def _infer(name: str, label: Label, cells: pd.Series, strict: bool) -> Column:
    warn_of_header(name, label)
    if cells.isna().any():  # Reading a blank raises the error that names its row.
        read_column(Column(), name, label, cells[cells.isna()])
    if isinstance(cells.dtype, pd.CategoricalDtype):
        if cells.dtype.ordered:
            return Column(ORDERED, distinct(cells.dtype.categories))
        return Column(LEVELS, distinct(cells.unique()))
    if cells.dtype.kind in "biuf":
        warn_of_numbered_dates(name, label, cells)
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
    are_digits = len(texts) == kinds.count(NUMBER) == len(levels)
    is_padded = any(re.fullmatch(r"0\d+", text) for text in texts)
    are_codes = usual == NUMBER and (are_digits or is_padded)
    may_be_ratios = len(texts) == len(levels) and all(re.fullmatch(r"\d:\d\d", x) for x in texts)
    if usual == LEVELS or are_codes or may_be_ratios or 2 * kinds.count(usual) < len(kinds):
        warn_of_text(name, label, texts)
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
    low = float(values.min())
    high = float(values.max())
    if low <= 0 or not _LEAST_RATIO_FOR_LOGS * low <= high <= _MOST_RATIO * low:
        return Column()
    middle = np.median(values)
    plainly = (middle - low) / (high - low)
    in_logs = np.interp(np.log(middle), np.log([low, high]), [0, 1])
    if plainly < _LOW_MEDIAN and abs(in_logs - 0.5) < 0.5 - plainly:
        return Column(LOG, scale=float(low) / 2)
    return Column()
