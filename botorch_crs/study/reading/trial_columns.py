"""What a table of observations says of the trials that its rows came from.

A `trials_frame` may come back without some of its columns, and a user's table may have columns of
the same names. So each is judged by what it holds.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property

import pandas as pd

from botorch_crs._utils.checks import SIZE_LIMIT, is_number
from botorch_crs.observations.log import COMPLETE, DISCARDED, FAILED, PENDING
from botorch_crs.observations.outcomes import joined
from botorch_crs.space.labels import Label, is_blank
from botorch_crs.space.matching import parse
from botorch_crs.study.reading.readings import Origin, Reading

_STATES = {PENDING, COMPLETE, FAILED, DISCARDED}
_LARGEST_SEED = 2**63 - 1


class TrialColumns:
    """The columns of a frame that `trials_frame` has too.

    Args:
        others: The names that mean something else here, such as those of the contexts' features.

    Attributes:
        is_export: Whether the frame is a `trials_frame`, or enough of one to be taken for it.
        frame: Without an export's rows of discarded trials.
        states: Each row's, or None if the frame does not say.
    """

    def __init__(self, frame: pd.DataFrame, others: Collection[Hashable]) -> None:
        self.frame = frame
        self._names = {x for x in (*frame.columns, *frame.index.names) if x not in others}
        words = [None if is_blank(x) else str(x).strip().lower() for x in self._cells("state")]
        has_states = "state" in self._names and set(words) <= {*_STATES, None}
        self.is_export = self._has_columns_of_an_export(words, has_states)
        self.states = self._read_states(words, has_states)
        if self.is_export:
            self.frame = frame.loc[[state != DISCARDED for state in self.states]]
            self.states = [state for state in self.states if state != DISCARDED]

    @cached_property
    def origins(self) -> list[Origin]:
        """That of each row."""
        has_seeds = "seed" in self._names
        rows = zip(self._cells("number"), self._cells("seed"), self.states, strict=True)
        return [
            Origin(
                number=_whole(number),
                seed=_seed(seed),
                had_no_seed=has_seeds and is_blank(seed),
                may_be_pending=state in (PENDING, None),
                is_export=self.is_export,
            )
            for number, seed, state in rows
        ]

    @cached_property
    def streams(self) -> list[int | None] | None:
        """The number of each row's stream, or None if the frame is not that of a paired study."""
        if not self.is_export or "stream" not in self._names:
            return None
        streams = []
        for cell, origin in zip(self._cells("stream"), self.origins, strict=True):
            stream = _whole(cell)
            if stream is None and not is_blank(cell):
                return None
            is_later = stream is not None and origin.number is not None and stream > origin.number
            if is_later and "stream_label" not in self._names:
                return None  # A study's stream has the number of its first trial.
            streams.append(stream)
        return streams

    def stream_labels(self) -> list[Label]:
        """The label that each row was added with, or a blank."""
        return self._cells("stream_label")

    def places(self, rows: Sequence[Reading]) -> list[int]:
        """The position of each row in its trial."""
        if not self.is_export:
            return [0] * len(rows)
        cells = [0 if is_blank(cell) else _whole(cell) for cell in self._cells("replication")]
        stated = [place for place in cells if place is not None and place < SIZE_LIMIT]
        if len(stated) == len(rows) and _are_places(stated, rows):
            return stated
        # Without that column, the replications of a trial still follow each other.
        runs = [list(run) for _, run in itertools.groupby(rows, _trial_of)]
        if any(map(_are_replications, runs)):
            return [place for run in runs for place in range(len(run))]
        return [0] * len(rows)

    def _has_columns_of_an_export(self, words: list[str | None], has_states: bool) -> bool:
        """Some columns together that a user's own table would hardly have."""
        return (
            (has_states and "number" in self._names)
            or (self._names >= {"number", "seed"} and not _STATES.isdisjoint(words))
            or self._names >= {"number", "seed", "arm_index"}
            or self._names >= {"arm_index", "context_index", "message"}
        )

    def _read_states(self, words: list[str | None], has_states: bool) -> list[str | None]:
        if has_states or (self.is_export and "state" in self._names):
            return [word if word in _STATES else None for word in words]
        if self.is_export and "message" in self._names:
            # Only a failure has a message, which tells its blank from that of a pending trial.
            return [PENDING if is_blank(cell) else FAILED for cell in self._cells("message")]
        return [None] * len(words)

    def _cells(self, name: str) -> list[Label]:
        frame = self.frame
        if name not in self._names:
            return [None] * len(frame)
        if name not in frame.columns:
            return frame.index.get_level_values(name).tolist()
        return frame.loc[:, frame.columns == name].iloc[:, 0].tolist()


