"""What each heuristic of the paired noise is for, against the covariance that made the data."""

import numpy as np
import torch
from builders import numpy
from guards import guards

from botorch_crs.models.noise.covariance import noise_covariance
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams


def covariance_of(values):
    """The `C x K x K` estimate from `streams x K x C` outcomes, without those that are NaN."""
    statistics = Statistics(values.shape[1:], torch.device("cpu"))
    streams = Streams(values.shape[1:], torch.device("cpu"))
    observations = [
        Observation(arm, context, (values[stream, arm, context].item(),), stream)
        for stream, arm, context in np.argwhere(~np.isnan(values)).tolist()
    ]
    statistics.extend(observations)
    streams.extend(observations)
    return numpy(noise_covariance(streams, statistics, 1.0, None))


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


@guards("median floor")
def test_a_context_whose_few_streams_nearly_agree_is_not_taken_for_quiet():
    values = alike(np.random.default_rng(0), 3, 4, 10, rho=0.99)
    values[..., 0] *= 0.05
    assert covariance_of(values)[0].diagonal().min() > 0.1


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


@guards("usual ratio")
def test_two_streams_do_not_make_equally_noisy_arms_look_unlike():
    noise = covariance_of(alike(np.random.default_rng(0), 2, 2, 100, rho=0.8))
    assert abs(np.log(noise[:, 0, 0] / noise[:, 1, 1])).max() < np.log(10)


@guards("slope's charge")
def test_a_fitted_slope_does_not_shrink_the_noise_that_it_leaves():
    values = np.random.default_rng(0).normal(size=(3, 6, 100))
    values[:, 0] += 9  # The reference.
    noise = covariance_of(values)
    explained = noise[:, 0, 1:] ** 2 / noise[:, :1, 0]
    left = np.einsum("ckk->ck", noise)[:, 1:] - explained
    assert np.median(left) > 0.92  # In truth, 1.


@guards("residual floor")
def test_a_difference_that_was_nearly_constant_on_three_streams_is_not_taken_for_exact():
    rng = np.random.default_rng(0)
    values = 10 * rng.normal(size=(3, 1, 30)) + 0.1 * rng.normal(size=(3, 2, 30))
    values[:, 1] += 20 * (rng.random((3, 30)) < 0.1)
    assert difference_variance(values).min() > 20**2 * 0.1 * 0.9 / 3


@guards("residual floor's cap")
def test_a_pair_that_has_met_a_large_rare_event_is_not_taken_for_far_noisier():
    rng = np.random.default_rng(0)
    values = rng.exponential(5, (25, 2, 30)) * (rng.random((25, 2, 30)) < 0.05)
    assert covariance_of(values).max() < 3 * 5**2 * 0.05 * 1.95


@guards("own share")
def test_correlations_that_do_not_fit_together_leave_every_difference_some_noise():
    """Each two arms meet on streams of their own, with correlations that no three arms can have."""
    rng = np.random.default_rng(0)
    signs = np.repeat([[1, 1, np.nan], [np.nan, 1, 1], [1, np.nan, -1]], 15, axis=0)
    values = signs[..., None] * rng.normal(size=(45, 1, 1)) + 0.3 * rng.normal(size=(45, 3, 1))
    assert np.linalg.eigvalsh(covariance_of(values)).min() > 0.3**2 / 10


@guards("context's scale")
def test_two_streams_in_each_of_many_contexts_give_the_true_correlation():
    values = alike(np.random.default_rng(0), 2, 2, 300, rho=0.8)
    assert abs(np.median(correlation(values)) - 0.8) < 0.15


@guards("contexts stand in")
def test_one_stream_in_each_of_many_contexts_shows_the_correlation():
    values = alike(np.random.default_rng(0), 1, 2, 60, rho=0.9)
    assert abs(correlation(values) - 0.9).max() < 0.1


@guards("unseen stream")
def test_a_difference_that_was_constant_so_far_may_still_vary():
    """Ten streams would often miss a gain of 10 that comes on one stream in twenty."""
    values = 10 * np.random.default_rng(0).normal(size=(10, 1, 1)) + [[0.0], [1.0]]
    assert difference_variance(values)[0] > 10**2 * 0.05 * 0.95 / 4
