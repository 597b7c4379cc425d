"""Shared settings. `pytest --device cuda` puts the inputs of the tests on a GPU."""

import gc
from collections import defaultdict

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests put their inputs")


def pytest_configure(config):
    # The tensors are small, and two test workers with two threads each would only contend.
    torch.set_num_threads(1)
    config.addinivalue_line(
        "markers", "diagonal(*names): most combinations of these parameters are slow"
    )


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    grids = defaultdict(list)
    for item in items:
        for marker in item.iter_markers("diagonal"):
            grids[item.function, marker.args].append(item)
    for (_, names), cases in grids.items():
        for case in off_the_diagonal(cases, names):
            case.add_marker(pytest.mark.slow)


def off_the_diagonal(cases, names):
    """All but one in n of a grid of cases, where the shortest of the named axes has n values.

    The rest have every value of every axis, and with three axes, every pair of values.
    """
    points = [[id(case.callspec.params[name]) for name in names] for case in cases]
    axes = [list(dict.fromkeys(values)) for values in zip(*points, strict=True)]
    period = min(map(len, axes))
    return [
        case
        for case, point in zip(cases, points, strict=True)
        if sum(map(list.index, axes, point)) % period
    ]


@pytest.hookimpl(hookwrapper=True)
def pytest_collection():
    # What is imported stays, so the garbage collector need not walk it again and again.
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))
