"""Giving a new cell the type of its column, so that a simulator meets only one."""

from datetime import date, datetime, time, timedelta

import pandas as pd

from botorch_crs._utils.checks import is_number
from botorch_crs.space.labels import Label
from botorch_crs.space.matching import parse

_MOMENTS = date | time | timedelta | pd.Period


def converted(cell: Label, example: Label) -> Label:
    """A cell as the type of `example`. One that would lose anything by it stays as it is."""
    if is_number(cell) and is_number(example):
        return _as_number_like(cell, example)
    if isinstance(example, str):
        is_moment = isinstance(cell, _MOMENTS) and isinstance(parse(example), _MOMENTS)
        return _as_text_like(cell, example) if is_moment else cell
    if not isinstance(example, _MOMENTS):
        return cell
    value = parse(cell) if isinstance(cell, str) else cell
    if isinstance(example, pd.Period):
        return pd.Period(value, example.freq) if isinstance(value, str | date) else value
    if isinstance(example, date) and isinstance(value, date):
        return _as_date_like(pd.Timestamp(value), example)
    if isinstance(example, timedelta) and isinstance(value, timedelta):
        length = pd.Timedelta(value)
        return length if isinstance(example, pd.Timedelta) else length.to_pytimedelta()
    return value if isinstance(value, type(example)) else cell


def _as_number_like(number: Label, example: Label) -> Label:
    try:
        alike = type(example)(number if isinstance(example, int | float) else str(number))
    except (ArithmeticError, TypeError, ValueError):
        return number
    is_same = alike == number if isinstance(number, int) else float(alike) == float(number)
    return alike if is_same else number


def _as_date_like(moment: pd.Timestamp, example: date) -> date:
    if not isinstance(example, datetime):
        return moment.date() if moment == moment.normalize() else moment
    if moment.tzinfo and example.tzinfo:
        moment = moment.tz_convert(example.tzinfo)
    return moment if isinstance(example, pd.Timestamp) else moment.to_pydatetime(warn=False)


def _as_text_like(value: date | time | timedelta | pd.Period, example: str) -> str:
    """ISO text, with no more of the time than the example has, unless it is needed."""
    if isinstance(value, timedelta | pd.Period):
        return str(value)
    text = value.isoformat()
    if isinstance(value, date):
        text = pd.Timestamp(value).isoformat("T" if "T" in example else " ")
        text = text.replace("+00:00", "Z") if example.endswith("Z") else text
    shorter = text[: len(example)]
    return shorter if parse(shorter) == parse(text) else text
