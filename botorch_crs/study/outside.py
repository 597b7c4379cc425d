"""Contexts that are not in the space, but at which a study has trials.

The j-th of them has the index −1 − j. The log holds its cells as JSON, and not its features, so it
is read anew when the space grows. If it then turns out to be in it, it has *joined* the space, and
the log's indexes give all its trials its position there.
"""

import json
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import is_number
from botorch_crs.observations.log import DISCARDED, Event, Log
from botorch_crs.space.columns import Cells
from botorch_crs.space.labels import Label, cells_of, key_of
from botorch_crs.space.space import Space
from botorch_crs.study.reading.contexts import Place
from botorch_crs.study.reading.digits import rounding_of, values_agree
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.storage.spaces import decode_cell


class Outside:
    """An index of a log's contexts outside the space.

    Attributes:
        space: The one that they are outside of.
        rows: Their cells, in order.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.rows: list[tuple[Label, ...]] = []
        self._features = np.empty((0, space.features.shape[1]))
        self._numbers: dict[Hashable, int] = {}

    @property
    def features(self) -> Tensor:
        """`n x d`."""
        return torch.as_tensor(self._features, device=self.space.device)

    def follow(self, log: Log) -> "Outside":
        """Take note of the contexts that are new in the log."""
        texts = log.outside[len(self.rows) :]
        if texts:
            cells = self._read(texts)
            keys = reversed(list(enumerate(self._keys(cells), len(self.rows))))
            self._numbers = {key: number for number, key in keys} | self._numbers
            self._features = np.concatenate([self._features[: len(self.rows)], cells.features])
            self.rows = self.rows + list(map(self.space.context_axis.row_like, cells.rows))
        return self

    def indices(self, texts: Sequence[str]) -> list[int]:
        """The indices of some contexts. Those that the log lacks get numbers past its own.

        Another writer may just have taken one into the space, and then it has its position there.
        """
        if not texts:
            return []
        cells = self._read(texts)
        inside = self._positions_inside(cells.features)
        new: dict[Hashable, int] = {}
        indices = []
        for row, key in enumerate(self._keys(cells)):
            if row in inside:
                indices.append(inside[row])
            elif key in self._numbers:
                indices.append(-1 - self._numbers[key])
            else:
                indices.append(-1 - len(self.rows) - new.setdefault(key, len(new)))
        return indices

    def place(self, given: Place) -> tuple[Place, Tensor]:
        """A context that was read, with its own index if outside; and its `1 x d` features."""
        index = given.context if given.details is None else self.indices([given.details])[0]
        if given.details is None or index >= 0:
            return Place(index), self.space.features[[index]]
        features = self._read([given.details]).features
        return Place(index, given.details), torch.as_tensor(features, device=self.space.device)

    def numbered(self, readings: Sequence[Reading]) -> list[Reading]:
        """The readings, with an index for each context that was read as outside the space."""
        texts = [reading.details for reading in readings if reading.details is not None]
        indices = iter(self.indices(texts))
        return [x if x.details is None else x.at(next(indices)) for x in readings]

    def same_context(self, reading: Reading, trial: Event) -> bool:
        """Whether a reading's context is a trial's, or that with its numbers rounded."""
        if reading.context == trial.context:
            return True
        return reading.details is not None and self._rounds(reading.details, trial.context)

    def joined(self) -> dict[int, int]:
        """By index, the positions of those that the space has taken in."""
        inside = self._positions_inside(self._features)
        return {-1 - row: position for row, position in inside.items()}

    def _rounds(self, text: str, index: int) -> bool:
        """Whether a context is what rounding makes of the one with this index, inside or not."""
        axis = self.space.context_axis
        exact = cells_of(axis.labels[index]) if index >= 0 else self.rows[-1 - index]
        cells = axis.row_like(tuple(map(decode_cell, self.space.columns, json.loads(text))))
        for cell, own in zip(cells, exact, strict=True):
            if is_number(cell) and is_number(own):
                if not values_agree(float(cell), float(own), rounding_of([float(cell)])):
                    return False
            elif key_of(cell) != key_of(own):
                return False
        return True

    def item(self, text: str) -> Label:
        """A context in the form that the space's own have."""
        return self.space.context_axis.item_like(self._read([text]).rows[0])

    def _positions_inside(self, features: NDArray[np.float64]) -> dict[int, int]:
        """By row of `n x d` features, the positions of those that are contexts of the space."""
        if not len(features):
            return {}
        nearest, inside = self.space.locate(self.space.features.new_tensor(features))
        return dict(zip(inside.nonzero()[:, 0].tolist(), nearest[inside].tolist(), strict=True))

    def _keys(self, cells: Cells) -> list[Hashable]:
        """Equal for contexts that differ only by the last digits, which a CSV file may change."""
        warp = self.space.columns.warp
        known = self.space.features
        low, high = warp(known).aminmax(dim=0)
        unit = (warp(known.new_tensor(cells.features)) - low) / (high - low).where(high > low, 1.0)
        return list(map(tuple, unit.round(decimals=11).tolist()))

    def _read(self, texts: Sequence[str]) -> Cells:
        columns = self.space.columns
        table = {}
        for j, cells in enumerate(zip(*json.loads(f"[{','.join(texts)}]"), strict=True)):
            own = [decode_cell(columns[j], data) for data in cells]
            table[j] = pd.Series(own, dtype=None if set(map(type, own)) == {float} else object)
        return columns.read("The stored contexts", pd.DataFrame(table))


def check_trials_fit(log: Log, space: Space) -> None:
    """Refuse a grown space that rules out a pair at which there is a trial already."""
    nearest, inside = space.locate(Outside(space).follow(log).features)
    for trial in ruled_out_trials(log, inside & ~space.feasible[:, nearest]):
        raise ValueError(
            f"feasible rules out the pair of trial {trial.number}; allow it, or `discard` that "
            "trial once it is told."
        )


def ruled_out_trials(log: Log, ruled_out: Tensor) -> list[Event]:
    """The trials outside the space at some pairs, which are `K x n` booleans for its n contexts."""
    if not ruled_out.any():
        return []
    pairs = ruled_out.cpu().numpy()
    outside = (trial for trial in log.trials if trial.is_outside and trial.state != DISCARDED)
    return [trial for trial in outside if pairs[trial.arm, -1 - trial.context]]
