"""Which trials share their random numbers, and how many replications the next one gets."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

from botorch_crs._utils.limits import LARGEST_BLOCK
from botorch_crs.observations.log import ADDED, ASKED, COMPLETE, DISCARDED, Event, Log, PendingTrial
from botorch_crs.observations.observation import Observation
from botorch_crs.study.pools import Pools
from botorch_crs.study.reading.readings import Reading, label_key


class StreamIndex:
    """An index of a log's trials that makes the next one. Here each has random numbers of its own.

    It takes note of a trial as it makes it, and so is ahead of the log until that is appended.
    """

    shares_seeds = False
    """If False, a trial's seed follows from its number."""

    pools: Pools | None = None

    def __init__(self) -> None:
        self._trials = 0
        self._replications: defaultdict[tuple[int, int], int] = defaultdict(int)

    def follow(self, log: Log) -> None:
        """Take note of the trials that are new in the log."""
        for trial in log.trials[self._trials :]:
            self._note(trial, asked=trial.number in log.asked)

    def ask(self, wanted: PendingTrial, new_seed: Callable[[int], int], *, alone: bool) -> Event:
        """The next trial. `new_seed` gives the seed of a new stream, from its number.

        Args:
            alone: Keep it off all streams, even in a paired study.
        """
        number = self._trials
        seed = new_seed(number)
        trial = Event(ASKED, number, wanted.arm, wanted.context, seed, size=wanted.size)
        self._note(trial, asked=True)
        return trial

    def add(self, reading: Reading, message: str | None) -> Event:
        """The next trial, which was run elsewhere."""
        trial = self._with_stream(
            Event(
                ADDED,
                self._trials,
                reading.arm,
                reading.context,
                reading.seed,
                reading.values,
                message,
                size=len(reading.values),
                label=reading.label,
                details=reading.details,
                items=reading.items,
            )
        )
        self._note(trial, asked=False)
        return trial

    def growing_size(self, arm: int, context: int, planned: int, average: int, room: int) -> int:
        """The size of a pair's next trial in a vectorized run.

        It adds a quarter to the pair's replications, so that a run takes logarithmically many
        decisions.

        Args:
            planned: The replications that the initial design still wants of the pair, if any.
            average: The study's replications per pair.
            room: What is left of the budget.
        """
        wanted = planned or max(1, self._replications[arm, context] // 4, average // 4)
        return min(wanted, LARGEST_BLOCK, room)

    def size_to_join(self, arm: int, context: int, room: int) -> int | None:
        """The size of the next stream that the arm lacks, if there is one within `room`."""
        return None

    def observations(self, events: Iterable[Event]) -> list[Observation]:
        """What a model is told of the complete trials among these, in order."""
        return [
            Observation(event.arm, event.context, event.values, self._for_model(event))
            for event in events
            if event.state == COMPLETE
        ]

    def columns(self, trials: Sequence[Event]) -> dict[str, list[int | None]]:
        """What `trials_frame` shows of these trials' streams."""
        return {}

    def _with_stream(self, added: Event) -> Event:
        return added

    def _for_model(self, trial: Event) -> int | tuple[int] | None:
        return None

    def _note(self, trial: Event, *, asked: bool) -> None:
        self._trials += 1
        self._replications[trial.arm, trial.context] += trial.size


class PairedStreamIndex(StreamIndex):
    """An index of a log's trials by stream. A stream has the number of the trial that opened it.

    The trials of a stream have one context, one size, and different arms. A stream that `ask`
    opened is the study's own, and is offered to each arm once. Added data share a stream if they
    have one label or one seed.
    """

    shares_seeds = True

    def __init__(self) -> None:
        super().__init__()
        # The trials that opened own streams, by context and size. The size None has them all.
        self._own: defaultdict[tuple[int, int | None], list[Event]] = defaultdict(list)
        self._passed: Counter[tuple[int, int, int | None]] = Counter()  # Of those, per arm.
        self._starts: dict[int, int] = {}  # The replications on the context's earlier own streams.
        self._seeds_run: set[tuple[int, int, int | None]] = set()
        # A trial under a name is on the first of that name's streams which its arm lacks.
        self._named: defaultdict[Hashable, list[int]] = defaultdict(list)
        self._uses: Counter[tuple[int, Hashable]] = Counter()  # Of those, how many it has at least.
        self._joined: set[tuple[int, int]] = set()

    def ask(self, wanted: PendingTrial, new_seed: Callable[[int], int], *, alone: bool) -> Event:
        """The next trial: on the first stream of this size that the arm lacks, or on a new one."""
        if alone:
            return super().ask(wanted, new_seed, alone=True)
        arm, context, size = wanted
        number = self._trials
        opener = self._first_lacking(arm, context, size)
        stream = opener.number if opener else number
        seed = opener.seed if opener else new_seed(number)
        trial = Event(ASKED, number, arm, context, seed, stream=stream, size=size)
        self._note(trial, asked=True)
        return trial

    def size_to_join(self, arm: int, context: int, room: int) -> int | None:
        opener = self._first_lacking(arm, context, None)
        return opener.size if opener and opener.size <= room else None

    def columns(self, trials: Sequence[Event]) -> dict[str, list[int | None]]:
        return {"stream": [trial.stream for trial in trials]}

    def _with_stream(self, added: Event) -> Event:
        name = _name(added)
        if not name:
            return added
        streams = self._named[name]
        used = self._uses[added.arm, name]
        while used < len(streams) and (added.arm, streams[used]) in self._joined:
            used += 1
            self._uses[added.arm, name] = used
        return added._replace(stream=streams[used] if used < len(streams) else added.number)

    def _for_model(self, trial: Event) -> int | tuple[int] | None:
        if trial.stream is None:
            return None
        # Contexts outside the space may be merged, so their streams go by name.
        if trial.is_outside or trial.stream not in self._starts:
            return (trial.stream,)
        return self._starts[trial.stream]

    def _first_lacking(self, arm: int, context: int, size: int | None) -> Event | None:
        openers = self._own[context, size]
        key = (arm, context, size)
        while self._passed[key] < len(openers):
            opener = openers[self._passed[key]]
            if (arm, context, opener.seed) not in self._seeds_run:
                return opener
            self._passed[key] += 1
        return None

    def _note(self, trial: Event, *, asked: bool) -> None:
        super()._note(trial, asked=asked)
        if trial.stream is None:
            return
        self._seeds_run.add((trial.arm, trial.context, trial.seed))
        if trial.kind != DISCARDED:  # A corrected value may take its place.
            self._joined.add((trial.arm, trial.stream))
        if trial.stream == trial.number:
            self._named[_name(trial)].append(trial.number)
            if asked:
                self._open_own_stream(trial)

    def _open_own_stream(self, opener: Event) -> None:
        own = self._own[opener.context, None]
        self._starts[opener.number] = self._starts[own[-1].number] + own[-1].size if own else 0
        own.append(opener)
        self._own[opener.context, opener.size].append(opener)


def _name(trial: Event) -> Hashable:
    """What trials with the same random numbers have in common; None if nothing is known."""
    if trial.label is not None:
        return trial.context, trial.size, "label", label_key(trial.label)
    return None if trial.seed is None else (trial.context, trial.size, "seed", trial.seed)
