"""BoTorch's `cost_aware_utility`, on a model of the user's own."""

import pytest
import torch
from botorch.acquisition.cost_aware import GenericCostAwareUtility, InverseCostWeightedUtility
from botorch.models import GenericDeterministicModel, SingleTaskGP

import botorch_crs as crs

DESIGNS = torch.tensor([[0.1, 0.2], [0.5, 0.9], [0.9, 0.4]], dtype=torch.float64)
SPACE = crs.Space(DESIGNS, [0.0, 0.5, 1.0])


def cost(X):
    return (4 * X[..., :1] + X[..., 2:]).exp()


def rules(kind, **utility):
    X = torch.rand(12, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = SingleTaskGP(X, (3 * X.sum(-1, keepdim=True)).sin())
    weighted = InverseCostWeightedUtility(GenericDeterministicModel(cost), **utility)
    return (
        kind(model, SPACE, arm_dim=[0, 1], seed=0, cost_aware_utility=x) for x in (None, weighted)
    )


@pytest.mark.parametrize("kind", [crs.IKG, crs.LEVI, crs.KGStar])
@pytest.mark.parametrize("log", [False, True])
def test_a_value_is_divided_by_its_cost(kind, log):
    free, priced = rules(kind, log=log)
    X = free.choices[:, None]
    expected = free(X) - cost(X).log().flatten()
    torch.testing.assert_close(priced(X), expected)
    assert priced.select()[0].tolist() == list(divmod(expected.argmax().item(), 3))


@pytest.mark.parametrize("kind", [crs.IKG, crs.LEVI])
def test_between_the_candidates_it_is_the_points_own_cost_with_its_gradient(kind):
    X = torch.tensor([[[0.3, 0.6, 0.7]]], dtype=torch.float64, requires_grad=True)
    free, priced = rules(kind)
    saved = free(X) - priced(X)
    assert saved.item() == pytest.approx(4 * 0.3 + 0.7)
    assert torch.autograd.grad(saved, X)[0].flatten().tolist() == pytest.approx([4, 0, 1], abs=1e-8)


def test_a_rule_that_ignores_costs_says_so():
    with pytest.warns(UserWarning, match="DSCO ignores prices"):
        list(rules(crs.DSCO))


@pytest.mark.parametrize("utility", [3.0, GenericCostAwareUtility(lambda X, deltas: deltas**3)])
def test_a_utility_that_is_no_division_is_refused(utility):
    model = crs.IndependentNormal(crs.Space(2, 2))
    with pytest.raises((TypeError, ValueError), match="InverseCostWeightedUtility"):
        crs.KGStar(model, model.space, cost_aware_utility=utility)
