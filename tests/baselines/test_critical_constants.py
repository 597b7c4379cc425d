import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from botorch_crs import Space
from botorch_crs.baselines import IZ, KN, FDHet, FDHom, factorial_design

# By (k, d): FDHom and FDHet for the mean, then for the worst case. From another implementation.
CHECKED = {
    (5, 3): (3.3903, 3.9931, 5.9291, 6.9882),
    (2, 3): (2.3364, 2.7476, 4.3625, 5.1312),
    (8, 3): (3.7870, 4.4632, 6.4834, 7.6483),
    (5, 1): (4.6117, 4.9244, 7.1552, 7.6477),
    (5, 5): (2.0841, 2.6437, 3.7909, 4.8109),
}
UNIT = stats.uniform(0, 1)


def failure(t, arms, freedom, smallest_of=1):
    """The papers' double integral, by the trapezoid rule on the density of log x."""
    log_x, step = np.linspace(-60 / freedom**0.75, 4, 900, retstep=True)
    x, law = freedom * np.exp(log_x), stats.chi2(freedom)
    weights = smallest_of * law.pdf(x) * law.sf(x) ** (smallest_of - 1) * x * step
    one_rival = special.ndtr(-t / np.sqrt(freedom * np.add.outer(1 / x, 1 / x))) @ weights
    return (1 - (1 - one_rival) ** (arms - 1)) @ weights


def leverages(design, points):
    design, points = (np.column_stack([np.ones(len(x)), x]) for x in (design, points))
    return np.einsum("ni,ij,nj->n", points, np.linalg.inv(design.T @ design), points)


@pytest.mark.parametrize(("arms", "width"), CHECKED)
def test_the_twenty_checked_constants(arms, width):
    space = Space(arms, factorial_design([[0, 0.5]] * width))
    found = [
        kind(1, n0=50, covariates=[UNIT] * width, criterion=criterion).critical_constant(space)
        for criterion in ("mean", "worst")
        for kind in (FDHom, FDHet)
    ]
    assert found == pytest.approx(CHECKED[arms, width], abs=5e-4)


@pytest.mark.parametrize("alpha", [0.4999, 0.3, 0.05, 1e-4])
def test_two_arms_and_two_samples_give_a_cauchy_quantile(alpha):
    h = IZ(1, alpha, n0=2).critical_constant(Space(2, 1))
    assert h == pytest.approx(2 / math.tan(math.pi * alpha), rel=1e-5)


@pytest.mark.parametrize(("arms", "n0"), [(1000, 2), (1000, 50), (5, 2), (10, 5000)])
def test_rinotts_constant_solves_its_integral(arms, n0):
    h = IZ(1, n0=n0).critical_constant(Space(arms, 1))
    assert failure(h, arms, n0 - 1) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize(("arms", "n0"), [(1000, 2), (3, 2), (1000, 30)])
@pytest.mark.parametrize("kind", [FDHom, FDHet])
def test_the_mean_constant_solves_its_integral_with_the_spaces_weights(kind, arms, n0):
    design, weights = [0.0, 1.0, 5.0], np.array([0.6, 0.3, 0.1])
    h = kind(1, n0=n0).critical_constant(Space(arms, design, weights))
    law = (3 * n0 - 2, 1) if kind is FDHom else (n0 - 1, 3)
    failures = [failure(h / math.sqrt(x), arms, *law) for x in leverages(design, design)]
    assert weights @ failures == pytest.approx(0.05, rel=1e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_worst_case_is_at_the_corner_of_largest_leverage(seed, width):
    design = np.random.default_rng(seed).normal(size=(6, width))
    space, corners = Space(3, design), np.array(list(itertools.product([-1, 2], repeat=width)))
    expected = IZ(1, n0=60 - width).critical_constant(space)
    expected *= math.sqrt(leverages(design, corners).max())
    for covariates in ([stats.uniform(-1, 3)] * width, [stats.randint(-1, 3)] * width, corners):
        procedure = FDHom(1, n0=10, covariates=covariates, criterion="worst")
        assert procedure.critical_constant(space) == pytest.approx(expected)


def test_a_box_with_too_many_corners_is_exact_for_an_orthogonal_design():
    space = Space(3, np.vstack([np.eye(30), -np.eye(30)]))
    box, corner = (
        FDHom(1, covariates=covariates, criterion="worst").critical_constant(space)
        for covariates in ([UNIT] * 30, np.ones((1, 30)))
    )
    assert box == pytest.approx(corner)


def test_h_does_not_depend_on_the_features_units():
    design, sample = np.split(np.random.default_rng(0).normal(size=(40, 2)), [5])
    plain, moved = (
        FDHet(1, covariates=sample * unit + origin).critical_constant(
            Space(4, design * unit + origin)
        )
        for unit, origin in [(1, 0), (np.array([1e-9, 1e3]), np.array([0, 1e9]))]
    )
    assert moved == pytest.approx(plain, rel=1e-6)


def test_every_form_of_covariates_agrees():
    class OnlyDraws:
        def rvs(self, size, random_state):
            return random_state.normal([0, 1], [1, 2], (size, 2))

    space = Space(4, pd.DataFrame({"a": [0.0, 1, 0, 2], "b": [0.0, 0, 3, 1]}))
    sample = pd.DataFrame(OnlyDraws().rvs(10**5, np.random.default_rng(1)), columns=["a", "b"])
    forms = [
        [stats.norm(0, 1), stats.norm(1, 2)],
        stats.multivariate_normal([0, 1], np.diag([1, 4])),
        OnlyDraws(),
        sample[["b", "a"]],
    ]
    found = [FDHom(1, covariates=form).critical_constant(space) for form in forms]
    assert found == pytest.approx([found[0]] * 4, rel=0.01)


@pytest.mark.parametrize("kind", [IZ, KN, FDHom, FDHet])
def test_h_may_be_given_and_is_zero_for_one_arm(kind):
    assert kind(1, h=2.5).critical_constant(Space(3, [0.0, 1.0])) == 2.5
    assert kind(1).critical_constant(Space(1, [0.0, 1.0])) == 0


def test_a_procedure_that_is_used_again_answers_for_the_new_space():
    used = FDHom(1, covariates=UNIT)
    for space in (Space(3, [0.0, 1.0]), Space(3, [0.0, 0.5]), Space(4, [0.0, 0.5])):
        fresh = FDHom(1, covariates=UNIT).critical_constant(space)
        assert used.critical_constant(space) == used.critical_constant(space) == fresh
