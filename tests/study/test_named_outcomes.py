"""Outcomes by name: from a simulator, `tell`, `add` and `add_frame`, and back from a table."""

import dataclasses
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from sheets import RETURNS, add_quietly, through_csv

import botorch_crs as crs

NAN = math.nan
GOAL = crs.Goal("gain", constraints=["wait <= 1"])
CHEAPEST = crs.Goal("cost", direction="minimize", constraints=["wait <= 1"], known={"cost": [1, 2]})
NAMES = ["gain", "wait", "load"]


class Row(NamedTuple):
    load: float
    wait: float
    gain: float


@dataclasses.dataclass
class Record:
    load: float
    wait: float
    gain: float


def new_study(goal=GOAL, space=None, **options):
    space = space or crs.Space(["a", "b"], [0.0, 1.0])
    return crs.Study(space, goal=goal, **{"model": "independent", "seed": 0} | options)


def simulate(arm, context, rng, size=None):
    return {name: rng.normal(0.9, 0.3, size) for name in NAMES}


def cells(study, names=NAMES):
    """With None for NaN, so that they compare."""
    frame = study.trials_frame()[names]
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def counts(study, outcome):
    return study.result(goal=crs.Goal(outcome)).counts.tolist()


ONE = {
    "dict": dict,
    "series": lambda **x: pd.Series(x),
    "named tuple": Row,
    "dataclass": Record,
    "tensors": lambda **x: {name: torch.tensor(value) for name, value in x.items()},
}
SEVERAL = {
    "dict of arrays": lambda x: {name: np.array(own) for name, own in x.items()},
    "table": pd.DataFrame,
    "list of dicts": lambda x: pd.DataFrame(x).to_dict("records"),
    "list of dataclasses": lambda x: [Record(**row) for row in pd.DataFrame(x).to_dict("records")],
    "named tuple of lists": lambda x: Row(**x),
    "record array": lambda x: pd.DataFrame(x).to_records(index=False),
}


@pytest.mark.parametrize("form", ONE)
def test_outcomes_are_read_by_name_in_every_form(form):
    value = ONE[form](load=3.0, wait=2.0, gain=1.0)
    study = new_study()
    study.tell(study.ask(), value)
    study.add("b", 1.0, value)
    study.optimize(lambda *_: value, 12)
    assert cells(study) == [[1.0, 2.0, 3.0]] * 12
    assert "value" not in study.trials_frame()


@pytest.mark.parametrize("form", SEVERAL)
def test_replications_are_read_by_name_in_every_form(form):
    value = SEVERAL[form]({"load": [3.0, 6.0], "wait": [2.0, NAN], "gain": [1.0, 4.0]})
    study = new_study()
    study.tell(study.ask(size=2), value)
    study.add("b", 1.0, value)
    assert cells(study) == [[1.0, 2.0, 3.0], [4.0, None, 6.0]] * 2
    assert study.trials_frame().number.tolist() == [0, 0, 1, 2]


def test_an_outcome_that_the_goal_does_not_name_is_shown_and_changes_no_trial():
    study = new_study()
    seen = []
    result = study.optimize(simulate, 24, callbacks=lambda _, trial: seen.append(trial.value))
    frame = study.trials_frame()
    assert seen == frame[NAMES].to_dict("records")

    def without_load(*arguments):
        return {name: x for name, x in simulate(*arguments).items() if name != "load"}

    other = new_study()
    other.optimize(without_load, 24)
    assert_frame_equal(other.trials_frame(), frame.drop(columns="load"))
    means = frame.groupby(["arm", "context"]).load.mean()
    expected = [means.get(pair, NAN) for pair in zip(result.best, [0.0, 1.0], strict=True)]
    assert any(result.best)
    np.testing.assert_allclose(result.to_frame().load, expected)


def test_nan_fails_its_own_outcome_alone():
    study = new_study()
    study.add("a", 0.0, {"gain": [1.0, NAN, 5.0], "wait": [NAN, NAN, 2.0], "load": [1, 2, 3]})
    assert [counts(study, name)[0][0] for name in NAMES] == [2, 1, 3]
    frame = study.trials_frame()
    assert frame.state.tolist() == ["complete"] * 3
    assert frame.message.tolist() == [
        "The outcome 'wait' was NaN.",
        "The outcome 'gain', 'wait' was NaN.",
        "",
    ]
    assert "'wait' alone failed 2 time(s)" in repr(study.result())
    study.discard([0, 1])
    assert "failed" not in repr(study.result())


