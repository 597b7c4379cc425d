"""Studies on finite pools of items, against the table that the items come from."""

import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_crs as crs

ARMS = ["a", "b", "c"]
ITEMS = {"x": [f"q{j}" for j in range(9)], "y": [f"q{j}" for j in range(4, 10)]}
SCORES = 1.0 * (np.random.default_rng(0).random((3, 10)) < [[0.3], [0.5], [0.7]])
TRUTH = np.stack([SCORES[:, :9].mean(1), SCORES[:, 4:].mean(1)], 1)
ALL = 3 * (9 + 6)


def score(arm, context, item):
    return SCORES[ARMS.index(arm), int(item[1:])]


def scores(arm, context, items):
    assert isinstance(items, list)
    return [score(arm, context, item) for item in items]


def new(**options):
    return crs.Study(crs.Space(ARMS, list(ITEMS)), **{"items": ITEMS, "seed": 0, **options})


def log_of_everything():
    rows = [(k, c, q, score(k, c, q)) for k in ARMS for c, own in ITEMS.items() for q in own]
    frame = pd.DataFrame(rows, columns=["arm", "context", "question", "value"])
    return frame.sample(frac=1, random_state=0)


def assert_exact(result):
    np.testing.assert_allclose(result.mean.cpu(), TRUTH, atol=1e-9)
    assert not result.variance.any() and result.pcs_joint == 1 and (result.pcs == 1).all()
    assert result.expected_regret == pytest.approx(0, abs=1e-9)


def taken(study):
    frame = study.trials_frame()
    return frame.groupby(["context", "arm"])["item"].apply(list)


RULES = ["auto", "dsco", "ttts-c", "c-ocba", "gp-c-ocba", "ikg", "levi", "kg-star", "equal"]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("model", ["shared", "independent"])
def test_every_item_is_run_once_in_one_order_and_then_the_means_are_exact(model, rule):
    study = new(model=model, acquisition=rule)
    result = study.optimize(score)
    assert result.stop_reason == "exhausted" and "no item is left" in str(result)
    assert_exact(result)
    for context, items in ITEMS.items():
        first, *others = taken(study)[context]
        assert sorted(first) == items and first != items and all(x == first for x in others)


@pytest.mark.parametrize(
    "options",
    [{"vectorized": True}, {"batch_size": 7}, {"vectorized": True, "batch_size": 4}, {"n_jobs": 3}],
    ids=str,
)
def test_blocks_batches_and_workers_use_up_a_pool_too(options):
    study = new()
    with ThreadPoolExecutor(3) as pool:
        executor = pool if "n_jobs" in options else None
        simulate = scores if "vectorized" in options else score
        assert_exact(study.optimize(simulate, 10**6, executor=executor, **options))
    assert len(study.trials_frame()) == ALL


def test_items_reach_other_processes():
    assert_exact(new().optimize(lambda k, c, q: SCORES["abc".index(k), int(q[1:])], n_jobs=2))


@pytest.mark.parametrize("goal", [crs.Goal(top=2), crs.Goal(constraints=["value <= 0.6"])], ids=str)
@pytest.mark.parametrize("contexts", [["x", "y"], [0.0, 1.0]])
def test_arms_that_tie_on_the_whole_pool_are_surely_right(goal, contexts):
    for each in (crs.Goal(), goal):
        study = crs.Study(crs.Space(3, contexts), goal=each, items=6, seed=1)
        result = study.optimize(lambda arm, context, item: (item + arm) % 2)
        assert result.pcs_joint == 1 and result.pcs.tolist() == [1, 1]


def test_another_seed_gives_another_order():
    orders = {
        tuple(t.item for t in new(seed=s).ask(15, context="x") if t.arm == "a") for s in range(4)
    }
    assert len(orders) > 1


def test_asking_ends_with_the_pool():
    study = new()
    trials = study.ask(100, size=4)
    assert sum(trial.size for trial in trials) == ALL and max(x.size for x in trials) == 4
    assert all(len(x.item) == x.size for x in trials if x.size > 1)
    assert study.ask(2) == [] and study.ask(2, context="x") == []
    with pytest.raises(ValueError, match="No item is left"):
        study.ask()
    assert_exact(study.optimize(score))


def test_asking_in_one_context_takes_only_its_items():
    study = new()
    while trials := study.ask(2, context="y"):
        for trial in trials:
            study.tell(trial, score(trial.arm, trial.context, trial.item))
    assert study.result().counts.tolist() == [[0, 6]] * 3


