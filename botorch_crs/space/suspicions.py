"""Warnings for columns that a spreadsheet or a CSV file may have made something else."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from botorch_crs._utils.checks import brief, warn
from botorch_crs.space.labels import Label

_IF_RIGHT = 'If that is right, use .astype("category").'
_SERIAL_DAYS = (32_874, 51_136)  # What spreadsheets make of 1 January 1990, and of 2040.
_FEWEST_DATES = 3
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
_MEASURE = r"[km]|kg|lbs?|[kcm]m|min|h|m?s|°[cf]"
_DIGITS = r"[.,]?\d([\d.,'’ ]*\d)?\.?(e[+-]?\d+)?|(\d+ )?\d+/\d+"
_SIGN = r"[-+−–( )]*"
_LOOKS_LIKE = {
    "dates": re.compile(rf"(?i)([^\W\d]+,? )?({_DAY})([ t,]+({_CLOCK}).*)?"),
    "booleans": re.compile(r"(?i)true|false"),
    "times": re.compile(rf"(?i){_CLOCK}"),
    "numbers": re.compile(
        rf"(?i)'?{_SIGN}({_UNIT})?{_SIGN}({_DIGITS}){_SIGN}({_UNIT}|{_MEASURE})?{_SIGN}"
    ),
}


def warn_of_header(name: str, label: Label) -> None:
    """Warn of a column's name that shows that its file was read wrongly."""
    if not isinstance(label, str):
        return
    separator = re.search(r"[;\t|]", label)
    if separator:
        warn(
            f"Column {brief(label)} of {name} looks like several columns in one; read its file "
            f"with sep={separator[0]!r}, or rename it."
        )
    elif re.fullmatch(r"Unnamed: \d+", label):
        warn(
            f"Column {label!r} of {name} is taken for a feature. If it numbers the rows of its "
            "file, read that with index_col=0; otherwise give it a name."
        )


def warn_of_numbered_dates(name: str, label: Label, cells: pd.Series) -> None:
    """Warn of whole numbers that may be dates: a spreadsheet's days, or such as 20240131."""
    numbers = pd.Series(cells.unique())
    if cells.dtype.kind not in "iu" or len(numbers) < _FEWEST_DATES:
        return
    if numbers.between(*_SERIAL_DAYS).all() and (numbers % 10).any():
        call = 'pd.to_datetime(column, unit="D", origin="1899-12-30")'
    elif all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d", str(x)) for x in numbers):
        call = 'pd.to_datetime(column, format="%Y%m%d")'
    else:
        return
    warn(
        f"Column {label!r} of {name} has numbers that look like dates, such as {numbers[0]}, and "
        f"is read as numbers. If that is right, use .astype(float). Otherwise use {call}."
    )


def warn_of_text(name: str, label: Label, texts: list[str]) -> None:
    """Warn of levels that look like dates or numbers, or like one level spelled in two ways."""
    plain = {text: unicodedata.normalize("NFKC", text).strip() for text in texts}
    for what, pattern in _LOOKS_LIKE.items():
        alike = [text for text in texts if pattern.fullmatch(plain[text])]
        if alike and 2 * len(alike) > len(texts) and not _are_codes(alike):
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


def warn_of_spellings(name: str, label: Label, levels: Sequence[Label]) -> None:
    """Warn of two levels that differ only in case, spaces, a full stop or their Unicode form."""
    spellings: dict[str, str] = {}
    for text in (level for level in levels if isinstance(level, str)):
        essence = re.sub(r"[\s\x00]+|\.$", "", unicodedata.normalize("NFKC", text).casefold())
        first = spellings.setdefault(essence, text)
        if first != text:
            warn(
                f"Column {label!r} of {name} has {first!a} and {text!a}, which count as two "
                f"levels. {_IF_RIGHT}"
            )
            return
