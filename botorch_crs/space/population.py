"""The cases that a policy will meet, as a sample that is small enough to store and to judge by."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_floats, brief
from botorch_crs.space.cells import divide
from botorch_crs.space.columns import LEVELS, Column, Columns
from botorch_crs.space.distributions import dimension_of, sobol_points
from botorch_crs.space.labels import plain

SAMPLE_SIZE = 1024
_MOST_NUMBERS = 2**17


class Population(NamedTuple):
    """Weighted members of a population.

    A policy is judged on the first `judged` members, and a study takes new contexts from the rest,
    so that it cannot flatter itself. If there is no rest, these are all the members there are.

    Attributes:
        table: A row per member.
        weights: Those of the judged members sum to 1, and so do those of the rest.
    """

    table: pd.DataFrame
    weights: NDArray[np.float64]
    judged: int

    @classmethod
    def of_distribution(cls, distribution: object, seed: int) -> "Population":
        """Sobol points, which are not those of a design with the same seed."""
        size = max(8, min(SAMPLE_SIZE, _MOST_NUMBERS // dimension_of(distribution)))
        return cls.of_sample(sobol_points(distribution, 2 * size, seed + 1), size)

    @classmethod
    def of_sample(cls, points: NDArray[np.float64], size: int = SAMPLE_SIZE) -> "Population":
        """The first 2 · `size` of `n x d` points that are in no particular order."""
        return cls(pd.DataFrame(points[: 2 * size]), np.full(2 * size, 1 / size), size)

    @classmethod
    def of_table(cls, members: "Members", rng: np.random.Generator) -> "Population":
        """All the members, or two stratified samples of them."""
        if len(members.rows) <= 2 * SAMPLE_SIZE:
            return cls(members.table.iloc[members.rows], members.weights, len(members.rows))
        cells = members.divide(SAMPLE_SIZE)
        judged, weights = members.draw(cells, rng)
        offered, _ = members.draw(cells, rng)
        table = members.table.iloc[np.concatenate([judged, offered])]
        return cls(table, np.tile(weights, 2), len(judged))

    @property
    def offered(self) -> slice:
        """The members that may become contexts."""
        return slice(self.judged % len(self.table), None)


class Members:
    """The distinct rows of a table.

    Args:
        feasible: `K x n` booleans for the table's rows, if some arms are not for all.

    Attributes:
        rows: The position of each one's first occurrence.
        weights: Their total weights, which sum to 1.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        columns: Columns,
        weights: NDArray[np.float64],
        feasible: NDArray[np.bool_] | None = None,
    ) -> None:
        self.table = table
        features = pd.DataFrame(columns.read("contexts", table).features)
        member = features.groupby(list(features), sort=False).ngroup().to_numpy()
        totals = np.bincount(member, weights)
        self.rows = np.unique(member, return_index=True)[1]
        self.weights = totals / totals.sum()
        self._columns = columns
        self._points = features.to_numpy()[self.rows]
        if feasible is not None:
            _check_feasible(feasible, self.rows[member], table.index)
            # Cases with other arms count as another level, so that each arm gets into the design.
            patterns = np.unique(feasible[:, self.rows], axis=1, return_inverse=True)[1]
            self._columns = Columns([*columns, Column(LEVELS)])
            self._points = np.column_stack([self._points, patterns])

    def weighty(self) -> "Members":
        """Those that have any weight."""
        other = copy.copy(self)
        kept = self.weights > 0
        other.rows = self.rows[kept]
        other.weights = self.weights[kept]
        other._points = self._points[kept]
        return other

    def divide(self, size: int) -> list[NDArray[np.int64]]:
        """At most `size` cells of similar members, which must all have weight."""
        if size >= len(self.rows):
            return list(np.arange(len(self.rows))[:, None])
        return divide(self._columns, self._points, self.weights, size)

    def draw(
        self, cells: list[NDArray[np.int64]], rng: np.random.Generator
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The table's row of one random member per cell, and the cells' weights."""
        totals = np.array([self.weights[cell].sum() for cell in cells])
        pairs = zip(cells, totals, strict=True)
        drawn = [rng.choice(cell, p=self.weights[cell] / total) for cell, total in pairs]
        return self.rows[drawn], totals


def _check_feasible(feasible: NDArray[np.bool_], first: NDArray[np.int64], index: pd.Index) -> None:
    """`first` is, for each row, the position of the first row with the same cells."""
    for row in np.flatnonzero(~feasible.any(0)):
        raise ValueError(
            f"feasible leaves row {plain(index[row])!r} of contexts with no feasible arm; allow "
            "one, or remove the row."
        )
    for row in np.flatnonzero((feasible != feasible[:, first]).any(0)):
        raise ValueError(
            f"feasible differs between the rows {plain(index[first[row]])!r} and "
            f"{plain(index[row])!r} of contexts, which are equal; add the column that decides it."
        )


def member_weights(weights: object, table: pd.DataFrame) -> NDArray[np.float64]:
    """The argument `weights`: a number per row. A Series is read by the table's index."""
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        if not (weights.index.is_unique and table.index.isin(weights.index).all()):
            raise ValueError(
                f"weights has the labels {brief(weights.index.tolist())}, which are not the index "
                "of contexts; take both from one frame, or give a plain array."
            )
        weights = weights.loc[table.index]
    array = as_floats("weights", weights)
    if array.shape != (len(table),):
        raise ValueError(f"weights has shape {array.shape}; give {len(table)}, one per row.")
    for row in np.flatnonzero(~(np.isfinite(array) & (array >= 0)) | ~array.any()):
        raise ValueError(
            f"weights has {array[row]} for row {plain(table.index[row])!r}; give finite "
            "weights, none negative and at least one positive."
        )
    return array
