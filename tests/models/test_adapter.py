"""Where a user's model keeps its arms, what its rows count for, and what is refused."""

import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from builders import belief_of
from gpytorch.likelihoods import GaussianLikelihood
from user_models import REPLICATES, C, Data, K, build, noisy, per_arm

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture(scope="module")
def data(device):
    return Data(device)


def labelled(data, labels, kind=SingleTaskGP, **options):
    """A model whose first input holds the labels."""
    rows = data.rows.clone()
    rows[:, 0] = rows.new_tensor(labels)[data.rows[:, 0].long()]
    return noisy(kind(rows, data.values, **options)), rows.view(K, -1, 2)[:, :C]


@pytest.mark.parametrize("labels", [[10, 20, 40], [0.5, 0.25, 0.75], [1, 2, 3], [2, 1, 0]])
def test_an_arm_column_may_hold_the_labels(labels, data):
    model, grid = labelled(data, labels, input_transform=Normalize(2))
    rule = crs.IKG(model, crs.Space(labels, data.grid))
    torch.testing.assert_close(rule.choices, grid.flatten(0, 1))
    torch.testing.assert_close(rule.result().mean, model.posterior(grid).mean[..., 0])
    assert (rule.result().counts == REPLICATES).all()
    assert rule(rule.choices[:, None]).argmax() == rule.select()[0] @ torch.tensor([C, 1])


def test_whole_numbers_in_the_column_name_the_arms(data):
    model, _ = labelled(data, [10, 20, 40], input_transform=Normalize(2))
    assert crs.IKG(model, data.grid).space.arms == [10, 20, 40]


@pytest.mark.parametrize("kind", [SingleTaskGP, MultiTaskGP])
def test_some_of_a_models_arms_in_another_order(kind, data):
    options = {"task_feature": 0} if kind is MultiTaskGP else {}
    if kind is MultiTaskGP:  # BoTorch's default has noise only for tasks that count from 0.
        options["likelihood"] = GaussianLikelihood()
    model, grid = labelled(data, [3, 4, 6], kind, **options)
    result = crs.DSCO(model, crs.Space([6, 3], data.grid)).result()
    torch.testing.assert_close(result.mean, model.posterior(grid[[2, 0]]).mean[..., 0])
    assert (result.counts == REPLICATES).all() and "outside" not in repr(result)


def test_arms_that_are_numbers_may_go_by_index(data):
    model, grid = labelled(data, [0, 1, 2])
    result = crs.DSCO(model, crs.Space([1, 2, 3], data.grid), maximize=False).result()
    mean = model.posterior(grid).mean[..., 0]
    assert result.best == (1 + mean.argmin(0)).tolist()
    torch.testing.assert_close(result.mean, mean)


def test_labels_are_read_although_an_arm_has_no_rows_yet(data):
    model, grid = labelled(data, [1, 2, 2])
    result = crs.DSCO(model, crs.Space([1, 2, 3], data.grid)).result()
    torch.testing.assert_close(result.mean[:2], model.posterior(grid[:2]).mean[..., 0])
    assert result.counts[:, 0].tolist() == [REPLICATES, 2 * REPLICATES, 0]


def test_tasks_that_botorch_leaves_without_noise_are_refused(data):
    with pytest.raises(ValueError, match="no noise for some tasks"):
        crs.IKG(labelled(data, [1, 2, 3], MultiTaskGP, task_feature=0)[0], data.grid)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_kronecker_model_is_read_at_single_points_of_its_data(dtype, data):
    model = KroneckerMultiTaskGP(data.contexts.to(dtype), data.columns.to(dtype))
    expected = model.posterior(data.grid.to(dtype), observation_noise=True).variance.T
    belief = belief_of(model, data.grid)()
    torch.testing.assert_close((belief.variance + belief.noise).to(dtype), expected)
    for context in range(C):
        alone = belief_of(model, data.grid[[context]])()
        torch.testing.assert_close(alone.variance[:, 0], belief.variance[:, context])


@pytest.mark.parametrize("as_list", [False, True])
def test_fixed_noise_of_weighted_outcomes_is_each_pairs_own(as_list, data):
    values, variances = data.values.repeat(1, 2), data.variances * data.grid.new_tensor([1, 5])
    model = SingleTaskGP(data.rows, values, variances)
    if as_list:  # The outcome of lesser weight lacks some rows.
        first = SingleTaskGP(data.rows[1:], values[1:, :1], variances[1:, :1])
        model = ModelListGP(first, SingleTaskGP(data.rows, values[:, 1:], variances[:, 1:]))
    transform = ScalarizedPosteriorTransform(data.grid.new_tensor([1.0, -2.0]))
    belief = belief_of(model, data.grid, posterior_transform=transform)()
    torch.testing.assert_close(belief.noise, 21 * data.variances.view(K, -1)[:, :C])
    assert (belief.count == REPLICATES).all()


@pytest.mark.parametrize("rule", [crs.IKG, crs.LEVI])
def test_botorchs_optimiser_avoids_infeasible_pairs_and_contexts_of_no_weight(rule, data):
    feasible = torch.ones(K, C, dtype=torch.bool)
    feasible[0] = feasible[1, 0] = False
    feasible[0, 0] = True
    space = crs.Space(K, data.grid, [1, 1, 0, 1], feasible)
    acqf, arms = rule(build("joint", data).model, space), [{0: float(k)} for k in range(K)]
    every = torch.cartesian_prod(data.rows[:, 0].unique(), data.grid[:, 0] + 0.01)[:, None]
    assert torch.autograd.grad(acqf(every.requires_grad_()).sum(), every)[0].isfinite().all()
    bounds, options = data.grid.new_tensor([[0, 0], [2, 1]]), {"maxiter": 5, "seed": 0}
    x, value = optimize_acqf_mixed(
        acqf, bounds, 1, 2, arms, 16, options, retry_on_optimization_warning=False
    )
    assert feasible[int(x[0, 0]), space.locate(x[:, 1:])[0]] and value > -1e3


