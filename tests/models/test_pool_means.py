"""The posterior of a pool's mean, against a dense computation on its items."""

import numpy as np
import pytest
import torch

import botorch_crs as crs
from botorch_crs.observations.observation import Items, Observation

ARMS = 3
SIZES = [7, 5]


def dense_posterior(prior_mean, prior, noise, seen):
    """Item i of context c is m(·, c) + ε_i − ε̄. `seen` maps (arm, context, item) to a value."""
    keys = list(seen)
    picks = np.zeros((len(keys), ARMS * len(SIZES)))
    scatter = np.zeros((len(keys), len(keys)))
    for row, (arm, context, item) in enumerate(keys):
        picks[row, arm * len(SIZES) + context] = 1
        for column, (other, its_context, its_item) in enumerate(keys):
            if context == its_context:
                share = (item == its_item) - 1 / SIZES[context]
                scatter[row, column] = share * noise[context, arm, other]
    gain = prior @ picks.T @ np.linalg.inv(picks @ prior @ picks.T + scatter)
    mean = prior_mean + gain @ (np.array(list(seen.values())) - picks @ prior_mean)
    return mean, prior - gain @ picks @ prior


def whole_covariance(belief):
    pairs = [(k, c) for k in range(ARMS) for c in range(len(SIZES))]
    rows = [belief.covariance_with(torch.tensor(k), torch.tensor(c)).flatten() for k, c in pairs]
    return torch.stack(rows).numpy()


def shuffled_trials(rng):
    """Every item of every pair, in blocks of one to three, and in no order."""
    trials = []
    for context, size in enumerate(SIZES):
        table = rng.normal(size=(size, 1)) + 0.7 * rng.normal(size=(size, ARMS))
        for arm in range(ARMS):
            for block in np.split(rng.permutation(size), [1, 3, 4]):
                values = tuple(table[block, arm].tolist())
                trials.append(Observation(arm, context, values, Items(block.tolist())))
    return [trials[j] for j in rng.permutation(len(trials))]


def cells(trials):
    return {
        (x.arm, x.context, item): value
        for x in trials
        for item, value in zip(x.stream, x.values, strict=True)
    }


def with_pools(model):
    model.take_pools(SIZES)
    return model


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("maximize", [True, False])
def test_the_posterior_equals_a_dense_one_as_built_and_after_each_trial(seed, maximize):
    trials = shuffled_trials(np.random.default_rng(seed))
    options = {"prior_mean": 0.3, "prior_variance": 2.0, "refit_every": 1000, "maximize": maximize}
    space = crs.Space(ARMS, len(SIZES))
    model = with_pools(crs.IndependentNormal(space, common_random_numbers=True, **options))
    model.record_all(trials[:10])
    belief = model.belief
    noise = belief.noise_covariance.numpy()
    for count in range(10, len(trials)):
        assert model.belief is belief
        mean, covariance = dense_posterior(
            np.full(6, 0.3), 2 * np.eye(6), noise, cells(trials[:count])
        )
        np.testing.assert_allclose(model.sign * belief.mean.flatten(), mean, atol=1e-9)
        np.testing.assert_allclose(whole_covariance(belief), covariance, atol=1e-9)
        model.record(trials[count])
    assert not belief.variance.any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("contexts", [["a", "b"], [0.0, 1.0]])
def test_the_shared_model_updates_as_a_new_solution_would(seed, contexts):
    trials = shuffled_trials(np.random.default_rng(seed))
    space = crs.Space(ARMS, contexts)
    model = with_pools(crs.SharedGP(space, common_random_numbers=True, refit_every=1000))
    model.record_all(trials[:14])
    fit, solution = model._fitted()
    model.record_all(trials[14:21])
    assert model.belief is solution.belief
    anew = model._process._belief(model._evidence, fit, solution.noise, solution.exceptions)
    np.testing.assert_allclose(model.belief.mean, anew.mean, atol=1e-8)
    np.testing.assert_allclose(whole_covariance(model.belief), whole_covariance(anew), atol=1e-8)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("arm", range(ARMS))
def test_in_order_the_look_ahead_is_what_the_next_items_remove(arm, size):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(7, 1)) + 0.7 * rng.normal(size=(7, ARMS))
    counts = [5, 3, 1]
    model = crs.IndependentNormal(
        crs.Space(ARMS, 2), common_random_numbers=True, prior_variance=2.0, refit_every=1000
    )
    with_pools(model)
    for each, count in enumerate(counts):
        model.record(Observation(each, 0, tuple(table[:count, each]), Items(range(count))))
    before = model.belief.variance[:, 0].clone()
    slopes = model.belief._slopes_within()[0, arm]
    expected = model.belief.expecting([(arm, 0, size)])
    items = range(counts[arm], counts[arm] + size)
    model.record(Observation(arm, 0, tuple(table[items, arm]), Items(items)))
    np.testing.assert_allclose(expected.variance, model.belief.variance, atol=1e-10)
    if size == 1:
        np.testing.assert_allclose(before - slopes**2, model.belief.variance[:, 0], atol=1e-10)
