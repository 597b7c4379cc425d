"""Finding the trial that a row of a table stands for, by its seed or its number."""

import math
from collections import defaultdict
from collections.abc import Sequence

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.study.digits import (
    SeedIndex,
    has_many_digits,
    is_shortened,
    seeds_agree,
    values_agree,
)
from botorch_crs.study.reading import Reading

_LEFT_OUT = "the pair and seed, or number, of a sample that is here already, and were left out."
_TOLD = "the pair and seed, or number, of a pending trial, and were told as its outcome."
_DIFFERENT = (
    "the pair and seed of a sample that is here already, but another value. They were added; if "
    "they repeat its random numbers, the study will be too sure."
)
_SHORTENED = (
    "a seed that was shortened, as a spreadsheet does, and were added. Such a seed cannot repeat "
    "its run, and may be taken for another; keep the column `seed` as text."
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
        self, log: Log, readings: Sequence[Reading], verdicts: Verdicts
    ) -> tuple[list[Reading], Outcomes]:
        """The readings that are new trials, and the values of pending trials."""
        self._follow(log)
        by_number = _twins_by_number(log, readings)
        new: list[Reading] = []
        new_seeds = SeedIndex()
        told: Outcomes = {}
        for position, reading in enumerate(readings):
            twins = by_number.get(position) or self._twins_by_seed(log, reading)
            earlier = [] if reading.seed is None else [new[j] for j in new_seeds.find(reading.seed)]
            copies = [other.values for other in earlier if _is_copy(reading, other)]
            known = [told.get(twin.number, twin.values) for twin in twins] + copies
            pending = [x for x in twins if x.number in log.pending and x.number not in told]

            if known and reading.origin.may_be_pending and all(map(math.isnan, reading.values)):
                continue
            if pending and _fills(reading, pending[0]):
                verdicts[_TOLD].append(reading)
                told[pending[0].number] = reading.values
                continue
            if known and _adds_nothing(reading.values, known):
                verdicts[_LEFT_OUT].append(reading)
                continue

            # A corrected value may take the place of one that was discarded.
            kept = [told.get(x.number, x.values) for x in twins if x.kind != DISCARDED] + copies
            if not all(math.isnan(value) for values in kept for value in values):
                verdicts[_DIFFERENT].append(reading)
                reading = reading._replace(values=_without_repeats(reading.values, kept))
            if reading.seed is not None:
                seed = self._whole_seed(log, reading.seed, [*twins, *earlier])
                reading = reading._replace(seed=seed)
                new_seeds.add(seed, len(new))
                if is_shortened(seed):
                    verdicts[_SHORTENED].append(reading)
            new.append(reading)
        return new, told

    def _whole_seed(self, log: Log, seed: int, alike: list[Event | Reading]) -> int:
        """Arms that share a seed must agree on it to the last digit."""
        alike = [*(log.trials[number] for number in self._seeds.find(seed)), *alike]
        return next((other.seed for other in alike if other.seed is not None), seed)

    def _twins_by_seed(self, log: Log, reading: Reading) -> list[Event]:
        """Two seeds may look alike once shortened, so then the values must bear a match out."""
        if (seed := reading.origin.seed) is None:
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
            and (trial.number in certain or _agrees(reading, trial))
        ]

    def _follow(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.seed is not None:
                self._seeds.add(trial.seed, trial.number)
        self._trials_seen = len(log.trials)


def _twins_by_number(log: Log, readings: Sequence[Reading]) -> dict[int, list[Event]]:
    """By position, the twins of the readings whose seeds are missing or shortened.

    Other tables have the same numbers, and may have the same pair and value under one by chance.
    So a number counts only with a seed or a value of many digits to bear it out, or if the table
    agrees with the log under every number.
    """
    claimed, matches = set(), {}
    for position, reading in enumerate(readings):
        number = reading.origin.number
        if number is None or (number >= len(log.trials) and reading.origin.is_export):
            continue
        claimed.add(number)
        if number < len(log.trials) and _may_be(reading, log.trials[number], log):
            matches[position] = log.trials[number]
    agrees_throughout = claimed == {trial.number for trial in matches.values()}

    twins = {}
    for position, trial in matches.items():
        reading = readings[position]
        if (seed := reading.origin.seed) is not None:
            is_twin = is_shortened(seed)  # A whole seed finds its twins without a number.
        else:
            has_telling_value = bool(trial.values) and any(map(has_many_digits, reading.values))
            is_twin = agrees_throughout or has_telling_value
        if is_twin:
            twins[position] = [trial]
    return twins


def _may_be(reading: Reading, trial: Event, log: Log) -> bool:
    """Whether nothing in a reading speaks against its being this trial."""
    origin = reading.origin
    if not _is_comparable(reading, trial, log):
        return False
    if origin.seed is not None:
        return trial.seed is not None and seeds_agree(origin.seed, trial.seed)
    if origin.had_no_seed and trial.seed is not None:
        return False
    return _agrees(reading, trial)


def _is_comparable(reading: Reading, trial: Event, log: Log) -> bool:
    """A table of the user's own can name only the trials that the study asked for."""
    same_pair = reading.arm == trial.arm and reading.context == trial.context
    return same_pair and (reading.origin.is_export or trial.number in log.asked)


def _agrees(reading: Reading, trial: Event) -> bool:
    return not trial.values or _adds_nothing(reading.values, [trial.values])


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


def _adds_nothing(values: tuple[float, ...], known: list[tuple[float, ...]]) -> bool:
    """Whether each replication has failed, or has the same value in one of the known trials."""
    return all(map(math.isnan, _news(values, known)))


def _without_repeats(
    values: tuple[float, ...], known: list[tuple[float, ...]]
) -> tuple[float, ...]:
    """The values of a trial that differs from its twins in some replications, with NaN for the
    others. Counts that are equal by chance stay, since leaving them out would bias the mean."""
    news = _news(values, known)
    places = [place for place, value in enumerate(news) if not math.isnan(value)]
    fills_gaps = all(math.isnan(own[j]) for own in known for j in places if j < len(own))
    repeats = (value for value, new in zip(values, news, strict=True) if math.isnan(new))
    return news if fills_gaps or any(map(has_many_digits, repeats)) else values


def _news(values: tuple[float, ...], known: list[tuple[float, ...]]) -> tuple[float, ...]:
    """The values, with NaN for each that one of the known trials has in the same place."""

    def is_known(place: int, value: float) -> bool:
        # A row on its own may be any replication of its trial.
        span = slice(None) if len(values) == 1 else slice(place, place + 1)
        return any(values_agree(value, other) for own in known for other in own[span])

    return tuple(
        math.nan if math.isnan(value) or is_known(place, value) else value
        for place, value in enumerate(values)
    )
