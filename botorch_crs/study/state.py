"""Keeping a study's ledger, its loop and its file in step."""

import copy
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from botorch_crs.goals.goal import Goal
from botorch_crs.observations.log import ADDED, ASKED, DISCARDED, EDITS, GOAL, Event, Log
from botorch_crs.observations.outcomes import Values
from botorch_crs.space.growth import is_renaming
from botorch_crs.space.space import Space
from botorch_crs.study import plans, stages
from botorch_crs.study.budget import UNLIMITED, Budget
from botorch_crs.study.ledger import Ledger
from botorch_crs.study.loop import Checkpoints, Loop
from botorch_crs.study.reading.contexts import Place
from botorch_crs.study.reading.outcome_reader import OutcomeReader
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.reading.twins import Outcomes
from botorch_crs.study.stages import Growth, Stage
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.file import Change, Contents, StudyFile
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
        gave_rng: Whether a run has called a simulator with a generator.
    """

    def __init__(self, loop: Loop) -> None:
        self.lock = threading.RLock()
        self.ledger = Ledger(loop)
        self.checkpoints: Checkpoints = {}
        self.file: StudyFile | None = None
        self.first_space = loop.space
        self.gave_rng = False
        self._originals = loop.space  # At some stage, for the labels that the log cannot hold.
        self._stage = Stage(loop, changes=0)
        self._in_step = True  # False while the loop may be ahead of the log, or behind it.

    @property
    def loop(self) -> Loop:
        """The model and the rule, on the space as it is now."""
        return self._stage.loop

    @property
    def log(self) -> Log:
        """The ledger's."""
        return self.ledger.log

    @property
    def reader(self) -> OutcomeReader:
        """For the goal as it is now."""
        return self._reader_for(self.loop)

    def __getstate__(self) -> dict[str, object]:
        # Pickle reads this after the lock is released, so it must be a copy. A copied study does
        # not write to the original's file.
        with self.lock:
            state = vars(self) | {"lock": None, "file": None}
            shared = (self.loop.space, self.first_space, self._originals)
            return copy.deepcopy(state, {id(space): space for space in shared})

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def ask(self, count: int, size: int | None = 1, budget: Budget = UNLIMITED) -> list[Trial]:
        """Open the trials of `plans.ask`."""

        def plan() -> Change:
            self._in_step = False
            events = plans.ask(self.loop, self.ledger, count, size, budget)
            return Change(events, self.loop.checkpoints(self.checkpoints) if events else {})

        return self.trials(self._change(plan))

    def ask_initial(self, count: int) -> list[Event]:
        """Open the trials of `plans.ask_initial`."""

        def plan() -> Change:
            self._in_step = False
            return Change(plans.ask_initial(self.loop, self.ledger, count), {})

        return self._change(plan)

    def ask_at(self, count: int, size: int, place: Place) -> list[Trial]:
        """Open `count` trials in one context."""

        def plan() -> Change:
            self._in_step = False
            events = plans.ask_at(self.loop, self.ledger, count, size, place)
            return Change(events, self.loop.checkpoints(self.checkpoints) if events else {})

        return self.trials(self._change(plan))

    def tell(self, number: int, values: tuple[float, ...], message: str | None = None) -> bool:
        """Close a trial. If it is not pending, nothing changes and this returns False."""

        def plan() -> Change:
            log = self.ledger.log
            self._check_again([values])
            events = [plans.tell(log, number, values, message)] if number in log.pending else []
            return Change(events, {})

        return bool(self._change(plan))

    def tell_all(self, outcomes: Outcomes) -> set[int]:
        """Close trials of `ask_initial` that did not fail. Returns those that were not pending."""
        told = self._change(lambda: Change(plans.tell_initial(self.log, outcomes), {}))
        return outcomes.keys() - {event.number for event in told}

    def add(self, readings: Sequence[Reading]) -> None:
        """Record observations that were made elsewhere, but for those that are here already."""

        def plan() -> Change:
            self._check_again(reading.values for reading in readings)
            new, awaited = self.ledger.sift(readings)
            self._in_step = False
            return Change(plans.add(self.ledger, new, awaited), {})

        self._change(plan)

    def discard(self, numbers: Sequence[int]) -> None:
        """Take finished trials out of the model."""
        self._change(lambda: Change(plans.discard(self.log, numbers), {}))

    def extend(self, grow: Callable[[Loop], Growth | None]) -> None:
        """Go on with what `grow` gives, if it gives anything."""

        def plan() -> Change:
            growth = grow(self.loop)
            if growth is None:
                return Change([], {})
            event = stages.extension(self.loop, self.log, growth)
            self._originals = growth.space
            return Change([event], {})

        originals = self._originals
        edits = self.log.edits
        try:
            self._change(plan)
        finally:
            self._originals = self._originals if self.log.edits > edits else originals

    def set_goal(self, goal: Goal) -> None:
        """Go on with another goal."""
        self._change(lambda: Change(stages.new_goal(self.loop, self.log, goal), {}))

    def take_space(self, space: Space) -> None:
        """Go on with a space that has the arms and contexts of this one in the same positions."""

        def grow(loop: Loop) -> Growth | None:
            if is_renaming(loop.space, space):
                # No event can rename, so the space counts as the one that the study was made with.
                stages.check_renaming(loop.space, space, self.log, self.file)
                self._replace_space(space, {})
                self.first_space = space
            elif spaces.describe_space(space) == spaces.describe_space(loop.space):
                self._replace_space(space, self.checkpoints)
            else:
                return Growth(space, loop.known_noise, loop.goal_by_position)
            return None

        self.extend(grow)

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        with self.lock:
            return self.trials([self.log.trials[number] for number in self.log.pending])

    def trials(self, events: Sequence[Event]) -> list[Trial]:
        """Events in the user's labels."""
        return self.ledger.in_labels(self.loop.space, events)

    def resume(self, file: StudyFile, stored: Contents, originals: Space) -> None:
        """Take all that a file holds. `originals` has the labels that it could not."""
        self._originals = originals
        self.file = file
        self._follow(stored.events, file.decode(stored.checkpoints))

    def catch_up(self) -> None:
        """Take what other writers have appended to the file, and write nothing."""
        with self.lock:
            try:
                if self.file is not None:
                    news = self.file.news(self.log)
                    self._follow(news.events, news.checkpoints)
            finally:
                self._repair()

    def _change(self, plan: Callable[[], Change]) -> list[Event]:
        with self.lock:
            try:
                if not self._in_step:  # A second Ctrl-C has cut the last repair short.
                    self._repair()
                if self.file is None:
                    change = plan()
                else:
                    change = self.file.append(self.log, self._follow, plan)
                events = self._append(change.events, change.checkpoints)
                if _reshape_the_model(events):
                    self._repair()
                elif events and events[0].kind != ASKED:
                    self._learn(events)
                self._in_step = True
            except BaseException as error:
                self._repair()
                if not isinstance(error, Exception):  # Ctrl-C may come just after the commit.
                    with suppress(Exception):
                        self.catch_up()
                raise
            return events

    def _follow(self, events: list[Event], checkpoints: Checkpoints) -> None:
        """Take events from a file, and the checkpoints that changed with them.

        Taking another writer's fit costs less than fitting, and keeps all writers alike.
        """
        if not events:
            return
        self._check_stored(events)
        events = self._append(events, checkpoints)
        if "model" in checkpoints or _reshape_the_model(events):
            self._repair()
            return
        if "acquisition" in checkpoints:
            self.loop.restore_rule(checkpoints["acquisition"])
        self.loop.add(self.ledger.streams.observations(events))
        self._note_failures(events)
        self._in_step = True

    def _check_stored(self, events: list[Event]) -> None:
        """Refuse values that the models cannot take, for the goal that these events end with."""
        loop = self.loop
        if any(event.kind == GOAL for event in events):
            loop = self._stage.after([*self.log.events, *events], self._originals).loop
        reader = self._reader_for(loop)
        discarded = {event.number for event in events if event.kind == DISCARDED}
        for event in events:
            if event.number not in discarded:
                reader.check(event.values, "A stored value")

    def _check_again(self, trials: Iterable[Values]) -> None:
        """Another writer may have set a goal since these were read."""
        if self.file is not None and self.log.changes:
            reader = self.reader
            for values in trials:
                reader.check(values, "value")

    def _reader_for(self, loop: Loop) -> OutcomeReader:
        cost = loop.options.sample_cost
        reported = cost if isinstance(cost, str) else None
        return OutcomeReader(loop.question.goal, loop.models.by_name, self.log.outcomes, reported)

    def _append(self, events: list[Event], changed: Checkpoints) -> list[Event]:
        """The log and the checkpoints change together, or not at all. Returns the events placed."""
        self._in_step = False
        log = self.ledger.log
        length = len(log.events)
        # What was fitted before an edit may rest on wrong data, or be of the wrong shape.
        kept = {} if any(event.kind in EDITS for event in events) else self.checkpoints
        checkpoints = kept | changed
        try:
            log.extend(events)
            self.checkpoints = checkpoints
        except BaseException:
            if len(log.events) > length:
                self.checkpoints = checkpoints
            raise
        return list(map(log.placed, events)) if log.joined else events

    def _learn(self, events: list[Event]) -> None:
        """Give the loop the outcomes that this study has just recorded."""
        observations = self.ledger.streams.observations(events)
        if events[-1].kind == ADDED:
            self.loop.add(observations)
        else:
            self.loop.observe(*observations)
        self._note_failures(events)

    def _note_failures(self, events: list[Event]) -> None:
        if not self.ledger.log.has_failures:
            return
        failures = self.ledger.failures
        has_failed = any(failures.as_needed(event).failed for event in events)
        if has_failed or failures.set_aside != self.loop.set_aside:
            self.loop.note_failures(failures.counts, failures.set_aside)

    def _replace_space(self, space: Space, checkpoints: Checkpoints) -> None:
        loop = self.loop.changed(space, self.loop.known_noise, self.loop.goal_by_position)
        self._in_step = False
        self._stage = self._stage._replace(loop=loop)
        self.checkpoints = checkpoints
        self._repair()

    def _repair(self) -> None:
        """If need be, derive everything anew from the events and the checkpoints."""
        if self._in_step:
            return
        self._stage = self._stage.after(self.log.events, self._originals)
        self.ledger.reindex(self.loop)
        observations = self.ledger.streams.observations(self.log.finished)
        points = self.ledger.outside.features
        try:
            self.loop.restore(self.checkpoints, observations, points)
        except Exception:
            self.checkpoints = {}  # They are a cache, and these do not fit today's model or rule.
            self.loop.restore({}, observations, points)
        self._note_failures(self.log.finished)
        self._in_step = True


def _reshape_the_model(events: list[Event]) -> bool:
    """Whether there is an edit, or an outcome at a context that the model may have no place for."""
    return any(x.kind in EDITS or (x.kind != ASKED and x.is_outside) for x in events)
