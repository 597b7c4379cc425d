"""Each replication's scores as a table, and the paired differences between two methods' scores."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from torch import Tensor

from botorch_crs.benchmark.scoring import Scores, by_replication


class Checkpoint(NamedTuple):
    """One method at one count of samples, or amount of money.

    Attributes:
        samples: That count, or None for a baseline, which chooses its own.
        summary: Its row of the table.
        runs: A row per replication, if they are needed.
    """

    samples: float | None
    summary: dict[str, float]
    runs: pd.DataFrame | None


def runs_of(scores: Scores, weights: Tensor, samples: int | None) -> pd.DataFrame:
    """A row per replication, whose averages are the summary's."""
    columns = {name: values.numpy() for name, values in by_replication(scores, weights).items()}
    runs = pd.DataFrame(columns).rename_axis("replication")
    runs["samples"] = runs["samples"].astype(int) if samples is None else samples
    return runs


def differences(own: Checkpoint, reference: Sequence[Checkpoint]) -> pd.DataFrame:
    """Each replication's scores less the reference's, in columns that end in `_diff`.

    They are compared at equal samples, or if either is a baseline, with the reference's last. If
    the reference lacks that checkpoint, there are no columns.
    """
    assert own.runs is not None
    alike = [x for x in reference if None in (own.samples, x.samples) or x.samples == own.samples]
    if not alike or (theirs := alike[-1].runs) is None:
        return own.runs[[]]
    shared = own.runs.columns.intersection(theirs.columns).drop("cost", errors="ignore")
    return (own.runs[shared] - theirs[shared]).add_suffix("_diff")


def with_errors(runs: pd.DataFrame) -> dict[str, float]:
    """Each column's mean, and its standard error as `_se`."""
    row = {}
    for name, values in runs.items():
        row[str(name)] = values.mean()
        row[f"{name}_se"] = values.sem()
    return row
