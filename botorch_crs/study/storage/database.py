"""Opening and making SQLite files, with errors that say what to do.

No connection outlives a transaction. So a study holds no lock and needs no closing, and between
two writes the one file is the whole study.
"""

import errno
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Answer = TypeVar("Answer")
Work = Callable[[sqlite3.Connection], Answer]

_SECONDS_TO_WAIT_FOR_A_LOCK = 60.0


class Damaged(Exception):
    """What a file holds cannot be a whole study."""


def read(path: Path, look: Work[Answer]) -> Answer:
    """Look at one consistent view of a file. Only a write that was cut off is undone."""
    if not path.is_file():
        kind = IsADirectoryError if path.is_dir() else FileNotFoundError
        raise kind(f"There is no file {path}; give the path of a stored study.")
    with _explained(path):
        try:
            return _transact(path, "ro", "BEGIN", look)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        return _transact(path, "rw", "BEGIN", look)


def write(path: Path, change: Work[None]) -> None:
    """Make a change that is on disk when this returns, or leaves no trace."""
    with _explained(path):
        _transact(path, "rw", "BEGIN IMMEDIATE", change)


def create(path: Path, fill: Work[None], *, replace: bool) -> None:
    """A new file, which appears at `path` whole or not at all."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {path.parent} for {path.name}; make it.")
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        with _explained(path):
            _transact(draft, "rwc", "BEGIN IMMEDIATE", fill)
        if replace or not path.exists():
            # SQLite would apply the journal of a former file of this name to the new one.
            _journal(path).unlink(missing_ok=True)
        _publish(draft, path, replace)
    finally:
        for leftover in (draft, _journal(draft)):
            with suppress(OSError):
                leftover.unlink()


def exists_error(path: Path) -> FileExistsError:
    """The error for a new study in the place of a file."""
    return FileExistsError(
        f"{path} exists already, and was left as it is. Go on with it by Study.load(path), or give "
        "another path."
    )


def _transact(path: Path, mode: str, begin: str, work: Work[Answer]) -> Answer:
    """No context manager: Ctrl-C between its steps would leave the lock with the traceback."""
    connection = sqlite3.connect(
        f"{path.as_uri()}?mode={mode}",
        uri=True,
        isolation_level=None,
        timeout=_SECONDS_TO_WAIT_FOR_A_LOCK,
    )
    try:
        connection.execute(begin)
        answer = work(connection)
        connection.execute("COMMIT")
    finally:
        connection.close()
    return answer


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")


def _publish(draft: Path, path: Path, replace: bool) -> None:
    try:
        (os.replace if replace else os.link)(draft, path)
    except OSError:
        if replace:
            raise
        if path.exists():
            raise exists_error(path) from None
        os.replace(draft, path)  # Not every file system has links.
    with suppress(OSError):  # Nor can every system flush a directory.
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.DatabaseError, Damaged) as error:
        raise _explain(path, error) from error


def _explain(path: Path, error: Exception) -> Exception:
    unchanged = "The study is as it was before this call"
    match getattr(error, "sqlite_errorcode", 0) & 0xFF:
        case sqlite3.SQLITE_FULL:
            return OSError(errno.ENOSPC, f"The disk of {path} is full. {unchanged}; make room.")
        case sqlite3.SQLITE_IOERR:
            advice = "check the disk, its free space and your quota"
            return OSError(errno.EIO, f"{path} met a {error}. {unchanged}; {advice}.")
        case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED:
            return TimeoutError(f"Another program keeps {path} locked. {unchanged}; close that.")
        case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_PERM:
            return OSError(
                errno.EACCES,
                f"{path} is gone, or it or its directory is read-only ({error}). {unchanged}; "
                "allow writing, or `save` it elsewhere and load that.",
            )
        case sqlite3.SQLITE_NOTADB:
            return foreign_error(path)
    return ValueError(
        f"{path} is truncated or damaged ({error}), and was left as it is. Use a backup, or copy "
        f"it again, with {_journal(path).name} if there is one."
    )


def foreign_error(path: Path) -> ValueError:
    """The error for a file that something else wrote."""
    return ValueError(
        f"{path} is not a study of botorch_crs, or is truncated, and was left as it is. Give a "
        "file that Study(storage=...) or Study.save wrote."
    )
