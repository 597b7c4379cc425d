"""Trials, and the record of all of them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from botorch_crs._utils.checks import as_integer, brief
from botorch_crs._utils.frames import join_columns
from botorch_crs.space import Space
from botorch_crs.space.labels import label_column

PENDING, COMPLETE, FAILED = "pending", "complete", "failed"


class Trial(NamedTuple):
    """One sample to take.

    Attributes:
        number: Its position in the study, from 0.
        arm, context: As the user gave them.
        arm_index, context_index: Their positions in the space.
        seed: For the simulator's generator. It depends on the study's seed and `number` alone.
        value: The outcome, in the trial that a callback gets; otherwise None.
    """

    number: int
    arm: Any
    context: Any
    arm_index: int
    context_index: int
    seed: int
    value: float | None = None


class Entry(NamedTuple):
    """All that is known of a trial, in memory and on disk alike.

    Attributes:
        seed: None for an observation that was made elsewhere.
        told: How many trials were told before this one. None while it is pending.
        value: None unless it is complete.
        message: Why it failed.
    """

    number: int
    arm: int
    context: int
    seed: int | None
    told: int | None = None
    value: float | None = None
    message: str | None = None

    @property
    def state(self) -> str:
        """Whether the trial is pending, complete or failed."""
        return PENDING if self.told is None else FAILED if self.value is None else COMPLETE


def outcome_fields(value: float, message: str | None = None) -> tuple[float | None, str | None]:
    """An entry's `value` and `message` for an outcome, where NaN is a failure."""
    if not math.isnan(value):
        return value, None
    # A message may quote an undecodable file name, which UTF-8 cannot hold.
    return None, (message or "The outcome was NaN.").encode(errors="backslashreplace").decode()


class Ledger:
    """Every trial of a study.

    Attributes:
        entries: All trials, by number.
        told: The complete and the failed ones, in the order told.
        pending: The others' `(arm_index, context_index)`, by number.
    """

    def __init__(self, space: Space, entries: Iterable[Entry] = ()) -> None:
        self._space = space
        self.entries = list(entries)
        told = (entry for entry in self.entries if entry.told is not None)
        self.told = sorted(told, key=lambda entry: entry.told or 0)
        self.pending = {e.number: (e.arm, e.context) for e in self.entries if e.told is None}

    def __len__(self) -> int:
        return len(self.entries)

    def record(self, entries: Iterable[Entry]) -> None:
        """Add or replace entries. Doing so twice is harmless, so it can follow an interrupt."""
        for entry in entries:
            number, told = entry.number, entry.told
            if number < len(self.entries):
                self.entries[number] = entry
            else:
                self.entries.append(entry)
            if told is None:
                self.pending[number] = entry.arm, entry.context
            else:
                if told == len(self.told):
                    self.told.append(entry)
                self.pending.pop(number, None)

    def observations(self) -> list[tuple[int, int, float]]:
        """The `(arm_index, context_index, value)` of the complete trials, in the order told."""
        return [(e.arm, e.context, e.value) for e in self.told if e.value is not None]

    def trial(self, number: int) -> Trial:
        """The trial of this number, as `ask` returned it."""
        (_, arm, context, seed), space = self.entries[number][:4], self._space
        assert seed is not None
        return Trial(number, space.arms[arm], space.context_at(context), arm, context, seed)

    def pending_number(self, trial: Any) -> int:
        """The number of a trial, or a number, that may be told."""
        if isinstance(trial, list):
            raise TypeError(f"trial={brief(trial)} is a list; tell its trials one at a time.")
        number = trial.number if isinstance(trial, Trial) else as_integer("trial", trial)
        if number >= len(self.entries):
            raise ValueError(
                f"trial={number} was never asked for: this study has {len(self)} trials. Use `add` "
                "for an observation made elsewhere."
            )
        entry = self.entries[number]
        if isinstance(trial, Trial) and trial[3:6] != entry[1:4]:
            raise ValueError(
                f"trial={number} comes from another study; tell that one, or use `add`."
            )
        if entry.told is not None:
            outcome = "as failed" if entry.value is None else f"with the value {entry.value}"
            raise ValueError(
                f"trial={number} was already told, {outcome}; use `add` for a further observation."
            )
        return number

    def to_frame(self) -> pd.DataFrame:
        """A row per trial."""
        entries = self.entries
        arms, contexts = [entry.arm for entry in entries], [entry.context for entry in entries]
        columns = {
            "number": pd.Series(range(len(self)), dtype="int64"),
            "arm": label_column(self._space.arms, arms),
            "value": pd.Series([entry.value for entry in entries], dtype="float64"),
            "state": pd.Series([entry.state for entry in entries], dtype=str),
            "arm_index": pd.Series(arms, dtype="int64"),
            "context_index": pd.Series(contexts, dtype="int64"),
            "seed": pd.array([entry.seed for entry in entries], dtype="Int64"),
            "message": pd.Series([entry.message or "" for entry in entries], dtype=str),
        }
        frame = join_columns(self._space.context_frame(contexts), columns)
        return frame[["number", "arm", *frame.columns.drop(["number", "arm"])]]
