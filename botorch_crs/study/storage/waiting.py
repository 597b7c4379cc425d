"""Waiting for a file that others use. It is done here, since SQLite's own wait ignores Ctrl-C."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

_SHORTEST_PAUSE = 0.0005  # Seconds, as are the others.
_LONGEST_PAUSE = 0.01
_WAIT_AFTER_CTRL_C = 0.5


class StillLocked(Exception):
    """A wait for a file was given up."""


def wait_until(succeeds: Callable[[], bool], path: Path, seconds: float) -> None:
    """Try until it `succeeds`. Give up once nobody has written to `path` for `seconds`."""
    in_a_hurry = _is_leaving_after_ctrl_c()
    deadline = time.monotonic() + (_WAIT_AFTER_CTRL_C if in_a_hurry else seconds)
    last_write = None
    pause = _SHORTEST_PAUSE
    while not succeeds():
        written = last_write if in_a_hurry else _time_of_last_write(path)
        if written != last_write:
            last_write = written
            deadline = time.monotonic() + seconds
        if time.monotonic() >= deadline:
            raise StillLocked
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _time_of_last_write(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def _is_leaving_after_ctrl_c() -> bool:
    """Whether this package is tidying up after Ctrl-C, which must not begin a long wait anew.

    A traceback starts at the frame that handles it. So a user's own handler waits as usual.
    """
    error = sys.exception()
    if error is None or isinstance(error, Exception) or error.__traceback__ is None:
        return False
    module: str = error.__traceback__.tb_frame.f_globals.get("__name__", "")
    return module.startswith("botorch_crs.")
