"""The values that count toward a guarantee, in an order that is fixed before they are seen.

A pair's values count up to the first that is not told. Were a later one to count, the order could
depend on the values, since quick runs are told first.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from botorch_crs.goals.goal import Goal
from botorch_crs.observations.log import ASKED, DISCARDED, Event, Log
from botorch_crs.observations.outcomes import Values, by_name
from botorch_crs.study.pool_index import PoolIndex
from botorch_crs.study.stream_index import StreamIndex


class Block(NamedTuple):
    """Some of a pair's rows. Its `values` are by outcome, and None while pending. A value that
    failed, was discarded or was not reported is *lost*, and NaN."""

    size: int
    values: list[Values] | None


class Counted(ABC):
    """An index of a log, by each pair's blocks.

    Attributes:
        paired: Whether the rows are streams or items, which the arms of a context share.
    """

    paired = True

    def __init__(self, outcomes: Sequence[str]) -> None:
        self._outcomes = outcomes

    def blocks(self, log: Log, arm: int, context: int, first: int) -> Iterator[Block]:
        """A pair's from the `first` on, up to one that is still to be asked for."""
        while (block := self._block(log, arm, context, first)) is not None:
            yield block
            first += 1

    @abstractmethod
    def note(self, log: Log, trial: Event) -> None:
        """Take each trial of the space once, in the order of their numbers."""

    @abstractmethod
    def _block(self, log: Log, arm: int, context: int, position: int) -> Block | None: ...

    def _of_trial(self, trial: Event) -> Block:
        if trial.kind == ASKED:
            return Block(trial.size, None)
        outcomes = {} if trial.kind == DISCARDED else by_name(trial.values)
        lost = (math.nan,) * trial.size
        return Block(trial.size, [outcomes.get(name, lost) for name in self._outcomes])


class _OwnSeeds(Counted):
    """The study's trials that have random numbers of their own, as they were asked for."""

    paired = False

    def __init__(self, outcomes: Sequence[str]) -> None:
        super().__init__(outcomes)
        self._numbers: defaultdict[tuple[int, int], list[int]] = defaultdict(list)

    def note(self, log: Log, trial: Event) -> None:
        if trial.number in log.asked and trial.stream is None:
            self._numbers[trial.arm, trial.context].append(trial.number)

    def _block(self, log: Log, arm: int, context: int, position: int) -> Block | None:
        numbers = self._numbers[arm, context]
        if position == len(numbers):
            return None
        return self._of_trial(log.trials[numbers[position]])


class _SharedStreams(Counted):
    """The study's own streams, as they were opened."""

    def __init__(self, outcomes: Sequence[str]) -> None:
        super().__init__(outcomes)
        self._openers: defaultdict[int, list[Event]] = defaultdict(list)
        self._first_with_seed: dict[tuple[int, int, int | None], int] = {}

    def note(self, log: Log, trial: Event) -> None:
        if trial.stream is None:
            return
        self._first_with_seed.setdefault((trial.arm, trial.context, trial.seed), trial.number)
        if trial.stream == trial.number and trial.number in log.asked:
            self._openers[trial.context].append(trial)

    def _block(self, log: Log, arm: int, context: int, position: int) -> Block | None:
        openers = self._openers[context]
        if position == len(openers):
            return None
        number = self._first_with_seed.get((arm, context, openers[position].seed))
        if number is None:
            return None
        # Added data with a stream's seed take the arm's place there, as if they had been told.
        trial = log.trials[number]
        size = openers[position].size
        return self._of_trial(trial if trial.size == size else trial._replace(values=(), size=size))


class _PoolItems(Counted):
    """A pool's items in their shuffled order, whoever ran them."""

    def __init__(self, outcomes: Sequence[str], index: PoolIndex) -> None:
        super().__init__(outcomes)
        self._index = index

    def note(self, log: Log, trial: Event) -> None:
        """The pool's own index has all that is needed."""

    def _block(self, log: Log, arm: int, context: int, position: int) -> Block | None:
        order = self._index.order(context)
        if position == len(order) or self._index.is_open(arm, context, order[position]):
            return None
        item = order[position]
        tries = [log.trials[number] for number in self._index.tries(arm, context, item)]
        if any(trial.kind == ASKED for trial in tries):
            return Block(1, None)
        return Block(1, [(_first_value(tries, item, name),) for name in self._outcomes])


def counted_for(goal: Goal, log: Log, streams: StreamIndex) -> Counted:
    """A paired study has trials on streams and trials that ran alone. Only one kind may count,
    since a rule chooses between them by the luck that it has seen on the next stream. Differences
    take the streams. Levels alone take the kind of the first trial, which no value has decided."""
    if isinstance(streams, PoolIndex):
        return _PoolItems(goal.simulated, streams)
    began_on_a_stream = bool(log.asked) and log.trials[min(log.asked)].stream is not None
    if streams.shares_seeds and (goal.rests_on_differences or began_on_a_stream):
        return _SharedStreams(goal.simulated)
    return _OwnSeeds(goal.simulated)


def _first_value(tries: Sequence[Event], item: int, outcome: str) -> float:
    for trial in tries:
        values = by_name(trial.values).get(outcome)
        if trial.kind != DISCARDED and values is not None:
            value = values[trial.items.index(item)]
            if not math.isnan(value):
                return value
    return math.nan
