"""A stored study: reading it in any format, and appending to it beside other writers."""

import json
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from botorch_crs.observations.log import ASKED, DISCARDED, Event, Log
from botorch_crs.study.loop import Checkpoints
from botorch_crs.study.options import PARTS
from botorch_crs.study.storage import database, format_1, log_tables
from botorch_crs.study.storage.database import Damaged, TooNew, select
from botorch_crs.study.storage.log_tables import FORMAT_VERSION, Checkpoint, Head
from botorch_crs.study.storage.settings import NAMES, OPTIONAL_NAMES, Settings
from botorch_crs.study.storage.stored_goals import check_readable
from botorch_crs.study.storage.values import to_text

APPLICATION_ID = int.from_bytes(b"BCRS")
CHECKPOINT_LAYOUTS = {"model": 3, "acquisition": 1}
"""The version of each part's checkpoint. Increase it when a released checkpoint changes its
meaning. Older ones are then ignored, and the model is fitted anew."""


class Change(NamedTuple):
    """Events to append, and the checkpoints that have changed with them."""

    events: list[Event]
    checkpoints: Checkpoints


@dataclass(frozen=True)
class Contents:
    """All that a file holds."""

    version: int
    settings: Settings
    events: list[Event]
    head: Head
    checkpoints: list[Checkpoint]


class StudyFile:
    """The file that holds a study's log.

    Args:
        head: That of the study's log, or of its beginning.
        settings: The study's, which may have another model or rule than the file.
    """

    def __init__(self, path: Path, head: Head, settings: Settings) -> None:
        self.path = path
        self._head = head
        self._owners = {part: settings.owner(part) for part in PARTS}

    @classmethod
    def create(
        cls,
        path: Path,
        settings: Settings,
        events: Sequence[Event],
        checkpoints: Checkpoints,
        *,
        replace: bool = False,
    ) -> "StudyFile":
        """Write a whole study, atomically."""

        def fill(connection: sqlite3.Connection) -> "StudyFile":
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(log_tables.SETTINGS_TABLE)
            rows = [(name, to_text(value)) for name, value in settings.items()]
            connection.executemany("INSERT INTO settings VALUES (?, ?)", rows)
            file = cls(path, log_tables.create_tables(connection), settings)
            log_tables.append(connection, file._head, events, file._encode(checkpoints))
            return file

        return database.create(path, fill, replace=replace)

    @staticmethod
    def read(path: Path) -> Contents:
        """All that a file holds, once it is known to be whole."""
        return database.read(path, lambda connection: _read_all(connection, path))

    @classmethod
    def precedes(cls, path: Path, settings: Settings, log: Log) -> bool:
        """Whether a file is an earlier state of this study, and so holds nothing more."""
        try:
            stored = cls.read(path)
        except ValueError:
            return False
        earlier = Log(stored.events)
        return (
            stored.settings == settings
            and earlier.changes == log.changes[: len(earlier.changes)]
            and len(earlier.trials) <= len(log.trials)
            and all(map(_leads_to, earlier.trials, log.trials))
        )

    def holds(self, log: Log) -> bool:
        """Whether the file is there, and has all of this log."""
        try:
            self.news(log)
        except (OSError, RuntimeError, ValueError):
            return False
        return True

    def news(self, log: Log) -> Change:
        """What other writers have appended to this log."""

        def look(connection: sqlite3.Connection) -> Change:
            if _version(connection, self.path) > 1:
                return self._read_news(connection, log)
            if _read_all(connection, self.path).head != self._head_of(log):
                raise self._diverged()
            return Change([], {})

        return database.read(self.path, look)

    def append(
        self,
        log: Log,
        follow: Callable[[list[Event], Checkpoints], None],
        plan: Callable[[], Change],
    ) -> Change:
        """In one transaction: have `log` `follow` the news, then `plan` a change and write it.

        The change is returned, for the caller to append to `log`.
        """

        def change(connection: sqlite3.Connection) -> Change:
            if _version(connection, self.path) != FORMAT_VERSION:
                _migrate(connection, self.path)
            news = self._read_news(connection, log)
            follow(news.events, news.checkpoints)
            planned = plan()
            checkpoints = self._encode(planned.checkpoints)
            log_tables.append(connection, self._head_of(log), planned.events, checkpoints)
            if not planned.events:
                connection.rollback()  # With nothing to write, a file keeps its format too.
            return planned

        return database.write(self.path, change)

    def decode(self, checkpoints: Sequence[Checkpoint]) -> Checkpoints:
        """The checkpoints that this study's model and rule can use."""
        usable = {}
        for part, layout, owner, state in checkpoints:
            if layout == CHECKPOINT_LAYOUTS.get(part) and owner == self._owners.get(part):
                with suppress(ValueError):
                    usable[part] = json.loads(state)
        return usable

    def _encode(self, checkpoints: Checkpoints) -> list[Checkpoint]:
        return [
            Checkpoint(part, CHECKPOINT_LAYOUTS[part], self._owners[part], to_text(state))
            for part, state in checkpoints.items()
        ]

    def _head_of(self, log: Log) -> Head:
        self._head = self._head.after(log.events[self._head.length :])
        return self._head

    def _read_news(self, connection: sqlite3.Connection, log: Log) -> Change:
        head = self._head_of(log)
        with database.suspecting_damage():
            if not log_tables.holds(connection, head):
                raise self._diverged()
            events, _ = log_tables.read_events(connection, head)
            return Change(events, self.decode(log_tables.read_checkpoints(connection, head)))

    def _diverged(self) -> RuntimeError:
        return RuntimeError(
            f"{self.path} no longer holds this study's trials: another writer has replaced it. "
            "Nothing was recorded. `save` this study elsewhere, or go on with Study.load(path)."
        )


