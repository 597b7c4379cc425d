"""Reading what a trial gave: one number, or several by name, for each of its replications."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from botorch_crs._utils.checks import as_floats, as_outcome, as_samples, brief, is_number
from botorch_crs.goals.goal import Goal
from botorch_crs.models import GridModel
from botorch_crs.observations.named_input import is_failure, outcomes_in
from botorch_crs.observations.outcomes import UNNAMED, Values, by_name, from_names


class OutcomeReader(NamedTuple):
    """Checks values against a study's goal and models. NaN passes, as a failure.

    Attributes:
        models: By simulated outcome.
        stored: The names of the outcomes that the study has had, in order.
        cost: The outcome that reports what a replication cost, if any.
    """

    goal: Goal
    models: Mapping[str, GridModel]
    stored: Collection[str]
    cost: str | None = None

    @property
    def names(self) -> list[str]:
        """Those that are stored or needed, in the order that every trial lists them in."""
        return list(dict.fromkeys([*self.stored, *self._of_a_trial]))

    @property
    def _of_a_trial(self) -> tuple[str, ...]:
        """Those that a trial must have. Added data may lack their cost."""
        needed = self.goal.simulated
        return needed if self.cost is None or self.cost in needed else (*needed, self.cost)

    def trial(self, value: object, size: int, argument: str) -> Values:
        """The outcomes of a trial of `size` replications. One NaN stands for the failure of all."""
        needed = self._of_a_trial
        if size == 1 and isinstance(value, float) and needed == (UNNAMED,):
            return (self.number(UNNAMED, value, argument),)
        parts = outcomes_in(argument, value, needed)
        outcomes = {}
        for name, part in parts.items():
            if self._holds_for_all(name, part):
                part = [part] * size
            outcomes[name] = self._replications(name, part, size, _part_of(argument, name, parts))
        return self.in_order(outcomes)

    def series(self, value: object) -> list[Values]:
        """The outcomes of any number of trials of one replication."""
        parts = outcomes_in("value", value, self.goal.simulated)
        columns = {}
        for name, part in parts.items():
            argument = _part_of("value", name, parts)
            values = as_samples(argument, part)
            if values.squeeze().ndim > 1:
                raise ValueError(
                    f"{argument} has shape {values.shape}; give one number, or a sequence of them."
                )
            columns[name] = [self.number(name, x, argument) for x in values.ravel().tolist()]
        longest = max(map(len, columns.values()))
        for name, part in parts.items():
            if self._holds_for_all(name, part):
                columns[name] *= longest
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"value has outcomes of the lengths {brief(lengths)}; give each as many values, "
                "with NaN for those that are missing."
            )
        rows = zip(*columns.values(), strict=True)
        return [self.row(dict(zip(columns, row, strict=True))) for row in rows]

    def number(self, name: str, value: object, argument: str) -> float:
        """One value of an outcome, which its model must be able to take."""
        number = as_outcome(argument, value)
        if name in self.models and not math.isnan(number):
            self._check_modelled(name, number, argument)
        self._check_cost(name, number, argument)
        return number

    def row(self, numbers: Mapping[str, float]) -> Values:
        """The values of a trial of one replication."""
        return self.in_order({name: (number,) for name, number in numbers.items()})

    def in_order(self, outcomes: Mapping[str, Values]) -> Values:
        """The values of a trial. With one order, the same outcome stands for every trial."""
        if len(outcomes) == 1:
            return from_names(outcomes)
        first = {name: outcomes[name] for name in self.names if name in outcomes}
        return from_names(first | dict(outcomes))

    def check(self, values: Values, argument: str) -> None:
        """Refuse values that were read before, if these models cannot take them."""
        outcomes = by_name(values)
        for name in self.models:
            for value in outcomes.get(name, ()):
                self.number(name, value, _part_of(argument, name, outcomes))

    def _check_modelled(self, name: str, number: float, argument: str) -> None:
        self.models[name].check_outcome(argument, number)
        low, high = self.goal.ranges.get(name, (-math.inf, math.inf))
        if not low <= number <= high:
            raise ValueError(
                f"{argument}={number!r} is outside the goal's bounds, from {low:g} to {high:g}; "
                "mend the value, or give bounds that hold for every run."
            )

    def _check_cost(self, name: str, number: float, argument: str) -> None:
        if name == self.cost and number < 0:
            raise ValueError(f"{argument}={number:g} is a trial's cost; give 0 or more.")

    def _holds_for_all(self, name: str, part: object) -> bool:
        """Whether one number stands for all replications: NaN, or that of a known outcome."""
        return is_number(part) and (name in (self.goal.known or ()) or is_failure(part))

    def _replications(self, name: str, value: object, size: int, argument: str) -> Values:
        if size == 1 and isinstance(value, float):
            return (self.number(name, value, argument),)
        values = as_samples(argument, value) if size > 1 else as_floats(argument, value)
        if not values.ndim and np.isnan(values):
            return (math.nan,) * size
        if values.size != size or values.squeeze().ndim > 1:
            wanted = "one number" if size == 1 else "one number per replication"
            found = f"has {values.size} elements, in the shape {values.shape}"
            raise ValueError(
                f"{argument}={brief(value)} {found if values.ndim else 'is one number'}, and the "
                f"trial has size={size}; give {wanted}."
            )
        numbers = values[~np.isnan(values)]
        as_outcome(argument, max(numbers.min(initial=0), numbers.max(initial=0), key=abs))
        self._check_cost(name, numbers.min(initial=0), argument)
        if name in self.models:
            for number in numbers.tolist():
                self._check_modelled(name, number, argument)
        return tuple(values.ravel().tolist())


def _part_of(argument: str, name: str, parts: Collection[str]) -> str:
    return argument if name == UNNAMED and len(parts) == 1 else f"{argument}[{name!r}]"
