"""Errors on their way back from a worker. A pickled task stands for one in another process."""

import pickle
import subprocess
import threading

import pytest

from botorch_crs._utils.tasks import Task, open_reply


class TwoArguments(Exception):
    def __init__(self, solver, step):
        super().__init__(f"{solver} at {step}")
        self.step = step


class Reworded(Exception):
    """Pickle would call it with its own message, and so word that twice."""

    def __init__(self, step):
        super().__init__(f"failed at {step}")


class OwnText(Exception):
    def __init__(self, *, code):
        self.code, self.handle = code, threading.Lock()

    def __str__(self):
        return f"code {self.code}"


class Missing(OSError):
    def __init__(self, name, folder):
        super().__init__(2, f"no {name} in {folder}")


ERRORS = {
    "plain": lambda: KeyError("x"),
    "two arguments": lambda: TwoArguments("newton", 7),
    "reworded": lambda: Reworded(7),
    "own text": lambda: OwnText(code=3),
    "os": lambda: Missing("mesh", "runs"),
    "program": lambda: subprocess.CalledProcessError(1, "solver"),
    "exit": lambda: SystemExit(4),
}


def sent(function):
    reply = pickle.loads(pickle.dumps(Task(function)))()
    return open_reply(pickle.loads(pickle.dumps(reply)))


@pytest.mark.parametrize("make", ERRORS.values(), ids=ERRORS)
def test_an_error_keeps_its_class_message_and_plain_attributes(make):
    def fail():
        raise make()

    raised, (_, returned) = sent(fail)[1], sent(lambda: (1, make()))[0]
    expected = {name: value for name, value in vars(make()).items() if name != "handle"}
    for error in (raised, returned):
        assert (type(error), str(error), vars(error)) == (type(make()), str(make()), expected)
    assert "in fail" in str(raised.__cause__)


def test_an_error_whose_class_cannot_travel_keeps_its_name_and_message():
    def fail():
        raise type("Bound", (Exception,), {"lock": threading.Lock()})("the licence expired")

    _, error = sent(fail)
    assert (type(error), str(error)) == (RuntimeError, "Bound: the licence expired")
