"""Batched replication against single studies and exact probabilities."""

import functools

import numpy as np
import pandas as pd
import pytest
from builders import MODEL_NAMES, RULE_NAMES, line_space, pairs_of
from scipy import stats
from tiers import slow_but

import botorch_crs as crs
from botorch_crs.benchmark import compare, replicate
from botorch_crs.problems import DSCOExample1, Problem, TableProblem


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("acquisition", RULE_NAMES)
@pytest.mark.diagonal("model", "acquisition")
def test_a_batch_of_one_decides_as_a_study(model, acquisition, device):
    space, calls = line_space(device), []

    def simulate(arm, context, rng):
        calls.append(
            ([arm, space.context_index(context)], np.sin(3 * context + arm) + rng.normal())
        )
        return calls[-1][1]

    options = {"model": model, "acquisition": acquisition, "direction": "minimize", "seed": 4}
    replicate(Problem(space, simulate, np.zeros((3, 4))), budget=40, replications=1, **options)
    study = crs.Study(space, **options)
    for _, value in calls:
        study.tell(study.ask(), value)
    assert pairs_of(study) == [pair for pair, _ in calls] and len(calls) == 40


def test_equal_allocation_has_its_exact_pcs_and_regret(device):
    gaps, weights = np.array([0.3, 0.8, 0.0]), np.array([0.5, 0.3, 0.2])
    problem = TableProblem([gaps, [0, 0, 0]], 1.0, weights=weights)
    options = {"acquisition": "equal", "noise_variance": "known", "device": device}
    frame = replicate(
        problem, budget=48, checkpoints=[12, 48], replications=6000, seed=0, **options
    )
    for row in frame.itertuples():
        right = np.where(gaps > 0, stats.norm.cdf(gaps * np.sqrt(row.samples / 12)), 1.0)
        exact = {
            "pcs_joint": right.prod(),
            "pcs_worst": right.min(),
            "pcs_mean": right @ weights,
            "regret": ((1 - right) * gaps) @ weights,
        }
        for name, value in exact.items():
            assert abs(getattr(row, name) - value) < 3.5 * getattr(row, f"{name}_se")
        assert row.pcs_joint_se == pytest.approx(
            (right.prod() * (1 - right.prod()) / 6000) ** 0.5, rel=0.05
        )


def test_a_gap_of_delta_is_wrong_and_a_smaller_one_right():
    def misleading(arm, context, rng):
        return float(arm)

    problem = Problem(crs.Space(2, 2), misleading, [[0.3, 0.29], [0.0, 0.0]])
    frame = replicate(problem, budget=8, replications=2, delta=0.1 + 0.2)
    assert frame.pcs_mean[0] == 0.5 and frame.regret[0] == pytest.approx(0.295)


def test_chunks_do_not_change_a_deterministic_rule(device):
    options = {
        "budget": 560,
        "replications": 45,
        "seed": 1,
        "acquisition": "dsco",
        "device": device,
    }
    whole, parts = (replicate(DSCOExample1(), chunk_size=size, **options) for size in (45, 30))
    pd.testing.assert_frame_equal(whole, parts)


def test_claims_come_true_where_the_prior_is_the_truth(device):
    model = functools.partial(crs.IndependentNormal, prior_mean=50.0, prior_variance=9.0)
    options = {"model": model, "noise_variance": "known", "claims": True, "device": device}
    row = replicate(DSCOExample1(), budget=700, replications=400, seed=0, **options).iloc[0]
    assert abs(row.claimed_pcs_mean - row.pcs_mean) < 3 * row.pcs_mean_se


def test_a_batch_of_one_stops_where_a_study_does(device):
    space, values = line_space(device), []

    def simulate(arm, context, rng):
        values.append(np.sin(3 * context + arm) + 0.5 * rng.normal())
        return values[-1]

    options, problem = {"delta": 0.2, "seed": 0}, Problem(space, simulate, np.zeros((3, 4)))
    row = replicate(problem, budget=2000, replications=1, target_pcs=0.9, **options).iloc[0]
    replayed = iter(values)
    result = crs.Study(space, **options).optimize(lambda *_: next(replayed), 2000, target_pcs=0.9)
    assert row.stopped == 1 and row.used == result.counts.sum() == len(values)


@pytest.mark.parametrize("measure", slow_but(["joint", "worst", "mean"], "joint"))
def test_a_batch_of_one_takes_the_last_look_as_a_study_does(measure):
    space, values, ends = crs.Space(2, 2), [], set()

    def simulate(arm, context, rng):
        values.append(0.55 * arm + rng.normal())
        return values[-1]

    problem, target = Problem(space, simulate, np.zeros((2, 2))), {"pcs_measure": measure}
    for seed, budget in enumerate([9, 30, 31, 45, 58, 59, 60, 61, 75, 90]):
        values.clear()
        target |= {"budget": budget, "target_pcs": 0.85}
        row = replicate(problem, replications=1, seed=seed, **target).iloc[0]
        result = crs.Study(space, seed=seed).optimize(lambda *_: values.pop(0), **target)
        assert (row.stopped, row.used) == (result.stop_reason == "target_pcs", result.counts.sum())
        ends.add((result.stop_reason, row.used == budget))
    assert {("target_pcs", True), ("budget", True)} <= ends


