"""Finding the named outcomes in what a simulator returns, or a user tells."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from botorch_crs._utils.checks import brief, is_number, names_of
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.labels import nearest_label

Parts = dict[str, object]
"""By name, an outcome's value or its replications, as they were given."""


def outcomes_in(argument: str, value: object, needed: Sequence[str]) -> Parts:
    """All outcomes of a value, which must have those that are `needed`.

    If that is only the unnamed one, anything is taken for it that has no part of its name.
    """
    if is_failure(value):
        return dict.fromkeys(needed, value)
    if list(needed) != [UNNAMED]:
        return _check_has(argument, value, _named_parts(argument, value, needed), needed)
    first = value[0] if isinstance(value, list) and value else value
    if isinstance(first, Mapping) and UNNAMED not in first:
        raise TypeError(
            f"{argument}={brief(value)} is not numeric; give real numbers. For outcomes with "
            'names, give a goal that says which is the objective, such as goal=Goal("profit").'
        )
    has_names = isinstance(first, Mapping) or (isinstance(value, list) and is_failure(first))
    return (has_names and _named_parts(argument, value, needed)) or {UNNAMED: value}


def _named_parts(argument: str, value: Any, needed: Sequence[str]) -> Parts | None:
    """Those of a dict, Series, named tuple, dataclass, record or table, or of a list of
    replications of that kind. None for numbers without names."""
    if type(value) in (list, tuple):
        return _of_replications(argument, value, needed)
    value = value if isinstance(value, dict) else as_pandas(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    names = names_of(value)
    if not names or not any(isinstance(name, str) for name in names):
        return None
    texts = [str(name) for name in names if isinstance(name, str) and name.strip()]
    if len(set(texts)) < len(names):
        raise ValueError(
            f"{argument} has the outcomes {brief(names)}; give each a name of its own, as text."
        )
    items = value if isinstance(value, tuple) else (value[name] for name in names)
    return dict(zip(texts, items, strict=True))


def is_failure(value: Any) -> bool:
    """Whether `value` is NaN alone, or a sequence of nothing else, which needs no names."""
    if isinstance(value, Tensor):
        return bool(value.isnan().all())
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and bool(np.isnan(value).all())
    items = value if type(value) in (list, tuple) else [value]
    return all(is_number(item) and math.isnan(item) for item in items)


def _check_has(argument: str, value: object, parts: Parts | None, needed: Sequence[str]) -> Parts:
    """Refuse a value that lacks an outcome which the goal needs."""
    if parts is None:
        example = ", ".join(f"{name!r}: ..." for name in needed)
        raise TypeError(
            f"{argument}={brief(value)} has no names, and the study needs {brief(list(needed))}; "
            f"give a dict, such as {{{example}}}."
        )
    for name in needed:
        if name not in parts:
            raise ValueError(
                f"{argument}={brief(value)} has no outcome {name!r}, which the study needs. "
                f"{nearest_outcome(name, parts, needed)}Mend the name, or give NaN if it failed."
            )
    return parts


def nearest_outcome(name: str, present: Collection[str], taken: Collection[str] = ()) -> str:
    """A sentence on the name that may have been meant, or none."""
    others = [other for other in present if other not in taken] or list(present)
    return f"The nearest is {nearest_label(name, others)!r}. " if others else ""


def _of_replications(
    argument: str, replications: Sequence[object], needed: Sequence[str]
) -> Parts | None:
    """A replication has failed in each outcome that it lacks. NaN alone lacks them all."""
    each = [None if is_number(x) else _named_parts(argument, x, needed) for x in replications]
    if all(parts is None for parts in each):
        return None
    for replication, parts in zip(replications, each, strict=True):
        if not is_failure(replication):
            _check_has(f"One replication of {argument}", replication, parts, needed)
    names = dict.fromkeys(name for parts in each for name in parts or ())
    return {name: [(parts or {}).get(name, math.nan) for parts in each] for name in names}
