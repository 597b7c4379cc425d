"""The three likelihoods' posteriors and results, against SciPy and fine quadrature."""

import functools
import math

import numpy as np
import pytest
import torch
from builders import as_observations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import botorch_crs as crs

PAPER_PRIOR = {"prior_mean": 0, "prior_count": 1e-3, "prior_alpha": 1, "prior_beta": 10}
LEVELS = np.array([1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-4])


def told(kind, outcomes, **options):
    model = kind(crs.Space(1, 1), **options)
    model.record_all(as_observations([(0, 0, float(value)) for value in outcomes]))
    return model


def scores(model, points):
    belief = model.belief
    standard = (belief.mean.new_tensor(points) - belief.mean[0, 0]) / belief.variance[0, 0].sqrt()
    return belief.table.at((0, 0)).score(standard)[0].numpy()


def student(outcomes):
    n, mean = len(outcomes), np.mean(outcomes)
    rate = 10 + n * np.var(outcomes) / 2 + 1e-3 * n * mean**2 / (2 * (n + 1e-3))
    return stats.t(2 + n, n * mean / (n + 1e-3), math.sqrt(rate / (1 + n / 2) / (n + 1e-3)))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(-0.3, 7), st.floats(-0.3, 7))
def test_beta_tables_agree_with_scipy(log_alpha, log_beta):
    exact = stats.beta(10**log_alpha, 10**log_beta)
    model = told(crs.BetaBernoulli, [], prior_alpha=10**log_alpha, prior_beta=10**log_beta)
    assert model.belief.mean.item() == pytest.approx(exact.mean(), rel=1e-12)
    assert model.belief.variance.item() == pytest.approx(exact.var(), rel=1e-12)
    assert special.ndtr(scores(model, exact.ppf(LEVELS))) == pytest.approx(LEVELS, abs=1e-4)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=40))
def test_normal_gamma_is_students_distribution(outcomes):
    model, exact = told(crs.NormalGamma, outcomes, **PAPER_PRIOR), student(outcomes)
    assert model.belief.mean.item() == pytest.approx(exact.mean(), abs=1e-9)
    assert model.belief.variance.item() == pytest.approx(exact.var())
    assert special.ndtr(scores(model, exact.ppf(LEVELS))) == pytest.approx(LEVELS, abs=1e-4)
    assert scores(model, [exact.isf(1e-12)]) == pytest.approx(stats.norm.isf(1e-12), rel=2e-3)


def weibull_on_a_grid(outcomes, tau, means, shapes):
    """The posterior's distribution function and moments, by the midpoint rule on raw outcomes."""
    mean, shape = (
        low + (high - low) * (np.arange(size) + 0.5) / size
        for (low, high), size in ((means, 3000), (shapes, 500))
    )
    values, repeats = np.unique(outcomes, return_counts=True)
    failed = repeats * (values < tau)
    powers = np.array([repeats @ (values / 100) ** k for k in shape])
    log_scale = np.log(mean[:, None] / 100) - special.gammaln(1 + 1 / shape)
    logs = failed.sum() * (np.log(shape) - shape * log_scale)
    logs += shape * (failed @ np.log(values / 100)) - powers * np.exp(-shape * log_scale)
    joint = special.softmax(logs)
    mass = joint.sum(1)
    # A window that is narrower than the prior's box must hold all the mass.
    for marginal, window, box in ((mass, means, (0, 200)), (joint.sum(0), shapes, (0, 10))):
        assert all(
            w == b or m < 1e-8 for m, w, b in zip(marginal[[0, -1]], window, box, strict=True)
        )
    centre, step = mass @ mean, mean[1] - mean[0]
    return mean + step / 2, mass.cumsum(), centre, math.sqrt(mass @ (mean - centre) ** 2)


def lifetimes(size, mean, shape, tau):
    drawn = np.random.default_rng(size).weibull(shape, size)
    return np.minimum(drawn * mean / special.gamma(1 + 1 / shape), tau)


WEIBULL_CASES = {
    "one": (1, 100, 3, 120, (0, 200), (0, 10)),
    "three": (3, 100, 3, 120, (0, 200), (0, 10)),
    "ten": (10, 100, 3, 120, (0, 200), (0, 10)),
    "falling hazard": (40, 30, 0.6, 120, (0, 200), (0, 2)),
    "many": (100_000, 100, 3, 120, (98.5, 101.5), (2.9, 3.1)),
    "nearly all censored": (20_000, 100, 3, 30, (65, 200), (1.9, 4.2)),
    "all censored": (10, 1e5, 3, 120, (0, 200), (0, 10)),
    "very many, all censored": (100_000, 1e7, 3, 120, (199, 200), (9.9, 10)),
    "beyond the box": (2000, 260, 3, 400, (195, 200), (1.7, 2.9)),
}


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * ("very" in case or case == "many"))
        for case in WEIBULL_CASES
    ],
)
def test_weibull_agrees_with_fine_quadrature(case):
    size, mean, shape, tau, *windows = WEIBULL_CASES[case]
    outcomes = lifetimes(size, mean, shape, tau)
    points, below, centre, deviation = weibull_on_a_grid(outcomes, tau, *windows)
    model = told(crs.CensoredWeibull, outcomes, tau=tau, mean_bounds=(0, 200))
    assert model.belief.mean.item() == pytest.approx(centre, abs=1e-3 * deviation)
    assert model.belief.variance.sqrt().item() == pytest.approx(deviation, rel=1e-3)
    assert abs(special.ndtr(scores(model, points)) - below).max() < 2e-4


