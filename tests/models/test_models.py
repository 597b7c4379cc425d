"""The models against plain BoTorch on the raw observations, and against SciPy."""

import copy
import pickle
import warnings
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import OptimizationWarning
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from builders import (
    MODEL_NAMES,
    OWN_MODELS,
    counts_of,
    excess_for,
    grid_posterior,
    line_space,
    numpy,
    own_model,
    pairs_of,
    random_data,
    random_space,
    uneven_noise,
)
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_crs as crs
from botorch_crs.models.gp.per_arm_prior import PerArmPrior
from botorch_crs.models.gp.shared_prior import SharedPrior
from botorch_crs.models.interop.kernel_modules import ExcessKernel
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Statistics


def exceptions_of(model):
    """As they were found when its belief was built."""
    return numpy(model._fitted()[1].exceptions)


def streamed(kind, device, seed=0, *, given_noise=False, **options):
    """A model whose last observations came as rank-one updates."""
    rng = np.random.default_rng(seed)
    space = random_space(rng, device, width=2)
    data = [x for x in random_data(rng, space, most=6) if x[:2] != (0, 0)]
    if given_noise:
        options["noise_variance"] = uneven_noise(space)
    model = own_model(kind, space, data[:-40], refit_every=1000, **options)
    assert not model.belief.changes
    for observation in data[-40:]:
        model.observe(*observation)
    assert len(model.belief.changes) == 40
    return model, space, data


def on_raw_rows(gp, inputs, values, noise, excess):
    """A plain `SingleTaskGP` with `gp`'s fitted kernel, and a row per observation."""
    centre, scale = gp.outcome_transform.means, gp.outcome_transform.stdvs
    kernel = copy.deepcopy(gp.covar_module)
    (of_excess,) = (x for x in kernel.kernels if isinstance(x, ExcessKernel))
    of_excess.amplitude = inputs.new_tensor(excess).sqrt() / scale
    with warnings.catch_warnings(action="ignore"):
        plain = SingleTaskGP(
            inputs,
            (inputs.new_tensor(values)[:, None] - centre) / scale,
            inputs.new_tensor(noise)[:, None] / scale**2,
            covar_module=kernel,
            input_transform=copy.deepcopy(gp.input_transform),
            outcome_transform=None,
        )

    def moments(x):
        distribution = plain.posterior(x).distribution
        return (centre + scale * distribution.mean)[0], scale**2 * distribution.covariance_matrix

    return moments


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"maximize": False},
        {"nugget": False, "share_hyperparameters": False},
        {"kernel": RBFKernel() + LinearKernel()},
        {"kernel": get_covar_module_with_dim_scaled_prior(2)},
    ],
)
def test_updated_per_arm_belief_equals_single_task_gps_on_the_raw_data(options, device):
    model, space, data = streamed("gp", device, given_noise=True, **options)
    noise = uneven_noise(space)
    excess = excess_for(noise) * options.get("nugget", True) + exceptions_of(model)
    assert isinstance(model, ModelListGP) and all(type(gp) is SingleTaskGP for gp in model.models)
    elsewhere = space.features + 0.05
    predicted = model.predict(elsewhere)
    for arm, gp in enumerate(model.models):
        contexts, values = map(list, zip(*[(c, y) for k, c, y in data if k == arm], strict=True))
        rows = space.features[contexts], values, noise[arm, contexts]
        moments = on_raw_rows(gp, *rows, excess[arm : arm + 1])
        mean, covariance = moments(space.features)
        torch.testing.assert_close(model.sign * model.belief.mean[arm], mean)
        torch.testing.assert_close(model.belief.covariance[arm], covariance)
        mean, covariance = moments(elsewhere)
        torch.testing.assert_close(model.sign * predicted[0][arm], mean)
        torch.testing.assert_close(predicted[1][arm], covariance.diagonal())


def test_updated_shared_belief_equals_a_single_task_gp_on_the_raw_data(device):
    model, space, data = streamed("shared", device, given_noise=True)
    noise = uneven_noise(space)
    arms, contexts, values = map(list, zip(*data, strict=True))

    def inputs(arms, points):
        return torch.cat([points.new_tensor(arms)[:, None].repeat(1, 2), points], -1)

    rows = inputs(arms, space.features[contexts]), values, noise[arms, contexts]
    excess = excess_for(noise) + exceptions_of(model)
    moments, every_arm = on_raw_rows(model.gp, *rows, excess), np.arange(4).repeat(5)
    mean, covariance = moments(inputs(every_arm, space.features.repeat(4, 1)))
    torch.testing.assert_close(model.belief.mean.flatten(), mean)
    torch.testing.assert_close(model.belief.covariance, covariance)
    mean, covariance = moments(inputs(every_arm, space.features.repeat(4, 1) + 0.05))
    predicted = model.predict(space.features + 0.05)
    torch.testing.assert_close(predicted[0].flatten(), mean)
    torch.testing.assert_close(predicted[1], covariance.view(4, 5, 4, 5).diagonal(dim1=1, dim2=3))


