"""A result's probabilities against brute force, and its table and policy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from builders import MODEL_NAMES, grid_posterior, line_space, numpy, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_crs as crs


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("delta", [0.0, 0.15])
@pytest.mark.diagonal("model", "delta")
def test_probabilities_and_regret_match_draws_from_the_botorch_posterior(model, delta, device):
    feasible = np.ones((3, 4), dtype=bool)
    feasible[1, 2] = False
    space = line_space(device, weights=[1, 2, 3, 4], feasible=feasible)
    options = {"direction": "minimize", "noise_variance": 1.0, "seed": 0}  # The tails are normal.
    study = crs.Study(space, model=model, delta=delta, **options)
    result = study.optimize(lambda k, c, rng: 0.3 * np.sin(3 * c + k) + rng.normal(), 60)
    mean, covariance = grid_posterior(study.model, space)
    draws = np.random.default_rng(0).multivariate_normal(
        mean.ravel(), covariance.reshape(12, 12), 1_000_000
    )
    draws = np.where(feasible, draws.reshape(-1, 3, 4), np.inf)
    own = draws[:, numpy(result.best_index), range(4)]
    behind, weights = own - draws.min(1), np.arange(1, 5) / 10
    right = behind <= delta
    np.testing.assert_allclose(numpy(result.pcs), right.mean(0), atol=0.01)
    assert result.pcs_worst == pytest.approx(right.mean(0).min(), abs=0.01)
    assert result.pcs_mean == pytest.approx(right.mean(0) @ weights, abs=0.01)
    assert result.pcs_joint == pytest.approx(right.all(1).mean(), abs=0.02)
    assert result.expected_regret == pytest.approx(behind.mean(0) @ weights, rel=0.03)
    threats = (draws < own[:, None] - delta).mean(0)
    for context, arms in enumerate(result.contenders):
        assert arms[0] == result.best[context]
        assert set(np.flatnonzero(threats[:, context] > 0.012)) <= set(arms[1:])
        assert set(arms[1:]) <= set(np.flatnonzero(threats[:, context] > 0.008))


@given(gap=st.floats(0.01, 5), log_ratio=st.floats(-14, 14), delta=st.sampled_from([0.0, 0.5]))
def test_two_arms_give_the_closed_forms_whatever_their_variances(gap, log_ratio, delta, device):
    variances = np.array([[1.0], [np.exp(log_ratio)]])
    study = crs.Study(crs.Space(2, 1).to(device), noise_variance=variances, delta=delta)
    study.add(0, 0, gap)
    study.add(1, 0, 0.0)
    result, sd = study.result(), variances.sum() ** 0.5
    assert result.pcs_joint == pytest.approx(stats.norm.cdf((gap + delta) / sd), abs=1e-5)
    regret = sd * stats.norm.pdf(gap / sd) - gap * stats.norm.sf(gap / sd)
    assert result.expected_regret == pytest.approx(regret, abs=1e-4 * sd)


def test_arms_known_to_tie_are_both_right():
    study = crs.Study(crs.Space(2, 1), noise_variance=0.0)
    assert study.optimize(lambda *_: 1.0, 4).pcs_joint == 1


def test_the_bayes_selection_prefers_the_likeliest_best_to_the_best_mean():
    # Three sure arms share one half of the chances, and the unsure one has nearly all the other.
    study = crs.Study(crs.Space(4, 1), noise_variance=[[0.01], [0.01], [0.01], [100.0]])
    for arm, value in enumerate([1.01, 1.0, 1.0, 0.9]):
        study.add(arm, 0, value)
    by_mean, bayes = study.result(), study.result("bayes")
    assert (by_mean.best, bayes.best, bayes.policy([0])) == ([0], [3], [3])
    assert bayes.pcs_joint > 0.45 > 0.25 > by_mean.pcs_joint


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_a_result_is_a_snapshot_that_pickles(model, device):
    study = crs.Study(line_space(device), model=model, seed=0)
    result = study.optimize(wave, 30)
    expected = pickle.loads(pickle.dumps(result))
    study.optimize(lambda *x: 5 + wave(*x), 40)
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(result.policy.to_frame([0.2]), expected.policy.to_frame([0.2]))


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_the_policy_of_a_continuous_space_is_sure_away_from_the_boundary(model, device):
    space = crs.Space.from_bounds(["left", "right"], [[0, 10], [1, 20]], size=16).to(device)

    def simulate(arm, x, rng):
        return (x[0] - 0.5) * (arm == "right") + 0.1 * x[1] + 0.05 * rng.normal()

    policy = crs.Study(space, model=model, seed=0).optimize(simulate, 80).policy
    table = policy.to_frame([[0.2, 12], [0.5, 15], [0.8, 18]])
    assert table.arm[[0, 2]].tolist() == ["left", "right"] == policy([[0.2, 12], [0.8, 18]])
    assert min(table.pcs[[0, 2]]) > 0.99 and table.pcs[1] < 0.97
    assert table["mean"][2] == pytest.approx(2.1, abs=0.1)


def test_a_space_from_a_distribution_has_its_moments():
    space = crs.Space.from_distribution(2, [stats.norm(5, 2), stats.expon()], size=512)
    np.testing.assert_allclose(numpy(space.weights @ space.features), [5, 1], atol=0.02)
    discrete = crs.Space.from_distribution(2, stats.bernoulli(0.25), size=64)
    assert discrete.contexts == [0, 1] and discrete.weights.tolist() == [0.75, 0.25]


def test_the_table_keeps_labels_as_text_and_its_own_columns():
    space = crs.Space(["<b>a</b>", "007"], pd.DataFrame({"mean": [1, 2], "<i>": [3.0, 4.0]}))
    study = crs.Study(space, model="independent", noise_variance=1.0)
    result = study.optimize(lambda arm, c, rng: len(arm) * (c["mean"] - 1.5), 4)
    table = result.to_frame()
    assert list(table) == [
        "context_mean",
        "<i>",
        "arm",
        "mean",
        "runner_up",
        "gap",
        "samples",
        "own_samples",
        "pcs",
    ]
    assert table.arm.tolist() == ["007", "<b>a</b>"] and table.gap.tolist() == [2.5, 2.5]
    for shown in (result, study, space):
        assert "<b>" not in shown._repr_html_() and "&lt;b&gt;" in shown._repr_html_()
    assert "4 samples" in repr(result) and "007" in repr(result)
    assert result.counts.dtype == torch.long
