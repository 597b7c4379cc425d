"""Tables of contexts and arms with columns of every kind."""

import enum
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from builders import numpy

import botorch_crs as crs

Colour = enum.Enum("Colour", "RED BLUE")
TIERS = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


def table():
    return pd.DataFrame(
        {
            "region": ["north", "south", "north", "007"],
            "rate": [0.5, 1.0, 2.0, 1.5],
            "member": [True, False, True, True],
            "store": pd.Categorical([90210, 10001, 10001, 90210]),
            "tier": pd.Series(["high", "low", "low", "high"], dtype=TIERS),
            "since": pd.to_datetime(["1970-01-02", "1970-01-11", "1970-02-01", "1971-01-01"]),
            "wait": pd.to_timedelta([1, 2, 3, 4], "min"),
        }
    ).set_axis(list("abcd"))


def by_region(arm, context, rng):
    return (context["rate"] - 1.2) * arm + 5 * (context["region"] == "south") + rng.normal(0, 0.05)


def regions(**options):
    rows = [(region, rate) for region in ("north", "south") for rate in (0.5, 1.0, 1.5, 2.0)]
    study = crs.Study(
        crs.Space(2, pd.DataFrame(rows, columns=["region", "rate"])), seed=0, **options
    )
    study.optimize(by_region, 40)
    return study


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), **options)


def test_each_kind_of_column_has_its_feature():
    space = crs.Space(2, table())
    assert space.has_metric and space.feature_names == list(table())
    expected = [
        [0, 0.5, 1, 0, 2, 1, 60],
        [1, 1.0, 0, 1, 0, 10, 120],
        [0, 2.0, 1, 1, 0, 31, 180],
        [2, 1.5, 1, 0, 2, 365, 240],
    ]
    assert space.features.tolist() == expected
    assert space.columns.categorical == [0, 3]
    as_text = through_csv(table(), dtype=str)
    for form in (
        table().iloc[:, ::-1],
        dict(table()),
        space.contexts,
        as_text,
        through_csv(table()),
    ):
        assert space.features_of(form).tolist() == expected


@pytest.mark.parametrize(
    ("contexts", "has_metric"),
    [
        (pd.Categorical([3, 1, 2]), False),
        (pd.Series([3, 1, 2], dtype="category"), False),
        (table()[["store"]][:2], False),
        (table()[["region"]][:2], False),
        (table()[["tier"]][:2], True),
        (table()[["region", "store"]], True),
        (table()["since"], True),
        (pd.DataFrame({"day": ["2024-01-01", "2024-03-01"]}), True),
    ],
)
def test_only_a_single_column_of_levels_makes_categories(contexts, has_metric, tmp_path):
    study = crs.Study(crs.Space(2, contexts), storage=tmp_path / "run.db")
    loaded = crs.Study.load(study.storage).space
    assert study.space.has_metric == loaded.has_metric == has_metric
    assert torch.equal(study.space.features, loaded.features)


@pytest.mark.parametrize(
    ("values", "in_logs"),
    [
        (np.logspace(-3, 3, 7), True),
        (np.random.default_rng(0).lognormal(0, 2, 200), True),
        (np.linspace(0.001, 1, 50), False),
        (np.logspace(0, 1, 9), False),
        ([-1, 1, 10, 100, 1000], False),
    ],
)
def test_numbers_that_crowd_at_the_low_end_go_on_a_log_scale(values, in_logs):
    assert bool(crs.Space(2, values).columns.log_scales) == in_logs


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_six_decades_need_no_logs_from_the_user(model):
    study = crs.Study(crs.Space([-1, 1], np.logspace(-3, 3, 7)), model=model, seed=0)
    policy = study.optimize(
        lambda k, x, rng: k * (np.log10(x) + 1.25) + rng.normal(0, 0.3), 80
    ).policy
    points = np.array([0.003, 0.3, 3.0, 300.0])
    np.testing.assert_allclose(
        numpy(policy.posterior(points)[0][1]), np.log10(points) + 1.25, atol=0.6
    )
    assert policy([0.0, -1.0])[0] == -1


