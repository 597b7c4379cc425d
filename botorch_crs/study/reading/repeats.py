"""Noticing that added data hold samples that a study has already."""

import math
import struct
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import scipy

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.study.reading.digits import has_many_digits, step_of
from botorch_crs.study.reading.numbering import SameContext
from botorch_crs.study.reading.readings import Reading, label_key
from botorch_crs.study.reading.twins import Outcomes, Twins, Verdicts


class Key(NamedTuple):
    """A sample, with its value rounded so that a trip through a CSV file changes nothing."""

    arm: int
    context: int
    value: float

    @property
    def pair(self) -> tuple[int, int]:
        """`(arm, context)`."""
        return self.arm, self.context


_RISK_OF_A_FALSE_ALARM = 1e-4
_SAME_LABEL = "the pair, stream and value of a sample that is here already, and were left out."
_LABEL_AGAIN = (
    "the pair and stream of an earlier value. They were added as independent of it, and each arm's "
    "i-th value on a stream is paired with the others' i-th. If they share its random numbers, the "
    "study will be too sure; give their mean instead."
)
_LIKE_PENDING = (
    "the pairs of pending trials, but nothing that names those. They were added, and the trials "
    "stay pending; to tell them, keep the columns `number` and `seed` of `trials_frame`."
)


class KnownSamples:
    """An index of a log by seed and by value, which catches up with the log when it is used."""

    def __init__(self) -> None:
        self.twins = Twins()
        self._trials_seen = 0
        self._finished_seen = 0
        self._observed = 0
        self._labelled: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        self._keys: Counter[Key] = Counter()
        self._pairs: Counter[tuple[int, int]] = Counter()
        self._values: Counter[float] = Counter()
        self._in_order = bytearray()

    def sift(
        self, log: Log, readings: Sequence[Reading], same_context: SameContext
    ) -> tuple[list[Reading], Outcomes]:
        """The readings that are new trials, and the values of pending trials.

        A reading that names a known sample, by its seed, number or label, and has its values is
        left out. One that only looks like a known sample is kept. Either way there is a warning.
        """
        self._index_labels(log)
        verdicts = Verdicts(list)
        new, told = self.twins.sift(log, readings, same_context, verdicts)
        new = self._sift_by_label(new, verdicts)
        if not told and _look_pending(log, new):
            verdicts[_LIKE_PENDING] = new
        verdicts.announce()
        unseeded = [reading for reading in new if reading.seed is None]
        if self._look_repeated(log, unseeded):
            count = len(_keys_of(unseeded))
            warn(
                f"The {count:,} value(s) added from trial {len(log.trials)} on look like a "
                "repeat: the same pairs have the same values already. They were added, so if they "
                "are the same samples, these now count twice and the study will be too sure."
            )
        return new, told

    def _sift_by_label(self, readings: list[Reading], verdicts: Verdicts) -> list[Reading]:
        """Equal counts under one label may be chance. They are a repeat only if one of the two
        sets of values, the known and the given, holds all of the other."""
        groups = defaultdict(list)
        for position, reading in enumerate(readings):
            if reading.label is not None:
                for key, exact in _keyed([reading]):
                    groups[_place(reading)].append((position, key.value, exact))
        repeats = set()
        for place, group in groups.items():
            known = self._labelled[place].copy()
            given = Counter(value for _, value, _ in group)
            seen = set(known)
            overlap = known <= given or given <= known
            for position, value, exact in group:
                if (overlap and known[value] > 0) or (value in seen and has_many_digits(exact)):
                    verdicts[_SAME_LABEL].append(readings[position])
                    repeats.add(position)
                elif seen:
                    verdicts[_LABEL_AGAIN].append(readings[position])
                known[value] -= 1
                seen.add(value)
        return [reading for position, reading in enumerate(readings) if position not in repeats]

    def _index_labels(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.label is not None and trial.kind != DISCARDED:
                self._labelled[_place(trial)].update(key.value for key in _keys_of([trial]))
        self._trials_seen = len(log.trials)

    def _look_repeated(self, log: Log, readings: list[Reading]) -> bool:
        """Whether equal values are too much of a coincidence, even for discrete outcomes."""
        keyed = _keyed(readings)
        if not keyed:
            return False
        fresh = _keys_of(log.finished[self._finished_seen :])
        self._keys.update(fresh)
        self._pairs.update(key.pair for key in fresh)
        self._values.update(key.value for key in fresh)
        self._in_order += _packed(fresh)
        self._finished_seen = len(log.finished)
        self._observed += len(fresh)
        if all(reading.label for reading in readings):  # New labels speak for new samples.
            return self._repeats_a_real(keyed)
        keys = [key for key, _ in keyed]
        return self._repeats_all(keys) or self._repeats_a_run(keys) or self._repeats_a_real(keyed)

    def _repeats_all(self, keys: list[Key]) -> bool:
        """Each is here already, just as often. A few discrete values of one pair may be by chance,
        so those of one pair must also be in the same order, and not all whole numbers."""
        if len(keys) < 2 or any(self._keys[key] != count for key, count in Counter(keys).items()):
            return False
        if len({key.pair for key in keys}) > 1:
            return True
        return not all(key.value.is_integer() for key in keys) and _packed(keys) in self._in_order

    def _repeats_a_run(self, keys: list[Key]) -> bool:
        """They begin with a run of earlier observations that is too long to recur by chance."""
        total = self._observed
        chance = float(total)  # A run may begin at any of the earlier observations.
        for length, key in enumerate(keys, 1):
            if key not in self._keys:
                break
            chance *= max(
                self._values[key.value] / total, self._keys[key] / (self._pairs[key.pair] + 1)
            )
            if chance < _RISK_OF_A_FALSE_ALARM:
                return _packed(keys[:length]) in self._in_order
        return False

    def _repeats_a_real(self, keyed: list[tuple[Key, float]]) -> bool:
        """Values occur twice at one pair and nowhere else, more often than their digits explain.

        Two samples on a grid of step h, spread over a range r, are equal with a chance of about
        h / r. A value that two pairs share shows that the outcomes are coarser than they look.
        """
        keys = Counter(key for key, _ in keyed)
        values = Counter(key.value for key, _ in keyed)
        twice = {
            key: exact
            for key, exact in keyed
            if keys[key] + self._keys[key] == values[key.value] + self._values[key.value] == 2
            and has_many_digits(exact)
        }
        if not twice:
            return False

        by_pair = defaultdict(list)
        pairs_with: Counter[float] = Counter()
        for key in keys + self._keys:
            by_pair[key.pair].append(key.value)
            pairs_with[key.value] += 1
        shared = (exact for key, exact in keyed if pairs_with[key.value] > 1)
        if sum(map(has_many_digits, shared)) >= len(twice):
            return False
        expected = 0.0  # The coincidences per unit of step.
        for pair, count in Counter(key.pair for key, _ in keyed).items():
            own = by_pair[pair]
            spread = max(own) - min(own) or abs(own[0]) or 1.0
            expected += count * (self._pairs[pair] + (count - 1) / 2) / spread
        steps = sorted(map(step_of, twice.values()))
        return any(
            scipy.special.pdtrc(ties - 1, expected * step) < _RISK_OF_A_FALSE_ALARM
            for ties, step in enumerate(steps, 1)
        )


def _look_pending(log: Log, readings: Sequence[Reading]) -> bool:
    """Whether a table's rows may be the outcomes of pending trials, though it does not say so."""
    if not readings or any(x.seed is not None or not x.origin.may_be_pending for x in readings):
        return False
    pending: Counter[tuple[int, int]] = Counter()
    for trial in log.pending.values():
        pending[trial.arm, trial.context] += trial.size
    return Counter((reading.arm, reading.context) for reading in readings) <= pending


def _place(trial: Event | Reading) -> Hashable:
    assert trial.label is not None
    return trial.arm, trial.context, label_key(trial.label)


def _keyed(trials: Iterable[Event | Reading]) -> list[tuple[Key, float]]:
    """The key of each value, and the value as it is."""
    return [
        (Key(trial.arm, trial.context, float(f"{value:.12g}")), value)
        for trial in trials
        for value in trial.values
        if not math.isnan(value)
    ]


def _keys_of(trials: Iterable[Event | Reading]) -> list[Key]:
    return [key for key, _ in _keyed(trials)]


def _packed(keys: Iterable[Key]) -> bytes:
    return b"".join(struct.pack("qqd", *key) for key in keys)
