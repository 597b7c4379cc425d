"""Argument checks. Each error names the argument, its value and the remedy."""

import difflib
import importlib
import inspect
import math
import numbers
import re
import reprlib
import warnings
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.foreign import as_pandas

SIZE_LIMIT = 10**6
"""The most of anything that is held item by item: arms, contexts, points, trials asked at once."""

LARGEST_OUTCOME = 1e150
"""Beyond this, squares overflow."""

IF_ASYNC = (
    "Give a plain function, such as lambda *trial: asyncio.run(simulate(*trial)), or await your "
    "simulator between `ask` and `tell`."
)

_STATISTIC = re.compile(
    r"(?<![a-z])(mean|average|avg|median|estimate|mu|se|sem|sd|std|stdev|stddev|stderr|err|error"
    r"|sigma|var|variance|count|min|max)(?![a-z])"
)
_RUN = (
    "run|rep|replicat(e|ion)|repeat|trial|seed|sample|draw|fold|split|iter(ation)?|sim(ulation)?"
    "|episode|obs|day|week|month|year|cust(omer)?|patient|user|case"
)
_NUMBERED_RUN = re.compile(rf"({_RUN})?[-_/:# \d]*\d")
_NAMES_OF_MEASURES = re.compile(
    r".*(metric|measure|outcome|output|variable|kpi|stat|item|name|key).*"
)
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


def brief(value: object) -> str:
    """A `repr` that is short enough for an error message."""
    return _BRIEF.repr(value)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line, however deep in the package it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("botorch_crs."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def is_number(value: object) -> bool:
    """Whether `value` is one real number. Text never is."""
    return isinstance(value, numbers.Real | np.bool_ | Decimal) and not isinstance(
        value, np.timedelta64
    )


def names_of(value: object) -> list[Hashable] | None:
    """The names of the parts of a dict, Series, data frame, record or named tuple; else None."""
    if isinstance(value, Mapping | pd.Series):
        return list(value.keys())
    if isinstance(value, np.ndarray | np.void):
        return list(value.dtype.names or ()) or None
    if isinstance(value, tuple):
        return list(getattr(value, "_fields", ())) or None
    return list(value.columns) if hasattr(value, "columns") and hasattr(value, "shape") else None


def as_floats(name: str, value: object) -> NDArray[np.float64]:
    """Copy real numbers of any shape into a float64 array, without parsing text."""
    value = as_pandas(value)
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach().to("cpu", torch.float64, copy=True).contiguous().numpy()
    if isinstance(value, range) and value[SIZE_LIMIT:]:
        raise ValueError(f"{name}={value} is too large; give at most {SIZE_LIMIT:,} numbers.")
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        value = [as_floats(name, item) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name}={brief(value)} is ragged; give rows of equal length.") from None
    if array.dtype == object:
        cells = [math.nan if cell is pd.NA else cell for cell in map(as_pandas, array.flat)]
        if all(map(is_number, cells)):
            return np.array(cells, dtype=np.float64).reshape(array.shape)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, order="C")
    awaitables = [cell for cell in array.flat if inspect.isawaitable(cell)]
    if awaitables:
        for coroutine in filter(inspect.iscoroutine, awaitables):
            coroutine.close()  # Or Python would warn of it, beside this error.
        raise TypeError(
            f"{name} is yet to be awaited, so it comes from an async function. {IF_ASYNC}"
        )
    raise TypeError(f"{name}={brief(value)} is not numeric; give real numbers.")


def as_samples(name: str, value: Any) -> NDArray[np.float64]:
    """Read replications of one outcome. Numbers with names, such as mean and sem, are not that."""
    array = as_floats(name, value)
    record = value
    while isinstance(record, list | tuple) and len(record) == 1:
        record = record[0]
    record = as_pandas(record)
    if isinstance(record, pd.DataFrame):
        record = record.squeeze()
    names = names_of(record) if array.squeeze().ndim == 1 else None
    if not names or not _may_name_outcomes(names):
        return array
    found = f"{name} has the parts {brief(names)}"
    remedy = "Give the one that is the outcome, or the replications as a plain list."
    text = " ".join(map(str, names)).lower()
    if isinstance(record, tuple) or _STATISTIC.search(text):
        raise ValueError(f"{found}, which are not replications of one outcome. {remedy}")
    if not _name_replications(record.index):
        warn(f"{found}, and each is taken as a replication. {remedy}")
    return array


