"""Which arms each case of a population may get."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_floats, brief
from botorch_crs.space import labels
from botorch_crs.space.alignment import aligned
from botorch_crs.space.axis import Axis, fresh
from botorch_crs.space.columns import Columns
from botorch_crs.space.labels import Label

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_LEAST_ADDED = 64
_CASES_TO_JUDGE_COLUMNS = 2048


class Eligibility(NamedTuple):
    """A context may get the arms of the case that is nearest to it in the columns that decide.

    Attributes:
        deciding: The positions of those columns.
        table: Their cells, with a row for each of m cases.
        feasible: `K x m`, for the arms that the space was made with.
    """

    deciding: list[int]
    table: pd.DataFrame
    feasible: Flags

    @classmethod
    def of(
        cls, table: pd.DataFrame, feasible: Flags, columns: Columns, rng: np.random.Generator
    ) -> "Eligibility":
        """Keep only as many of n distinct cases as it takes to answer rightly for all of them.

        This is the condensed nearest neighbour rule of Hart (1968), a batch at a time.
        """
        features = columns.read("contexts", table).features
        patterns = np.unique(feasible, axis=1, return_inverse=True)[1].ravel()
        deciding = _deciding_columns(_scaled(columns, features, features), patterns, rng)
        own = Columns(columns[j] for j in deciding)
        points = features[:, deciding]
        # The extremes fix the scale of distances, which must be the same without the other cases.
        kept = np.union1d(points.argmin(0), points.argmax(0))
        while True:
            answers = patterns[kept[_nearest(own, points[kept], points)]]
            wrong = np.setdiff1d(np.flatnonzero(answers != patterns), kept)
            if not len(wrong):
                return cls(deciding, table.iloc[kept, deciding], feasible[:, kept])
            kept = np.union1d(kept, rng.permutation(wrong)[: max(_LEAST_ADDED, len(kept) // 4)])

    def at(self, columns: Columns, points: Floats) -> Flags:
        """`K x n`, for `n x d` features."""
        own = Columns(columns[j] for j in self.deciding)
        cases = own.read("feasible", self.table).features
        return self.feasible[:, _nearest(own, cases, points[:, self.deciding])]


def read_feasible(given: object, arms: Axis, cases: Any, index: pd.Index) -> Flags:
    """The argument `feasible` as `K x n` booleans, for n `cases` whose rows have this index."""
    if callable(given):
        return _ask(given, arms, labels.items_of(cases))
    rows = Axis("context", labels.Count(len(index)))
    rows.index = index
    table = aligned("feasible", given, arms, rows)
    array = as_floats("feasible", table)
    if array.shape != (len(arms), len(index)) or not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"feasible has shape {array.shape}, or holds more than True and False; give booleans "
            f"of shape {len(arms), len(index)}, with a row per arm and a column per case; a "
            "DataFrame with a column per arm; or a function feasible(arm, context)."
        )
    return array.astype(bool)


def _ask(feasible: Callable[[Label, Label], object], arms: Axis, contexts: list[Label]) -> Flags:
    answers = np.empty((len(arms), len(contexts)), dtype=bool)
    for k, j in np.ndindex(answers.shape):
        answer = labels.plain(feasible(arms.label_at(k), fresh(contexts[j])))
        if not isinstance(answer, int | float) or answer not in (0, 1):
            raise TypeError(
                f"feasible gave {brief(answer)} for arm {brief(arms.labels[k])} and context "
                f"{brief(labels.plain(contexts[j]))}; return True or False."
            )
        answers[k, j] = answer
    return answers


def _deciding_columns(
    points: Floats, patterns: NDArray[np.int64], rng: np.random.Generator
) -> list[int]:
    """Leave out each column without which the cases' neighbours have their arms no less often.

    A limit on one column is then found exactly, up to the gap between the cases on its two sides.
    """
    sample = rng.permutation(len(points))[:_CASES_TO_JUDGE_COLUMNS]

    def misses(columns: list[int]) -> int:
        own = points[sample][:, columns]
        ranks = [1, min(2, len(own))]  # The nearest is the case itself, or one just like it.
        neighbours = scipy.spatial.KDTree(own).query(own, k=ranks)[1]
        return int((patterns[sample][neighbours] != patterns[sample, None]).any(1).sum())

    def suffice(columns: list[int]) -> bool:
        table = pd.DataFrame(points[:, columns])
        return len(table.drop_duplicates()) == len(table.assign(arms=patterns).drop_duplicates())

    deciding = list(range(points.shape[1]))
    fewest = misses(deciding)
    for column in range(points.shape[1]):
        others = [j for j in deciding if j != column]
        if not others:
            continue
        found = misses(others)
        if found <= fewest and suffice(others):
            deciding = others
            fewest = found
    return deciding


def _nearest(columns: Columns, cases: Floats, points: Floats) -> NDArray[np.int64]:
    """The position of each point's nearest case."""
    tree = scipy.spatial.KDTree(_scaled(columns, cases, cases))
    return tree.query(_scaled(columns, points, cases))[1]


def _scaled(columns: Columns, points: Floats, cases: Floats) -> Floats:
    """Coordinates in which a column's range among the cases is 1, and another level farther."""
    warped, known = (columns.warp(torch.tensor(x, device="cpu")).numpy() for x in (points, cases))
    span = np.ptp(known, axis=0)
    scaled = (warped - known.min(0)) / np.where(span > 0, span, 1)
    # Levels have no order, so any codes will do that keep them far apart. Unknown ones are below 0.
    scaled[:, columns.categorical] = points[:, columns.categorical].clip(-1) * 2 * len(columns)
    return scaled
