"""The e-values against their definitions."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from botorch_crs.goals.sequential_tests import BettingTest, Linear, NormalTest, Tally


def evidence(test, values, constant=0.0):
    """After each value of each row, for the claim that the mean plus `constant` is at least 0."""
    values = np.atleast_2d(values).astype(float)
    claims = Linear(*(np.full((len(values), 1), x) for x in (1.0, 0.0, constant)))
    tally = Tally.empty(len(values), with_bets=True)
    return test.evidence(test.advance(tally, claims, test.margins(claims, values, values)), claims)


def one_sided_bayes_factor(values):
    """Of the t statistic, by integrating its noncentral density over the prior."""
    n = len(values)
    t = stats.ttest_1samp(values, 0).statistic

    def density(effect):
        prior = 0.25 * stats.halfnorm.pdf(effect, scale=0.5**-0.5)
        prior += 0.75 * stats.halfnorm.pdf(effect, scale=0.5)
        return prior * stats.nct.pdf(t, n - 1, effect * n**0.5)

    return integrate.quad(density, 0, 3.5)[0] / stats.t.pdf(t, n - 1)


@pytest.mark.parametrize(("size", "mean"), [(10, 1.2), (25, 0.8), (40, 0.5)])
def test_the_normal_e_value_is_just_below_the_one_sided_bayes_factor(size, mean):
    values = 7 * (stats.zscore(np.random.default_rng(size).normal(size=size)) + mean)
    exact = one_sided_bayes_factor(values)
    assert exact - 1 <= np.exp(evidence(NormalTest(), values)[0, -1]) <= exact * 1.001


def test_the_normal_test_waits_for_ten_values_and_passes_over_the_lost():
    values = np.random.default_rng(0).normal(5, 0.1, 12)
    plain = evidence(NormalTest(), values)[0]
    assert np.isneginf(plain[:9]).all() and (plain[9:] > 10).all()
    with_gaps = evidence(NormalTest(), np.insert(values, [2, 5], np.nan))[0]
    np.testing.assert_array_equal(with_gaps[-5:], plain[-5:])


def test_a_normal_mean_of_zero_is_proven_at_most_as_often_as_allowed_but_not_far_less():
    values = np.random.default_rng(0).normal(size=(2000, 200))
    rate = (evidence(NormalTest(), values).max(1) >= np.log(10)).mean()
    assert 0.03 < rate < 0.1


def test_bets_on_a_mean_that_is_at_the_limit_are_fair():
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    chances = np.where(paths, 0.2, 0.8).prod(1)
    wealth = np.exp(evidence(BettingTest(0, 1), paths, -0.2))
    np.testing.assert_allclose(chances @ wealth, 1)
    assert wealth.max() > 1000


def test_bets_on_a_pool_are_fair_and_end_in_certainty():
    pool = [0.1, 0.9, 0.4, 1.0, 0.3, 0.6]
    orders = np.array(list(itertools.permutations(pool)))
    test = BettingTest(0, 1, pool=6)
    np.testing.assert_allclose(np.exp(evidence(test, orders, -0.55 - 1e-12)).mean(0), 1)
    assert np.isposinf(evidence(test, orders, -0.55 + 1e-12)[:, -1]).all()
    # Two items of 1 and 0.9 already make a mean of 0.3.
    assert np.isposinf(evidence(test, [1.0, 0.9], -0.3)[0]).tolist() == [False, True]


def test_a_lost_value_is_bet_on_as_the_worst():
    test = BettingTest(-1, 3)
    np.testing.assert_array_equal(evidence(test, [2, np.nan, 2]), evidence(test, [2, -1, 2]))


@pytest.mark.parametrize("test", [NormalTest(), BettingTest(0, 1), BettingTest(0, 1, pool=40)])
def test_evidence_grows_with_a_constant(test):
    values = np.random.default_rng(0).beta(0.5, 0.5, (30, 40))
    found = np.array([evidence(test, values, x) for x in np.linspace(-0.9, 0.3, 25)])
    assert (found[1:] >= found[:-1] - 1e-9).all() and (found[-1] > found[0]).any()
