"""Which trials share their random numbers, and how many replications the next one gets."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable

from botorch_crs._utils.limits import LARGEST_BLOCK
from botorch_crs.observations.log import ADDED, ASKED, COMPLETE, DISCARDED, Event, Log
from botorch_crs.observations.observation import Observation
from botorch_crs.study.reading.readings import Reading, label_key


class StreamIndex:
    """An index of a log's trials by stream. A stream has the number of the trial that opened it.

    The trials of a stream have one context, one size, and different arms. A stream that `ask`
    opened is the study's own, and is offered to each arm once. Added data share a stream if they
    have one label or one seed.

    Args:
        paired: If False, no trial has a stream.
    """

    def __init__(self, paired: bool) -> None:
        self.paired = paired
        self._trials = 0
        self._replications: defaultdict[tuple[int, int], int] = defaultdict(int)
        # The trials that opened own streams, by context and size. The size None has them all.
        self._own: defaultdict[tuple[int, int | None], list[Event]] = defaultdict(list)
        self._passed: Counter[tuple[int, int, int | None]] = Counter()  # Of those, per arm.
        self._starts: dict[int, int] = {}  # The replications on the context's earlier own streams.
        self._seeds_run: set[tuple[int, int, int | None]] = set()
        # A trial under a name is on the first of that name's streams which its arm lacks.
        self._named: defaultdict[Hashable, list[int]] = defaultdict(list)
        self._uses: Counter[tuple[int, Hashable]] = Counter()  # Of those, how many it has at least.
        self._joined: set[tuple[int, int]] = set()

    def follow(self, log: Log) -> None:
        """Take note of the trials that are new in the log."""
        for trial in log.trials[self._trials :]:
            self._note(trial, asked=trial.number in log.asked)

    def ask(self, arm: int, context: int, size: int, new_seed: Callable[[int], int]) -> Event:
        """The next trial: on the first stream of this size that the arm lacks, or on a new one."""
        number, opener = self._trials, self._first_lacking(arm, context, size)
        stream, seed = (opener.number, opener.seed) if opener else (number, new_seed(number))
        trial = Event(ASKED, number, arm, context, seed, size=size)
        return self._note(trial._replace(stream=stream) if self.paired else trial, asked=True)

    def add(self, reading: Reading, message: str | None) -> Event:
        """The next trial, which was run elsewhere."""
        arm = reading.arm
        trial = Event(
            ADDED,
            self._trials,
            arm,
            reading.context,
            reading.seed,
            reading.values,
            message,
            size=len(reading.values),
            label=reading.label,
            details=reading.details,
        )
        if self.paired and (name := _name(trial)):
            streams, used = self._named[name], self._uses[arm, name]
            while used < len(streams) and (arm, streams[used]) in self._joined:
                self._uses[arm, name] = used = used + 1
            trial = trial._replace(stream=streams[used] if used < len(streams) else trial.number)
        return self._note(trial, asked=False)

    def growing_size(self, arm: int, context: int, planned: int, average: int, room: int) -> int:
        """The size of a pair's next trial in a vectorized run.

        An arm that is behind takes the next stream that it lacks. Otherwise the trial adds a
        quarter to the pair's replications, so that a run takes logarithmically many decisions.

        Args:
            planned: The replications that the initial design still wants of the pair, if any.
            average: The study's replications per pair.
            room: What is left of the budget.
        """
        if (opener := self._first_lacking(arm, context, None)) and opener.size <= room:
            return opener.size
        wanted = planned or max(1, self._replications[arm, context] // 4, average // 4)
        return min(wanted, LARGEST_BLOCK, room)

    def observations(self, events: Iterable[Event]) -> list[Observation]:
        """What a model is told of the complete trials among these, in order."""
        return [
            Observation(event.arm, event.context, event.values, self._for_model(event))
            for event in events
            if event.state == COMPLETE
        ]

    def _for_model(self, trial: Event) -> int | tuple[int] | None:
        if trial.stream is None:
            return None
        # Contexts outside the space may be merged, so their streams go by name.
        own = trial.context >= 0 and trial.stream in self._starts
        return self._starts[trial.stream] if own else (trial.stream,)

    def _first_lacking(self, arm: int, context: int, size: int | None) -> Event | None:
        if not self.paired:
            return None
        openers, key = self._own[context, size], (arm, context, size)
        while (passed := self._passed[key]) < len(openers):
            if (arm, context, openers[passed].seed) not in self._seeds_run:
                return openers[passed]
            self._passed[key] += 1
        return None

    def _note(self, trial: Event, *, asked: bool) -> Event:
        arm, context = trial.arm, trial.context
        self._trials += 1
        self._replications[arm, context] += trial.size
        if trial.stream is None:
            return trial
        self._seeds_run.add((arm, context, trial.seed))
        if trial.kind != DISCARDED:  # A corrected value may take its place.
            self._joined.add((arm, trial.stream))
        if trial.stream == trial.number:
            self._named[_name(trial)].append(trial.number)
            if asked:
                own = self._own[context, None]
                self._starts[trial.number] = (
                    self._starts[own[-1].number] + own[-1].size if own else 0
                )
                own.append(trial)
                self._own[context, trial.size].append(trial)
        return trial


def _name(trial: Event) -> Hashable:
    """What trials with the same random numbers have in common; None if nothing is known."""
    if trial.label is not None:
        return trial.context, trial.size, "label", label_key(trial.label)
    return None if trial.seed is None else (trial.context, trial.size, "seed", trial.seed)
