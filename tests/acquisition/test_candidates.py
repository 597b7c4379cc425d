"""What optimisers hand to a rule and get back: float32, and numbers between the arms."""

import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from builders import RULES, belief_of
from rule_lists import OFF_GRID_RULES
from user_models import (
    REPLICATES,
    C,
    Data,
    K,
    build,
    seeded,  # noqa: F401
)

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture(scope="module")
def data(device):
    return Data(device)


def in_float32(arms, contexts, data):
    """A float32 model with two rows and a noise of its own for each pair, and its float64 space."""
    space = crs.Space(arms, data.grid.new_tensor(contexts))
    grid = torch.cat(
        [torch.cat([x.new_tensor([k]), x])[None] for k in arms for x in space.features]
    )
    rows = grid.float().repeat(REPLICATES, 1)
    variances = torch.linspace(1, 2, len(grid)).to(rows)[:, None].repeat(REPLICATES, 1)
    transform = Normalize(rows.shape[-1])
    model = SingleTaskGP(rows, torch.randn_like(variances), variances, input_transform=transform)
    return model, space, grid.float(), variances[: len(grid)].view(space.shape)


@pytest.mark.parametrize(
    ("arms", "contexts"),
    [
        ([99.9, 99.95, 100.05], [0.1, 0.7]),
        ([-1000.01, -1000.02], [0.1, 0.7]),
        ([0, 1], [1000.01, 1000.02, 1000.04]),
        ([0, 1], [[0.1, 0.3], [0.1, 0.6], [0.1, 0.7]]),
    ],
)
def test_float32_loses_no_rows_and_no_candidates(arms, contexts, data):
    model, space, grid, variances = in_float32(arms, contexts, data)
    belief = belief_of(model, space)()
    assert (belief.count == REPLICATES).all()
    torch.testing.assert_close(belief.noise.float(), variances)
    for rule in RULES:
        acqf = rule(model, space, seed=0, X_pending=grid[-1:])
        pairs = acqf.select(2)
        found, _ = optimize_acqf_discrete(acqf, 2, acqf.choices, unique=False)
        assert found.dtype == torch.float32
        assert torch.equal(found, grid.unflatten(0, space.shape)[pairs.unbind(-1)])


def test_candidates_follow_the_model_unless_that_would_merge_them(data):
    double = build("joint", data).model
    assert crs.IKG(double, data.grid.float()).choices.dtype == torch.float64
    single = SingleTaskGP(data.rows.float(), data.values.float())
    assert len(crs.IKG(single, crs.Space(K, [0.5, 0.5 + 1e-9])).choices.unique(dim=0)) == 2 * K


def test_a_list_may_mix_precisions(data):
    models = [SingleTaskGP(*data.arm(0)), SingleTaskGP(*(x.float() for x in data.arm(1)))]
    mean = crs.IKG(ModelListGP(*models), data.grid).result().mean
    torch.testing.assert_close(mean[1].float(), models[1].posterior(data.grid.float()).mean[:, 0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_variational_model_may_have_predicted(dtype, data):
    model = SingleTaskVariationalGP(data.rows.to(dtype), data.values.to(dtype), inducing_points=6)
    between = data.grid + 0.05
    expected = model.posterior(data.with_arms(between).to(dtype)).variance.view(K, C)
    result = crs.IKG(model, data.grid).result()
    model.train().model.covar_module.lengthscale = 5.0
    _, variance = result.policy.posterior(between)
    torch.testing.assert_close(variance.to(dtype), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("rule", OFF_GRID_RULES)
class TestBetweenArms:
    @pytest.mark.parametrize(("number", "arm"), [(0.8, 1), (-0.5, 0), (2.499, 2)])
    @pytest.mark.parametrize("context", [0.1, 0.2])
    def test_a_candidate_or_pending_point_is_the_nearest(self, rule, number, arm, context, data):
        acqf = rule(build("joint", data).model, data.grid)
        between, at = data.grid.new_tensor([[[number, context]], [[arm, context]]])
        torch.testing.assert_close(acqf(between[None]), acqf(at[None]))
        scores = []
        for pending in (between, at):
            acqf.set_X_pending(pending)
            scores.append(acqf(acqf.choices[:, None]))
        torch.testing.assert_close(*scores)

    def test_a_number_far_from_all_arms_is_refused(self, rule, data):
        with pytest.raises(ValueError, match=r"arm index 2\.6"):
            rule(build("joint", data).model, data.grid)(data.grid.new_tensor([[[2.6, 0.2]]]))

    @pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
    def test_a_continuous_optimiser_fills_a_batch_in_one_context(self, rule, dtype, data):
        feasible = torch.ones(K, C, dtype=torch.bool)
        feasible[0, 0] = False
        model = SingleTaskGP(data.rows.to(dtype), data.values.to(dtype))
        acqf = rule(model, crs.Space(K, data.grid, feasible=feasible))
        bounds = data.grid.new_tensor([[0, 0.1], [2, 0.9]]).to(dtype)
        batch, values = optimize_acqf(
            acqf, bounds, 2, 2, 16, {"maxiter": 2}, fixed_features={1: 0.1}, sequential=True
        )
        assert batch.dtype == dtype
        assert (batch[:, 0] > 0.5).all() and (values > -1e3).all()
