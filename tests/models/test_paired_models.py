"""Paired posteriors against one dense Gaussian computation on the raw observations."""

import numpy as np
import pytest
import torch
from builders import numpy, random_space
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import botorch_crs as crs
from botorch_crs.models.gp.marginal_likelihood import negative_log_likelihood
from botorch_crs.observations.observation import Observation

ARMS, CONTEXTS = 4, 3
PRIOR = {"prior_mean": 48.0, "prior_variance": 9.0}
KINDS = ["numbers", "categories", "independent"]


def make(kind, device, rng, **options):
    space = random_space(rng, device, ARMS, CONTEXTS)
    if kind != "numbers":
        space = crs.Space(ARMS, CONTEXTS, arm_features=np.arange(ARMS)).to(device)
    if kind == "independent":
        return crs.IndependentNormal(space, refit_every=10_000, **PRIOR, **options)
    return crs.SharedGP(space, refit_every=10_000, **options)


def ragged_data(rng):
    """Streams that any arms ran, in any order: in blocks, with failures, labelled or unpaired."""
    data = []
    for context in range(CONTEXTS):
        for stream, size in [(0, 1), (1, 1), (2, 3), (5, 4), (("monday",), 1), (None, 2)]:
            common = 3 * rng.normal(size=size)
            for arm in np.flatnonzero(rng.random(ARMS) < 0.8).tolist():
                values = 50 + np.sin(arm + context) + common + rng.normal(size=size)
                values[1:][rng.random(size - 1) < 0.2] = np.nan
                if (arm, context) != (0, 0):
                    data.append(Observation(arm, context, tuple(values.tolist()), stream))
    return [data[i] for i in rng.permutation(len(data))]


def prior_of(model):
    """The mean and covariance of the pairs in the order of `flatten`, from the GPyTorch kernel."""
    if isinstance(model, crs.IndependentNormal):
        return PRIOR["prior_mean"], PRIOR["prior_variance"] * np.eye(ARMS * CONTEXTS)
    prior, fitted = model._prior, model._progress.hyperparameters
    variance, excess = fitted["outcome_variance"][0], model._excess(model._noise, fitted)
    kernel = prior.module(fitted["parameters"][0], variance, excess.view(ARMS, CONTEXTS))
    arms = torch.arange(ARMS, device=variance.device).repeat_interleave(CONTEXTS)
    x = prior.inputs(arms, model.space.features.repeat(ARMS, 1))
    covariance = variance * kernel((x - prior.box[0]) / prior.box.diff(dim=0)).to_dense()
    return model.sign * fitted["centre"].item(), numpy(covariance)


def dense_posterior(model, data):
    rows = [
        (arm, context, (number if stream is None else None, stream, place), value)
        for number, (arm, context, values, stream) in enumerate(data)
        for place, value in enumerate(values)
        if not np.isnan(value)
    ]
    noise = numpy(model.belief.noise)
    shared = numpy(getattr(model.belief, "noise_covariance", model.belief.noise.T.diag_embed()))
    assert np.allclose(np.einsum("ckk->kc", shared), noise)
    errors = [[shared[c, k, j] * ((c, s) == (d, t)) for j, d, t, _ in rows] for k, c, s, _ in rows]
    pairs, y = [k * CONTEXTS + c for k, c, _, _ in rows], np.array([row[-1] for row in rows])
    centre, prior = prior_of(model)
    gain = linalg.solve(prior[np.ix_(pairs, pairs)] + errors, prior[pairs], assume_a="pos").T
    return centre + gain @ (y - centre), prior - gain @ prior[pairs]


