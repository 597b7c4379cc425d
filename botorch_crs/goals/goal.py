"""The question that a study answers, as the user states it."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import pandas as pd

from botorch_crs._utils.checks import (
    as_bounded,
    as_floats,
    as_integer,
    as_option,
    as_outcome,
    brief,
    is_maximizing,
)
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.internal import internal
from botorch_crs._utils.unstated import Unstated, UnstatedFloat, UnstatedText
from botorch_crs.goals.constraints import Constraint, parse_constraint
from botorch_crs.goals.frozen import FrozenMapping, content, frozen_table
from botorch_crs.observations.outcomes import UNNAMED

MAXIMIZE: str = UnstatedText("maximize")
NO_DELTA: float = UnstatedFloat(0.0)
"""The defaults of `direction` and `delta` where a `goal` may take their place."""

Range = tuple[float, float]
"""The lowest and the highest value that an outcome can have."""


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Goal:
    """What to select in each context. It cannot be changed; `replace` makes another.

    An arm is *right* if its means meet each constraint to within that outcome's δ, and no arm that
    meets them all with δ to spare is more than the objective's δ better. "No arm" is right if none
    meets them with δ to spare. In the top m, no member may be more than δ behind the m-th best.

    Args:
        objective: The name of the outcome whose mean is to be best. None is the one number that a
            simulator returns without a name, which is also called "value".
        direction: "maximize" or "minimize".
        constraints: On means: "wait <= 5", or against the context's best mean of that outcome,
            "accuracy >= best - 0.02" and "speed >= 0.9 * best". After <=, the best is the smallest.
            No number of samples can settle a mean that is exactly at its limit. So for an event
            that must not happen, write "failed <= 0.001" and not "failed <= 0".
        delta: Differences this small do not matter: for the objective, or a dict by outcome.
        top: How many arms to select.
        known: Outcomes that need no simulation, by name: a value per arm, or a `K x C` table.
            Outside the space, a table has the values of the nearest context.
        weights: One per context, in place of the space's.
        guarantee: A probability, such as 0.95, to prove from the raw samples. Whatever the true
            means, the chance that a study ever calls a wrong context guaranteed is at most 1 minus
            this, if runs are independent and alike. Sampling serves the proof, and ends with it.
        bounds: `(low, high)` of every value of the objective, or a dict of them by outcome. A value
            outside is refused. A guarantee assumes that outcomes without bounds are normal.

    Examples:
        >>> from botorch_crs import Space, Study
        >>> agents = [1, 2, 3, 4]
        >>> goal = Goal("cost", direction="minimize", constraints=["wait <= 2.5"],
        ...             known={"cost": agents})
        >>> def simulate(agents, calls, rng):
        ...     return {"wait": calls / agents + rng.normal(0, 0.1)}
        >>> study = Study(Space(agents, [2.0, 6.0, 12.0]), goal=goal, seed=0)
        >>> study.optimize(simulate, budget=60).best
        [1, 3, None]
        >>> study.result(goal=goal.replace(constraints=["wait <= 3.5"])).best
        [1, 2, 4]
    """

    objective: str | None
    direction: str
    constraints: tuple[str, ...]
    delta: float | Mapping[str, float]
    top: int
    known: Mapping[str, Any] | None
    weights: Any
    guarantee: float | None
    bounds: Range | Mapping[str, Range] | None

    def __init__(
        self,
        objective: str | None = None,
        *,
        direction: str = "maximize",
        constraints: Iterable[str] = (),
        delta: float | Mapping[str, float] = 0.0,
        top: int = 1,
        known: Mapping[str, object] | None = None,
        weights: object = None,
        guarantee: float | None = None,
        bounds: Range | Mapping[str, Range] | None = None,
    ) -> None:
        vars(self).update(
            objective=None if objective is None else as_name("objective", objective),
            direction="maximize" if is_maximizing(direction) else "minimize",
            constraints=_read_constraints(constraints),
            top=as_integer("top", top, minimum=1),
            known=_read_known(known),
            weights=None if weights is None else frozen_table("weights", weights),
            guarantee=None if guarantee is None else as_bounded("guarantee", guarantee, 0, 1),
        )
        vars(self).update(delta=_read_delta(delta, self.outcomes), bounds=self._read_bounds(bounds))

    def replace(self, **changes: Any) -> Self:
        """The same goal, but for some arguments.

        Bounds, and an entry of a dict `delta`, lapse with their outcome. A single `delta` stays the
        objective's.
        """
        arguments = self._arguments()
        for name in changes:
            as_option("replace", name, arguments)
        if "objective" in changes:
            arguments["bounds"] = self.ranges
        arguments |= changes
        arguments["constraints"] = _read_constraints(
            arguments["constraints"]
        )  # May be an iterator.
        for argument in ("delta", "bounds"):
            if argument not in changes and isinstance(kept := arguments[argument], Mapping):
                named = Goal(arguments["objective"], constraints=arguments["constraints"]).outcomes
                arguments[argument] = {name: x for name, x in kept.items() if name in named}
        return type(self)(**arguments)

    @property
    @internal
    def target(self) -> str:
        """The objective's name, even if it has none."""
        return UNNAMED if self.objective is None else self.objective

    @property
    @internal
    def sign(self) -> float:
        """−1 if a smaller objective is better."""
        return 1.0 if self.direction == "maximize" else -1.0

    @cached_property
    @internal
    def limits(self) -> tuple[Constraint, ...]:
        """The constraints, parsed."""
        return tuple(map(parse_constraint, self.constraints))

    @cached_property
    @internal
    def outcomes(self) -> tuple[str, ...]:
        """The names of those that the goal is about, the objective's first."""
        return tuple(dict.fromkeys([self.target, *(limit.outcome for limit in self.limits)]))

    @cached_property
    @internal
    def simulated(self) -> tuple[str, ...]:
        """Those of them that are not known. Each needs a model."""
        return tuple(name for name in self.outcomes if name not in (self.known or ()))

    @property
    @internal
    def is_plain(self) -> bool:
        """Whether it asks only for the best mean of one outcome, as the papers do."""
        return self.top == 1 and not self.constraints

    @property
    @internal
    def rests_on_levels(self) -> bool:
        """Whether a simulated outcome is compared with a number. Pairing cannot help with that."""
        return any(not x.factor and x.outcome in self.simulated for x in self.limits)

    @property
    @internal
    def rests_on_differences(self) -> bool:
        """Whether a simulated outcome is compared between arms."""
        compared = [self.target, *(limit.outcome for limit in self.limits if limit.factor)]
        return any(name in self.simulated for name in compared)

    @property
    @internal
    def deltas(self) -> dict[str, float]:
        """The δ of each of `outcomes`."""
        return {name: self.delta_of(name) for name in self.outcomes}

    @cached_property
    @internal
    def ranges(self) -> dict[str, Range]:
        """The `bounds`, by outcome."""
        if isinstance(self.bounds, Mapping):
            return dict(self.bounds)
        return {} if self.bounds is None else {self.target: self.bounds}

    @internal
    def delta_of(self, outcome: str) -> float:
        """The difference that does not matter in an outcome."""
        if isinstance(self.delta, Mapping):
            return self.delta.get(outcome, 0.0)
        return self.delta if outcome == self.target else 0.0

    @internal
    def prefers_more(self, outcome: str) -> bool:
        """Whether larger values are the good side of one of the goal's outcomes."""
        if outcome == self.target:
            return self.sign > 0
        return next(limit.sign for limit in self.limits if limit.outcome == outcome) > 0

    @internal
    def in_words(self) -> str:
        """Such as "the lowest cost with service >= 0.8"."""
        extreme = "highest" if self.sign > 0 else "lowest"
        wanted = f"the {extreme}" if self.top == 1 else f"the {self.top} arms of {extreme}"
        limits = f" with {' and '.join(self.constraints)}" if self.constraints else ""
        return f"{wanted} {self.target}{limits}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Goal) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __repr__(self) -> str:
        parts = [] if self.objective is None else [repr(self.objective)]
        if self.direction != "maximize":
            parts.append(f"direction={self.direction!r}")
        if self.constraints:
            parts.append(f"constraints={list(self.constraints)}")
        if self.delta:
            parts.append(f"delta={self.delta}")
        if self.top > 1:
            parts.append(f"top={self.top}")
        if self.known:
            parts.append(f"known={{{', '.join(f'{name!r}: ...' for name in self.known)}}}")
        if self.weights is not None:
            parts.append("weights=...")
        if self.guarantee is not None:
            parts.append(f"guarantee={self.guarantee}")
        if self.bounds is not None:
            parts.append(f"bounds={self.bounds}")
        return f"Goal({', '.join(parts)})"

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _content(self) -> Hashable:
        deltas = tuple(self.deltas.values())
        tables = content(self.known), content(self.weights)
        proof = self.guarantee, frozenset(self.ranges.items())
        return self.target, self.direction, self.limits, deltas, self.top, tables, proof

    def _read_bounds(self, given: object) -> Range | Mapping[str, Range] | None:
        if given is None:
            return None
        if isinstance(given, Mapping):
            ranges = {
                as_option("bounds", name, self.simulated): _read_range(f"bounds[{name!r}]", own)
                for name, own in given.items()
            }
            return FrozenMapping(ranges) if ranges else None
        if self.target not in self.simulated:
            raise ValueError(
                f"bounds={brief(given)} is for the objective, and {self.target!r} is known; give a "
                "dict, with the bounds of each simulated outcome under its name."
            )
        return _read_range("bounds", given)