def test_a_rule_refuses_to_mix_two_fits(data):
    model = build("joint", data).model
    acqf = crs.IKG(model, data.grid)
    model.train().covar_module.lengthscale = 5.0
    with pytest.raises(RuntimeError, match="make a new rule"):
        acqf(data.grid.new_tensor([[[0.0, 0.3333]]]))


def test_independent_outputs_give_the_belief_of_a_list(data):
    together = belief_of(noisy(SingleTaskGP(data.contexts, data.columns)), data.grid)()
    apart = belief_of(ModelListGP(*per_arm(data)), data.grid)()
    assert together.independent_arms
    for name in ("mean", "covariance", "count", "noise"):
        torch.testing.assert_close(getattr(together, name), getattr(apart, name))


def test_a_transform_combines_the_outcomes_of_each_arm(data):
    both = per_arm(data, lambda x, y: SingleTaskGP(x, torch.cat([y, y.flip(0)], -1)))
    weights = data.grid.new_tensor([2.0, -1.0])
    options = {"posterior_transform": ScalarizedPosteriorTransform(weights)}
    result = crs.IKG(ModelListGP(*both), data.grid, **options).result()
    expected = torch.stack([gp.posterior(data.grid).mean @ weights for gp in both])
    torch.testing.assert_close(result.mean, expected)


def test_an_input_transform_may_change_the_width(data):
    wider = AppendFeatures(f=lambda x: x.square()[..., None, :], transform_on_train=True)
    model = SingleTaskGP(data.contexts, data.columns, input_transform=wider)
    assert (crs.IKG(model, data.grid).result().counts == REPLICATES).all()


@pytest.mark.parametrize("kind", ["list", "joint"])
@pytest.mark.parametrize("rule", [crs.GPCOCBA, crs.COCBA, crs.DSCO, crs.EqualAllocation])
def test_rows_that_barely_miss_the_grid_count_in_full(kind, rule, data):
    model = build(kind, data).model
    on_grid, beside = (rule(model, data.grid + shift) for shift in (0.0, 1e-4))
    assert (beside.result().counts == REPLICATES).all()
    assert torch.equal(beside.select(10), on_grid.select(10))


def test_rows_far_from_the_grid_count_for_little(data):
    x = data.grid.new_tensor([[0.0]] * 30 + [[1.0]] * 30)
    arms = [noisy(SingleTaskGP(x, x + k)) for k in range(2)]
    for gp in arms:
        gp.covar_module.lengthscale = 0.05
    result = crs.GPCOCBA(ModelListGP(*arms), x.new_tensor([[0.0], [0.4], [0.7]])).result()
    assert result.counts.tolist() == [[30, 0, 1]] * 2
    assert "62 samples, and 58 outside the space" in repr(result)


def test_a_result_is_a_studys_and_outlives_a_refit(data):
    model, space = build("joint", data).model, crs.Space(list("abc"), data.grid, [1, 1, 1, 5])
    result = crs.IKG(model, space, X_pending=data.rows[:2]).result()
    before = result.policy.to_frame([0.2, 0.7])
    model.train().covar_module.lengthscale = 5.0
    assert isinstance(result, crs.Result) and result.stop_reason is None
    assert result.pcs_mean == pytest.approx(np.average(result.pcs.tolist(), weights=[1, 1, 1, 5]))
    assert result.to_frame().arm.tolist() == result.best and not result.suspect_trials
    for kept in (result, pickle.loads(pickle.dumps(result))):
        assert kept.policy.to_frame([0.2, 0.7]).equals(before)
    assert result.policy.rules(3)(data.grid) == result.best


@pytest.mark.parametrize("model", ["gp", "shared", "independent"])
def test_a_rule_on_our_model_answers_as_the_study_does(model, data):
    study = crs.Study(crs.Space(K, data.grid), model=model, direction="minimize", delta=0.1, seed=0)
    expected = study.optimize(lambda arm, context, rng: rng.normal(arm * context[0]), 60)
    own = study.model
    result = crs.IKG(own, study.space, delta=0.1).result()
    own.observe(0, 0, 5.0)
    assert result.to_frame().equals(expected.to_frame())
    assert result.policy.to_frame([0.5]).equals(expected.policy.to_frame([0.5]))


def refusals(data):
    joint, twice = build("joint", data).model, data.values.repeat(1, 2)
    shaken = InputPerturbation(data.grid.new_tensor([[0.0], [0.01]]))
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    return {
        "batch shape \\(2,\\)": (joint.fantasize(data.rows[:1], sampler), {}),
        "2 outcomes; give a posterior_transform": (SingleTaskGP(data.rows, twice), {}),
        "8 predictions for 4": (
            SingleTaskGP(data.contexts, data.columns, input_transform=shaken),
            {},
        ),
        "arm_dim=1 holds \\[0.1": (joint, {"arm_dim": 1}),
        "arm_dim=2 is not among 2": (joint, {"arm_dim": 2}),
        "trained on 4": (SingleTaskGP(data.rows.repeat(1, 2), data.values), {}),
        "3 arms and model has 2": (SingleTaskGP(data.contexts, data.columns[:, :2]), {}),
        "not a PosteriorTransform": (joint, {"posterior_transform": abs}),
    }


def test_what_cannot_be_read_is_refused_with_the_reason(data):
    for reason, (model, options) in refusals(data).items():
        with pytest.raises((TypeError, ValueError), match=reason):
            crs.IKG(model, crs.Space(K, data.grid), **options)
