"""Finding the trial that a row of a table stands for, by its seed or its number."""

import math
from collections import defaultdict
from collections.abc import Sequence

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.observations.outcomes import Values, by_name, from_names
from botorch_crs.study.reading.digits import (
    SeedIndex,
    has_many_digits,
    is_shortened,
)
from botorch_crs.study.reading.numbering import (
    Numbering,
    SameContext,
    agrees,
    is_repeat,
    unknown_values,
)
from botorch_crs.study.reading.readings import Reading

_LEFT_OUT = "the pair and seed, or number, of a sample that is here already, and were left out."
_TOLD = "the pair and seed, or number, of a pending trial, and were told as its outcome."
_DIFFERENT = (
    "the pair and seed, or number, of a sample that is here already, but another value. They were "
    "added; if they correct it or repeat its random numbers, `discard` one of the two."
)
_SHORTENED = (
    "a seed that was shortened, as a spreadsheet does, and were added. Such a seed cannot repeat "
    "its run, and may be taken for another; keep the column `seed` as text."
)
_MOSTLY_KNOWN = (
    "nearly all the numbers, pairs and values of samples that are here already, which may be "
    "chance. They were added; if they are the same samples, `discard` them."
)
_TELLING_DIGITS = 6  # With fewer, every seed looks like one of a few hundred others.

Outcomes = dict[int, tuple[float, ...]]
"""The values of trials, by number."""


class Verdicts(defaultdict[str, list[Reading]]):
    """The readings that call for a warning, by what it says that they have."""

    def announce(self) -> None:
        """Give each warning once."""
        for verdict, found in self.items():
            count = sum(len(reading.values) for reading in found)
            which = "value(s)" if found[0].row is None else f"row(s), from row {found[0].row!r} on,"
            warn(f"{count:,} {which} have {verdict}")


