"""Keeping a study's log, its model and its file in step."""

import copy
import json
import math
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import torch

from botorch_crs._utils.checks import warn
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.observations.log import ADDED, ASKED, DISCARDED, EDITS, TOLD, Event, Log
from botorch_crs.observations.observation import Observation
from botorch_crs.space import Space
from botorch_crs.space.growth import IF_ANOTHER_SPACE, is_renaming
from botorch_crs.space.space import on_device
from botorch_crs.study.failures import Failures
from botorch_crs.study.loop import Checkpoints, Loop
from botorch_crs.study.one_context import OneContext
from botorch_crs.study.outside import Outside, check_trials_fit
from botorch_crs.study.reading.readings import Reading, read_outcomes
from botorch_crs.study.reading.repeats import KnownSamples
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.file import Change, StudyFile
from botorch_crs.study.storage.values import to_text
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
        first_space: The space before any extension.
        originals: The space at some stage of its growth, for the labels that the log cannot hold.
    """

    def __init__(self, loop: Loop, seed: int) -> None:
        self.lock = threading.RLock()
        self.log = Log()
        self.checkpoints: Checkpoints = {}
        self.file: StudyFile | None = None
        self.failures, self._outside = Failures(loop.space), Outside(loop.space)
        self.first_space = self.originals = loop.space
        self._extended: tuple[Loop, int] = loop, 0  # The loop, and how many extensions it has.
        self._known, self._streams = KnownSamples(), StreamIndex(loop.paired)
        self._trial_key = derive(seed, Purpose.TRIALS)
        self._in_step = True  # False while the loop may be ahead of the log, or behind it.

    @property
    def loop(self) -> Loop:
        """The model and the rule, on the space as it is now."""
        return self._extended[0]

    @property
    def outside(self) -> Outside:
        """The contexts outside the space."""
        return self._outside.follow(self.log)

    def __getstate__(self) -> dict[str, Any]:
        # Pickle reads this after the lock is released, so it must be a copy. A copied study does
        # not write to the original's file.
        with self.lock:
            state = vars(self) | {"lock": None, "file": None, "_known": KnownSamples()}
            spaces = self.loop.space, self.first_space, self.originals
            log = Log(self.log.events, self.log.joined)
            ready = {id(space): space for space in spaces} | {id(self.log): log}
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
            pending, events = self.log.pending_inside, []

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

        return self.trials(self._change(plan))

    def ask_initial(self, count: int) -> list[Event]:
        """Open up to `count` trials of an unpaired study's initial design, as `ask` would."""

        def plan() -> Change:
            self._in_step, first = False, len(self.log.trials)
            arms, contexts = self.loop.next_initial(count, self.log.pending_inside)
            numbers = range(first, first + len(arms))
            trials = zip(numbers, arms, contexts, self.seeds_for(numbers), strict=True)
            return [Event(ASKED, *trial) for trial in trials], {}

        return self._change(plan)

    def ask_at(self, count: int, size: int, context: int, details: str | None) -> list[Trial]:
        """Open `count` trials in one context, which is as `read_context` gives it."""

        def plan() -> Change:
            self._in_step = False
            outside = self.outside
            index = context if details is None else outside.indices([details])[0]
            own_details = details if index < 0 else None
            inside = self.loop.space.features
            point = inside[[index]] if own_details is None else outside.point(own_details)
            here = OneContext(self.loop, index, point, self.failures, outside.features)
            pending, events = list(self.log.pending.values()), []
            for number in range(len(self.log.trials), len(self.log.trials) + count):
                pending.append(trial := (here.choose_arm(number, pending), index, size))
                event = self._streams.ask(*trial, self.seed_for)
                events.append(event._replace(details=own_details))
            self.loop.replan()
            return events, self.loop.checkpoints(self.checkpoints)

        return self.trials(self._change(plan))

    def tell(self, number: int, values: tuple[float, ...], message: str | None = None) -> bool:
        """Close a trial. If it is not pending, nothing changes and this returns False."""

        def plan() -> Change:
            return [self._told(number, values, message)] if number in self.log.pending else [], {}

        return bool(self._change(plan))

    def tell_all(self, outcomes: dict[int, tuple[float, ...]]) -> set[int]:
        """`tell` by trial number, for trials that did not fail. Returns those not pending."""

        def plan() -> Change:
            trials, pending = self.log.trials, self.log.pending
            own = (item for item in outcomes.items() if item[0] in pending)
            return [Event(TOLD, *trials[n][1:5], values) for n, values in own], {}

        return outcomes.keys() - {event.number for event in self._change(plan)}

    def add(self, readings: Sequence[Reading]) -> None:
        """Record observations that were made elsewhere, but for those that are here already."""

        def plan() -> Change:
            new, awaited = self._known.sift(self.log, self._numbered(readings), self._same_context)
            new = self._numbered(new)  # Those left out must leave no gap in the numbers.
            self._in_step = False
            told = [self._told(number, values) for number, values in awaited.items()]
            return told + [self._streams.add(each, _reason(each.values)) for each in new], {}

        self._change(plan)

    def discard(self, numbers: Sequence[int]) -> None:
        """Take finished trials out of the model."""

        def plan() -> Change:
            for number in numbers:
                if number >= len(self.log.trials) or number in self.log.pending:
                    fault = (
                        "is pending; tell it first"
                        if number in self.log.pending
                        else "is no trial's"
                    )
                    raise ValueError(
                        f"numbers has {number}, which {fault}. Take them from the column `number` "
                        "of `trials_frame`."
                    )
            kept = (self.log.recorded(n) for n in numbers if self.log.trials[n].kind != DISCARDED)
            return [x._replace(kind=DISCARDED, values=(), message="Discarded.") for x in kept], {}

        self._change(plan)

    def extend(self, grow: Callable[[Loop], tuple[Space, Any] | None]) -> None:
        """Go on with the space and the known noise that `grow` gives, if it gives any."""

        def plan() -> Change:
            if (grown := grow(self.loop)) is None:
                return [], {}
            self.loop.resized(*grown)  # The model and the rule refuse what does not suit them.
            check_trials_fit(self.log, grown[0])
            growth = spaces.describe_growth(self.loop.space, grown[0])
            if grown[1] != self.loop.noise_variance:
                growth["noise_variance"] = grown[1]
            self.originals = grown[0]
            return [Event.extension(to_text(growth))], {}

        originals, edits = self.originals, self.log.edits
        try:
            self._change(plan)
        finally:
            self.originals = self.originals if self.log.edits > edits else originals

    def take_space(self, space: Space) -> None:
        """Go on with a space that has the arms and contexts of this one in the same positions."""

        def grow(loop: Loop) -> tuple[Space, Any] | None:
            if is_renaming(loop.space, space):
                self._rename(space)
            elif spaces.describe_space(space) == spaces.describe_space(loop.space):
                self._replace_space(space, self.checkpoints)
            else:
                return space, loop.noise_variance
            return None

        self.extend(grow)

    def seed_for(self, number: int) -> int:
        """The seed of a new stream with this number. It is never one that added data had."""
        seed = derive(self._trial_key, number)
        while self.log.seeds_added and self._known.twins.has_seed(self.log, seed):
            seed = derive(seed, number)
        return seed

    def seeds_for(self, numbers: range) -> list[int]:
        """`seed_for` many numbers."""
        if self.log.seeds_added:
            return list(map(self.seed_for, numbers))
        counters = torch.arange(numbers.start, numbers.stop, device="cpu")
        return derive(self._trial_key, counters).tolist()

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        with self.lock:
            return self.trials([self.log.trials[number] for number in self.log.pending])

    def trials(self, events: Sequence[Event]) -> list[Trial]:
        """Events in the user's labels."""
        return [Trial._of(self.loop.space, self._outside, event) for event in events]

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
        events = self._append(events, checkpoints)
        if "model" in checkpoints or _reshape_the_model(events):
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
                events = self._append(events, changed)
                if _reshape_the_model(events):
                    self._repair()
                elif events and events[0].kind != ASKED:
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

    def _append(self, events: list[Event], changed: Checkpoints) -> list[Event]:
        """The log and the checkpoints change together, or not at all. Returns the events placed."""
        self._in_step, length = False, len(self.log.events)
        # What was fitted before an edit may rest on wrong data, or be of the wrong shape.
        kept = {} if any(event.kind in EDITS for event in events) else self.checkpoints
        checkpoints = kept | changed
        try:
            self.log.extend(events)
            self.checkpoints = checkpoints
        except BaseException:
            if len(self.log.events) > length:
                self.checkpoints = checkpoints
            raise
        return list(map(self.log.placed, events)) if self.log.joined else events

    def _rename(self, space: Space) -> None:
        """No event can rename, so the space counts as the one that the study was made with."""
        outgrows_file = self.file is not None and space.shape != self.loop.space.shape
        if self.log.extensions or self.log.outside or outgrows_file:
            raise ValueError(
                "space has new names for arms or contexts, which a study cannot take once it has "
                f"grown or has history outside its space. {IF_ANOTHER_SPACE}"
            )
        kept = "" if self.file is None else f" {self.file.path} keeps the old ones; `save` a copy."
        warn(f"space has new names, and the trials go to them by position.{kept}")
        self._replace_space(space, {})
        self.first_space = space

    def _replace_space(self, space: Space, checkpoints: Checkpoints) -> None:
        loop = self.loop.resized(space, self.loop.noise_variance)
        self._in_step = False
        self._extended = loop, self._extended[1]
        self._outside = Outside(space)
        self.checkpoints = checkpoints
        self._repair()

    def _numbered(self, readings: Sequence[Reading]) -> list[Reading]:
        """The readings, with an index for each context that was read as outside the space."""
        texts = [reading.details for reading in readings if reading.details is not None]
        indices = iter(self.outside.indices(texts))
        return [x if x.details is None else x.at(next(indices)) for x in readings]

    def _same_context(self, reading: Reading, trial: Event) -> bool:
        """Whether a reading's context is a trial's, or that with its numbers rounded."""
        if reading.context == trial.context:
            return True
        return reading.details is not None and self._outside.rounds(reading.details, trial.context)

    def _learn(self, events: list[Event]) -> None:
        """Give the loop the outcomes that this study has just recorded."""
        if events[-1].kind == ADDED:
            self.loop.add(self._observations(events))
        else:
            self.loop.observe(*self._observations(events))
        self._note_failures(events)

    def _observations(self, events: list[Event]) -> list[Observation]:
        self._streams.follow(self.log)
        return self._streams.observations(events)

    def _told(self, number: int, values: tuple[float, ...], message: str | None = None) -> Event:
        reason = _reason(values, message)
        return self.log.recorded(number)._replace(kind=TOLD, values=values, message=reason)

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
        self._grow()
        if joined := self.outside.joined():
            self.log.reindex(joined)
        self._known, self._streams = KnownSamples(), StreamIndex(self.loop.paired)
        data = self._observations(self.log.finished), self.outside.features
        try:
            self.loop.restore(self.checkpoints, *data)
        except Exception:
            self.checkpoints = {}  # They are a cache, and these do not fit today's model or rule.
            self.loop.restore({}, *data)
        self.failures = Failures(self.loop.space)
        self._note_failures(self.log.finished)
        self._in_step = True

    def _grow(self) -> None:
        """Make a loop for the space that the log's extensions have led to."""
        loop, applied = self._extended
        if applied == len(self.log.extensions):
            return
        stage = spaces.describe_space(loop.space) | {"noise_variance": loop.noise_variance}
        stage = reduce(spaces.after_growth, map(json.loads, self.log.extensions[applied:]), stage)
        larger = max(self.originals, loop.space, key=lambda space: sum(space.shape))
        space = on_device(spaces.read_space(stage, larger, loop.space.device), loop.space.device)
        loop = loop.resized(space, stage["noise_variance"])
        self._outside, self._extended = Outside(space), (loop, len(self.log.extensions))


def _reshape_the_model(events: list[Event]) -> bool:
    """Whether there is an edit, or an outcome at a context that the model may have no place for."""
    return any(x.kind in EDITS or (x.context < 0 and x.kind != ASKED) for x in events)


def _reason(values: tuple[float, ...], message: str | None = None) -> str | None:
    """Why replications failed, if any did."""
    if not any(map(math.isnan, values)):
        return None
    # A message may quote an undecodable file name, which UTF-8 cannot hold.
    return (message or "The outcome was NaN.").encode(errors="backslashreplace").decode()
