"""A large initial design runs in bulk, and must be the one that single trials would give."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_crs as crs
from botorch_crs._utils.generators import default_generators
from botorch_crs.study import runner


@pytest.fixture(autouse=True)
def small_designs_count_as_large(monkeypatch):
    monkeypatch.setattr(runner, "_LARGE_DESIGN", 100)
    monkeypatch.setattr(runner, "_BULK_SECONDS", math.inf)


def new_study():
    study = crs.Study(crs.Space(10, 30), seed=0)
    study.add(3, 4, 0.5)
    return study


def sound(arm, context, rng):
    return rng.normal(arm * context, 10)


def flaky(arm, context, rng):
    if context > 20 and rng.random() < 0.1:
        raise ZeroDivisionError("no luck")
    return sound(arm, context, rng)


def one_at_a_time(simulate):
    study = new_study()
    study.optimize(simulate, 700, catch=ZeroDivisionError, callbacks=[lambda *_: None])
    return study


def assert_alike(study, other):
    assert study.trials_frame().equals(other.trials_frame())
    assert torch.equal(study.result().variance, other.result().variance)


@pytest.mark.parametrize("simulate", [sound, flaky])
def test_trials_and_posterior_are_those_of_single_trials(simulate):
    study, pending = new_study(), []

    def watched(*arguments):
        pending.append(len(study.pending_trials()))
        return simulate(*arguments)

    study.optimize(watched, 700, catch=ZeroDivisionError)
    assert max(pending) > 1
    assert_alike(study, one_at_a_time(simulate))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_error_keeps_every_outcome_and_the_run_resumes(error):
    study, calls = new_study(), itertools.count()

    def breaks(*arguments):
        if next(calls) == 200:
            raise error
        return sound(*arguments)

    with pytest.raises(error):
        study.optimize(breaks, 700)
    assert study.result().counts.sum() == 201
    study.optimize(sound, 700)
    assert_alike(study, one_at_a_time(sound))


def test_a_slow_simulator_is_told_of_trial_by_trial(monkeypatch):
    monkeypatch.setattr(runner, "_BULK_SECONDS", -1.0)
    study = new_study()
    study.optimize(lambda arm, context, rng: len(study.pending_trials()), 600)
    assert study.trials_frame().value.max() == 1


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(0, 2**64 - 1), min_size=1, max_size=5))
def test_the_generators_are_numpys(seeds):
    for seed, ours in zip(seeds, default_generators(seeds), strict=True):
        theirs = np.random.default_rng(seed)
        assert ours.bit_generator.state == theirs.bit_generator.state
        assert ours.spawn(2)[1].random() == theirs.spawn(2)[1].random()
        assert pickle.loads(pickle.dumps(ours)).random() == theirs.random()


def test_numbers_go_on_after_the_first_trial_in_bulk_has_raised():
    study = new_study()
    with pytest.raises(ZeroDivisionError):
        study.optimize(lambda arm, context, rng: 1 / 0, 700)
    study.ask()
    assert [trial.number for trial in study.pending_trials()] == [1, 2]
