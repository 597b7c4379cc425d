"""Reading the context of a trial, which may be outside the space."""

from typing import NamedTuple

import pandas as pd
import torch

from botorch_crs._utils.checks import brief, warn
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.models import GridModel
from botorch_crs.space.columns import ORDERED, Cells
from botorch_crs.space.labels import plain
from botorch_crs.space.members import member_features
from botorch_crs.space.queries import read_table
from botorch_crs.space.space import Space
from botorch_crs.study.storage.spaces import encode_cell
from botorch_crs.study.storage.values import encode, is_opaque, to_text

_FAR = 1.0  # In ranges of a column, beyond its ends.


class Place(NamedTuple):
    """Where a context is.

    Attributes:
        context: Its position in the space, or −1 outside it.
        details: JSON for a context outside the space.
    """

    context: int
    details: str | None = None


def read_context(model: GridModel, context: object) -> Place:
    """One context. Only a model with a kernel can take one outside its space."""
    space = model.space
    context = as_pandas(context)
    try:
        return Place(space.context_index(context))
    except ValueError as error:
        if not takes_outside(model):
            raise ValueError(f"{error} {outside_remedy(model)}") from None
        if isinstance(context, str) and space.columns.are_numbers:
            raise
    table = read_table("context", context, space.context_axis)
    if len(table) != 1:
        raise ValueError(f"context={brief(context)} holds {len(table)} contexts; give one.")
    details = describe_contexts(space, "context", table)[0]
    point = space.features.new_tensor(space.columns.read("context", table).features)
    nearest, matches = space.locate(point)
    return Place(int(nearest)) if matches else Place(-1, details)


def takes_outside(model: GridModel) -> bool:
    """Whether it can learn from a context outside its space. Such a context has no pool."""
    return model.has_kernel and not model.has_pools


def outside_remedy(model: GridModel) -> str:
    """What to do about a context that the model cannot take."""
    kernel = (
        ', or use model="gp" or "shared"' if model.space.has_metric and not model.has_kernel else ""
    )
    return f"If it is a new one, `extend` the study first{kernel}."


def describe_contexts(space: Space, name: str, table: pd.DataFrame) -> list[str]:
    """JSON for each row of a table of contexts. Those far from the space get a warning."""
    columns = space.columns
    cells = columns.read(name, table)
    texts = []
    for column, label, own in zip(columns, table.columns, cells.columns, strict=True):
        for cell in own if column.levels else ():
            if (column.kind == ORDERED or is_opaque(encode(cell))) and not column.knows(cell):
                raise ValueError(
                    f"Column {label!r} of {name} has {brief(cell)}, which is not among the levels "
                    f"{brief(column.levels)}; correct it, or add it with `extend`."
                )
        texts.append([encode_cell(column, cell) for cell in own])
    columns.warn_of_new_levels(name, table, cells)
    _warn_if_far(space, name, table, cells)
    return [to_text(row) for row in zip(*texts, strict=True)]


def _warn_if_far(space: Space, name: str, table: pd.DataFrame, cells: Cells) -> None:
    columns = space.columns
    population = space.population
    known = space.features
    if population is not None:
        known = torch.cat([known, member_features(space, population)])
    low, high = columns.warp(known).aminmax(dim=0)
    reach = _FAR * (high - low).where(high > low, low.abs().clamp_min(1))
    points = columns.warp(known.new_tensor(cells.features))
    far = (points < low - reach) | (points > high + reach)
    far[:, columns.categorical] = False
    if far.any():
        row, j = far.nonzero()[0].tolist()
        warn(
            f"{int(far.any(-1).sum()):,} context(s) of {name} lie far outside the space: row "
            f"{plain(table.index[row])!r} has {brief(cells.columns[j][row])} in column "
            f"{table.columns[j]!r}. Check its units; `discard` takes an observation back."
        )
