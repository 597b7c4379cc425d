"""In a paired study, a trial stays off the shared streams when it is run to learn a level."""

import copy

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sheets import RETURNS, add_quietly, through_csv

import botorch_crs as crs

LEVELS_ONLY = crs.Goal("cost", constraints=["wait <= 0"], known={"cost": [1, 2, 3]})
BOTH = crs.Goal("gain", constraints=["wait <= 0"])


def new_study(goal, **options):
    options = {"model": "independent", "common_random_numbers": True, "seed": 0} | options
    return crs.Study(crs.Space(3, [0.0, 1.0]), goal=goal, **options)


def simulate(arm, context, rng, size=None):
    """In context 0 only the gains are close, and in context 1 only the waits and their limit."""
    own = np.random.default_rng([arm, rng.integers(2**32)]).normal(0, 0.3, size)
    gain = rng.normal(size=size) + own + 20 * arm * context
    return {"gain": gain, "wait": rng.normal(size=size) + own - 20 * (1 - context)}


def check_seeds(study):
    """Trials share a seed exactly if they share a stream, and then have different arms."""
    trials = study.trials_frame().drop_duplicates("number")
    streams = trials.stream.fillna(trials.number)
    assert trials.seed.factorize()[0].tolist() == streams.factorize()[0].tolist()
    assert not trials.duplicated(["seed", "arm"]).any()


@pytest.fixture(scope="module")
def mixed():
    study = new_study(BOTH, seed=1)
    study.optimize(simulate, 70)
    return study


def test_a_trial_runs_alone_where_a_level_is_most_in_doubt(mixed):
    frame = mixed.trials_frame()
    assert frame.stream[:12].notna().all()  # The initial design serves the differences too.
    alone = frame[30:].stream.isna().groupby(frame.context).mean()
    assert alone.tolist() == [0, 1]
    check_seeds(mixed)


def test_asking_at_a_context_runs_alone_likewise(mixed):
    study = copy.deepcopy(mixed)
    trials = [*study.ask(2, context=0.0), *study.ask(2, context=1.0)]
    assert study.trials_frame().stream[70:].isna().tolist() == [False, False, True, True]
    assert [trial.stream for trial in trials[2:]] == [72, 73]
    check_seeds(study)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_goal_that_compares_no_simulated_outcome_never_pairs(vectorized):
    study = new_study(LEVELS_ONLY)
    study.optimize(simulate, 30, vectorized=vectorized)
    study.ask(2, context=0.0)
    assert study.trials_frame().stream.isna().all()
    check_seeds(study)


@pytest.mark.parametrize(
    "goal",
    [
        LEVELS_ONLY.replace(constraints=["gain >= best - 0.1"]),
        BOTH.replace(constraints=["cost <= 2"], known={"cost": [1, 2, 3]}),
    ],
)
def test_a_goal_without_a_simulated_level_always_pairs(goal):
    study = new_study(goal)
    study.optimize(simulate, 30)
    assert study.trials_frame().stream.notna().all()


def test_a_goal_that_selects_every_arm_has_only_levels_in_doubt():
    study = new_study(BOTH.replace(top=3))
    study.optimize(simulate, 30)
    assert study.trials_frame().stream[24:].isna().all()


def test_blocks_that_run_alone_grow_and_blocks_on_a_stream_have_one_size():
    study = new_study(BOTH)
    study.optimize(simulate, 500, vectorized=True)
    frame = study.trials_frame()
    sizes = frame.groupby("number").agg(stream=("stream", "first"), size=("gain", "size"))
    assert len(frame) == 500
    assert sizes[sizes.stream.isna()]["size"].max() > 10
    assert (sizes.groupby("stream")["size"].nunique() == 1).all()
    assert sizes.groupby("stream").size().max() > 1
    check_seeds(study)


def test_a_loaded_study_goes_on_with_the_same_streams(mixed, tmp_path):
    mixed.save(tmp_path / "run.db")
    loaded = copy.deepcopy(crs.Study.load(tmp_path / "run.db"))
    unbroken = copy.deepcopy(mixed)
    for study in (loaded, unbroken):
        study.optimize(simulate, 120, vectorized=True, batch_size=2)
    assert_frame_equal(loaded.trials_frame(), unbroken.trials_frame())


@pytest.mark.parametrize("way", RETURNS)
def test_a_sheet_tells_the_trials_that_ran_alone_and_doubles_none(way, mixed):
    study = copy.deepcopy(mixed)
    study.ask(2, context=1.0)
    sheet = study.trials_frame()
    sheet.loc[70:, ["gain", "wait"]] = [[0.5, 1.5], [2.5, 3.5]]
    add_quietly(study, RETURNS[way](sheet))
    assert_frame_equal(study.trials_frame(), sheet.assign(state="complete"))


@pytest.mark.parametrize("dropped", [[], ["seed"]])
def test_another_study_pairs_only_what_was_paired(dropped, mixed):
    frame = mixed.trials_frame()
    other = new_study(BOTH, seed=1)
    other.add_frame(through_csv(frame).drop(columns=dropped))
    theirs = other.trials_frame()
    assert theirs.stream.fillna(theirs.number).equals(frame.stream.fillna(frame.number))


@pytest.mark.parametrize("model", ["independent", pytest.param("shared", marks=pytest.mark.slow)])
def test_streams_begin_and_end_with_a_goal_that_pairs(model):
    study = new_study(LEVELS_ONLY, model=model)
    study.optimize(simulate, 30)
    study.ask(2)
    study.set_goal(crs.Goal("gain"))
    assert study.optimize(simulate, 60).best[1] == 2
    study.set_goal(LEVELS_ONLY)
    study.optimize(simulate, 66)
    streams = study.trials_frame().stream
    assert streams.isna().tolist() == [True] * 32 + [False] * 28 + [True] * 6
    assert streams.min() == 32
    assert streams.value_counts().max() > 1
    check_seeds(study)
