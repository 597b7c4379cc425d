"""Multi-task models: whose tasks are the contexts, and whose tasks lack noise."""

import inspect
import warnings

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.contextual_multioutput import LCEMGP
from botorch.models.transforms import Log
from botorch.models.transforms.outcome import StratifiedStandardize
from builders import RULES, belief_of
from gpytorch.likelihoods import HadamardGaussianLikelihood
from user_models import seeded  # noqa: F401

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


class Table:
    """Two samples of each pair. The best arm is the context plus 1, which no transpose keeps."""

    def __init__(self, device, arms=range(3), contexts=range(3), arm_dim=0):
        axes = [torch.tensor(x, dtype=torch.float64, device=device) for x in (arms, contexts)]
        pairs = torch.cartesian_prod(*axes)
        self.shape = len(arms), len(contexts)
        self.grid = pairs.flip(-1) if arm_dim else pairs
        self.rows = self.grid.repeat(2, 1)
        arm, context = pairs.repeat(2, 1).split(1, dim=-1)
        self.values = 9 - (arm - (context + 1) % len(arms)).abs() + 0.1 * torch.randn_like(arm)
        self.variances = 0.1 + 0.1 * arm + 0.02 * context

    def on_grid(self, values):
        return values[: len(self.grid)].view(self.shape)


def noisier_by_task(model):
    model.likelihood.noise = 0.1 + 0.2 * torch.arange(model.num_tasks).to(model.likelihood.noise)
    return model


def by_task(table, column):
    tasks = table.rows[:, column].unique().long()
    names = inspect.signature(StratifiedStandardize).parameters  # Older BoTorch takes them twice.
    return StratifiedStandardize(column, **{x: tasks for x in names if x.endswith("task_values")})


@pytest.mark.parametrize("kind", [MultiTaskGP, LCEMGP])
@pytest.mark.parametrize(("arms", "contexts", "arm_dim"), [(3, 3, 0), (3, 3, -1), (2, 4, 0)])
def test_tasks_are_the_contexts_if_the_arm_is_elsewhere(kind, arms, contexts, arm_dim, device):
    table = Table(device, range(arms), range(contexts), arm_dim)
    model = noisier_by_task(kind(table.rows, table.values, task_feature=1 + arm_dim))
    posterior = model.posterior(table.grid)
    noise = model.posterior(table.grid, observation_noise=True).variance - posterior.variance
    space = crs.Space(arms, contexts)
    belief = belief_of(model, space, arm_dim=arm_dim)()
    torch.testing.assert_close(belief.mean, table.on_grid(posterior.mean))
    torch.testing.assert_close(belief.variance, table.on_grid(posterior.variance))
    torch.testing.assert_close(belief.noise, table.on_grid(noise))
    assert (belief.count == 2).all()
    for rule in RULES:
        acqf = rule(model, space, arm_dim=arm_dim, maximize=False, X_pending=table.grid[:1])
        assert torch.equal(acqf.choices, table.grid)
        assert acqf.result().best == belief.mean.argmin(0).tolist()


def test_a_list_of_outcomes_may_have_contexts_for_tasks(device):
    table = Table(device)
    models = [SingleTaskGP(table.rows, -table.values), MultiTaskGP(table.rows, table.values, 1)]
    for members in (models, models[::-1]):
        transform = ScalarizedPosteriorTransform(table.rows.new_tensor([1.0, -2.0]))
        model = ModelListGP(*members)
        result = crs.IKG(model, crs.Space(3, 3), arm_dim=0, posterior_transform=transform).result()
        expected = model.posterior(table.grid, posterior_transform=transform).mean
        torch.testing.assert_close(result.mean, table.on_grid(expected))


def test_each_arm_may_have_a_model_whose_tasks_are_the_contexts(device):
    table = Table(device)  # Both columns are features of the contexts.
    models = [noisier_by_task(MultiTaskGP(table.rows, y, 1)) for y in (table.values, -table.values)]
    belief = belief_of(ModelListGP(*models), table.grid)()
    for arm, model in enumerate(models):
        noisy = model.posterior(table.grid, observation_noise=True)
        torch.testing.assert_close(belief.mean[arm], noisy.mean[:, 0])
        torch.testing.assert_close((belief.variance + belief.noise)[arm], noisy.variance[:, 0])
    assert (belief.count == 2).all()


