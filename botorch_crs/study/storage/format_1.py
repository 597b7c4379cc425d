"""Reading format 1, which has a row per trial where format 2 has a log, and no checksums."""

import math
import sqlite3
from typing import Any

from botorch_crs._utils.checks import brief
from botorch_crs.observations.log import ADDED, ASKED, TOLD, Event
from botorch_crs.study.storage.database import Damaged, select
from botorch_crs.study.storage.format_2 import Checkpoint
from botorch_crs.study.storage.settings import Settings

TABLES = ("head", "trials", "checkpoints")
"""Those that a migration replaces. The table of settings is the same in both formats."""


def read_events(connection: sqlite3.Connection, settings: Settings) -> list[Event]:
    """A log that leads to the stored trials. Every reader of one file gets the same.

    The file has the order in which trials were told, but not when each was asked. So each is asked
    as late as the order of the numbers allows.
    """
    ((trials, told),) = select(connection, "SELECT trials, told FROM head")
    rows = select(
        connection,
        "SELECT number, arm_index, context_index, seed, told, value, message FROM trials "
        "ORDER BY number",
    )
    finished = sorted((row for row in rows if row[4] is not None), key=lambda row: row[4])
    numbers, order = [row[0] for row in rows], [row[4] for row in finished]
    if (len(rows), len(order)) != (trials, told) or numbers + order != [
        *range(trials),
        *range(told),
    ]:
        raise Damaged(f"it should hold {trials} trials, {told} of them told")
    for row in rows:
        if not _is_coherent(len(settings["arms"]), len(settings["contexts"]), *row):
            raise Damaged(f"trial {row[0]} is {brief(row)}")

    events, opened = [], 0
    for number, arm, context, seed, _, value, message in finished:
        events += [Event(ASKED, *row[:4]) for row in rows[opened : number + (seed is not None)]]
        opened = max(opened, number + 1)
        kind, values = ADDED if seed is None else TOLD, (math.nan if value is None else value,)
        events.append(Event(kind, number, arm, context, seed, values, message))
    events += [Event(ASKED, *row[:4]) for row in rows[opened:]]
    if any(event.kind == ASKED and event.seed is None for event in events):
        raise Damaged("a trial was asked without a seed")
    return events


def read_checkpoints(connection: sqlite3.Connection) -> list[Checkpoint]:
    """All of them."""
    rows = select(connection, "SELECT part, layout, owner, state FROM checkpoints")
    return [Checkpoint(*row) for row in rows if list(map(type, row)) == [str, int, str, str]]


def _is_coherent(arms: int, contexts: int, *row: Any) -> bool:
    number, arm, context, seed, told, value, message = row
    if any(
        type(x) is not int or x < 0 for x in (number, arm, context, 0 if seed is None else seed)
    ):
        return False
    if arm >= arms or context >= contexts:
        return False
    if told is None:
        return value is None and message is None
    if value is None:
        return type(message) is str
    return type(value) is float and math.isfinite(value) and message is None
