"""A goal as plain data, and back. Its tables are stored by position."""

from collections.abc import Mapping

from botorch_crs._utils.checks import as_floats
from botorch_crs.goals.goal import Goal
from botorch_crs.observations.log import Json
from botorch_crs.study.storage.database import TooNew

_KEYS = frozenset(["objective", "direction", "constraints", "delta", "top", "known", "weights"])
_KEYS_IF_USED = frozenset(["guarantee", "bounds"])


def describe_goal(goal: Goal) -> dict[str, Json]:
    """For a goal whose tables are `by_position`."""
    known = {name: as_floats(name, table).tolist() for name, table in (goal.known or {}).items()}
    return {
        "objective": goal.objective,
        "direction": goal.direction,
        "constraints": list(goal.constraints),
        "delta": dict(goal.delta) if isinstance(goal.delta, Mapping) else goal.delta,
        "top": goal.top,
        "known": known or None,
        "weights": None if goal.weights is None else list(goal.weights),
        **({} if goal.guarantee is None else {"guarantee": goal.guarantee}),
        **({"bounds": {name: list(x) for name, x in goal.ranges.items()}} if goal.ranges else {}),
    }


def read_goal(description: Mapping[str, Json] | None) -> Goal | None:
    """That of `describe_goal`."""
    return None if description is None else Goal(**description)


def check_readable(holder: Mapping[str, Json]) -> None:
    """Refuse settings, or a change of them, whose goal asks for what this release cannot do."""
    unknown = (holder.get("goal") or {}).keys() - _KEYS - _KEYS_IF_USED
    if unknown:
        raise TooNew(f"a goal with {sorted(unknown)}")