@pytest.mark.parametrize(
    "failure", [NAN, [NAN, NAN], (NAN, NAN), np.full(2, NAN), torch.full((2,), NAN)], ids=repr
)
def test_a_whole_failure_needs_no_names(failure):
    study = new_study()
    study.tell(study.ask(size=2), failure)
    assert study.trials_frame().state.tolist() == ["failed"] * 2


def test_adding_no_values_adds_nothing():
    study = new_study()
    study.add("a", 0.0, [])
    assert study.trials_frame().empty


def test_a_replication_may_lack_only_an_outcome_that_the_goal_does_not_need():
    study = new_study()
    study.add("a", 0.0, [{"gain": 1, "wait": 2}, NAN, {"gain": 3, "wait": 4, "load": 5}])
    with pytest.raises(ValueError, match=r"One replication of value.* no outcome 'wait'"):
        study.add("a", 0.0, [{"gain": 6, "wait": 7}, {"gain": 8}])
    assert cells(study) == [[1, 2, None], [None] * 3, [3, 4, 5]]


def test_one_number_stands_for_all_replications_of_a_known_or_failed_outcome():
    study = new_study(CHEAPEST)
    value = {"wait": [0.5, 0.75], "cost": 1, "load": NAN}
    study.tell(study.ask(size=2), value)
    study.add("a", 1.0, value)
    assert cells(study, ["wait", "cost", "load"]) == [[0.5, 1, None], [0.75, 1, None]] * 2
    with pytest.raises(ValueError, match="lengths"):
        study.add("a", 1.0, value | {"load": 1.0})


def test_a_known_outcome_needs_no_samples_and_no_column():
    study = new_study(CHEAPEST)
    waits = {("a", 0.0): 0.5, ("a", 1.0): 2.0, ("b", 0.0): 0.2, ("b", 1.0): 0.5}
    result = study.optimize(lambda k, c, rng: {"wait": rng.normal(waits[k, c], 0.05)}, 20)
    assert result.best == ["a", "b"]
    assert result.to_frame().cost.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        ({"gain": 1, "wiat": 2, "load": 3}, ValueError, "no outcome 'wait'.*nearest is 'wiat'"),
        (1.5, TypeError, "value=1.5 has no names.*give a dict"),
        ((1.5, 2.5), TypeError, "has no names"),
        ({"gain": 1, "wait": "long"}, TypeError, r"value\['wait'\]='long' is not numeric"),
        ({"gain": 1, "wait": 2, "load": math.inf}, ValueError, r"value\['load'\].* infinite"),
        ({"gain": 1, "wait": [2, 3]}, ValueError, "wait"),
        ({"gain": 1, "wait": 2, 3: 4}, ValueError, "a name of its own, as text"),
        (pd.Series([1, 2, 3], ["gain", "wait", "wait"]), ValueError, "a name of its own"),
    ],
)
def test_a_bad_value_is_refused_and_leaves_the_study_as_it_was(value, error, words):
    study = new_study()
    trial = study.ask()
    before = study.trials_frame()
    with pytest.raises(error, match=words):
        study.tell(trial, value)
    with pytest.raises(error, match=words):
        study.add("a", 0.0, value)
    assert_frame_equal(study.trials_frame(), before)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_misspelled_name_ends_a_run_and_loses_no_other_trial(workers):
    ran = []

    def slip(arm, context, rng):
        value = simulate(arm, context, rng)
        if (arm, context) == ("b", 1.0):
            value["wiat"] = value.pop("wait")
        else:
            ran.append(value["gain"])
        return value

    study = new_study()
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="nearest is 'wiat'"):
        study.optimize(slip, 20, executor=pool if workers else None)
    told = study.trials_frame().gain.dropna()
    assert len(told) >= 2
    assert set(told) <= set(ran)
    assert len(ran) - len(told) < max(1, workers)  # One may still have been under way.
    assert ("b", 1.0) in [(trial.arm, trial.context) for trial in study.pending_trials()]
    study.optimize(simulate, 20)
    assert study.trials_frame().state.tolist() == ["complete"] * 20
    assert set(told) < set(study.trials_frame().gain)


