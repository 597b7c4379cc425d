"""Which cases of a test are in the default run. For grids, see `diagonal` in conftest.py."""

import pandas as pd
import pytest


def slow_but(cases, *default):
    """The cases as parameters, of which all but the `default` ones are slow."""
    assert all(case in cases for case in default)
    return [x if x in default else pytest.param(x, marks=pytest.mark.slow) for x in cases]


def xfail_on_pandas_2(request):
    """For a test that stores a moment in a named time zone."""
    reason = "pandas 2 gives named time zones as pytz's, which a study's file does not hold"
    request.applymarker(pytest.mark.xfail(pd.__version__.startswith("2."), reason=reason))
