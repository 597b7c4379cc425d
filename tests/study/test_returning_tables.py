"""A `trials_frame` that comes back, after whatever people and spreadsheets do to it."""

import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sheets import RETURNS, add_quietly, shortened, through_csv

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPACE = crs.Space(2, ["x", "y"])


def noise(arm, context, rng, size=None):
    return rng.normal(size=size)


def coin(arm, context, rng, size=None):
    return 1.0 * (rng.random(size) < 0.5)


def run(simulate, budget, seed=0, vectorized=False, **options):
    study = crs.Study(SPACE, model="independent", acquisition="equal", seed=seed, **options)
    study.optimize(simulate, budget, vectorized=vectorized)
    return study


def empty(**options):
    return crs.Study(SPACE, model="independent", seed=9, **options)


@pytest.mark.parametrize(
    "columns",
    [["number"], ["seed"], ["number", "seed"], ["number", "state"], ["seed", "state"]],
    ids="+".join,
)
def test_a_sheet_needs_only_the_numbers_or_the_seeds(columns):
    study = empty()
    study.ask(3)
    sheet = study.trials_frame()[[*columns, "arm", "context"]].assign(value=[1.0, math.nan, 0.0])
    for _ in range(2):
        add_quietly(study, through_csv(sheet))
        assert study.trials_frame().state.tolist() == ["complete", "pending", "complete"]
    assert study.trials_frame().value[[0, 2]].tolist() == [1, 0]


def test_a_sheet_that_names_no_trial_gets_a_warning():
    study = empty()
    study.ask(3)
    with pytest.warns(UserWarning, match="3 row.*stay pending.*`number` and `seed`"):
        study.add_frame(study.trials_frame()[["arm", "context"]].assign(value=[1.0, 2.0, 3.0]))


def test_a_row_marked_as_failed_fails_its_trial():
    study = empty()
    study.ask(2)
    add_quietly(study, study.trials_frame().assign(state=[" Failed", "pending"]))
    assert study.trials_frame().state.tolist() == ["failed", "pending"]


def test_values_typed_into_another_studys_pending_rows_are_added():
    study, other = empty(), crs.Study(SPACE, seed=0)
    other.ask(3)
    study.add_frame(other.trials_frame().assign(value=[1.5, math.nan, 2.5]))
    assert study.trials_frame().value.tolist() == [1.5, 2.5]


@pytest.mark.parametrize("cut", [lambda x: x.assign(value=[1.0, 2.0, None]), lambda x: x[:2]])
def test_a_part_of_a_pending_trial_is_refused(cut):
    study = empty()
    study.ask(size=3)
    with pytest.raises(ValueError, match=r"Row \d of frame.*trial 0"):
        study.add_frame(cut(study.trials_frame().assign(value=[1.0, 2.0, 3.0])))
    assert study.trials_frame().state.eq("pending").all()


def test_an_old_table_does_not_bring_a_discarded_value_back_but_a_correction_comes_in():
    study = run(noise, 8)
    table = study.trials_frame()
    study.discard(3)
    add_quietly(study, table)
    assert study.result().counts.sum() == 7
    table.loc[3, "value"] = 5.0
    add_quietly(study, table)
    assert study.trials_frame().value.tolist()[8:] == [5.0]


@pytest.mark.parametrize("decimals", [2, 4])
def test_rounded_values_are_the_same_samples(decimals):
    study = run(noise, 20)
    add_quietly(study, through_csv(study.trials_frame(), float_format=f"%.{decimals}f"))
    assert len(study.trials_frame()) == 20


def test_history_at_contexts_that_a_spreadsheet_rounded_is_the_same():
    study = crs.Study(crs.Space(2, [0.0, 1.0]))
    for context in np.random.default_rng(0).random(20):
        study.add(0, context, float(context > 0.5))
    add_quietly(study, shortened(study.trials_frame()))
    assert len(study.trials_frame()) == 20


