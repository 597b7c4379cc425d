"""Locks between threads and processes, each on an empty file that is there while it is held.

On POSIX, a process loses SQLite's locks on a file whenever it closes any descriptor of it, as a
copy of the folder does. These locks belong to one descriptor, and end with it or with its process.
"""

import errno
import io
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Answer = TypeVar("Answer")

_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES)
_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


def _close_inherited_files() -> None:
    """A forked child shares its parent's locks, and would keep them after a kill of the parent."""
    for file in _open_files:
        file.close()


if sys.platform == "win32":
    import msvcrt

    def _lock(file: io.FileIO) -> None:
        file.seek(2**30)  # Windows lets nobody read a locked byte, so take one that no copy reads.
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(file: io.FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    os.register_at_fork(after_in_child=_close_inherited_files)


class Lock:
    """One claim to the lock at `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: io.FileIO | None = None
        self._held = False

    def try_acquire(self) -> bool:
        """Take the lock, unless another has it.

        Where there can be no lock, as in a read-only directory, nobody is kept out.
        """
        try:
            self._file = io.FileIO(self._path, "a")
        except OSError:
            return True
        _open_files.add(self._file)
        try:
            _lock(self._file)
        except OSError as error:
            if error.errno in _HELD_BY_ANOTHER:
                self._file.close()
                return False
        # The last holder may have removed this file just after it was opened here.
        self._held = self._is_at_its_path(self._file)
        if not self._held:
            self._file.close()
        return self._held

    def release(self) -> None:
        """Let go, and remove the file. It does no harm to call this at any time."""
        if self._file is None or self._file.closed:
            return
        is_empty = not os.fstat(self._file.fileno()).st_size
        is_ours = self._held and is_empty and self._is_at_its_path(self._file)
        if sys.platform == "win32":
            self._file.close()  # Windows removes no file that anyone has open.
        if is_ours:
            with suppress(OSError):
                self._path.unlink()
        self._file.close()

    def release_after(self, work: Callable[[], Answer]) -> Answer:
        """Do `work`, which may take the lock. Ctrl-C at any step leaves the lock free."""
        try:
            try:
                return work()
            finally:
                self.release()
        finally:
            self.release()  # Ctrl-C may have cut the first one short.

    def _is_at_its_path(self, file: io.FileIO) -> bool:
        try:
            return os.path.samestat(os.fstat(file.fileno()), self._path.stat())
        except OSError:
            return False
