"""Reading a table of observations, which may be another study's `trials_frame`."""

import functools
import math
from collections.abc import Hashable

import pandas as pd

from botorch_crs._utils.checks import brief, is_number, warn
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.frames import free_name
from botorch_crs.models import GridModel
from botorch_crs.observations.log import DISCARDED, PENDING
from botorch_crs.observations.outcomes import UNNAMED, by_name, has_a_number
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import (
    Label,
    as_column,
    cells_of,
    empty_rows,
    is_blank,
    is_missing,
    nearest_label,
)
from botorch_crs.space.matching import parse
from botorch_crs.study.reading.contexts import describe_contexts, outside_remedy, takes_outside
from botorch_crs.study.reading.digits import rounding_of
from botorch_crs.study.reading.outcome_reader import OutcomeReader
from botorch_crs.study.reading.outcome_table import columns_for, outcome_columns
from botorch_crs.study.reading.readings import (
    PAIRED_STUDY,
    Reading,
    check_feasible,
    check_pairing,
    read_label,
)
from botorch_crs.study.reading.trial_columns import TrialColumns, whole_trials


def read_frame(
    model: GridModel,
    reader: OutcomeReader,
    frame: object,
    arm: Label,
    context: Label,
    value: Label,
    stream: Label,
) -> list[Reading]:
    """An observation per row. Its cells may be what `to_csv` and `read_csv` made of them."""
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame={brief(frame)} is not a DataFrame; give one, or use `add`.")
    check_pairing(model, stream)
    arms, contexts = model.space.axes
    frame = frame[~empty_rows(frame)]
    titles: list[Label] = list(columns_for(reader.names).values())
    context_names = _context_columns(frame, contexts, context, titles)
    arm_names = _arm_columns(frame, arms, arm, [*context_names, *titles])
    if reader.names == [UNNAMED] and isinstance(value, Hashable):
        _refuse_if_wide(frame, value, (arms, arm_names), (contexts, context_names))

    shown = _shown_arm_columns(frame, arms, [*context_names, *titles])
    # Where another column names the arm, one of an outcome's name holds that outcome.
    arm_features = [name for name in shown if name not in titles]
    places_in = [*context_names, *arm_features, *arm_names]
    outcomes = outcome_columns(frame, reader, value, taken=[*places_in, stream])
    taken = [*places_in, *outcomes.values()]
    trial_columns = TrialColumns(frame, taken)
    if DISCARDED in trial_columns.states:
        warn(
            "Some rows of frame have the state 'discarded', and were added, since it lacks the "
            "other columns of a `trials_frame`. If they should not count, leave them out."
        )
    rows = _read_rows(model, reader, trial_columns.frame, arm_names, context_names, outcomes)
    rows = list(map(functools.partial(_blank_if_awaited, reader), rows, trial_columns.states))
    rounding = {name: rounding_of(by_name(x.values)[name][0] for x in rows) for name in outcomes}
    rows = [
        row._replace(
            seed=origin.seed if origin.is_export else None,
            origin=origin._replace(rounding=rounding),
        )
        for row, origin in zip(rows, trial_columns.origins, strict=True)
    ]
    if model.has_pools:  # Each row has its item, so its trial does not matter.
        items = _items(trial_columns, stream, taken)
        return [row._replace(item=item) for row, item in zip(rows, items, strict=True)]
    labels = _labels(model, trial_columns, stream)
    rows = [row._replace(label=label) for row, label in zip(rows, labels, strict=True)]
    places = trial_columns.places(rows)
    if any(places) and _names_labels(stream, trial_columns):
        raise ValueError(
            f"stream={brief(stream)} would split trials of many replications, which are paired by "
            "their seeds; leave it out."
        )
    return whole_trials(rows, places, trial_columns.states)


