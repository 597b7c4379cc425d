"""Noticing that added data hold samples that a study has already."""

import inspect
import math
import struct
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from botorch_crs.observations.log import Log, observations
from botorch_crs.study.reading import Reading

Sample = tuple[int, int, int | None, float]
"""`(arm, context, seed, value)`."""

Key = tuple[int, int, float]
"""`(arm, context, value)`, the value rounded so that a trip through a CSV file changes nothing."""

_RISK_OF_A_FALSE_ALARM = 1e-4
_LEFT_OUT = "of a sample that is here already, and were left out."
_TOLD = "of a pending trial, and were told as its outcome."
_DIFFERENT = (
    "of a sample that is here already, but another value. They were added; if they repeat its "
    "random numbers, the study will be too sure."
)


class KnownSamples:
    """An index of a log by seed and by value, which catches up with the log when it is used."""

    def __init__(self) -> None:
        self._trials_seen = self._finished_seen = self._observed = 0
        self._seeds = _Seeds()
        self._keys: Counter[Key] = Counter()
        self._pairs: Counter[tuple[int, int]] = Counter()
        self._values: Counter[float] = Counter()
        self._in_order = bytearray()

    def has_seed(self, log: Log, seed: int) -> bool:
        """Whether any trial has this seed."""
        self._index_seeds(log)
        return bool(self._seeds.find(seed))

    def sift(self, log: Log, readings: Sequence[Reading]) -> tuple[list[Sample], dict[int, float]]:
        """The readings that are new trials, and the values of pending trials, by number.

        A reading with the pair, seed and value of a known sample is left out. One that only looks
        like a known sample is kept. Either way there is a warning.
        """
        self._index_seeds(log)
        new: list[Sample] = []
        awaited: dict[int, float] = {}
        taken_seeds, rows = _Seeds(), defaultdict(list)
        for position, (arm, context, value, given, row) in enumerate(readings):
            seed = min(int(given), 2**63 - 1) if given is not None and 0 <= given <= 2**63 else None
            if seed is not None:
                twins = [log.trials[number] for number in self._seeds.find(seed)]
                twins = [twin for twin in twins if (twin.arm, twin.context) == (arm, context)]
                earlier = [readings[i] for i in taken_seeds.find(seed)]
                values = [x for twin in twins for x in twin.values]
                values += [other.value for other in earlier if other[:2] == (arm, context)]
                if (twins or values) and _adds_nothing(value, values):
                    rows[_LEFT_OUT].append(row)
                    continue
                taken_seeds.add(seed, position)
                if twins and not values:
                    rows[_TOLD].append(row)
                    awaited[twins[0].number] = value
                    continue
                if not all(map(math.isnan, values)):
                    rows[_DIFFERENT].append(row)
            new.append((arm, context, seed, value))

        for verdict, found in rows.items():
            which = f"{len(found):,} row(s), from row {found[0]!r} on,"
            _warn(f"{which} have the pair and seed {verdict}")
        unseeded = [(k, c, x) for k, c, seed, x in new if seed is None and not math.isnan(x)]
        if unseeded and self._look_repeated(log, _rounded(unseeded)):
            _warn(
                f"The {len(unseeded):,} value(s) added from trial {len(log.trials)} on look like a "
                "repeat: the same pairs have the same values already. They were added, so if they "
                "are the same samples, these now count twice and the study will be too sure."
            )
        return new, awaited

    def _index_seeds(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.seed is not None:
                self._seeds.add(trial.seed, trial.number)
        self._trials_seen = len(log.trials)

    def _look_repeated(self, log: Log, keys: list[Key]) -> bool:
        """Whether equal values are too much of a coincidence, even for discrete outcomes."""
        told = observations(log.finished[self._finished_seen :])
        fresh = _rounded((arm, context, y) for arm, context, values, _ in told for y in values)
        self._keys.update(fresh)
        self._pairs.update(key[:2] for key in fresh)
        self._values.update(value for _, _, value in fresh)
        self._in_order += _packed(fresh)
        self._finished_seen, self._observed = len(log.finished), self._observed + len(fresh)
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


def _adds_nothing(value: float, known: list[float]) -> bool:
    return math.isnan(value) or any(math.isclose(value, other, rel_tol=1e-12) for other in known)


def _rounded(found: Iterable[Key]) -> list[Key]:
    return [(arm, context, float(f"{value:.12g}")) for arm, context, value in found]


def _packed(keys: Iterable[Key]) -> bytes:
    return b"".join(struct.pack("qqd", *key) for key in keys)


def _is_simple_fraction(value: float) -> bool:
    """Counts, shares and prices are, in single precision too."""
    if abs(value) > 2**53:
        return True
    nearest = float(Fraction(value).limit_denominator(1000))
    return any(math.isclose(value, x, rel_tol=1e-11) for x in (nearest, float(np.float32(nearest))))


def _warn(message: str) -> None:
    """Point at the user's line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("botorch_crs."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