def test_rows_of_a_task_outside_the_space_count_for_no_other(device):
    table = Table(device, contexts=[1, 2, 5])
    model = MultiTaskGP(table.rows, table.values, 1, table.variances)
    belief = belief_of(model, crs.Space(3, [5, 1]), arm_dim=0)()
    torch.testing.assert_close(belief.noise, table.on_grid(table.variances)[:, [2, 0]])
    assert (belief.count == 2).all()


def test_a_number_between_tasks_is_the_nearer_one(device):
    table = Table(device)
    acqf = crs.IKG(MultiTaskGP(table.rows, table.values, 1), crs.Space(3, 3), arm_dim=0)
    between, at = acqf(table.rows.new_tensor([[[1, 1.9]], [[1, 2]]]))
    torch.testing.assert_close(between, at)
    with pytest.raises(ValueError, match=r"\[7.0\] in feature 0.*tasks, \[0, 1, 2\]"):
        acqf(table.rows.new_tensor([[[1, 7]]]))


@pytest.mark.parametrize("contexts", [3, [0.5, 1.5], [10, 20, 30]])
def test_contexts_that_are_not_tasks_are_refused(contexts, device):
    table = Table(device, contexts=[1, 2, 3])
    model = MultiTaskGP(table.rows, table.values, 1, table.variances)
    with pytest.raises(ValueError, match=r"one of its tasks, \[1, 2, 3\]"):
        crs.IKG(model, crs.Space(3, contexts), arm_dim=0)


@pytest.mark.parametrize("contexts", [[0.1, 0.5], [10, 20, 30], [0, 1, 2, 3]])
@pytest.mark.parametrize("options", [{}, {"arm_dim": 0}, {"arm_dim": 1}])
def test_tasks_stay_the_arms_if_they_cannot_be_the_contexts(contexts, options, device):
    table = Table(device, contexts=contexts, arm_dim=1)
    model = MultiTaskGP(table.rows, table.values, 1)
    with warnings.catch_warnings(action="error"):
        result = crs.IKG(model, crs.Space(3, contexts), **options).result()
    torch.testing.assert_close(result.mean, table.on_grid(model.posterior(table.grid).mean))


def test_tasks_that_could_be_either_are_the_arms_with_a_warning(device):
    table = Table(device, arm_dim=1)
    model = MultiTaskGP(table.rows, table.values, 1)
    with pytest.warns(UserWarning, match="could be the arms or the contexts.*arm_dim=1"):
        result = crs.IKG(model, crs.Space(3, 3)).result()
    torch.testing.assert_close(result.mean, table.on_grid(model.posterior(table.grid).mean))


@pytest.mark.parametrize("task_dim", [0, 1])
@pytest.mark.parametrize("how", ["stratified", "log", "negated", "listed", "noise given"])
def test_a_task_without_noise_is_refused_however_it_is_read(how, task_dim, device):
    table = Table(device, [1, 2, 3], [1, 2, 3])
    outcome = {"stratified": by_task(table, task_dim), "log": Log()}.get(how)
    model = MultiTaskGP(table.rows, table.values, task_dim, outcome_transform=outcome)
    options = {"noise_variance": 1.0} if how == "noise given" else {}
    if how in ("negated", "listed"):
        options["posterior_transform"] = ScalarizedPosteriorTransform(table.rows.new_tensor([-1]))
    model = ModelListGP(model) if how == "listed" else model
    with pytest.raises(ValueError, match=r"no noise for some tasks, \[3\]"):
        crs.IKG(model, crs.Space([1, 2, 3], [1, 2, 3]), arm_dim=0, **options)


def test_a_likelihood_by_task_is_checked_in_any_model(device):
    table = Table(device, [1, 2, 3])
    likelihood = HadamardGaussianLikelihood(3, task_feature_index=0)
    with pytest.raises(ValueError, match="no noise for some tasks"):
        crs.IKG(SingleTaskGP(table.rows, table.values, likelihood=likelihood), 3)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("kind", [MultiTaskGP, SingleTaskGP])
def test_fixed_noise_is_each_pairs_own_if_strata_are_scaled_apart(kind, column, device):
    table = Table(device, contexts=range(4))
    options = {"task_feature": column} if kind is MultiTaskGP else {}
    options["outcome_transform"] = by_task(table, column)
    model = kind(table.rows, table.values, train_Yvar=table.variances, **options)
    doubled = ScalarizedPosteriorTransform(table.rows.new_tensor([2]))
    belief = belief_of(model, crs.Space(3, 4), arm_dim=0, posterior_transform=doubled)()
    torch.testing.assert_close(belief.noise, 4 * table.on_grid(table.variances))
