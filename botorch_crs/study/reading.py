"""Reading observations that were made elsewhere. Nothing is recorded until all are checked."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import pandas as pd

from botorch_crs._utils.checks import as_outcome, as_samples, brief, is_number
from botorch_crs.models import GridModel
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import cells_of, is_missing, nearest_label
from botorch_crs.space.matching import parse
from botorch_crs.space.space import Space, axes_of


class Reading(NamedTuple):
    """An observation that was made elsewhere.

    Attributes:
        arm, context: Their positions in the space.
        value: NaN for a blank, or a run that failed.
        seed: That of a row of a `trials_frame`; otherwise None. `read_csv` turns a column with
            blanks into floats, which keep some 15 of a seed's 19 digits. Such a seed stays a float
            here: compare it by `math.isclose(seed, other, rel_tol=1e-14)`, and an int by `==`.
        row: The frame's index label, for errors. None without a frame.
    """

    arm: int
    context: int
    value: float
    seed: int | float | None = None
    row: Any = None


def read_value(model: GridModel, value: Any, name: str = "value") -> float:
    """An outcome that the model can take, or NaN for a failure."""
    number = as_outcome(name, value)
    if not math.isnan(number):
        model.check_outcome(name, number)
    return number


def read_values(model: GridModel, arm: Any, context: Any, value: Any) -> list[Reading]:
    """One outcome of a pair, or a sequence of them."""
    space = model.space
    pair = _feasible(space, space.arm_index(arm), space.context_index(context))
    values = as_samples("value", value)
    if values.squeeze().ndim > 1:
        raise ValueError(f"value has shape {values.shape}; give one number, or a sequence of them.")
    return [Reading(*pair, read_value(model, number)) for number in values.ravel().tolist()]


def read_frame(model: GridModel, frame: Any, arm: Any, context: Any, value: Any) -> list[Reading]:
    """An observation per row. Its cells may be what `to_csv` and `read_csv` made of them."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame={brief(frame)} is not a DataFrame; give one, or use `add`.")
    arms, contexts = axes_of(model.space)
    frame = frame.dropna(how="all")  # Spreadsheets leave empty rows.
    of_trials = {"number", "state", "seed"} <= {*frame.columns, *frame.index.names}
    if of_trials:
        frame = frame[frame["state"] != "pending"]
    arm_cells, values = _column(frame, "arm", arm), _column(frame, "value", value)
    names = _context_columns(frame, contexts, context, of_trials)
    features = [_column(frame, "context", name) for name in names]
    context_cells = features[0] if len(features) == 1 else list(zip(*features, strict=True))
    seeds = map(_number, frame["seed"].tolist() if of_trials else [None] * len(frame))
    found = _match(frame, arms, arm_cells), _match(frame, contexts, context_cells)

    readings, feasible = [], model.space.feasible.cpu().numpy()
    for j, (row, seed) in enumerate(zip(frame.index, seeds, strict=True)):
        try:
            pair = (
                arms.only(arm_cells[j], found[0][j]),
                contexts.only(context_cells[j], found[1][j]),
            )
            if not feasible[pair]:
                _feasible(model.space, *pair)
            outcome = read_value(model, _number(values[j]))
        except (TypeError, ValueError) as error:
            raise type(error)(f"Row {row!r} of frame: {error}") from None
        known = is_number(seed) and not math.isnan(seed)
        readings.append(Reading(*pair, outcome, seed if known else None, row))
    return readings


def _feasible(space: Space, arm: int, context: int) -> tuple[int, int]:
    if not space.feasible[arm, context]:
        raise ValueError(
            f"arm={brief(space.arms[arm])} is not feasible in context="
            f"{brief(axes_of(space)[1].labels[context])}; leave the observation out, or allow the "
            "pair in the space."
        )
    return arm, context


def _number(cell: Any) -> Any:
    """One cell of text makes pandas read a whole column as text, so the numbers are parsed here."""
    number = parse(cell) if isinstance(cell, str) else cell
    return math.nan if is_missing(number) else number if is_number(number) else cell


def _match(frame: pd.DataFrame, axis: Axis, cells: list[Any]) -> list[list[int]]:
    """For each cell, the positions of the labels that it may stand for."""
    # A CSV file gives a column one type. With several, 1 and "1" are what they seem.
    typed = len({type(cell) for cell in cells if not is_missing(cell)}) > 1

    def candidates(cell: Any) -> list[int]:
        exact = axis.exact(cell) if typed else None
        return axis.candidates(cell) if exact is None else [exact]

    remembered = functools.lru_cache(maxsize=None, typed=True)(candidates)
    try:
        found = list(map(remembered, cells))
    except TypeError:  # Dicts and the like cannot be remembered.
        found = list(map(candidates, cells))
    # The indices of a `trials_frame` settle what the text lost, if they fit every row.
    if f"{axis.kind}_index" in frame:
        stated = [_number(cell) for cell in _column(frame, axis.kind, f"{axis.kind}_index")]
        if all(position in own for position, own in zip(stated, found, strict=True)):
            return [[int(position)] for position in stated]
    for row, cell, own in zip(frame.index, cells, found, strict=True):
        if len(own) == 1 and any(map(is_missing, cells_of(cell))):
            warnings.warn(
                f"Row {row!r} of frame has a missing {axis.kind}. Such cells are taken for "
                f"{brief(axis.labels[own[0]])}, which `read_csv` reads as missing; give it "
                "keep_default_na=False to tell the two apart.",
                stacklevel=4,
            )
            break
    return found


def _context_columns(frame: pd.DataFrame, axis: Axis, given: Any, of_trials: bool) -> list[Any]:
    """The names of the frame's columns that hold the contexts, in the order of the features."""
    if given is not None:
        names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        return next((own for own in axis.namings if set(own) == set(names)), names)
    present = {*frame.columns, *frame.index.names}
    taken = {*axis.shown, "context_index"} if of_trials else set(axis.shown)

    def column(name: Any) -> Any:
        """`trials_frame` renames a feature whose name it needs, and a CSV file has only text."""
        forms = [x for x in (f"context_{name}",) if x not in taken] + [name, str(name)]
        return next((form for form in forms if form in present), name)

    options = [list(map(column, own)) for own in axis.namings[:: -1 if of_trials else 1]]
    return next((names for names in options if set(names) <= present), axis.shown)


def _column(frame: pd.DataFrame, argument: str, name: Any) -> list[Any]:
    columns = list(frame.columns)
    if name is not None and name not in columns and name in frame.index.names:
        return frame.index.get_level_values(name).tolist()
    if columns.count(name) != 1:
        hint = f" The nearest is {nearest_label(name, columns)!r}." if columns else ""
        raise ValueError(
            f"{argument}={brief(name)} names {columns.count(name)} of the columns "
            f"{brief(columns)}; give the name of exactly one.{hint}"
        )
    return frame[name].tolist()
