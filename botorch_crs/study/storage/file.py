"""The tables of a stored study."""

import json
import os
import secrets
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from botorch_crs._utils.checks import brief
from botorch_crs.study.loop import Checkpoints
from botorch_crs.study.storage import database
from botorch_crs.study.storage.settings import NAMES, Settings
from botorch_crs.study.storage.values import to_text
from botorch_crs.study.trials import Entry

APPLICATION_ID = int.from_bytes(b"BCRS")
FORMAT_VERSION = 1
CHECKPOINT_LAYOUT = 1
"""Raise it when a released model's or rule's checkpoint changes its meaning. Older ones are then
ignored, and the model is fitted anew."""

_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE head (revision INTEGER NOT NULL, trials INTEGER NOT NULL, told INTEGER NOT NULL)",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    # `value` has no type, because a REAL column drops the sign of −0.0.
    "CREATE TABLE trials (number INTEGER PRIMARY KEY, arm_index INTEGER NOT NULL, "
    "context_index INTEGER NOT NULL, seed INTEGER, told INTEGER, value, message TEXT)",
    "CREATE TABLE checkpoints (part TEXT PRIMARY KEY, layout INTEGER NOT NULL, "
    "owner TEXT NOT NULL, state TEXT NOT NULL)",
    "INSERT INTO head VALUES (0, 0, 0)",
)
_PARTS = ("model", "acquisition")


def read_path(name: str, path: Any) -> Path:
    """An absolute path, so that a change of directory does not lose the file."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f'{name}={brief(path)} is not a path; give one such as "run.db".')
    text = os.fsdecode(path)
    if text in ("", ":memory:") or "://" in text:
        raise ValueError(f'{name}={text!r} is not the path of a file; give one such as "run.db".')
    return Path(text).expanduser().resolve()


def new_revision() -> int:
    """Names one state of one file. Unlike a count, it also tells apart copies that diverged."""
    return secrets.randbits(63)


@dataclass(frozen=True)
class Contents:
    """A file's contents at one revision. Checkpoints are by part and owner."""

    revision: int
    settings: Settings
    entries: list[Entry]
    checkpoints: dict[tuple[str, str], dict[str, Any]]

    def checkpoints_for(self, settings: Settings) -> Checkpoints:
        """Those that the model and the rule of `settings` wrote."""
        states = {part: self.checkpoints.get((part, settings.owner(part))) for part in _PARTS}
        return {part: state for part, state in states.items() if state is not None}


class StudyFile:
    """The file that a study writes to, as long as nobody else has."""

    def __init__(self, path: Path, revision: int, settings: Settings) -> None:
        self.path, self._revision = path, revision
        self._owners = {part: settings.owner(part) for part in _PARTS}

    @classmethod
    def create(
        cls,
        path: Path,
        settings: Settings,
        entries: Sequence[Entry],
        checkpoints: Checkpoints,
        *,
        replace: bool = False,
    ) -> Self:
        """Write a whole study, atomically."""
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a directory; give the path of a file in it.")
        if path.exists() and not replace:
            raise database.exists_error(path)
        file = cls(path, 0, settings)
        revision = new_revision()

        def fill(connection: sqlite3.Connection) -> None:
            for statement in _SCHEMA:
                connection.execute(statement)
            rows = [(name, to_text(value)) for name, value in settings.items()]
            connection.executemany("INSERT INTO settings VALUES (?, ?)", rows)
            file._put(connection, revision, entries, checkpoints)

        database.create(path, fill, replace=replace)
        file._revision = revision
        return file

    @staticmethod
    def read(path: Path) -> Contents:
        """All that a file holds, once it is known to be whole."""

        def look(connection: sqlite3.Connection) -> Contents:
            _check_header(connection, path)
            try:
                return _read_tables(connection)
            except (LookupError, TypeError, ValueError) as error:
                raise database.Damaged(repr(error)) from error

        return database.read(path, look)

    @classmethod
    def precedes(cls, path: Path, settings: Settings, entries: Sequence[Entry]) -> bool:
        """Whether a file is an earlier state of this study, and so holds nothing more."""
        try:
            stored = cls.read(path)
        except ValueError:
            return False
        return (
            stored.settings == settings
            and len(stored.entries) <= len(entries)
            and all(
                old[:4] == new[:4] if old.told is None else old == new
                for old, new in zip(stored.entries, entries, strict=False)
            )
        )

    def write(self, revision: int, entries: Sequence[Entry], checkpoints: Checkpoints) -> None:
        """Add or replace trials and checkpoints, in one transaction."""
        database.write(self.path, lambda to: self._put(to, revision, entries, checkpoints))
        self._revision = revision

    def took(self, revision: int) -> bool:
        """Whether a `write` that raised is on disk all the same, as after a late Ctrl-C."""
        if self._revision != revision and self._revision_on_disk() == revision:
            self._revision = revision
        return self._revision == revision

    def is_current(self) -> bool:
        """Whether the file is there, and holds what this study holds."""
        return self._revision_on_disk() == self._revision

    def _revision_on_disk(self) -> int | None:
        try:
            query = "SELECT max(revision) FROM head"
            return database.read(self.path, lambda connection: _select(connection, query))[0][0]
        except (OSError, ValueError):
            return None

    def _put(
        self,
        connection: sqlite3.Connection,
        revision: int,
        entries: Sequence[Entry],
        checkpoints: Checkpoints,
    ) -> None:
        trials = max((entry.number + 1 for entry in entries), default=0)
        told = sum(entry.told is not None for entry in entries)
        head = connection.execute(
            "UPDATE head SET revision = ?, trials = max(trials, ?), told = told + ? "
            "WHERE revision = ?",
            (revision, trials, told, self._revision),
        )
        if head.rowcount != 1:
            raise RuntimeError(
                f"{self.path} was changed by another writer since this study read it, so nothing "
                "was recorded. Get the current study with Study.load(path), and repeat the call."
            )
        connection.executemany("REPLACE INTO trials VALUES (?, ?, ?, ?, ?, ?, ?)", entries)
        for part, state in checkpoints.items():
            row = part, CHECKPOINT_LAYOUT, self._owners[part], to_text(state)
            connection.execute("REPLACE INTO checkpoints VALUES (?, ?, ?, ?)", row)