def _leads_to(old: Event, new: Event) -> bool:
    """Whether `new` is the same trial, at the same or a later stage."""
    if old.kind == ASKED:
        new = new._replace(kind=ASKED, values=(), message=None)
    elif new.kind == DISCARDED:
        new = new._replace(kind=old.kind)
    return repr(old) == repr(new)  # As text, because NaN differs from itself.


def _version(connection: sqlite3.Connection, path: Path) -> int:
    [(application,)] = select(connection, "PRAGMA application_id")
    [(version,)] = select(connection, "PRAGMA user_version")
    if application != APPLICATION_ID:
        raise database.foreign_error(path)
    if version > FORMAT_VERSION:
        raise TooNew(f"format version {version}")
    if version < 1:
        raise Damaged(f"its format version is {version}")
    return version


def _read_all(connection: sqlite3.Connection, path: Path) -> Contents:
    version = _version(connection, path)
    with database.suspecting_damage():
        database.check_pages(connection, path)
        rows = select(connection, "SELECT name, value FROM settings")
        settings = Settings({name: json.loads(value) for name, value in rows})
        lacking = NAMES - settings.keys()
        if lacking:
            raise Damaged(f"it lacks the settings {sorted(lacking)}")
        unknown = settings.keys() - NAMES - OPTIONAL_NAMES
        if unknown:
            raise TooNew(f"the settings {sorted(unknown)}")
        check_readable(settings)
        start = log_tables.empty_head(connection)
        if version == 1:
            events = format_1.read_events(connection, settings)
            head = start.after(events)
            checkpoints = format_1.read_checkpoints(connection)
        else:
            log_tables.check_tables(connection, version)
            events, head = log_tables.read_events(connection, start)
            checkpoints = log_tables.read_checkpoints(connection, start)
    return Contents(version, settings, events, head, checkpoints)


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    """From an earlier format, within the transaction of the first write."""
    stored = _read_all(connection, path)
    if stored.version > 1:
        log_tables.replace_views(connection, stored.version)
        return
    for table in format_1.TABLES:
        connection.execute(f"DROP TABLE {table}")
    log_tables.append(
        connection, log_tables.create_tables(connection), stored.events, stored.checkpoints
    )