def test_one_edited_replication_does_not_double_the_others():
    study = empty()
    study.tell(study.ask(size=3), np.random.default_rng(0).normal(size=3))
    table = study.trials_frame()
    table.loc[1, "value"] = 7.0
    with pytest.warns(UserWarning, match="another value"):
        study.add_frame(table)
    assert study.result().counts.sum() == 4


@pytest.mark.parametrize("simulate", [noise, coin])
@pytest.mark.parametrize("short_first", [False, True])
def test_another_studys_shortened_seeds_are_known_again(short_first, simulate):
    table, study = run(simulate, 40).trials_frame(), run(simulate, 8, seed=1)
    tables = (
        [shortened(table), table, shortened(table)] if short_first else [table, shortened(table)]
    )
    if short_first:
        with pytest.warns(UserWarning, match="40 row.*shortened"):
            study.add_frame(tables.pop(0))
    for each in tables:
        add_quietly(study, each)
    assert len(study.trials_frame()) == 48


def test_no_shortened_seed_is_used_again():
    study = crs.Study(SPACE, seed=0)
    with pytest.warns(UserWarning, match="shortened"):
        study.add_frame(shortened(run(noise, 20).trials_frame()[10:]))
    study.optimize(noise, 30)
    assert study.trials_frame().value.round(6).nunique() == 30


def test_seeds_of_three_digits_lose_no_coin_of_another_study():
    study = run(coin, 400)
    table = shortened(run(coin, 400, seed=1).trials_frame(), 2)
    with pytest.warns(UserWarning, match="shortened"):
        study.add_frame(table)
    assert len(study.trials_frame()) == 800


@pytest.mark.filterwarnings("ignore:.*look like a repeat")
def test_two_studies_of_added_coins_merge_whole():
    rng, studies = np.random.default_rng(0), (empty(), empty())
    for study in studies:
        study.add(0, "x", coin(0, "x", rng, 30))
    studies[0].add_frame(studies[1].trials_frame())
    assert studies[0].result().counts.sum() == 60


@pytest.mark.filterwarnings("ignore:.*look like a repeat")
@pytest.mark.parametrize("more", [{}, {"state": "CA", "replication": [1, 1, 2, 2]}])
def test_a_users_own_numbers_and_seeds_name_no_trial(more):
    study = empty()
    log = pd.DataFrame({"number": range(4), "seed": 42, "arm": 0, "context": "x", "value": 0.0})
    for _ in range(2):
        study.add_frame(log.assign(**more))
    assert study.trials_frame().state.tolist() == ["complete"] * 8


@pytest.mark.parametrize("name", ["replication", "stream"])
@pytest.mark.parametrize("argument", ["arm", "value"])
def test_the_column_of_an_argument_may_have_a_name_of_ours(argument, name):
    table, study = run(coin, 12).trials_frame(), empty()
    study.add_frame(table.rename(columns={argument: name}).set_index("state"), **{argument: name})
    assert_frame_equal(study.trials_frame(), table)


@pytest.mark.parametrize("cells", [7, "first", range(1, 13), np.arange(12) % 3 + 0.5], ids=str)
@pytest.mark.parametrize("name", ["replication", "stream", "stream_label"])
def test_a_users_column_with_a_name_of_ours_is_left_alone(name, cells):
    table, study = run(noise, 12).trials_frame(), empty()
    study.add_frame(table.assign(**{name: cells}))
    assert_frame_equal(study.trials_frame(), table)


def test_a_series_of_runs_with_history_invents_no_failures():
    runs = [run(noise, 8, seed) for seed in range(3)]
    for j, each in enumerate(runs):
        each.add(0, "x", float(j))
    study = empty()
    study.add_frame(
        pd.concat(x.trials_frame().assign(replication=j + 1) for j, x in enumerate(runs))
    )
    assert study.trials_frame().state.tolist() == ["complete"] * 27


