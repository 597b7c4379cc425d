"""Reading a table of observations, which may be another study's `trials_frame`."""

import functools
import math
from collections import Counter
from collections.abc import Hashable
from typing import Any

import pandas as pd

from botorch_crs._utils.checks import brief, is_number, warn
from botorch_crs._utils.limits import as_size
from botorch_crs.models import GridModel
from botorch_crs.observations.log import DISCARDED, PENDING
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import cells_of, is_missing, nearest_label
from botorch_crs.space.matching import parse
from botorch_crs.space.space import axes_of, columns_of
from botorch_crs.study.outside import describe_contexts
from botorch_crs.study.reading import (
    PAIRED_STUDY,
    Reading,
    check_feasible,
    check_pairing,
    outside_remedy,
    read_label,
    read_value,
)


def read_frame(
    model: GridModel, frame: Any, arm: Any, context: Any, value: Any, stream: Any
) -> list[Reading]:
    """An observation per row. Its cells may be what `to_csv` and `read_csv` made of them."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame={brief(frame)} is not a DataFrame; give one, or use `add`.")
    check_pairing(model, stream)
    arms, contexts = axes_of(model.space)
    frame = frame.dropna(how="all")  # Spreadsheets leave empty rows.
    of_trials = {"number", "state", "seed"} <= {*frame.columns, *frame.index.names}
    if of_trials:
        frame = frame[~frame["state"].isin([PENDING, DISCARDED])]
    arm_cells, values = _arm_cells(frame, arms, arm), _column(frame, "value", value)
    names = _context_columns(frame, contexts, context, of_trials)
    features = [_column(frame, "context", name) for name in names]
    context_cells = features[0] if len(features) == 1 else list(zip(*features, strict=True))
    seeds = list(map(_known, frame["seed"].tolist() if of_trials else [None] * len(frame)))
    own = set(frame.columns.drop(names, errors="ignore")) if of_trials else set()
    labels = _label_cells(model, frame, stream, own, seeds)
    outside = _outside(model, frame, names, features) if model.has_kernel else {}
    inside = [j for j in range(len(frame)) if j not in outside]
    matched = _match(frame.iloc[inside], contexts, [context_cells[j] for j in inside])
    found = _match(frame, arms, arm_cells), dict(zip(inside, matched, strict=True))

    readings, feasible = [], model.space.feasible.cpu().numpy()
    for j, (row, seed) in enumerate(zip(frame.index, seeds, strict=True)):
        try:
            pair = (
                arms.only(arm_cells[j], found[0][j]),
                -1 if j in outside else contexts.only(context_cells[j], found[1][j]),
            )
            if not feasible[pair]:  # The array is quicker to ask than the space.
                check_feasible(model.space, *pair)
            outcome = read_value(model, _number(values[j]))
            label = None if labels[j] is None else read_label(labels[j])
        except (TypeError, ValueError) as error:
            unknown = j not in outside and len(found[0][j]) == 1 and not found[1][j]
            remedy = f" {outside_remedy(model)}" if unknown and not model.has_kernel else ""
            raise type(error)(f"Row {row!r} of frame: {error}{remedy}") from None
        readings.append(Reading(*pair, (outcome,), seed, label, row, outside.get(j)))
    return _whole_trials(frame, readings) if "replication" in own else readings


def _arm_cells(frame: pd.DataFrame, arms: Axis, given: Any) -> list[Any]:
    """From one column, or from those of a table of arms."""
    if arms.columns and isinstance(given, str) and given == "arm" and given not in frame:
        given = arms.columns
    if not isinstance(given, list | pd.Index):
        return _column(frame, "arm", given)
    names = arms.names if set(given) == set(arms.names or ()) else given
    return list(zip(*(_column(frame, "arm", name) for name in names or ()), strict=True))


def _outside(
    model: GridModel, frame: pd.DataFrame, names: list[Any], features: list[list[Any]]
) -> dict[int, str]:
    """JSON for the context of each row that is outside the space, by the row's position."""
    space, columns = model.space, columns_of(model.space)
    if len(features) != len(columns):  # Whole rows in one column, which can only be looked up.
        return {}
    table = pd.DataFrame({j: pd.Series(cells) for j, cells in enumerate(features)})
    table = table.set_axis(names, axis=1).set_axis(frame.index)
    try:
        points = columns.read("frame", table).features
    except ValueError:
        # What a CSV file made of a context may still be looked up.
        if all(map(axes_of(space)[1].candidates, zip(*features, strict=True))):
            return {}
        raise
    rows = (~space.locate(space.features.new_tensor(points))[1]).nonzero()[:, 0].tolist()
    if not rows:
        return {}
    return dict(zip(rows, describe_contexts(space, "frame", table.iloc[rows]), strict=True))


