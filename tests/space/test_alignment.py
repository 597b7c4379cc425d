"""Whatever carries labels is read by them, or refused."""

import itertools
from collections import namedtuple
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import botorch_crs as crs
from botorch_crs.baselines import RSCC, FDHom
from botorch_crs.problems import Inventory, Problem, TableProblem

ARMS, TABLE = ["van", "bike", "foot"], np.arange(1.0, 10).reshape(3, 3)
PEOPLE = pd.DataFrame({"age": [30, 50, 70], "dose": [1, 3, 2]}, index=["young", "mid", "old"])
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
# The contexts, and an index that labels them.
LABELLED = {
    "text": (["n", "s", "w"], pd.Index(["n", "s", "w"])),
    "one column": (pd.DataFrame({"region": ["n", "s", "w"]}), pd.CategoricalIndex(["n", "s", "w"])),
    "evenly spaced": ([10, 20, 30], pd.RangeIndex(10, 40, 10)),
    "rounded": (np.linspace(0.1, 0.7, 3), pd.Index([0.1, 0.4, 0.7], dtype="float32")),
    "a CSV's header": ([0.5, 1.0, 2.0], pd.Index(["0.5", "1.0", "2"])),
    "dates": (DAYS, DAYS.tz_convert("UTC")),
    "a frame's index": (PEOPLE, PEOPLE.index),
    "a Series' index": (PEOPLE.age, PEOPLE.index),
    "levels": (PEOPLE, pd.MultiIndex.from_frame(PEOPLE)),
    "swapped levels": (PEOPLE, pd.MultiIndex.from_frame(PEOPLE).swaplevel()),
}
orders = st.permutations(range(3))


@pytest.mark.parametrize("case", LABELLED)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(rows=orders, columns=orders, transposed=st.booleans())
def test_any_permutation_gives_the_same_space(case, rows, columns, transposed):
    contexts, index = LABELLED[case]
    table = pd.DataFrame(TABLE, ARMS, index).iloc[rows, columns]
    given = table.T if transposed else table
    space = crs.Space(
        ARMS, contexts, table.loc["van"], given % 4 != 2, arm_features=table.max(axis=1)
    )
    assert space.weights.tolist() == pytest.approx([1 / 6, 2 / 6, 3 / 6])
    assert space.feasible.tolist() == (TABLE % 4 != 2).tolist()
    assert space.arm_features.tolist() == [[3], [6], [9]]
    assert space.read_grid("noise", given).tolist() == TABLE.tolist()
    assert space.read_per_context("gamma", table.loc["bike"]).tolist() == [4, 5, 6]
    assert Problem(space, print, given).means.tolist() == TABLE.tolist()


def test_labels_count_in_any_container_and_at_any_depth():
    space, table = crs.Space(ARMS, list("nsw")), pd.DataFrame(TABLE, ARMS, list("nsw"))
    flipped, row = table.iloc[:, ::-1], namedtuple("Row", "w s n")
    for value in (
        flipped[::-1].to_dict("index"),
        [values for _, values in flipped.iterrows()],
        [row(*values) for values in flipped.to_numpy()],
        {arm: table.loc[arm].tolist() for arm in ARMS[::-1]},
    ):
        assert space.read_grid("noise", value).tolist() == TABLE.tolist()
    batch = space.read_grid("noise", [flipped, 2 * table.T], batch_shape=(2,))
    assert batch.tolist() == [TABLE.tolist(), (2 * TABLE).tolist()]


def test_axis_names_tell_a_square_table_from_its_transpose():
    table = pd.DataFrame(TABLE, [1, 2, 3], [1, 2, 3]).rename_axis(index="arm", columns="context")
    assert crs.Space([1, 2, 3], [1, 2, 3]).read_grid("noise", table.T).tolist() == TABLE.tolist()


@pytest.mark.parametrize(
    ("contexts", "index"),
    [
        ([2, 0, 1], None),
        (PEOPLE, None),
        (["n", "s", "w"], [0, 1, 2]),
        (["n", "s", "w"], [0, 4, 5]),
        (3, ["c", "a", "b"]),
        (PEOPLE.set_axis([2, 0, 1]), [2, 0, 1]),
        (PEOPLE.set_axis([7, 7, 8]), [7, 7, 8]),
    ],
)
def test_row_numbers_are_read_by_position(contexts, index):
    space = crs.Space(2, contexts, pd.Series([1, 2, 5], index))
    assert space.weights.tolist() == [1 / 8, 2 / 8, 5 / 8]


@pytest.mark.parametrize(
    ("contexts", "index", "message"),
    [
        (["N", "s", "w"], ["w", "s", "n"], r"unknown are \['n'\], and missing are \['N'\]"),
        (["n", "s", "w"], ["n", "n", "w"], r"missing are \['s'\]"),
        ([10, 20, 30], [10, 20, 31], r"unknown are \[31\]"),
        (PEOPLE, [2, 0, 1], "not the contexts"),
        (PEOPLE.set_axis([2, 0, 1]), None, "positions or the index"),
        (pd.Series([1, 2, 3], [3, 1, 2]), [2, 1, 3], "themselves or the index"),
    ],
)
def test_labels_that_do_not_fit_are_refused(contexts, index, message):
    with pytest.raises(ValueError, match=f"weights has the labels.*{message}"):
        crs.Space(2, contexts, pd.Series([1, 2, 5], index))


def test_row_numbers_out_of_order_are_read_by_position_with_a_warning():
    top = pd.DataFrame({"rate": [0.5, 1.0, 2.0], "visits": [1, 5, 2]}).nlargest(3, "visits")
    with pytest.warns(UserWarning, match="weights.*by position") as caught:
        space = crs.Space(2, top.rate.tolist(), top.visits)
    assert caught[0].filename == __file__
    assert space.weights.tolist() == [5 / 8, 2 / 8, 1 / 8]


