"""Each rule decides as a literal transcription of its paper does, on every kind of model."""

import literal
import numpy as np
import pytest
import torch
from builders import (
    RULES,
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
from botorch_crs.acquisition.machinery.envelope import log_envelope_gain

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
        variances = [np.var([y for k, _, y in data if k == arm], ddof=1) for arm in range(4)]
        noise = ((0.3 + 0.1 * np.arange(4)) * variances)[:, None].repeat(5, 1)
    elif kind == "user, fixed noise":
        model = user_model(space, data, noise)
    else:
        model = own_model(kind, space, data, noise_variance=noise)
    return model, space, *grid_posterior(model, space), counts_of(space, data), noise


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("kind", [*KINDS, "shared"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.diagonal("kind", "seed")
def test_comparison_rules_match_their_papers_through_a_batch(kind, seed, device):
    model, space, mean, start, counts, noise = situation(kind, seed, device)
    delta = 0.5 * (seed >= 4)
    correlated = {crs.DSCO: literal.dsco_with_correlated_arms} if kind == "shared" else {}
    for rule, transcription in (LITERAL | correlated).items():
        covariance, count, feasible = start, counts.copy(), numpy(space.feasible)
        for k, c in rule(model, space, delta=delta).select(12).tolist():
            assert (k, c) in transcription(mean, covariance, count, noise, feasible, delta)
            covariance = literal.after_a_sample(covariance, noise, (k, c))
            count[k, c] += 1


@pytest.mark.parametrize("kind", [*KINDS, "shared"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.diagonal("kind", "seed")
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


@pytest.mark.parametrize("kind", [*KINDS, "shared"])
def test_kg_star_equals_its_formula(kind, device):
    model, space, mean, covariance, _, noise = situation(kind, 0, device)
    expected = literal.kg_star(mean, np.einsum("kckc->kc", covariance), noise, numpy(space.weights))
    acqf = crs.KGStar(model, space)
    np.testing.assert_allclose(
        numpy(acqf(acqf.choices[:, None]).exp()), expected.ravel(), rtol=1e-5
    )


@given(gap=st.floats(0, 6), log_noise=st.floats(-3, 5), count=st.integers(1, 30))
def test_kg_star_is_near_the_best_run_length_by_brute_force(gap, log_noise, count, device):
    noise = np.exp(log_noise)
    space, gap = crs.Space(2, 1).to(device), gap * np.sqrt(noise / count)
    data = [(0, 0, gap), (1, 0, 0.0)] * count
    acqf = crs.KGStar(own_model("independent", space, data, noise_variance=noise), space)
    found = acqf(acqf.choices[1:, None]).exp().item()
    best = literal.best_gain_per_sample(gap, noise / count, noise)
    # Frazier and Powell's run length is a bound on the best one, and costs a few percent.
    assert 0.9 * best <= found <= best * (1 + 1e-6)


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


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule is not crs.TTTSC])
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
