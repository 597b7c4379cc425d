"""Pickling a notebook's code for another process, with the caches that cloudpickle cannot send."""

import functools
import io
import operator
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle

_CachedFunction = type(functools.cache(len))


def dumps(value: object) -> bytes:
    """As `cloudpickle.dumps`. A function that `functools` caches arrives with an empty cache."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> object:
        if isinstance(value, _CachedFunction) and not _can_be_imported(value):
            attributes = dict(vars(value))
            parameters = attributes.pop("cache_parameters")()
            decorator = _Call(functools.lru_cache, parameters["maxsize"], parameters["typed"])
            return operator.call, (decorator, value.__wrapped__), attributes
        if type(value) is functools.cached_property:  # In Python 3.11 it holds a lock.
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


class _Call:
    """Is unpickled as what the call returns."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function = function
        self._arguments = arguments

    def __reduce__(self) -> tuple[object, ...]:
        return self._function, self._arguments


def _can_be_imported(function: Callable[..., object]) -> bool:
    """Whether another process finds it by its name, which is all that pickle would send."""
    module = function.__module__
    sent_as_code = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    if any(f"{module}.".startswith(f"{name}.") for name in sent_as_code):
        return False
    try:
        return operator.attrgetter(function.__qualname__)(sys.modules[module]) is function
    except (AttributeError, KeyError):
        return False
