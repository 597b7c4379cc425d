"""Arms and contexts as the columns of a table."""

from collections.abc import Sequence

import pandas as pd

from botorch_crs._utils.frames import free_name
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import Label, as_column, cells_of, label_column


def table_of(axis: Axis, known: Sequence[Label] = ()) -> pd.DataFrame:
    """Some labels of an axis's form, by default its own, with a column per cell."""
    columns = zip(*map(cells_of, known or axis.labels), strict=True)
    table = pd.DataFrame({j: as_column(cells) for j, cells in enumerate(columns)})
    return table.set_axis(axis.names or table.columns, axis=1)


def context_table(
    axis: Axis, known: Sequence[Label], rows: Sequence[int], *, has_metric: bool
) -> pd.DataFrame:
    """The contexts at `rows` among any that are `known`, as returned tables show them."""
    if not (has_metric or axis.columns):
        return pd.DataFrame({axis.shown[0]: label_column(known, rows)})
    table = table_of(axis, known).take(list(rows)).reset_index(drop=True)
    table = table.set_axis(axis.shown, axis=1)
    return table.assign(context=label_column(known, rows)) if axis.shows_whole else table


def with_arm_columns(table: pd.DataFrame, arms: Axis, rows: Sequence[int]) -> pd.DataFrame:
    """Follow the column `arm` by those of a table of arms. A name that is taken gets `arm_`."""
    if arms.columns is not None:
        columns = table_of(arms).reindex(list(rows)).items()  # Row −1, no arm, is blank.
        for place, (name, cells) in enumerate(columns, list(table).index("arm") + 1):
            if name in table:
                name = free_name(name, "arm", [*table, *arms.columns])
            table.insert(place, name, cells.array)
    return table
