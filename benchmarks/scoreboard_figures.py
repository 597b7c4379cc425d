"""The scoreboard's figures and their standard errors, from a frame with a row per replication.

Each figure is a ratio of two means over the replications. A plain mean has the denominator 1. The
contexts of one run err together, so only whole runs count as independent.
"""

import math
from typing import NamedTuple

import pandas as pd

# A figure, the column that counts its successes, and the one that counts its cases.
_SHARES = {"sure_right": ("sure_and_right", "sure"), "stop_right": ("stopped_and_right", "stopped")}
_TIMES = ("seconds", "stop_seconds", "baseline_seconds")


class _Estimate(NamedTuple):
    """A figure, and each replication's first-order share in its error."""

    value: float
    influence: pd.Series


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    """A row per figure: its `value` and `se`. Times are totals, taken once, and have no `se`."""
    return _table(_estimates(scores))


def difference(after: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """`summary` of the change in each figure that both runs have, paired by replication."""
    if not after.index.equals(before.index):
        raise ValueError(
            "The runs differ in their seed or their number of replications, so they cannot be "
            "paired; measure both with the same."
        )
    old = _estimates(before)
    changes = {
        name: _Estimate(new.value - old[name].value, new.influence - old[name].influence)
        for name, new in _estimates(after).items()
        if name in old
    }
    return _table(changes)


def _estimates(scores: pd.DataFrame) -> dict[str, _Estimate]:
    columns = scores.astype(float).assign(overclaim=scores.claimed - scores.pcs)
    for baseline in ("equal", "halving"):
        if f"{baseline}_pcs" in scores:
            columns[f"pcs_over_{baseline}"] = scores.pcs - scores[f"{baseline}_pcs"]
            columns[f"regret_over_{baseline}"] = scores.regret - scores[f"{baseline}_regret"]
    found = {}
    for name, values in columns.items():
        if name in _TIMES:
            found[name] = _Estimate(values.sum(), values * math.nan)
        else:
            found[name] = _Estimate(values.mean(), values - values.mean())
    for name, (successes, cases) in _SHARES.items():
        if cases in columns:
            found[name] = _ratio(columns[successes], columns[cases])
            del found[successes]
    return found


def _ratio(successes: pd.Series, cases: pd.Series) -> _Estimate:
    if not cases.any():
        return _Estimate(math.nan, cases * math.nan)
    share = successes.sum() / cases.sum()
    return _Estimate(share, (successes - share * cases) / cases.mean())


def _table(estimates: dict[str, _Estimate]) -> pd.DataFrame:
    rows = {name: (found.value, found.influence.sem()) for name, found in estimates.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "se"])
