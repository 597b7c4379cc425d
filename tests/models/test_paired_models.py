"""Posteriors against one dense Gaussian computation on the raw observations.

The computation takes the fitted kernel from the model. The noise and the excess are its own.
"""

import numpy as np
import pytest
import torch
from builders import excess_for, numpy, random_space, uneven_noise
from hypothesis import given, settings
from hypothesis import strategies as st
from own_noise import PerContext
from scipy import linalg

import botorch_crs as crs
from botorch_crs.beliefs import JointBelief
from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.gp import gaussian_process
from botorch_crs.models.gp.dense import Dense
from botorch_crs.models.interop.kernel_modules import prior_module
from botorch_crs.models.noise import paired_noise
from botorch_crs.models.noise.covariance import Covariance
from botorch_crs.observations.observation import Observation

ARMS, CONTEXTS = 4, 3
PRIOR = {"prior_mean": 48.0, "prior_variance": 9.0}
KINDS = ["numbers", "categories", "independent"]


def make(kind, device, rng, *, given_noise=False, **options):
    space = random_space(rng, device, ARMS, CONTEXTS)
    if kind != "numbers":
        space = crs.Space(ARMS, CONTEXTS, arm_features=np.arange(ARMS)).to(device)
    if given_noise:
        options["noise_variance"] = uneven_noise(space)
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


def noise_between_arms(space, paired):
    """`C x K x K`. Paired arms are the more alike, the nearer they are."""
    sd = uneven_noise(space).T ** 0.5
    correlation = linalg.toeplitz((0.7 * paired) ** np.arange(ARMS))
    return sd[:, :, None] * correlation * sd[:, None, :]


def as_known(patch, space):
    """Have a paired model take `noise_between_arms` for its estimate."""
    covariance = space.features.new_tensor(noise_between_arms(space, paired=True))
    many = covariance.new_full((1, 1), 1e9)
    estimate = Covariance(covariance, Tails(many, torch.ones_like(many)))
    patch.setattr(paired_noise, "noise_covariance", lambda *_: estimate)
    patch.setattr(gaussian_process, "exceptional_variance", lambda misses: 0 * misses.solved)


def prior_of(model, noise):
    """The mean and covariance of the pairs in the order of `flatten`, from the GPyTorch kernel."""
    if isinstance(model, crs.IndependentNormal):
        return PRIOR["prior_mean"], PRIOR["prior_variance"] * np.eye(ARMS * CONTEXTS)
    prior, fit = model._process.prior, model._progress.fit
    variance = fit.level.variance[0]
    kernel = prior_module(prior, fit.parameters[0], variance, variance.new_zeros(ARMS, CONTEXTS))
    arms = torch.arange(ARMS, device=variance.device).repeat_interleave(CONTEXTS)
    x = prior.inputs(arms, model.space.features.repeat(ARMS, 1))
    covariance = variance * kernel((x - prior.box[0]) / prior.box.diff(dim=0)).to_dense()
    excess = np.diag(excess_for(np.einsum("ckk->kc", noise)).ravel())
    return model.sign * fit.level.centre.item(), numpy(covariance) + excess


def dense_posterior(model, data, paired):
    rows = [
        (arm, context, (number if stream is None else None, stream, place), value)
        for number, (arm, context, values, stream) in enumerate(data)
        for place, value in enumerate(values)
        if not np.isnan(value)
    ]
    noise = noise_between_arms(model.space, paired)
    errors = [[noise[c, k, j] * ((c, s) == (d, t)) for j, d, t, _ in rows] for k, c, s, _ in rows]
    pairs, y = [k * CONTEXTS + c for k, c, _, _ in rows], np.array([row[-1] for row in rows])
    centre, prior = prior_of(model, noise)
    gain = linalg.solve(prior[np.ix_(pairs, pairs)] + errors, prior[pairs], assume_a="pos").T
    return centre + gain @ (y - centre), prior - gain @ prior[pairs]