@pytest.mark.parametrize("noise", [None, 0])
@pytest.mark.parametrize("contexts", [["x", "y"], [0.0, 1.0]])
def test_a_pool_of_one_is_a_deterministic_simulator(noise, contexts):
    study = crs.Study(crs.Space(3, contexts), items=1, noise_variance=noise, seed=0)
    result = study.optimize(lambda arm, context, _: arm * (contexts.index(context) - 0.5))
    assert result.best == [0, 2] and (result.counts == 1).all() and result.pcs_joint == 1


def test_a_log_in_any_order_is_not_run_again():
    study = new()
    study.add_frame(log_of_everything().iloc[:25], stream="question")
    calls = []
    assert_exact(study.optimize(lambda *trial: calls.append(trial) or score(*trial)))
    assert len(calls) == ALL - 25


def test_a_whole_log_is_exact_at_once():
    study = new()
    study.add_frame(log_of_everything(), stream="question")
    assert_exact(study.result())
    assert "rng" not in str(study.result()) and "lacks" not in str(study.result())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.add("a", "y", 1.0, stream="q1"), "'q1' of arm='a' in context='y' is not in"),
        (lambda s: s.add("a", "x", 1.0, stream="q0"), "'q0'.*has a value already, in trial 0"),
        (lambda s: s.add("b", "x", [1, 0], stream=["q3", "q3"]), "'q3'.*is given twice"),
        (lambda s: s.add("b", "x", 1.0), "lacks its item"),
        (lambda s: s.add_frame(log_of_everything(), stream="question"), "Row 0 .*'q0'"),
        (lambda s: s.add_frame(log_of_everything()), "lacks its item"),
        (lambda s: s.extend(contexts=["z"]), "give `items` for the new"),
        (lambda s: s.extend(arms=["d"], items=[1]), "items is for new contexts"),
        (lambda s: s.result().validate(score, 10), "a pool has none"),
        (lambda s: s.model.observe(0, 0, 1.0), "items of a pool"),
    ],
)
def test_what_does_not_fit_a_pool_is_refused_and_changes_nothing(call, message):
    study = new()
    study.add("a", "x", 1.0, stream="q0")
    with pytest.raises(ValueError, match=message):
        call(study)
    assert len(study.trials_frame()) == 1 and study.space.shape == (3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"items": [1, 2, 1.0]}, "items has 1 twice"),
        ({"items": []}, "items is empty"),
        ({"items": [1, None]}, "blank"),
        ({"items": {1, 2}}, "not a sequence"),
        ({"items": {"x": [1]}}, r"no pool for the contexts \['y'\]"),
        ({"items": {"x": 1, "y": 1, "z": 1}}, "'z'"),
        ({"items": pd.DataFrame({"q": [1]})}, "give its index"),
        ({"items": None, "retries": 1}, "give `items` too"),
        ({"retries": -1}, "retries=-1"),
        ({"model": "bernoulli"}, "items"),
    ],
)
def test_bad_pools_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        new(**options)


def test_a_context_outside_the_space_has_no_pool():
    study = crs.Study(crs.Space.from_bounds(2, [[0.0], [1.0]], size=3), items=4, seed=0)
    with pytest.raises(ValueError, match="`extend` the study"):
        study.add(0, 0.12345, 1.0, stream=0)
    with pytest.raises(ValueError, match="no pool"):
        study.optimize(score, pcs_measure="population")


def test_pools_may_be_the_groups_of_a_table():
    table = pd.DataFrame({"topic": ["y", "x", "y"], "id": [7, 8, 9]})
    study = new(items=table.groupby("topic")["id"].apply(list))
    assert {(x.context, x.item) for x in study.ask(9)} == {("x", 8), ("y", 7), ("y", 9)}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("retries", [0, 1, 3])
def test_a_failed_item_is_tried_again_as_often_as_stated(retries, vectorized):
    tries = []

    def flaky(*trial):
        if trial == ("b", "x", "q2"):
            tries.append(trial)
        return math.nan if trial in tries and len(tries) <= 2 else score(*trial)

    simulate = (lambda k, c, items: [flaky(k, c, x) for x in items]) if vectorized else flaky
    result = new(retries=retries).optimize(simulate, vectorized=vectorized)
    assert result.stop_reason == "exhausted" and len(tries) == min(3, retries + 1)
    assert (result.variance > 0).nonzero().tolist() == ([] if retries > 1 else [[1, 0]])


