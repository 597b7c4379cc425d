"""Labels as text for people to read. Different labels never get texts that look the same."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import pandas as pd

from botorch_crs.space.labels import Label, key_of, plain
from botorch_crs.space.matching import without_addresses

_MOST_TYPED_DIGITS = 10  # A number with more was computed, and not typed.
_LONGEST_BRIEF = 80
_MOST_LISTED = 6

Style = Callable[[Label], str]


def label_texts(labels: Sequence[Label], *, quoted: bool = False) -> list[str]:
    """The plainest texts that tell some labels apart. Equal labels get one text.

    Args:
        quoted: Write text in quotes, as code does.
    """
    styles: list[Style] = [partial(_text, digits=digits, quoted=quoted) for digits in (4, 6, 9, 12)]
    return _told_apart(labels, styles)


def brief_texts(labels: Sequence[Label]) -> str:
    """The first few labels as a list, for a message."""
    styles: list[Style] = [_abridged, partial(_text, digits=12, quoted=True)]
    texts = _told_apart(labels[:_MOST_LISTED], styles)
    return f"[{', '.join(texts)}{', ...' if len(labels) > _MOST_LISTED else ''}]"


def as_texts(table: pd.DataFrame) -> pd.DataFrame:
    """A table of labels as text, column by column."""
    texts = {j: label_texts(cells.tolist()) for j, (_, cells) in enumerate(table.items())}
    return pd.DataFrame(texts, table.index, dtype=object).set_axis(table.columns, axis=1)


def _told_apart(labels: Sequence[Label], styles: list[Style]) -> list[str]:
    """Each label in the first style, and those that then look alike in a later one."""
    keys = list(map(key_of, labels))
    distinct = dict(zip(keys, map(plain, labels), strict=True))
    texts = {key: styles[0](label) for key, label in distinct.items()}
    for style in [*styles[1:], _code, _escaped]:
        alike = _look_alikes(texts)
        if not alike:
            break
        texts |= {key: style(distinct[key]) for key in alike}
    positions = {key: position for position, key in enumerate(distinct)}
    while alike := _look_alikes(texts):
        texts |= {key: f"{texts[key]} #{positions[key]}" for key in alike}
    return [texts[key] for key in keys]


def _look_alikes(texts: Mapping[Hashable, str]) -> list[Hashable]:
    by_look = defaultdict(list)
    for key, text in texts.items():
        visible = "".join(x for x in text if x.isprintable() or x.isspace())
        by_look[" ".join(unicodedata.normalize("NFKC", visible).split())].append(key)
    return [key for keys in by_look.values() if len(keys) > 1 for key in keys]


def _text(label: object, digits: int, quoted: bool) -> str:
    if type(label) is tuple:
        cells = [_text(cell, digits, quoted) for cell in label]
        return f"({', '.join(cells)}{',' if quoted and len(cells) == 1 else ''})"
    if isinstance(label, float):
        return _number(label, digits, quoted)
    if isinstance(label, pd.Timestamp) and label == label.normalize() and label.tzinfo is None:
        return str(label.date())
    if isinstance(label, str) and (quoted or not label.strip() or not label.isprintable()):
        return repr(label)
    return str(label) if isinstance(label, str) else without_addresses(str(label))


def _number(value: float, digits: int, as_code: bool) -> str:
    """As it was typed. One that was computed gets so many digits, and all before the point."""
    typed = float(f"{value:.{_MOST_TYPED_DIGITS}g}")
    if typed != float(f"{value:.14g}"):
        whole_digits = len(f"{abs(value):.0f}") if abs(value) < 1e15 else 0
        typed = float(f"{value:.{max(digits, whole_digits)}g}")
    return repr(typed) if as_code else repr(typed).removesuffix(".0")


def _abridged(label: object) -> str:
    text = _text(label, digits=6, quoted=True)
    return text if len(text) <= _LONGEST_BRIEF else f"{text[: _LONGEST_BRIEF - 3]}..."


def _code(label: object) -> str:
    return repr(label) if isinstance(label, str) else without_addresses(repr(label))


def _escaped(label: object) -> str:
    """Text that looks the same in quotes too, with its spaces and odd characters spelled out."""
    text = _code(label).encode("ascii", "backslashreplace").decode()
    return text.replace("  ", r" \x20")