@settings(max_examples=6)
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), maximize=st.booleans(), paired=st.booleans())
def test_the_posterior_is_the_dense_one(kind, seed, maximize, paired, device):
    rng = np.random.default_rng(seed)
    paired = paired or kind == "independent"
    options = {"maximize": maximize, "common_random_numbers": paired}
    model = make(kind, device, rng, given_noise=True, **options)
    data = ragged_data(rng)
    model.record_all(data[:-12])
    with pytest.MonkeyPatch.context() as patch:
        as_known(patch, model.space)
        assert model.belief
    model.record_all(data[-12:])
    belief, (mean, covariance) = model.belief, dense_posterior(model, data, paired)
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


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("kind", ["numbers", "categories"])
@pytest.mark.diagonal("kind", "paired")
def test_with_many_replicates_learned_noise_gives_the_posterior_of_the_true(kind, paired, device):
    rng = np.random.default_rng(0)
    model = make(kind, device, rng, common_random_numbers=paired)
    data = []
    for context, noise in enumerate(noise_between_arms(model.space, paired)):
        means = 50 + np.sin(np.arange(ARMS) + context)
        values = rng.multivariate_normal(means, noise, size=120).T
        stream = 0 if paired else None
        data += [Observation(k, context, tuple(x.tolist()), stream) for k, x in enumerate(values)]
    model.record_all(data)
    belief = model.belief
    mean, covariance = dense_posterior(model, data, paired)
    sd = covariance.diagonal() ** 0.5
    assert abs((numpy(belief.mean).ravel() - mean) / sd).max() < 0.5
    np.testing.assert_allclose(numpy(belief.variance).ravel() ** 0.5, sd, rtol=0.2)


def test_one_level_of_noise_holds_with_pairing_too(device):
    rng = np.random.default_rng(0)
    model = make("numbers", device, rng, common_random_numbers=True, noise_per_pair=False)
    truth = noise_between_arms(model.space, paired=True)
    for context, noise in enumerate(truth):
        values = rng.multivariate_normal(np.zeros(ARMS), noise, size=100).T
        model.record_all([Observation(k, context, tuple(x), 0) for k, x in enumerate(values)])
    found = numpy(model.belief.noise)
    assert np.ptp(found) < 1e-9
    assert found.mean() == pytest.approx(np.einsum("ckk->kc", truth).mean(), rel=0.2)


def test_a_new_noise_needs_only_its_profile(device):
    class ContextNoiseGP(crs.SharedGP):
        def learned_noise(self, positions):
            return PerContext(positions)

    rng = np.random.default_rng(0)
    truth = np.array([0.25, 4.0, 1.0])
    for paired in (False, True):
        model = ContextNoiseGP(crs.Space(ARMS, CONTEXTS).to(device), common_random_numbers=paired)
        for _, arm, context in np.ndindex(60, ARMS, CONTEXTS):
            model.observe(arm, context, rng.normal(arm, truth[context] ** 0.5))
        model.refit()
        found = numpy(model.belief.noise)
        assert np.ptp(found, axis=0).max() < 1e-9
        np.testing.assert_allclose(found[0], truth, rtol=0.3)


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
def test_draws_have_the_posteriors_moments(kind, device, monkeypatch):
    rng = np.random.default_rng(1)
    model = make(kind, device, rng, given_noise=True, common_random_numbers=True)
    as_known(monkeypatch, model.space)
    data = ragged_data(rng)
    model.record_all(data)
    draws = numpy(model.belief.draw(100_000, torch.Generator(device).manual_seed(0)).flatten(1))
    mean, covariance = dense_posterior(model, data, paired=True)
    sd = covariance.diagonal() ** 0.5
    assert abs((draws.mean(0) - mean) / sd).max() < 0.015
    assert abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.02


@pytest.mark.parametrize("paired", [False, True])
def test_the_likelihood_of_categories_is_the_dense_one(paired, device):
    rng = np.random.default_rng(2)
    model = make("categories", device, rng, common_random_numbers=paired)
    model.record_all(ragged_data(rng))
    process = model._process
    start = process.start(model._evidence)
    parameters = start.fit.parameters.clone()
    parameters[:, :7] += parameters.new_tensor(rng.normal(size=7))
    data = process.data(start)
    dense = Dense(process.prior, JointBelief).likelihood(parameters, data)
    for found, expected in zip(process.solver.likelihood(parameters, data), dense, strict=True):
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
