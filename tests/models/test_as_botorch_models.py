"""Our models under BoTorch's and PyTorch's own methods."""

import copy
import functools
import io
import pickle

import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from builders import belief_of, grid_posterior, line_space, numpy, wave
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

import botorch_crs as crs

GAUSSIAN = {
    "gp": {"model": "gp"},
    "shared": {"model": "shared"},
    "shared, paired": {"model": "shared", "common_random_numbers": True},
    "shared, categories": {"model": "shared"},
    "independent": {"model": "independent"},
    "independent, paired": {"model": "independent", "common_random_numbers": True},
}
EVERY = GAUSSIAN | {"normal-gamma": {"model": "normal-gamma"}, "history": {"model": "gp"}}


def studied(kind, device, budget=70):
    """Its model has taken some samples since it was last built, and so has a fresh twin not."""
    return copy.deepcopy(studied_once(kind, device, budget))


@functools.cache
def studied_once(kind, device, budget):
    space = crs.Space(3, 4).to(device) if "categories" in kind else line_space(device)
    study = crs.Study(space, direction="minimize", seed=0, **EVERY[kind])
    if kind == "history":
        study.add(1, 0.45, [1.0, 0.5])
    if budget:
        study.optimize(wave, budget)
    return study.model


def moments(model):
    posterior = model.posterior(model.space.features, observation_noise=True)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize("kind", EVERY)
class TestState:
    def test_a_state_dict_gives_a_model_that_goes_on_alike(self, kind, device):
        saved = studied(kind, device)
        fresh = studied("gp" if kind == "history" else kind, device, budget=0)
        torch.save(saved.state_dict(), file := io.BytesIO())
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for step in range(3):
            torch.testing.assert_close(moments(fresh), moments(saved), rtol=1e-10, atol=0)
            for model in (saved, fresh):
                model.observe(step, 2, 0.3 * step)

    def test_it_loads_as_a_part_of_another_module(self, kind, device):
        saved, fresh = studied(kind, device), studied(kind, device, budget=30)
        rules = [crs.EqualAllocation(model, model.space) for model in (saved, fresh)]
        rules[1].load_state_dict(rules[0].state_dict())
        torch.testing.assert_close(moments(fresh), moments(saved), rtol=1e-10, atol=0)

    def test_moving_leaves_no_tensor_behind_and_spares_a_fork(self, kind, device):
        model = studied(kind, device)
        before, fork = moments(model), model.fork()
        assert model.to("meta") is model

        class Devices(pickle.Pickler):
            def persistent_id(self, value):
                return found.add(value.device.type) or 0 if torch.is_tensor(value) else None

        found = set()
        Devices(io.BytesIO()).dump(model)
        assert found == {"meta"}
        torch.testing.assert_close(moments(fork), before)

    def test_another_precision_is_refused(self, kind, device):
        model = studied(kind, device, budget=30)
        before = moments(model)
        with pytest.raises(TypeError, match="float32"):
            model.float()
        torch.testing.assert_close(moments(model.double().to(device)), before)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda space: crs.SharedGP(space, maximize=False), "another class"),
        (lambda space: crs.PerArmGP(space), "another maximize"),
        (lambda space: crs.PerArmGP(crs.Space(3, [0, 1, 2, 3]), maximize=False), "another space"),
        (
            lambda space: crs.PerArmGP(crs.Space(space.arms[::-1], space.features), maximize=False),
            "another list of arms",
        ),
    ],
)
def test_the_state_of_another_model_is_refused(other, reason, device):
    saved = studied("gp", device, budget=20)
    with pytest.raises(ValueError, match=reason):
        other(saved.space).load_state_dict(saved.state_dict())
    with pytest.raises(ValueError, match="not the data"):
        saved.load_state_dict(saved.subset_output([0, 1, 2]).state_dict())


def conditioned_by_hand(model, context, values, noise):
    """The grid's mean and covariance after a row for every arm in one context."""
    mean, covariance = grid_posterior(model, model.space)
    with_rows = covariance[:, :, :, context]
    gain = with_rows @ np.linalg.inv(with_rows[:, context] + np.diag(noise))
    return mean + gain @ (values - mean[:, context]), covariance - np.tensordot(
        gain, with_rows.transpose(2, 0, 1), 1
    )


