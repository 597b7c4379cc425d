"""Checking a policy by simulation, with intervals that rest on no prior."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_floats, brief, warn
from botorch_crs._utils.frames import free_name
from botorch_crs._utils.limits import MEMORY_LIMIT, check_bytes
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.space.labels import Label
from botorch_crs.space.members import members_of
from botorch_crs.space.queries import Features
from botorch_crs.space.selection import Policy

Floats = NDArray[np.float64]

_OWN_ROWS = ("policy", "gain")
_WORKING_ROWS = 8  # The draws, and the temporaries of an interval.


def validate(
    policy: Policy,
    outcomes_of: Callable[[Label, Label, int, int], object],
    samples: int,
    *,
    maximize: bool,
    alpha: float,
    seed: int,
    in_blocks: bool,
) -> pd.DataFrame:
    """`Result.validate`.

    Args:
        outcomes_of: `(arm, context, size, seed)` to `size` outcomes.
        in_blocks: Whether the draws of one context are simulated in one call.
    """
    space = policy.space
    key = derive(seed, Purpose.VALIDATION)
    members = members_of(space)
    weights = members.weights.cpu().numpy()
    chosen = policy.indices(Features(members.points)).tolist()
    feasible = space.feasible_at(members.points).cpu().numpy()
    # An arm that is infeasible for some members is no alternative to the policy.
    singles = np.flatnonzero(feasible[:, weights > 0].all(axis=1)).tolist()
    _check_size(samples, len(singles))

    drawn = np.random.default_rng(key).choice(len(weights), samples, p=weights)
    calls = (
        zip(*np.unique(drawn, return_counts=True), strict=True)
        if in_blocks
        else ((x, 1) for x in drawn)
    )
    table = np.empty((1 + len(singles), samples))  # The policy's outcomes, then the single arms'.
    row_of_arm = {arm: row for row, arm in enumerate(singles, 1)}
    filled = 0
    for number, (member, size) in enumerate(calls):
        block = table[:, filled : filled + size]
        filled += size
        for arm in dict.fromkeys([chosen[member], *singles]):
            label = space.arm_at(arm)
            context = members.context(member)
            output = outcomes_of(label, context, int(size), derive(key, number))
            outcomes = _read(output, size, label, context)
            if arm == chosen[member]:
                block[0] = outcomes
            if arm in row_of_arm:
                block[row_of_arm[arm]] = outcomes
    is_binary = all(np.isin(values, (0, 1)).all() for values in table)
    ends = (0.0, 1.0) if is_binary else (table.min(), table.max())
    if table.min() == table.max():
        warn(f"Every outcome was {table[0, 0]:g}. If others are rare, the intervals may miss them.")

    rows = np.full((len(space.arms) + 2, 3), np.nan)
    for row, values in zip([0, *(1 + arm for arm in singles)], table, strict=True):
        rows[row] = values.mean(), *mean_interval(values, alpha / 2, ends)
    if singles:
        # A lead may be as large as the outcomes' range, unless the policy is that arm throughout.
        spans = [np.ptp(ends) * (np.array(chosen) != arm)[weights > 0].any() for arm in singles]
        leads = np.subtract(table[0], table[1:], out=table[1:])  # There is room for one table.
        leads *= 1 if maximize else -1
        rows[-1] = _gain(leads, spans, alpha)
    index = pd.Index(_row_labels(space.arms), dtype=object, tupleize_cols=False)
    return pd.DataFrame(rows, index, ["value", "low", "high"])


def mean_interval(values: Floats, tail: float, ends: tuple[float, float]) -> tuple[float, float]:
    """Bounds on the mean, each of which fails with a probability of about `tail` at most.

    They are Student's, widened on the side of the skew by Hall's (1992) transformation. Where most
    values tie, the others may not have shown up yet. Then z² / 2 imagined values at each of the
    `ends` join them, which for 0/1 outcomes is the interval of Agresti and Coull (1998).
    """
    size = len(values)
    _, counts = np.unique(values, return_counts=True)
    if len(counts) <= 3 or 2 * counts.max() > size:
        z = scipy.stats.norm.isf(tail)
        points = np.append(values, ends)
        weights = np.append(np.ones(size), [z * z / 2] * 2)
        centre = np.average(points, weights=weights)
        error = math.sqrt(np.average((points - centre) ** 2, weights=weights) / weights.sum())
        return max(ends[0], centre - z * error), min(ends[1], centre + z * error)
    deviations = (values - values.mean()) / values.std(ddof=1)
    t = scipy.stats.t.isf(tail, size - 1)
    bend = np.mean(deviations**3) / (3 * math.sqrt(size))
    plain = np.array([t, -t])
    # The root of x + bend · x² + bend² · x³ / 3 + bend / 2 = ±t, in a form that lets bend be 0.
    root = np.cbrt(1 + 3 * bend * (plain - bend / 2))
    skewed = 3 * (plain - bend / 2) / (root * root + root + 1)
    low = max(t, skewed[0])
    high = min(-t, skewed[1])
    error = values.std(ddof=1) / math.sqrt(size)
    return values.mean() - low * error, values.mean() - high * error


def _check_size(samples: int, arms: int) -> None:
    bytes_per_sample = 8 * (1 + arms + _WORKING_ROWS)
    check_bytes(
        samples * bytes_per_sample,
        f"samples={samples:,} is too large for {arms:,} arms",
        f"Give at most {MEMORY_LIMIT // bytes_per_sample:,}",
    )


def _row_labels(arms: Sequence[object]) -> list[object]:
    """An arm that has the name of one of the table's own rows gets `arm_` until it is free."""
    taken = {*_OWN_ROWS, *(arm for arm in arms if isinstance(arm, str))}
    labels = (
        free_name(arm, "arm", taken) if isinstance(arm, str) and arm in _OWN_ROWS else arm
        for arm in arms
    )
    return [_OWN_ROWS[0], *labels, _OWN_ROWS[1]]


def _gain(leads: Floats, spans: list[float], alpha: float) -> tuple[float, ...]:
    """The least of the policy's mean leads over the single arms, from their `k x n` samples.

    The lower bound fails only if that of the truly best arm does. Any arm may spoil the upper one,
    so there the arms share its risk.
    """
    lows = []
    highs = []
    for lead, span in zip(leads, spans, strict=True):
        reach = abs(lead).max() or span  # The span stands in for a size that was never seen.
        lows.append(mean_interval(lead, alpha / 2, (-reach, reach))[0])
        highs.append(mean_interval(lead, alpha / 2 / len(leads), (-reach, reach))[1])
    return leads.mean(axis=1).min(), min(lows), min(highs)


def _read(output: object, size: int, arm: Label, context: Label) -> Floats:
    values = as_floats("simulate's value", output).ravel()
    if len(values) != size or not np.isfinite(values).all():
        raise ValueError(
            f"simulate gave {brief(output)} for arm {brief(arm)} in context "
            f"{brief(context)}; return {size} finite number(s). Leaving a failed run out would "
            "bias the check, so return what a failure costs."
        )
    return values