@pytest.mark.slow
def test_processes_return_named_outcomes():
    study = new_study()
    study.optimize(lambda k, c, rng: {"gain": rng.normal(), "wait": c, "load": NAN}, 16, n_jobs=2)
    frame = study.trials_frame()
    assert frame.gain.tolist() == [np.random.default_rng(seed).normal() for seed in frame.seed]
    assert frame.wait.equals(frame.context)


def test_a_pending_block_is_run_one_replication_at_a_time():
    def flaky(arm, context, rng):
        if rng.random() < 0.5:
            raise ZeroDivisionError
        return simulate(arm, context, rng)

    study = new_study(initial=0)
    study.ask(size=12)
    study.optimize(flaky, 12, catch=ZeroDivisionError)
    frame = study.trials_frame()
    assert set(frame.state) == {"complete", "failed"}
    assert frame[NAMES].notna().sum(axis=1).equals(3 * (frame.state == "complete"))


def without_wait(where):
    def partial(arm, context, rng):
        return simulate(arm, context, rng) | ({"wait": NAN} if where(arm, context) else {})

    return partial


def test_a_pair_whose_needed_outcome_always_fails_is_set_aside_for_that_goal_alone():
    study = new_study(crs.Goal("gain"))
    study.add("a", 0.0, {"gain": 1.0})  # It says nothing of whether the other outcome works.
    study.add("b", 0.0, {"gain": 1.0, "wait": 1.0})
    study.set_goal(GOAL)
    result = study.optimize(without_wait(lambda *pair: pair == ("a", 0.0)), 30)
    assert result.stop_reason == "budget"
    assert "set aside: [('a', 0.0)]" in repr(result)
    assert "set aside" not in repr(study.result(goal=crs.Goal("gain")))


@pytest.mark.parametrize("budget", [12, 100])
def test_a_run_in_which_a_needed_outcome_always_fails_says_so(budget):
    with pytest.warns(RuntimeWarning, match="'wait' was NaN"):
        result = new_study().optimize(without_wait(lambda *_: True), budget)
    assert result.stop_reason == "failures"


def test_a_budget_that_was_accepted_is_accepted_after_an_outcome_failed():
    study = new_study(initial=3)
    for trial in study.ask(12):
        study.tell(trial, {"gain": 1.0, "wait": 1.0 if trial.number else NAN})
    assert study.optimize(simulate, 12).stop_reason == "budget"


@pytest.mark.parametrize(
    ("goal", "noise", "expected"),
    [
        (GOAL, 4.0, {"gain": 4.0, "wait": 4.0}),
        (GOAL, {"wait": 4.0}, {"gain": None, "wait": 4.0}),
        (GOAL.replace(objective=None), {"value": 4.0}, {"value": 4.0, "wait": None}),
    ],
)
def test_noise_goes_by_outcome_and_is_stored_so(goal, noise, expected, tmp_path):
    made = new_study(goal, noise_variance=noise, storage=tmp_path / "run.db")
    for study in (made, crs.Study.load(made.storage)):
        for name, variance in expected.items():
            study.set_goal(crs.Goal(name))
            known = study.model.noise_variance
            assert (None if known is None else known.mean().item()) == variance


@pytest.mark.parametrize("noise", [{"wiat": 1.0}, {"gain": 1.0, "wiat": 1.0}])
def test_noise_of_a_misspelled_outcome_is_refused(noise):
    with pytest.raises(ValueError, match=r"noise_variance='wiat'.*'wait'"):
        new_study(noise_variance=noise)
    study = new_study(noise_variance=np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"noise_variance='wiat'.*'wait'"):
        study.extend(arms=["c"], noise_variance=noise)


TABLE = pd.DataFrame(
    {
        "arm": ["a", "b"],
        "context": 0.0,
        "gain": [1, 2],
        "wait": [3, NAN],
        "load": [5, 6],
        "by": "me",
    }
)


