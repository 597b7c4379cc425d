"""What each heuristic of the unpaired noise is for, against the truth that made the data."""

import numpy as np
import torch
from builders import numpy
from guards import guards

import botorch_crs as crs
from botorch_crs.models.noise.rare_events import replicates_worth
from botorch_crs.models.noise.shrinkage import Setting, fit_noise_prior, moderated
from botorch_crs.models.outcome_moments import arm_moments, signal_share
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Moments, Statistics


def moments_of(values):
    """Of `samples x ... x K x C` outcomes."""
    count, *others = Moments.of(torch.tensor(values, device="cpu"))
    return Moments(torch.full_like(others[0], count), *others)


def recorded(values):
    """The statistics of `samples x K x C` outcomes, without those that are NaN."""
    statistics = Statistics(values.shape[1:], torch.device("cpu"))
    statistics.extend(
        [
            Observation(arm, context, (values[sample, arm, context].item(),), None)
            for sample, arm, context in np.argwhere(~np.isnan(values)).tolist()
        ]
    )
    return statistics


def prior_of(moments):
    ones = torch.ones_like(moments.mean)
    return fit_noise_prior(moments, ones, Setting(0 * ones[..., :1, :], None, is_paired=False))


def noise_of(values):
    """The variance that the models use for each pair."""
    moments = moments_of(values)
    prior = prior_of(moments)
    return numpy(moderated(prior.strength, prior.level, moments.samples, moments.squares))


def failures(rng, shape, chance, jitter=1.0):
    """Losses of 50, among normal outcomes."""
    return 50.0 * (rng.random(shape) < chance) + jitter * rng.normal(size=shape)


@guards("agreement left out")
def test_pairs_whose_replicates_all_agree_keep_the_noise_of_the_others():
    values = 1.0 * (np.random.default_rng(0).random((8, 3, 8)) < 0.1)
    assert noise_of(values).min() > 0.09 / 2 and noise_of(values).max() < 0.09 * 2


@guards("unseen value")
def test_three_replicates_that_nearly_agree_do_not_make_a_pair_quiet():
    values = failures(np.random.default_rng(0), (3, 50, 4, 6), chance=0.4)
    assert np.mean(noise_of(values) < 50**2 * 0.4 * 0.6 / 10) < 0.05


@guards("agreement by chance")
def test_a_study_whose_few_values_have_agreed_is_not_taken_for_noise_free():
    study = crs.Study(crs.Space(2, 2), seed=0)
    for arm, context in np.ndindex(2, 2):
        study.add(arm, context, [2.0 * (arm == context)] * 3)
    assert study.model.belief.noise.min() > 1 / 4


@guards("borrowed variance")
def test_a_constant_arm_has_a_scale_in_the_units_of_the_outcomes():
    values = 1000 * np.random.default_rng(0).normal(size=(10, 3, 4))
    values[:, 0] = 500.0
    assert 0.5 < arm_moments(recorded(values)).variance[0] / 1000**2 < 2


@guards("unsampled arm widened")
def test_the_prior_of_an_arm_without_data_covers_its_mean():
    means = np.array([-100.0, 0.0, 100.0, 80.0])
    values = means[:, None] + np.random.default_rng(0).normal(size=(3, 4, 2))
    values[:, 3] = np.nan
    centre, variance = arm_moments(recorded(values))
    assert abs(means[3] - centre[3]) < 2 * variance[3].sqrt()


@guards("least signal")
def test_loud_noise_does_not_rule_out_differences_between_the_means():
    rng = np.random.default_rng(0)
    noise = torch.full((3, 6), 16.0, dtype=torch.float64, device="cpu")
    studies = rng.normal(size=(20, 1, 3, 6)) + 4 * rng.normal(size=(20, 2, 3, 6))
    assert min(signal_share(recorded(values), noise) for values in studies) > 1 / 17 / 2


@guards("replicate's worth")
def test_heavy_tails_are_not_mistaken_for_unequal_noise():
    values = np.random.default_rng(0).exponential(size=(30, 50, 4, 6))
    assert np.log(noise_of(values)).std((1, 2)).mean() < 0.29


@guards("chance kurtosis")
def test_normal_replicates_count_in_full():
    values = np.random.default_rng(0).normal(size=(6, 300, 2, 3))
    assert numpy(replicates_worth(moments_of(values)) == 1).mean() > 0.85


@guards("jitter left out")
def test_the_kurtosis_of_rare_events_is_found_under_a_faint_jitter():
    values = failures(np.random.default_rng(0), (25, 1, 4, 30), chance=0.02, jitter=0.01)
    assert 1 + 3 / replicates_worth(moments_of(values)) > 35  # In truth, 48.


@guards("credited squares")
def test_pairs_with_one_chance_of_an_event_get_much_the_same_noise():
    noise = noise_of(failures(np.random.default_rng(0), (25, 50, 3, 8), chance=0.04))
    assert np.median(noise.max((1, 2)) / noise.min((1, 2))) < 3


@guards("unseen event")
def test_an_arm_that_has_met_no_event_yet_may_still_meet_one():
    rng = np.random.default_rng(0)
    values = failures(rng, (25, 3, 8), chance=0.06)
    values[:, 0] = rng.normal(size=(25, 8))
    values[9:, 0] = np.nan
    moments = recorded(values).moments
    prior = prior_of(moments)
    noise = moderated(prior.strength, prior.level, moments.samples, moments.squares)
    assert noise[0].min() > 50**2 * 0.06 * 0.94 / 10


@guards("fewest eventful")
def test_one_outlier_leaves_the_noise_of_the_other_pairs():
    values = np.random.default_rng(0).normal(size=(25, 2, 3))
    values[0, 0, 0] = 50.0
    assert noise_of(values).ravel()[1:].max() < 3
