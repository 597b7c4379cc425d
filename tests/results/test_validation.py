"""`Result.validate`, against known means."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_crs as crs
from benchmarks.validation import MEANS, OUTCOMES, WEIGHTS, coverage, simulate
from botorch_crs.results.validation import mean_interval


def known_result(means=MEANS, feasible=None, **options):
    study = crs.Study(crs.Space(list("abc"), 3, WEIGHTS, feasible), noise_variance=1.0, **options)
    for arm, context in study.space.feasible.nonzero().tolist():
        study.add("abc"[arm], context, means[arm, context])
    return study.result()


def normal(arm, context, rng, size=1):
    return simulate(OUTCOMES["normal"], "abc".index(arm), context, rng, size)


@pytest.mark.parametrize(
    ("kind", "runs"),
    [("log-normal", 400), *(pytest.param(kind, 1000, marks=pytest.mark.slow) for kind in OUTCOMES)],
)
def test_the_intervals_cover_at_their_level(kind, runs):
    covered = coverage(kind, 200, runs)
    assert covered.min() > 0.95 - 3 * (0.05 * 0.95 / runs) ** 0.5 and covered[:-1].mean() < 0.975


def test_an_interval_is_students_without_skew_and_agresti_and_coulls_for_zeros_and_ones():
    values = np.array([-3.0, -1, -0.5, 0.5, 1, 3]) + 7
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose(mean_interval(values, 0.025, (4, 10)), expected)
    # 0 of 20, from Brown, Cai and DasGupta's (2001) formula.
    np.testing.assert_allclose(mean_interval(np.zeros(20), 0.025, (0, 1)), (0, 0.18981), atol=1e-5)


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_the_values_are_the_means_and_a_better_policy_has_a_positive_gain(direction):
    best = np.max if direction == "maximize" else np.min
    table = known_result(direction=direction).validate(normal, 10**6, vectorized=True, seed=0)
    own, singles = best(MEANS, axis=0) @ WEIGHTS, MEANS @ WEIGHTS
    assert table.index.tolist() == ["policy", "a", "b", "c", "gain"]
    np.testing.assert_allclose(table.value, [own, *singles, abs(own - best(singles))], atol=0.004)
    assert table.low["gain"] > 0


def test_all_arms_meet_the_same_fresh_customers_and_seeds():
    customers = pd.DataFrame({"plan": ["x", "y"] * 100, "age": range(200)})
    study, calls = crs.Study(crs.Space.from_population([0, 1], customers, size=4), seed=0), []

    def simulate(arm, customer, rng):
        calls.append((arm, customer.plan, customer.age, rng.random()))
        return arm * (customer.age - 50) + calls[-1][-1]

    result, seen = study.optimize(simulate, 20), {call[-1] for call in calls}
    calls.clear()
    table = result.validate(simulate, 100, seed=0)
    first, second = ([call[1:] for call in calls if call[0] == arm] for arm in (0, 1))
    assert first == second and len(first) == 100 and not seen & {call[-1] for call in first}
    assert len({age for _, age, _ in first}) > 60 and all(
        plan == "xy"[age % 2] for plan, age, _ in first
    )
    assert table.value[0] == pytest.approx(np.mean([call[-1] for call in first]))
    pd.testing.assert_frame_equal(table, result.validate(simulate, 100, seed=0))


def test_an_arm_that_is_not_feasible_everywhere_is_never_run_there_and_is_no_rival():
    def simulate(arm, context, rng):
        assert (arm, context) != ("a", 2)
        return MEANS["abc".index(arm), context]

    table = known_result(feasible=[[1, 1, 0], [1, 1, 1], [1, 1, 1]]).validate(simulate, 50, seed=0)
    assert table.loc["a"].isna().all()
    assert table.value["gain"] == pytest.approx(
        table.value["policy"] - table.value[["b", "c"]].max()
    )


def test_a_policy_of_one_arm_gains_nothing():
    table = known_result(MEANS + np.array([[9], [0], [0]])).validate(
        lambda k, c, rng: 9 * (k == "a") + rng.normal(), 20
    )
    assert table.loc["gain"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 3}, "samples=3"),
        ({"alpha": 1}, "alpha=1"),
        ({"simulate": lambda k, c, rng: np.nan}, "gave nan for arm '.' in context"),
        (
            {"simulate": lambda k, c, rng, size: [1.0] * 99, "vectorized": True},
            r"return \d+ finite",
        ),
        ({"simulate": lambda k, c, rng: 1.0, "vectorized": True}, "is called with"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        known_result().validate(**{"simulate": normal, "samples": 20, "seed": 0} | arguments)


def test_outcomes_that_never_differ_prove_no_equality():
    with pytest.warns(UserWarning, match="Every outcome was 0"):
        gain = known_result().validate(lambda k, c, rng: 0.0, 100).loc["gain"]
    assert gain.low < -0.02 and gain.high > 0.02


def test_a_populations_members_come_in_the_form_of_the_spaces_contexts():
    named = pd.DataFrame({"x": np.arange(40.0)}, index=[f"case {n}" for n in range(40)])
    cases = {
        lambda k, x, rng: float(torch.ones(2) @ x): torch.arange(80.0).view(40, 2),
        lambda k, row, rng: named.x[row.name]: named,
    }
    for outcome, population in cases.items():
        result = crs.Study(crs.Space.from_population(2, population, 4), seed=0).optimize(
            outcome, 12
        )
        assert result.validate(outcome, 20).value["policy"] > 0


@pytest.mark.parametrize(
    ("arms", "rows"),
    [
        (["gain", "policy", 3], ["arm_gain", "arm_policy", 3]),
        (["policy", "arm_policy", "b"], ["arm_arm_policy", "arm_policy", "b"]),
    ],
)
def test_an_arm_with_the_name_of_a_row_gets_a_prefix(arms, rows):
    def simulate(arm, context, rng):
        return arms.index(arm) + 0.01 * rng.normal()

    result = crs.Study(crs.Space(arms, 1), seed=0).optimize(simulate, 9)
    table = result.validate(simulate, 10, seed=0)
    assert table.index.tolist() == ["policy", *rows, "gain"]
    np.testing.assert_allclose(table.value, [2, 0, 1, 2, 0], atol=0.05)


def test_too_many_samples_for_the_arms_are_refused_with_the_most_that_fit():
    result = crs.Study(crs.Space(100, 1), noise_variance=1.0, seed=0).optimize(lambda *_: 1.0, 100)
    with pytest.raises(ValueError, match=r"samples=10,000,000 .* 100 arms.*at most 4,925,421"):
        result.validate(lambda *_: pytest.fail("It began."), 10**7)
