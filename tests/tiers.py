"""Which cases of a test are in the default run. For grids, see `diagonal` in conftest.py."""

import pytest


def slow_but(cases, *default):
    """The cases as parameters, of which all but the `default` ones are slow."""
    assert all(case in cases for case in default)
    return [x if x in default else pytest.param(x, marks=pytest.mark.slow) for x in cases]
