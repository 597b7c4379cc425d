"""The rate-optimal allocation against a general optimiser, and TTTS-C's tuning of γ."""

import functools
import json

import numpy as np
import pytest
import torch
from builders import as_observations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import botorch_crs as crs

MEANS = np.array([[0.1, 0.7], [0.35, 0.2], [0.5, 0.55]])
VARIANCES = np.array([[0.02, 0.3], [0.2, 0.01], [0.03, 0.05]])
DIVERGENCES = {
    "normal": lambda mean, variance, m: (m - mean) ** 2 / (2 * variance),
    "unknown variance": lambda mean, variance, m: ((m - mean) ** 2 / variance).log1p() / 2,
    "bernoulli": lambda p, _, q: p * (p / q).log() + (1 - p) * ((1 - p) / (1 - q)).log(),
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def rates_of(divergence, delta):
    """A function from shares to the rate of each comparison, by the definition."""
    curves = []
    for arm, context in np.ndindex(MEANS.shape):
        best, rival = (MEANS[:, context].argmax(), context), (arm, context)
        if rival != best:
            m = tensor(np.linspace(MEANS[rival], MEANS[best] + delta, 5000))
            ends = ((best, m - delta), (rival, m))
            curves.append([(k, divergence(MEANS[k], VARIANCES[k], x).numpy()) for k, x in ends])
    return lambda shares: np.array([sum(shares[k] * d for k, d in two).min() for two in curves])


@pytest.mark.parametrize("delta", [0.0, 0.05])
@pytest.mark.parametrize("name", DIVERGENCES)
def test_it_agrees_with_a_general_optimiser(name, delta):
    rates = rates_of(DIVERGENCES[name], delta)
    cheapest = optimize.minimize(
        np.sum,
        np.ones(6),
        method="SLSQP",
        bounds=[(1e-6, None)] * 6,
        constraints={"type": "ineq", "fun": lambda x: 100 * rates(x.reshape(3, 2)) - 1},
        options={"ftol": 1e-10, "maxiter": 500},
    ).x
    theirs = cheapest.reshape(3, 2) / cheapest.sum()
    divergence = None if name == "normal" else DIVERGENCES[name]
    ours = crs.optimal_allocation(MEANS, VARIANCES, delta=delta, divergence=divergence).numpy()
    assert ours == pytest.approx(theirs, abs=2e-3)
    assert rates(ours).min() == pytest.approx(rates(theirs).min(), rel=1e-5)
    rate = crs.optimal_rate(MEANS, VARIANCES, delta=delta, divergence=divergence)
    assert rate == pytest.approx(rates(theirs).min(), rel=1e-4)


@pytest.mark.parametrize("gamma", [0.5, [0.02, 0.9]])
@pytest.mark.parametrize("name", DIVERGENCES)
def test_a_fixed_gamma_agrees_with_a_general_optimiser(name, gamma):
    rates = rates_of(DIVERGENCES[name], 0.0)
    odds = np.broadcast_to(gamma, 2) / (1 - np.array(gamma))

    def efforts(rivals):
        (a, b), (c, d) = rivals.reshape(2, 2)
        return np.array([[a, odds[1] * (c + d)], [b, c], [odds[0] * (a + b), d]])

    cheapest = optimize.minimize(
        lambda x: efforts(x).sum(),
        np.ones(4),
        method="SLSQP",
        bounds=[(1e-6, 1000)] * 4,
        constraints={"type": "ineq", "fun": lambda x: 100 * rates(efforts(x)) - 1},
        options={"ftol": 1e-10, "maxiter": 500},
    ).fun
    options = {"divergence": None if name == "normal" else DIVERGENCES[name], "gamma": gamma}
    ours = crs.optimal_allocation(MEANS, VARIANCES, **options)
    rate = crs.optimal_rate(MEANS, VARIANCES, **options)
    assert best_shares(ours) == pytest.approx(gamma)
    assert rate == pytest.approx(1 / (100 * cheapest), rel=1e-4)
    assert rate == pytest.approx(rates(ours.numpy()).min(), rel=1e-4)


@pytest.mark.parametrize("gamma", [0.1, pytest.param("optimal", marks=pytest.mark.slow)])
def test_the_posterior_error_of_ttts_c_falls_at_the_rate_of_its_gamma(gamma):
    means, runs, halfway = tensor([[0.0, 1.0], [0.5, 0.2], [1.2, 0.0]]), 100, 500
    shares = crs.optimal_allocation(means, 1.0)
    given = shares[[2, 0], [0, 1]] / shares.sum(0) if gamma == "optimal" else gamma
    space, generator = crs.Space(3, 2), torch.Generator().manual_seed(0)
    model = crs.IndependentNormal(space, noise_variance=1, prior_variance=100, batch_shape=[runs])
    rule, log_errors = crs.TTTSC(model, space, gamma=given, seed=0), []
    for step in range(1, 2 * halfway + 1):
        pair = rule.decide(model.belief, step)
        model.observe(*pair, torch.normal(means[pair], 1.0, generator=generator))
        if step % halfway == 0:
            mean, variance = model.belief.mean, model.belief.variance
            top = (slice(None), [[2, 0]], [[0, 1]])
            z = (mean - mean[top]) / (variance + variance[top]).sqrt()
            # The chance of any upset is within a factor of 4 of the likeliest one's.
            log_errors.append(torch.special.log_ndtr(z[:, means < means.amax(0)]).amax(-1))
    fall = (log_errors[0] - log_errors[1]).mean() / halfway
    assert fall == pytest.approx(crs.optimal_rate(means, 1.0, gamma=given), rel=0.15)
    # The test tells the rates apart.
    assert (fall < 0.6 * crs.optimal_rate(means, 1.0)) == (gamma == 0.1)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(2, 12), st.integers(1, 4), st.integers(-9, 9), st.integers(0, 1000))
