"""A study's space at the stages of its growth: an extension as an event, and back."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import EXTENDED, Event, Log
from botorch_crs.space.growth import IF_ANOTHER_SPACE, KnownNoise
from botorch_crs.space.space import Space, on_device
from botorch_crs.study.loop import Loop
from botorch_crs.study.outside import check_trials_fit
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.file import StudyFile
from botorch_crs.study.storage.values import to_text


class Growth(NamedTuple):
    """What a study is to go on with."""

    space: Space
    noise_variance: KnownNoise


class Stage(NamedTuple):
    """A loop, and how many of the log's extensions its space has."""

    loop: Loop
    extensions: int

    def after(self, events: Sequence[Event], originals: Space) -> "Stage":
        """The stage that a whole log leads to. `originals` has the labels that it cannot hold."""
        extensions = [event.details or "" for event in events if event.kind == EXTENDED]
        if self.extensions == len(extensions):
            return self
        old = self.loop.space
        description = spaces.describe_space(old) | {"noise_variance": self.loop.known_noise}
        for details in extensions[self.extensions :]:
            description = spaces.after_growth(description, json.loads(details))
        larger = max(originals, old, key=lambda space: sum(space.shape))
        space = on_device(spaces.read_space(description, larger, old.device), old.device)
        return Stage(self.loop.resized(space, description["noise_variance"]), len(extensions))


def extension(loop: Loop, log: Log, growth: Growth) -> Event:
    """The event of a growth, unless the model, the rule or the trials so far refuse it."""
    loop.resized(growth.space, growth.noise_variance)
    check_trials_fit(log, growth.space)
    details = spaces.describe_growth(loop.space, growth.space)
    if growth.noise_variance != loop.known_noise:
        details["noise_variance"] = growth.noise_variance
    return Event.extension(to_text(details))


def check_renaming(old: Space, new: Space, log: Log, file: StudyFile | None) -> None:
    """Refuse new names where events rest on the old ones, and otherwise warn of them."""
    outgrows_file = file is not None and new.shape != old.shape
    if log.extensions or log.outside or outgrows_file:
        raise ValueError(
            "space has new names for arms or contexts, which a study cannot take once it has "
            f"grown or has history outside its space. {IF_ANOTHER_SPACE}"
        )
    kept = "" if file is None else f" {file.path} keeps the old ones; `save` a copy."
    warn(f"space has new names, and the trials go to them by position.{kept}")
