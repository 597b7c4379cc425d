"""Each rule decides as a literal transcription of its paper does, on every kind of model."""

import literal
import numpy as np
import pytest
import torch
from builders import (
    counts_of,
    grid_posterior,
    numpy,
    own_model,
    random_data,
    random_space,
    user_model,
)
from hypothesis import given
from hypothesis import strategies as st

import botorch_crs as crs
from botorch_crs._utils.normal import log_excess
from botorch_crs.acquisition.knowledge import log_envelope_gain

KINDS = ["independent", "gp", "user, learned noise", "user, fixed noise"]
LITERAL = {
    crs.DSCO: literal.dsco,
    crs.COCBA: literal.c_ocba,
    crs.GPCOCBA: literal.gp_c_ocba,
    crs.EqualAllocation: literal.equal,
}


def situation(kind, seed, device):
    """A model, its space, and its posterior, counts and noise found without the package."""
    rng = np.random.default_rng(seed)
    space = random_space(rng, device, uneven=seed % 2 == 1)
    data, noise = random_data(rng, space), rng.uniform(1, 9, space.shape)
    if kind == "user, learned noise":
        model = user_model(space, data)
        spreads = [np.var([y for k, _, y in data if k == arm], ddof=1) for arm in range(4)]
        noise = ((0.3 + 0.1 * np.arange(4)) * spreads)[:, None].repeat(5, 1)
    elif kind == "user, fixed noise":
        model = user_model(space, data, noise)
    else:
        model = own_model(kind, space, data, noise_variance=noise)
    return model, space, *grid_posterior(model, space), counts_of(space, data), noise


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_comparison_rules_match_their_papers_through_a_batch(kind, seed, device):
    model, space, mean, start, counts, noise = situation(kind, seed, device)
    delta = 0.5 * (seed >= 4)
    for rule, transcription in LITERAL.items():
        covariance, count = start.copy(), counts.copy()
        for k, c in rule(model, space, delta=delta).select(12).tolist():
            variance = np.einsum("kckc->kc", covariance)
            assert (k, c) in transcription(
                mean, variance, count, noise, numpy(space.feasible), delta
            )
            row = covariance[k, c]
            covariance = covariance - np.multiply.outer(row, row) / (row[k, c] + noise[k, c])
            count[k, c] += 1


@pytest.mark.parametrize("kind", [*KINDS, "shared"])
@pytest.mark.parametrize("seed", range(2))
def test_ikg_and_levi_equal_quadrature(kind, seed, device):
    model, space, mean, covariance, _, noise = situation(kind, seed, device)
    feasible, weights = numpy(space.feasible), numpy(space.weights)
    gains = literal.knowledge_gradients(mean, covariance, noise, feasible)
    for rule, expected in {
        crs.IKG: gains @ weights,
        crs.LEVI: np.einsum("kcc->kc", gains) * weights,
    }.items():
        acqf = rule(model, space)
        values = numpy(acqf(acqf.choices[:, None]).exp())
        np.testing.assert_allclose(values, expected[feasible], rtol=1e-5, atol=1e-150)
        assert expected[tuple(acqf.select()[0].tolist())] == pytest.approx(expected[feasible].max())


@pytest.mark.parametrize("kind", KINDS)
def test_kg_star_equals_its_formula(kind, device):
    model, space, mean, covariance, _, noise = situation(kind, 0, device)
    expected = literal.kg_star(mean, np.einsum("kckc->kc", covariance), noise, numpy(space.weights))
    acqf = crs.KGStar(model, space)
    np.testing.assert_allclose(
        numpy(acqf(acqf.choices[:, None]).exp()), expected.ravel(), rtol=1e-5
    )


@given(seed=st.integers(0, 10**6), lines=st.integers(2, 9), repeated=st.booleans())
def test_envelope_equals_quadrature(seed, lines, repeated, device):
    heights, slopes = np.random.default_rng(seed).normal(size=(2, lines))
    if repeated:
        heights, slopes = heights.round(), slopes.round()
    found = log_envelope_gain(*(torch.tensor(x, device=device) for x in (heights, slopes))).exp()
    assert found.item() == pytest.approx(
        literal.expected_rise(heights, slopes), rel=1e-8, abs=1e-150
    )


@pytest.mark.parametrize("z", [0.0, 1.0, 8.0, 40.0, 999.0, 1001.0, 1e6])
def test_log_excess_is_accurate_where_the_value_underflows(z, device):
    import mpmath

    with mpmath.workdps(60):
        exact = float(mpmath.log(mpmath.npdf(z) - z * mpmath.ncdf(-z)))
    found = log_excess(torch.tensor(z, dtype=torch.float64, device=device)).item()
    assert found == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("delta", [0.0, 0.3])
def test_pruned_ikg_picks_the_largest_of_all_scores(delta, device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device, arms=12, contexts=25, width=3, uneven=True)
    model = own_model("gp", space, random_data(rng, space, most=1)[:120])
    acqf = crs.IKG(model, space, delta=delta)
    for _ in range(60):
        arm, context = acqf.select()[0].tolist()
        scores = acqf.scores(model.belief).where(space.feasible, -torch.inf)
        assert scores[arm, context].item() == pytest.approx(scores.max().item(), abs=1e-10)
        model.observe(arm, context, 50 + 2 * rng.normal())


@pytest.mark.parametrize(
    "rule", [crs.DSCO, crs.COCBA, crs.GPCOCBA, crs.IKG, crs.KGStar, crs.EqualAllocation]
)
def test_cached_contexts_give_the_decisions_of_a_fresh_rule(rule, device):
    rng = np.random.default_rng(1)
    space = random_space(rng, device, arms=50, contexts=100, uneven=True)
    model = own_model("independent", space, random_data(rng, space, most=1), noise_variance=4.0)
    kept = rule(model, space)
    for _ in range(40):
        pair = kept.select()[0].tolist()
        assert pair == rule(model, space).select()[0].tolist()
        model.observe(*pair, 50 + 2 * rng.normal())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_doubt_reduction_equals_its_formula(kind, seed, device):
    model, space, mean, covariance, counts, noise = situation(kind, seed, device)
    feasible, weights = numpy(space.feasible), numpy(space.weights)
    expected = literal.doubt_removed(mean, covariance, counts, noise, feasible, weights, 0.2)
    acqf = crs.DoubtReduction(model, space, delta=0.2)
    np.testing.assert_allclose(
        numpy(acqf(acqf.choices[:, None]).exp()), expected[feasible], rtol=1e-6
    )


def test_doubt_reduction_on_a_shared_model_is_its_formula_on_average(device):
    model, space, mean, covariance, counts, noise = situation("shared", 1, device)
    feasible, weights = numpy(space.feasible), numpy(space.weights)
    expected = literal.doubt_removed(mean, covariance, counts, noise, feasible, weights, 0.0)
    rules = [crs.DoubtReduction(model, space, seed=seed) for seed in range(200)]
    draws = np.array([numpy(acqf(acqf.choices[:, None]).exp()) for acqf in rules])
    assert (abs(draws.mean(0) - expected[feasible]) < 4 * draws.std(0) / 200**0.5).all()