def as_name(argument: str, name: object) -> str:
    """Read the name of an outcome."""
    if not isinstance(name, str):
        raise TypeError(f"{argument} has {brief(name)} for an outcome's name; give text.")
    if not name.strip():
        raise ValueError(f"{argument} has {name!r} for an outcome's name; give some text.")
    return str(name)


def check_goal(goal: object) -> Goal:
    """Refuse anything but a `Goal`."""
    if not isinstance(goal, Goal):
        raise TypeError(f'goal={brief(goal)} is not a Goal; give one, such as Goal("profit").')
    return goal


def check_stated_once(goal: object, **short_ways: object) -> None:
    """Refuse a `goal` beside the arguments that are the short way to write a plain one."""
    if goal is None:
        return
    check_goal(goal)
    for name, value in short_ways.items():
        if value is not None and not isinstance(value, Unstated):
            raise ValueError(
                f"{name}={brief(value)} is given beside a goal, which is the whole question; leave "
                "it out, and give the Goal its `direction` and `delta`."
            )


def _read_constraints(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        given = [given]
    texts = list(given)
    for text in texts:
        parse_constraint(text)
    if isinstance(given, set | frozenset):  # Its order differs between processes, as would a run.
        texts.sort()
    return tuple(map(str, texts))


def _read_delta(given: object, outcomes: tuple[str, ...]) -> float | Mapping[str, float]:
    if not isinstance(given, Mapping | pd.Series):
        return as_bounded("delta", given, allow_low=True)
    deltas = {
        as_option("delta", name, outcomes): as_bounded(f"delta[{name!r}]", value, allow_low=True)
        for name, value in given.items()
    }
    return FrozenMapping(deltas)


def _read_range(name: str, given: object) -> Range:
    ends = as_floats(name, given)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(
            f"{name}={brief(given)} is not a range; give (low, high), finite and with low < high."
        )
    return as_outcome(name, ends[0]), as_outcome(name, ends[1])


def _read_known(given: object) -> Mapping[str, object] | None:
    given = as_pandas(given)
    if given is None:
        return None
    if not isinstance(given, Mapping | pd.DataFrame):
        raise TypeError(
            f'known={brief(given)} has no names; give a dict, such as {{"cost": [...]}}, with a '
            "value per arm or per pair."
        )
    tables = {
        as_name("known", name): frozen_table(f"known[{name!r}]", table)
        for name, table in given.items()
    }
    return FrozenMapping(tables) if tables else None