def test_tables_keep_the_columns_and_the_whole_row():
    study = regions()
    new = pd.DataFrame({"rate": [1.9, 0.6], "region": ["south", "north"]}, index=["x", "y"])
    answer = study.result().policy.to_frame(new)
    assert answer[["region", "rate", "context", "arm"]].to_dict("split") == {
        "index": ["x", "y"],
        "columns": ["region", "rate", "context", "arm"],
        "data": [["south", 1.9, ("south", 1.9), 1], ["north", 0.6, ("north", 0.6), 0]],
    }
    np.testing.assert_allclose(answer["mean"], [5.7, 0.0], atol=0.2)
    assert list(study.result().to_frame())[:4] == ["region", "rate", "context", "arm"]
    for columns in (["region", "rate"], ["context"]):
        other = crs.Study(study.space)
        other.add_frame(through_csv(study.trials_frame()[["arm", "value", *columns]]))
        assert torch.equal(other.result().counts, study.result().counts)


@pytest.mark.parametrize("options", [{}, {"common_random_numbers": True}])
def test_an_unknown_level_gets_what_the_levels_share_and_a_warning(options):
    policy = regions(**options).result().policy
    with pytest.warns(UserWarning, match="'region'.*'nort'.*nearest known one is 'north'"):
        assert policy([("nort", 0.6), ("nort", 1.9)]) == [0, 1]
        unknown = policy.posterior([("nort", 1.0)])[1]
    assert (unknown > 10 * policy.posterior([("north", 1.0)])[1]).all()


def test_a_table_that_is_too_large_for_a_gp_gets_the_diagonal_model():
    contexts = pd.DataFrame({"region": ["a", "b"] * 600, "rate": range(1200)})
    assert type(crs.Study(crs.Space(100, contexts)).model) is crs.IndependentNormal


@pytest.mark.parametrize(
    ("column", "cell", "complaint"),
    [
        ("rate", np.nan, "NaN or missing"),
        ("rate", np.inf, "not a finite number"),
        ("rate", "fast", "not a finite number"),
        ("region", None, "NaN or missing"),
        ("since", pd.NaT, "NaN or missing"),
        ("since", "soon", "not a date"),
    ],
)
def test_a_faulty_cell_is_named_by_its_column_and_row(column, cell, complaint):
    faulty = table().astype({column: object})
    faulty.loc["c", column] = cell
    study = crs.Study(crs.Space(2, table()))
    calls = [
        lambda: crs.Space(2, faulty),
        lambda: crs.Space.from_population(2, faulty),
        lambda: study.add_frame(faulty.assign(arm=0, value=1.0)),
        lambda: study.extend(contexts=faulty[2:3]),
        lambda: study.result().policy(faulty),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"Row 'c' .* column '{column}', which is {complaint}"):
            call()
    assert study.trials_frame().empty and study.space.shape == (2, 4)


def test_a_column_that_is_half_numbers_is_refused():
    with pytest.raises(ValueError, match=r"Row 1 .*'oops' in column 'x'"):
        crs.Space(2, pd.DataFrame({"x": [1.5, "oops"]}))


def test_a_missing_column_is_named():
    study, lacking = regions(), pd.DataFrame({"rate": [1.0], "arm": 0, "value": 1.0})
    for call in (study.add_frame, study.result().policy, lambda x: study.extend(contexts=x)):
        with pytest.raises(ValueError, match="region"):
            call(lacking)


def test_a_linear_baseline_refuses_levels_and_a_neighbour_keeps_its_own():
    space = crs.Space(2, pd.DataFrame({"region": ["a", "b", "c", "c"], "rate": [0, 0.9, 0, 1]}))

    def simulate(arm, context, rng):
        return arm * (1 if context.region == "b" else -1) + rng.normal(0, 0.01)

    with pytest.raises(ValueError, match="categories"):
        crs.baselines.FDHom(1.0).run(simulate, space)
    policy = crs.baselines.RSCC(1.0, n0=3).run(simulate, space, seed=0).policy
    assert policy([("a", 0.9), ("b", 0.0)]) == [0, 1]