@settings(max_examples=6)
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), maximize=st.booleans(), paired=st.booleans())
def test_the_posterior_is_the_dense_one(kind, seed, maximize, paired, device):
    rng = np.random.default_rng(seed)
    paired = paired or kind == "independent"
    model = make(kind, device, rng, maximize=maximize, common_random_numbers=paired)
    data = ragged_data(rng)
    model.record_all(data[:-12])
    assert model.belief
    model.record_all(data[-12:])
    belief, (mean, covariance) = model.belief, dense_posterior(model, data)
    assert len(belief.changes) == 12
    np.testing.assert_allclose(model.sign * numpy(belief.mean).ravel(), mean, rtol=1e-9)
    np.testing.assert_allclose(numpy(belief.variance).ravel(), covariance.diagonal(), atol=1e-8)
    every = torch.arange(ARMS * CONTEXTS, device=device)
    found = belief.covariance_with(every // CONTEXTS, every % CONTEXTS).flatten(1)
    np.testing.assert_allclose(numpy(found), covariance, atol=1e-8)

    x = torch.cat([(every // CONTEXTS)[:, None], model.space.features.repeat(ARMS, 1)], -1)
    posterior = model.posterior(x).distribution
    np.testing.assert_allclose(numpy(posterior.mean), mean, rtol=1e-9)
    np.testing.assert_allclose(numpy(posterior.covariance_matrix), covariance, atol=1e-8)


def test_paired_predictions_between_the_contexts_are_the_posteriors(device):
    rng = np.random.default_rng(0)
    model = make("numbers", device, rng, common_random_numbers=True)
    model.record_all(ragged_data(rng))
    points = model.space.features[:, None] + 0.3
    mean, covariance = model.predict(points[:, 0])
    posterior = model.posterior(points).distribution
    torch.testing.assert_close(mean.T, posterior.mean[:, 0])
    torch.testing.assert_close(covariance.movedim(-1, 0), posterior.covariance_matrix)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_posteriors_moments(kind, device):
    rng = np.random.default_rng(1)
    model = make(kind, device, rng, common_random_numbers=True)
    data = ragged_data(rng)
    model.record_all(data)
    draws = numpy(model.belief.draw(100_000, torch.Generator(device).manual_seed(0)).flatten(1))
    mean, covariance = dense_posterior(model, data)
    sd = covariance.diagonal() ** 0.5
    assert abs((draws.mean(0) - mean) / sd).max() < 0.015
    assert abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.02


@pytest.mark.parametrize("paired", [False, True])
def test_the_likelihood_of_categories_is_the_dense_one(paired, device):
    rng = np.random.default_rng(2)
    model = make("categories", device, rng, common_random_numbers=paired)
    model.record_all(ragged_data(rng))
    start = model._start()
    parameters = start["parameters"].clone()
    parameters[:, :7] += parameters.new_tensor(rng.normal(size=7))
    data = model._data(start)
    dense = negative_log_likelihood(model._prior, parameters, data)
    for found, expected in zip(model._prior.likelihood(parameters, data), dense, strict=True):
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_its_studies_side_by_side(kind, device):
    def new(**options):
        return make(kind, device, np.random.default_rng(0), common_random_numbers=True, **options)

    rng, batch, singles = np.random.default_rng(3), new(batch_shape=(2,)), [new(), new()]
    common = 3 * rng.normal(size=(2, CONTEXTS, 200))
    for step in range(50):
        arms, contexts, size = rng.integers(ARMS, size=2), rng.integers(CONTEXTS, size=2), step % 3
        pair = [torch.tensor(x, device=device) for x in (arms, contexts)]
        stream = batch.next_stream(*pair)
        places = numpy(stream) + np.arange(1 + size)[:, None]
        values = common[[0, 1], contexts, places] + rng.normal(size=places.shape)
        batch.record(Observation(*pair, torch.tensor(values, device=device), stream))
        for study, model in enumerate(singles):
            for value in values[:, study]:
                model.observe(arms[study], contexts[study], value)
            if step >= 30:
                torch.testing.assert_close(batch.belief.mean[study], model.belief.mean)
                torch.testing.assert_close(batch.belief.variance[study], model.belief.variance)
    for rule in (crs.DSCO, crs.COCBA, crs.IKG, crs.LEVI, crs.KGStar):
        together = rule(batch, batch.space).select(3)
        for study, model in enumerate(singles):
            assert torch.equal(together[study], rule(model, model.space).select(3))


def test_an_arm_on_another_scale_leaves_the_others_their_smoothness(device):
    def variance_between_the_samples(scale):
        rng, x = np.random.default_rng(0), np.linspace(0, 1, 13)
        model = crs.SharedGP(crs.Space(4, x).to(device), common_random_numbers=True)
        for arm, context, _ in np.ndindex(4, 7, 2):
            value = np.sin(3 * x[2 * context] + arm) + 0.1 * rng.normal()
            model.observe(arm, 2 * context, (value - 5) * scale if arm == 3 else value)
        return numpy(model.belief.variance[:3, 1::2]).mean()

    assert variance_between_the_samples(1000) < 10 * variance_between_the_samples(1)
