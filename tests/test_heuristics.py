"""Each switch of `benchmarks.heuristics` reaches the library, and leaves no trace."""

import numpy as np
import pytest
import torch

from benchmarks.heuristics import HEURISTICS, Heuristic, switched_off
from benchmarks.needs import NEEDS
from botorch_crs.models.noise import covariance, shrinkage
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams


def tables():
    """Outcomes by stream, arm and context, with NaN for those that were not run."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape)

    def with_gaps(values, share):
        return np.where(rng.random(values.shape) < share, np.nan, values)

    events = 50.0 * (rng.random((25, 3, 8)) < 0.06)
    yield events[:8]
    yield events + 0.01 * normal(25, 3, 8)
    # Events of one arm, beside quiet arms with fewer samples.
    unequal = 50.0 * (rng.random((25, 3, 8)) < 0.06) + normal(25, 3, 8) * np.logspace(-3, 0, 8)
    unequal[5:, 1:] = np.nan
    yield unequal
    one_event = normal(25, 2, 3)
    one_event[0, 0, 0] = 50.0
    yield one_event
    # Arms that move together, and seldom meet.
    yield with_gaps(normal(12, 1, 3) + 0.1 * normal(12, 7, 3), 0.6)
    # Each two arms meet on streams of their own, with correlations that no three arms can have.
    signs = np.repeat([[1, 1, np.nan], [np.nan, 1, 1], [1, np.nan, -1]], 15, axis=0)
    yield signs[..., None] * normal(45, 1, 1) + 0.3 * normal(45, 3, 1)
    # A steep noise, with replicates at the quiet end alone.
    steep = normal(6, 3, 10) * np.logspace(0, 5, 10)
    steep[1:, :, 4:] = np.nan
    yield steep
    yield normal(4, 3, 6) * np.logspace(0, 3, 6)
    # One stream in each of many contexts, and an arm without data.
    single = normal(1, 1, 40) + normal(1, 3, 40)
    single[:, 2] = np.nan
    yield single
    # Normal noise whose spread between arms, or between pairs, is hard to tell from none.
    for spread in np.linspace(0.1, 0.9, 5):
        yield normal(4, 2, 6) * np.exp([[0.0], [spread]])
        yield normal(4, 3, 3) * np.exp(spread * normal(3, 3))


def recorded(values):
    statistics = Statistics(values.shape[1:], torch.device("cpu"))
    streams = Streams(values.shape[1:], torch.device("cpu"))
    observations = [
        Observation(arm, context, (values[stream, arm, context].item(),), stream)
        for stream, arm, context in np.argwhere(~np.isnan(values)).tolist()
    ]
    statistics.extend(observations)
    streams.extend(observations)
    return statistics, streams


def estimates(statistics, streams):
    """All that the estimators of the noise make of some data, in one vector."""
    contexts = statistics.count.shape[-1]
    positions = torch.linspace(-0.5, 0.5, contexts, dtype=torch.float64, device="cpu")[:, None]
    arms = shrinkage.arm_moments(statistics)
    prior = shrinkage.fit_noise_prior(statistics.moments, arms.variance, positions)
    signal = shrinkage.signal_share(statistics, prior.level)
    noise = covariance.noise_covariance(streams, statistics, 1.0, None)
    return torch.cat([part.flatten() for part in (*arms, *prior, signal, noise)])


@pytest.fixture(scope="module")
def cases():
    data = [recorded(values) for values in tables()]
    return [(each, estimates(*each)) for each in data]


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_switch_changes_an_estimate_until_it_is_undone(name, cases):
    for data, before in cases:
        with switched_off([name]):
            without = estimates(*data)
        assert without.isfinite().all()
        if not torch.allclose(without, before, rtol=1e-6, atol=0):
            assert torch.equal(estimates(*data), before)
            return
    pytest.fail("Nothing changed.")


def test_every_heuristic_has_a_problem_and_every_problem_a_heuristic():
    assert {heuristic.problem for heuristic in HEURISTICS.values()} == set(NEEDS)


def register(monkeypatch, **replacements):
    patches = {f"{shrinkage.__name__}.{name}": new for name, new in replacements.items()}
    monkeypatch.setitem(HEURISTICS, "new", Heuristic("new", "nothing", patches, "equal noise"))


def test_a_missing_target_is_an_error_that_leaves_no_patch(monkeypatch):
    register(monkeypatch, _TAIL_ALLOWANCE=0.0, _renamed=None)
    with pytest.raises(AttributeError, match="_renamed"), switched_off(["new"]):
        pass
    assert shrinkage.caution(1.0, 3.0) > 1


def test_a_patch_reaches_the_modules_that_imported_its_target(monkeypatch):
    original = shrinkage.caution
    register(monkeypatch, caution=min)
    with switched_off(["new"]):
        assert shrinkage.caution is covariance.caution is min
    assert shrinkage.caution is covariance.caution is original
