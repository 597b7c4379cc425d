"""Keeping a study's trials, its model and its file in step."""

from collections.abc import Callable, Sequence
from typing import Any

from botorch_crs._utils.seeds import derive
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.models import GridModel
from botorch_crs.space.space import without_pairs
from botorch_crs.study.failures import Failures
from botorch_crs.study.loop import TRIAL_STREAM, Checkpoints, Loop
from botorch_crs.study.reading import Reading
from botorch_crs.study.storage import StudyFile, new_revision
from botorch_crs.study.trials import Entry, Ledger, Trial, outcome_fields


class State:
    """Changes a study wholly or not at all, whatever error or interrupt comes. Input is checked.

    A change goes to the file, then to the ledger, then to the loop. The loop can always be made
    again from the ledger and the checkpoints of the last `ask`: to undo a change, or to load.

    Attributes:
        file: None for a study in memory.
    """

    def __init__(self, loop: Loop, seed: int) -> None:
        self.loop = loop
        self.ledger = Ledger(loop.space)
        self.failures = Failures(loop.space)
        self.checkpoints: Checkpoints = {}
        self.file: StudyFile | None = None
        self._trial_key = derive(seed, TRIAL_STREAM)

    def __getstate__(self) -> dict[str, Any]:
        # A copy must not write to the original's file.
        return vars(self) | {"file": None}

    def resume(self, entries: Sequence[Entry], checkpoints: Checkpoints) -> None:
        """Take the trials of a stored study."""
        self.ledger, self.checkpoints = Ledger(self.loop.space, entries), checkpoints
        try:
            self._rebuild()
        except (LookupError, TypeError, ValueError, RuntimeError):
            self.checkpoints = {}  # They are a cache, and these do not fit today's model or rule.
            self._rebuild()

    def ask(self, size: int) -> list[Trial]:
        """Open `size` trials."""
        loop, ledger = self.loop, self.ledger
        numbers = range(first := len(ledger.entries), first + size)
        pairs, entries = list(ledger.pending.values()), []
        try:
            for number in numbers:
                pairs.append(loop.next_pair(number, pairs))
                entries.append(Entry(number, *pairs[-1], self.seed_of(number)))
            checkpoints = loop.checkpoints()
        except BaseException:
            self._rebuild()
            raise
        self._commit(entries, checkpoints, None)
        return [ledger.trial(number) for number in numbers]

    def seed_of(self, number: int) -> int:
        """The seed of the trial that has, or will have, this number."""
        return derive(self._trial_key, number)

    def tell(self, number: int, value: float, message: str | None = None) -> None:
        """Close a pending trial."""
        asked, told = self.ledger.entries[number][:4], len(self.ledger.told)
        entry = Entry(*asked, told, *outcome_fields(value, message))
        self._commit([entry], self.checkpoints, self._learn_told)

    def add(self, observations: Sequence[Reading]) -> None:
        """Record observations that were made elsewhere."""
        number, told = len(self.ledger), len(self.ledger.told)
        entries = [
            Entry(number + offset, arm, context, None, told + offset, *outcome_fields(value))
            for offset, (arm, context, value, *_) in enumerate(observations)
        ]
        self._commit(entries, self.checkpoints, self._learn_added)

    def confidence(self, selection: str = "mean") -> tuple[GridModel, Confidence]:
        """A copy of the model, so that looking never changes the run, and what it would select."""
        model = self.loop.model.fork()
        space = without_pairs(self.loop.space, self.failures.set_aside, keep_last=True)
        return model, Confidence(model.belief, space, self.loop.delta, selection)

    def _commit(
        self,
        entries: list[Entry],
        checkpoints: Checkpoints,
        learn: Callable[[list[Entry]], None] | None,
    ) -> None:
        file, revision = self.file, 0 if self.file is None else new_revision()
        try:
            if file is not None:
                changed = {k: v for k, v in checkpoints.items() if v != self.checkpoints.get(k)}
                file.write(revision, entries, changed)
            self.ledger.record(entries)
            self.checkpoints = checkpoints
            if learn is not None:
                learn(entries)
        except BaseException:
            if file is None or file.took(revision):
                self.ledger.record(entries)
                self.checkpoints = checkpoints
            self._rebuild()
            raise

    def _learn_told(self, entries: list[Entry]) -> None:
        (entry,), failures = entries, self.failures
        failures.record(entries)
        if entry.value is not None:
            self.loop.observe(entry.arm, entry.context, entry.value)
        if entry.value is None or (failures.total and failures.set_aside != self.loop.set_aside):
            self.loop.note_failures(failures.counts, failures.set_aside)

    def _learn_added(self, entries: list[Entry]) -> None:
        self.failures.record(entries)
        self.loop.add([(e.arm, e.context, e.value) for e in entries if e.value is not None])
        self.loop.note_failures(self.failures.counts, self.failures.set_aside)

    def _rebuild(self) -> None:
        self.failures = Failures(self.loop.space, self.ledger.told)
        self.loop.restore(self.checkpoints, self.ledger.observations())
        self.loop.note_failures(self.failures.counts, self.failures.set_aside)
