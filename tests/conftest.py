"""Shared settings. `pytest --device cuda` puts the inputs of the tests on a GPU."""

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


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))
