"""Added results on a pool's items. The arm, the context and the item tell one from any other."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from botorch_crs._utils.checks import brief, warn
from botorch_crs.observations.log import Event, Log
from botorch_crs.observations.outcomes import Values, by_name, from_names, has_a_number, joined
from botorch_crs.space.labels import is_blank, nearest_label
from botorch_crs.space.space import Space
from botorch_crs.study.pool_index import PoolIndex
from botorch_crs.study.reading.digits import seeds_agree, values_agree
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.reading.twins import Outcomes

_READ_AS_TEXT = "read a CSV file with dtype=str and keep_default_na=False"


def sift_by_item(
    readings: Sequence[Reading], space: Space, index: PoolIndex, log: Log
) -> tuple[list[Reading], Outcomes]:
    """The readings that are new trials, each with its item; and the values of pending trials.

    An item has one result, and any number of tries that failed.
    """
    placed = [x._replace(items=(_item_of(x, space, index),), seed=None) for x in readings]
    filled = [reading for reading in placed if not _is_still_pending(reading)]
    repeats = _Repeats(index, log)
    unknown = [reading for reading in filled if not repeats.has(reading)]
    with_result = _items_with_result(unknown, space, index)

    new = []
    awaited: defaultdict[int, dict[int, Values]] = defaultdict(dict)
    for reading in unknown:
        (item,) = reading.items
        number = index.holder(reading.arm, reading.context, item)
        has_result = index.has_result(reading.values)
        if number in log.pending:
            is_answered = _place(reading) in with_result or item in awaited.get(number, ())
            if has_result or not (is_answered or _is_of_another_trial(reading, number)):
                awaited[number][item] = reading.values
            else:
                new.append(reading)
        elif has_result and number is not None:
            fault = f"has a value already, in trial {number}; leave it out, or `discard` that"
            raise _refusal(reading, space, fault)
        else:
            new.append(reading)
    told = {number: _whole(log.trials[number], own, index) for number, own in awaited.items()}
    known = len(filled) - len(unknown)
    if known:
        warn(f"{known:,} row(s) are trials that are here already, and were left out.")
    return new, told


class _Repeats:
    """Finds the rows of a `trials_frame` that the log has, or that the frame has had before."""

    def __init__(self, index: PoolIndex, log: Log) -> None:
        self._index = index
        self._log = log
        self._rows: set[Hashable] = set()
        self._claimed: set[tuple[int, int]] = set()  # Failures look alike, so each has one row.

    def has(self, reading: Reading) -> bool:
        """Whether the next row is one of those."""
        origin = reading.origin
        if not origin.is_export:
            return False
        row = _place(reading), origin.number, origin.seed, repr(reading.values)
        if origin.number is not None and row in self._rows:
            return True
        self._rows.add(row)

        (item,) = reading.items
        holder = self._index.holder(reading.arm, reading.context, item)
        if holder in self._log.pending and holder == origin.number:
            return False
        for number in self._index.tries(reading.arm, reading.context, item):
            if (number, item) in self._claimed or number in self._log.pending:
                continue
            if self._is_of(reading, self._log.trials[number], holds=number == holder):
                self._claimed.add((number, item))
                return True
        return False

    def _is_of(self, reading: Reading, trial: Event, *, holds: bool) -> bool:
        place = trial.items.index(reading.items[0])
        recorded = from_names({name: (own[place],) for name, own in by_name(trial.values).items()})
        if not _agree(reading, recorded):
            return False
        has_result = self._index.has_result(reading.values)
        if holds and has_result:  # Whichever study ran it.
            return True
        seed = reading.origin.seed
        if seed is not None and trial.seed is not None and not seeds_agree(seed, trial.seed):
            return False
        ended_alike = has_result == self._index.has_result(recorded)
        return ended_alike or trial.number == reading.origin.number


def _item_of(reading: Reading, space: Space, index: PoolIndex) -> int:
    is_in_frame = reading.row is not None
    if is_blank(reading.item):
        hint = f' For an item such as "NA", {_READ_AS_TEXT}.' if is_in_frame else ""
        raise ValueError(
            f"{_row(reading)}A value lacks its item, which a study with `items` needs; give it as "
            f"`stream`.{hint}"
        )
    pool = index.pools.by_context[reading.context]
    position = pool.position(reading.item)
    if position is not None:
        return position
    found = pool.candidates(reading.item) if is_in_frame else []
    if len(found) > 1:
        alike = brief([pool.items[x] for x in found])
        raise _refusal(reading, space, f"may be any of {alike}; {_READ_AS_TEXT}")
    if not found:
        nearest = brief(nearest_label(reading.item, pool.items))
        raise _refusal(reading, space, f"is not in that context's pool. The nearest is {nearest}")
    return found[0]


def _place(reading: Reading) -> Hashable:
    return reading.arm, reading.context, reading.items


def _is_still_pending(reading: Reading) -> bool:
    origin = reading.origin
    return origin.is_export and origin.may_be_pending and not has_a_number(reading.values)


def _items_with_result(readings: list[Reading], space: Space, index: PoolIndex) -> set[Hashable]:
    """Each as its `_place`. One that has two is refused."""
    places = set()
    for reading in readings:
        if index.has_result(reading.values):
            if _place(reading) in places:
                raise _refusal(reading, space, "is given twice; give one value for each item")
            places.add(_place(reading))
    return places


def _is_of_another_trial(reading: Reading, number: int) -> bool:
    return reading.origin.is_export and reading.origin.number not in (None, number)


def _agree(reading: Reading, recorded: Values) -> bool:
    """A trip through a spreadsheet may cost a number its last digits, or leave it blank."""
    known = by_name(recorded)
    for name, (cell,) in by_name(reading.values).items():
        (value,) = known.get(name, (math.nan,))
        if not (math.isnan(cell) or values_agree(cell, value, reading.origin.rounding[name])):
            return False
    return True


def _whole(trial: Event, values: dict[int, Values], index: PoolIndex) -> Values:
    lacking = [item for item in trial.items if item not in values]
    if lacking:
        items = index.pools.by_context[trial.context].items
        raise ValueError(
            f"The pending trial {trial.number} has values for some of its items, but not for "
            f"{brief([items[item] for item in lacking])}; give them all at once."
        )
    return joined([values[item] for item in trial.items])


def _refusal(reading: Reading, space: Space, fault: str) -> ValueError:
    arm = brief(space.arms[reading.arm])
    context = brief(space.context_axis.labels[reading.context])
    item = brief(reading.item)
    return ValueError(f"{_row(reading)}The item {item} of arm={arm} in context={context} {fault}.")


def _row(reading: Reading) -> str:
    return "" if reading.row is None else f"Row {reading.row!r} of frame: "