def test_a_table_of_arms_gives_their_features_and_keeps_its_columns(tmp_path):
    arms = pd.DataFrame({"name": list("xyz"), "drug": ["A", "B", "A"], "dose": [1.0, 2.0, 4.0]})
    study = crs.Study(
        crs.Space(arms, [0.0, 1.0]), model="shared", seed=0, storage=tmp_path / "s.db"
    )
    assert study.space.arm_features.tolist() == [[1, 0, 1], [0, 1, 2], [1, 0, 4]]
    result = study.optimize(lambda arm, x, rng: arm.dose + arm["dose"] + arm[2] + rng.normal(), 30)
    assert (
        result.best == [("z", "A", 4.0)] * 2
        and pickle.loads(pickle.dumps(result.best))[0].drug == "A"
    )
    for frame in (result.to_frame(), result.policy.to_frame([0.5]), study.trials_frame()):
        assert list(frame[["name", "drug", "dose"]].itertuples(index=False)) == list(frame.arm)
    study.extend(arms=pd.DataFrame({"dose": [3.0], "drug": ["B"], "name": ["w"]}))
    study.add_frame(
        pd.DataFrame({"dose": 3, "drug": "B", "name": "w", "context": [1.0], "value": 9})
    )
    loaded = crs.Study.load(study.storage)
    assert loaded.space.arm_features[3].tolist() == [0, 1, 3] and loaded.result().counts[3, 1] == 1
    assert loaded.ask().arm.name in "wxyz"


def test_levels_that_are_the_users_objects_come_back_with_the_space(tmp_path):
    contexts = pd.DataFrame({"colour": list(Colour), "rate": [1.0, 2.0]})
    study = crs.Study(crs.Space(2, contexts), storage=tmp_path / "run.db")
    study.add(0, (Colour.BLUE, 1.5), 3.0)
    with pytest.raises(ValueError, match="space="):
        crs.Study.load(study.storage)
    loaded = crs.Study.load(study.storage, space=crs.Space(2, contexts))
    assert loaded.trials_frame().context.tolist() == [(Colour.BLUE, 1.5)]


def test_a_few_counts_with_text_among_them_are_levels_with_a_warning():
    with pytest.warns(UserWarning, match=r"Row 3 .*'4\+' in column 'children'.*taken as such"):
        space = crs.Space(2, pd.DataFrame({"children": ["1", "2", "3", "4+"]}))
    assert not space.has_metric


def test_a_blank_is_taken_for_a_level_only_with_a_warning():
    study = crs.Study(crs.Space(2, pd.DataFrame({"region": ["NA", "EU"], "rate": [0.1, 0.2]})))
    with pytest.warns(UserWarning, match="blank in column 'region'.*taken for the level 'NA'"):
        study.add(0, (None, 0.15), 1.0)


@pytest.mark.parametrize(
    "cells", [pd.period_range("2024-01", periods=2, freq="M"), ["1", "2"], list(Colour)]
)
def test_a_policy_takes_its_own_table_back_from_csv(cells):
    space = crs.Space(2, contexts := pd.DataFrame({"when": cells}))
    assert torch.equal(space.features_of(through_csv(contexts)), space.features)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["north", "North "], "two levels"),
        (["Z\u00fcrich", "Zu\u0308rich"], "two levels"),
        (["05/01/2024", "17/02/2024"], "looks like dates"),
        (["5 Jan 2024", "17 Feb 2024"], "looks like dates"),
        (["0,5", "1,25"], "looks like numbers"),
        (["0.5", "1.25"], "looks like numbers"),
    ],
)
def test_text_that_may_be_something_else_gets_a_warning_unless_it_is_categorical(cells, message):
    with pytest.warns(UserWarning, match=f"Column 'x' .*{message}") as caught:
        crs.Space(2, pd.DataFrame({"x": cells}))
        crs.Space(2, pd.DataFrame({"x": cells}, dtype="category"))
    assert len(caught) == 1
