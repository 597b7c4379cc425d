"""The tables of formats 2 and 3: a log, in which each row's checksum covers all before it."""

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from botorch_crs.observations.log import (
    ASKED,
    CHANGES,
    DISCARDED,
    EDITS,
    EXTENDED,
    GOAL,
    KINDS,
    Event,
    Json,
)
from botorch_crs.observations.outcomes import UNNAMED, NamedValues, Values, by_name, from_names
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.database import Damaged, SqlRow, TooNew, select
from botorch_crs.study.storage.stored_goals import check_readable
from botorch_crs.study.storage.values import to_text

FORMAT_VERSION = 3
SETTINGS_TABLE = "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)"
# Stored files are compared with this text, so it must never change.
_SCHEMA = (
    "CREATE TABLE head (length INTEGER NOT NULL, checksum BLOB NOT NULL)",
    # `value` has no type, because a REAL column drops the sign of −0.0.
    "CREATE TABLE log (position INTEGER PRIMARY KEY, kind TEXT NOT NULL, number INTEGER, "
    "arm_index INTEGER, context_index INTEGER, seed INTEGER, value, message TEXT, "
    "stream INTEGER, size INTEGER, details TEXT, checksum BLOB NOT NULL)",
    "CREATE TABLE checkpoints (part TEXT PRIMARY KEY, layout INTEGER NOT NULL, "
    "owner TEXT NOT NULL, state TEXT NOT NULL, position INTEGER NOT NULL, checksum BLOB NOT NULL)",
)
# Format 3 has the tables of format 2. Only the views differ, since a value may have named parts.
_VIEWS = {
    2: {
        "trials": """CREATE VIEW trials AS
    SELECT number, arm_index, context_index, seed,
        CASE WHEN kind IN ('told', 'added') THEN finished - 1 END AS told,
        CASE typeof(event.value) WHEN 'text' THEN item.value ELSE event.value END AS value, message
    FROM (SELECT *, sum(kind IN ('told', 'added')) OVER (ORDER BY position) AS finished FROM log)
        AS event
    LEFT JOIN json_each(CASE typeof(event.value) WHEN 'text' THEN event.value END) AS item
    WHERE position IN (SELECT max(position) FROM log WHERE number IS NOT NULL GROUP BY number)
    ORDER BY number""",
    },
    3: {
        "trials": """CREATE VIEW trials AS
    SELECT number, arm_index, context_index, seed,
        CASE WHEN kind IN ('told', 'added') THEN finished - 1 END AS told,
        CASE typeof(event.value) WHEN 'text' THEN item.value ELSE event.value END AS value, message
    FROM (SELECT *, sum(kind IN ('told', 'added')) OVER (ORDER BY position) AS finished FROM log)
        AS event
    LEFT JOIN json_each(
        CASE typeof(event.value) WHEN 'text' THEN event.value END,
        CASE substr(event.value, 1, 1) WHEN '{' THEN '$.value' ELSE '$' END
    ) AS item
    WHERE position IN (SELECT max(position) FROM log WHERE number IS NOT NULL GROUP BY number)
    ORDER BY number""",
        "outcomes": """CREATE VIEW outcomes AS
    SELECT number, arm_index, context_index, seed, coalesce(item.key, 0) AS replication,
        coalesce(part.key, 'value') AS outcome,
        CASE typeof(log.value) WHEN 'text' THEN item.value ELSE log.value END AS value
    FROM log
    LEFT JOIN json_each(CASE substr(log.value, 1, 1) WHEN '{' THEN log.value END) AS part
    LEFT JOIN json_each(
        CASE typeof(log.value) WHEN 'text' THEN coalesce(part.value, log.value) END
    ) AS item
    WHERE kind IN ('told', 'added')
        AND position IN (SELECT max(position) FROM log WHERE number IS NOT NULL GROUP BY number)
    ORDER BY number""",
    },
}
_CHANGED = {
    EXTENDED: {
        *spaces.NAMES,
        *spaces.OPTIONAL_NAMES,
        "noise_variance",
        "goal",
        "sample_cost",
        "items",
    },
    GOAL: {"goal"},
}
_to_json = json.JSONEncoder(separators=(",", ":")).encode


class Head(NamedTuple):
    """Names a log: how many events it has, and the checksum of the last."""

    length: int
    checksum: bytes

    def after(self, events: Iterable[Event]) -> "Head":
        """The head of this log with some more events."""
        rows = _rows(self, events)
        return _head_at(rows[-1]) if rows else self


class _Entry(NamedTuple):
    """An event as the columns of `log` between `position` and `checksum`.

    Attributes:
        value: One number, or JSON for several or for named ones. None stands for NaN.
        size: None for 1.
    """

    kind: str
    number: int | None = None
    arm: int | None = None
    context: int | None = None
    seed: int | None = None
    value: float | str | None = None
    message: str | None = None
    stream: int | None = None
    size: int | None = None
    details: str | None = None


class Checkpoint(NamedTuple):
    """A row of `checkpoints`. `state` is JSON."""

    part: str
    layout: int
    owner: str
    state: str


def create_tables(connection: sqlite3.Connection) -> Head:
    """An empty log, in a file that has its settings."""
    for statement in _SCHEMA:
        connection.execute(statement)
    _create_views(connection)
    head = empty_head(connection)
    connection.execute("INSERT INTO head VALUES (?, ?)", head)
    return head


def replace_views(connection: sqlite3.Connection, version: int) -> None:
    """Bring a log of an earlier format to the present one. Its rows and checksums stay."""
    for name in _VIEWS[version]:
        connection.execute(f"DROP VIEW {name}")
    _create_views(connection)


