"""Sending a call to another process, and getting its answer or its error back.

What runs on a worker travels as code and uses only the standard library and cloudpickle. So a plain
simulator never waits for this package and PyTorch to load.
"""

import contextlib
import io
import pickle
import signal
import threading
import traceback
import types
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from functools import cached_property, partial

import cloudpickle

from botorch_crs._utils.pickling import dumps

_Argument = tuple[int | None, object]
"""The key of a recurring object, or else None and the object."""

Reply = tuple[str, object]
"""How a task ended, and its content: the answer if it ran "here", and otherwise a pickle.

This and `_ErrorForms` are plain tuples, because a worker would import a class with named fields.
"""

_ErrorForms = tuple[str, str, str, list[bytes], dict[str, bytes]]
"""An exception's class name, message and traceback; pickles of it, its class and its arguments;
and pickles of its attributes."""

_MOST_ROUTINES_KEPT = 16  # By a worker. So many runs can share an executor at no cost.
_retired: deque[str] = deque(maxlen=4 * _MOST_ROUTINES_KEPT)


class WorkerTraceback(Exception):
    """The cause of an error that was raised on a worker: its traceback there, as text."""


class Routine:
    """A function with its first arguments, such as a simulator: what the tasks of a run share.

    A worker unpickles it once and keeps it, so whatever it caches there lasts for the run.

    Args:
        recurring: Objects that tasks will have among their arguments, to be kept likewise.

    Attributes:
        name: Unique, so that no later run gets this one's simulator.
    """

    def __init__(
        self, function: Callable[..., object], *arguments: object, recurring: Iterable[object] = ()
    ) -> None:
        self.name = uuid.uuid4().hex
        self._function = function
        self._arguments = arguments
        self._recurring = {id(value): value for value in recurring}

    def __call__(self, *arguments: object) -> object:
        return self._function(*self._arguments, *arguments)

    @cached_property
    def pickled(self) -> bytes:
        """Made when the first worker needs it. Threads never do."""
        function = partial(_as_code(self._function), *self._arguments)
        try:
            return dumps(partial(_as_code(_call_with_recurring), function, self._recurring))
        except Exception as error:
            error.add_note(
                "The simulator cannot be sent to a worker. Let it open its files, locks and "
                "connections itself, put it in a module, or give a ThreadPoolExecutor."
            )
            raise

    def abridged(self, arguments: Iterable[object]) -> list[_Argument]:
        """The arguments as the unpickled routine takes them: recurring ones by their key."""
        return [(id(x), None) if id(x) in self._recurring else (None, x) for x in arguments]

    def retire(self) -> None:
        """Let workers drop it when the next routine comes."""
        _retired.append(self.name)


class Task:
    """A call that can be sent anywhere, with lambdas and notebook functions among its arguments.

    Wherever an executor runs it, `open_reply` reads what it returns.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self.routine = function if isinstance(function, Routine) else Routine(function)
        self._arguments = arguments
        self._carries_routine = True

    def without_routine(self) -> "Task":
        """The same call, for a worker that has its routine. Any other replies `lacks_routine`."""
        light = Task(self.routine, *self._arguments)
        light._carries_routine = False
        return light

    def __call__(self) -> Reply:
        return "here", self.routine(*self._arguments)

    def __reduce__(self) -> tuple[object, ...]:
        delivery = (self.routine.pickled, list(_retired)) if self._carries_routine else None
        find_routine = partial(_as_code(_kept_routine), self.routine.name, delivery)
        call = partial(_as_code(_reply), find_routine, *self.routine.abridged(self._arguments))
        return pickle.loads, (dumps(call),)

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # Dask must never answer with the result of an earlier task.


def open_reply(reply: Reply) -> tuple[object, BaseException | None]:
    """The answer of a task, and the error that it raised in another process, if any."""
    origin, content = reply
    if origin == "here":
        return content, None
    assert isinstance(content, bytes)
    try:
        return _Unpickler(io.BytesIO(content)).load()
    except Exception as error:
        error.add_note("A worker's answer could not be unpickled.")
        return None, error


def was_interrupted(reply: Reply) -> bool:
    """Whether Ctrl-C came during the task. It may have ended a program that the task started."""
    origin, _ = reply
    return origin == "interrupted"


def lacks_routine(reply: Reply) -> bool:
    """Whether the task has not run, because it came without a routine that its worker needed."""
    origin, _ = reply
    return origin == "lacks routine"


def _as_code(function: Callable[..., object]) -> Callable[..., object]:
    """cloudpickle sends a function as code if its name does not lead back to it."""
    return types.FunctionType(function.__code__, function.__globals__, closure=function.__closure__)


def _call_with_recurring(
    function: Callable[..., object], recurring: dict[int, object], *arguments: _Argument
) -> object:
    return function(*(value if key is None else recurring[key] for key, value in arguments))


def _kept_routine(
    name: str, delivery: tuple[bytes, list[str]] | None
) -> Callable[..., object] | None:
    """On a worker: the routine of this name. A `delivery` has its pickle, and the retired names.

    Each thread of a worker keeps its own, since a simulator need not be safe for threads.
    """
    kept = vars(threading.current_thread()).setdefault("botorch_crs_routines", {})
    if name not in kept and delivery is not None:
        pickled, retired = delivery
        for old in [*retired, *list(kept)[: 1 - _MOST_ROUTINES_KEPT]]:
            kept.pop(old, None)
        kept[name] = pickle.loads(pickled)
    return kept.get(name)


def _reply(
    find_routine: Callable[[], Callable[..., object] | None], *arguments: object
) -> tuple[str, bytes]:
    """On a worker: call the routine, and pickle its answer or error.

    Many exceptions do not survive pickling, and an executor that meets one reports that in its
    place, or breaks. So each exception, also within an answer, is sent in several forms.
    """

    def pickled(value: object) -> bytes:
        buffer = io.BytesIO()
        try:
            cloudpickle.Pickler(buffer).dump(value)
        except Exception:
            return b""
        return buffer.getvalue()

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, error: object) -> object:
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
    answer = None
    failure = None
    try:
        routine = find_routine()
        if routine is None:
            return "lacks routine", b""
        answer = routine(*arguments)
    except BaseException as error:
        failure = error
    buffer = io.BytesIO()
    Pickler(buffer).dump((answer, failure))
    return "interrupted" if interrupts else "worker", buffer.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, forms: _ErrorForms) -> BaseException:
        name, text, trace, pickles, attributes = forms
        whole, kind, arguments = pickles
        attempts: list[Callable[[], BaseException]] = [
            lambda: pickle.loads(whole),
            lambda: _assemble(pickle.loads(kind), pickle.loads(arguments), attributes),
            lambda: _assemble(pickle.loads(kind), (text,), attributes),
        ]
        rebuilt = []
        for attempt in attempts:
            with contextlib.suppress(Exception):
                error = attempt()
                rebuilt.append((error, str(error)))
        # The best has the original's class and message, and the next best its class.
        ranked = [error for error, message in rebuilt if message == text]
        ranked += [error for error, _ in rebuilt]
        error = ranked[0] if ranked else _assemble(RuntimeError, (f"{name}: {text}",), attributes)
        error.__cause__ = WorkerTraceback(f"\n{trace}")
        return error


def _assemble(
    kind: type[BaseException], arguments: tuple[object, ...], attributes: dict[str, bytes]
) -> BaseException:
    """An exception made without its `__init__`, with those attributes that can be unpickled."""
    error = kind.__new__(kind, *arguments)
    error.args = arguments
    for name, value in attributes.items():
        with contextlib.suppress(Exception):
            vars(error)[name] = pickle.loads(value)
    return error
