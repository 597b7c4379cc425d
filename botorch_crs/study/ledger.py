"""A study's log, with all that is looked up in it."""

import copy
from collections.abc import Sequence
from typing import Self

import torch

from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.observations.log import Event, Log
from botorch_crs.space.space import Space
from botorch_crs.study.failures import Failures
from botorch_crs.study.loop import Loop
from botorch_crs.study.outside import Outside
from botorch_crs.study.pool_index import PoolIndex
from botorch_crs.study.proof import Proof
from botorch_crs.study.reading.pool_rows import sift_by_item
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.reading.repeats import KnownSamples
from botorch_crs.study.reading.twins import Outcomes
from botorch_crs.study.spending import Spending
from botorch_crs.study.stream_index import PairedStreamIndex, StreamIndex
from botorch_crs.study.trials import Trial


class Ledger:
    """A log and its indexes: contexts outside the space, streams or items, failures, spending,
    known samples and the proof of a guarantee.

    An index catches up with the log when it is read, so appending to the log is all it takes. Only
    `reindex` makes them anew, which is due after an edit, or a change that was cut short.

    Attributes:
        log: The same object for the ledger's whole life.
    """

    def __init__(self, loop: Loop) -> None:
        self.log = Log()
        self._trial_key = derive(loop.options.seed, Purpose.TRIALS)
        self._outside = Outside(loop.space)
        self._proof: Proof | None = None
        self.reindex(loop)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Events never change, so a copy shares them. It finds samples and proof anew."""
        other = copy.copy(self)
        other.log = Log(self.log.events, self.log.joined)
        other._known = KnownSamples()
        other._proof = None
        other._outside = copy.deepcopy(self._outside, memo)
        other._streams = copy.deepcopy(self._streams, memo)
        other._failures = copy.deepcopy(self._failures, memo)
        other._spending = copy.deepcopy(self._spending, memo)
        return other

    @property
    def outside(self) -> Outside:
        """The contexts outside the space."""
        return self._outside.follow(self.log)

    @property
    def streams(self) -> StreamIndex:
        """Which trials share their random numbers."""
        self._streams.follow(self.log)
        return self._streams

    @property
    def failures(self) -> Failures:
        """What the failed trials say. Until there is one, it is empty."""
        if self.log.has_failures:
            self._failures.follow(self.log)
        return self._failures

    @property
    def spending(self) -> Spending | None:
        """What the trials have cost. None without prices."""
        if self._spending is not None:
            self._spending.follow(self.log)
        return self._spending

    def proof(self, loop: Loop) -> Proof | None:
        """That of the loop's goal. None if it has no guarantee."""
        if loop.question.goal.guarantee is None:
            return None
        streams = self.streams
        proof = self._proof or Proof(loop.question, self.log, streams)
        self._proof = None  # One that an interrupt leaves halfway must not be read again.
        proof.follow(self.log)
        self._proof = proof
        return proof

    def reindex(self, loop: Loop) -> None:
        """Derive everything from the events alone, for the loop's space, goal, prices and pools."""
        space = loop.space
        sample_cost = loop.options.sample_cost
        self.log.reindex()
        if self._outside.space is not space:  # Otherwise it holds, and is slow to read again.
            self._outside = Outside(space)
        joined = self.outside.joined()
        if joined:
            self.log.reindex(joined)
        self._known = KnownSamples()
        self._proof = None
        self._streams = _new_streams(loop)
        self._failures = Failures(space, loop.question.goal.simulated)
        self._spending = None if sample_cost is None else Spending(sample_cost, space)

    def sift(self, readings: Sequence[Reading]) -> tuple[list[Reading], Outcomes]:
        """The readings that are new trials, and the values of pending trials."""
        outside = self.outside
        if isinstance(streams := self.streams, PoolIndex):
            return sift_by_item(readings, outside.space, streams, self.log)
        try:
            new, told = self._known.sift(self.log, outside.numbered(readings), outside.same_context)
        except BaseException:
            self._known = KnownSamples()  # It may have stopped halfway through catching up.
            raise
        return outside.numbered(new), told  # Those left out must leave no gap in the numbers.

    def seed_for(self, number: int) -> int:
        """The seed of a new stream with this number. It is never one that added data had."""
        seed = derive(self._trial_key, number)
        while self.log.seeds_added and self._known.twins.has_seed(self.log, seed):
            seed = derive(seed, number)
        return seed

    def seeds_for(self, numbers: range) -> list[int]:
        """`seed_for` many numbers."""
        if self.log.seeds_added:
            return list(map(self.seed_for, numbers))
        counters = torch.arange(numbers.start, numbers.stop, device="cpu")
        return derive(self._trial_key, counters).tolist()

    def in_labels(self, space: Space, events: Sequence[Event]) -> list[Trial]:
        """Events as the user's trials. This reads no index, and so needs no lock."""
        pools = self._streams.pools
        return [Trial._of(space, self._outside, pools, event) for event in events]


def _new_streams(loop: Loop) -> StreamIndex:
    """With pools, the loop is given the index's own count of the items that are left."""
    options = loop.options
    if options.pools is None:
        return PairedStreamIndex() if options.common_random_numbers else StreamIndex()
    key = derive(options.seed, Purpose.ITEMS)
    index = PoolIndex(options.pools, loop.space, loop.question.goal.simulated, key)
    loop.items_left = index.items_left
    return index