@pytest.mark.parametrize(
    ("table", "value", "names"),
    [
        (TABLE, "value", NAMES),
        (TABLE.reset_index(), "value", NAMES),
        (TABLE.astype({"wait": str, "load": str}), "value", NAMES),
        (TABLE, ["wait", "gain"], NAMES[:2]),
        (TABLE.rename(columns={"wait": "W"}), {"gain": "gain", "wait": "W"}, NAMES[:2]),
    ],
)
def test_a_table_has_a_column_per_outcome(table, value, names):
    study = new_study()
    study.add_frame(table, value=value)
    assert list(study.trials_frame().loc[:, "gain":"state"]) == [*names, "state"]
    assert cells(study, NAMES[:2]) == [[1, 3], [2, None]]


@pytest.mark.parametrize(
    ("table", "value", "words"),
    [
        (TABLE.rename(columns={"wait": "Wait"}), "value", "outcome 'wait'.*nearest is 'Wait'"),
        (TABLE, ["gain"], "no column for the outcome 'wait'"),
        (TABLE, ["gain", "wait", "laod"], "'laod'.*nearest is 'load'"),
        (TABLE.assign(wait=[1, "long"]), "value", "Row 1 of frame: 'wait'='long'"),
    ],
)
def test_a_bad_table_adds_no_row(table, value, words):
    study = new_study()
    with pytest.raises((TypeError, ValueError), match=words):
        study.add_frame(table, value=value)
    assert study.trials_frame().empty


def test_a_column_of_numbers_is_not_left_out_silently():
    study = new_study()
    with pytest.warns(UserWarning, match="'load' of frame was left out, since row 1 has '#DIV/0!'"):
        study.add_frame(TABLE.assign(load=["5", "#DIV/0!"], day=pd.Timestamp(0), note=["", " "]))
    assert list(study.trials_frame().loc[:, "gain":"state"]) == ["gain", "wait", "state"]


def test_the_column_of_one_outcome_is_not_taken_for_another():
    study = new_study(crs.Goal("gain"))
    study.add("a", 1.0, {"gain": 7, "load": 8})
    with pytest.raises(ValueError, match="no column for the outcome 'gain'"):
        study.add_frame(TABLE, value="load")
    study.add_frame(TABLE.rename(columns={"gain": "profit"}), value="profit")
    assert cells(study, ["gain"]) == [[7], [1], [2]]


def table_space():
    return crs.Space(pd.DataFrame({"cost": [1, 2]}), pd.DataFrame({"load": [0.0, 1.0]}))


def test_a_context_is_not_taken_for_the_outcome_of_its_name():
    study = new_study(crs.Goal("load"), table_space())
    with pytest.raises(ValueError, match="no column for the outcome 'load'"):
        study.add_frame(pd.DataFrame({"cost": [1], "load": [0.0]}))


@pytest.mark.parametrize(
    "names",
    [
        ["arm", "state"],
        ["number", "seed"],
        ["stream", "replication"],
        ["context", "value"],
        ["load", "cost"],
        ["context_load", "load"],
        ["context_load", "wait"],
        ["arm_cost", "cost"],
        ["arm", "outcome_arm"],
        ["message", "outcome_state"],
        ["size", "Index"],
        ["it's", 'a "b",\né'],
    ],
    ids=repr,
)
def test_awkward_names_survive_a_file_and_a_table(names, tmp_path):
    goal = crs.Goal(names[0], constraints=[f"{names[0]} <= 9"])
    study = new_study(goal, table_space(), common_random_numbers=True)
    values = np.random.default_rng(0).normal(size=(4, 2))
    trials = study.ask(4)
    for trial, own in zip(trials, values, strict=True):
        study.tell(trial, dict(zip(names, own, strict=True)))
    frame = study.trials_frame()
    last = frame.columns.get_loc("state")
    np.testing.assert_array_equal(frame.iloc[:, last - 2 : last], values)

    add_quietly(study, through_csv(frame))
    study.save(tmp_path / "run.db")
    assert_frame_equal(crs.Study.load(tmp_path / "run.db").trials_frame(), frame)
    other = new_study(goal, table_space(), common_random_numbers=True, seed=1)
    other.add_frame(through_csv(frame))
    assert counts(other, names[1]) == counts(study, names[1])
    np.testing.assert_allclose(other.trials_frame().iloc[:, last - 2 : last], values)

    study.discard(trials[0])
    study.discard(frame[1:2])
    assert study.trials_frame().state.tolist() == ["discarded"] * 2 + ["complete"] * 2
    with pytest.raises(ValueError, match="not this study's"):
        study.discard(frame[2:3].assign(**{frame.columns[last - 1]: 7.0}))


