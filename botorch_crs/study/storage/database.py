"""Opening and making SQLite files, with errors that say what to do.

No connection outlives a transaction. So a study holds no lock and needs no closing, and between
two writes the one file is the whole study.
"""

import errno
import os
import secrets
import sqlite3
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, TypeVar
from urllib.parse import quote

from botorch_crs._utils.checks import brief
from botorch_crs.study.storage.locks import Lock
from botorch_crs.study.storage.waiting import StillLocked, wait_until

Answer = TypeVar("Answer")
Work = Callable[[sqlite3.Connection], Answer]
SqlRow = tuple[Any, ...]  # In a damaged file, any column may hold a value of any type.

_SECONDS_TO_WAIT_FOR_A_LOCK = 60.0
_SIDE_FILES = ("journal", "wal", "shm")
_BEGIN_READING = ("BEGIN", "PRAGMA schema_version")  # Only the first read takes the lock.
_BEGIN_WRITING = ("BEGIN IMMEDIATE",)
_DURABLE = (
    "PRAGMA synchronous = EXTRA",  # A commit is the removal of the journal. Flush that too.
    "PRAGMA fullfsync = ON",  # Or macOS leaves what is flushed in the drive's cache.
)


class Damaged(Exception):
    """What a file holds cannot be a whole study."""


class TooNew(Exception):
    """A file holds something that only a later release writes."""


def read_path(name: str, path: object) -> Path:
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

    def look_between_writes() -> Answer:
        try:
            return _transact(path, "ro", _BEGIN_READING, look)
        except sqlite3.OperationalError as error:
            if _code(error) != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        return _transact(path, "rw", _BEGIN_READING, look)

    with _explained(path):
        # A write whose process has lost SQLite's lock looks like damage, or like one cut off.
        with suppress(sqlite3.DatabaseError, Damaged):
            return _transact(path, "ro", _BEGIN_READING, look)
        return _in_turn(path, look_between_writes)


def write(path: Path, change: Work[Answer]) -> Answer:
    """Make a change that is on disk when this returns, or leaves no trace."""
    with _explained(path):
        answer = _in_turn(path, lambda: _transact(path, "rw", _BEGIN_WRITING, change))
    if sys.platform == "darwin":  # Even with `fullfsync`, SQLite only syncs a directory plainly.
        _flush_directory(path.parent)
    return answer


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
            answer = _transact(draft, "rwc", _BEGIN_WRITING, fill)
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
    """Do `work`, unless another thread or process is in this function for the same file."""
    running = Lock(_beside(path, "running"))

    def work_if_alone() -> None:
        if not running.try_acquire():
            raise RuntimeError(
                f"{path} is being optimized already. Wait for that run to end, give it more "
                "workers, or use `ask` and `tell`, as any number of processes may."
            )
        work()

    running.release_after(work_if_alone)


def select(connection: sqlite3.Connection, query: str, *parameters: object) -> list[SqlRow]:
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


def _in_turn(path: Path, work: Callable[[], Answer]) -> Answer:
    """Do `work` while no other study writes to the file.

    Only the holder of `next` may take `writing`. So a writer that comes straight back for more
    cannot pass one that waits.
    """
    next_in_line = Lock(_beside(path, "next"))
    writing = Lock(_beside(path, "writing"))

    def line_up() -> None:
        wait_until(next_in_line.try_acquire, path, _SECONDS_TO_WAIT_FOR_A_LOCK)
        wait_until(writing.try_acquire, path, _SECONDS_TO_WAIT_FOR_A_LOCK)

    def wait_and_work() -> Answer:
        next_in_line.release_after(line_up)
        return work()

    return writing.release_after(wait_and_work)


def _transact(path: Path, mode: str, begin: Sequence[str], work: Work[Answer]) -> Answer:
    """Not a context manager: Ctrl-C between the steps of one would leave the file locked."""
    connection = _connect(path, mode)
    try:
        with suspecting_damage():  # SQLite's message about a damaged table may not be UTF-8.
            for statement in (*_DURABLE, *begin):
                _execute_when_free(connection, path, statement)
        answer = work(connection)
        if connection.in_transaction:
            _execute_when_free(connection, path, "COMMIT")
    finally:
        connection.close()
    return answer


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(uri(path, mode), uri=True, isolation_level=None, timeout=0)


def _execute_when_free(connection: sqlite3.Connection, path: Path, statement: str) -> None:
    """For a statement that takes one of SQLite's locks, which any program may hold."""

    def succeeds() -> bool:
        try:
            select(connection, statement)
        except sqlite3.OperationalError as error:
            if _code(error) & 0xFF != sqlite3.SQLITE_BUSY:
                raise
            return False
        return True

    wait_until(succeeds, path, _SECONDS_TO_WAIT_FOR_A_LOCK)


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
    sides = [_beside(path, suffix) for suffix in _SIDE_FILES]
    sides = [side for side in sides if side.exists()]
    if sides:
        # First let the former one take in what they hold, in case the new one never arrives.
        with suppress(sqlite3.Error, StillLocked), closing(_connect(path, "rw")) as old:
            _execute_when_free(old, path, "PRAGMA wal_checkpoint")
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
    _flush_directory(path.parent)


def _flush_directory(folder: Path) -> None:
    with suppress(OSError):  # Not every system can.
        directory = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(directory)
            if sys.platform == "darwin":
                import fcntl

                fcntl.fcntl(directory, fcntl.F_FULLFSYNC)
        finally:
            os.close(directory)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.DatabaseError, Damaged, StillLocked) as error:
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
    code = sqlite3.SQLITE_BUSY if isinstance(error, StillLocked) else _code(error) & 0xFF
    match code:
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
