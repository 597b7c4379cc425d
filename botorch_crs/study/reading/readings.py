"""Reading observations that were made elsewhere. Nothing is recorded until all are checked."""

import functools
import itertools
import json
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_crs._utils.checks import (
    as_integer,
    brief,
    is_number,
    warn,
)
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.limits import as_size
from botorch_crs.models import GridModel
from botorch_crs.observations.log import Event
from botorch_crs.observations.outcomes import UNNAMED, by_name, failed_names
from botorch_crs.space.labels import Label, is_blank, plain
from botorch_crs.space.matching import loose_key
from botorch_crs.space.space import Space
from botorch_crs.study.reading.contexts import read_context
from botorch_crs.study.reading.outcome_reader import OutcomeReader
from botorch_crs.study.reading.outcome_table import columns_for
from botorch_crs.study.storage.values import decode, encode, is_opaque, to_text

PAIRED_STUDY = "a Study with common_random_numbers=True"
MOST_DISCARDED = 10**7


class Origin(NamedTuple):
    """What a row of a table says of the trial that it came from.

    Attributes:
        number, seed: Those in the row, if any. A seed may have lost digits on its way.
        had_no_seed: Whether the table has seeds, and this row's is blank.
        may_be_pending: Whether a blank value may mean that the trial has not run yet.
        is_export: Whether the table is a `trials_frame`, and not one of the user's own.
        rounding: By outcome, how far the table's values may be off, if they were rounded.
    """

    number: int | None = None
    seed: int | None = None
    had_no_seed: bool = False
    may_be_pending: bool = False
    is_export: bool = False
    rounding: Mapping[str, float] = {}


class Reading(NamedTuple):
    """A trial that was run elsewhere.

    Attributes:
        arm, context: Their positions in the space. A context outside it is negative.
        values: NaN for a blank, or a run that failed.
        seed: The one to record, which only a row of a `trials_frame` has.
        label: JSON for the label of its stream, if it has one.
        row: The frame's index label, for errors. None without a frame.
        details: JSON for a context outside the space.
        item: With pools, its item as the user gave it, in place of a label.
        items: As in an `Event`, once that has been looked up in the pool.
    """

    arm: int
    context: int
    values: tuple[float, ...]
    seed: int | None = None
    label: str | None = None
    row: Label = None
    details: str | None = None
    origin: Origin = Origin()
    item: Label = None
    items: tuple[int, ...] = ()

    def at(self, context: int) -> "Reading":
        """The same in the context of this index, which may be in the space."""
        return self._replace(context=context, details=self.details if context < 0 else None)


def read_message(message: object, values: tuple[float, ...]) -> str | None:
    """Why a trial with these values failed, if the user says."""
    if message is None:
        return None
    if not failed_names(values):
        raise ValueError(
            f"message={brief(message)} is for a trial that failed; leave it out, or give NaN."
        )
    return str(message)


def read_label(label: Label) -> str | None:
    """JSON for the label of a stream, or None for a blank."""
    label = plain(label)
    if is_blank(label):
        return None
    data = encode(label)
    if is_opaque(data) or isinstance(label, pd.DataFrame):
        raise TypeError(
            f"stream={brief(label)} is not plain data; give a number, text, a date or a tuple."
        )
    return to_text(data)


def label_of(text: str) -> Label:
    """The label that `read_label` was given."""
    return decode(json.loads(text))


@functools.lru_cache(maxsize=2**12)
def label_key(text: str) -> Hashable:
    """The `loose_key` of the label that `read_label` was given."""
    return loose_key(label_of(text))


def read_values(
    model: GridModel,
    reader: OutcomeReader,
    arm: Label,
    context: Label,
    value: object,
    stream: object,
) -> list[Reading]:
    """One observation of a pair, or a sequence of them."""
    space = model.space
    place = read_context(model, context)
    arm_index = space.arm_index(arm)
    check_feasible(space, arm_index, place.context)
    series = reader.series(value)
    check_pairing(model, stream)
    readings = [Reading(arm_index, place.context, x, details=place.details) for x in series]
    if model.has_pools:
        items = _items(stream, len(series))
        return [x._replace(item=item) for x, item in zip(readings, items, strict=True)]
    labels = map(read_label, _labels(stream, len(series)))
    return [x._replace(label=label) for x, label in zip(readings, labels, strict=True)]