def test_weibull_without_data_is_its_prior():
    belief = told(crs.CensoredWeibull, [], mean_bounds=(50, 110)).belief
    assert (belief.mean.item(), belief.variance.item()) == pytest.approx((80, 300))


@pytest.mark.parametrize("model", ["normal-gamma", "weibull"])
@pytest.mark.parametrize("unit", [1e-40, 1e-9, 1e40])
def test_default_priors_do_not_depend_on_the_unit(model, unit):
    def result(unit):
        study, rng = crs.Study(crs.Space(3, 2), model=model), np.random.default_rng(0)
        for arm, context in np.ndindex(3, 2):
            study.add(arm, context, unit * (3 + arm) * rng.weibull(2, 6))
        return study.result()

    scaled, plain = result(unit), result(1.0)
    torch.testing.assert_close(scaled.mean / unit, plain.mean)
    torch.testing.assert_close(scaled.pcs, plain.pcs)


def test_weibulls_default_box_follows_each_contexts_scale():
    study, rng = crs.Study(crs.Space(2, 2), model="weibull"), np.random.default_rng(0)
    for arm in range(2):
        study.add(arm, 0, rng.weibull(3, 200))
    study.ask(10)
    for arm in range(2):
        study.add(arm, 1, 1e6 * rng.weibull(3, 12))
    expected = special.gamma(4 / 3) * np.array([[1, 1e6]] * 2)
    assert study.result().mean.numpy() == pytest.approx(expected, rel=0.3)


def by_quadrature(posteriors, arm, delta):
    """The chance that `arm` is right, its expected regret, and each arm's chance of beating it."""
    own, rivals = posteriors[arm], posteriors[:arm] + posteriors[arm + 1 :]
    levels = special.ndtr(np.linspace(-6.5, 6.5, 2001))
    x = np.unique([p.ppf(levels) - shift for p in posteriors for shift in (0, delta)])

    def mean_of(values):
        return integrate.trapezoid(values, own.cdf(x))

    right = mean_of(np.prod([p.cdf(x + delta) for p in rivals], 0))
    regret = integrate.trapezoid(own.cdf(x) * (1 - np.prod([p.cdf(x) for p in rivals], 0)), x)
    return right, regret, [mean_of(p.sf(x + delta)) for p in posteriors]


@pytest.mark.parametrize("delta", [0.0, 0.05])
@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_bernoulli_results_are_exact(delta, direction):
    tallies = [(2, 0), (700, 300), (0, 3), (12, 9), (0, 30)]
    space = crs.Space(6, 1, feasible=[[True]] * 5 + [[False]])
    study = crs.Study(space, model="bernoulli", delta=delta, direction=direction)
    for arm, (good, bad) in enumerate(tallies):
        outcomes = np.repeat([1, 0], [good, bad])
        study.add(arm, 0, outcomes if direction == "maximize" else 1 - outcomes)
    result = study.result()
    posteriors = [stats.beta(1 + good, 1 + bad) for good, bad in tallies]
    right, regret, threats = by_quadrature(posteriors, 0, delta)
    assert result.best == [0]
    assert result.pcs_joint == pytest.approx(right, abs=5e-5)
    assert result.policy.to_frame([0]).pcs.item() == result.pcs.item()
    assert result.expected_regret == pytest.approx(regret, rel=2e-4)
    rivals = [k for k in np.argsort(threats)[::-1] if k and threats[k] >= 0.01]
    assert result.contenders == [[0, *rivals]]


@pytest.mark.parametrize("arms", [2, 12])
def test_normal_gamma_results_are_exact(arms):
    model = functools.partial(crs.NormalGamma, **PAPER_PRIOR)
    study, rng = crs.Study(crs.Space(arms, 1), model=model), np.random.default_rng(arms)
    outcomes = [rng.normal(0, 3, (2, 3000, 10)[arm % 3]) for arm in range(arms)]
    for arm, values in enumerate(outcomes):
        study.add(arm, 0, values)
    result = study.result()
    right, regret, _ = by_quadrature([student(values) for values in outcomes], result.best[0], 0.0)
    assert result.pcs.item() == pytest.approx(right, abs=1e-4)
    assert result.expected_regret == pytest.approx(regret, rel=1e-3)


@pytest.mark.parametrize("delta", [0.0, 0.001])
def test_the_bayes_selection_sees_skewness(delta):
    # Beta(1, 3) has the larger mean, but its median is below the other arm's.
    study = crs.Study(crs.Space(2, 1), model="bernoulli", delta=delta)
    study.add(0, 0, [0, 0])
    study.add(1, 0, [1] * 230 + [0] * 770)
    right = by_quadrature([stats.beta(1, 3), stats.beta(231, 771)], 1, delta)[0]
    assert study.result().best == [0]
    assert study.result("bayes").best == [1]
    assert study.result("bayes").pcs.item() == pytest.approx(right, abs=5e-5)
