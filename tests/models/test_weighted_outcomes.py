"""Ensembles, and weighted sums of outcomes that BoTorch itself cannot form."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log, Normalize
from builders import belief_of
from user_models import (
    REPLICATES,
    C,
    Data,
    K,
    Lines,
    kronecker,
    noisy,
    saas,
    seeded,  # noqa: F401
)

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture
def data(device):
    return Data(device)


def ensemble(data, size, variances=None):
    """Its members differ in their noise, and each has its own input transform."""
    model = EnsembleMapSaasSingleTaskGP(
        data.rows,
        data.values,
        variances,
        num_taus=size,
        taus=data.grid.new_full([size], 0.1),
        input_transform=Normalize(2, batch_shape=torch.Size([size])),
    )
    if variances is None:
        model.likelihood.noise = torch.linspace(0.1, 0.8, size).to(data.grid)[:, None]
    return model


def marginals(model, inputs, **options):
    """The mean and variance at each input, by BoTorch alone."""
    posterior = model.posterior(inputs, **options)
    if hasattr(posterior, "mixture_mean"):
        return posterior.mixture_mean, posterior.mixture_variance
    return posterior.mean, posterior.variance


def weighing(data, *weights, offset=0.0):
    transform = ScalarizedPosteriorTransform(data.grid.new_tensor(weights), offset)
    return {"posterior_transform": transform}


@pytest.mark.parametrize("size", [2, K, K * C])
def test_an_ensembles_members_are_not_arms(size, data):
    model = ensemble(data, size)
    mean, total = marginals(model, data.with_arms(data.grid), observation_noise=True)
    belief = belief_of(model, data.grid)()
    torch.testing.assert_close(belief.mean, mean.view(K, C))
    torch.testing.assert_close(belief.variance + belief.noise, total.view(K, C))
    assert (belief.count == REPLICATES).all()
    fixed = belief_of(ensemble(data, size, data.variances), data.grid)()
    torch.testing.assert_close(fixed.noise, data.variances.view(K, -1)[:, :C])


def test_weighted_mixtures_are_the_mixture_that_their_list_gives(data):
    model = ModelListGP(saas(data.rows, data.values), saas(data.rows, data.values.flip(0)))
    options = weighing(data, 1.0, -0.5)
    draws = model.posterior(data.with_arms(data.grid), **options)
    variance = draws.variance.mean(0) + draws.mean.var(0, correction=0)
    belief = belief_of(model, data.grid, **options)()
    torch.testing.assert_close(belief.mean, draws.mean.mean(0).view(K, C))
    torch.testing.assert_close(belief.variance, variance.view(K, C))


@pytest.mark.parametrize("kind", [ModelList, ModelListGP])
@pytest.mark.parametrize("other", ["log", "larger ensemble"])
def test_unlike_outcomes_are_weighed_one_by_one(kind, other, data):
    logged = noisy(SingleTaskGP(data.rows, data.values, outcome_transform=Log()))
    members = ensemble(data, 2), logged if other == "log" else ensemble(data, 3)
    inputs = data.with_arms(data.grid)
    means, variances = zip(*(marginals(x, inputs) for x in members), strict=True)
    totals = [marginals(x, inputs, observation_noise=True)[1] for x in members]
    belief = belief_of(kind(*members), data.grid, **weighing(data, 1.0, -2.0, offset=3.0))()
    torch.testing.assert_close(belief.mean, (3 + means[0] - 2 * means[1]).view(K, C))
    torch.testing.assert_close(belief.variance, (variances[0] + 4 * variances[1]).view(K, C))
    total = belief.variance + belief.noise
    torch.testing.assert_close(total, (totals[0] + 4 * totals[1]).view(K, C))


def test_fixed_noise_stays_each_pairs_own_beside_an_outcome_that_infers_it(data):
    inferred = noisy(SingleTaskGP(data.rows, data.values, outcome_transform=None))
    model = ModelListGP(inferred, SingleTaskGP(data.rows, data.values, data.variances))
    belief = belief_of(model, data.grid, **weighing(data, 2.0, 1.0))()
    torch.testing.assert_close(belief.noise, 4 * 0.5 + data.variances.view(K, -1)[:, :C])


@pytest.mark.parametrize("kind", ["ensemble", "kronecker"])
def test_correlated_outcomes_of_each_arm_are_weighed(kind, data):
    arms = [Lines(data.grid) if kind == "ensemble" else kronecker(data) for _ in range(2)]
    weights = data.grid.new_tensor([1.0, -2.0, 0.5])
    belief = belief_of(ModelList(*arms), data.grid + 0.05, **weighing(data, *weights.tolist()))()
    with torch.no_grad():
        draws = arms[1].posterior(data.grid + 0.05).rsample(torch.Size([5000])) @ weights
    assert ((belief.mean[1] - draws.mean(0)) / draws.std(0)).abs().max() < 0.06
    torch.testing.assert_close(belief.variance[1], draws.var(0), rtol=0.08, atol=0)


def test_too_many_weights_are_refused(data):
    with pytest.raises(ValueError, match=r"weights \[1.0, 2.0\], and model has 1 outcome"):
        crs.IKG(SingleTaskGP(data.rows, data.values), data.grid, **weighing(data, 1.0, 2.0))
