"""Which columns of a table of observations hold which outcomes."""

import re
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from botorch_crs._utils.checks import brief, is_number, warn
from botorch_crs.goals.goal import as_name
from botorch_crs.observations.named_input import nearest_outcome
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.labels import Label, is_blank
from botorch_crs.space.matching import parse
from botorch_crs.study.reading.outcome_reader import OutcomeReader

TRIAL_COLUMNS = (
    *("number", "arm", "context", "state", "arm_index", "context_index", "seed", "message"),
    *("stream", "stream_label", "item", "replication"),
)
"""Those of `trials_frame` but the outcomes. An outcome of such a name gets `outcome_` there."""

_PREFIX = "outcome_"
# A name that only looks prefixed gets one more, so that any study can tell the name by the column.
_TAKEN = re.compile(f"(?:{_PREFIX})*(?:{'|'.join(TRIAL_COLUMNS)})")
_FORMER_INDEX = re.compile(r"Unnamed: \d+|index|level_\d+|\s*")


def columns_for(names: Iterable[str]) -> dict[str, str]:
    """The column of each outcome in `trials_frame`."""
    return {name: _PREFIX + name if _TAKEN.fullmatch(name) else name for name in names}


def outcome_columns(
    frame: pd.DataFrame, reader: OutcomeReader, given: Label, taken: Collection[Label]
) -> dict[str, Label]:
    """By outcome, its column.

    Args:
        given: The argument `value` of `add_frame`.
        taken: The columns that hold something else.
    """
    needed = reader.goal.simulated
    if isinstance(given, Mapping):
        columns = {as_name("value", name): column for name, column in given.items()}
    elif isinstance(given, list | pd.Index):
        columns = {as_name("value", name): name for name in given}
    elif reader.names == [UNNAMED]:
        columns = {UNNAMED: given}
    elif isinstance(given, str) and given == UNNAMED:
        columns = _found_in(frame, reader.names, taken)
    elif len(needed) == 1 and given not in reader.names:
        columns = {needed[0]: given} | _cost_column(frame, reader, [*taken, given])
    else:
        columns = {str(given): given} | _cost_column(frame, reader, [*taken, given])
    for name in needed:
        if name not in columns:
            present = [x for x in frame.columns if isinstance(x, str) and x not in taken]
            raise ValueError(
                f"frame has no column for the outcome {name!r}, which the goal needs; those for "
                f"outcomes are {brief(list(columns.values()))}. "
                f"{nearest_outcome(name, present, needed)}Rename it, or give "
                f"value={{{name!r}: its column, ...}}."
            )
    return columns


def _cost_column(
    frame: pd.DataFrame, reader: OutcomeReader, taken: Collection[Label]
) -> dict[str, Label]:
    """Naming the column of the values must not drop the costs that were reported with them."""
    if reader.cost is None or reader.cost in reader.goal.simulated:
        return {}
    column = columns_for([reader.cost])[reader.cost]
    return {reader.cost: column} if column in frame.columns and column not in taken else {}


def _found_in(frame: pd.DataFrame, names: list[str], taken: Collection[Label]) -> dict[str, Label]:
    """The study's own outcomes, and every other column of numbers that is not `taken`."""
    is_export = {"number", "state"} <= set(frame.columns)
    columns: dict[str, Label] = {}
    for name, own in columns_for(names).items():
        if own in frame.columns and own not in taken:
            columns[name] = own
        elif name in frame.columns and name not in taken and not is_export:
            columns[name] = name
    used = {*TRIAL_COLUMNS, *taken, *columns.values()}
    for column, cells in frame.items():
        is_free = isinstance(column, str) and column not in used
        if is_free and not _FORMER_INDEX.fullmatch(column) and _has_numbers(cells):
            name = column.removeprefix(_PREFIX) if _TAKEN.fullmatch(column) else column
            columns.setdefault(name, column)
    return columns


def _has_numbers(cells: pd.Series) -> bool:
    """One cell of text makes pandas read a whole column as text, which must not hide an outcome."""
    filled = cells.dropna().infer_objects()
    if filled.dtype.kind != "O":
        return len(filled) > 0 and filled.dtype.kind in "biuf"
    filled = filled[[not is_blank(cell) for cell in filled]]
    read = (parse(cell.strip()) if isinstance(cell, str) else cell for cell in filled)
    others = filled[[not is_number(cell) for cell in read]]
    if 0 < len(others) <= len(filled) / 2:
        row = others.index.tolist()[0]
        warn(
            f"The column {cells.name!r} of frame was left out, since row {row!r} has "
            f"{brief(others.iloc[0])} among its numbers. If it is an outcome, mend that cell; or "
            "name the outcomes with value=[...]."
        )
    return len(filled) > 0 and others.empty
