"""What each heuristic of the GPs and of wild values is there for."""

import numpy as np
import pytest
from builders import fitted, numpy
from guards import guards

import botorch_crs as crs
from botorch_crs.observations.observation import Observation

KINDS = [crs.PerArmGP, crs.SharedGP]
X = np.linspace(0, 1, 12)
WAVES = np.sin(4 * X + 2 * np.arange(3)[:, None])


def errors(model, means):
    """In the belief's own standard deviations, with its tails."""
    belief = model.belief
    degrees = belief.tails.degrees(belief.count)
    return (numpy(belief.mean) - means) / numpy(belief.variance * degrees / (degrees - 2)) ** 0.5


def error_over_claimed_variance(kind, device):
    """The mean square of `errors`, for rough means and 7 samples per arm. It should be 1."""
    x = np.linspace(0, 1, 8)
    replicates = np.array([1, 0, 2, 0, 1, 2, 0, 1])
    squares = []
    for seed in range(16):
        rng = np.random.default_rng(100 + seed)
        means = np.sin(4 * x + rng.uniform(0, 6.3, (4, 1))) + rng.normal(0, 0.8, (4, 8))
        squares.append(errors(fitted(kind, x, means, 1.0, replicates, device, seed), means) ** 2)
    return np.mean(squares)


@guards("excess variance")
@pytest.mark.parametrize("kind", KINDS)
def test_a_noisy_pair_may_be_far_from_its_neighbours(kind, device):
    means, deviation = WAVES.copy(), np.full_like(WAVES, 0.2)
    deviation[0, 5] = 4.0
    belief = fitted(kind, X, means, deviation, 8, device).belief
    assert belief.variance[0, 5] > 0.5 * belief.noise[0, 5] / 8  # It rests on its own samples.


@guards("no excess for a trend")
def test_pairs_whose_noise_follows_the_scale_still_borrow_from_their_neighbours(device):
    x = np.linspace(0, 1, 40)
    scale = 100**x
    means = scale * np.sin(2 * x + np.arange(3)[:, None])
    belief = fitted(crs.PerArmGP, x, means, 0.3 * scale, 2, device).belief
    share_of_own = numpy(belief.variance / (belief.noise / 2))
    assert share_of_own[:, 30:].mean() < 0.45


@pytest.mark.parametrize("kind", KINDS)
def test_a_single_sample_far_from_its_prediction_is_checked_again(kind, device):
    means, replicates = np.sin(3 * X) + np.array([[2.0], [1.0], [0.0]]), np.full((3, 12), 3)
    means[0, 5] -= 6
    replicates[0, 5] = 1
    model = fitted(kind, X, means, 0.3, replicates, device)
    assert crs.DoubtReduction(model, model.space, seed=0).select().tolist() == [[0, 5]]


@guards("Akaike's widening")
@guards("averaged nugget")
@guards("rough prior")
def test_a_gp_per_arm_is_nearly_honest_about_rough_means_from_few_samples(device):
    assert error_over_claimed_variance(crs.PerArmGP, device) < 1.15


@guards("averaged variances")
def test_the_shared_gp_is_then_a_little_less_so(device):
    assert error_over_claimed_variance(crs.SharedGP, device) < 1.45


@guards("agreement as expected")
def test_zeros_and_ones_keep_a_noise_where_they_agree(device):
    chances = [0.03, 0.5, 0.5]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        model = crs.PerArmGP(crs.Space(3, X).to(device))
        for arm, context in np.ndindex(3, 12):
            model.record(Observation(arm, context, tuple(1.0 * (rng.random(3) < chances[arm]))))
        assert model.belief.noise[0].min() > 0.03 * 0.97


@guards("constant arms left out")
def test_constant_arms_do_not_take_the_others_noise_to_zero(device):
    x = np.linspace(0, 1, 10)
    works = np.array([[0], [0], [1], [1]])
    for seed in range(6):
        model = fitted(crs.PerArmGP, x, works * np.sin(4 * x), works * 0.4, 1, device, seed)
        assert model.belief.noise[2:].min() > 0.4**2 / 8