@pytest.mark.parametrize("simulate", [noise, coin])
@pytest.mark.parametrize(
    "edit", [lambda x: x.drop(columns="replication"), lambda x: x.assign(replication=7)]
)
def test_trials_stay_whole_without_their_column_of_replications(edit, simulate):
    source, study = run(simulate, 100, vectorized=True), empty()
    table = source.trials_frame()
    study.add_frame(edit(table))
    assert_frame_equal(study.trials_frame(), table)
    add_quietly(source, edit(table))
    assert len(source.trials_frame()) == 100


NAMES = ["value", "state", "seed", "number", "stream", "replication", "arm", "context", "dose"]


@pytest.mark.parametrize("name", NAMES)
def test_columns_of_arms_and_contexts_may_have_any_name(name):
    arms = pd.DataFrame({name: [1, 2], f"arm_{name}": [4, 3]})
    contexts = pd.DataFrame({name: [2, 1, 1], f"context_{name}": [5, 6, 7]})
    study = crs.Study(crs.Space(arms, contexts), model="independent", seed=0)
    result = study.optimize(noise, 15)
    table = study.trials_frame()
    for frame in (table, result.to_frame(), result.policy.to_frame(contexts)):
        assert frame.columns.is_unique
    for returned in (table, table.drop(columns=["arm", "arm_index", "context_index"])):
        other = crs.Study(study.space, model="independent")
        other.add_frame(through_csv(returned))
        assert_frame_equal(other.trials_frame(), table)


@pytest.mark.parametrize("way", RETURNS)
def test_a_table_of_no_rows_adds_nothing(way):
    study = empty()
    study.add_frame(RETURNS[way](study.trials_frame()))
    assert study.trials_frame().empty


@pytest.mark.parametrize(
    "scores",
    [
        lambda hits, n: hits / n,
        lambda hits, n: (hits / n).round(4),
        lambda hits, n: (hits / n).round(9),
        lambda hits, n: (hits / n).astype(np.float32),
        lambda hits, n: (100 * hits / n).round(3),
    ],
    ids=["shares", "four decimals", "nine decimals", "single precision", "percentages"],
)
def test_scores_that_are_equal_by_chance_are_no_repeat(scores):
    rng = np.random.default_rng(0)
    sizes, skill = rng.integers(1000, 9000, 30), rng.uniform(0.7, 0.95, (20, 30))
    arms, contexts = np.indices(skill.shape).reshape(2, -1)
    splits = [scores(rng.binomial(sizes, skill), sizes).ravel() for _ in range(3)]
    assert (splits[0] == splits[1]).any()
    study = crs.Study(crs.Space(20, 30))
    for split in splits:
        study.add_frame(pd.DataFrame({"arm": arms, "context": contexts, "value": split}))
    assert study.result().counts.sum() == 1800


def test_one_real_value_that_comes_twice_among_many_gets_a_warning():
    values = np.random.default_rng(0).normal(size=500)
    study = empty()
    study.add(0, "x", values[:300])
    with pytest.warns(UserWarning, match="look like a repeat"):
        study.add(0, "x", values[:298:-1])


@pytest.mark.parametrize(
    "value",
    [
        pd.Series({"cost": 412.0, "wait_p95": 2.6}),
        pd.Series({"p50": 1.0, "p95": 2.6}),
        pd.Series({"25%": 1.0, "75%": 2.6}),
        pd.Series([1.0, 2.0, 3.0]).quantile([0.05, 0.95]),
        pd.Series({"f1": 1.0, "f2": 2.6}),
        pd.Series({"cost": 412.0, 95: 2.6}),
        pd.Series({"cost": 412.0, "wait": 2.6}).rename_axis("metric"),
        pd.DataFrame({"top1": [0.7], "top5": [0.9]}),
    ],
)
def test_named_outcomes_are_not_replications_in_silence(value):
    study = empty()
    for call in (lambda: study.add(0, "x", value), lambda: study.tell(study.ask(size=2), value)):
        with pytest.raises(UserWarning, match="has the parts"):
            call()


