"""Trials, and the record of all of them."""

import math
from typing import Any, NamedTuple

import pandas as pd

from botorch_crs.checks import as_integer, brief
from botorch_crs.labels import label_column
from botorch_crs.seeds import derive
from botorch_crs.selection import join_columns
from botorch_crs.space import Space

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


class Ledger:
    """Every trial of a study, by number.

    Attributes:
        pairs: Each trial's `(arm_index, context_index)`.
        values: Its outcome; NaN if it failed or is pending.
        pending: The pairs of the trials not yet told, by number.
        added: The numbers of the observations that were made elsewhere.
    """

    def __init__(self, space: Space, key: int) -> None:
        self._space, self._key = space, key
        self.pairs: list[tuple[int, int]] = []
        self.values: list[float] = []
        self.pending: dict[int, tuple[int, int]] = {}
        self.added: set[int] = set()

    def __len__(self) -> int:
        return len(self.pairs)

    def open(self, pair: tuple[int, int]) -> Trial:
        """Record a new pending trial."""
        number = len(self.pairs)
        self.pairs.append(pair)
        self.values.append(math.nan)
        self.pending[number] = pair
        return self.trial(number)

    def close(self, number: int, value: float) -> None:
        """Record a pending trial's outcome."""
        self.values[number] = value
        del self.pending[number]

    def add(self, observations: list[tuple[int, int, float]]) -> None:
        """Record observations that were made elsewhere."""
        self.added.update(range(len(self), len(self) + len(observations)))
        self.pairs += [observation[:2] for observation in observations]
        self.values += [observation[2] for observation in observations]

    def trial(self, number: int) -> Trial:
        """The trial of this number, as `ask` returned it."""
        (arm, context), space = self.pairs[number], self._space
        seed = derive(self._key, number)
        return Trial(number, space.arms[arm], space.context_at(context), arm, context, seed)

    def state(self, number: int) -> str:
        """Whether a trial is pending, complete or failed."""
        if number in self.pending:
            return PENDING
        return FAILED if math.isnan(self.values[number]) else COMPLETE

    def pending_number(self, trial: Any) -> int:
        """The number of a trial, or a number, that may be told."""
        if isinstance(trial, list):
            raise TypeError(f"trial={brief(trial)} is a list; tell its trials one at a time.")
        number = trial.number if isinstance(trial, Trial) else as_integer("trial", trial)
        if number >= len(self.pairs):
            raise ValueError(
                f"trial={number} was never asked for: this study has {len(self)} trials. Use `add` "
                "for an observation made elsewhere."
            )
        if isinstance(trial, Trial) and (
            trial[3:5] != self.pairs[number] or trial.seed != derive(self._key, number)
        ):
            raise ValueError(
                f"trial={number} comes from another study; tell that one, or use `add`."
            )
        if number not in self.pending:
            raise ValueError(
                f"trial={number} was already told, with the value {self.values[number]}; use `add` "
                "for a further observation."
            )
        return number

    def to_frame(self) -> pd.DataFrame:
        """A row per trial."""
        numbers = range(len(self))
        arms, contexts = ([pair[side] for pair in self.pairs] for side in (0, 1))
        seeds = [None if number in self.added else derive(self._key, number) for number in numbers]
        columns = {
            "number": pd.Series(numbers, dtype="int64"),
            "arm": label_column(self._space.arms, arms),
            "value": pd.Series(self.values, dtype="float64"),
            "state": pd.Series([self.state(number) for number in numbers], dtype=str),
            "arm_index": pd.Series(arms, dtype="int64"),
            "context_index": pd.Series(contexts, dtype="int64"),
            "seed": pd.array(seeds, dtype="Int64"),
        }
        frame = join_columns(self._space.context_frame(contexts), columns)
        return frame[["number", "arm", *frame.columns.drop(["number", "arm"])]]
