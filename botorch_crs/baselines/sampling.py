"""The one place where a procedure's simulator is called, and where its outputs are kept."""

import itertools
import math
import traceback
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from botorch_crs._utils.checks import LARGEST_OUTCOME, as_integer, as_number, as_samples, brief
from botorch_crs._utils.frames import join_columns
from botorch_crs._utils.generators import generator_for
from botorch_crs._utils.limits import LARGEST_BLOCK, MEMORY_LIMIT, check_bytes
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.tasks import Routine, Task
from botorch_crs._utils.workers import Workers
from botorch_crs.results.simulator import Simulator
from botorch_crs.space import Space
from botorch_crs.space.labels import label_column
from botorch_crs.space.tables import with_arm_columns

Answer = TypeVar("Answer")
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Work = tuple[Callable[["Sampler"], Answer], float]
"""A task, and the most samples that it may draw."""

Outputs = dict[tuple[int, int], "array[float]"]
"""By arm and context."""

UP_TO = "up to "
"""Qualifies a number of samples that is only an upper bound."""

_BYTES_PER_PAIR = 320


def room_for_samples(space: Space) -> int:
    """How many samples a run can hold in memory."""
    return max(0, MEMORY_LIMIT - _BYTES_PER_PAIR * int(space.feasible.sum())) // 8


class SamplingError(ValueError):
    """A run stopped at `max_samples`, at the limit of memory, or at an output that is not finite.

    Attributes:
        samples: A DataFrame with a row per sample drawn: its context, `arm` and `value`.
        needed: At a limit, the number of samples that the message names. Otherwise None.
    """

    samples: pd.DataFrame

    def __init__(self, message: str, needed: float | None = None) -> None:
        super().__init__(message)
        self.needed = needed


class Record:
    """Every output of a run, pair by pair, in the order of its replications."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.total = 0
        self.counts = np.zeros(space.shape, dtype=np.int64)
        self.outputs: Outputs = {}

    def add(self, arm: int, context: int, values: Floats) -> None:
        """Append a pair's next replications."""
        self.outputs.setdefault((arm, context), array("d")).frombytes(values.tobytes())
        self.counts[arm, context] += len(values)
        self.total += len(values)

    def extend(self, outputs: Outputs) -> None:
        """Append the replications that follow these."""
        for pair, values in outputs.items():
            self.add(*pair, np.asarray(values))

    def values(self, arm: int, context: int) -> Floats:
        """A view of a pair's outputs so far. None can be added while it is kept."""
        return np.asarray(self.outputs[arm, context])

    def means(self, counts: NDArray[np.int64]) -> Floats:
        """The mean of each pair's first `counts` outputs, `K x C`. NaN where there are none."""
        sums = np.full(self.space.shape, np.nan)
        for pair in self.outputs:
            sums[pair] = self.values(*pair)[: counts[pair]].sum()
        return sums / counts

    def variances(self) -> Floats:
        """Each pair's sample variance, `K x C`. NaN where there are no samples."""
        variances = np.full(self.space.shape, np.nan)
        for pair in self.outputs:
            variances[pair] = self.values(*pair).var(ddof=1)
        return variances

    def to_frame(self) -> pd.DataFrame:
        """A row per output: its context, `arm` and `value`."""
        pairs = np.array(sorted(self.outputs), dtype=np.int64).reshape(-1, 2)
        arms, contexts = pairs.T
        table = join_columns(
            self.space.context_frame(contexts.tolist()),
            {"arm": label_column(self.space.arms, arms.tolist()), "value": np.nan},
        )
        table = with_arm_columns(table, self.space.arm_axis, arms.tolist())
        check_bytes(
            8 * self.total * (len(table.columns) + 3),  # Repeating the rows takes three more.
            f"samples has {self.total:,} rows, which is too large for one table",
            "A result's `mean` and `counts` sum them up",
        )
        rows = table.loc[table.index.repeat(self.counts[arms, contexts])].reset_index(drop=True)
        return rows.assign(value=np.concatenate([[], *(self.values(*pair) for pair in pairs)]))


class _Ended(NamedTuple, Generic[Answer]):
    """What a worker sends back. After an error there is no answer."""

    answer: Answer | None
    outputs: Outputs
    error: Exception | None


