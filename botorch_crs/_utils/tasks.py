"""Sending a call to another process, and getting its answer or its error back.

What runs on a worker travels as code and uses only the standard library and cloudpickle. So a plain
simulator never waits for this package and PyTorch to load.
"""

import contextlib
import importlib.util
import io
import pickle
import signal
import traceback
import types
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any


class WorkerTraceback(Exception):
    """The cause of an error that was raised on a worker: its traceback there, as text."""


class Task:
    """A call that can be sent anywhere, with lambdas and notebook functions among its arguments.

    Wherever an executor runs it, `open_reply` reads what it returns.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self) -> tuple[Any, ...]:
        return "here", self._function(*self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if importlib.util.find_spec("cloudpickle") is None:
            return partial, (_reply, pickle.Pickler, self._function, *self._arguments)
        import cloudpickle

        # cloudpickle sends a function as code if its name does not lead back to it.
        reply, function = (
            types.FunctionType(each.__code__, each.__globals__, closure=each.__closure__)
            for each in (_reply, self._function)
        )
        call = partial(reply, cloudpickle.Pickler, function, *self._arguments)
        return pickle.loads, (cloudpickle.dumps(call),)

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # Dask must never answer with the result of an earlier task.


def open_reply(reply: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
    """The answer of a task, and the error that it raised in another process, if any."""
    origin, content = reply
    if origin == "here":
        return content, None
    try:
        return _Unpickler(io.BytesIO(content)).load()
    except Exception as error:
        error.add_note("A worker's answer could not be unpickled.")
        return None, error


def was_interrupted(reply: tuple[Any, ...]) -> bool:
    """Whether Ctrl-C came during the task. It may have ended a program that the task started."""
    return reply[0] == "interrupted"


def _reply(pickler: Any, function: Callable[..., Any], *arguments: Any) -> tuple[str, bytes]:
    """On a worker: call the function, and pickle its answer or error.

    Many exceptions do not survive pickling, and an executor that meets one reports that in its
    place, or breaks. So each exception, also within an answer, is sent in several forms.
    """

    def pickled(value: Any) -> bytes:
        try:
            pickler(buffer := io.BytesIO()).dump(value)
        except Exception:
            return b""
        return buffer.getvalue()

    class Pickler(pickler):
        def persistent_id(self, error: Any) -> Any:
            if not isinstance(error, BaseException):
                return None
            text = ""
            with contextlib.suppress(Exception):
                text = str(error)
            return (
                type(error).__qualname__,
                text,
                "".join(traceback.format_exception(error)),
                [pickled(part) for part in (error, type(error), error.args)],
                {name: pickled(value) for name, value in vars(error).items()},
            )

    interrupts = getattr(signal.getsignal(signal.SIGINT), "received", [])
    interrupts.clear()
    try:
        outcome: tuple[Any, Any] = function(*arguments), None
    except BaseException as error:
        outcome = None, error
    Pickler(buffer := io.BytesIO()).dump(outcome)
    return "interrupted" if interrupts else "worker", buffer.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, forms: Any) -> BaseException:
        name, text, trace, (whole, kind, arguments), attributes = forms
        attempts: list[Callable[[], BaseException]] = [
            lambda: pickle.loads(whole),
            lambda: _assemble(pickle.loads(kind), pickle.loads(arguments), attributes),
            lambda: _assemble(pickle.loads(kind), (text,), attributes),
        ]
        rebuilt = []
        for attempt in attempts:
            with contextlib.suppress(Exception):
                rebuilt.append((error := attempt(), str(error)))
        # The best has the original's class and message, and the next best its class.
        ranked = [error for error, message in rebuilt if message == text]
        ranked += [error for error, _ in rebuilt]
        error = ranked[0] if ranked else _assemble(RuntimeError, (f"{name}: {text}",), attributes)
        error.__cause__ = WorkerTraceback(f"\n{trace}")
        return error


def _assemble(
    kind: type[BaseException], arguments: tuple[Any, ...], attributes: dict[str, bytes]
) -> BaseException:
    """An exception made without its `__init__`, with those attributes that can be unpickled."""
    error = kind.__new__(kind, *arguments)
    error.args = arguments
    for name, value in attributes.items():
        with contextlib.suppress(Exception):
            vars(error)[name] = pickle.loads(value)
    return error
