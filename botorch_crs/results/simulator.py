"""Calling a user's simulator."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from botorch_crs._utils.checks import IF_ASYNC, brief
from botorch_crs.space.labels import Label

Simulator = Callable[..., Any]
"""`simulate(arm, context, rng)`, or if it is vectorized, `simulate(arm, context, rng, size)`.
With pools, it takes an item or a list of them in place of those last arguments."""

Catch = tuple[type[Exception], ...]
Outcome = tuple[object, str | None]
"""What a simulator returned, or NaN and the message of its error. It is a plain tuple, since a
worker makes it without this package."""


def attempt(
    simulate: Simulator,
    vectorized: bool,
    catch: Catch,
    arm: Label,
    context: Label,
    size: int,
    source: int | np.random.Generator | list[Label],
) -> Outcome:
    """Run a trial from its seed, its generator, or the list of its items. A worker can do so
    without importing this package."""
    calls: Iterable[tuple[object, ...]]
    if isinstance(source, list):
        calls = [(source,)] if vectorized else zip(source, strict=True)
    else:
        rng = np.random.default_rng(source)
        calls = [(rng, size)] if vectorized else [(rng,)] * size
    outputs = []
    message = None
    for arguments in calls:
        try:
            outputs.append(simulate(arm, context, *arguments))
        except catch as error:
            outputs.append(math.nan)
            message = f"{type(error).__name__}: {error}"
    return outputs if len(outputs) > 1 else outputs[0], message


def check_simulator(simulate: Simulator, vectorized: bool, *, on_items: bool = False) -> None:
    """Refuse a simulator that cannot take its arguments."""
    names = ["arm", "context", "rng", "size"][: 3 + vectorized]
    if on_items:
        names[2:] = ["items" if vectorized else "item"]
    arguments = ", ".join(names)
    if not callable(simulate):
        raise TypeError(f"simulate={brief(simulate)} is not callable; give simulate({arguments}).")
    if any(map(inspect.iscoroutinefunction, (simulate, type(simulate).__call__))):
        raise TypeError(f"simulate={brief(simulate)} is an async function. {IF_ASYNC}")
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may not tell.
        return
    try:
        signature.bind(*names)
    except TypeError as error:
        raise TypeError(
            f"With vectorized={vectorized}, simulate is called with ({arguments}), but "
            f"it takes {signature}: {error}. Change its arguments, or `vectorized`."
        ) from None


def read_catch(catch: object) -> Catch:
    """The argument `catch`."""
    kinds = tuple(catch) if isinstance(catch, list | tuple | set | frozenset) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch={brief(catch)} is not usable; give subclasses of Exception, such as "
            "catch=(ValueError,)."
        )
    return kinds
