"""Added data that a study has already."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPACE = crs.Space(2, ["x", "y"])


def noise(arm, context, rng):
    return rng.normal()


def coin(arm, context, rng):
    return float(rng.random() < 0.5)


def run(budget, simulate=noise, seed=0, **options):
    study = crs.Study(SPACE, acquisition="equal", seed=seed, **options)
    study.optimize(simulate, budget)
    return study


def through_csv(frame):
    """A blank among the seeds makes floats of them."""
    blank = pd.DataFrame({"state": ["pending"], "seed": pd.array([None], dtype="Int64")})
    read = pd.read_csv(io.StringIO(pd.concat([frame, blank]).to_csv(index=False)))
    assert read.seed.dtype == float
    return read[:-1].astype({"arm": int})


def table(values):
    cells = range(len(values))
    arms, contexts = [i % 2 for i in cells], ["xy"[i // 2 % 2] for i in cells]
    return pd.DataFrame({"arm": arms, "context": contexts, "value": values})


@pytest.mark.parametrize("carry", [pd.DataFrame.copy, through_csv])
@pytest.mark.parametrize("simulate", [noise, coin])
def test_merging_runs_of_one_seed_keeps_each_sample_once(simulate, carry):
    short, long = run(12, simulate), run(20, simulate)
    with pytest.warns(UserWarning, match="12 row.*left out") as caught:
        short.add_frame(carry(long.trials_frame()))
    assert caught[0].filename == __file__
    np.testing.assert_allclose(short.trials_frame().value, long.trials_frame().value, rtol=1e-13)


def test_a_sample_that_is_twice_in_one_frame_is_added_once():
    frame, study = run(10).trials_frame(), crs.Study(SPACE)
    with pytest.warns(UserWarning, match="10 row.*left out"):
        study.add_frame(pd.concat([frame, frame]))
    assert_frame_equal(study.trials_frame(), frame)


def test_runs_of_other_seeds_merge_without_a_word():
    study = run(12, coin)
    study.add_frame(run(12, coin, seed=1).trials_frame())
    assert study.result().counts.sum() == 24


def test_the_same_seed_with_another_value_is_kept_with_a_warning():
    study = run(8)
    with pytest.warns(UserWarning, match="another value"):
        study.add_frame(run(8, coin).trials_frame())
    assert study.result().counts.sum() == 16


def test_the_outcome_of_a_pending_trial_tells_it():
    study, done = crs.Study(SPACE, acquisition="equal", seed=0), run(10)
    study.ask(3)
    with pytest.warns(UserWarning, match="3 row.*pending trial"):
        study.add_frame(done.trials_frame())
    assert_frame_equal(study.trials_frame(), done.trials_frame())


def test_a_trial_that_failed_here_may_come_from_elsewhere():
    study = crs.Study(SPACE, acquisition="equal", seed=0)
    study.tell(study.ask(), math.nan)
    study.add_frame(run(8).trials_frame())
    assert study.result().counts.sum() == 8


@pytest.mark.parametrize("carry", [pd.DataFrame.copy, through_csv])
@pytest.mark.parametrize("reload", [False, True])
def test_no_seed_of_added_data_is_used_again(reload, carry, tmp_path):
    later_half = run(20).trials_frame()[10:]
    study = crs.Study(SPACE, seed=0, storage=tmp_path / "run.db")
    study.add_frame(carry(later_half))
    study = crs.Study.load(study.storage) if reload else study
    study.optimize(noise, 30)
    assert study.trials_frame().value.round(12).nunique() == 30


RNG = np.random.default_rng(0)
FRAMES = {
    "reals": table(RNG.normal(size=12)),
    "one real": table([0.8314962]),
    "round numbers": table([1.0, 2.0]),
    "coins": table(RNG.integers(2, size=200)),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_frame_that_is_added_twice_in_any_order_warns(frame, tmp_path):
    crs.Study(SPACE, storage=tmp_path / "run.db").add_frame(frame)
    study = crs.Study.load(tmp_path / "run.db")
    with pytest.raises(UserWarning):  # A warning that is an error leaves the study as it was.
        study.add_frame(frame)
    with pytest.warns(UserWarning, match="look like a repeat"):
        study.add_frame(frame[::-1])
    assert study.result().counts.sum() == 2 * len(frame)


def test_an_export_that_begins_with_an_earlier_one_warns():
    study, export = run(30, coin), table(np.random.default_rng(1).integers(2, size=100))
    study.add_frame(export[:60])
    study.optimize(coin, 120)
    with pytest.warns(UserWarning, match="look like a repeat"):
        study.add_frame(export)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.integers(2, size=size),
        lambda rng, size: rng.random(size) < 0.02,
        lambda rng, size: rng.poisson(3, size),
        lambda rng, size: rng.binomial(7, 0.5, size) / 7,
        lambda rng, size: rng.integers(20, size=size).astype(np.float32) / 10,
    ],
    ids=["coins", "rare events", "counts", "shares", "single precision"],
)
def test_equal_values_of_discrete_outcomes_are_no_repeat(draw):
    rng, study = np.random.default_rng(0), crs.Study(SPACE)
    for size in [1] * 30 + [3] * 30 + [40] * 30:
        study.add(0, "x", draw(rng, size))
    for _ in range(10):
        study.add_frame(table(draw(rng, 40)))
    assert study.result().counts.sum() == 30 * 44 + 400
