"""Keeping a study's log, its model and its file in step."""

import copy
import math
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.observations.log import ADDED, ASKED, TOLD, Event, Log
from botorch_crs.observations.observation import Observation
from botorch_crs.study.failures import Failures
from botorch_crs.study.loop import Checkpoints, Loop
from botorch_crs.study.reading import Reading, read_outcomes
from botorch_crs.study.repeats import KnownSamples
from botorch_crs.study.storage.file import Change, StudyFile
from botorch_crs.study.stream_index import StreamIndex
from botorch_crs.study.trials import Trial


class State:
    """Changes a study wholly or not at all, whatever error or interrupt comes.

    A change takes the lock, and the file's lock if there is a file. It reads the events that other
    writers have appended, plans its own, and appends them to the file and then to the log. Last,
    the loop learns them. The loop can always be made again from the log and the checkpoints, which
    is how a change that was cut short is undone.

    Attributes:
        lock: Hold it to read any other attribute.
        checkpoints: Those of the latest `ask`.
        file: None for a study in memory.
    """

    def __init__(self, loop: Loop, seed: int) -> None:
        self.lock = threading.RLock()
        self.loop, self.log = loop, Log()
        self.checkpoints: Checkpoints = {}
        self.file: StudyFile | None = None
        self.failures = Failures(loop.space)
        self._known, self._streams = KnownSamples(), StreamIndex(loop.paired)
        self._trial_key = derive(seed, Purpose.TRIALS)
        self._in_step = True  # False while the loop may be ahead of the log, or behind it.

    def __getstate__(self) -> dict[str, Any]:
        # Pickle reads this after the lock is released, so it must be a copy. A copied study does
        # not write to the original's file.
        with self.lock:
            state = vars(self) | {"lock": None, "file": None, "_known": KnownSamples()}
            ready = {id(self.loop.space): self.loop.space, id(self.log): Log(self.log.events)}
            return copy.deepcopy(state, ready)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def ask(self, count: int, size: int | None = 1, budget: int = sys.maxsize) -> list[Trial]:
        """Open `count` trials, or as many as a `budget` for the whole study has room for.

        Args:
            size: Their replications. None makes them grow with the study.
        """

        def plan() -> Change:
            self._in_step = False
            first, total = len(self.log.trials), self.log.replications
            pending, events = list(self.log.pending.values()), []

            def size_of(arm: int, context: int, planned: int) -> int:
                average, room = total // math.prod(self.loop.space.shape), budget - total
                return size or self._streams.growing_size(arm, context, planned, average, room)

            for number in range(first, first + count):
                if total >= budget:
                    break
                pending.append(trial := self.loop.next_trial(number, pending, size_of))
                events.append(self._streams.ask(*trial, self.seed_for))
                total += trial[2]
            return events, self.loop.checkpoints(self.checkpoints) if events else {}

        return [Trial._of(self.loop.space, event) for event in self._change(plan)]

    def tell(self, number: int, values: tuple[float, ...], message: str | None = None) -> bool:
        """Close a trial. If it is not pending, nothing changes and this returns False."""

        def plan() -> Change:
            return [self._told(number, values, message)] if number in self.log.pending else [], {}

        return bool(self._change(plan))

    def add(self, readings: Sequence[Reading]) -> None:
        """Record observations that were made elsewhere, but for those that are here already."""

        def plan() -> Change:
            new, awaited = self._known.sift(self.log, readings)
            self._in_step = False
            told = [self._told(number, values) for number, values in awaited.items()]
            return told + [self._streams.add(each, _reason(each.values)) for each in new], {}

        self._change(plan)

    def seed_for(self, number: int) -> int:
        """The seed of a new stream with this number. It is never one that added data had."""
        seed = derive(self._trial_key, number)
        while self.log.seeds_added and self._known.has_seed(self.log, seed):
            seed = derive(seed, number)
        return seed

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        with self.lock:
            return [Trial._of(self.loop.space, self.log.trials[n]) for n in self.log.pending]

    def catch_up(self) -> None:
        """Take what other writers have appended to the file, and write nothing."""
        with self.lock:
            try:
                if self.file is not None:
                    self.follow(*self.file.news(self.log))
            finally:
                self._repair()

    def follow(self, events: list[Event], checkpoints: Checkpoints) -> None:
        """Take events from a file, and the checkpoints that changed with them.

        Taking another writer's fit costs less than fitting, and keeps all writers alike.
        """
        if not events:
            return
        values = [value for event in events for value in event.values]
        read_outcomes(self.loop.model, values, len(values), "A stored value")
        self._append(events, checkpoints)
        if "model" in checkpoints:
            self._repair()
            return
        if "acquisition" in checkpoints:
            self.loop.restore_rule(checkpoints["acquisition"])
        self.loop.add(self._observations(events))
        self._note_failures(events)
        self._in_step = True

    def _change(self, plan: Callable[[], Change]) -> list[Event]:
        with self.lock:
            try:
                if not self._in_step:  # A second Ctrl-C has cut the last repair short.
                    self._repair()
                if self.file is None:
                    events, changed = plan()
                else:
                    events, changed = self.file.append(self.log, self.follow, plan)
                self._append(events, changed)
                if events and events[0].kind != ASKED:
                    self._learn(events)
                self._in_step = True
            except BaseException as error:
                self._known = KnownSamples()
                self._repair()
                if not isinstance(error, Exception):  # Ctrl-C may come just after the commit.
                    with suppress(Exception):
                        self.catch_up()
                raise
            return events

    def _append(self, events: list[Event], changed: Checkpoints) -> None:
        """The log and the checkpoints change together, or not at all."""
        self._in_step, length = False, len(self.log.events)
        try:
            self.log.extend(events)
            self.checkpoints.update(changed)
        except BaseException:
            if len(self.log.events) > length:
                self.checkpoints.update(changed)
            raise

    def _learn(self, events: list[Event]) -> None:
        """Give the loop the outcomes that this study has just recorded."""
        if events[-1].kind == ADDED:
            self.loop.add(self._observations(events))
        else:
            for observation in self._observations(events):
                self.loop.observe(observation)
        self._note_failures(events)

    def _observations(self, events: list[Event]) -> list[Observation]:
        self._streams.follow(self.log)
        return self._streams.observations(events)

    def _told(self, number: int, values: tuple[float, ...], message: str | None = None) -> Event:
        reason = _reason(values, message)
        return self.log.trials[number]._replace(kind=TOLD, values=values, message=reason)

    def _note_failures(self, events: list[Event]) -> None:
        if self.log.failed:
            self.failures.follow(self.log)
            set_aside = self.failures.set_aside
            if set_aside != self.loop.set_aside or any(event.failed for event in events):
                self.loop.note_failures(self.failures.counts, set_aside)

    def _repair(self) -> None:
        """If need be, derive everything anew from the events and the checkpoints."""
        if self._in_step:
            return
        self.log.reindex()
        self._streams = StreamIndex(self.loop.paired)
        observations = self._observations(self.log.finished)
        try:
            self.loop.restore(self.checkpoints, observations)
        except Exception:
            self.checkpoints = {}  # They are a cache, and these do not fit today's model or rule.
            self.loop.restore({}, observations)
        self.failures = Failures(self.loop.space)
        self._note_failures(self.log.finished)
        self._in_step = True


def _reason(values: tuple[float, ...], message: str | None = None) -> str | None:
    """Why replications failed, if any did."""
    if not any(map(math.isnan, values)):
        return None
    # A message may quote an undecodable file name, which UTF-8 cannot hold.
    return (message or "The outcome was NaN.").encode(errors="backslashreplace").decode()