@guards("awaited arms")
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_without_data_ends_with_the_first_samples(kind, device):
    rng = np.random.default_rng(0)
    model = kind(crs.Space(3, X).to(device), refit_every=1000)
    for context, arm in np.ndindex(12, 3):
        assert model.belief
        model.observe(arm, context, 1e-3 * (WAVES[arm, context] + 0.3 * rng.normal()))
    assert model.belief.variance.max().sqrt() < 5e-3


@guards("nugget as noise")
def test_without_replicates_scatter_counts_as_noise(device):
    x = np.linspace(0, 1, 32)
    means = np.sin(4 * x + np.arange(3)[:, None])
    for seed in range(6):
        model = fitted(crs.PerArmGP, x, means, 0.2, 1, device, seed)
        assert 0.75 < model.belief.noise.mean() / 0.2**2 < 3


@guards("moderate strength")
def test_without_replicates_the_tails_still_have_a_variance_and_a_kurtosis(device):
    belief = fitted(crs.PerArmGP, X, WAVES, 0.2, 1, device).belief
    assert belief.tails.degrees(belief.count).min() > 4


@guards("far arm's scale")
def test_a_poor_arm_on_a_large_scale_leaves_the_others_their_precision(device):
    def variance(scale):
        scales = np.array([[scale], [1], [1]])
        means = scales * (WAVES - 10 * (scales > 1))
        model = fitted(crs.SharedGP, X, means, 0.3 * scales, 2 * (np.arange(12) % 3 == 0), device)
        return model.belief.variance[1:].mean()

    assert variance(1000) < 10 * variance(1)


def penalised(kind, device, contexts=(11,), sampled=3):
    means = WAVES.copy()
    means[0, list(contexts)] = -1e6
    return fitted(kind, X, means, 0.3, sampled, device), means


@guards("wild pairs")
@pytest.mark.parametrize("kind", KINDS)
def test_a_penalty_leaves_the_unsampled_pairs_of_its_arm_alone(kind, device):
    model, means = penalised(kind, device, sampled=3 * (np.arange(12) % 2))
    assert abs(numpy(model.belief.mean) - means)[:, :9].max() < 1


@guards("their neighbours")
@pytest.mark.parametrize("kind", KINDS)
def test_an_unsampled_pair_beside_a_penalty_is_in_doubt(kind, device):
    model, _ = penalised(kind, device, sampled=3 * (np.arange(12) != 10))
    assert model.belief.variance[0, 10].sqrt() > 10 * WAVES.std()


def with_one_fault(kind, device):
    """A model that meets a fault between two fits."""
    model = fitted(kind, X, WAVES, 0.3, 3, device, refit_every=1000)
    assert model.belief
    model.observe(0, 5, 1e6)
    return model


@guards("wild news")
@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_between_two_fits_moves_no_other_pair(kind, device):
    misses = abs(numpy(with_one_fault(kind, device).belief.mean) - WAVES)
    assert (misses > 1).sum() == 1


@guards("wild noise")
@pytest.mark.parametrize("kind", KINDS)
def test_a_gp_is_not_sure_of_a_faulty_mean(kind, device):
    assert abs(errors(with_one_fault(kind, device), WAVES)[0, 5]) < 2


@guards("wild noise unshrunk")
def test_the_independent_model_is_not_sure_of_a_faulty_mean(device):
    assert abs(errors(with_one_fault(crs.IndependentNormal, device), WAVES)[0, 5]) < 2


@guards("futile pairs")
def test_one_fault_does_not_draw_every_sample():
    study = crs.Study(crs.Space(3, 4), model="independent", acquisition="dsco", seed=0)
    study.add(0, 0, [0.0, 0.1, -1e6, 0.2])
    study.optimize(lambda arm, context, rng: rng.normal(-arm), 200)
    assert study.result().counts[0, 0] < 20


@guards("events are not wild")
def test_after_several_disasters_a_quiet_pair_may_have_one_too(device):
    rng = np.random.default_rng(0)
    model = crs.IndependentNormal(crs.Space(4, 12).to(device))
    for arm, context in np.ndindex(4, 12):
        values = rng.normal(0, 0.01, 20)
        values[0] -= 100 * (arm == 0 and context < 4)
        model.record(Observation(arm, context, tuple(values)))
    true_noise = 100**2 * 4 / (48 * 20)
    assert model.belief.noise[1:].min() > true_noise / 10
