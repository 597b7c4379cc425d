"""A goal's tables, when its space grows."""

from collections.abc import Mapping

import numpy as np

from botorch_crs._utils.checks import as_option, brief
from botorch_crs.goals.frozen import frozen_table
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.question import Question, is_per_pair
from botorch_crs.space.growth import joined_table
from botorch_crs.space.space import Space


def grown_goal(question: Question, space: Space, known: object, weights: object) -> Goal:
    """The goal for a larger `space`. `known` and `weights` are the arguments of `Study.extend`."""
    goal = question.by_position()
    if not isinstance(known, Mapping | None) or (known and not question.known):
        remedy = "give a dict by outcome" if question.known else "the goal knows no outcome"
        raise ValueError(f"known={brief(known)} does not fit; {remedy}.")
    given = {as_option("known", name, question.known): x for name, x in (known or {}).items()}
    tables = {name: _grown_known(question, space, name, given.get(name)) for name in question.known}
    if goal.weights is None:
        return goal.replace(known=tables)
    old = np.array(goal.weights)
    axes = (space.context_axis,)
    weights = joined_table("weights", weights, old, old.mean(), axes, may_change=True)
    return goal.replace(known=tables, weights=weights)


def _grown_known(question: Question, space: Space, name: str, given: object) -> np.ndarray:
    argument = f"known[{name!r}]"
    old = question.known[name].cpu().numpy()
    by_pair = old.shape[1] > 1 or (given is not None and is_per_pair(frozen_table(argument, given)))
    old = np.broadcast_to(old, question.space.shape) if by_pair else old[:, 0]
    axes = space.axes[: old.ndim]
    if given is not None:
        return joined_table(argument, given, old, None, axes)
    if old.shape != tuple(map(len, axes)):
        raise ValueError(
            f"The goal knows {name!r}, but not for the new {'pairs' if by_pair else 'arms'}; give "
            f"known={{{name!r}: their values}}."
        )
    return old
