"""Telling whether the numbers in a table are those of a study's own trials."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from botorch_crs.observations.log import Event, Log
from botorch_crs.observations.outcomes import Values, by_name, has_a_number
from botorch_crs.study.reading.digits import has_many_digits, seeds_agree, values_agree
from botorch_crs.study.reading.readings import Reading

_CHANCE_OF_AN_EDIT = 0.02  # For each row of a study's own table.
_DECISIVE_ODDS = 1000.0
_SUSPICIOUS_SHARE = 0.9

SameContext = Callable[[Reading, Event], bool]


class Numbering:
    """The rows of one table, beside the trials of their numbers.

    Other tables have the same numbers, and may have the same pair and value under one by chance.
    So a number counts only if a seed or a value of many digits bears it out, or if the table as a
    whole is the study's.

    Attributes:
        twins: By position, the trial that a reading stands for.
        is_doubtful: Whether most rows agree with the study, but too few to prove anything.
    """

    def __init__(self, log: Log, readings: Sequence[Reading], same_context: SameContext) -> None:
        self._log = log
        self._readings = readings
        self._candidates: dict[int, Event] = {}
        for position, reading in enumerate(readings):
            trial = self._trial_numbered_as(reading)
            if trial is not None and _may_be(reading, trial) and same_context(reading, trial):
                self._candidates[position] = trial
        agreement = self._agreement()
        is_own = self._is_own_table(agreement)
        self.twins = {
            position: trial
            for position, trial in self._candidates.items()
            if is_own or _is_borne_out(readings[position], trial)
        }
        mostly_agrees = sum(agreement.values()) > _SUSPICIOUS_SHARE * len(agreement)
        self.is_doubtful = mostly_agrees and not all(agreement.values()) and not is_own

    def _trial_numbered_as(self, reading: Reading) -> Event | None:
        number = reading.origin.number
        if number is None or number >= len(self._log.trials):
            return None
        return self._log.trials[number]

    def _agreement(self) -> dict[int, bool]:
        """For each number that the table claims, whether its rows agree with that trial."""
        agreeing = defaultdict(list)
        for position, reading in enumerate(self._readings):
            number = reading.origin.number
            # Another process may have gone further than this one.
            is_ahead = reading.origin.is_export and self._trial_numbered_as(reading) is None
            if number is not None and not is_ahead:
                trial = self._candidates.get(position)
                agreeing[number].append(trial is not None and agrees(reading, trial))
        if self._is_export():  # It may have been joined with another study's, or with itself.
            return {number: any(rows) for number, rows in agreeing.items()}
        return {
            number: all(rows) and len(rows) <= self._log.trials[number].size
            for number, rows in agreeing.items()
        }

    def _is_own_table(self, agreement: dict[int, bool]) -> bool:
        """It agrees throughout, or too well for chance but for a few edits."""
        was_asked = (trial.number in self._log.asked for trial in self._candidates.values())
        if not (self._is_export() or any(was_asked)):  # Then it never was a sheet of this study.
            return False
        if all(agreement.values()):
            return True
        trials = [self._log.trials[n] for n in agreement if n < len(self._log.trials)]
        alike = Counter(repr(trial.values) for trial in trials)
        log_odds = 0.0
        for trial in trials:
            chance = (alike[repr(trial.values)] + 1) / (len(trials) + 2)
            if not agreement[trial.number]:
                log_odds += math.log(_CHANCE_OF_AN_EDIT / (1 - chance))
            elif trial.values:
                log_odds += math.log((1 - _CHANCE_OF_AN_EDIT) / chance)
        return log_odds > math.log(_DECISIVE_ODDS)

    def _is_export(self) -> bool:
        return any(reading.origin.is_export for reading in self._readings[:1])


def agrees(reading: Reading, trial: Event) -> bool:
    """Whether a trial is pending, or has each of a reading's values."""
    return not trial.values or is_repeat(reading, [trial.values])


def is_repeat(reading: Reading, known: Sequence[Values]) -> bool:
    """Whether the known trials have all values of a reading, in the outcomes that they share."""
    names = by_name(reading.values).keys()
    shared = names & {name for values in known for name in by_name(values)}
    return not any(has_a_number(unknown_values(reading, x, known)) for x in shared or names)


def unknown_values(reading: Reading, outcome: str, known: Sequence[Values]) -> Values:
    """An outcome's values, with NaN for each that one of the known trials has in the same place."""
    values = by_name(reading.values)[outcome]
    theirs = [by_name(own).get(outcome, ()) for own in known]
    rounding = reading.origin.rounding.get(outcome, 0.0)

    def is_known(place: int, value: float) -> bool:
        # A row on its own may be any replication of its trial.
        span = slice(None) if len(values) == 1 else slice(place, place + 1)
        return any(values_agree(value, other, rounding) for own in theirs for other in own[span])

    return tuple(math.nan if is_known(place, x) else x for place, x in enumerate(values))


def _may_be(reading: Reading, trial: Event) -> bool:
    """Whether a reading's arm and seed allow it to be this trial."""
    origin = reading.origin
    if reading.arm != trial.arm:
        return False
    if origin.seed is not None:
        return trial.seed is not None and seeds_agree(origin.seed, trial.seed)
    return trial.seed is None or not origin.had_no_seed


def _is_borne_out(reading: Reading, trial: Event) -> bool:
    if reading.origin.seed is not None:
        return True
    has_telling_value = reading.origin.is_export and any(map(has_many_digits, reading.values))
    return has_telling_value and bool(trial.values) and agrees(reading, trial)
