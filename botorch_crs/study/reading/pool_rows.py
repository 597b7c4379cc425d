"""Added results on a pool's items. The arm, the context and the item tell one from any other."""

import math
from collections import defaultdict
from collections.abc import Sequence

from botorch_crs._utils.checks import brief, warn
from botorch_crs.observations.log import Event, Log
from botorch_crs.observations.outcomes import Values, by_name, has_a_number, joined
from botorch_crs.space.labels import nearest_label
from botorch_crs.space.space import Space
from botorch_crs.study.pool_index import PoolIndex
from botorch_crs.study.reading.readings import Reading, label_of
from botorch_crs.study.reading.twins import Outcomes


def sift_by_item(
    readings: Sequence[Reading], space: Space, index: PoolIndex, log: Log
) -> tuple[list[Reading], Outcomes]:
    """The readings that are new trials, each with its item; and the values of pending trials."""
    new = []
    awaited: defaultdict[int, dict[int, Values]] = defaultdict(dict)
    given = set()
    known = 0
    for reading in readings:
        item = _item_of(reading, space, index)
        number = index.holder(reading.arm, reading.context, item)
        is_blank = not has_a_number(reading.values)
        if is_blank and reading.origin.is_export and reading.origin.may_be_pending:
            continue
        if not is_blank and (reading.arm, reading.context, item) in given:
            raise _refusal(reading, space, "is given twice; give one value for each item")
        if not is_blank:
            given.add((reading.arm, reading.context, item))

        if reading.origin.is_export and _is_recorded(reading, item, number, log):
            known += 1
        elif number in log.pending:
            awaited[number][item] = reading.values
        elif number is None:
            new.append(reading._replace(items=(item,), label=None, seed=None))
        elif not is_blank:
            fault = f"has a value already, in trial {number}; leave it out, or `discard` that"
            raise _refusal(reading, space, fault)
    told = {number: _whole(log.trials[number], own, index) for number, own in awaited.items()}
    if known:
        warn(f"{known:,} row(s) are trials that are here already, and were left out.")
    return new, told


def _item_of(reading: Reading, space: Space, index: PoolIndex) -> int:
    if reading.label is None:
        raise ValueError(
            f"{_row(reading)}A value lacks its item, which a study with `items` needs; give it as "
            "`stream`."
        )
    pool = index.pools.by_context[reading.context]
    label = label_of(reading.label)
    position = pool.position(label)
    if position is None:
        nearest = brief(nearest_label(label, pool.items))
        raise _refusal(reading, space, f"is not in that context's pool. The nearest is {nearest}")
    return position


def _is_recorded(reading: Reading, item: int, holder: int | None, log: Log) -> bool:
    """Whether the row of a `trials_frame` is of the item's holder, or of an earlier try."""
    for number in (holder, reading.origin.number):
        if number is None or number >= len(log.trials) or number in log.pending:
            continue
        trial = log.trials[number]
        if (trial.arm, trial.context) == (reading.arm, reading.context) and item in trial.items:
            place = trial.items.index(item)
            own = {name: values[place] for name, values in by_name(trial.values).items()}
            if all(
                _agree(x, own.get(name, math.nan)) for name, (x,) in by_name(reading.values).items()
            ):
                return True
    return False


def _agree(given: float, known: float) -> bool:
    """A trip through a spreadsheet may cost a number its last digits."""
    return math.isnan(given) or math.isclose(given, known, rel_tol=1e-9)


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
    assert reading.label is not None
    arm = brief(space.arms[reading.arm])
    context = brief(space.context_axis.labels[reading.context])
    item = brief(label_of(reading.label))
    return ValueError(f"{_row(reading)}The item {item} of arm={arm} in context={context} {fault}.")


def _row(reading: Reading) -> str:
    return "" if reading.row is None else f"Row {reading.row!r} of frame: "