def _select(connection: sqlite3.Connection, query: str, *parameters: Any) -> list[Any]:
    """All rows at once, because a cursor that an error leaves half read keeps its lock."""
    return connection.execute(query, parameters).fetchall()


def _check_header(connection: sqlite3.Connection, path: Path) -> None:
    application, version, pages, page_size = (
        _select(connection, f"PRAGMA {name}")[0][0]
        for name in ("application_id", "user_version", "page_count", "page_size")
    )
    if application != APPLICATION_ID:
        raise database.foreign_error(path)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer release, and was left as it is. "
            f"This release reads up to version {FORMAT_VERSION}; upgrade botorch_crs."
        )
    # SQLite reads the missing end of a last page as zeros.
    if path.stat().st_size % page_size:
        raise database.Damaged(f"it has {path.stat().st_size} of {pages * page_size} bytes")


def _read_tables(connection: sqlite3.Connection) -> Contents:
    ((revision, trials, told),) = _select(connection, "SELECT revision, trials, told FROM head")
    rows = _select(connection, "SELECT name, value FROM settings")
    settings = Settings({name: json.loads(value) for name, value in rows})
    if lacking := NAMES - settings.keys():
        raise database.Damaged(f"it lacks the settings {sorted(lacking)}")
    rows = _select(
        connection,
        "SELECT number, arm_index, context_index, seed, told, value, message FROM trials "
        "ORDER BY number",
    )
    entries = list(map(Entry._make, rows))
    order = sorted(entry.told for entry in entries if entry.told is not None)
    if [entry.number for entry in entries] != list(range(trials)) or order != list(range(told)):
        raise database.Damaged(f"it should hold {trials} trials, {told} of them told")
    arms, contexts = range(len(settings["arms"])), range(len(settings["contexts"]))
    for entry in entries:
        if entry.arm not in arms or entry.context not in contexts or not _is_coherent(entry):
            raise database.Damaged(f"trial {entry.number} is {brief(tuple(entry))}")
    rows = _select(
        connection, "SELECT part, owner, state FROM checkpoints WHERE layout = ?", CHECKPOINT_LAYOUT
    )
    checkpoints = {(part, owner): json.loads(state) for part, owner, state in rows}
    return Contents(revision, settings, entries, checkpoints)


def _is_coherent(entry: Entry) -> bool:
    if entry.told is None:
        return entry.value is None and type(entry.seed) is int
    if entry.value is None:
        return type(entry.message) is str
    return type(entry.value) is float and abs(entry.value) < float("inf")
