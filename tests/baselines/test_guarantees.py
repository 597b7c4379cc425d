"""In the slippage configuration, arm 0 leads every other by exactly δ = 1."""

import numpy as np
import pytest
from scipy import stats

from botorch_crs import Space
from botorch_crs.baselines import IZ, KN, RSCC, FDHet, FDHom
from botorch_crs.problems.linear import Linear


def assert_holds_narrowly(right, level, ceiling):
    """At most three standard errors below the level, and not so far above that δ was no test."""
    assert level - 3 * stats.sem(right) <= np.mean(right) < ceiling


def right_by_run(procedure, simulate, space, points, runs):
    results = (
        procedure.run(simulate, space, seed=seed, vectorized=True, progress=False)
        for seed in range(runs)
    )
    return np.array([(result.policy.indices(points) == 0).numpy() for result in results])


@pytest.mark.parametrize(
    "procedure",
    [
        IZ(1, 0.1, 10),
        KN(1, 0.1, 10),
        KN(1, 0.1, 10, common_random_numbers=True),
        RSCC(1, 0.1, 10),
    ],
    ids=["IZ", "KN", "KN with common numbers", "RSCC"],
)
def test_the_guarantee_holds_in_each_context(procedure):
    def simulate(arm, context, rng, size):
        return rng.normal(arm == 0, 3 + 3 * arm, size)

    contexts = np.arange(800.0)  # Contexts are independent, so each is a replication.
    [right] = right_by_run(procedure, simulate, Space(3, contexts), contexts, runs=1)
    assert_holds_narrowly(right, 0.9, 0.97)


@pytest.mark.parametrize("criterion", ["mean", "worst"])
@pytest.mark.parametrize(("kind", "noise_slope"), [(FDHom, 0), (FDHet, 8)])
@pytest.mark.diagonal("kind", "criterion")
def test_the_linear_guarantees_hold(kind, noise_slope, criterion):
    def simulate(arm, context, rng, size):
        return rng.normal((arm == 0) + context, 4 + noise_slope * context, size)

    space = Space(2, [0.0, 0.5])
    exact = kind(1, 0.2, 20, covariates=stats.uniform(0, 1), criterion=criterion)
    procedure = kind(1, n0=20, h=exact.critical_constant(space))
    points = np.linspace(0.005, 0.995, 100) if criterion == "mean" else [1.0]
    right = right_by_run(procedure, simulate, space, points, runs=400)
    assert_holds_narrowly(right.mean(axis=1), 0.8, 0.9)


def test_fdhom_misses_its_guarantee_under_heteroscedastic_noise():
    def simulate(arm, context, rng, size):
        return rng.normal(arm == 0, 20 * context**2, size)

    space, procedure = Space(2, [0.0, 0.1, 0.2, 1.0]), FDHom(1, criterion="worst")
    right = right_by_run(procedure, simulate, space, [1.0], runs=200)[:, 0]
    assert right.mean() + 3 * stats.sem(right) < 0.95


@pytest.mark.slow
def test_fdhom_misses_it_by_the_published_amount():
    problem, points = Linear("heteroscedastic"), np.random.default_rng(0).random((2000, 3))
    h = FDHom(1, n0=50, covariates=problem.covariates).critical_constant(problem.space)
    right = right_by_run(FDHom(1, n0=50, h=h), problem.simulate, problem.space, points, runs=800)
    pcs, error = right.mean(), stats.sem(right.mean(axis=1))
    assert pcs + 3 * error < 0.95
    assert pcs == pytest.approx(0.9232, abs=3 * error)