def _name_replications(index: pd.Index) -> bool:
    """Whether labels say so, as "run 1" and "run 2" do, and "p50" and "p95" do not."""
    if index.name is not None and not _NAMES_OF_MEASURES.fullmatch(str(index.name).lower()):
        return True
    return all(_NUMBERED_RUN.fullmatch(str(label).lower()) for label in index)


def _may_name_outcomes(names: list[Hashable]) -> bool:
    """Whether labels are text, or the levels of quantiles."""
    are_levels = all(isinstance(label, float) and 0 < label < 1 for label in names)
    return are_levels or any(isinstance(label, str | tuple) for label in names)


def as_number(name: str, value: object) -> float:
    """Read one real number, which may be wrapped in an array or a tensor."""
    if isinstance(value, float):
        return float(value)
    array = as_floats(name, value)
    if array.size != 1:
        raise ValueError(f"{name}={brief(value)} has {array.size} elements; give one number.")
    return array.item()


def as_outcome(name: str, value: object) -> float:
    """Read one simulator output. NaN passes, for the caller to treat as a failure."""
    number = as_number(name, value)
    if abs(number) > LARGEST_OUTCOME:
        raise ValueError(
            f"{name}={number} is infinite or too large; give a finite number below 1e150, "
            "or NaN for a run that failed."
        )
    return number


def as_integer(name: str, value: Any, minimum: int = 0) -> int:
    """Read a whole number of at least `minimum`. 1e4 counts as one, True does not."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not is_number(value) or isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={brief(value)} is not an integer; give a whole number.")
    if not minimum <= value < math.inf or value != int(value):
        raise ValueError(f"{name}={value} is not valid; give a whole number of at least {minimum}.")
    return int(value)


def as_bounded(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, allow_low: bool = False
) -> float:
    """Read a number strictly between `low` and `high`, or equal to `low` if that is allowed."""
    number = as_number(name, value)
    if not (low < number < high or (allow_low and number == low)):
        interval = f"{'[' if allow_low else '('}{low:g}, {high:g})"
        raise ValueError(f"{name}={number:g} is out of range; give a number in {interval}.")
    return number


def as_flag(name: str, value: object) -> bool:
    """Read True or False. Text such as "minimize" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={brief(value)} is not a boolean; give True or False.")
    return bool(value)


def as_flag_or_bit(name: str, value: object) -> bool:
    """As `as_flag`, for the arguments where release 0.2 also took None, 0, 1 or a tensor."""
    if value is None:
        return False
    scalar = value.item() if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 else value
    if is_number(scalar) and scalar in (0, 1):
        return bool(scalar)
    return as_flag(name, value)


def as_option(name: str, value: object, options: Iterable[str]) -> str:
    """Read one of a few names."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{name}={brief(value)} is unknown; use one of {', '.join(map(repr, known))}.{hint}"
    )


def is_maximizing(direction: object) -> bool:
    """Read the `direction` argument."""
    return as_option("direction", direction, ("maximize", "minimize")) == "maximize"


def as_grid(
    name: str, value: object, shape: tuple[int, ...], device: torch.device, *, signed: bool = False
) -> Tensor:
    """Read a finite scalar or `K x C` table into a float64 tensor of `shape`, `... x K x C`."""
    array = as_floats(name, value)
    if array.ndim and array.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or a table of shape {shape[-2:]} "
            "with a row per arm and a column per context."
        )
    wrong = ~np.isfinite(array) | ((array < 0) & (not signed))
    if wrong.any():
        allowed = "finite numbers" if signed else "finite numbers that are not negative"
        raise ValueError(f"{name} contains {array[wrong][0]}; give {allowed}.")
    return torch.as_tensor(array, device=device).expand(shape).clone()


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which is in the {extra!r} extra. "
            f'In a clone of botorch_crs, run: pip install ".[{extra}]"'
        ) from error