@pytest.mark.parametrize("kind", MODEL_NAMES)
def test_botorch_posterior_agrees_with_the_belief(kind, device):
    model, space, _ = streamed(kind, device, maximize=False)
    mean, covariance = grid_posterior(model, space)
    assert isinstance(model, Model) and model.num_outputs == 4
    np.testing.assert_allclose(mean, -numpy(model.belief.mean))
    np.testing.assert_allclose(np.einsum("kckc->kc", covariance), numpy(model.belief.variance))
    assert model.posterior(space.features[:, None]).rsample().shape == (1, 5, 1, 4)


def test_the_default_kernel_is_matern_five_halves(device):
    kernels = [m for m in streamed("gp", device)[0].modules() if isinstance(m, MaternKernel)]
    assert [kernel.nu for kernel in kernels] == [2.5] * 4


def capture(monkeypatch, module, name):
    """The arguments and result of the next call of a function."""
    seen, original = [], getattr(module, name)

    def recorded(*arguments, **options):
        seen[:] = [*arguments, original(*arguments, **options)]
        return seen[-1]

    monkeypatch.setattr(module, name, recorded)
    return seen


def test_the_likelihood_of_the_statistics_is_that_of_the_raw_data(monkeypatch, device):
    seen = capture(monkeypatch, PerArmPrior, "fit")
    rng = np.random.default_rng(0)
    space = random_space(rng, device)
    data = random_data(rng, space)
    assert own_model("gp", space, data, noise_per_pair=False).belief
    _, rows, _, _, likelihood, _ = seen
    contexts, values = map(np.array, zip(*[(c, y) for k, c, y in data if k == 0], strict=True))
    x = numpy(space.features)[:, 0]
    distance = np.sqrt(5) * abs(x[contexts, None] - x[contexts]) / np.ptp(x)
    centre = np.mean([values[contexts == c].mean() for c in range(5)])

    offsets = []
    position = (x[contexts] - x.min()) / np.ptp(x) - 0.5
    for length, scale, nugget, growth, noise in rng.uniform(0.2, 3, (4, 5)):
        r = distance / length
        covariance = scale * ((1 + r + r**2 / 3) * np.exp(-r) + nugget * (r == 0))
        covariance *= np.outer(growth**position, growth**position)
        covariance += rows.level_variance[0].item() + noise * np.eye(len(r))
        parameters = space.features.new_tensor([[length, scale, nugget, growth, noise]] * 4).log()
        ours = likelihood(parameters, rows).value[0].item()
        offsets.append(ours + stats.multivariate_normal(cov=covariance).logpdf(values - centre))
    assert np.ptp(offsets) < 1e-9


@pytest.mark.parametrize(
    ("kind", "prior"),
    [
        ("gp", PerArmPrior),
        ("shared", SharedPrior),
    ],
)
def test_gradients_match_differences(kind, prior, monkeypatch, device):
    seen = capture(monkeypatch, prior, "fit")
    streamed(kind, device)
    prior, rows, guess, _, likelihood, _ = seen
    guess = prior.per_gp(guess)
    steps = 1e-5 * torch.eye(guess.shape[-1], dtype=guess.dtype, device=device)
    differences = [
        (likelihood(guess + s, rows).value - likelihood(guess - s, rows).value) / 2e-5
        for s in steps
    ]
    torch.testing.assert_close(
        likelihood(guess, rows).gradient, torch.stack(differences, -1), atol=1e-6, rtol=1e-6
    )


@pytest.mark.parametrize("kind", MODEL_NAMES)
def test_noise_is_pooled_where_it_is_equal_and_kept_apart_where_it_is_not(kind, device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device, arms=5, contexts=8)
    for variance, tolerance in (
        (np.full((5, 8), 4.0), 0.15),
        (10 ** rng.uniform(-2, 2, (5, 8)), 0.6),
    ):
        data = [
            (k, c, rng.normal(0, variance[k, c] ** 0.5))
            for k, c in np.ndindex(5, 8)
            for _ in range(10)
        ]
        errors = np.log(numpy(own_model(kind, space, data).belief.noise) / variance)
        assert np.abs(errors).mean() < tolerance


