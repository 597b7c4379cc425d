"""Trials in the user's own labels."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from botorch_crs._utils.checks import brief
from botorch_crs._utils.frames import join_columns
from botorch_crs._utils.limits import check_bytes
from botorch_crs.observations.log import COMPLETE, DISCARDED, FAILED, Event, Log
from botorch_crs.observations.outcomes import NamedValues, Values, by_name
from botorch_crs.space.labels import Label, label_column
from botorch_crs.space.space import Space
from botorch_crs.space.tables import context_table, with_arm_columns
from botorch_crs.study.outside import Outside
from botorch_crs.study.pools import Pools
from botorch_crs.study.reading.outcome_table import columns_for
from botorch_crs.study.reading.readings import label_of
from botorch_crs.study.stream_index import StreamIndex

_OWN_COLUMNS = 11

Shown = float | Values | dict[str, float | Values]


class _Fields(NamedTuple):
    number: int
    arm: Label
    context: Label
    arm_index: int
    context_index: int  # Or None, but only after `ask(context=)`.
    seed: int
    value: Shown | None = None


class Trial(_Fields):
    """One call of the simulator to make. It unpacks into the seven attributes below.

    Attributes:
        number: Its position in the study, from 0.
        arm, context: As the user gave them.
        arm_index, context_index: Their positions in the space. None for a context outside it.
        seed: For the simulator's generator, below 2⁶³. It follows from the study's seed and
            `stream`, and no stream is opened with a seed that added data had.
        value: The outcome, in the trial that a callback gets; otherwise None. A tuple if `size` is
            more than 1, and a dict of those for named outcomes.
    """

    @classmethod
    def _of(cls, space: Space, outside: Outside, pools: Pools | None, event: Event) -> Self:
        assert event.seed is not None
        index: Any = event.context if event.details is None else None
        given = (
            space.context_at(event.context)
            if event.details is None
            else outside.item(event.details)
        )
        trial = cls(event.number, space.arm_at(event.arm), given, event.arm, index, event.seed)
        vars(trial).update(stream=event.stream, size=event.size)
        if pools is not None:
            vars(trial).update(_items=pools.labels(event.context, event.items))
        return trial

    @property
    def stream(self) -> int:
        """The number of the first trial with this seed. Without pairing, that is its own."""
        stream = vars(self).get("stream")
        return self.number if stream is None else stream

    @property
    def size(self) -> int:
        """The replications to run, all from one generator."""
        return vars(self).get("size", 1)

    @property
    def item(self) -> Label:
        """With `items`: the one to run, or a list if `size` is more than 1. Otherwise None."""
        items = items_of(self)
        return items[0] if items and self.size == 1 else items

    @property
    def seed32(self) -> int:
        """The low 32 bits of `seed`, for a simulator that takes no more."""
        return self.seed % 2**32

    def __repr__(self) -> str:
        stream = "" if vars(self).get("stream") is None else f", stream={self.stream}"
        size = "" if self.size == 1 else f", size={self.size}"
        item = "" if items_of(self) is None else f", item={brief(self.item)}"
        return f"{super().__repr__()[:-1]}{stream}{size}{item})"

    def _replace(self, /, **fields: Any) -> Self:
        other = super()._replace(**fields)
        vars(other).update(vars(self))
        return other

    __replace__ = _replace


def items_of(trial: Trial) -> list[Label] | None:
    """Its `item`, as a list whatever its size."""
    return vars(trial).get("_items")


def awaited_trial(log: Log, number: int, given: object) -> Event:
    """The trial that `tell` was `given`, itself or by its number. Refuse one of another study."""
    if number >= len(log.trials):
        raise ValueError(
            f"trial={number} was never asked for: this study has {len(log.trials)} trials. "
            "Use `add` for an observation made elsewhere."
        )
    if isinstance(given, Trial) and not _is_trial_of(log, given):
        raise ValueError(f"trial={number} comes from another study; tell that one, or use `add`.")
    return log.trials[number]


def already_told(trial: Event) -> ValueError:
    """The error for telling a trial again."""
    if trial.state == FAILED:
        how = "as failed"
    elif trial.state == DISCARDED:
        how = "and discarded"
    else:
        how = f"with the value {brief(shown(trial.values))}"
    return ValueError(
        f"trial={trial.number} was already told, {how}; use `add` for a further observation."
    )


def _is_trial_of(log: Log, trial: Trial) -> bool:
    """Whether a trial is the log's of that number. Its context may have joined the space since."""
    own = log.trials[trial.number]
    if trial.context_index is None:
        same_context = log.recorded(trial.number).is_outside
    else:
        same_context = trial.context_index == own.context
    return same_context and trial.arm_index == own.arm and trial.seed == own.seed


