"""Trials that share their seeds, and data that were paired elsewhere."""

import copy
import datetime
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPACE = crs.Space(3, [0.0, 1.0])


def paired(seed=0, **options):
    return crs.Study(SPACE, common_random_numbers=True, seed=seed, **options)


def together(arm, context, rng, size=None):
    shocks = rng.normal(size=(size or 1, 4))
    values = 0.02 * arm * (context - 0.5) + shocks[:, 3] + 0.1 * shocks[:, arm]
    return values if size else values[0]


def fragile(arm, context, rng, size=None):
    values = together(arm, context, rng, size)
    return np.where(np.round(values * 1e4) % 9 == 0, math.nan, values)


def rows_of(study):
    """What the model holds side by side, with None for a gap, in a fixed order."""
    streams = study.model.streams
    rows = zip(streams.contexts[0].tolist(), streams.values[0].tolist(), strict=True)
    rows = [(c, *(None if math.isnan(x) else round(x, 9) for x in row)) for c, row in rows]
    return sorted(rows, key=repr)


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def test_a_stream_has_the_seed_that_its_first_trial_has_without_pairing():
    alone = crs.Study(SPACE, seed=0).ask(30)
    assert [(trial.stream, trial.size) for trial in alone] == [(n, 1) for n in range(30)]
    trials = paired().ask(30)
    assert [trial.seed for trial in trials] == [alone[trial.stream].seed for trial in trials]
    assert len({trial.stream for trial in trials}) < 20


@pytest.mark.parametrize(
    "carry",
    [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: x._replace()],
)
def test_a_trial_keeps_its_properties(carry):
    trial = next(trial for trial in paired().ask(9, size=3) if trial.stream != trial.number)
    other = carry(trial)
    assert (other, len(other), type(other)) == (trial, 7, crs.Trial)
    assert (other.stream, other.size, other.seed32) == (trial.stream, 3, trial.seed % 2**32)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("threads", [0, 3])
def test_every_arm_gets_an_unspent_generator_of_its_stream(threads, vectorized):
    study = paired()
    with ThreadPoolExecutor(3) as pool:
        study.optimize(together, 90, vectorized=vectorized, executor=pool if threads else None)
    frame = study.trials_frame()
    for _, rows in frame.groupby("number"):
        arm, context, seed = (rows[name].iloc[0] for name in ("arm", "context", "seed"))
        expected = together(arm, context, np.random.default_rng(int(seed)), len(rows))
        assert rows.value.tolist() == expected.tolist()
    assert not frame.drop_duplicates("number").duplicated(["arm", "seed"]).any()
    assert len(frame) == 90 and frame.groupby("stream").arm.nunique().max() == 3


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("blanks", [False, True], ids=["exact seeds", "seeds as floats"])
@pytest.mark.diagonal("blanks", "vectorized")
def test_a_table_keeps_its_pairing_through_csv(blanks, vectorized):
    study, other = paired(), paired(seed=1)
    if blanks:
        study.add(0, 0.0, 0.125)
        for arm in (0, 1):
            study.add(arm, 1.0, [0.5 + arm, 0.25, 0.75], stream=["NA", 7, datetime.date.min])
    study.optimize(fragile, 120, vectorized=vectorized)
    other.add_frame(through_csv(study.trials_frame()).sample(frac=1, random_state=0))
    assert rows_of(other) == rows_of(study)
    assert other.trials_frame().state.eq("failed").sum() == study.trials_frame().value.isna().sum()
    with pytest.warns(UserWarning, match="left out"):
        other.add_frame(through_csv(study.trials_frame()).dropna(subset="stream"))
    assert rows_of(other) == rows_of(study)


def test_rows_that_were_dropped_keep_their_places():
    study, other = paired(), paired(seed=1)
    study.optimize(fragile, 200, vectorized=True)
    other.add_frame(study.trials_frame().dropna(subset="value"))
    sampled = [[row for row in rows_of(x) if set(row[1:]) != {None}] for x in (study, other)]
    assert sampled[0] == sampled[1]


def test_streams_of_two_studies_stay_apart_though_their_numbers_agree():
    first, second = paired(0), paired(1)
    for study in (first, second):
        study.optimize(together, 30)
    expected = sorted(rows_of(first) + rows_of(second), key=repr)
    first.add_frame(second.trials_frame())
    assert rows_of(first) == expected


def test_a_longer_run_of_one_seed_fills_the_streams_of_a_shorter():
    def coins(arm, context, rng, size):
        return together(arm, context, rng, size) > 0

    short, long = paired(acquisition="equal"), paired(acquisition="equal")
    short.optimize(coins, 1000, vectorized=True, callbacks=lambda s, t: t.number < 52 or s.stop())
    long.optimize(coins, 150, vectorized=True)
    with pytest.warns(UserWarning, match=f"^{len(short.trials_frame())} row.*left out"):
        short.add_frame(long.trials_frame())
    assert rows_of(short) == rows_of(long)
    short.optimize(coins, 200, vectorized=True)
    assert not short.trials_frame().duplicated(["arm", "seed", "replication"]).any()


