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

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_LEAST_ADDED = 64


class Eligibility(NamedTuple):
    """A context may get the arms of the nearest of some cases.

    Attributes:
        table: A row for each of m cases.
        feasible: `K x m`, for the arms that the space was made with.
    """

    table: pd.DataFrame
    feasible: Flags

    @classmethod
    def of(
        cls, table: pd.DataFrame, feasible: Flags, columns: Columns, rng: np.random.Generator
    ) -> "Eligibility":
        """Keep only as many of n distinct cases as it takes to answer rightly for all of them.

        This is the condensed nearest neighbour rule of Hart (1968), a batch at a time.
        """
        points = columns.read("contexts", table).features
        # The extremes fix the scale of distances, which must be the same without the other cases.
        kept = np.union1d(points.argmin(0), points.argmax(0))
        while True:
            answers = feasible[:, kept[_nearest(columns, points[kept], points)]]
            wrong = np.setdiff1d(np.flatnonzero((answers != feasible).any(0)), kept)
            if not len(wrong):
                return cls(table.iloc[kept], feasible[:, kept])
            kept = np.union1d(kept, rng.permutation(wrong)[: max(_LEAST_ADDED, len(kept) // 4)])

    def at(self, columns: Columns, points: Floats) -> Flags:
        """`K x n`, for `n x d` features."""
        cases = columns.read("feasible", self.table).features
        return self.feasible[:, _nearest(columns, cases, points)]


def read_feasible(given: Any, arms: Axis, cases: Any, index: pd.Index) -> Flags:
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


def _ask(feasible: Callable[[Any, Any], Any], arms: Axis, contexts: list[Any]) -> Flags:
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


def _nearest(columns: Columns, cases: Floats, points: Floats) -> NDArray[np.int64]:
    """Each point's nearest case. A column's range counts 1, and another level more than all."""
    both = np.vstack([cases, points])
    scaled = columns.warp(torch.as_tensor(both, device="cpu")).numpy()
    span = np.ptp(scaled[: len(cases)], axis=0)
    scaled = (scaled - scaled[0]) / np.where(span > 0, span, 1)
    # Levels have no order, so any codes will do that keep them far apart.
    scaled[:, columns.categorical] = both[:, columns.categorical].clip(-1) * 2 * len(columns)
    return scipy.spatial.KDTree(scaled[: len(cases)]).query(scaled[len(cases) :])[1]
