"""What `Study.save` and `Study.load` refuse, and why."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch

from botorch_crs._utils.devices import read_device
from botorch_crs.observations.log import Log
from botorch_crs.space.space import check_space
from botorch_crs.study import registry
from botorch_crs.study.options import PARTS
from botorch_crs.study.state import State
from botorch_crs.study.storage import database
from botorch_crs.study.storage.file import Contents, StudyFile
from botorch_crs.study.storage.settings import Settings


def save(state: State, settings: Settings, path: Path, *, overwrite: bool) -> None:
    """Write a whole study. Unless told to `overwrite`, only over an earlier state of itself."""
    with state.lock:
        log = state.log
        own = state.file if state.file is not None and state.file.path == path else None
        if own is not None and own.holds(log):
            return
        exists = path.is_file()
        recorded = Log(log.events) if log.joined else log
        if exists and not overwrite and not StudyFile.precedes(path, settings, recorded):
            raise FileExistsError(
                f"{path} exists already and holds what this study does not, so it was left as "
                "it is. Give another path, or overwrite=True."
            )
        file = StudyFile.create(path, settings, log.events, state.checkpoints, replace=exists)
        if own is not None:
            state.file = file


def check_arguments(given: Mapping[str, object], device: torch.device | str | None) -> None:
    """Check those of `load` first, so that a mistake in them is not taken for damage."""
    if given["space"] is not None:
        check_space(given["space"])
    for part in PARTS:
        registry.check(part, "auto" if given[part] is None else given[part])
    if device is not None:
        torch.empty(0, device=read_device(device))


@contextmanager
def blaming_damage(path: Path, stored: Contents, given: Mapping[str, object]) -> Iterator[None]:
    """Format 1 has no checksums, so damage to its settings shows only when they are used."""
    try:
        yield
    except Exception as error:
        explained = str(path) in str(error) or any(x is not None for x in given.values())
        if stored.version > 1 or (isinstance(error, ValueError) and explained):
            raise
        raise database.damaged_error(path, f"{type(error).__name__}: {error}") from error
