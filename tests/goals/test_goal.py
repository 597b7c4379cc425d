"""`Goal` as a value: what it reads, what it refuses, and when two are equal."""

import copy
import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import botorch_crs as crs
from botorch_crs import Goal

FULL = {
    "objective": "cost",
    "direction": "minimize",
    "constraints": ["wait <= 5"],
    "delta": {"cost": 0.5, "wait": 0.1},
    "top": 2,
    "known": {"cost": [1, 2, 3]},
    "weights": [1, 3],
}


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("wait <= 5", ("wait", -1, 0, 5)),
        ("wait>=-.5e1", ("wait", 1, 0, -5)),
        ("  mean wait (s)  ≤  −2. ", ("mean wait (s)", -1, 0, -2)),
        ("top-1 ≥ best", ("top-1", 1, 1, 0)),
        ("accuracy >= best - 0.02", ("accuracy", 1, 1, -0.02)),
        ("cost <= best+3", ("cost", -1, 1, 3)),
        ("speed >= 0.9 * best", ("speed", 1, 0.9, 0)),
        ("cost <= best*1.5 - 1", ("cost", -1, 1.5, -1)),
    ],
)
def test_constraints_are_parsed(text, parsed):
    assert Goal(constraints=text).limits == (parsed,)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_finite_limit_is_read_exactly(number):
    assert Goal(constraints=[f"wait <= {number}"]).limits[0].offset == number


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("wait < 5", "needs >= or <="),
        ("wait == 5", "needs >= or <="),
        ("wait", "needs >= or <="),
        ("1 <= wait <= 5", "a range as two"),
        ("5 >= wait", "name of an outcome on the left"),
        (" <= 5", "name of an outcome on the left"),
        ("wait + idle <= 5", "formula on the left"),
        ("log(wait) <= 5", "formula on the left"),
        ("wait <= idle", "on the right"),
        ("wait <= 5%", "on the right"),
        ("wait <= 2 + 3", "on the right"),
        ("wait <= nan", "on the right"),
        ("wait <= 1e999", "on the right"),
        ("wait <= 0 * best", "on the right"),
        ("wait <= -2 * best", "on the right"),
        ("wait <= best - 1", "more than the best"),
        ("gain >= best + 1", "more than the best"),
    ],
)
def test_a_bad_constraint_is_named_with_its_fault_and_an_example(text, fault):
    with pytest.raises(ValueError, match=fault) as caught:
        Goal(constraints=["idle <= 1", text])
    assert f"constraints has {text!r}" in str(caught.value)
    assert '"wait <= 5"' in str(caught.value)


def test_a_constraint_is_never_evaluated(capsys):
    for text in ("wait <= print(1)", "print(1) <= 5"):
        with pytest.raises(ValueError, match="constraints has"):
            Goal(constraints=[text])
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"objective": ["a", "b"]}, TypeError, r"objective has \['a', 'b'\].*give text"),
        ({"objective": " "}, ValueError, "objective has ' '.*give some text"),
        ({"direction": "min"}, ValueError, "direction='min'.*'minimize'"),
        ({"constraints": [5]}, TypeError, "constraints has 5; give text"),
        ({"constraints": {"wait": 5}}, TypeError, "constraints has {'wait': 5}; give text"),
        ({"delta": -1}, ValueError, "delta=-1.*give a number"),
        ({"objective": "cost", "delta": {"cots": 1}}, ValueError, "delta='cots'.*'cost'"),
        ({"delta": {"value": math.nan}}, ValueError, r"delta\['value'\]=nan.*give"),
        ({"top": 0}, ValueError, "top=0.*at least 1"),
        ({"top": True}, TypeError, "top=True.*whole number"),
        ({"known": [1, 2]}, TypeError, r"known=\[1, 2\].*give a dict"),
        ({"known": {"cost": ["a"]}}, TypeError, r"known\['cost'\]=.*give real numbers"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        Goal(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"top": 4}, "top=4 is too many; the space has 3 arms"),
        ({"known": {"cost": [1, 2]}}, r"known\['cost'\] has shape \(2,\); give 3 values"),
        ({"known": {"cost": [1, math.nan, 2]}}, r"known\['cost'\] contains nan; give finite"),
        ({"known": {"value": [1, 2, 3]}}, "known outcomes alone.*put a constraint"),
        ({"weights": [1, 2, 3]}, r"weights has shape \(3,\); give 2"),
    ],
)
def test_a_goal_that_does_not_fit_the_space(arguments, message):
    with pytest.raises(ValueError, match=message):
        crs.Study(crs.Space(3, 2), goal=Goal(**arguments))