@given(seed=st.integers(0, 10**6), prior=st.booleans(), known=st.booleans())
def test_independent_normal_is_the_conjugate_posterior(seed, prior, known, device):
    rng = np.random.default_rng(seed)
    space = crs.Space(3, 2).to(device)
    data = random_data(rng, space) + random_data(rng, space)
    options = {"prior_mean": 45.0, "prior_variance": 7.0} if prior else {}
    model = own_model(
        "independent",
        space,
        data[:-3],
        noise_variance=2.5 if known else None,
        pool_noise=False,
        **options,
    )
    assert model.belief
    for observation in data[-3:]:
        model.observe(*observation)
    for pair in np.ndindex(3, 2):
        values = [y for *own, y in data if tuple(own) == pair]
        noise = 2.5 if known else np.var(values, ddof=1)
        variance = 1 / (len(values) / noise + prior / 7)
        assert model.belief.variance[pair].item() == pytest.approx(variance)
        assert model.belief.mean[pair].item() == pytest.approx(
            variance * (sum(values) / noise + prior * 45 / 7)
        )


@given(values=st.lists(st.floats(-1, 1), min_size=1, max_size=30), offset=st.sampled_from([0, 1e9]))
def test_statistics_match_numpy_even_far_from_zero(values, offset, device):
    values = np.array(values) + offset
    singly, together = Statistics((1, 1), device), Statistics((1, 1), device)
    for value in values.tolist():
        singly.add(Observation(0, 0, (value,)))
    together.extend(Observation(0, 0, (value,)) for value in values.tolist())
    assert singly.mean.item() == pytest.approx(values.mean(), rel=1e-14, abs=1e-14)
    assert singly.squares.item() == pytest.approx(values.var() * len(values), abs=1e-5)
    assert torch.equal(singly.squares, together.squares)


@pytest.mark.parametrize("kind", MODEL_NAMES)
def test_a_batch_is_its_studies_side_by_side(kind, device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device, arms=3, contexts=4)
    batch = OWN_MODELS[kind](space, batch_shape=(2, 2))
    singles = {index: OWN_MODELS[kind](space) for index in np.ndindex(2, 2)}
    for step in range(60):
        arms = (step + rng.integers(3) * (step > 12) + np.arange(4).reshape(2, 2)) % 3
        sample = arms, rng.integers(4, size=(2, 2)), rng.normal(size=(2, 2)) + arms
        batch.observe(*(torch.tensor(x, device=device) for x in sample))
        for index, model in singles.items():
            model.observe(*(x[index] for x in sample))
            if step > 30:
                torch.testing.assert_close(batch.belief.mean[index], model.belief.mean)
                torch.testing.assert_close(batch.belief.variance[index], model.belief.variance)
    for rule in (crs.DSCO, crs.IKG, crs.KGStar):
        together = rule(batch, space).select(2)
        for index, model in singles.items():
            assert torch.equal(together[index], rule(model, space).select(2))


