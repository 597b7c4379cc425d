"""Opening and making SQLite files, with errors that say what to do.

No connection outlives a transaction. So a study holds no lock and needs no closing, and between
two writes the one file is the whole study.
"""

import errno
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, TypeVar
from urllib.parse import quote

from botorch_crs._utils.checks import brief

Answer = TypeVar("Answer")
Work = Callable[[sqlite3.Connection], Answer]

_SECONDS_TO_WAIT_FOR_A_LOCK = 60.0
_SIDE_FILES = ("journal", "wal", "shm")


class Damaged(Exception):
    """What a file holds cannot be a whole study."""


class TooNew(Exception):
    """A file holds something that only a later release writes."""


def read_path(name: str, path: Any) -> Path:
    """An absolute path, so that a change of directory does not lose the file."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f'{name}={brief(path)} is not a path; give one such as "run.db".')
    text = os.fsdecode(path)
    if text in ("", ":memory:") or "://" in text:
        raise ValueError(f'{name}={text!r} is not the path of a file; give one such as "run.db".')
    return Path(text).expanduser().resolve()


def uri(path: PurePath, mode: str) -> str:
    """For SQLite, which refuses the host that `as_uri` makes of a Windows network path."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{'' if text.startswith('/') else '/'}{text}?mode={mode}"


def read(path: Path, look: Work[Answer]) -> Answer:
    """Look at one consistent view of a file. Only a write that was cut off is undone."""
    if not path.is_file():
        kind = IsADirectoryError if path.is_dir() else FileNotFoundError
        raise kind(f"There is no file {path}; give the path of a stored study.")
    with _explained(path):
        try:
            return _transact(path, "ro", "BEGIN", look)
        except sqlite3.OperationalError as error:
            if _code(error) != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        return _transact(path, "rw", "BEGIN", look)


def write(path: Path, change: Work[Answer]) -> Answer:
    """Make a change that is on disk when this returns, or leaves no trace."""
    with _explained(path):
        return _transact(path, "rw", "BEGIN IMMEDIATE", change)


def create(path: Path, fill: Work[Answer], *, replace: bool) -> Answer:
    """A new file, which appears at `path` whole or not at all."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; give the path of a file in it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {path.parent} for {path.name}; make it.")
    if path.exists() and not replace:
        raise _exists_error(path)
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        if replace:
            draft.touch(0o600)  # It must never be more open than the file that it replaces.
        with _explained(path):
            answer = _transact(draft, "rwc", "BEGIN IMMEDIATE", fill)
        if replace:
            _copy_permissions(path, draft)
        if replace or not path.exists():
            _remove_side_files(path)
        _publish(draft, path, replace)
    finally:
        for leftover in (draft, _beside(draft, "journal")):
            with suppress(OSError):
                leftover.unlink()
    return answer


def run_alone(path: Path, work: Callable[[], None]) -> None:
    """Do `work`, unless another thread or process is in this function for the same file.

    The lock is SQLite's, on an empty file beside this one, so a process that is killed lets go.
    """
    marker = _beside(path, "running")
    try:
        connection = sqlite3.connect(uri(marker, "rwc"), uri=True, timeout=0)
    except sqlite3.OperationalError:
        return work()  # In a read-only directory, the first write will say what is wrong.
    ours = False
    try:
        try:
            connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            ours = True
        except sqlite3.DatabaseError as error:
            if _code(error) == sqlite3.SQLITE_BUSY:
                raise RuntimeError(
                    f"{path} is being optimized already. Wait for that run to end, give it more "
                    "workers, or use `ask` and `tell`, as any number of processes may."
                ) from None
        return work()
    finally:
        connection.close()
        with suppress(OSError):
            if ours and not marker.stat().st_size:
                marker.unlink()


def select(connection: sqlite3.Connection, query: str, *parameters: Any) -> list[Any]:
    """All rows at once, because a cursor that an error leaves half read keeps its lock."""
    return connection.execute(query, parameters).fetchall()


def check_pages(connection: sqlite3.Connection, path: Path) -> None:
    """Refuse a file whose structure is damaged."""
    [(page_size,)] = select(connection, "PRAGMA page_size")
    if path.stat().st_size % page_size:  # SQLite would read the missing end as zeros.
        raise Damaged(f"its {path.stat().st_size} bytes are no whole number of pages")
    [(verdict,)] = select(connection, "PRAGMA integrity_check(1)")
    if verdict != "ok":
        raise Damaged(brief(verdict))


@contextmanager
def suspecting_damage() -> Iterator[None]:
    """For code that reads rows: a damaged one may hold a value of any type and size."""
    try:
        yield
    except (ArithmeticError, LookupError, MemoryError, TypeError, ValueError) as error:
        raise Damaged(brief(error)) from error


def damaged_error(path: Path, reason: object) -> ValueError:
    """The error for a file that was a study."""
    return ValueError(
        f"{path} is truncated or damaged ({reason}), and was left as it is. Use a backup, or copy "
        f"it again, with {_beside(path, 'journal').name} if there is one."
    )


def foreign_error(path: Path) -> ValueError:
    """The error for a file that something else wrote."""
    return ValueError(
        f"{path} is not a study of botorch_crs, or is truncated, and was left as it is. Give a "
        "file that Study(storage=...) or Study.save wrote."
    )


def _exists_error(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} exists already, and was left as it is. Go on with it by Study.load(path), or give "
        "another path."
    )


def _transact(path: Path, mode: str, begin: str, work: Work[Answer]) -> Answer:
    """Not a context manager: Ctrl-C between the steps of one would leave the file locked."""
    connection = sqlite3.connect(
        uri(path, mode), uri=True, isolation_level=None, timeout=_SECONDS_TO_WAIT_FOR_A_LOCK
    )
    try:
        with suspecting_damage():  # SQLite's message about a damaged table may not be UTF-8.
            # A commit is the removal of the journal. EXTRA flushes that to the disk too.
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute(begin)
        answer = work(connection)
        connection.commit()
    finally:
        connection.close()
    return answer


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}-{suffix}")


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    mode = status.st_mode & 0o777
    if new.stat().st_gid != status.st_gid:
        try:
            os.chown(new, -1, status.st_gid)
        except OSError:
            mode &= ~0o070  # What the old group could do, another must not.
    with suppress(OSError):  # Not every file system has modes.
        new.chmod(mode)


def _remove_side_files(path: Path) -> None:
    """SQLite would apply the side files of a former database of this name to the new one."""
    sides = [side for suffix in _SIDE_FILES if (side := _beside(path, suffix)).exists()]
    if sides:
        # First let the former one take in what they hold, in case the new one never arrives.
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri(path, "rw"), uri=True)) as old:
            select(old, "PRAGMA wal_checkpoint")
    for side in sides:
        side.unlink(missing_ok=True)


def _publish(draft: Path, path: Path, replace: bool) -> None:
    try:
        (os.replace if replace else os.link)(draft, path)
    except OSError:
        if replace:
            raise
        if path.exists():
            raise _exists_error(path) from None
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
    except TooNew as error:
        raise ValueError(
            f"{path} has {error}, which this release does not know, and was left as it is. Unless "
            "it is damaged, it is from a newer release; upgrade botorch_crs."
        ) from None


def _code(error: Exception) -> int:
    """SQLite's. An error that Python raises for it, as for text that is not UTF-8, has none."""
    return getattr(error, "sqlite_errorcode", 0)


def _explain(path: Path, error: Exception) -> Exception:
    unchanged = "The study is as it was before this call"
    match _code(error) & 0xFF:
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
    return damaged_error(path, error)