@pytest.mark.parametrize("short", [{"direction": "maximize"}, {"delta": 0.0}])
def test_the_question_is_stated_once_even_with_the_default_values(short):
    with pytest.raises(ValueError, match=f"{next(iter(short))}=.* is given beside a goal"):
        crs.Study(crs.Space(3, 2), goal=Goal(), **short)


def test_a_goal_cannot_be_changed_nor_reached_through_what_it_was_given():
    given = copy.deepcopy(FULL) | {"weights": pd.Series([1.0, 3.0])}
    goal = Goal(**given)
    before = copy.deepcopy(goal)
    given["constraints"].append("idle <= 1")
    given["delta"]["wait"] = 9
    given["known"]["cost"][0] = 9
    given["weights"].iloc[0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        goal.top = 1
    for table in (goal.delta, goal.known, goal.known["cost"]):
        with pytest.raises(TypeError, match="item assignment"):
            table[0] = 1
    assert goal == before


@pytest.mark.parametrize(
    "change",
    [
        {"direction": "maximize"},
        {"constraints": ["wait <= 6"]},
        {"delta": 0.5},
        {"top": 1},
        {"known": {"cost": [1, 2, 4]}},
        {"weights": None},
    ],
)
def test_replace_changes_one_argument_and_equality_sees_it(change):
    goal = Goal(**FULL)
    assert goal.replace(**change) == Goal(**FULL | change)
    assert goal.replace(**change) != goal
    assert goal == Goal(**FULL)


def test_replace_drops_the_delta_of_an_outcome_that_is_gone():
    goal = Goal(**FULL)
    assert goal.replace(constraints=["idle <= 1"]).delta == {"cost": 0.5}
    assert goal.replace(objective="wait").delta == {"wait": 0.1}
    with pytest.raises(ValueError, match="Did you mean 'constraints'"):
        goal.replace(constraint="wait <= 1")


def test_replace_takes_constraints_from_a_generator():
    texts = (f"wait <= {limit}" for limit in (6, 7))
    assert Goal(**FULL).replace(constraints=texts).constraints == ("wait <= 6", "wait <= 7")


def test_a_set_of_constraints_has_one_order_in_every_process():
    texts = [f"{name} <= 1" for name in "abcdefghij"]
    assert list(Goal(constraints=set(texts)).constraints) == texts


def test_other_ways_to_write_a_goal_are_equal_and_hash_alike():
    ways = [
        Goal("a", constraints=["b <= 5"], delta=1, known={"b": [1, 2]}),
        Goal("a", constraints="b≤5.0", delta={"a": 1.0}, known={"b": np.array([1.0, 2.0])}),
        Goal("a", constraints=("b<=5",), delta={"a": 1, "b": 0}, known={"b": torch.tensor([1, 2])}),
    ]
    assert len(set(ways)) == 1
    assert Goal() == Goal("value") != "value"


@pytest.mark.parametrize(
    "table",
    [
        [[1, math.nan], [2, 3]],
        {"a": 1, "b": math.nan},
        pd.Series([1, math.nan], ["a", "b"]),
        pd.Series([1, None], ["a", "b"], dtype="Float64"),
        pd.DataFrame([[1, math.nan], [2, 3]], ["a", "b"]),
    ],
)
def test_a_pickled_goal_is_equal_even_with_gaps_in_a_table(table):
    goal = Goal(**FULL | {"known": {"cost": table}})
    loaded = pickle.loads(pickle.dumps(goal))
    assert loaded == goal
    assert hash(loaded) == hash(goal)


def test_repr_is_the_call_without_its_tables():
    assert repr(Goal()) == "Goal()"
    assert repr(Goal(**FULL)) == (
        "Goal('cost', direction='minimize', constraints=['wait <= 5'], "
        "delta={'cost': 0.5, 'wait': 0.1}, top=2, known={'cost': ...}, weights=...)"
    )
