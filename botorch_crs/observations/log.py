"""The append-only log of a study, on indices. All else that a study knows derives from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

ASKED, TOLD, ADDED = KINDS = ("asked", "told", "added")
"""A trial is asked and later told, or it was run elsewhere and is added with its outcome."""

PENDING, COMPLETE, FAILED = "pending", "complete", "failed"


class Event(NamedTuple):
    """One thing that happened to a trial, with all that is known of the trial by then.

    Attributes:
        kind: One of `KINDS`.
        number: The trial's. Trials are numbered from 0, as they are asked or added.
        arm, context: Their positions in the space.
        seed: The simulator's. None for an added trial whose seed is not known.
        values: The outcomes, with NaN for a run that failed. Empty while the trial is pending.
        message: Why it failed, or some of its replications did.
        stream: The number of the first trial with the same random numbers. None without pairing.
        size: Its replications.
        label: JSON for what an added trial was paired by, if anything.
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

    @property
    def failed(self) -> int:
        """How many of its replications have failed."""
        return sum(map(math.isnan, self.values))

    @property
    def state(self) -> str:
        """Whether the trial is pending, failed (it has no value but NaN) or complete."""
        if self.kind == ASKED:
            return PENDING
        return FAILED if all(map(math.isnan, self.values)) else COMPLETE


class Log:
    """Events in the order in which they happened. None ever changes, so `len(log)` is a version.

    Attributes:
        events: The log itself. The other attributes are indexes of it.
        trials: The latest event of each trial, by number.
        finished: The told and the added events, in order.
        pending: The `(arm, context, size)` of each trial that is not yet told, by number.
        replications: Those of all trials.
        done, failed: How many of those are not pending, and how many have failed.
        seeds_added: How many added trials came with a seed.
    """

    def __init__(self, events: Sequence[Event] = ()) -> None:
        self.events: list[Event] = []
        self.trials: list[Event] = []
        self.finished: list[Event] = []
        self.pending: dict[int, tuple[int, int, int]] = {}
        self.replications = self.done = self.failed = self.seeds_added = 0
        self.extend(events)

    def __len__(self) -> int:
        return len(self.events)

    def extend(self, events: Sequence[Event]) -> None:
        """Append all of these events or none. An interrupt can only leave the indexes behind."""
        self.events.extend(events)
        for event in events:
            if event.kind == TOLD:
                self.trials[event.number] = event
                del self.pending[event.number]
            else:
                self.trials.append(event)
                self.replications += event.size
            if event.kind == ASKED:
                self.pending[event.number] = event.arm, event.context, event.size
            else:
                self.finished.append(event)
                self.done += event.size
                self.failed += event.failed
                self.seeds_added += event.kind == ADDED and event.seed is not None

    def reindex(self) -> None:
        """Derive the indexes anew from the events, and put them in place in one step."""
        vars(self).update(vars(Log(self.events)))
