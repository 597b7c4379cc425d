"""Reading observations that were made elsewhere. Nothing is recorded until all are checked."""

import math
from typing import Any, NamedTuple

import pandas as pd

from botorch_crs._utils.checks import as_floats, as_outcome, brief, is_number
from botorch_crs.models import GridModel
from botorch_crs.space.labels import nearest_label, plain
from botorch_crs.space.space import Space, column_names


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
    pair, values = _read_pair(model.space, arm, context), as_floats("value", value)
    if values.squeeze().ndim > 1:
        raise ValueError(f"value has shape {values.shape}; give one number, or a sequence of them.")
    return [Reading(*pair, read_value(model, number)) for number in values.ravel().tolist()]


def read_frame(model: GridModel, frame: Any, arm: Any, context: Any, value: Any) -> list[Reading]:
    """An observation per row."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame={brief(frame)} is not a DataFrame; give one, or use `add`.")
    space = model.space
    seeds = [None] * len(frame)
    if {"number", "state", "seed"} <= set(frame.columns):
        frame = frame[frame["state"] != "pending"]
        seeds = [x if is_number(x) and x == x else None for x in frame["seed"].tolist()]
    own = column_names(space) or space.feature_names
    names = context
    if context is None:
        names = own if all(name in frame for name in own) else space.feature_names
    names = list(names) if isinstance(names, list | tuple | pd.Index) else [names]
    if set(names) == set(own):
        names = own
    if context is None:  # `trials_frame` renames a feature whose name it needs itself.
        names = [f"context_{name}" if f"context_{name}" in frame else name for name in names]
    arms, values = _column(frame, "arm", arm), _column(frame, "value", value)
    features = [_column(frame, "context", name) for name in names]
    contexts = features[0] if len(features) == 1 else list(zip(*features, strict=True))

    observations, pairs = [], {}
    rows = zip(frame.index, arms, contexts, values, seeds, strict=True)
    for row, label, place, outcome, seed in rows:
        try:
            if (key := (plain(label), plain(place))) not in pairs:
                pairs[key] = _read_pair(space, *key)
            number = read_value(model, math.nan if outcome is pd.NA else outcome)
            observations.append(Reading(*pairs[key], number, seed, row))
        except (TypeError, ValueError) as error:
            raise type(error)(f"Row {row!r} of frame: {error}") from None
    return observations


def _read_pair(space: Space, arm: Any, context: Any) -> tuple[int, int]:
    pair = space.arm_index(arm), space.context_index(context)
    if not space.feasible[pair]:
        raise ValueError(
            f"arm={brief(arm)} is not feasible in context={brief(plain(context))}; leave the "
            "observation out, or allow the pair in the space."
        )
    return pair


def _column(frame: pd.DataFrame, argument: str, name: Any) -> list[Any]:
    columns = list(frame.columns)
    if columns.count(name) != 1:
        hint = f" The nearest is {nearest_label(name, columns)!r}." if columns else ""
        raise ValueError(
            f"{argument}={brief(name)} names {columns.count(name)} of the columns "
            f"{brief(columns)}; give the name of exactly one.{hint}"
        )
    return frame[name].tolist()