def _label_cells(
    model: GridModel, frame: pd.DataFrame, stream: Any, own: set[Any], seeds: list[Any]
) -> list[Any]:
    """The label of each row. `own` are the columns of a `trials_frame`, if the frame is one.

    There a seed names a stream, and `stream` is a number that another study may use as well.
    """
    if stream is not None and not (stream in ("stream", "stream_label") and "stream" in own):
        if "replication" in own:
            raise ValueError(
                f"stream={brief(stream)} would split trials of many replications, which are paired "
                "by their seeds; leave it out."
            )
        return _column(frame, "stream", stream)
    blanks = [None] * len(frame)
    if "stream" not in own:
        return blanks
    if model.streams is None:
        if frame["stream"].nunique() < frame["number"][frame["stream"].notna()].nunique():
            warn(
                "The trials of frame share random numbers, and this study takes them as "
                f"independent. To use their pairing, add them to {PAIRED_STUDY}."
            )
        return blanks
    labels = frame["stream_label"].tolist() if "stream_label" in own else blanks
    return [
        label if not is_missing(label) else number if seed is None else None
        for label, number, seed in zip(labels, frame["stream"].tolist(), seeds, strict=True)
    ]


def _whole_trials(frame: pd.DataFrame, rows: list[Reading]) -> list[Reading]:
    """Join the replications of each trial. One whose row is missing keeps its place, as NaN."""
    trials: dict[Hashable, tuple[Reading, dict[int, float]]] = {}
    copies: Counter[Hashable] = Counter()
    sizes: Counter[Hashable] = Counter()  # Of the streams.
    numbers = _column(frame, "number", "number")
    for row, number, cell in zip(rows, numbers, frame["replication"].tolist(), strict=True):
        place = as_size(f"Row {row.row!r} of frame: replication", _known(cell) or 0, 0)
        trial = number, row.arm, row.context, row.details, row.seed
        copies[trial, place] += 1  # Frames that were joined may each hold the trial.
        trials.setdefault((trial, copies[trial, place]), (row, {}))[1][place] = row.values[0]
        stream = row.context, row.details, row.seed, row.label
        sizes[stream] = max(sizes[stream], place + 1)

    def whole(first: Reading, values: dict[int, float]) -> Reading:
        stream = first.context, first.details, first.seed, first.label
        size = max(values) + 1 if first.seed is None else sizes[stream]
        return first._replace(values=tuple(values.get(i, math.nan) for i in range(size)))

    return [whole(*trial) for trial in trials.values()]


def _known(cell: Any) -> Any:
    """The number in a cell, or None."""
    number = _number(cell)
    return number if is_number(number) and not math.isnan(number) else None


def _number(cell: Any) -> Any:
    """One cell of text makes pandas read a whole column as text, so the numbers are parsed here."""
    number = parse(cell) if isinstance(cell, str) else cell
    return math.nan if is_missing(number) else number if is_number(number) else cell


def _match(frame: pd.DataFrame, axis: Axis, cells: list[Any]) -> list[list[int]]:
    """For each cell, the positions of the labels that it may stand for."""
    # A CSV file gives a column one type. With several, 1 and "1" are what they seem.
    typed = len({type(cell) for cell in cells if not is_missing(cell)}) > 1
    candidates = axis.matches if typed else axis.candidates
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
            warn(
                f"Row {row!r} of frame has a missing {axis.kind}. Such cells are taken for "
                f"{brief(axis.labels[own[0]])}, which `read_csv` reads as missing; give it "
                "keep_default_na=False to tell the two apart."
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

    namings = [axis.shown, *axis.namings] if of_trials else axis.namings
    options = [list(map(column, own)) for own in namings]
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
