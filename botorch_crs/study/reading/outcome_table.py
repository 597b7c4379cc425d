"""Which columns of a table of observations hold which outcomes."""

import re
from collections.abc import Collection, Mapping

import pandas as pd

from botorch_crs._utils.checks import brief
from botorch_crs._utils.frames import free_names
from botorch_crs.goals.goal import as_name
from botorch_crs.observations.named_input import nearest_outcome
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.labels import Label
from botorch_crs.study.reading.outcome_reader import OutcomeReader

TRIAL_COLUMNS = (
    *("number", "arm", "context", "state", "arm_index", "context_index", "seed", "message"),
    *("stream", "stream_label", "replication"),
)
"""Those of `trials_frame` but the outcomes. An outcome of such a name gets `outcome_` there."""

_FORMER_INDEX = re.compile(r"Unnamed: \d+|index|level_\d+|\s*")


def columns_for(names: list[str]) -> dict[str, str]:
    """The column of each outcome in `trials_frame`."""
    return dict(zip(names, free_names(names, "outcome", TRIAL_COLUMNS), strict=True))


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
    else:
        columns = {needed[0] if len(needed) == 1 else str(given): given}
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


def _found_in(frame: pd.DataFrame, names: list[str], taken: Collection[Label]) -> dict[str, Label]:
    """The study's own outcomes, and every other column of numbers that is not `taken`."""
    is_export = {"number", "state"} <= set(frame.columns)
    columns: dict[str, Label] = {}
    for name, own in columns_for(names).items():
        if own in frame.columns:
            columns[name] = own
        elif name in frame.columns and name not in taken and not is_export:
            columns[name] = name
    used = {*TRIAL_COLUMNS, *taken, *columns.values()}
    for column, cells in frame.items():
        is_free = isinstance(column, str) and column not in used
        if is_free and not _FORMER_INDEX.fullmatch(column) and _has_numbers(cells):
            bare = column.removeprefix("outcome_")
            columns[bare if bare in TRIAL_COLUMNS and bare not in columns else column] = column
    return columns


def _has_numbers(cells: pd.Series) -> bool:
    numbers = cells.dropna().infer_objects()
    return len(numbers) > 0 and numbers.dtype.kind in "biuf"
