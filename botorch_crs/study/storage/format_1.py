"""Reading format 1, which has a row per trial where later ones have a log, and no checksums."""

import math
import operator
import sqlite3
from typing import NamedTuple

from botorch_crs._utils.checks import brief
from botorch_crs.observations.log import ADDED, ASKED, TOLD, Event
from botorch_crs.study.storage.database import Damaged, select
from botorch_crs.study.storage.log_tables import Checkpoint
from botorch_crs.study.storage.settings import Settings

TABLES = ("head", "trials", "checkpoints")
"""Those that a migration replaces. The table of settings is the same in both formats."""


class _Trial(NamedTuple):
    """A row of `trials`. Its fields have these types only if it `is_coherent`.

    Attributes:
        seed: None for an added trial.
        told: Its position among the finished trials; None while it is pending.
    """

    number: int
    arm: int
    context: int
    seed: int | None
    told: int | None
    value: float | None
    message: str | None

    def is_coherent(self, arms: int, contexts: int) -> bool:
        """Whether a study with so many arms and contexts could have written it."""
        counts = (self.number, self.arm, self.context, 0 if self.seed is None else self.seed)
        if any(type(count) is not int or count < 0 for count in counts):
            return False
        if self.arm >= arms or self.context >= contexts:
            return False
        if self.told is None:
            return self.value is None and self.message is None
        if self.value is None:
            return type(self.message) is str
        return type(self.value) is float and math.isfinite(self.value) and self.message is None

    def asked(self) -> Event:
        """The event that opened it."""
        return Event(ASKED, self.number, self.arm, self.context, self.seed)

    def finished(self) -> Event:
        """The event of its outcome."""
        kind = ADDED if self.seed is None else TOLD
        values = (math.nan if self.value is None else self.value,)
        return Event(kind, self.number, self.arm, self.context, self.seed, values, self.message)


def read_events(connection: sqlite3.Connection, settings: Settings) -> list[Event]:
    """A log that leads to the stored trials. Every reader of one file gets the same.

    The file has the order in which trials were told, but not when each was asked. So each is asked
    as late as the order of the numbers allows.
    """
    [(count, told)] = select(connection, "SELECT trials, told FROM head")
    rows = select(
        connection,
        "SELECT number, arm_index, context_index, seed, told, value, message FROM trials "
        "ORDER BY number",
    )
    trials = list(map(_Trial._make, rows))
    finished = sorted((x for x in trials if x.told is not None), key=operator.attrgetter("told"))
    if not (
        (len(trials), len(finished)) == (count, told)
        and [trial.number for trial in trials] == list(range(count))
        and [trial.told for trial in finished] == list(range(told))
    ):
        raise Damaged(f"it should hold {count} trials, {told} of them told")
    for trial in trials:
        if not trial.is_coherent(len(settings["arms"]), len(settings["contexts"])):
            raise Damaged(f"trial {trial.number} is {brief(tuple(trial))}")

    events = []
    opened = 0
    for trial in finished:
        asked_by_now = trial.number + (trial.seed is not None)
        events += [earlier.asked() for earlier in trials[opened:asked_by_now]]
        events.append(trial.finished())
        opened = max(opened, trial.number + 1)
    events += [trial.asked() for trial in trials[opened:]]
    if any(event.kind == ASKED and event.seed is None for event in events):
        raise Damaged("a trial was asked without a seed")
    return events


def read_checkpoints(connection: sqlite3.Connection) -> list[Checkpoint]:
    """All of them."""
    rows = select(connection, "SELECT part, layout, owner, state FROM checkpoints")
    return [Checkpoint(*row) for row in rows if list(map(type, row)) == [str, int, str, str]]