class Twins:
    """An index of a log by seed. A reading's *twins* are the trials with its random numbers."""

    def __init__(self) -> None:
        self._seeds = SeedIndex()
        self._trials_seen = 0

    def has_seed(self, log: Log, seed: int) -> bool:
        """Whether any trial has this seed, or may have had it before it was shortened."""
        self._follow(log)
        return bool(self._seeds.find(seed) or self._seeds.find_shortened(seed, _TELLING_DIGITS))

    def sift(
        self, log: Log, readings: Sequence[Reading], same_context: SameContext, verdicts: Verdicts
    ) -> tuple[list[Reading], Outcomes]:
        """The readings that are new trials, and the values of pending trials."""
        self._follow(log)
        numbering = Numbering(log, readings, same_context)
        sifted = _Sifted(verdicts)
        for position, reading in enumerate(readings):
            twins = self._twins_by_seed(log, reading)
            numbered = numbering.twins.get(position)
            if numbered is not None:
                # Its context may have been rounded, and its seed may look like those of others.
                reading = reading._replace(context=numbered.context, details=numbered.details)
                twins = [numbered, *(twin for twin in twins if twin.values)]
            new = sifted.settle(reading, twins)
            if new is None:
                continue
            if new.seed is not None:
                alike: list[Event | Reading] = [*twins, *sifted.new_with_seed(new.seed)]
                new = new._replace(seed=self._whole_seed(log, new.seed, alike))
            sifted.add(new)
        unseeded = [reading for reading in sifted.new if reading.seed is None]
        if numbering.is_doubtful and unseeded:
            verdicts[_MOSTLY_KNOWN] = unseeded
        return sifted.new, sifted.told

    def _whole_seed(self, log: Log, seed: int, alike: list[Event | Reading]) -> int:
        """Arms that share a seed must agree on it to the last digit."""
        alike = [*(log.trials[number] for number in self._seeds.find(seed)), *alike]
        return next((other.seed for other in alike if other.seed is not None), seed)

    def _twins_by_seed(self, log: Log, reading: Reading) -> list[Event]:
        """Two seeds may look alike once shortened, so then the values must bear a match out."""
        seed = reading.origin.seed
        if seed is None:
            return []
        certain = set() if is_shortened(seed) else set(self._seeds.find(seed))
        possible = self._seeds.find_shortened(seed)
        if possible and not any(map(has_many_digits, reading.values)):
            possible = self._seeds.find_shortened(seed, _TELLING_DIGITS)
        trials = (log.trials[number] for number in sorted(certain.union(possible)))
        return [
            trial
            for trial in trials
            if _is_comparable(reading, trial, log)
            and (trial.number in certain or agrees(reading, trial))
        ]

    def _follow(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.seed is not None:
                self._seeds.add(trial.seed, trial.number)
        self._trials_seen = len(log.trials)


class _Sifted:
    """What has become of a table's readings so far."""

    def __init__(self, verdicts: Verdicts) -> None:
        self.new: list[Reading] = []
        self.told: Outcomes = {}
        self._verdicts = verdicts
        self._seeds = SeedIndex()

    def settle(self, reading: Reading, twins: list[Event]) -> Reading | None:
        """Tell a pending twin, or leave a repeat out; otherwise return what is new."""
        may_be_pending = reading.origin.may_be_pending
        if may_be_pending and all(map(math.isnan, reading.values)):
            return None if twins or reading.origin.is_export else reading
        twins = [twin._replace(values=self.told.get(twin.number, twin.values)) for twin in twins]
        pending = next((twin for twin in twins if not twin.values), None)
        if pending is not None and _fills(reading, pending):
            self._verdicts[_TOLD].append(reading)
            self.told[pending.number] = reading.values
            return None

        copies = [x.values for x in self.new_with_seed(reading.seed) if _is_copy(reading, x)]
        known = [twin.values for twin in twins] + copies
        if known and is_repeat(reading, known):
            self._verdicts[_LEFT_OUT].append(reading)
            return None

        # A corrected value may take the place of one that was discarded.
        kept = [twin.values for twin in twins if twin.kind != DISCARDED] + copies
        if all(math.isnan(value) for values in kept for value in values):
            return reading
        self._verdicts[_DIFFERENT].append(reading)
        outcomes = {name: _without_repeats(reading, name, kept) for name in by_name(reading.values)}
        return reading._replace(values=from_names(outcomes))

    def add(self, reading: Reading) -> None:
        """Take a reading as a new trial."""
        if reading.seed is not None:
            self._seeds.add(reading.seed, len(self.new))
            if is_shortened(reading.seed):
                self._verdicts[_SHORTENED].append(reading)
        self.new.append(reading)

    def new_with_seed(self, seed: int | None) -> list[Reading]:
        """The new trials that have a seed."""
        return [] if seed is None else [self.new[position] for position in self._seeds.find(seed)]


def _is_comparable(reading: Reading, trial: Event, log: Log) -> bool:
    """A table of the user's own can name only the seeds that the study handed out."""
    same_pair = reading.arm == trial.arm and reading.context == trial.context
    return same_pair and (reading.origin.is_export or trial.number in log.asked)


def _is_copy(reading: Reading, other: Reading) -> bool:
    """Whether two readings of one table, with one seed, are of one trial."""
    assert reading.seed is not None
    same_pair = reading.arm == other.arm and reading.context == other.context
    same_number = reading.origin.number == other.origin.number
    return same_pair and (same_number or not is_shortened(reading.seed))


def _fills(reading: Reading, trial: Event) -> bool:
    """Whether a reading is the outcome of a pending twin. A part of that is refused."""
    if len(reading.values) < trial.size and reading.origin.may_be_pending:
        raise ValueError(
            f"Row {reading.row!r} of frame has {len(reading.values):,} value(s) for the pending "
            f"trial {trial.number}, which has size={trial.size}; give a row for each, with all "
            "the columns of `trials_frame`."
        )
    return len(reading.values) == trial.size


def _without_repeats(reading: Reading, outcome: str, known: list[Values]) -> Values:
    """An outcome of a trial that differs from its twins in places, with NaN for the other values.
    Counts that are equal by chance stay, since leaving them out would bias the mean."""
    values = by_name(reading.values)[outcome]
    news = unknown_values(reading, outcome, known)
    places = [place for place, value in enumerate(news) if not math.isnan(value)]
    theirs = [by_name(own).get(outcome, ()) for own in known]
    fills_gaps = all(math.isnan(own[j]) for own in theirs for j in places if j < len(own))
    repeats = (value for value, new in zip(values, news, strict=True) if math.isnan(new))
    return news if fills_gaps or any(map(has_many_digits, repeats)) else values
