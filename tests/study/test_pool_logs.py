"""Logs of results on a pool's items: their labels after CSV, their failures, and their repeats."""

import datetime
import io
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import botorch_crs as crs

SPACE = crs.Space(["a", "b"], ["x"])


class Question(NamedTuple):
    book: str
    page: int


def new(space=SPACE, **options):
    return crs.Study(space, **{"items": 3, "model": "independent", "seed": 0, **options})


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False, **options)))


def taken(study):
    return [(x.arm, x.context, x.items) for x in study._state.log.trials]


def flaky(arm, context, item):
    return {"value": math.nan if item == 1 else item / 3, "seconds": 1 + item / 7}


@pytest.mark.parametrize(
    "items",
    [
        ["007", "1.50", "1e3"],
        [(1, "a"), (2, "b")],
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        [1, "a", 0.1 + 0.2],
        np.eye(2),
        [{"q": 1}, {"q": 2}],
        [Question("a", 1), Question("a", 2)],
        [(np.arange(2), np.arange(3)), (np.arange(3), np.arange(2))],
    ],
)
def test_items_come_back_as_themselves_and_through_csv(items):
    study = new(items=items)
    added = new(items=items)
    for trial in study.ask(10):
        study.tell(trial, trial.number)
        added.add(trial.arm, trial.context, trial.number, stream=trial.item)
    assert taken(added) == taken(study)
    for frame in (study.trials_frame(), through_csv(study.trials_frame())):
        other = new(items=items, seed=1)
        other.add_frame(frame)
        assert taken(other) == taken(study)


@pytest.mark.parametrize(
    ("items", "cell", "message"),
    [
        (["007", "07"], 7, r"may be any of \['007', '07'\]"),
        (["007", "a"], "07", "not in that context's pool"),
        ([10**8, 0], 10**8 + 1.0, "not in that context's pool"),
        (["NA", "a"], math.nan, "keep_default_na"),
    ],
)
def test_an_item_is_not_guessed(items, cell, message):
    log = pd.DataFrame({"arm": "a", "context": "x", "item": [cell], "value": 1})
    with pytest.raises(ValueError, match=message):
        new(items=items).add_frame(log)


@pytest.mark.parametrize("meaning", ["arm", "context", "value"])
def test_a_column_called_item_may_hold_something_else(meaning):
    log = pd.DataFrame({"arm": [0], "context": 1, "value": 2, "question": 1})
    log = log.rename(columns={meaning: "item"})
    study = new(crs.Space(2, 2))
    with pytest.raises(ValueError, match="lacks its item"):
        study.add_frame(log, **{meaning: "item"})
    study.add_frame(log, **{meaning: "item"}, stream="question")
    assert taken(study) == [(0, 1, (1,))]


def test_failed_tries_with_their_costs_are_counted_once():
    study = new(retries=1, sample_cost="seconds")
    spent = study.optimize(flaky).spent
    frame = study.trials_frame()
    other = new(sample_cost="seconds")
    other.add("b", "x", {"value": math.nan, "seconds": 5}, stream=1)
    other.add_frame(frame)
    for again in (frame, pd.concat([frame, frame]), through_csv(frame, float_format="%.3f")):
        for each in (study, other):
            with pytest.warns(UserWarning, match=f"{len(again)} row"):
                each.add_frame(again)
    assert study.result().spent == spent
    assert other.result().spent == pytest.approx(spent + 5)


def test_the_failures_of_another_run_are_its_own():
    studies = [new(items=1, sample_cost=1, seed=seed) for seed in range(2)]
    for study in studies:
        study.optimize(lambda *_: math.nan)
    studies[0].add_frame(studies[1].trials_frame())
    assert studies[0].result().spent == 4


@pytest.mark.parametrize("pending", [False, True])
@pytest.mark.parametrize("values", [[4, math.nan], [math.nan, 4], [math.nan, math.nan, 4]])
def test_a_failed_try_never_replaces_a_value(values, pending):
    study = new(items=1, sample_cost=1)
    if pending:
        study.ask(context="x")
        study.ask()
    for arm in "ab":
        study.add(arm, "x", values, stream=0)
    result = study.result()
    assert result.mean.tolist() == [[4], [4]] and result.spent == 2 * len(values)
    assert not study.pending_trials() and not study.ask(1)


def test_a_failed_try_that_comes_later_is_paid_for_and_changes_no_outcome():
    study = new(items=1, sample_cost="seconds")
    study.add("a", "x", {"value": 1, "seconds": 2}, stream=0)
    study.add("a", "x", {"value": math.nan, "seconds": 30}, stream=0)
    result = study.result(goal=crs.Goal("seconds"))
    assert result.spent == 32 and result.mean[0, 0] == 2


def test_a_retry_may_give_the_value_that_was_discarded():
    study = new(items=1, retries=1)
    study.optimize(lambda *_: 1)
    study.discard(0)
    study.ask()
    study.add_frame(study.trials_frame().tail(1).assign(value=1))
    assert study.result().counts.tolist() == [[1], [1]]


def test_pools_may_be_keyed_as_pandas_keys_them():
    table = pd.DataFrame({"topic": ["y", "x", "y"], "id": [7, 8, 9]})
    topics = crs.Space(1, ["x", "y"])
    rows = crs.Space(1, pd.DataFrame({"language": ["en", "de"], "year": [1, 2]}, index=["x", "y"]))
    for space in (topics, rows):
        for items in (table.topic.value_counts(), {"y": 2, "x": 1}):
            trials = new(space, items=items).ask(9)
            assert sorted((x.context_index, x.item) for x in trials) == [(0, 0), (1, 0), (1, 1)]
    with pytest.raises((TypeError, ValueError), match="one list of items"):
        new(topics, items=table.set_index("topic")["id"])
    filtered = table["id"].iloc[[1, 0]]
    assert {x.item for x in new(crs.Space(1, 2), items=filtered).ask(9)} == {7, 8}


def test_a_study_that_grew_as_it_was_renamed_is_saved_with_all_its_pools(tmp_path):
    study = new()
    with pytest.warns(UserWarning, match="new names"):
        study.space = crs.Space(["a", "b"], ["u", "v"])
    study.save(tmp_path / "run.db")
    assert len(crs.Study.load(tmp_path / "run.db").ask(99)) == 12


def test_a_pool_is_not_told_to_do_without_pairing():
    study = new(items=60)
    values = np.random.default_rng(0).normal(size=50)
    study.add("a", "x", values, stream=range(50))
    study.add("b", "x", -values, stream=range(50))
    assert "not helping" in str(study.result()) and "without it" not in str(study.result())