@pytest.fixture(scope="module")
def mixed():
    """Blocks, failures of one outcome and of all, a discarded trial and a pending one."""
    study = new_study(common_random_numbers=True)
    study.add("a", 0.0, {"gain": 0.123456789, "wait": NAN}, stream="monday")
    study.optimize(simulate, 60, vectorized=True)
    first, second, _ = study.ask(3, size=2)
    study.tell(first, {"gain": [0.31415926, NAN], "wait": [NAN, NAN], "load": [NAN, 0.27182818]})
    study.tell(second, NAN)
    study.discard(3)
    return study


@pytest.mark.parametrize("way", RETURNS)
def test_a_table_that_comes_back_doubles_nothing(way, mixed):
    frame = mixed.trials_frame()
    add_quietly(mixed, RETURNS[way](frame))
    assert_frame_equal(mixed.trials_frame(), frame)


def test_another_study_takes_every_outcome_of_a_table_once(mixed):
    other = new_study(common_random_numbers=True, seed=1)
    for _ in range(2):
        add_quietly(other, through_csv(mixed.trials_frame()))
        assert [counts(other, name) for name in NAMES] == [counts(mixed, name) for name in NAMES]


def test_a_sheet_that_is_filled_in_by_stages_counts_each_value_once():
    study = new_study()
    study.ask(2)
    sheet = study.trials_frame().assign(load=[5.0, 6.0], gain=[1.0, NAN])
    add_quietly(study, sheet)
    assert [trial.number for trial in study.pending_trials()] == [1]
    sheet = sheet.assign(gain=[1.0, 2.0], wait=[3.0, 4.0])
    with pytest.warns(UserWarning, match="another value|told as its outcome"):
        study.add_frame(sheet)
    add_quietly(study, sheet)
    assert cells(study) == [[1, None, 5], [2, 4, 6], [None, 3, None]]


def test_a_label_leaves_out_only_what_is_here_already():
    study = new_study(common_random_numbers=True)
    first = {"gain": 1.0, "wait": 0.123456}
    study.add("a", 0.0, first, stream="monday")
    for value, words in [
        (first, "were left out"),
        (first | {"wait": 0.654321}, "added as independent"),
        (first | {"load": 3.0}, "Only those were added"),
        (first | {"load": 3.0}, "were left out"),
        (first | {"wait": NAN}, "were left out"),
    ]:
        with pytest.warns(UserWarning, match=words):
            study.add("a", 0.0, value, stream="monday")
    assert cells(study) == [[1, 0.123456, None], [1, 0.654321, None], [None, None, 3]]


@pytest.mark.parametrize("price", [1.0, 12.3456789])
def test_an_outcome_that_is_fixed_neither_feigns_nor_hides_a_repeat(price):
    study = new_study()
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="error"):
        for _ in range(3):
            table = TABLE.assign(gain=[price, 2 * price], wait=rng.random(2))
            study.add_frame(table)
    with pytest.warns(UserWarning, match="The 1 value.* look like a repeat"):
        study.add_frame(table[:1])


def test_another_studys_table_is_not_taken_for_its_own_by_a_fixed_outcome():
    def priced(arm, context, rng):
        return {"gain": 1.0, "wait": rng.random()}

    study, other = (new_study(acquisition="equal", initial=20, seed=seed) for seed in (0, 1))
    for each in (study, other):
        each.optimize(priced, 80)
    study.add_frame(other.trials_frame().drop(columns="seed"))
    assert study.trials_frame()[["gain", "wait"]].count().tolist() == [160, 160]