def test_an_outcome_that_a_retry_gives_again_counts_once():
    study = new(goal=crs.Goal("score"), retries=1)
    first = study.ask()
    study.tell(first, {"score": math.nan, "length": 10.0})
    study.optimize(lambda *trial: {"score": score(*trial), "length": 1.0})
    result = study.result(goal=crs.Goal("length"))
    pair = first.arm_index, first.context_index
    size = len(ITEMS[first.context])
    assert result.counts.sum() == ALL
    assert result.mean[pair].item() == pytest.approx((size + 9) / size)


def test_a_discarded_value_may_be_corrected():
    study = new()
    study.optimize(lambda *trial: 50.0 if trial == ("a", "y", "q5") else score(*trial))
    frame = study.trials_frame()
    study.discard(frame[frame.value == 50])
    assert study.ask(1) == [] and study.result().variance[0, 1] > 0
    study.add("a", "y", score("a", "y", "q5"), stream="q5")
    assert_exact(study.result())


@pytest.mark.parametrize("size", [1, 3])
def test_a_frame_comes_back_with_its_pending_trials_and_doubles_nothing(size):
    study = new(retries=1)
    study.tell(study.ask(), math.nan)
    study.optimize(scores, 20, vectorized=True)
    study.ask(100, size=size)
    sheet = pd.read_csv(io.StringIO(study.trials_frame().to_csv(index=False)))
    blank = sheet.state == "pending"
    sheet.loc[blank, "value"] = [score(x.arm, x.context, x.item) for x in sheet[blank].itertuples()]
    for _ in range(2):
        with pytest.warns(UserWarning, match="here already"):
            study.add_frame(sheet)
        assert len(study.trials_frame()) == ALL + 1
        assert_exact(study.result())
    other = new(seed=1)
    other.add_frame(sheet)
    assert_exact(other.result())


def test_a_stored_study_goes_on_as_the_unbroken_one(tmp_path):
    whole = new(retries=1)
    stored = new(retries=1, storage=tmp_path / "run.db")
    for study in (whole, stored):
        study.tell(study.ask(), math.nan)
        study.optimize(scores, 20, vectorized=True)
        study.extend(arms=["d"], contexts=["z"], items={"z": ["q1", "q2"]})
        study.ask(2)
    resumed = [crs.Study.load(tmp_path / "run.db"), pickle.loads(pickle.dumps(whole))]
    for study in (*resumed, whole):
        study.optimize(lambda k, c, q: score("a" if k == "d" else k, c, q))
    for study in resumed:
        pd.testing.assert_frame_equal(study.trials_frame(), whole.trials_frame())
    assert whole.result().counts.tolist() == [[9, 6, 2]] * 4


def test_two_writers_never_take_the_same_item(tmp_path):
    writers = [new(storage=tmp_path / "run.db"), crs.Study.load(tmp_path / "run.db")]
    trials = [trial for _ in range(20) for study in writers for trial in study.ask(2)]
    assert len({(x.arm, x.context, x.item) for x in trials}) == len(trials) == ALL


def test_items_may_be_any_objects_until_they_are_stored(tmp_path):
    class Split:
        __hash__ = None

    study = crs.Study(crs.Space(2, 1), items=[Split(), Split()], seed=0)
    study.extend(contexts=[1])
    assert study.optimize(lambda k, c, item: k + isinstance(item, Split)).mean.sum() == 6
    with pytest.raises(TypeError, match="not plain data"):
        study.save(tmp_path / "run.db")


def test_the_model_of_a_pool_is_a_botorch_model():
    study = crs.Study(crs.Space(2, [0.0, 1.0]), items=3, seed=0)
    result = study.optimize(lambda k, c, item: k * c + item % 2, 9)
    model = study.model
    torch.testing.assert_close(model.posterior(study.space.features).mean.T, result.mean)
    model.load_state_dict(model.state_dict())
    torch.testing.assert_close(model.belief.mean, result.mean)


def test_the_advice_on_rng_is_for_a_simulator_that_has_had_one():
    rng = np.random.default_rng(0)
    study = crs.Study(crs.Space(2, 1), common_random_numbers=True, seed=0)
    for arm in range(2):
        study.add(arm, 0, rng.normal(size=200), stream=list(range(200)))
    assert "not helping" in str(study.result()) and "rng" not in str(study.result())
    assert "`rng`" in str(study.optimize(lambda *_: rng.normal(), 402))