@pytest.mark.parametrize("kind", GAUSSIAN)
class TestConditioning:
    @pytest.mark.parametrize("noise", [None, [0.1, 0.2, 0.0]])
    def test_it_is_that_of_a_normal(self, kind, noise, device):
        model, values = studied(kind, device), np.array([1.0, -1.0, 2.0])
        x = model.space.features
        used = numpy(model.belief.noise[:, 1]) if noise is None else np.add(noise, 1e-4)
        given = {} if noise is None else {"noise": x.new_tensor(used)[None]}
        expected, before = conditioned_by_hand(model, 1, values, used), moments(model)
        after = model.condition_on_observations(x[[1]], x.new_tensor(values)[None], **given)
        torch.testing.assert_close(moments(model), before)
        model.observe(0, 0, 3.0)
        for found, wanted in zip(grid_posterior(after, model.space), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-7)

    def test_a_rule_reads_the_conditioned_model(self, kind, device):
        model = studied(kind, device)
        x = model.space.features
        after = model.condition_on_observations(x[[1]], model.posterior(x[[1]]).mean.detach())
        belief = belief_of(after, model.space)()
        torch.testing.assert_close(belief.mean, model.belief.mean)
        assert (belief.count - model.count).tolist() == [[0, 1, 0, 0]] * 3

    def test_it_keeps_the_noise_and_conditions_again(self, kind, device):
        model = studied(kind, device)
        x, y = model.space.features, model.posterior(model.space.features).mean.detach()
        twice = model.condition_on_observations(x[:1], y[:1]).condition_on_observations(x, y)
        noise = moments(twice)[1] - twice.posterior(x).variance
        torch.testing.assert_close(noise.T, model.belief.noise)

    def test_fantasies_keep_the_mean_and_the_total_variance(self, kind, device):
        model = studied(kind, device)
        x = model.space.features
        sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=0)
        fantasies = model.fantasize(torch.stack([x[:2], x[2:]]), sampler)
        now, then = model.posterior(x), fantasies.posterior(x)
        assert then.mean.shape == (1024, 2, 4, 3)
        assert (then.variance[:, 0, :2] < 0.999 * now.variance[:2]).all()
        for found, wanted in (
            (then.mean.mean(0), now.mean),
            (then.mean.var(0) + then.variance[0], now.variance),
        ):
            torch.testing.assert_close(found, wanted.expand_as(found), rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("kind", [crs.PerArmGP, crs.SharedGP])
def test_a_conditioned_model_keeps_its_labels_and_infeasible_pairs(kind, device):
    space = crs.Space(["a", "b"], [0.0, 1.0], feasible=[[True, True], [False, True]]).to(device)
    model = kind(space, noise_variance=0.01)
    model.observe(0, 0, 0.0)
    model.observe(1, 1, 1.0)
    after = model.condition_on_observations(space.features, space.features.new_tensor([[0, 1]] * 2))
    assert crs.IKG(after, space.features).result().best == ["a", "b"]


def test_conditioning_goes_through_the_input_transform(device):
    model = crs.PerArmGP(crs.Space(2, [100.0, 150.0, 200.0]).to(device), noise_variance=1.0)
    for arm, context in np.ndindex(2, 3):
        model.observe(arm, context, float(arm + context))
    x, y = model.space.features[[1]], model.space.features.new_tensor([[7.0, 9.0]])
    after = model.condition_on_observations([x, x], y, noise=1e-5 + 0 * y)
    torch.testing.assert_close(after.posterior(x).mean, y, atol=1e-2, rtol=0)


def test_pairs_condition_one_after_another_as_together(device):
    model = studied("shared", device)
    x, y = (model.space.features.new_tensor(v) for v in ([[0, 0.2], [2, 0.9]], [[1.0], [0.5]]))
    in_turn = model.condition_on_observations(x[:1], y[:1]).condition_on_observations(x[1:], y[1:])
    torch.testing.assert_close(moments(in_turn), moments(model.condition_on_observations(x, y)))
    with pytest.raises(ValueError, match=r"Y has shape \(1, 1\)"):
        model.condition_on_observations(x, y[:1])


@pytest.mark.parametrize("kind", ["gp", "shared"])
def test_botorchs_knowledge_gradient_runs_and_has_a_slope(kind, device):
    model = studied(kind, device)
    total = ScalarizedPosteriorTransform(model.space.features.new_ones(3))
    x = model.space.features.new_tensor([[[0.4], [0.1], [0.8]]], requires_grad=True)
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    qKnowledgeGradient(model, 2, sampler, posterior_transform=total)(x).backward()
    assert x.grad.isfinite().all() and x.grad[0, 1:].all()


@pytest.mark.parametrize("kind", ["gp", "shared"])
def test_a_fit_that_no_rule_would_see_is_refused_and_a_copy_may_be_fitted(kind, device):
    model = studied(kind, device, budget=30)
    gp, before = model.gp if kind == "shared" else model.models[0], moments(model)
    fits = [ExactMarginalLogLikelihood(gp.likelihood, gp)]
    fits += [SumMarginalLogLikelihood(model.likelihood, model)] if kind == "gp" else []
    for mll in fits:
        with pytest.raises(TypeError, match="fits itself"):
            fit_gpytorch_mll(mll)
    torch.testing.assert_close(moments(model), before)
    own = copy.deepcopy(gp)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(own.likelihood, own))
    assert own.mean_module.constant != gp.mean_module.constant