@pytest.mark.parametrize("kind", MODEL_NAMES)
@pytest.mark.parametrize(
    "duplicate", [crs.GridModel.fork, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_learns_by_itself(kind, duplicate, device):
    model, space, data = streamed(kind, device)
    model.posterior(space.features)
    other, before = duplicate(model), model.belief.mean.clone()
    other.observe(1, 1, 70.0)
    assert torch.equal(model.belief.mean, before)
    np.testing.assert_array_equal(numpy(model.statistics.count), counts_of(space, data))
    model.observe(1, 1, 70.0)
    torch.testing.assert_close(other.posterior(space.features).mean.T, model.belief.mean)


def test_a_failed_fit_keeps_the_last_hyperparameters_and_warns_once(monkeypatch, device):
    model = streamed("gp", device, noise_variance=4.0)[0]
    model.refit()
    mean = model.belief.mean.clone()

    def fail(*arguments, **options):
        raise torch.linalg.LinAlgError("singular")

    monkeypatch.setattr(PerArmPrior, "fit", fail)
    with pytest.warns(OptimizationWarning, match="last good") as caught:
        for _ in range(3):
            model.refit()
            torch.testing.assert_close(model.belief.mean, mean)
    assert len(caught) == 1


def test_a_failed_fit_still_sets_a_new_penalty_apart(monkeypatch, device):
    model = streamed("gp", device)[0]
    before = model.belief.mean.clone()

    def fail(*arguments, **options):
        raise torch.linalg.LinAlgError("singular")

    monkeypatch.setattr(PerArmPrior, "fit", fail)
    for _ in range(3):
        model.observe(0, 0, -1e9)
    with pytest.warns(OptimizationWarning, match="last good"):
        after = model.belief.mean
    assert after[0, 0].item() == pytest.approx(-1e9, rel=1e-3)
    torch.testing.assert_close(after[:, 1:], before[:, 1:], atol=1.0, rtol=0)


def test_refit_every_sets_the_schedule(monkeypatch, device):
    fits, original = [], PerArmPrior.fit
    monkeypatch.setattr(PerArmPrior, "fit", lambda *a, **k: fits.append(1) or original(*a, **k))
    rng = np.random.default_rng(0)
    space = random_space(rng, device)
    model = own_model("gp", space, random_data(rng, space), refit_every=10)
    for _ in range(50):
        assert model.belief
        model.observe(0, 0, 50.0 + rng.normal())
    assert len(fits) == 5


def test_a_large_covariance_is_updated_by_the_same_formula(device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device, arms=2, contexts=120)
    model = own_model("gp", space, random_data(rng, space, most=1)[:60], noise_variance=4.0)
    expected = model.belief.covariance[1].clone()
    model.observe(1, 7, 51.0)
    expected -= expected[7].outer(expected[7]) / (expected[7, 7] + 4)
    torch.testing.assert_close(model.belief.covariance[1], expected)


@pytest.mark.parametrize("kind", MODEL_NAMES)
def test_observation_noise_is_that_of_one_sample(kind, device):
    noise = 1.0 + np.arange(20).reshape(4, 5)
    model, space, _ = streamed(kind, device, noise_variance=noise)
    for x, outputs in ((space.features, None), (space.features[:, None], [2, 3])):
        noisy, exact = (model.posterior(x, outputs, flag).variance for flag in (True, False))
        np.testing.assert_allclose(numpy(noisy - exact).reshape(5, -1).T, noise[outputs or ...])


@pytest.mark.parametrize("kind", [crs.IndependentNormal, crs.NormalGamma])
@pytest.mark.parametrize("observation_noise", [False, True])
def test_a_batched_posterior_is_each_studys_own(kind, observation_noise, device):
    space, rng = crs.Space(2, 3).to(device), np.random.default_rng(0)
    batch, singles = kind(space, batch_shape=(2,)), [kind(space), kind(space)]
    for pair in list(np.ndindex(2, 3)) * 3:
        values = rng.normal([0, 100], [1, 10])
        batch.observe(
            *torch.tensor([pair, pair], device=device).T, batch.space.features.new_tensor(values)
        )
        for model, value in zip(singles, values, strict=True):
            model.observe(*pair, value)
    for x in (space.features, space.features.expand(2, -1, -1)):
        together = batch.posterior(x, observation_noise=observation_noise)
        for study, model in enumerate(singles):
            alone = model.posterior(space.features, observation_noise=observation_noise)
            torch.testing.assert_close(together.mean[study], alone.mean)
            torch.testing.assert_close(together.variance[study], alone.variance)


def test_priors_are_read_by_label():
    space = crs.Space(["x", "y"], ["a", "b"])
    table = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], index=["y", "x"], columns=["b", "a"])
    for model in (
        crs.IndependentNormal(space, prior_mean=table, prior_variance=1.0, noise_variance=1.0),
        crs.NormalGamma(space, prior_mean=table, prior_count=1, prior_alpha=2, prior_beta=2),
    ):
        assert model.belief.mean.tolist() == [[4, 3], [2, 1]]
    coins = crs.BetaBernoulli(space, prior_alpha=table, prior_beta=10 - table)
    np.testing.assert_allclose(coins.belief.mean, [[0.4, 0.3], [0.2, 0.1]])
    assert crs.TTTSC(coins, space, gamma=pd.Series({"b": 0.25, "a": 0.75})).gamma.tolist() == [
        0.75,
        0.25,
    ]


@pytest.mark.parametrize("model", [*MODEL_NAMES, "normal-gamma", "weibull"])
def test_what_is_sent_to_another_process_shares_nothing_that_changes(model):
    def simulate(arm, context, rng):
        return 1 + arm + rng.random()

    sent, kept = (
        crs.Study(line_space("cpu"), model=model, acquisition="ttts-c", seed=0) for _ in range(2)
    )
    for study in (sent, kept):
        study.optimize(simulate, 40)
    received = pickle.loads(ForkingPickler.dumps(sent))
    received.optimize(lambda *trial: 2 * simulate(*trial), 48)
    torch.testing.assert_close(sent.optimize(simulate, 48).mean, kept.optimize(simulate, 48).mean)
    assert pairs_of(sent) == pairs_of(kept)


@pytest.mark.parametrize("kind", MODEL_NAMES)
def test_a_model_goes_on_after_its_tensors_were_moved(kind):
    (moved, *_), (kept, *_) = streamed(kind, "cpu"), streamed(kind, "cpu")
    for tensor in (moved.statistics.count, moved.belief.mean, moved.belief.variance):
        tensor.share_memory_()
    for model in (moved, kept):
        model.observe(1, 1, 70.0)
    assert torch.equal(moved.belief.mean, kept.belief.mean)
    assert torch.equal(moved.statistics.count, kept.statistics.count)
