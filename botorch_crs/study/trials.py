"""Trials in the user's own labels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from botorch_crs._utils.frames import join_columns
from botorch_crs.observations.log import Event
from botorch_crs.space import Space
from botorch_crs.space.labels import label_column


class Trial(NamedTuple):
    """One sample to take.

    Attributes:
        number: Its position in the study, from 0.
        arm, context: As the user gave them.
        arm_index, context_index: Their positions in the space.
        seed: For the simulator's generator, below 2⁶³. It follows from the study's seed and
            `number`, and is never one that added data had.
        value: The outcome, in the trial that a callback gets; otherwise None.
    """

    number: int
    arm: Any
    context: Any
    arm_index: int
    context_index: int
    seed: int
    value: float | None = None

    @property
    def seed32(self) -> int:
        """The low 32 bits of `seed`, for a simulator that takes no more."""
        return self.seed % 2**32


def trials_frame(space: Space, trials: Sequence[Event]) -> pd.DataFrame:
    """A row per trial, from the latest event of each."""
    arms, contexts = [trial.arm for trial in trials], [trial.context for trial in trials]
    values = [trial.values[0] if trial.values else math.nan for trial in trials]
    columns = {
        "number": pd.Series(range(len(trials)), dtype="int64"),
        "arm": label_column(space.arms, arms),
        "value": pd.Series(values, dtype="float64"),
        "state": pd.Series([trial.state for trial in trials], dtype=str),
        "arm_index": pd.Series(arms, dtype="int64"),
        "context_index": pd.Series(contexts, dtype="int64"),
        "seed": pd.array([trial.seed for trial in trials], dtype="Int64"),
        "message": pd.Series([trial.message or "" for trial in trials], dtype=str),
    }
    frame = join_columns(space.context_frame(contexts), columns)
    return frame[["number", "arm", *frame.columns.drop(["number", "arm"])]]
