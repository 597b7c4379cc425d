"""Trials that fail, pairs that always do, and runs that end early."""

import itertools
import math
import types

import numpy as np
import pytest

import botorch_crs as crs
from botorch_crs.observations.log import ASKED, TOLD, Event, Log
from botorch_crs.study import registry, runner
from botorch_crs.study.failures import Failures

SPACE = crs.Space(3, [0.0, 0.5, 1.0])


def failing(where):
    """Arm 2 is the best. The simulator raises if `where(arm, context)`."""

    def simulate(arm, context, rng):
        if where(arm, context):
            raise ZeroDivisionError("no <servers>")
        return arm + rng.normal()

    return simulate


def test_failures_count_toward_the_budget_and_keep_their_messages(tmp_path):
    outcomes = iter([math.nan, KeyError("x"), OSError("\udc80"), *range(100)])

    def simulate(arm, context, rng):
        if isinstance(outcome := next(outcomes), Exception):
            raise outcome
        return outcome

    study = crs.Study(SPACE, model="independent", storage=tmp_path / "run.db")
    assert study.optimize(simulate, 25, catch=(LookupError, OSError)).counts.sum() == 22
    study.tell(study.ask(), math.nan, message="lost in the post")
    frame = crs.Study.load(study.storage).trials_frame()
    assert frame.message[frame.state == "failed"].tolist() == [
        "The outcome was NaN.",
        "KeyError: 'x'",
        "OSError: \\udc80",
        "lost in the post",
    ]


@pytest.mark.parametrize("outcome", [None, "1.5", math.inf, [1.0, 2.0]])
def test_catch_does_not_hide_a_value_that_is_no_outcome(outcome):
    study = crs.Study(SPACE)
    with pytest.raises((TypeError, ValueError), match="simulate's value"):
        study.optimize(lambda *trial: outcome, 30, catch=Exception)
    assert study.trials_frame().state.tolist() == ["pending"]


@pytest.mark.parametrize("acquisition", registry.RULES)
def test_a_pair_that_always_fails_is_set_aside(acquisition):
    study = crs.Study(SPACE, model="independent", acquisition=acquisition, seed=0)
    result = study.optimize(failing(lambda *pair: pair == (2, 0.5)), 60, catch=ZeroDivisionError)
    assert result.set_aside == [(2, 0.5)] and result.best[1] != 2
    assert result.policy([0.5]) == result.best[1:2] and result.to_frame().runner_up[1] != 2
    assert result.counts.sum() == 57 and "set aside: [(2, 0.5)]" in repr(result)


@pytest.mark.parametrize("model", ["independent", "gp", "shared"])
def test_an_arm_that_always_fails_is_set_aside(model):
    study = crs.Study(SPACE, model=model, seed=0)
    result = study.optimize(failing(lambda arm, _: arm == 0), 40, catch=ZeroDivisionError)
    assert result.set_aside == [(0, 0.0), (0, 0.5), (0, 1.0)] and 0 not in result.best
    assert result.counts.sum() == 40 - 3 * 3


@pytest.mark.parametrize("acquisition", registry.RULES)
def test_a_context_in_which_every_arm_fails_is_left_and_named(acquisition):
    study = crs.Study(SPACE, model="independent", acquisition=acquisition, seed=0)
    result = study.optimize(failing(lambda _, x: x == 0), 60, catch=ZeroDivisionError)
    assert result.set_aside == [(0, 0.0), (1, 0.0), (2, 0.0)] and result.counts.sum() == 51
    assert "no arm works" in repr(result) and result.pcs[0] < 0.5


def test_a_success_brings_a_pair_back():
    study = crs.Study(SPACE, model="independent", acquisition="equal", seed=0)
    study.optimize(failing(lambda *pair: pair == (2, 0.5)), 40, catch=ZeroDivisionError)
    study.add(2, 0.5, 100.0)
    assert study.ask()[1:3] == (2, 0.5)
    assert study.result().set_aside == [] and study.result().best[1] == 2


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.6])
def test_failures_at_random_lose_no_pair_and_stop_no_run(rate):
    # A limit of three failures would lose a pair in 2%, 42% and 99% of these studies.
    rng, space, lost = np.random.default_rng(0), crs.Space(4, 5), 0
    for _ in range(100):
        failures, log = Failures(space), Log()
        for pair in itertools.chain(*[list(np.ndindex(4, 5))] * 12):
            if pair not in failures.set_aside:
                trial, value = (len(log.trials), *pair, 0), math.nan if rng.random() < rate else 0.0
                log.extend([Event(ASKED, *trial), Event(TOLD, *trial, (value,))])
                failures.follow(log)
                assert not failures.simulator_is_down
        lost += bool(failures.set_aside)
    assert lost <= 1