class Sampler:
    """Runs a simulator within a limit. As a context manager, it puts the samples on any error.

    Work is split into tasks that touch different replications, and a task's random streams depend
    only on the seed and on which replications those are.
    """

    def __init__(
        self,
        simulate: Simulator,
        space: Space,
        *,
        seed: int | None,
        vectorized: bool,
        common_random_numbers: bool,
        max_samples: int | None,
        progress: bool | None,
        workers: Workers | None = None,
    ) -> None:
        self.space = space
        self.seed = read_seed(seed)
        self.vectorized = vectorized
        self.record = Record(space)
        self._simulate = simulate
        self._common = common_random_numbers
        self._room = room_for_samples(space)
        self._limit = self._room
        if max_samples is not None:
            self._limit = min(self._room, as_integer("max_samples", max_samples, 1))
        self._workers = workers
        hidden = None if progress is None else not progress
        self._bar = tqdm(unit=" samples", unit_scale=True, disable=hidden)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._workers is not None:
            self._workers.close()
        self._bar.close()
        if error is None:
            return
        try:
            vars(error)["samples"] = self.record.to_frame()
        except ValueError as too_large:  # It must not hide the error that ended the run.
            error.add_note(f"This error has no .samples, since {too_large}")
        else:
            error.add_note(f"The {self.record.total:,} samples drawn are in this error's .samples.")

    @property
    def remaining(self) -> int:
        """How many more samples may be drawn."""
        return self._limit - self.record.total

    def limit_error(self, needed: float, qualifier: str = "", fewer: str = "") -> SamplingError:
        """The error for a procedure that needs `needed` samples in all, and may not have them.

        Args:
            fewer: What to give so that it needs fewer. By default, what a guarantee depends on.
        """
        if not fewer and self.record.total:
            fewer = "a larger delta or alpha"
        elif not fewer:
            fewer = "a smaller n0, or fewer arms or contexts"
        count = int(needed) if math.isfinite(needed) else needed
        may_fit = needed <= self._room or qualifier == UP_TO
        if may_fit and self._limit < self._room:
            return SamplingError(
                f"max_samples={self._limit} is too few: the procedure needs {qualifier}"
                f"{needed:.0f} samples in all. Raise max_samples, or give {fewer}.",
                count,
            )
        return SamplingError(
            f"The procedure needs {qualifier}{needed:.3g} samples, and whatever max_samples is, "
            f"{self._room:,} fit in {MEMORY_LIMIT // 2**30} GB of memory; give {fewer}.",
            count,
        )

    def expect(self, total: int | None) -> None:
        """Tell the progress bar how many samples the run will have drawn, if that is known."""
        self._bar.total = total

    def run(self, work: Iterable[Work[Answer]]) -> Iterator[Answer]:
        """The answers of independent tasks, in order."""
        if self._workers is None:
            return (task(self) for task, _ in work)
        return self._run_on(self._workers, iter(work))

    def fill(self, targets: Floats | Integers, qualifier: str = "") -> None:
        """Bring every pair up to its `K x C` target, or draw nothing if that passes the limit."""
        needed = float(targets.sum())
        if needed - self.record.total > self.remaining:
            raise self.limit_error(needed, qualifier)
        self.expect(max(int(needed), self._bar.total or 0))  # Later rounds may be expected too.
        blocks = self._blocks(self.record.counts.copy(), targets)
        for _ in self.run(blocks):
            pass

    def stream(self, arm: int, context: int, start: int) -> Callable[[int], Floats]:
        """A function that draws a pair's next n replications, from number `start` on."""
        if self._common:
            # A fresh generator per call keeps arms in step, however many numbers each one uses.
            calls = itertools.count(start)
            return partial(
                self._draw, arm, context, lambda: generator_for(self.seed, context, next(calls))
            )
        rng = generator_for(self.seed, context, start, arm + 1)
        return partial(self._draw, arm, context, lambda: rng)

    def _blocks(
        self, counts: NDArray[np.int64], targets: Floats | Integers
    ) -> Iterator[Work[None]]:
        for pair in np.argwhere(targets > counts):
            arm, context = pair.tolist()
            stop = int(targets[arm, context])
            for start in range(counts[arm, context], stop, LARGEST_BLOCK):
                size = min(LARGEST_BLOCK, stop - start)
                yield partial(_draw_block, arm, context, start, size), size

    @cached_property
    def _routine(self) -> Routine:
        """One for all stages, so that workers keep the simulator from one to the next."""
        make_sampler = partial(
            Sampler,
            self._simulate,
            self.space,
            seed=self.seed,
            vectorized=self.vectorized,
            common_random_numbers=self._common,
            max_samples=None,
            progress=False,
        )
        return Routine(_run_task, make_sampler)

    def _run_on(self, workers: Workers, work: Iterator[Work[Answer]]) -> Iterator[Answer]:
        """Results are taken in order, and a task starts beside earlier ones only if the limit
        allows for the most that all may draw. So the outcome is that of a serial run."""
        started: deque[tuple[int, int]] = deque()
        ended: dict[int, _Ended[Answer]] = {}
        numbers = itertools.count()
        reserved = 0
        following = next(work, None)
        try:
            while following or started:
                while following and workers.has_room:
                    task, wanted = following
                    most = int(min(wanted, self._room))
                    if started and reserved + most > self.remaining:
                        break
                    number = next(numbers)
                    started.append((number, most))
                    workers.submit(number, Task(self._routine, self.remaining, task))
                    reserved += most
                    following = next(work, None)
                for number, future in workers.finished():
                    ended[number] = sent = future.result()
                    self._bar.update(sum(map(len, sent.outputs.values())))
                    if sent.error is not None:
                        raise sent.error
                while started and started[0][0] in ended:
                    number, most = started.popleft()
                    sent = ended.pop(number)
                    self.record.extend(sent.outputs)
                    reserved -= most
                    yield cast(Answer, sent.answer)
        finally:
            for _, sent in sorted((dict(workers.answers()) | ended).items()):
                self.record.extend(sent.outputs)

    def _draw(
        self, arm: int, context: int, generator: Callable[[], np.random.Generator], size: int
    ) -> Floats:
        if self.vectorized:
            return self._draw_at_once(arm, context, generator(), size)
        space = self.space
        drawn = []
        try:
            for _ in range(size):
                output = self._simulate(space.arm_at(arm), space.context_at(context), generator())
                drawn.append(as_number("simulate's value", output))
                self._bar.update()
                self._check(drawn[-1], arm, context)
        finally:
            values = np.array(drawn)
            self.record.add(arm, context, values)
        return values

    def _draw_at_once(self, arm: int, context: int, rng: np.random.Generator, size: int) -> Floats:
        output = self._simulate(self.space.arm_at(arm), self.space.context_at(context), rng, size)
        values = as_samples("simulate's value", output)
        if values.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"simulate returned shape {values.shape} for size={size}; with vectorized=True, "
                "return one number per replication."
            )
        values = values.reshape(size)
        self.record.add(arm, context, values)
        self._bar.update(size)
        self._check(values[abs(values).argmax()], arm, context)  # argmax finds a NaN first.
        return values

    def _check(self, value: float, arm: int, context: int) -> None:
        if not abs(value) <= LARGEST_OUTCOME:
            raise SamplingError(
                f"simulate returned {'NaN' if np.isnan(value) else value} for arm "
                f"{brief(self.space.arms[arm])} in context {brief(self.space.contexts[context])}; "
                "the procedure needs a finite number below 1e150 from every replication."
            )


def _run_task(
    make_sampler: Callable[[], Sampler], limit: int, task: Callable[[Sampler], Answer]
) -> _Ended[Answer]:
    """On a worker. An error is returned, so that the samples before it come back too."""
    sampler = make_sampler()
    sampler._limit = limit
    try:
        return _Ended(task(sampler), sampler.record.outputs, None)
    except Exception as error:
        error.add_note(f"On a worker:\n{''.join(traceback.format_tb(error.__traceback__))}")
        return _Ended(None, sampler.record.outputs, error)


def _draw_block(arm: int, context: int, start: int, size: int, sampler: Sampler) -> None:
    sampler.stream(arm, context, start)(size)
