"""BoTorch's `cost_aware_utility`, on a model of the user's own."""

import pytest
import torch
from botorch.acquisition.cost_aware import GenericCostAwareUtility, InverseCostWeightedUtility
from botorch.models import GenericDeterministicModel, SingleTaskGP
from botorch.models.transforms import Log
from rule_lists import OFF_GRID_RULES

import botorch_crs as crs

DESIGNS = torch.tensor([[0.1, 0.2], [0.5, 0.9], [0.9, 0.4]], dtype=torch.float64)
SPACE = crs.Space(DESIGNS, [0.0, 0.5, 1.0])
ROWS = torch.rand(12, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def cost(X):
    return (4 * X[..., :1] + X[..., 2:]).exp()


def rules(kind, cost_model=None, **utility):
    model = SingleTaskGP(ROWS, (3 * ROWS.sum(-1, keepdim=True)).sin())
    weighted = InverseCostWeightedUtility(cost_model or GenericDeterministicModel(cost), **utility)
    return (
        kind(model, SPACE, arm_dim=[0, 1], seed=0, cost_aware_utility=x) for x in (None, weighted)
    )


@pytest.mark.parametrize("kind", [*OFF_GRID_RULES, crs.KGStar])
@pytest.mark.parametrize("log", [False, True])
def test_a_value_is_divided_by_its_cost(kind, log):
    free, priced = rules(kind, log=log)
    X = free.choices[:, None]
    expected = free(X) - cost(X).log().flatten()
    torch.testing.assert_close(priced(X), expected)
    assert priced.select()[0].tolist() == list(divmod(expected.argmax().item(), 3))


@pytest.mark.parametrize("kind", OFF_GRID_RULES)
def test_between_the_candidates_it_is_the_points_own_cost_with_its_gradient(kind):
    X = torch.tensor([[[0.3, 0.6, 0.7]]], dtype=torch.float64, requires_grad=True)
    free, priced = rules(kind)
    saved = free(X) - priced(X)
    assert saved.item() == pytest.approx(4 * 0.3 + 0.7)
    assert torch.autograd.grad(saved, X)[0].flatten().tolist() == pytest.approx([4, 0, 1], abs=1e-8)


def test_a_rule_that_ignores_costs_says_so():
    with pytest.warns(UserWarning, match="DSCO ignores prices"):
        list(rules(crs.DSCO))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("log", [False, True])
def test_a_cost_gp_of_any_precision_counts_as_it_was_when_the_rule_was_made(dtype, log):
    costs = SingleTaskGP(ROWS.to(dtype), cost(ROWS).to(dtype), outcome_transform=Log())
    X = ROWS[:3, None] + 0.1
    expected = costs.posterior(X.to(dtype)).mean.log().flatten().double()
    free, priced = rules(crs.IKG, costs, log=log)
    costs.train().mean_module.constant = 50.0
    torch.testing.assert_close(free(X) - priced(X), expected, atol=1e-4, rtol=0)
    assert costs.training


def test_a_utility_that_is_no_division_by_a_cost_is_refused_with_the_reason():
    model = crs.IndependentNormal(crs.Space(2, 2))
    by_function = GenericDeterministicModel(lambda X: X[..., :1])
    cases = [
        ("float is no CostAwareUtility", 3.0),
        ("does not divide", GenericCostAwareUtility(lambda X, gain: gain**3)),
        ("does not divide", GenericCostAwareUtility(lambda X, gain: 1e-12 * gain**3)),
        ("does not divide", GenericCostAwareUtility(lambda X, gain: gain - X[:, 0, 0])),
        (r"cost at \[0.0, 0.0\]", GenericCostAwareUtility(lambda X, gain: gain / X[:, 0, 0])),
        ("must be positive everywhere", InverseCostWeightedUtility(by_function)),
        ("use_mean=True", InverseCostWeightedUtility(by_function, use_mean=False)),
        ("all 2 columns", InverseCostWeightedUtility(SingleTaskGP(ROWS, cost(ROWS)))),
    ]
    for reason, utility in cases:
        with pytest.raises((TypeError, ValueError), match=f"cost_aware_utility=.*{reason}"):
            crs.KGStar(model, model.space, cost_aware_utility=utility)
