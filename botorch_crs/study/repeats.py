"""Noticing that added data hold samples that a study has already."""

import math
import struct
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.study.reading import Reading, label_key

Key = tuple[int, int, float]
"""`(arm, context, value)`, the value rounded so that a trip through a CSV file changes nothing."""

_RISK_OF_A_FALSE_ALARM = 1e-4
_LEFT_OUT = "the pair and seed of a sample that is here already, and were left out."
_TOLD = "the pair and seed of a pending trial, and were told as its outcome."
_DIFFERENT = (
    "the pair and seed of a sample that is here already, but another value. They were added; if "
    "they repeat its random numbers, the study will be too sure."
)
_SAME_LABEL = "the pair, stream and value of a sample that is here already, and were left out."
_LABEL_AGAIN = (
    "the pair and stream of an earlier value. They were added as independent of it, and each arm's "
    "i-th value on a stream is paired with the others' i-th. If they share its random numbers, the "
    "study will be too sure; give their mean instead."
)

Verdicts = defaultdict[str, list[Reading]]


class KnownSamples:
    """An index of a log by seed and by value, which catches up with the log when it is used."""

    def __init__(self) -> None:
        self._trials_seen = self._finished_seen = self._observed = 0
        self._seeds = _Seeds()
        self._labelled: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        self._keys: Counter[Key] = Counter()
        self._pairs: Counter[tuple[int, int]] = Counter()
        self._values: Counter[float] = Counter()
        self._in_order = bytearray()

    def has_seed(self, log: Log, seed: int) -> bool:
        """Whether any trial has this seed."""
        self._index_trials(log)
        return bool(self._seeds.find(seed))

    def sift(
        self, log: Log, readings: Sequence[Reading]
    ) -> tuple[list[Reading], dict[int, tuple[float, ...]]]:
        """The readings that are new trials, and the values of pending trials, by number.

        A reading with the pair, the seed or label, and the values of a known sample is left out.
        One that only looks like a known sample is kept. Either way there is a warning.
        """
        self._index_trials(log)
        verdicts: Verdicts = defaultdict(list)
        new, awaited = self._sift_by_seed(log, readings, verdicts)
        new = self._sift_by_label(new, verdicts)
        for verdict, found in verdicts.items():
            count, row = sum(len(reading.values) for reading in found), found[0].row
            which = "value(s)" if row is None else f"row(s), from row {row!r} on,"
            warn(f"{count:,} {which} have {verdict}")
        unseeded = [reading for reading in new if reading.seed is None]
        keys = _keys_of(unseeded)
        if keys and self._look_repeated(log, keys, all(reading.label for reading in unseeded)):
            warn(
                f"The {len(keys):,} value(s) added from trial {len(log.trials)} on look like a "
                "repeat: the same pairs have the same values already. They were added, so if they "
                "are the same samples, these now count twice and the study will be too sure."
            )
        return new, awaited

    def _sift_by_seed(
        self, log: Log, readings: Sequence[Reading], verdicts: Verdicts
    ) -> tuple[list[Reading], dict[int, tuple[float, ...]]]:
        new: list[Reading] = []
        told: list[Event] = []
        taken: list[Reading] = []
        taken_seeds = _Seeds()
        for reading in readings:
            if reading.seed is None or not 0 <= reading.seed <= 2**63:
                new.append(reading._replace(seed=None))
                continue
            seed = min(int(reading.seed), 2**63 - 1)
            alike: list[Any] = [log.trials[number] for number in self._seeds.find(seed)]
            alike += [taken[position] for position in taken_seeds.find(seed)]
            # Arms that share a seed must agree on it to the last digit.
            reading = reading._replace(seed=alike[0].seed if alike else seed)
            twins = [twin for twin in alike if (twin.arm, twin.context) == reading[:2]]
            twins = [twin for twin in twins if getattr(twin, "kind", None) != DISCARDED]
            known = [twin.values for twin in twins if twin.values]
            if twins and _adds_nothing(reading.values, known):
                verdicts[_LEFT_OUT].append(reading)
                continue
            taken_seeds.add(seed, len(taken))
            taken.append(reading)
            if twins and not known and twins[0].size == len(reading.values):
                verdicts[_TOLD].append(reading)
                told.append(twins[0]._replace(values=reading.values))
                continue
            if not all(math.isnan(value) for values in known for value in values):
                verdicts[_DIFFERENT].append(reading)
            new.append(reading)
        return new, {trial.number: trial.values for trial in told}

    def _sift_by_label(self, readings: list[Reading], verdicts: Verdicts) -> list[Reading]:
        """Equal counts under one label may be chance. They are a repeat only if one of the two
        sets of values, the known and the given, holds all of the other."""
        groups = defaultdict(list)
        for position, reading in enumerate(readings):
            if reading.label is not None:
                for _, _, value in _keys_of([reading]):
                    groups[_place(reading)].append((position, value))
        repeats = set()
        for place, group in groups.items():
            known, given = self._labelled[place].copy(), Counter(value for _, value in group)
            seen, overlap = set(known), known <= given or given <= known
            for position, value in group:
                if (overlap and known[value] > 0) or (
                    value in seen and not _is_simple_fraction(value)
                ):
                    verdicts[_SAME_LABEL].append(readings[position])
                    repeats.add(position)
                elif seen:
                    verdicts[_LABEL_AGAIN].append(readings[position])
                known[value] -= 1
                seen.add(value)
        return [reading for position, reading in enumerate(readings) if position not in repeats]

    def _index_trials(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.seed is not None:
                self._seeds.add(trial.seed, trial.number)
            if trial.label is not None and trial.kind != DISCARDED:
                self._labelled[_place(trial)].update(value for _, _, value in _keys_of([trial]))
        self._trials_seen = len(log.trials)

    def _look_repeated(self, log: Log, keys: list[Key], labelled: bool) -> bool:
        """Whether equal values are too much of a coincidence, even for discrete outcomes."""
        fresh = _keys_of(log.finished[self._finished_seen :])
        self._keys.update(fresh)
        self._pairs.update(key[:2] for key in fresh)
        self._values.update(value for _, _, value in fresh)
        self._in_order += _packed(fresh)
        self._finished_seen, self._observed = len(log.finished), self._observed + len(fresh)
        if labelled:  # New labels speak for new samples.
            return self._repeats_a_real(keys)
        return self._repeats_all(keys) or self._repeats_a_run(keys) or self._repeats_a_real(keys)

    def _repeats_all(self, keys: list[Key]) -> bool:
        """Each is here already, just as often. A few discrete values of one pair may be by chance,
        so those of one pair must also be in the same order, and not all whole numbers."""
        if len(keys) < 2 or any(self._keys[key] != count for key, count in Counter(keys).items()):
            return False
        if len({key[:2] for key in keys}) > 1:
            return True
        return not all(key[2].is_integer() for key in keys) and _packed(keys) in self._in_order

    def _repeats_a_run(self, keys: list[Key]) -> bool:
        """They begin with a run of earlier observations that is too long to recur by chance."""
        total = self._observed
        chance = float(total)  # A run may begin at any of the earlier observations.
        for length, key in enumerate(keys, 1):
            if key not in self._keys:
                break
            chance *= max(
                self._values[key[2]] / total, self._keys[key] / (self._pairs[key[:2]] + 1)
            )
            if chance < _RISK_OF_A_FALSE_ALARM:
                return _packed(keys[:length]) in self._in_order
        return False

    def _repeats_a_real(self, keys: list[Key]) -> bool:
        """A value of many digits, such as 0.8314962, occurs twice at one pair and nowhere else."""
        values = Counter(value for _, _, value in keys)
        return any(
            count + self._keys[key] == values[key[2]] + self._values[key[2]] == 2
            and not _is_simple_fraction(key[2])
            for key, count in Counter(keys).items()
        )


class _Seeds:
    """Positions by seed. A seed that was a float on its way here has only 15 of its 19 digits."""

    def __init__(self) -> None:
        self._bins: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)

    def add(self, seed: int, position: int) -> None:
        self._bins[self._bin(seed)].append((seed, position))

    def find(self, seed: int) -> list[int]:
        middle = self._bin(seed)
        near = [item for step in (-1, 0, 1) for item in self._bins.get(middle + step, ())]
        return [position for other, position in near if math.isclose(seed, other, rel_tol=1e-14)]

    @staticmethod
    def _bin(seed: int) -> int:
        return round(1e12 * math.log1p(seed))


def _adds_nothing(values: tuple[float, ...], known: list[tuple[float, ...]]) -> bool:
    """Whether each replication has failed, or has the same value in one of the known trials."""
    return all(
        math.isnan(value)
        or any(i < len(other) and math.isclose(value, other[i], rel_tol=1e-12) for other in known)
        for i, value in enumerate(values)
    )


def _place(trial: Event | Reading) -> Hashable:
    assert trial.label is not None
    return trial.arm, trial.context, label_key(trial.label)


def _keys_of(trials: Iterable[Event | Reading]) -> list[Key]:
    return [
        (trial.arm, trial.context, float(f"{value:.12g}"))
        for trial in trials
        for value in trial.values
        if not math.isnan(value)
    ]


def _packed(keys: Iterable[Key]) -> bytes:
    return b"".join(struct.pack("qqd", *key) for key in keys)


def _is_simple_fraction(value: float) -> bool:
    """Counts, shares and prices are, in single precision too."""
    if abs(value) > 2**53:
        return True
    nearest = float(Fraction(value).limit_denominator(1000))
    return any(math.isclose(value, x, rel_tol=1e-11) for x in (nearest, float(np.float32(nearest))))
