"""Noticing that added data hold samples that a study has already."""

import itertools
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import scipy

from botorch_crs._utils.checks import warn
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.observations.outcomes import (
    Values,
    by_name,
    from_names,
    has_a_number,
    replications,
)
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


Keyed = list[tuple[Key, float]]
"""The key of each value of an outcome, and the value as it is."""

Sample = frozenset[tuple[str, float]]
"""The outcomes of a replication that did not fail, rounded as in a `Key`."""

ByNames = Mapping[frozenset[str], Collection[Sample]]
"""Samples in order, by the names of their outcomes."""

_RISK_OF_A_FALSE_ALARM = 1e-4
_SAME_LABEL = "the pair, stream and value of a sample that is here already, and were left out."
_FURTHER_OUTCOMES = (
    "the pair, stream and values of a sample that is here already, and outcomes that it lacks. "
    "Only those were added."
)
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
        self._labelled: defaultdict[Hashable, Counter[Sample]] = defaultdict(Counter)
        self._outcomes: defaultdict[str, _KnownValues] = defaultdict(_KnownValues)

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
            count = sum(not math.isnan(value) for x in unseeded for value in x.values)
            warn(
                f"The {count:,} value(s) added from trial {len(log.trials)} on look like a "
                "repeat: the same pairs have the same values already. They were added, so if they "
                "are the same samples, these now count twice and the study will be too sure."
            )
        return new, told

    def _sift_by_label(self, readings: list[Reading], verdicts: Verdicts) -> list[Reading]:
        """Leave out the samples that their label has already."""
        groups = defaultdict(list)
        for position, reading in enumerate(readings):
            if reading.label is not None:
                groups[_place(reading)].append(position)
        kept = dict(enumerate(readings))
        for place, positions in groups.items():
            group = {position: readings[position] for position in positions}
            for position, rest in _repeats(self._labelled[place], group, verdicts).items():
                if has_a_number(rest):
                    kept[position] = group[position]._replace(values=rest)
                else:
                    del kept[position]
        return list(kept.values())

    def _index_labels(self, log: Log) -> None:
        for trial in log.trials[self._trials_seen :]:
            if trial.label is not None and trial.kind != DISCARDED:
                complete = filter(has_a_number, replications(trial.values))
                self._labelled[_place(trial)].update(map(_sample, complete))
        self._trials_seen = len(log.trials)

    def _look_repeated(self, log: Log, readings: list[Reading]) -> bool:
        """Whether equal values are too much of a coincidence, even for discrete outcomes."""
        given = _keyed(readings)
        if not given:
            return False
        for name, keyed in _keyed(log.finished[self._finished_seen :]).items():
            self._outcomes[name].note([key for key, _ in keyed])
        self._finished_seen = len(log.finished)
        # An outcome that is fixed for a pair, such as a price, repeats in new samples too.
        names = [name for name in given if self._outcomes[name].observed] or list(given)
        witness = min(names, key=lambda name: self._outcomes[name].commonness(given[name]))
        has_labels = all(reading.label for reading in readings)
        return self._outcomes[witness].look_repeated(given[witness], has_labels=has_labels)


class _KnownValues:
    """The values that one outcome has had."""

    def __init__(self) -> None:
        self.observed = 0
        self._keys: Counter[Key] = Counter()
        self._pairs: Counter[tuple[int, int]] = Counter()
        self._values: Counter[float] = Counter()
        self._in_order = bytearray()

    def note(self, keys: list[Key]) -> None:
        """Take further ones, in order."""
        self._keys.update(keys)
        self._pairs.update(key.pair for key in keys)
        self._values.update(key.value for key in keys)
        self._in_order += _packed(keys)
        self.observed += len(keys)

    def commonness(self, keyed: Keyed) -> float:
        """The mean share of a pair's other values, known or given, that equal a given one."""
        keys = Counter(key for key, _ in keyed)
        pairs = Counter(key.pair for key, _ in keyed)
        equal = (keys[key] + self._keys[key] - 1 for key, _ in keyed)
        others = (pairs[key.pair] + self._pairs[key.pair] - 1 for key, _ in keyed)
        return sum(n / max(1, total) for n, total in zip(equal, others, strict=True)) / len(keyed)

    def look_repeated(self, keyed: Keyed, *, has_labels: bool) -> bool:
        """Whether chance cannot explain the given values that are here already."""
        if has_labels:  # New labels speak for new samples.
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
        total = self.observed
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

    def _repeats_a_real(self, keyed: Keyed) -> bool:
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


def _repeats(stored: Counter[Sample], group: Mapping[int, Reading], verdicts: Verdicts) -> Outcomes:
    """By position, the readings of one pair and label that repeat a sample, each with NaN for the
    outcomes that are here already.

    Equal counts under one label may be chance. They are a repeat only if one of the two sets of
    values, the known and the given, holds all of the other.
    """
    known = stored.copy()
    by_names: defaultdict[frozenset[str], dict[Sample, None]] = defaultdict(dict)
    for sample in known:
        by_names[frozenset(dict(sample))][sample] = None
    samples = [
        (position, values, _same_sample(_sample(values), by_names))
        for position, reading in group.items()
        for values in filter(has_a_number, replications(reading.values))
    ]
    given = Counter(sample for _, _, sample in samples)
    seen = set(known)
    overlap = known <= given or given <= known
    repeats = {}
    for position, values, sample in samples:
        is_telling = any(has_many_digits(x) for (x,) in by_name(values).values())
        if (overlap and known[sample] > 0) or (sample in seen and is_telling):
            is_single = len(group[position].values) == 1  # A longer trial goes as a whole.
            rest = _without(values, sample, by_names) if is_single else ()
            verdict = _FURTHER_OUTCOMES if has_a_number(rest) else _SAME_LABEL
            verdicts[verdict].append(group[position])
            repeats[position] = rest
        elif seen:
            verdicts[_LABEL_AGAIN].append(group[position])
        known[sample] -= 1
        seen.add(sample)
    return repeats


def _sample(values: Values) -> Sample:
    outcomes = by_name(values).items()
    return frozenset((name, _rounded(x)) for name, (x,) in outcomes if not math.isnan(x))


def _same_sample(sample: Sample, known: ByNames) -> Sample:
    """The known sample of other outcomes that agrees in those that they share; or else itself."""
    names = frozenset(dict(sample))
    if sample in known.get(names, ()):
        return sample
    for theirs, others in known.items():
        shared = len(names & theirs)
        if theirs != names and shared:
            same = next((other for other in others if len(other & sample) == shared), None)
            if same is not None:
                return same
    return sample


def _without(values: Values, same: Sample, known: ByNames) -> Values:
    """A replication, with NaN for the outcomes of the `same` sample, or of another part of it."""
    own = _sample(values)
    if own <= same:
        return ()
    parts = [same, *(other for others in known.values() for other in others if other <= own)]
    names = {name for part in parts for name, _ in part}
    outcomes = by_name(values).items()
    return from_names({name: (math.nan,) if name in names else x for name, x in outcomes})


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


def _keyed(trials: Iterable[Event | Reading]) -> dict[str, Keyed]:
    """The values of each outcome that has any."""
    keyed = defaultdict(list)
    for trial in trials:
        for name, values in by_name(trial.values).items():
            for value in itertools.filterfalse(math.isnan, values):
                keyed[name].append((Key(trial.arm, trial.context, _rounded(value)), value))
    return keyed


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")


def _packed(keys: Iterable[Key]) -> bytes:
    return b"".join(struct.pack("qqd", *key) for key in keys)
