"""Which items each pair has taken, and which it takes next."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import torch

from botorch_crs._utils.seeds import derive
from botorch_crs.observations.log import ASKED, COMPLETE, DISCARDED, Event, Log, PendingTrial
from botorch_crs.observations.observation import Items, Observation
from botorch_crs.observations.outcomes import NamedValues, Values, by_name, has_a_number
from botorch_crs.space.space import Space
from botorch_crs.study.pools import Pools
from botorch_crs.study.stream_index import StreamIndex


@dataclass
class _Progress:
    """One pair's way through its pool.

    Attributes:
        holders: For each item that is under way or has a value, the trials that have it.
        released: By item, the trials that had it, and failed or were discarded.
        failures: By item. A trial that was discarded counts as one.
        passed: How many items at the start of the context's order are not open.
    """

    holders: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    released: defaultdict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    failures: Counter[int] = field(default_factory=Counter)
    passed: int = 0


class PoolIndex(StreamIndex):
    """An index of a log's trials by item. An item is *open* to an arm that may still run it.

    Args:
        needed: The goal's outcomes. An item has failed if it gave none of them.
        key: Fixes each context's order.

    Attributes:
        items_left: The open items of each pair, `K x C`.
    """

    pools: Pools

    def __init__(self, pools: Pools, space: Space, needed: Sequence[str], key: int) -> None:
        super().__init__()
        self.pools = pools
        self.items_left = torch.tensor(pools.sizes, device=space.device).repeat(space.shape[0], 1)
        self._needed = needed
        self._key = key
        self._orders: dict[int, list[int]] = {}
        self._pairs: defaultdict[tuple[int, int], _Progress] = defaultdict(_Progress)
        self._finished = 0
        # By arm, context, item and outcome: the trial that counts, if one that gave it failed too.
        self._partial: dict[tuple[int, int, int, str], int] = {}

    def follow(self, log: Log) -> None:
        super().follow(log)
        for trial in log.finished[self._finished :]:
            if trial.message is not None:
                self._note_failures(trial, log)
        self._finished = len(log.finished)

    def ask(self, wanted: PendingTrial, new_seed: Callable[[int], int], *, alone: bool) -> Event:
        """The next trial: on the pair's first open items."""
        arm, context, size = wanted
        progress = self._pairs[arm, context]
        order = self.order(context)
        items: list[int] = []
        while len(items) < size:
            item = order[progress.passed]
            progress.passed += 1
            if self._is_open(progress, item):
                items.append(item)
        number = self._trials
        trial = Event(ASKED, number, arm, context, new_seed(number), size=size, items=tuple(items))
        self._note(trial, asked=True)
        return trial

    def holder(self, arm: int, context: int, item: int) -> int | None:
        """The number of the trial that runs this item for the arm, or has its value."""
        return min(self._pairs[arm, context].holders.get(item, ()), default=None)

    def tries(self, arm: int, context: int, item: int) -> list[int]:
        """The numbers of all the arm's trials on this item, in order."""
        progress = self._pairs[arm, context]
        return sorted([*progress.holders.get(item, ()), *progress.released.get(item, ())])

    def has_result(self, values: Values) -> bool:
        """Whether one try gave any outcome of the goal. One that failed may still have a cost."""
        outcomes = by_name(values)
        return any(has_a_number(outcomes.get(name, ())) for name in self._needed)

    def observations(self, events: Iterable[Event]) -> list[Observation]:
        return [
            Observation(event.arm, event.context, self._first_values(event), Items(event.items))
            for event in events
            if event.state == COMPLETE
        ]

    def is_open(self, arm: int, context: int, item: int) -> bool:
        """Whether the arm may still run this item."""
        return self._is_open(self._pairs[arm, context], item)

    def order(self, context: int) -> list[int]:
        """The items of a context, as its arms take them."""
        if context not in self._orders:
            positions = torch.arange(self.pools.sizes[context], device="cpu")
            self._orders[context] = derive(derive(self._key, context), positions).argsort().tolist()
        return self._orders[context]

    def _is_open(self, progress: _Progress, item: int) -> bool:
        return not progress.holders.get(item) and progress.failures[item] <= self.pools.retries

    def _note(self, trial: Event, *, asked: bool) -> None:
        super()._note(trial, asked=asked)
        progress = self._pairs[trial.arm, trial.context]
        were_open = sum(self._is_open(progress, item) for item in trial.items)
        for item in trial.items:
            progress.holders[item].add(trial.number)
        self.items_left[trial.arm, trial.context] -= were_open
        if trial.kind == DISCARDED:
            self._release(trial, trial.items, was_a_try=asked)

    def _note_failures(self, trial: Event, log: Log) -> None:
        outcomes = by_name(trial.values)
        failed = []
        for place, item in enumerate(trial.items):
            given = [name for name, own in outcomes.items() if not math.isnan(own[place])]
            if len(given) < len(outcomes):
                for name in given:
                    giver = self._first_giver(trial, item, name, log)
                    self._partial.setdefault((trial.arm, trial.context, item, name), giver)
            if set(given).isdisjoint(self._needed):
                failed.append(item)
        self._release(trial, failed, was_a_try=trial.number in log.asked)

    def _first_giver(self, trial: Event, item: int, name: str, log: Log) -> int:
        """A failed try may be added after the one that worked, and must not replace its values."""
        holder = self.holder(trial.arm, trial.context, item)
        if holder is None or holder >= trial.number:
            return trial.number
        earlier = log.trials[holder]
        own = by_name(earlier.values).get(name)
        has_it = own is not None and not math.isnan(own[earlier.items.index(item)])
        return holder if has_it else trial.number

    def _release(self, trial: Event, items: Sequence[int], *, was_a_try: bool) -> None:
        progress = self._pairs[trial.arm, trial.context]
        for item in items:
            progress.holders[item].discard(trial.number)
            progress.released[item].append(trial.number)
            progress.failures[item] += was_a_try
        reopened = sum(self._is_open(progress, item) for item in items)
        if reopened:
            self.items_left[trial.arm, trial.context] += reopened
            progress.passed = 0

    def _first_values(self, trial: Event) -> Values:
        """An item that was tried again may have given an outcome twice. Only the first counts."""
        if not (self._partial and isinstance(trial.values, NamedValues)):
            return trial.values

        def first(name: str, item: int, value: float) -> float:
            giver = self._partial.get((trial.arm, trial.context, item, name), trial.number)
            return value if giver == trial.number else math.nan

        outcomes = {
            name: tuple(first(name, item, x) for item, x in zip(trial.items, own, strict=True))
            for name, own in trial.values.by_name.items()
        }
        return NamedValues.of(outcomes)
