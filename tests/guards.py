"""Tests that show a heuristic at work."""

import functools
import inspect

import pytest

from benchmarks.heuristics import switched_off


def guards(name):
    """The test must pass, and must fail an assertion once the heuristic is switched off."""

    def decorate(test):
        @functools.wraps(test)
        def both_ways(*arguments, **fixtures):
            test(*arguments, **fixtures)
            undecorated = inspect.unwrap(test)  # It may guard other heuristics too.
            with switched_off(name), pytest.raises(AssertionError):
                undecorated(*arguments, **fixtures)

        return both_ways

    return decorate
