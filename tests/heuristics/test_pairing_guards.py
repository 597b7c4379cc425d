"""What each heuristic of the paired noise is for, against the covariance that made the data."""

import numpy as np
from builders import numpy
from guards import guards

import botorch_crs as crs
from botorch_crs.observations.observation import Observation


def belief_of(values):
    """From `streams x K x C` outcomes, without those that are NaN."""
    _, arms, contexts = values.shape
    space = crs.Space([f"arm {arm}" for arm in range(arms)], contexts).to("cpu")
    model = crs.IndependentNormal(space, common_random_numbers=True)
    for stream, arm, context in np.argwhere(~np.isnan(values)).tolist():
        model.record(Observation(arm, context, (values[stream, arm, context].item(),), stream))
    return model.belief


def covariance_of(values):
    """The `C x K x K` estimate."""
    return numpy(belief_of(values).noise_covariance)


def difference_variance(values, arm=0, other=1):
    """In each context."""
    noise = covariance_of(values)
    return noise[:, arm, arm] + noise[:, other, other] - 2 * noise[:, arm, other]


def correlation(values):
    """Of the first two arms, in each context."""
    noise = covariance_of(values)
    return noise[:, 0, 1] / np.sqrt(noise[:, 0, 0] * noise[:, 1, 1])


def alike(rng, streams, arms, contexts, rho):
    """Outcomes of variance 1, with the correlation `rho` between any two arms."""
    shared = rng.normal(size=(streams, 1, contexts))
    own = rng.normal(size=(streams, arms, contexts))
    return rho**0.5 * shared + (1 - rho) ** 0.5 * own


@guards("leader as reference")
def test_the_difference_between_the_two_best_arms_is_measured_directly():
    """They move as one in the first context alone, so the pooled correlation cannot tell."""
    values = np.random.default_rng(0).normal(size=(60, 3, 4))
    values[:, 2, 0] = values[:, 1, 0] + 0.1 * values[:, 2, 0]
    values[:, 1:] += 5
    assert difference_variance(values, 1, 2)[0] < 0.2  # In truth, 0.01. Unpaired, 2.


@guards("pooled slope")
def test_three_streams_do_not_make_up_a_correlation():
    values = np.random.default_rng(0).normal(size=(3, 2, 60))
    assert abs(correlation(values)).mean() < 0.25


@guards("own share")
def test_correlations_that_do_not_fit_together_leave_every_difference_some_noise():
    """Each two arms meet on streams of their own, with correlations that no three arms can have."""
    rng = np.random.default_rng(0)
    signs = np.repeat([[1, 1, np.nan], [np.nan, 1, 1], [1, np.nan, -1]], 15, axis=0)
    values = signs[..., None] * rng.normal(size=(45, 1, 1)) + 0.3 * rng.normal(size=(45, 3, 1))
    assert np.linalg.eigvalsh(covariance_of(values)).min() > 0.3**2 / 10


def test_two_streams_in_each_of_many_contexts_give_the_true_correlation():
    values = alike(np.random.default_rng(0), 2, 2, 300, rho=0.8)
    assert abs(np.median(correlation(values)) - 0.8) < 0.15


@guards("unseen stream")
def test_a_difference_that_was_constant_so_far_may_still_vary():
    """Ten streams would often miss a gain of 10 that comes on one stream in twenty."""
    values = 10 * np.random.default_rng(0).normal(size=(10, 1, 1)) + [[0.0], [1.0]]
    assert difference_variance(values)[0] > 10**2 * 0.05 * 0.95 / 4


@guards("constant pairs apart")
def test_the_luck_of_other_arms_does_not_move_a_pair_that_never_varies():
    values = alike(np.random.default_rng(0), 30, 3, 4, rho=0.9)
    values[:, 0, 0] = [-2.0] * 4 + [np.nan] * 26
    values[:4, 1:, 0] += 2  # The others were lucky on its streams.
    assert abs(belief_of(values).mean[0, 0] + 2) < 1e-9