def check_pairing(model: GridModel, stream: object) -> None:
    """Refuse a `stream` for a study without pairing."""
    if stream is not None and model.streams is None:
        raise ValueError(
            f"stream={brief(stream)} pairs observations, and this study takes all as independent; "
            f"add them to {PAIRED_STUDY}, or leave `stream` out."
        )


def check_feasible(space: Space, arm: int, context: int) -> None:
    """Refuse a pair that the space rules out. Outside the space, every arm may be observed."""
    if context >= 0 and not space.feasible[arm, context]:
        raise ValueError(
            f"arm={brief(space.arms[arm])} is not feasible in context="
            f"{brief(space.context_axis.labels[context])}; leave the observation out, or allow the "
            "pair in the space."
        )


def _items(stream: Label, count: int) -> list[Label]:
    """As `_labels`, but the item of a single value may itself be an array, such as a split."""
    has_length = isinstance(stream, Sized) and getattr(stream, "ndim", None) != 0
    is_array = has_length and len(stream) > 1
    return [stream] if count == 1 and is_array else _labels(stream, count)


def _labels(stream: Label, count: int) -> list[Label]:
    """A label for each of `count` values, from one label or a sequence of them."""
    stream = as_pandas(stream)
    if isinstance(stream, tuple) and len(stream) == count > 1:
        raise ValueError(
            f"stream={brief(stream)} could be one label or one for each value; give a list of "
            f"{count} labels."
        )
    if isinstance(stream, tuple | dict) or not pd.api.types.is_list_like(stream, allow_sets=False):
        return [stream] * count
    if isinstance(stream, Tensor) and not stream.ndim:
        return [stream] * count
    labels = list(itertools.islice(stream, count + 1))
    if len(labels) != count:
        raise ValueError(
            f"stream={brief(stream)} does not have {count} label(s); give one label, or one for "
            "each value."
        )
    return labels


def read_numbers(given: object, trials: Sequence[Event]) -> list[int]:
    """The distinct numbers of some `trials`, given as numbers, as themselves or as table rows."""
    items = list(itertools.islice(_one_by_one(given), MOST_DISCARDED + 1))
    as_size("len(numbers)", len(items), 0, MOST_DISCARDED)
    rows: Counter[int] = Counter()
    for item in items:
        number = as_integer("numbers", getattr(item, "number", item))
        rows[number] += hasattr(item, "replication")
        if number < len(trials) and not _describes(item, trials[number]):
            raise ValueError(
                f"numbers has a trial {number} that is not this study's; give its own trials."
            )
    partial = [n for n, count in rows.items() if n < len(trials) and 0 < count < trials[n].size]
    if partial:
        warn(f"The rows hold only a part of the trials {brief(partial)}, which go as a whole.")
    return list(rows)


def _one_by_one(given: object) -> Iterable[object]:
    """The rows of a table, the items of a collection, or one alone."""
    items = as_pandas(given)
    if isinstance(items, pd.Series) and "number" in items.index:
        items = items.to_frame().T
    if isinstance(items, pd.DataFrame):
        # Rows as `itertuples` makes them would lose the names that are no identifiers.
        titles = list(map(str, items.columns))
        rows = items.itertuples(index=False, name=None)
        return (SimpleNamespace(**dict(zip(titles, row, strict=True))) for row in rows)
    return [items] if hasattr(items, "number") or not np.iterable(items) else items


def _describes(item: object, trial: Event) -> bool:
    """Whether a trial's or a row's arm and values, as far as it has them, are this one's."""
    outcomes = by_name(trial.values)
    if hasattr(item, "seed32"):  # A `Trial`, whose attributes are no outcomes.
        if getattr(item, "seed", None) != trial.seed:
            return False
        value = getattr(item, "value", None)
        cells = value if isinstance(value, dict) else {UNNAMED: value}
    else:
        cells = {name: getattr(item, title, None) for name, title in columns_for(outcomes).items()}
    same_values = all(_may_be_one_of(cells.get(name), own) for name, own in outcomes.items())
    return same_values and getattr(item, "arm_index", trial.arm) == trial.arm


def _may_be_one_of(cell: Label, values: Sequence[float]) -> bool:
    if not is_number(cell) or math.isnan(cell):
        return True
    return bool(np.isclose(values, cell, rtol=1e-12, atol=0).any())
