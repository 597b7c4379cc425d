"""Reading the contexts that a policy is asked about: one or many, as rows or as columns."""

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import as_floats, brief, names_of
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.space import labels
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import Label


class Features(NamedTuple):
    """Contexts that are `n x d` features already, for the package's own calls of a policy."""

    points: Tensor


def read_table(name: str, contexts: object, axis: Axis) -> pd.DataFrame:
    """One context or many as a table, with the axis's columns in their order."""
    width = len(axis.shown)
    rows = _in_rows(name, contexts, axis, has_metric=True)
    if isinstance(rows, pd.DataFrame) and rows.shape[1] == width:
        return rows.set_axis(axis.names or axis.shown, axis=1)
    if isinstance(rows, pd.DataFrame) and rows.shape[1] == 1 and axis.shows_whole:
        rows = rows.iloc[:, 0]
    index = rows.index if isinstance(rows, pd.Series) else None
    if width == 1 and isinstance(getattr(rows, "dtype", None), pd.CategoricalDtype):
        return pd.Series(rows).to_frame(axis.shown[0])
    if isinstance(rows, str) or not np.iterable(rows):
        rows = [rows]
    rows = [labels.plain(axis.by_name(name, row)) for row in labels.items_of(rows)]
    if len(rows) == width > 1 and not any(isinstance(row, tuple) for row in rows):
        rows = [tuple(rows)]
        index = None
    for position, row in enumerate(rows):
        if len(labels.cells_of(row)) != width:
            raise ValueError(
                f"{name}[{position}]={brief(row)} does not fit; give a cell for each of the "
                f"columns {axis.names or axis.shown}."
            )
    cells = np.empty((len(rows), width), dtype=object)
    for position, row in enumerate(rows):
        for column, cell in enumerate(labels.cells_of(row)):
            cells[position, column] = cell
    return pd.DataFrame(cells, index, axis.names or axis.shown, dtype=object)


def read_points(name: str, contexts: object, axis: Axis) -> NDArray[np.float64]:
    """The `n x d` features of numeric contexts."""
    width = len(axis.shown)
    rows = _in_rows(name, contexts, axis, has_metric=True)
    if isinstance(rows, list | tuple):
        rows = [row if type(row) is float else axis.by_name(name, row) for row in rows]
    array = np.atleast_1d(as_floats(name, rows))
    if array.ndim == 1 and len(array) in (0, width):
        array = array.reshape(-1, width)
    points = labels.read_features(name, array)
    if points.shape[1] != width:
        raise ValueError(
            f"{name} has shape {array.shape}, but a context has {width} feature(s); "
            f"give n x {width} values."
        )
    return points


def read_categories(name: str, contexts: object, axis: Axis) -> list[int]:
    """The positions of contexts that are categories."""
    rows = _in_rows(name, contexts, axis, has_metric=False)
    is_label = isinstance(rows, tuple) and axis.exact(rows) is not None
    if isinstance(rows, pd.DataFrame):
        return [_position_of_row(row, axis) for row in rows.itertuples(index=False, name=None)]
    if is_label or isinstance(rows, str | Mapping) or not np.iterable(rows):
        rows = [rows]
    elif not isinstance(rows, list | np.ndarray | Tensor | pd.Series | pd.Index):
        rows = [] if isinstance(rows, Sized) and not rows else labels.as_collection(name, rows)
    return [axis.position(row) for row in labels.items_of(rows)]


def _position_of_row(row: tuple[Label, ...], axis: Axis) -> int:
    """The position of the category in a table's row, which may have been through a CSV file."""
    blank = any(map(labels.is_missing, row))
    found = [] if blank or axis.exact(row) is not None else axis.candidates(row)
    return axis.only(row, found) if found else axis.position(row)


def index_of(contexts: object, axis: Axis, *, has_metric: bool) -> pd.Index | None:
    """The index of the frame or the columns that hold the contexts, if they have one."""
    rows = _in_rows("contexts", contexts, axis, has_metric=has_metric)
    return rows.index if isinstance(rows, pd.Series | pd.DataFrame) else None


def _in_rows(name: str, contexts: Any, axis: Axis, *, has_metric: bool) -> Any:
    """Named features in order: a list of one row, or a DataFrame. Anything else as it is."""
    contexts = as_pandas(contexts)
    if isinstance(contexts, pd.MultiIndex):
        contexts = contexts.to_frame() if any(contexts.names) else list(contexts)
    if isinstance(contexts, pd.Series) and not (has_metric and len(axis.shown) > 1):
        named = [names for names in axis.namings if all(x in contexts.index for x in names)]
        if not any(isinstance(x[0], str) or len(x) == len(contexts) > 1 for x in named):
            return contexts  # A column of contexts, and not one context's features.
    is_label = isinstance(contexts, Mapping) and axis.exact(contexts) is not None
    if names_of(contexts) is None or (is_label and axis.names is None):
        return contexts
    parts = axis.by_name(name, contexts)
    if parts is contexts and isinstance(contexts, tuple):
        parts = tuple(contexts)
    if not isinstance(parts, tuple):
        return [parts] if isinstance(parts, pd.Series) else parts
    if not any(np.ndim(part) for part in parts if has_metric or not isinstance(part, tuple)):
        return [parts]
    columns = [part.tolist() if isinstance(part, Tensor) else as_pandas(part) for part in parts]
    try:
        return pd.DataFrame(dict(enumerate(columns)))
    except ValueError:
        raise ValueError(f"{name} has columns of different lengths; give n of each.") from None