def test_it_meets_the_papers_conditions(arms, contexts, exponent, seed):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    means = unit * np.sort(rng.normal(size=(arms, contexts)), 0)
    variances = unit**2 * 10 ** rng.uniform(-2, 2, means.shape)
    shares = crs.optimal_allocation(-means, variances, direction="minimize").numpy()
    effort, spread = shares**2 / variances, variances / shares
    rates = (means[-1] - means[:-1]) ** 2 / (spread[-1] + spread[:-1])
    assert shares.sum() == pytest.approx(1)
    assert effort[:-1].sum(0) / effort[-1] == pytest.approx(1, rel=1e-6)
    assert rates / rates[0, 0] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("divergence", [None, DIVERGENCES["normal"]])
def test_infeasible_arms_and_settled_contexts_get_nothing(divergence):
    feasible = [[True, False], [True, True], [False, False]]
    shares = crs.optimal_allocation(MEANS, 1.0, feasible=feasible, divergence=divergence)
    assert shares.numpy() == pytest.approx(np.array([[0.5, 0], [0.5, 0], [0, 0]]), abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"means": [0.0, 1.0]}, "means has shape"),
        ({"means": [[1.0], [1.0]]}, "tie .* positive delta"),
        ({"means": [[1.0, 2.0]]}, "two feasible arms"),
        ({"gamma": 1}, "gamma=1 is not valid"),
        ({"noise_variance": 0}, "noise_variance contains 0"),
        ({"divergence": lambda mean, variance, m: 0 * m}, "divergence is"),
        ({"divergence": lambda mean, variance, m: torch.nan * m}, "divergence is"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        crs.optimal_allocation(**{"means": MEANS, "noise_variance": 1.0} | arguments)


def best_shares(shares):
    return (shares[MEANS.argmax(0), [0, 1]] / shares.sum(0)).numpy()


@pytest.mark.parametrize("name", DIVERGENCES)
def test_tuning_finds_the_gamma_of_the_models_own_likelihood(name):
    space, size = crs.Space(3, 2), 1000
    model = {
        "normal": crs.IndependentNormal(space, noise_variance=VARIANCES),
        "unknown variance": crs.NormalGamma(space),
        "bernoulli": crs.BetaBernoulli(space),
    }[name]
    for pair in np.ndindex(3, 2):
        values = MEANS[pair] + np.sqrt(VARIANCES[pair]) * np.resize([-1, 1], size)
        values = np.arange(size) < round(size * MEANS[pair]) if name == "bernoulli" else values
        model.record_all(as_observations([(*pair, float(value)) for value in values]))
    rule = crs.TTTSC(model, space, gamma="tuned", seed=0)
    rule.select()
    expected = best_shares(crs.optimal_allocation(MEANS, VARIANCES, divergence=DIVERGENCES[name]))
    assert rule.gamma.numpy() == pytest.approx(expected, abs=0.015)


def test_gamma_changes_at_powers_of_kappa_and_survives_a_checkpoint():
    space, rng = crs.Space(3, 2), np.random.default_rng(0)
    model = crs.IndependentNormal(space, noise_variance=VARIANCES, prior_variance=1.0)
    make = functools.partial(crs.TTTSC, model, space, gamma="tuned", kappa=3, seed=0)
    rule, changes = make(), []
    for step in range(100):
        twin, before = make(), rule.gamma
        twin.restore(json.loads(json.dumps(rule.checkpoint())))
        pair = rule.decide(model.belief, step)
        assert twin.decide(model.belief, step) == pair
        assert torch.equal(twin.gamma, rule.gamma)
        changes += [step] * (not torch.equal(before, rule.gamma))
        model.observe(*pair, rng.normal(MEANS[pair], np.sqrt(VARIANCES[pair])))
    assert changes == [3, 9, 27, 81]


@pytest.mark.parametrize("model", ["gp", "shared", "independent", "normal-gamma", "weibull"])
def test_every_model_can_be_tuned_in_a_batch(model):
    rules = []

    class Tuned(crs.TTTSC):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, gamma="tuned", **options)
            rules.append(self)

    problem = crs.problems.TableProblem(
        5 + 4 * MEANS, 0.2, contexts=[0.0, 1.0], feasible=[[1, 1], [1, 0], [1, 0]]
    )
    options = {"model": model, "acquisition": Tuned, "initial": 6}
    found = crs.benchmark.replicate(problem, budget=28, replications=2, seed=0, **options)
    assert found.pcs_joint.item() == 1
    gamma = rules[-1].gamma
    assert gamma.shape == (2, 2)
    assert gamma[0, 0] != gamma[1, 0]  # Each study is tuned on its own data.


@pytest.mark.parametrize(
    "options", [{"gamma": 1}, {"gamma": [0.5] * 3}, {"gamma": "tune"}, {"kappa": 1}]
)
def test_bad_options_of_the_rule_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}(=| has shape)"):
        crs.Study(crs.Space(3, 2), acquisition=functools.partial(crs.TTTSC, **options))