def shown(values: Values) -> Shown:
    """A trial's outcomes as its `value`."""
    if isinstance(values, NamedValues):
        return {name: own if len(own) > 1 else own[0] for name, own in values.by_name.items()}
    return values if len(values) > 1 else values[0]


def trials_frame(
    space: Space,
    outside: Sequence[tuple[Label, ...]],
    trials: Sequence[Event],
    streams: StreamIndex,
    outcomes: list[str],
) -> pd.DataFrame:
    """A row per replication, from the latest event of each trial and the rows of `Outside`."""
    _check_size(sum(trial.size for trial in trials), space, len(outcomes))
    titles = columns_for(outcomes)
    arms = [trial.arm for trial in trials]
    contexts = [trial.context for trial in trials]
    sizes = np.array([trial.size for trial in trials], dtype=np.int64)
    columns = {
        "number": pd.Series(range(len(trials)), dtype="int64"),
        "arm": label_column(space.arms, arms),
        **dict.fromkeys(titles.values(), math.nan),
        "state": pd.Series([trial.state for trial in trials], dtype=str),
        "arm_index": pd.Series(arms, dtype="int64"),
        "context_index": pd.Series(contexts, dtype="int64"),
        "seed": pd.array([trial.seed for trial in trials], dtype="Int64"),
        "message": pd.Series([trial.message or "" for trial in trials], dtype=str),
    }
    for name, cells in streams.columns(trials).items():
        columns[name] = pd.array(cells, dtype="Int64")
    if any(trial.label for trial in trials):
        labels = [trial.label and label_of(trial.label) for trial in trials]
        columns["stream_label"] = pd.Series(labels, dtype=object)
    if streams.pools is not None:
        columns["item"] = None
    if (sizes > 1).any():
        columns["replication"] = 0
    arm_axis, axis = space.axes
    known = axis.labels
    if outside:
        columns["context_index"] = pd.array([c if c >= 0 else None for c in contexts], "Int64")
        contexts = [c if c >= 0 else len(known) - 1 - c for c in contexts]
        known = [*known, *outside]
    where = context_table(axis, known, contexts, has_metric=space.has_metric)
    frame = with_arm_columns(join_columns(where, columns), arm_axis, arms)

    frame = frame.take(np.arange(len(trials)).repeat(sizes)).reset_index(drop=True)
    named = [by_name(trial.values) for trial in trials]
    for name, title in titles.items():
        values = (x.get(name) or [math.nan] * size for x, size in zip(named, sizes, strict=True))
        frame[title] = np.fromiter(itertools.chain.from_iterable(values), float)
    if streams.pools is not None:
        items = [item for x in trials for item in streams.pools.labels(x.context, x.items)]
        frame["item"] = label_column(items, range(len(items)))
    if "replication" in columns:
        frame["replication"] = np.arange(len(frame)) - (sizes.cumsum() - sizes).repeat(sizes)
        blank = frame[list(titles.values())].isna()
        frame.loc[blank.all(axis=1) & (frame["state"] == COMPLETE), "state"] = FAILED
        frame.loc[~blank.any(axis=1) & (frame["state"] == COMPLETE), "message"] = ""
    start, stop = (frame.columns.get_loc(name) for name in ("number", titles[outcomes[0]]))
    first = list(frame.columns[start:stop])
    return frame[[*first, *frame.columns.drop(first)]]


def _check_size(rows: int, space: Space, outcomes: int) -> None:
    check_bytes(
        8 * rows * (_OWN_COLUMNS + outcomes + len(space.feature_names)),
        f"The study has {rows:,} replications, which is too many for one table",
        "`save` it, and query the file's view `trials` in SQL",
    )