def test_a_study_without_pairing_warns_of_a_paired_table():
    study = paired()
    study.optimize(together, 20)
    with pytest.warns(UserWarning, match="share random numbers"):
        crs.Study(SPACE).add_frame(study.trials_frame())


def test_a_feature_named_stream_is_no_stream():
    space = crs.Space(2, pd.DataFrame({"stream": [0.0, 1.0]}))
    study, other = crs.Study(space), crs.Study(space, common_random_numbers=True)
    for arm in (0, 1):
        study.add(arm, [1.0], 0.5 + arm)
    other.add_frame(study.trials_frame())
    assert rows_of(other) == [(1, 0.5, None), (1, None, 1.5)]


LABELS = [7, "'; DROP TABLE log; --", "東京\udc80", ("site", 3), pd.Timestamp("2024-01-02"), 2**70]


@pytest.mark.parametrize("label", LABELS, ids=ascii)
def test_one_label_pairs_within_a_context_and_is_stored(label, tmp_path):
    paired(storage=tmp_path / "run.db").add(0, 0.0, 1.0, stream=label)
    crs.Study.load(tmp_path / "run.db").add(1, 0.0, [2.0, 3.0], stream=[label, "other"])
    crs.Study.load(tmp_path / "run.db").add(2, 1.0, 4.0, stream=label)
    study = crs.Study.load(tmp_path / "run.db")
    assert rows_of(study) == [(0, 1.0, 2.0, None), (0, None, 3.0, None), (1, None, None, 4.0)]
    assert study.trials_frame().stream.tolist() == [0, 0, 2, 3]
    assert study.trials_frame().stream_label.tolist() == [label, label, "other", label]


def test_a_column_of_labels_with_blanks():
    study = paired()
    study.add(2, 0.0, 5.0, stream=np.int64(7))
    frame = pd.DataFrame({"arm": [0, 1, 0, 1], "context": 0.0, "value": [1.0, 2.0, 3.0, 4.0]})
    study.add_frame(frame.assign(day=[7, 7, None, None]), stream="day")
    assert rows_of(study) == [(0, 1.0, 2.0, 5.0), (0, 3.0, None, None), (0, None, 4.0, None)]


def test_values_under_one_label_are_paired_in_order_and_counted_once():
    study = paired()
    for arm, values in enumerate([[0.0, 1.0, 0.0], [2.0, math.nan, 3.0]]):
        with pytest.warns(UserWarning, match="independent"):
            study.add(arm, 0.0, values, stream="day")
    with pytest.warns(UserWarning, match="3 value.*left out"):
        study.add(0, 0.0, [1.0, 0.0, 0.0], stream="day")
    with pytest.warns(UserWarning, match="1 value.*left out"):
        study.add(2, 0.0, [0.8314962, 0.8314962], stream="day")
    assert rows_of(study) == [(0, 0.0, 2.0, 0.8314962), (0, 0.0, 3.0, None), (0, 1.0, None, None)]


def test_equal_counts_under_new_labels_are_no_repeat():
    study, frame = paired(), pd.DataFrame({"arm": [0, 1], "context": 0.0, "value": [1.0, 0.0]})
    for day in range(3):
        study.add_frame(frame.assign(day=day), stream="day")
    assert rows_of(study) == [(0, 1.0, 0.0, None)] * 3


FRAME = pd.DataFrame({"arm": [0, 1], "context": 0.0, "value": 1.0, "day": [1, object()]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.add(0, 0.0, [1.0, 2.0], stream=[1, 2, 3]), "one for each value"),
        (lambda s: s.add(0, 0.0, [1.0, 2.0], stream=(1, 2)), "could be one label"),
        (lambda s: s.add(0, 0.0, [1.0, 2.0], stream=[1, object()]), "not plain data"),
        (lambda s: s.add_frame(FRAME, stream="day"), "Row 1 .* not plain data"),
        (lambda s: s.add_frame(FRAME, stream="days"), "nearest is 'day'"),
        (lambda s: s.add_frame(s.trials_frame(), stream="seed"), "would split trials"),
        (lambda s: s.ask(size=0), "size=0"),
        (lambda s: s.ask(size=10**7), "too large"),
        (lambda s: s.tell(1, 1.0), "size=3"),
        (lambda s: s.tell(1, [math.nan] * 2), "size=3"),
        (lambda s: s.tell(1, [1.0, math.nan, -math.inf]), "infinite"),
        (lambda s: s.tell(1, {"mean": 1.0, "sd": 2.0, "n": 3.0}), "not numeric"),
        (lambda s: s.tell(1, [1.0] * 3, message="fine"), "trial that failed"),
        (lambda s: s.optimize(together, 50, vectorized="yes"), "not a boolean"),
    ],
)
def test_bad_input_leaves_the_study_as_it_was(call, message):
    study, twin = paired(), paired()
    for each in (study, twin):
        each.tell(each.ask(2, size=3)[0], [1.0, 2.0, 3.0])
    with pytest.raises((TypeError, ValueError), match=message):
        call(study)
    assert study.ask(3) == twin.ask(3)
    assert_frame_equal(study.trials_frame(), twin.trials_frame())