@pytest.mark.parametrize(
    "labels", [["rep1", "rep2"], ["sim_0", "sim_1"], ["2024-01-01", "2024-01-02"], ["7", "8"]]
)
def test_numbered_replications_get_no_warning(labels):
    study = empty()
    study.add(0, "x", pd.Series([1.0, 2.0], labels))
    study.add(0, "x", pd.Series([3.0, 4.0], pd.Index(["ann", "bo"], name="patient_id")))
    assert study.result().counts.sum() == 4


@pytest.mark.parametrize("decimals", [2, 4])
@pytest.mark.parametrize("dropped", [[], ["seed"]])
def test_rounded_contexts_name_the_same_trials(dropped, decimals):
    study = crs.Study(crs.Space.from_bounds(2, [0.0, 1.0], size=4), seed=0)
    study.add(1, 1 / 3, 0.0)
    study.optimize(noise, 12)
    study.ask(3)
    sheet = study.trials_frame().fillna({"value": 1.5}).round(decimals).drop(columns=dropped)
    add_quietly(study, through_csv(sheet))
    assert study.trials_frame().state.tolist() == ["complete"] * 15


@pytest.mark.parametrize("old", [math.nan, 7.0])
def test_one_edited_cell_does_not_double_a_history_of_counts(old):
    study = empty()
    study.add(0, "x", [old, *np.random.default_rng(0).poisson(5, 39)])
    table = study.trials_frame()
    table.loc[0, "value"] = 4.0
    with pytest.warns(UserWarning, match="39 row.*left out|1 row.*another value"):
        study.add_frame(table)
    assert study.trials_frame().value.tolist()[40:] == [4.0]


def test_an_edit_among_values_that_prove_nothing_gets_a_warning():
    study = empty()
    study.add(0, "x", [0.0] * 20)
    with pytest.warns(UserWarning, match="nearly all the numbers"):
        study.add_frame(study.trials_frame().assign(value=[1.0] + [0.0] * 19))


def test_a_sheet_of_numbers_alone_may_hold_added_trials():
    study = empty()
    study.add(0, "x", 1.0)
    study.optimize(coin, 9)
    study.ask(3)
    add_quietly(study, study.trials_frame()[["number", "arm", "context", "value"]].fillna(2.0))
    assert study.trials_frame().state.tolist() == ["complete"] * 12


@pytest.mark.filterwarnings("ignore:.*look like a repeat")
def test_several_values_under_a_users_number_are_all_kept():
    study = empty()
    study.tell(trial := study.ask(), 1.0)
    log = pd.DataFrame(
        {"number": 0, "arm": trial.arm, "context": trial.context, "value": [1, 0, 1]}
    )
    study.add_frame(log)
    assert study.trials_frame().value.tolist() == [1, 1, 0, 1]


def test_a_users_own_states_lose_no_row():
    study = empty()
    log = pd.DataFrame(
        {"state": ["complete", "discarded"], "arm": 0, "context": "x", "value": [1, 2]}
    )
    with pytest.warns(UserWarning, match="'discarded', and were added"):
        study.add_frame(log)
    assert study.trials_frame().value.tolist() == [1, 2]


def test_a_small_correction_is_no_rounding():
    study = empty()
    study.tell(study.ask(), 0.0)
    table = study.trials_frame()
    study.discard(0)
    study.add_frame(table.assign(value=0.004))
    assert study.trials_frame().value.tolist() == [0.0, 0.004]


def test_blank_rows_without_a_state_are_no_failures():
    source, study = crs.Study(SPACE, seed=0), empty()
    source.ask(4)
    study.add_frame(source.trials_frame().drop(columns=["state", "message"]))
    assert study.trials_frame().empty