def _read_rows(
    model: GridModel,
    reader: OutcomeReader,
    frame: pd.DataFrame,
    arm_names: list[Label],
    context_names: list[Label],
    outcomes: dict[str, Label],
) -> list[Reading]:
    """The pair and the values of each row."""
    arms, contexts = model.space.axes
    arm_cells = _joined([_column(frame, "arm", name) for name in arm_names])
    cells = {name: _column(frame, "value", column) for name, column in outcomes.items()}
    arguments = {name: name if name == UNNAMED else repr(own) for name, own in outcomes.items()}
    features = [_column(frame, "context", name) for name in context_names]
    context_cells = _joined(features)
    outside = _outside(model, frame, context_names, features) if takes_outside(model) else {}
    inside = [j for j in range(len(frame)) if j not in outside]
    matched = _match(frame.iloc[inside], contexts, [context_cells[j] for j in inside])
    found_contexts = dict(zip(inside, matched, strict=True))
    found_arms = _match(frame, arms, arm_cells)

    readings = []
    feasible = model.space.feasible.cpu().numpy()
    for j, row in enumerate(frame.index):
        try:
            arm = arms.only(arm_cells[j], found_arms[j])
            context = -1 if j in outside else contexts.only(context_cells[j], found_contexts[j])
            if not feasible[arm, context]:  # The array is quicker to ask than the space.
                check_feasible(model.space, arm, context)
            numbers = {
                name: reader.number(name, _number(own[j]), arguments[name])
                for name, own in cells.items()
            }
        except (TypeError, ValueError) as error:
            unknown = j not in outside and len(found_arms[j]) == 1 and not found_contexts[j]
            remedy = f" {outside_remedy(model)}" if unknown and not takes_outside(model) else ""
            raise type(error)(f"Row {row!r} of frame: {error}{remedy}") from None
        readings.append(Reading(arm, context, reader.row(numbers), row=row, details=outside.get(j)))
    return readings


def _blank_if_awaited(reader: OutcomeReader, row: Reading, state: str | None) -> Reading:
    """A sheet may come with some outcomes filled in. Its row waits for those of the goal."""
    outcomes = by_name(row.values)
    if state != PENDING or any(has_a_number(outcomes[name]) for name in reader.models):
        return row
    return row._replace(values=reader.row(dict.fromkeys(outcomes, math.nan)))


def _joined(columns: list[list[Label]]) -> list[Label]:
    """The cells of one column, or the rows of several."""
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


def _arm_columns(frame: pd.DataFrame, arms: Axis, given: Label, taken: list[Label]) -> list[Label]:
    """The names of the frame's columns that hold the arms: one, or those of a table of arms."""
    if arms.columns and isinstance(given, str) and given == "arm" and given not in frame:
        return _shown_arm_columns(frame, arms, taken)
    if not isinstance(given, list | pd.Index):
        return [given]
    return list(arms.names or () if set(given) == set(arms.names or ()) else given)


def _shown_arm_columns(frame: pd.DataFrame, arms: Axis, taken: list[Label]) -> list[Label]:
    """The names that the columns of a table of arms have in this frame."""
    names = arms.columns or []
    return _names_in(frame, names, "arm", [*taken, "arm_index"])


def _refuse_if_wide(frame: pd.DataFrame, value: Label, *sides: tuple[Axis, list[Label]]) -> None:
    """Refuse a table that has a column for each arm, or each context, in place of a row."""
    present = {*frame.columns, *frame.index.names}
    for axis, names in sides:
        if value in present or set(names) <= present:
            continue
        labels = [name for name in frame.columns if axis.candidates(name)]
        if labels:
            others = [name for name in frame.columns if name not in labels]
            raise ValueError(
                f"frame has no column {value!r}, but a column for each of the {axis.kind}s "
                f"{brief(labels)}; melt it into a row per observation: frame.melt(id_vars="
                f"{brief(others)}, var_name={names[0]!r}, value_name={value!r})."
            )


def _outside(
    model: GridModel, frame: pd.DataFrame, names: list[Label], features: list[list[Label]]
) -> dict[int, str]:
    """JSON for the context of each row that is outside the space, by the row's position."""
    space = model.space
    columns = space.columns
    if len(features) != len(columns):  # Whole rows in one column, which can only be looked up.
        return {}
    table = pd.DataFrame({j: as_column(cells) for j, cells in enumerate(features)})
    table = table.set_axis(names, axis=1).set_axis(frame.index)
    try:
        points = columns.read("frame", table).features
    except ValueError:
        # What a CSV file made of a context may still be looked up.
        if all(map(space.context_axis.candidates, zip(*features, strict=True))):
            return {}
        raise
    rows = (~space.locate(space.features.new_tensor(points))[1]).nonzero()[:, 0].tolist()
    if not rows:
        return {}
    return dict(zip(rows, describe_contexts(space, "frame", table.iloc[rows]), strict=True))