@pytest.mark.parametrize("working", [0, 40])
def test_a_run_in_which_everything_fails_stops_and_can_go_on(working):
    study, calls = crs.Study(SPACE, model="independent", seed=0), itertools.count()
    with pytest.warns(RuntimeWarning, match="every trial fails.*no <servers>"):
        result = study.optimize(failing(lambda *_: next(calls) >= working), 1000, catch=Exception)
    assert result.stop_reason == "failures" and len(study.trials_frame()) == working + 30
    result = study.optimize(failing(lambda *_: False), 100)
    assert result.counts.sum() == 70 and result.set_aside == []


def test_a_simulator_that_was_down_at_first_costs_no_pair():
    study = crs.Study(crs.Space(2, 3), model="independent", initial=5)
    for trial in study.ask(30):
        study.tell(trial, math.nan)
    study.add(0, 0, np.arange(1000.0))
    assert study.result().set_aside == []


@pytest.mark.parametrize("blanks", [3, 60])
def test_blanks_in_added_data_neither_set_a_pair_aside_nor_stop_a_run(blanks, tmp_path):
    study = crs.Study(SPACE, model="independent", seed=0, storage=tmp_path / "run.db")
    study.add(0, 0.0, np.linspace(-1, 1, 50))
    study.add(2, 0.5, [math.nan] * blanks)
    study.add(0, 0.0, [math.nan] * blanks)
    for each in (study, crs.Study.load(study.storage)):
        assert each.result().set_aside == [] and f"failed={2 * blanks}" in repr(each)
    result = study.optimize(lambda arm, x, rng: rng.normal(arm, 0.1), 70 + 2 * blanks)
    assert result.stop_reason == "budget" and result.best == [2, 2, 2]


def test_a_budget_spent_on_failures_alone_says_so():
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert crs.Study(SPACE).optimize(lambda *_: math.nan, 15).stop_reason == "failures"


def test_no_trial_starts_after_the_timeout(monkeypatch):
    study = crs.Study(SPACE, seed=0)
    clock = types.SimpleNamespace(monotonic=lambda: len(study.trials_frame()))
    monkeypatch.setattr(runner, "time", clock)
    result = study.optimize(failing(lambda *_: False), 100, timeout=4.5)
    assert result.stop_reason == "timeout" and result.counts.sum() == 5
    assert not study.pending_trials()


@pytest.mark.parametrize(
    "arguments",
    [
        {"catch": "ValueError"},
        {"catch": (KeyboardInterrupt,)},
        {"timeout": -1},
        {"n_jobs": 0},
        {"n_jobs": 1.5},
        {"executor": "dask"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named_before_any_trial(arguments):
    study = crs.Study(SPACE)
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments))):
        study.optimize(failing(lambda *_: False), 30, **arguments)
    assert study.trials_frame().empty


def arms_given(study, contexts, is_broken):
    """The arms of trials in contexts that the world chooses."""
    rng, arms = np.random.default_rng(0), []
    for context in contexts:
        trial = study.ask(context=context)
        study.tell(trial, math.nan if is_broken(trial.arm, context) else rng.normal())
        arms.append(trial.arm)
    return np.array(arms)


WORLDS = {
    "the space's": [0.0, 0.5, 1.0] * 16,
    "one outside": [0.3] * 48,
    "ever new": np.random.default_rng(0).random(48).tolist(),
}


@pytest.mark.parametrize("broken", [0, 2])
@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("options", [{"model": "gp"}, {"common_random_numbers": True}], ids=str)
@pytest.mark.diagonal("options", "world")
@pytest.mark.diagonal("broken", "world")
def test_a_given_context_moves_on_from_an_arm_that_always_fails(options, world, broken):
    study = crs.Study(SPACE, seed=0, **options)
    arms = arms_given(study, WORLDS[world], lambda arm, _: arm == broken)
    assert set(arms) == {0, 1, 2} and 3 <= (arms == broken).sum() <= 10


def test_many_given_categories_do_not_each_start_with_the_failing_arm():
    study = crs.Study(crs.Space(3, 40), seed=0)
    arms = arms_given(study, [*range(40)] * 2, lambda arm, _: arm == 0)
    assert (arms == 0).sum() == 3


def test_an_arm_that_fails_in_a_region_is_given_elsewhere():
    contexts = np.random.default_rng(0).random(90)
    arms = arms_given(crs.Study(SPACE, seed=0), contexts, lambda arm, x: arm == 0 and x < 0.5)
    late = np.arange(90) >= 30
    assert (arms[late & (contexts < 0.4)] == 0).mean() < 0.25
    assert (arms[late & (contexts > 0.6)] == 0).any()


def test_given_contexts_recover_from_a_simulator_that_was_down():
    study, calls = crs.Study(SPACE, seed=0), itertools.count()
    arms = arms_given(study, [0.3] * 60, lambda *_: next(calls) < 12)
    assert np.bincount(arms[:12]).tolist() == [4, 4, 4] and set(arms[12:]) == {0, 1, 2}