def whole_trials(
    rows: Sequence[Reading], places: Sequence[int], states: Sequence[str | None]
) -> list[Reading]:
    """Join the replications of each trial, and leave out the trials that are still pending.

    A replication whose row is missing keeps its place, as NaN.
    """
    awaited = [
        x == PENDING and math.isnan(row.values[0]) for row, x in zip(rows, states, strict=True)
    ]
    if not any(places):
        return [row for row, is_awaited in zip(rows, awaited, strict=True) if not is_awaited]

    trials: dict[Hashable, dict[int, int]] = defaultdict(dict)  # The row at each place.
    copies: Counter[Hashable] = Counter()
    stream_sizes: Counter[Hashable] = Counter()
    for position, (row, place) in enumerate(zip(rows, places, strict=True)):
        trial = _trial_of(row)
        copies[trial, place] += 1  # Frames that were joined may each hold the trial.
        trials[trial, copies[trial, place]][place] = position
        stream_sizes[_stream_of(row)] = max(stream_sizes[_stream_of(row)], place + 1)

    whole = []
    for own in trials.values():
        blanks = [rows[position] for position in own.values() if awaited[position]]
        if len(blanks) == len(own):
            continue
        if blanks:
            raise ValueError(
                f"Row {blanks[0].row!r} of frame is pending and has no value, while other rows of "
                f"trial {blanks[0].origin.number} have; fill it in, or give it the state 'failed'."
            )
        first = rows[next(iter(own.values()))]
        size = max(own) + 1 if first.seed is None else stream_sizes[_stream_of(first)]
        values = joined([rows[own[place]].values if place in own else () for place in range(size)])
        whole.append(first._replace(values=values))
    return whole


def _trial_of(row: Reading) -> Hashable:
    return row.origin.number, row.arm, row.context, row.details, row.seed


def _stream_of(row: Reading) -> Hashable:
    return row.context, row.details, row.seed, row.label


def _are_places(places: Sequence[int], rows: Sequence[Reading]) -> bool:
    """Whether a column `replication` counts within trials, and not the runs of a user's series."""
    seeded = any(row.seed is not None for row in rows)
    by_trial = defaultdict(set)
    for row, place in zip(rows, places, strict=True):
        if row.seed is not None or not seeded:
            by_trial[_trial_of(row)].add(place)
    if not any(len(own) > 1 for own in by_trial.values()):
        return False
    # Without seeds, the trials of two runs look alike, so there no place may be missing.
    return seeded or all(max(own) == len(own) - 1 for own in by_trial.values())


def _are_replications(rows: Sequence[Reading]) -> bool:
    """Whether the rows of one trial are more than copies of each other."""
    return rows[0].seed is not None and len({repr(row.values) for row in rows}) > 1


def _whole(cell: Label) -> int | None:
    """The count in a cell, which may be text; None if it holds anything else."""
    number = parse(cell) if isinstance(cell, str) else cell
    is_count = is_number(number) and 0 <= number < math.inf and number == int(number)
    return int(number) if is_count else None


def _seed(cell: Label) -> int | None:
    seed = _whole(cell)
    # Rounding may have taken the largest seeds past the limit.
    return None if seed is None or seed > 1.001 * _LARGEST_SEED else min(seed, _LARGEST_SEED)
