"""The values of a trial, whether its simulator returns one number or several by name."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

UNNAMED = "value"
"""The name of an outcome that came as a bare number."""

Values = tuple[float, ...]
"""A number per replication, with NaN for one that failed."""


class NamedValues(Values):
    """A trial's outcomes by name.

    As a tuple it has each replication's first outcome that did not fail. That stands for the
    replication wherever one number must do, so a replication has failed only if all of them have.
    """

    by_name: dict[str, Values]

    @classmethod
    def of(cls, by_name: Mapping[str, Values]) -> Self:
        """From outcomes with equally many replications."""
        named = cls(map(_first_number, zip(*by_name.values(), strict=True)))
        named.by_name = dict(by_name)
        return named

    def __repr__(self) -> str:
        return repr(self.by_name)


def by_name(values: Values) -> dict[str, Values]:
    """The outcomes of a trial; none while it is pending."""
    if isinstance(values, NamedValues):
        return values.by_name
    return {UNNAMED: values} if values else {}


def from_names(outcomes: Mapping[str, Values]) -> Values:
    """The reverse of `by_name`."""
    return outcomes[UNNAMED] if outcomes.keys() == {UNNAMED} else NamedValues.of(outcomes)


def joined(replications: Sequence[Values]) -> Values:
    """A trial from the values of each replication. What one of them lacks has failed there."""
    each = [by_name(values) for values in replications]
    names = dict.fromkeys(name for outcomes in each for name in outcomes)
    lacking = (math.nan,)
    return from_names({name: tuple(x.get(name, lacking)[0] for x in each) for name in names})


def replications(values: Values) -> list[Values]:
    """The reverse of `joined`."""
    outcomes = by_name(values)
    places = range(len(values))
    return [from_names({name: own[j : j + 1] for name, own in outcomes.items()}) for j in places]


def failed_names(values: Values) -> list[str]:
    """The outcomes that are NaN in some replication."""
    return [name for name, own in by_name(values).items() if any(map(math.isnan, own))]


def has_a_number(values: Iterable[float]) -> bool:
    """Whether some replication did not fail."""
    return not all(map(math.isnan, values))


def _first_number(values: Values) -> float:
    return next((value for value in values if not math.isnan(value)), math.nan)
