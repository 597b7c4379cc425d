"""The append-only log of a study, on indices. All else that a study knows derives from it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from botorch_crs.observations.outcomes import UNNAMED, NamedValues

Json: TypeAlias = Any
"""Data as `json` reads and writes it. Its shape is that which docs/storage-format.md gives it."""

ASKED = "asked"
TOLD = "told"
ADDED = "added"
"""A trial is asked and later told, or it was run elsewhere and is added with its outcome."""

DISCARDED = "discarded"
EXTENDED = "extended"
GOAL = "goal"
CHANGES = (EXTENDED, GOAL)
"""The space may grow, and the goal may be replaced. Such an event concerns no trial."""

EDITS = (DISCARDED, *CHANGES)
"""A finished trial may also be taken back. After any of these, all must be derived anew."""

KINDS = (ASKED, TOLD, ADDED, *EDITS)

PENDING = "pending"
COMPLETE = "complete"
FAILED = "failed"


class Event(NamedTuple):
    """One thing that happened to a trial, with all that is known of the trial by then.

    Attributes:
        kind: One of `KINDS`. Those of `CHANGES` have nothing but `details`.
        number: The trial's. Trials are numbered from 0, as they are asked or added.
        arm, context: Their positions in the space. The j-th context outside it is −1 − j.
        seed: The simulator's. None for an added trial whose seed is not known.
        values: The outcomes, with NaN for a run that failed. Empty while the trial is pending.
            They are `NamedValues` if the outcomes came with names.
        message: Why it failed, or some of its replications did.
        stream: The number of the first trial with the same random numbers. None without pairing.
        size: Its replications.
        label: JSON for what an added trial was paired by, if anything.
        details: JSON for a context outside the space, or for what a change sets.
        items: In a study with pools: for each replication, its item's position in the pool.
    """

    kind: str
    number: int
    arm: int
    context: int
    seed: int | None
    values: tuple[float, ...] = ()
    message: str | None = None
    stream: int | None = None
    size: int = 1
    label: str | None = None
    details: str | None = None
    items: tuple[int, ...] = ()

    @classmethod
    def change(cls, kind: str, details: str) -> "Event":
        """The event of one of `CHANGES`."""
        return cls(kind, -1, -1, -1, None, details=details)

    @property
    def is_outside(self) -> bool:
        """Whether its context is outside the space."""
        return self.context < 0

    @property
    def failed(self) -> int:
        """How many of its replications have failed."""
        return sum(map(math.isnan, self.values))

    @property
    def state(self) -> str:
        """Whether the trial is pending, discarded, failed (no value but NaN) or complete."""
        if self.kind in (ASKED, DISCARDED):
            return PENDING if self.kind == ASKED else DISCARDED
        return FAILED if all(map(math.isnan, self.values)) else COMPLETE


class PendingTrial(NamedTuple):
    """A trial under way, as far as the choice of the next one needs it."""

    arm: int
    context: int
    size: int


class Log:
    """Events in the order in which they happened. None ever changes, so `len(log)` is a version.

    Args:
        joined: For each context that was outside the space and is in it by now, its position there.

    Attributes:
        events: The log itself. The other attributes are indexes of it, and hold each event as
            `placed` gives it. So all trials of a context have one index, whenever they were made.
        trials: The latest event of each trial, by number.
        asked: The numbers of the trials that the study asked for.
        finished: The told and the added events, in order, but for those that were discarded.
        pending: Each trial that is not yet told, by number.
        replications: Those of all trials.
        done, failed, discarded: How many of those are not pending, have failed, and were discarded.
        outcomes: The names of the trials' outcomes, as keys, in the order of their first coming.
        failed_outcomes: How often each has failed in a replication in which others did not.
        seeds_added: How many added trials came with a seed.
        outside: The `details` of each context that was outside the space at its first trial.
        extensions: The `details` of each extension.
        extended_at: The count of replications at the last one.
        changes: The events of `CHANGES`.
        edits: How many of the events are `EDITS`.
    """

    def __init__(
        self, events: Sequence[Event] = (), joined: Mapping[int, int] | None = None
    ) -> None:
        self.events: list[Event] = []
        self.joined = dict(joined or {})
        self._before_joining: dict[int, Event] = {}
        self.trials: list[Event] = []
        self.asked: set[int] = set()
        self.finished: list[Event] = []
        self.pending: dict[int, PendingTrial] = {}
        self.replications = 0
        self.done = 0
        self.failed = 0
        self.discarded = 0
        self.outcomes: dict[str, None] = {}
        self.failed_outcomes: Counter[str] = Counter()
        self.seeds_added = 0
        self.extended_at = 0
        self.edits = 0
        self.outside: list[str] = []
        self.extensions: list[str] = []
        self.changes: list[Event] = []
        self.extend(events)

    def __len__(self) -> int:
        return len(self.events)

    def extend(self, events: Sequence[Event]) -> None:
        """Append all of these events or none. An interrupt can only leave the indexes behind."""
        self.events.extend(events)
        discarded = self.discarded
        for event in events:
            if event.kind in EDITS:
                self._edit(event)
                continue
            if event.details is not None and event.context == -1 - len(self.outside):
                self.outside.append(event.details)
            if event.context in self.joined:
                self._before_joining[event.number] = event
                event = self.placed(event)
            if event.kind == TOLD:
                self.trials[event.number] = event
                del self.pending[event.number]
            else:
                self.trials.append(event)
                self.replications += event.size
            if event.kind == ASKED:
                self.asked.add(event.number)
                self.pending[event.number] = PendingTrial(event.arm, event.context, event.size)
            else:
                self.finished.append(event)
                self.done += event.size
                self.failed += event.failed
                self._note_outcomes(event)
                self.seeds_added += event.kind == ADDED and event.seed is not None
        if self.discarded > discarded:
            self.finished = [x for x in self.finished if self.trials[x.number].kind != DISCARDED]

    @property
    def pending_inside(self) -> list[PendingTrial]:
        """The values of `pending` whose context is in the space."""
        return [trial for trial in self.pending.values() if trial.context >= 0]

    @property
    def has_failures(self) -> bool:
        """Whether any outcome of any trial has failed."""
        return bool(self.failed or self.failed_outcomes)

    def placed(self, event: Event) -> Event:
        """The event, with the index that its context has now."""
        if event.kind in CHANGES or event.context not in self.joined:
            return event
        return event._replace(context=self.joined[event.context], details=None)

    def recorded(self, number: int) -> Event:
        """A trial as its events have it. A further event of the trial must repeat that context."""
        return self._before_joining.get(number, self.trials[number])

    def reindex(self, joined: Mapping[int, int] | None = None) -> None:
        """Derive the indexes anew from the events, and put them in place in one step."""
        vars(self).update(vars(Log(self.events, joined)))

    def _edit(self, event: Event) -> None:
        self.edits += 1
        if event.kind == DISCARDED:
            trial = self.trials[event.number]
            self.trials[event.number] = trial._replace(kind=DISCARDED)
            self.failed -= trial.failed
            self.failed_outcomes -= _failed_alone(trial)
            self.discarded += trial.size
            return
        self.changes.append(event)
        if event.kind == EXTENDED:
            self.extensions.append(event.details or "")
            self.extended_at = self.replications

    def _note_outcomes(self, event: Event) -> None:
        if not isinstance(event.values, NamedValues):
            self.outcomes[UNNAMED] = None
            return
        self.outcomes |= dict.fromkeys(event.values.by_name)
        if event.message is not None:
            self.failed_outcomes += _failed_alone(event)


def _failed_alone(trial: Event) -> Counter[str]:
    outcomes = trial.values.by_name if isinstance(trial.values, NamedValues) else {}
    return Counter({name: sum(map(math.isnan, x)) - trial.failed for name, x in outcomes.items()})
