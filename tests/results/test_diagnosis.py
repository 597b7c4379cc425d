"""A result says when the model's predictions fail, and otherwise does not."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from builders import numpy
from gpytorch.kernels import LinearKernel

import botorch_crs as crs
from botorch_crs.beliefs.left_out import left_out

SPACE = crs.Space(4, np.linspace(0, 1, 10))
MODELS = [{}, {"model": "shared"}, {"model": "independent"}, {"common_random_numbers": True}]


def smooth(arm, x, rng):
    return np.sin(3 * x + arm) + rng.normal() * (1 + arm) / 3 + rng.normal(size=4)[arm] / 2


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("drift", [0.0, 0.02])
def test_a_drifting_simulator_is_reported(options, drift):
    calls = itertools.count()
    study = crs.Study(SPACE, acquisition="equal", seed=0, **options)
    result = study.optimize(lambda *trial: smooth(*trial) + drift * next(calls), 480)
    assert ("later samples missed" in str(result)) == bool(drift)
    assert ("too high" in str(result)) == bool(drift)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_too_small_a_known_noise_is_reported():
    result = crs.Study(SPACE, noise_variance=0.05, seed=0).optimize(smooth, 300)
    assert "later samples missed" in str(result)


def test_a_kernel_too_smooth_for_the_means_is_reported():
    model = partial(crs.PerArmGP, kernel=LinearKernel(), nugget=False)
    study = crs.Study(SPACE, model=model, acquisition="equal", noise_variance=0.25, seed=0)
    result = study.optimize(lambda arm, x, rng: np.sin(9 * x + arm) + rng.normal(0, 0.5), 200)
    assert "pairs missed what the others predicted" in str(result)


def test_the_left_out_miss_is_that_of_a_posterior_without_the_pair():
    rng = np.random.default_rng(0)
    root, noise, means = rng.normal(size=(5, 5)), rng.uniform(0.5, 2, 5), rng.normal(size=5)
    prior, count = root @ root.T, np.array([1.0, 2, 3, 1, 5])
    whole = prior + np.diag(noise / count)
    gain = np.linalg.solve(whole, prior).T
    moments = gain @ means, prior - gain @ prior, count, noise
    belief = crs.beliefs.PerArmBelief(*(torch.tensor(x)[None] for x in moments))
    miss, variance = map(numpy, left_out(belief, torch.tensor(means)[None]))
    for pair in range(5):
        rest = np.arange(5) != pair
        weights = np.linalg.solve(whole[np.ix_(rest, rest)], whole[rest, pair])
        assert miss[0, pair] == pytest.approx(means[pair] - weights @ means[rest])
        assert variance[0, pair] == pytest.approx(whole[pair, pair] - weights @ whole[rest, pair])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["smooth", "rough", "skewed", "context-scales"])
def test_a_sound_study_is_seldom_warned(kind):
    warned = 0
    for seed in range(40):
        problem = crs.problems.Stress(kind, seed=seed)
        result = crs.Study(problem.space, seed=seed).optimize(problem.simulate, 400)
        warned += "too high" in str(result) or bool(result.suspect_trials)
    assert warned <= 2
