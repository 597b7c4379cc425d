"""Building and showing tables in which users' labels stay text."""

import html
from collections.abc import Collection, Container, Hashable, Mapping, Sequence

import pandas as pd
from torch import Tensor


def free_name(name: Hashable, prefix: str, taken: Container[Hashable]) -> Hashable:
    """A user's name, with a prefix as often as it takes to differ from those that are taken."""
    while name in taken:
        name = f"{prefix}_{name}"
    return name


def free_names(names: Sequence[str], prefix: str, taken: Collection[str]) -> list[str]:
    """Some distinct names, of which those that are taken get a prefix."""
    used = {*names, *taken}
    return [str(free_name(name, prefix, used)) if name in taken else name for name in names]


def join_columns(
    contexts: pd.DataFrame, columns: Mapping[str, object], index: pd.Index | None = None
) -> pd.DataFrame:
    """Context columns, then `columns`. A feature whose name is taken gets the prefix `context_`."""
    used = [*contexts.columns, *columns]
    taken = {name: free_name(name, "context", used) for name in contexts.columns if name in columns}
    plain = {k: v.cpu().numpy() if isinstance(v, Tensor) else v for k, v in columns.items()}
    table = contexts.rename(columns=taken)
    for name, cells in plain.items():
        table[name] = cells
    return table if index is None else table.set_axis(index)


def html_table(headline: str, frame: pd.DataFrame) -> str:
    """A paragraph and a table for a notebook, with every label escaped."""
    table = frame.to_html(index=False, max_rows=40, float_format="{:.4g}".format, escape=True)
    return f"<p>{html.escape(headline)}</p>\n{table}"