def check_tables(connection: sqlite3.Connection, version: int) -> None:
    """Refuse a file that could be read now, but would be spoiled by a write."""
    found = {sql for (sql,) in select(connection, "SELECT sql FROM sqlite_master")}
    if not found.issuperset([SETTINGS_TABLE, *_SCHEMA, *_VIEWS[version].values()]):
        raise Damaged("its tables are not those of a study")


def empty_head(connection: sqlite3.Connection) -> Head:
    """The chain of checksums starts from the settings."""
    settings = sorted(select(connection, "SELECT name, value FROM settings"))
    return Head(0, _checksum(b"", settings))


def holds(connection: sqlite3.Connection, head: Head) -> bool:
    """Whether the file's log is the one that `head` names, or a continuation of it."""
    if not head.length:
        return head == empty_head(connection)
    found = select(connection, "SELECT checksum FROM log WHERE position = ?", head.length)
    return found == [(head.checksum,)]


def read_events(connection: sqlite3.Connection, head: Head) -> tuple[list[Event], Head]:
    """The events that follow `head`, each checked, and the head after them."""
    events = []
    for row in select(connection, "SELECT * FROM log WHERE position > ? ORDER BY 1", head.length):
        *content, _ = row
        head = Head(head.length + 1, _checksum(head.checksum, content))
        if _head_at(row) != head:
            raise Damaged(f"event {head.length} does not match its checksum")
        events.append(_event(row))
    if select(connection, "SELECT length, checksum FROM head") != [head]:
        raise Damaged(f"its head does not match its {head.length} events and its settings")
    return events, head


def read_checkpoints(connection: sqlite3.Connection, head: Head) -> list[Checkpoint]:
    """Those written after `head`. They are a cache, so a damaged one is merely left out."""
    rows = select(connection, "SELECT * FROM checkpoints WHERE position > ?", head.length)
    return [
        Checkpoint(part, layout, owner, state)
        for part, layout, owner, state, position, checksum in rows
        if checksum == _checksum(b"", (part, layout, owner, state, position))
    ]


def append(
    connection: sqlite3.Connection,
    head: Head,
    events: Sequence[Event],
    checkpoints: Iterable[Checkpoint],
) -> None:
    """Write events after `head`, which is the file's, and the checkpoints that go with them."""
    if not events:
        return
    rows = _rows(head, events)
    head = _head_at(rows[-1])
    connection.executemany("INSERT INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
    connection.execute("UPDATE head SET length = ?, checksum = ?", head)
    if any(event.kind in EDITS for event in events):
        connection.execute("DELETE FROM checkpoints")
    for checkpoint in checkpoints:
        row = (*checkpoint, head.length)
        connection.execute(
            "REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)", (*row, _checksum(b"", row))
        )


def _create_views(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for statement in _VIEWS[FORMAT_VERSION].values():
        connection.execute(statement)


def _head_at(row: SqlRow) -> Head:
    """That of the log which ends with this row."""
    position, *_, checksum = row
    return Head(position, checksum)


def _event(row: SqlRow) -> Event:
    _, kind, number, arm, context, seed, value, message, stream, size, details, _ = row
    if kind not in KINDS:
        raise TooNew(f"an event of the kind {kind!r}")
    if kind in CHANGES:
        _check_change(kind, json.loads(details))
        return Event.change(kind, details)
    parts = {key: to_text(part) for key, part in json.loads(details).items()} if details else {}
    if parts.keys() - {"stream", "context", "item"}:
        raise TooNew(f"a trial with the details {details}")
    return Event(
        kind,
        number,
        arm,
        context,
        seed,
        values=() if kind in (ASKED, DISCARDED) else _values(value),
        message=message,
        stream=stream,
        size=size or 1,
        label=parts.get("stream"),
        details=parts.get("context"),
        items=tuple(json.loads(parts.get("item", "[]"))),
    )


def _check_change(kind: str, details: dict[str, Json]) -> None:
    """A part that was passed over would leave the study another than the one that was written."""
    unknown = details.keys() - _CHANGED[kind]
    if unknown:
        raise TooNew(f"a change of {sorted(unknown)}")
    check_readable(details)


def _values(stored: float | str | None) -> Values:
    data = json.loads(stored) if isinstance(stored, str) else [stored]
    outcomes = data if isinstance(data, dict) else {UNNAMED: data}
    return from_names(
        {name: tuple(math.nan if x is None else x for x in own) for name, own in outcomes.items()}
    )


def _stored(values: Values) -> float | str | None:
    cells = {
        name: [None if math.isnan(x) else x for x in own] for name, own in by_name(values).items()
    }
    if isinstance(values, NamedValues):
        return _to_json(cells)
    own = cells.get(UNNAMED, [None])
    return _to_json(own) if len(own) > 1 else own[0]


def _rows(head: Head, events: Iterable[Event]) -> list[SqlRow]:
    rows = []
    checksum = head.checksum
    for position, event in enumerate(events, head.length + 1):
        row = (position, *_entry(event))
        checksum = _checksum(checksum, row)
        rows.append((*row, checksum))
    return rows


def _entry(event: Event) -> _Entry:
    if event.kind in CHANGES:
        return _Entry(event.kind, details=event.details)
    items = _to_json(event.items) if event.items else None
    parts = {"stream": event.label, "context": event.details, "item": items}
    details = ",".join(f'"{key}":{text}' for key, text in parts.items() if text is not None)
    return _Entry(
        event.kind,
        event.number,
        event.arm,
        event.context,
        event.seed,
        value=_stored(event.values),
        message=event.message,
        stream=event.stream,
        size=event.size if event.size > 1 else None,
        details=f"{{{details}}}" if details else None,
    )


def _checksum(previous: bytes, row: Sequence[object]) -> bytes:
    return hashlib.sha256(previous + _to_json(row).encode()).digest()[:8]
