"""Trials of many replications."""

import math

import numpy as np
import pandas as pd
import pytest

import botorch_crs as crs

SPACE = crs.Space(2, ["x", "y"])
BOTH = pytest.mark.parametrize("paired", [False, True], ids=["unpaired", "paired"])


def new_study(paired=False, **options):
    return crs.Study(SPACE, model="independent", common_random_numbers=paired, seed=0, **options)


def simulate(arm, context, rng, size=None):
    return 0.01 * arm + (1 + arm) * rng.normal(size=size)


def sizes_of(study):
    return study.trials_frame().groupby("number").size().tolist()


@BOTH
def test_sizes_grow_and_the_budget_is_met_exactly(paired, capsys):
    study, told = new_study(paired), []
    result = study.optimize(
        simulate, 400_003, vectorized=True, progress=True, callbacks=lambda _, t: told.append(t)
    )
    frame = study.trials_frame()
    assert result.counts.sum() == len(frame) == 400_003
    assert "400003/400003" in capsys.readouterr().err and "complete=400003" in repr(study)
    assert len(told) < 250 and max(trial.size for trial in told) == 16_384
    assert np.hstack([trial.value for trial in told]).tolist() == frame.value.tolist()
    means = frame.groupby(["arm", "context"]).value.mean()
    np.testing.assert_allclose(study.model.statistics.mean.flatten(), means, atol=1e-12)


@BOTH
def test_a_larger_budget_changes_only_the_last_trial(paired):
    short, long = new_study(paired), new_study(paired)
    short.optimize(simulate, 500, vectorized=True)
    long.optimize(simulate, 900, vectorized=True)
    *same, _ = sizes_of(short)
    assert sizes_of(long)[: len(same)] == same


@BOTH
def test_the_initial_design_goes_in_blocks(paired):
    study = new_study(paired, initial=50)
    study.add(0, "x", np.arange(20.0))
    assert (study.optimize(simulate, 200, vectorized=True).counts.min()) >= 30
    study = new_study(paired, initial=50)
    assert study.optimize(simulate, 200, vectorized=True).counts.tolist() == [[50, 50]] * 2
    assert sizes_of(study) == [50] * 4


def test_trials_of_a_given_size_count_toward_the_initial_design():
    trials = new_study(initial=5).ask(8, size=3)
    assert [trial[3:5] for trial in trials] == [*np.ndindex(2, 2)] * 2


@pytest.mark.parametrize("spoil", [lambda x: x[1:], np.mean, lambda x: np.c_[x, x]])
def test_an_output_of_the_wrong_length_leaves_the_trial_pending(spoil):
    study = new_study(initial=4)
    with pytest.raises(ValueError, match="size=4; give one number per replication"):
        study.optimize(lambda *args: spoil(simulate(*args)), 40, vectorized=True)
    assert [trial.size for trial in study.pending_trials()] == [4]
    assert study.optimize(simulate, 40, vectorized=True).counts.sum() == 40


@BOTH
def test_some_nan_is_counted_and_the_other_values_are_kept(paired):
    def gappy(*arguments):
        values = simulate(*arguments)
        return np.where(values * 1e4 % 1 < 0.4, math.nan, values)

    study = new_study(paired)
    result = study.optimize(gappy, 2000, vectorized=True)
    frame = study.trials_frame()
    failed = frame.value.isna()
    assert 700 < failed.sum() < 900 and result.counts.sum() == 2000 - failed.sum()
    assert failed.equals(frame.state == "failed") and failed.equals(frame.message != "")
    assert f"{failed.sum()} replication(s) failed" in repr(result) and not result.set_aside


@pytest.mark.parametrize("seed", [0, 1])
def test_an_added_trial_that_lacks_its_last_row_stays_paired(seed):
    rows = {"number": [0, 0, 1], "arm": [0, 0, 1], "replication": [0, 1, 0], "value": [1, 2, 3]}
    study = new_study(paired=True)
    study.add_frame(pd.DataFrame(rows).assign(context="x", state="complete", seed=seed))
    assert sizes_of(study) == [2, 2] and set(study.trials_frame().stream) == {0}


def test_one_error_in_a_large_trial_stops_no_run():
    calls = iter(range(1000))

    def once_down(*arguments):
        return 1 / (next(calls) != 1) * simulate(*arguments)

    result = new_study(initial=90).optimize(once_down, 900, vectorized=True, catch=Exception)
    assert (result.stop_reason, result.set_aside, result.counts.sum()) == ("budget", [], 810)


def test_a_run_that_is_not_vectorized_finishes_large_trials():
    def picky(arm, context, rng):
        if (value := rng.random()) < 0.3:
            raise ArithmeticError("too low")
        return value

    study = new_study(True)
    trials = study.ask(4, size=5)
    study.optimize(picky, 24, catch=ArithmeticError)
    draws = np.hstack([np.random.default_rng(trial.seed).random(5) for trial in trials])
    frame = study.trials_frame()
    np.testing.assert_array_equal(frame.value[:20], np.where(draws < 0.3, math.nan, draws))
    assert sizes_of(study) == [5] * 4 + [1] * 4 and "ArithmeticError: too low" in set(frame.message)


def test_the_likelihood_checks_every_value():
    study = crs.Study(SPACE, model="bernoulli")
    with pytest.raises(ValueError, match=r"0\.5"):
        study.tell(study.ask(size=3), [0.0, 0.5, 1.0])


def test_a_run_stops_at_its_target_also_when_resumed():
    def run(study, **options):
        def shifted(arm, context, rng, size):
            return 0.1 * arm + rng.normal(size=size)

        return study.optimize(shifted, 10**6, vectorized=True, target_pcs=0.95, **options)

    expected, study = run(new_study()), new_study()
    while (result := run(study, callbacks=lambda s, _: s.stop())).stop_reason == "callback":
        pass
    assert result.stop_reason == expected.stop_reason == "target_pcs"
    assert result.pcs_joint >= 1 - 0.7 * 0.05  # The margin of a stop before the budget.
    assert result.counts.tolist() == expected.counts.tolist()


def test_processes_run_large_trials():
    study = new_study(True)
    study.optimize(lambda k, c, rng, size: rng.random(size) + k, 300, vectorized=True, n_jobs=2)
    frame = study.trials_frame()
    draws = (frame.value - frame.arm).groupby([frame.stream, frame.replication])
    assert len(frame) == 300 and draws.size().max() == 2 and draws.std().max() < 1e-12