def _names_labels(stream: Label, columns: TrialColumns) -> bool:
    """Whether the argument `stream` names a column of the user's, and not one of a study's."""
    is_studys = stream in ("stream", "stream_label") and columns.streams is not None
    return stream is not None and not is_studys


def _items(columns: TrialColumns, stream: Label, taken: list[Label]) -> list[Label]:
    """Each row's item, or a blank. A column "item" that is `taken` holds something else."""
    frame = columns.frame
    if _names_labels(stream, columns):
        return _column(frame, "stream", stream)
    if "item" in {*frame.columns, *frame.index.names} and "item" not in taken:
        return _column(frame, "stream", "item")
    return columns.stream_labels()


def _labels(model: GridModel, columns: TrialColumns, stream: Label) -> list[str | None]:
    """JSON for the label of each row's stream."""
    frame = columns.frame
    streams = columns.streams
    if _names_labels(stream, columns):
        cells = _column(frame, "stream", stream)
    elif streams is None:
        return [None] * len(frame)
    elif model.streams is None:
        numbers = [origin.number for origin in columns.origins]
        trials = {
            (own, number) for own, number in zip(streams, numbers, strict=True) if own is not None
        }
        if len({stream for stream, _ in trials}) < len(trials):
            warn(
                "The trials of frame share random numbers, and this study takes them as "
                f"independent. To use their pairing, add them to {PAIRED_STUDY}."
            )
        return [None] * len(frame)
    else:
        # A seed names a stream better than its number, which another study may use as well.
        rows = zip(columns.stream_labels(), streams, columns.origins, strict=True)
        cells = [
            number if is_blank(label) and origin.seed is None else label
            for label, number, origin in rows
        ]

    labels = []
    for row, cell in zip(frame.index, cells, strict=True):
        try:
            labels.append(read_label(cell))
        except TypeError as error:
            raise TypeError(f"Row {row!r} of frame: {error}") from None
    return labels


def _number(cell: object) -> object:
    """One cell of text makes pandas read a whole column as text, so the numbers are parsed here."""
    number = parse(cell.strip()) if isinstance(cell, str) else cell
    return math.nan if is_missing(number) else number if is_number(number) else cell


def _match(frame: pd.DataFrame, axis: Axis, cells: list[Label]) -> list[list[int]]:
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
        stated: list[Label] = list(map(_number, _column(frame, axis.kind, f"{axis.kind}_index")))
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


def _context_columns(
    frame: pd.DataFrame, axis: Axis, given: Label, outcomes: list[Label]
) -> list[Label]:
    """The names of the frame's columns that hold the contexts, in the order of the features.

    Args:
        outcomes: The columns that the study's outcomes have in its `trials_frame`.
    """
    if given is not None:
        names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        return next((own for own in axis.namings if set(own) == set(names)), names)
    is_export = TrialColumns(frame, ()).is_export
    taken = [*axis.shown, "context_index"] if is_export else axis.shown
    namings = [axis.shown, *axis.namings] if is_export else axis.namings
    options = [_names_in(frame, own, "context", [*taken, *outcomes]) for own in namings]
    present = {*frame.columns, *frame.index.names}
    return next((names for names in options if set(names) <= present), axis.shown)


def _names_in(
    frame: pd.DataFrame, names: list[Label], prefix: str, taken: list[Label]
) -> list[Label]:
    """Returned tables rename a feature whose name they need, and a CSV file has only text."""
    present = {*frame.columns, *frame.index.names}
    found: dict[Label, Label] = {}
    # Of "value" and "context_value", it is the first that a longer name was made for.
    for name in sorted(names, key=lambda name: len(str(name))):
        renamed = free_name(name, prefix, [*names, *taken, *found.values()])
        found[name] = next((form for form in (renamed, name, str(name)) if form in present), name)
    return [found[name] for name in names]


def _column(frame: pd.DataFrame, argument: str, name: Label) -> list[Label]:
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