def test_a_study_without_pairing_refuses_streams():
    study = crs.Study(SPACE)
    with pytest.raises(ValueError, match="common_random_numbers=True"):
        study.add(0, 0.0, 1.0, stream=0)
    with pytest.raises(ValueError, match="common_random_numbers=True"):
        study.add_frame(FRAME, stream="arm")
    assert study.trials_frame().empty and "common_random" not in repr(study)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("options", "batch_size"),
    [
        ({"common_random_numbers": True}, 1),
        ({"common_random_numbers": True, "model": "independent", "initial": 5}, 4),
        ({"model": "gp"}, 4),
    ],
    ids=["shared", "independent", "unpaired"],
)
@pytest.mark.diagonal("options", "vectorized")
def test_a_run_that_is_resumed_often_is_the_unbroken_one(options, batch_size, vectorized, tmp_path):
    def run(study, **more):
        budget = 200 if vectorized else 60
        return study.optimize(fragile, budget, vectorized=vectorized, batch_size=batch_size, **more)

    whole, path = crs.Study(SPACE, seed=0, **options), tmp_path / "run.db"
    expected = run(whole)
    crs.Study(SPACE, seed=0, storage=path, **options)
    while True:
        result = run(crs.Study.load(path), callbacks=lambda s, t: t.number % 7 != 2 or s.stop())
        if result.stop_reason == "budget":
            break
    assert_frame_equal(crs.Study.load(path).trials_frame(), whole.trials_frame(), check_exact=True)
    assert torch.equal(result.mean, expected.mean) and whole.trials_frame().value.isna().any()


def test_the_result_says_what_pairing_is_worth():
    def apart(arm, context, rng, size):
        return rng.normal(size=(3, size))[arm]

    assert "too few samples" in repr(paired().result())
    text = repr(paired().optimize(together, 1000, vectorized=True))
    # Two variances of 1.01, over the difference's 0.02.
    assert float(text.split("difference ")[1].split(" times")[0]) == pytest.approx(101, rel=0.3)
    assert "not helping" in repr(paired().optimize(apart, 1000, vectorized=True))
    assert "airing" not in repr(crs.Study(SPACE).optimize(together, 20))


def test_the_result_says_when_pairing_hurts():
    def opposed(arm, context, rng, size):
        return (-1) ** arm * rng.normal(size=size) + 0.1 * rng.normal(size=(2, size))[arm]

    study = crs.Study(crs.Space(2, 2), common_random_numbers=True, seed=0)
    assert "against each other (variance cut 0.5" in repr(
        study.optimize(opposed, 1000, vectorized=True)
    )


def test_a_trial_prints_its_stream_and_size():
    assert repr(paired().ask(size=5)).endswith("value=None, stream=0, size=5)")
    assert repr(crs.Study(SPACE).ask()).endswith("value=None)")


@pytest.mark.parametrize(
    ("simulate", "vectorized"),
    [(lambda arm, context, rng: 0.0, True), (lambda arm, context, rng, size: [0.0], False)],
)
def test_a_simulator_with_the_wrong_arguments_is_refused_before_any_trial(simulate, vectorized):
    study = paired()
    with pytest.raises(TypeError, match=f"vectorized={vectorized}, simulate is called with"):
        study.optimize(simulate, 100, vectorized=vectorized)
    assert study.trials_frame().empty


def test_a_leader_whose_few_streams_agree_is_run_again():
    """The small stock sells out on most days, and so looks free of noise."""

    def profit(stock, forecast, rng):
        return 2 * min(stock, rng.gamma(10, 14)) - stock

    study = crs.Study(crs.Space([120, 140], ["city"]), common_random_numbers=True, seed=0)
    demands = [150, 125, 160, 135, 122, 170, 128]
    for stock in (120, 140):
        study.add(stock, "city", [2 * min(stock, d) - stock for d in demands], stream=range(7))
    counts = study.optimize(profit, 100).counts[:, 0]
    assert counts.min() >= counts.max() / 3
