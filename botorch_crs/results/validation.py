"""Checking a policy by simulation, with intervals that rest on no prior."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_floats, brief, warn
from botorch_crs._utils.frames import free_name
from botorch_crs._utils.limits import MEMORY_LIMIT, check_bytes
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.goals.question import Question
from botorch_crs.observations.named_input import outcomes_in
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.labels import Label, plain
from botorch_crs.space.members import WeightedMembers, members_of
from botorch_crs.space.queries import Features
from botorch_crs.space.selection import Policy
from botorch_crs.space.texts import brief_texts

Floats = NDArray[np.float64]
OutcomesOf = Callable[[Label, Label, int, int], object]
"""From an arm, a context, a size and a seed to what the simulator returns for that size."""

_OUTPUT = "simulate's value"
_LEAST_DRAWS = 10  # Of one context, for an interval of its own.
_OWN_COLUMNS = ("value", "low", "high")
_OWN_ROWS = ("policy", "gain")
_WORKING_ROWS = 8  # The draws, and the temporaries of an interval.


class _Runs(NamedTuple):
    """The outcomes of n drawn contexts.

    Attributes:
        members: Which of the policy's members each context is, `n`.
        tables: By simulated outcome: a row for the policy, and then one for each single arm.
    """

    members: NDArray[np.int64]
    tables: dict[str, Floats]


def validate(
    policy: Policy,
    question: Question,
    outcomes_of: OutcomesOf,
    samples: int,
    *,
    alpha: float,
    seed: int,
    in_blocks: bool,
) -> pd.DataFrame:
    """`Result.validate`.

    Args:
        in_blocks: Whether the draws of one context are simulated in one call.
    """
    space = policy.space
    goal = question.goal
    key = derive(seed, Purpose.VALIDATION)
    members = members_of(space)
    chosen = policy.indices(Features(members.points)).cpu().numpy()
    weights = _weights_with_an_arm(members, chosen)
    allowed = policy.allowed_at(members.points)[: len(space.arms)].cpu().numpy()
    # An arm that is infeasible for some members is no alternative to the policy.
    singles = np.flatnonzero(allowed[:, weights > 0].all(axis=1)).tolist()
    _check_size(samples, len(singles), len(goal.simulated))

    drawn = np.random.default_rng(key).choice(len(weights), samples, p=weights)
    calls = [(member, 1) for member in drawn]
    if in_blocks:
        calls = list(zip(*np.unique(drawn, return_counts=True), strict=True))
    runs = _run(_Simulation(goal.simulated, members, outcomes_of), calls, chosen, singles, key)
    _warn_of_misses(question, members, runs, alpha)

    known = question.known_at(space.locate(members.points)[0])
    # A lead may be as large as the range, unless the policy is that arm throughout.
    differs = [bool((chosen != arm)[weights > 0].any()) for arm in singles]
    columns: dict[Hashable, Floats] = {}
    for name in goal.outcomes:
        sign = goal.sign if singles and name == goal.target else None
        if name in known:
            found = _exact_rows(known[name].cpu().numpy(), weights, chosen, singles, sign)
        else:
            found = _estimated_rows(name, runs.tables[name], differs, sign, alpha)
        rows = np.full((len(space.arms) + 2, 3), np.nan)
        rows[[0, *(1 + arm for arm in singles), -1]] = found
        titles = _OWN_COLUMNS if name == goal.target else (name, f"{name}_low", f"{name}_high")
        for title, cells in zip(titles, rows.T, strict=True):
            columns[free_name(title, "outcome", columns)] = cells
    return pd.DataFrame(
        columns, pd.Index(_row_labels(space.arms), dtype=object, tupleize_cols=False)
    )


def _estimated_rows(
    name: str, table: Floats, differs: list[bool], sign: float | None, alpha: float
) -> Floats:
    """A mean and its interval: for the policy, each single arm, and the gain. It uses `table` up.

    Args:
        differs: Whether the policy ever departs from each single arm.
        sign: The goal's, or None for no gain.
    """
    if table.min() == table.max():
        which = "outcome" if name == UNNAMED else repr(name)
        warn(f"Every {which} was {table[0, 0]:g}. If others are rare, the intervals may miss them.")
    ends = _ends(table)
    rows = np.full((len(table) + 1, 3), np.nan)
    rows[:-1] = [(values.mean(), *mean_interval(values, alpha / 2, ends)) for values in table]
    if sign is not None:
        leads = np.subtract(table[0], table[1:], out=table[1:])  # There is room for one table.
        leads *= sign
        rows[-1] = _gain(leads, [np.ptp(ends) * x for x in differs], alpha)
    return rows


def _exact_rows(
    known: Floats,
    weights: Floats,
    chosen: NDArray[np.int64],
    singles: list[int],
    sign: float | None,
) -> Floats:
    """`_estimated_rows` for an outcome that is `known` at all n members, `K x n`."""
    of_policy = known[chosen, np.arange(len(chosen))]
    table = np.vstack([of_policy, known[singles]])
    gain = np.nan if sign is None else (sign * (of_policy - table[1:]) @ weights).min()
    return np.append(table @ weights, gain)[:, None].repeat(3, axis=1)


class _Simulation(NamedTuple):
    """Gives the `outcomes` of an arm at a member."""

    outcomes: Sequence[str]
    members: WeightedMembers
    outcomes_of: OutcomesOf

    def __call__(self, arm: int, member: int, size: int, seed: int) -> dict[str, Floats]:
        label = self.members.space.arm_at(arm)
        context = self.members.context(member)
        parts = outcomes_in(_OUTPUT, self.outcomes_of(label, context, size, seed), self.outcomes)
        return {name: _read(parts[name], size, label, context) for name in self.outcomes}


def _run(
    simulate: _Simulation,
    calls: Sequence[tuple[int, int]],
    chosen: NDArray[np.int64],
    singles: list[int],
    key: int,
) -> _Runs:
    """Each call is a member and how often it was drawn. In it, all arms get one seed."""
    members = np.repeat([member for member, _ in calls], [size for _, size in calls])
    tables = {name: np.empty((1 + len(singles), len(members))) for name in simulate.outcomes}
    filled = 0
    for number, (member, size) in enumerate(calls):
        arms = [int(chosen[member]), *singles]
        seed = derive(key, number)
        found = {arm: simulate(arm, member, int(size), seed) for arm in dict.fromkeys(arms)}
        for name, table in tables.items():
            for row, arm in enumerate(arms):
                table[row, filled : filled + size] = found[arm][name]
        filled += size
    return _Runs(members, tables)


def _weights_with_an_arm(members: WeightedMembers, chosen: NDArray[np.int64]) -> Floats:
    weights = members.weights.cpu().numpy()
    if (chosen != NO_ARM).all():
        return weights
    weights = weights * (chosen != NO_ARM)
    if not weights.any():
        raise ValueError(
            "No arm meets the constraints in any context, so the policy has nothing to run; "
            "validate the result of a looser goal."
        )
    return weights / weights.sum()


def _ends(table: Floats) -> tuple[float, float]:
    is_binary = all(np.isin(values, (0, 1)).all() for values in table)
    return (0.0, 1.0) if is_binary else (table.min(), table.max())


def _warn_of_misses(
    question: Question, members: WeightedMembers, runs: _Runs, alpha: float
) -> None:
    """Each context that was drawn often enough is tested by itself, and all share the risk."""
    goal = question.goal
    drawn, counts = np.unique(runs.members, return_counts=True)
    tested = drawn[counts >= _LEAST_DRAWS]
    for text, limit in zip(goal.constraints, goal.limits, strict=True):
        if limit.factor or limit.outcome not in runs.tables or not len(tested):
            continue
        signed = limit.sign * runs.tables[limit.outcome][0]
        low, high = sorted(limit.sign * end for end in _ends(runs.tables[limit.outcome]))
        tail = alpha / len(tested) / len(goal.limits)
        tolerated = limit.sign * limit.offset - goal.delta_of(limit.outcome)
        missing = [
            plain(members.context(member))
            for member in tested
            if mean_interval(signed[runs.members == member], tail, (low, high))[1] < tolerated
        ]
        if missing:
            warn(
                f"The policy misses {text!r} in {len(missing):,} context(s): "
                f"{brief_texts(missing)}. Give the study more samples."
            )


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


def _check_size(samples: int, arms: int, outcomes: int) -> None:
    bytes_per_sample = 8 * (outcomes * (1 + arms) + _WORKING_ROWS)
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
    values = as_floats(_OUTPUT, output).ravel()
    if len(values) != size or not np.isfinite(values).all():
        raise ValueError(
            f"simulate gave {brief(output)} for arm {brief(arm)} in context "
            f"{brief(context)}; return {size} finite number(s). Leaving a failed run out would "
            "bias the check, so return what a failure costs."
        )
    return values