def test_a_table_of_means_labels_the_other_tables():
    means = pd.DataFrame(TABLE, ARMS, list("nsw"))
    other = means.iloc[[2, 0, 1], ::-1]
    problem = TableProblem(means, other.T, weights=other.loc["van"], feasible=other != 2)
    assert problem.noise_variance.tolist() == (TABLE**2).tolist()
    assert problem.space.weights.tolist() == pytest.approx([1 / 6, 2 / 6, 3 / 6])
    assert problem.space.feasible.tolist() == (TABLE != 2).tolist()
    shares = crs.optimal_allocation(means, other, feasible=other != 2)
    assert shares.equal(crs.optimal_allocation(TABLE, TABLE, feasible=TABLE != 2))


def test_a_labelled_prior_survives_storage(tmp_path):
    prior = pd.DataFrame(TABLE, ARMS, PEOPLE.index).iloc[::-1, ::-1]
    model = partial(crs.IndependentNormal, prior_mean=prior, prior_variance=1.0)
    crs.Study(crs.Space(ARMS, PEOPLE.age), model=model, storage=tmp_path / "run.db")
    assert crs.Study.load(tmp_path / "run.db").result().mean.tolist() == TABLE.tolist()


XY, YX = namedtuple("XY", "x y"), namedtuple("YX", "y x")
GRID = pd.DataFrame(itertools.product([0.0, 0.5, 1.0], [0.0, 5.0]), columns=["x", "y"])
NEW = pd.DataFrame({"y": [1.0, 2.0], "x": [0.1, 0.2]}, index=["p", "q"])


@pytest.mark.parametrize(
    "space",
    [
        crs.Space(2, GRID),
        crs.Space(2, [XY(*row) for row in GRID.to_numpy()]),
        crs.Space(2, pd.MultiIndex.from_frame(GRID)),
        crs.Space(2, [row for _, row in GRID.iterrows()]),
        crs.Space.from_bounds(2, GRID.agg(["min", "max"]), 4),
    ],
)
def test_features_go_by_name(space):
    many = NEW, NEW.to_dict("list"), NEW.to_dict("records"), list(NEW.itertuples())
    for contexts in (*many, NEW.to_records(), pd.MultiIndex.from_frame(NEW), YX(NEW.y, NEW.x)):
        assert space.features_of(contexts).tolist() == [[0.1, 1], [0.2, 2]]
    for context in (NEW.loc["p"], YX(1, 0.1), {"y": 1, "x": 0.1}):
        assert space.features_of(context).tolist() == [[0.1, 1]]
    with pytest.raises(ValueError, match=r"lacks the column\(s\) \['x'\]"):
        space.features_of(NEW.rename(columns={"x": "z"}))


def test_features_without_names_go_by_those_of_the_returned_tables():
    space = crs.Space(2, GRID.to_numpy())
    assert space.features_of(space.context_frame().iloc[:, ::-1]).equal(space.features)
    assert space.features_of(GRID).equal(space.features)


def test_a_column_is_not_taken_for_one_row():
    space = crs.Space(2, pd.DataFrame([0.5, 1.5]))
    assert space.features_of(pd.Series([0.6, 0.7])).tolist() == [[0.6], [0.7]]


def test_returned_tables_keep_the_index():
    result = crs.Study(crs.Space(2, PEOPLE), model="independent").result()
    assert result.to_frame().age.to_dict() == PEOPLE.age.to_dict()
    assert result.policy.to_frame(PEOPLE[::-1]).age.to_dict() == PEOPLE.age.to_dict()
    regions = pd.Series(["s", "n", "s"], [5, 5, 1])
    table = crs.Study(crs.Space(2, ["n", "s"])).result().policy.to_frame(regions)
    assert list(table.context.items()) == list(regions.items())


def test_bounds_go_by_name():
    ends, plain = namedtuple("Ends", "low high"), crs.Space.from_bounds(2, [[0, 2], [1, 3]], 4)
    table = pd.DataFrame({"upper": [1, 3], "lower": [0, 2]}, ["x", "y"])
    for bounds in (table, table.T, [ends(0, 1), ends(2, 3)], {"high": [1, 3], "low": [0, 2]}):
        assert crs.Space.from_bounds(2, bounds, 4).features.equal(plain.features)
    with pytest.raises(ValueError, match="ends or features"):
        crs.Space.from_bounds(2, XY((0, 1), (2, 3)))


def test_baselines_and_problems_read_features_by_name():
    space, x, y = crs.Space(2, GRID), stats.uniform(0, 1), stats.uniform(0, 9)
    constants = [
        FDHom(1.0, covariates=covariates, criterion="worst").critical_constant(space)
        for covariates in ([x, y], YX(y, x), {"y": y, "x": x}, [y, x])
    ]
    assert constants[0] == constants[1] == constants[2] != constants[3]
    corners = crs.Space(2, pd.DataFrame({"x": [0, 1], "y": [0, 1]}))
    procedure = RSCC(1.0, n0=2, scale=pd.Series({"y": 100, "x": 1}))
    result = procedure.run(lambda arm, context, rng: float(arm == context.x), corners, seed=0)
    assert result.policy([[0.9, 0.0], [0.1, 1.0]]) == [1, 0]
    problem = Inventory(pd.DataFrame({"x": [100.0, 200], "y": [300.0, 250]}))
    named, ordered = (
        problem.simulate((200, 300), context, np.random.default_rng(0))
        for context in (YX(300, 100), torch.tensor([100, 300]))
    )
    assert named == ordered
