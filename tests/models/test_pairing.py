"""The noise that pairing learns, against the covariance that made the data."""

import numpy as np
import pytest
import torch
from builders import RULE_NAMES, numpy

import botorch_crs as crs
from botorch_crs._utils.seeds import derive, uniform

ARMS, CONTEXTS = 4, 6
LINE = np.subtract.outer(range(ARMS), range(ARMS))
SCALES = np.array([0.1, 1.0, 3.0, 10.0])
COVARIANCES = {
    "unrelated": np.eye(ARMS),
    "unrelated, on other scales": np.diag(SCALES**2),
    "nearly the same": 1e4 + np.eye(ARMS),
    "neighbours alike": 0.95 ** abs(LINE),
    "alike, on other scales": np.outer(SCALES, SCALES) * 0.9 ** abs(LINE),
    "opposed": (-0.8) ** abs(LINE),
}


def difference_variances(covariance):
    variance = np.einsum("...kk->...k", covariance)
    differences = variance[..., :, None] + variance[..., None, :] - 2 * covariance
    return differences[..., *np.triu_indices(ARMS, 1)]


def told(values, counts, device, **options):
    """A model of `streams x C x K` values, of which each arm has the first `counts`."""
    space = crs.Space(values.shape[2], values.shape[1]).to(device)
    model = crs.IndependentNormal(space, common_random_numbers=True, **options)
    for stream, context, arm in np.ndindex(values.shape):
        if stream < counts[arm]:
            model.observe(arm, context, values[stream, context, arm])
    return model


@pytest.mark.parametrize("counts", [[60] * 4, [30, 120, 60, 30]])
@pytest.mark.parametrize("case", COVARIANCES)
def test_the_variances_of_differences_are_learned(case, counts, device):
    rng, truth = np.random.default_rng(0), COVARIANCES[case]
    values = rng.multivariate_normal(np.zeros(ARMS), truth, (120, CONTEXTS))
    found = numpy(told(values, counts, device).belief.noise_covariance)
    errors = np.log(difference_variances(found) / difference_variances(truth))
    # The variance of 30 values has a log error of 0.26, and the 36 errors here share their streams.
    assert abs(errors.mean()) < 0.2 and abs(errors).mean() < 0.3


def test_a_known_variance_is_kept_and_the_correlation_learned(device):
    truth = COVARIANCES["alike, on other scales"]
    values = np.random.default_rng(0).multivariate_normal(np.zeros(ARMS), truth, (60, CONTEXTS))
    known = np.tile(SCALES[:, None] ** 2, CONTEXTS)
    belief = told(values, [60] * 4, device, noise_variance=known).belief
    np.testing.assert_allclose(numpy(belief.noise), known)
    found = numpy(belief.noise_covariance).mean(0) / np.outer(SCALES, SCALES)
    np.testing.assert_allclose(found, 0.9 ** abs(LINE), atol=0.06)


def test_differences_that_were_constant_so_far_are_no_proof(device):
    """In 4% of the streams the second arm is better by 50, and otherwise worse by 1."""
    rng = np.random.default_rng(0)
    first = 10 * rng.normal(size=(12, 40))
    second = first - 1 + 51 * (rng.random(first.shape) < 0.04)
    belief = told(np.stack([first, second], -1), [12, 12], device).belief
    error = numpy(belief.mean[1] - belief.mean[0]) - (51 * 0.04 - 1)
    variance = numpy(belief.difference_variance(torch.zeros_like(belief.count[:1]).long())[1])
    assert 0.3 < np.mean(error**2 / variance) < 3


class Shared(crs.problems.TableProblem):
    """Noise that is common to the arms of a stream, and a tenth as much of each arm's own."""

    def outcomes(self, instances, index, keys):
        own = super().outcomes(instances, index, derive(keys, index[1]))
        return own + 10 * torch.special.ndtri(uniform(keys))


@pytest.mark.parametrize("model", ["shared", "independent"])
@pytest.mark.parametrize("acquisition", RULE_NAMES)
@pytest.mark.diagonal("acquisition", "model")
def test_every_rule_gains_from_pairing_and_claims_no_more(acquisition, model, device):
    problem = Shared([[0.0, 1.0], [1.0, 0.0], [-1.0, -0.5]], 1.0, contexts=[0.0, 1.0])
    options = {"budget": 72, "replications": 40, "seed": 0, "claims": True, "device": device}
    (row,) = crs.benchmark.replicate(
        problem, model=model, acquisition=acquisition, common_random_numbers=True, **options
    ).itertuples()
    # Unpaired, the best that 72 samples can do is about 0.5.
    assert row.pcs_mean > 0.8 and row.claimed_pcs_mean < row.pcs_mean + 0.1


@pytest.mark.parametrize("model", ["gp", "normal-gamma", "bernoulli", "weibull"])
def test_a_model_that_cannot_pair_names_one_that_can(model):
    with pytest.raises(ValueError, match=r'common_random_numbers=True.*model="shared"'):
        crs.Study(crs.Space(2, [0.0, 1.0]), model=model, common_random_numbers=True)