def test_a_checkpoint_before_the_budget_is_no_last_look():
    options = {"replications": 20, "seed": 0, "target_pcs": 0.9}
    problem = TableProblem([[0.0, 5.0], [5.0, 0.0]], 1.0)
    assert replicate(problem, budget=30, checkpoints=[20], **options).stopped.tolist() == [0]
    assert replicate(problem, budget=30, checkpoints=[20, 30], **options).stopped.tolist() == [0, 1]


def test_rules_and_baselines_meet_the_same_samples():
    problem = TableProblem([[0.0, 0.2], [0.2, 0.0]], 1.0)
    # With so large a delta, IZ stops after its first stage, which is equal allocation.
    methods = ["equal", {"acquisition": "dsco", "initial": 5}, crs.baselines.IZ(delta=100.0, n0=5)]
    table = compare(problem, methods, budget=20, replications=40, seed=0)
    assert table.method.tolist() == ["equal", "dsco, 5", "IZ"]
    assert table.samples.tolist() == [20] * 3 and 0.4 < table.pcs_mean[0] < 0.9
    assert table.regret.nunique() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 499}, "below the initial design of 500"),
        ({"checkpoints": [700]}, "up to budget=600"),
        ({"aquisition": "dsco"}, "Did you mean 'acquisition'"),
        ({"replications": 0}, "replications=0"),
        ({"replications": 10**9}, "replications=1,000,000,000 .*at most 10,000,000"),
        ({"budget": 10**12}, "budget=.*at most 100,000,000"),
        ({"chunk_size": 10**9}, "chunk_size=.*at most"),
        ({"chunk_size": 10**7, "replications": 10**7}, "chunk_size=.*GB"),
        ({"samples_per_step": 10**9}, "samples_per_step=.*at most"),
        ({"samples_per_step": 10**6, "budget": 10**7, "replications": 999}, "samples_per_s.*GB"),
        ({"checkpoints": range(1, 10**9)}, "checkpoints.*at most"),
        ({"checkpoints": range(500, 600), "replications": 10**7}, "replications=.*GB"),
        ({"initial": 10**9}, "initial=.*at most"),
        ({"noise_variance": "true"}, "'known'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        replicate(DSCOExample1(), **({"budget": 600, "replications": 2} | options))


def test_methods_cannot_be_scored_by_different_deltas():
    with pytest.raises(ValueError, match="sets delta"):
        compare(DSCOExample1(), [{"delta": 0.2}], budget=600, replications=2)


@pytest.mark.parametrize("acquisition", [name for name in RULE_NAMES if name != "equal"])
def test_every_rule_beats_equal_allocation_where_few_arms_contend(acquisition, device):
    problem = TableProblem([[-5, -5]] * 8 + [[0.5, 0], [0, 0.5]], 1.0)
    options = {"noise_variance": "known", "replications": 300, "seed": 0, "device": device}
    even, own = compare(problem, ["equal", acquisition], budget=100, **options).itertuples()
    assert own.pcs_mean - even.pcs_mean > 3 * np.hypot(own.pcs_mean_se, even.pcs_mean_se)


def test_pairing_reaches_only_the_methods_that_model_it():
    def shifted(arm, context, rng):
        return 0.1 * arm + rng.normal()

    problem = crs.problems.Problem(crs.Space(2, 1), shifted, [[0.0], [0.1]])
    kn = {flag: crs.baselines.KN(0.5, n0=5, common_random_numbers=flag) for flag in (False, True)}
    options = {"budget": 12, "replications": 20, "seed": 0, "model": "independent"}
    methods = {"paired": {}, "own": {"common_random_numbers": False}, "KN": kn[False]}
    table = crs.benchmark.compare(problem, methods, common_random_numbers=True, **options)
    methods = [{"common_random_numbers": True}, {"acquisition": "auto"}, kn[False]]
    other = crs.benchmark.compare(problem, methods, **options)
    assert table.drop(columns="method").equals(other.drop(columns="method"))
    assert other.method[0] == "common_random_numbers" and table.pcs_mean[0] > table.pcs_mean[1]
    # Arms whose difference has no noise are told apart in the first stage.
    paired = crs.benchmark.compare(problem, [kn[True]], **options)
    assert (paired.samples[0], paired.pcs_mean[0]) == (10, 1) and table.samples[2] > 20


def test_the_bayes_selection_is_scored_as_a_study_would_select():
    # Two sure arms that tie, and an unsure one a little behind: the likeliest to be the best.
    values, noise = [0.0, 0.0, -0.1], [[0.01], [0.01], [100.0]]
    problem = Problem(crs.Space(3, 1), lambda arm, context, rng: values[arm], [[0], [0], [1]])
    options = {"budget": 3, "replications": 2, "noise_variance": noise, "claims": True}
    by_mean, bayes = (replicate(problem, selection=x, **options) for x in ("mean", "bayes"))
    assert (by_mean.pcs_mean[0], bayes.pcs_mean[0]) == (0, 1)
    assert bayes.claimed_pcs_mean[0] == pytest.approx(0.494, abs=0.002)
    with pytest.raises(ValueError, match="selection='likeliest'"):
        replicate(problem, selection="likeliest", **options)
