"""The two-product inventory problem of Keslin, Nelson, Plumlee, Pagnoncelli and Rahimian."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_floats
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.baselines import latin_hypercube_design
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space.population import Population
from botorch_crs.space.space import Space, with_population

_PRICES = (10.0, 15.0)
_COSTS = (6.0, 7.0)
_ORDERS = [(a, b) for a in (100, 200, 300, 400) for b in (150, 300, 450) if a + b <= 600]
_DEMAND_MEAN = 195.0
_DEMAND_SD = 40.0
_CORRELATION = 0.9
_FORECAST_SD = _DEMAND_SD * math.sqrt(1 - _CORRELATION**2)
_DEMAND = stats.norm(_DEMAND_MEAN, _DEMAND_SD)


class Inventory(Problem):
    """Order two products for one period, knowing the last period's demands, to maximise profit.

    An arm is a pair of order quantities, and a context is the pair of last demands. Each demand is
    normal with mean 195 and standard deviation 40, and has correlation 0.9 with the one before.
    The products sell for 10 and 15, and cost 6 and 7. δ is the published 363.

    Args:
        contexts: `n x 2` last demands. By default, a fixed Latin hypercube of 20.

    Attributes:
        covariates: The contexts' distribution, which is the space's population.

    Examples:
        >>> problem = Inventory([[150.0, 150.0], [220.0, 290.0]])
        >>> [problem.space.arms[index] for index in problem.means.argmax(0)]
        [(100, 150), (200, 300)]
    """

    def __init__(self, contexts: object = None) -> None:
        self.covariates = [_DEMAND, _DEMAND]
        if contexts is None:
            contexts = latin_hypercube_design(self.covariates, 20, seed=0)
        space = Space(_ORDERS, contexts, arm_features=_ORDERS)
        if not space.has_metric or space.features.shape[1] != 2:
            raise ValueError("contexts does not hold two demands per row; give n x 2 numbers.")
        means, variances = _moments(space.features)
        space = with_population(space, Population.of_distribution(self.covariates, seed=0))
        super().__init__(space, None, means, delta=363.0)
        self.noise_variance = variances

    def mean_at(self, contexts: Any) -> Tensor:
        """The true mean profits at n contexts, `K x n`."""
        means, _ = _moments(self.space.features_of(contexts))
        return means

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """One profit, or an array of `size`."""
        shocks = rng.standard_normal(2 if size is None else (size, 2))
        context = self.space.context_axis.by_name("context", context)
        return _profit(arm, as_floats("context", context).tolist(), shocks.T)

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key."""
        _, arms, contexts = index
        last_demands = self.space.features.to(keys.device)[contexts]
        orders = last_demands.new_tensor(_ORDERS)[arms]
        shocks = [torch.special.ndtri(uniform(derive(keys, product))) for product in range(2)]
        return _profit(orders.unbind(-1), last_demands.unbind(-1), shocks)


def _forecast(last_demand: Numbers) -> Numbers:
    return _DEMAND_MEAN + _CORRELATION * (last_demand - _DEMAND_MEAN)


def _profit(
    orders: Iterable[Numbers], last_demands: Iterable[Numbers], shocks: Iterable[Numbers]
) -> Numbers:
    """The profit, from arrays or tensors with the products first."""
    products = zip(_PRICES, _COSTS, orders, last_demands, shocks, strict=True)
    return sum(
        price * (_forecast(last) + _FORECAST_SD * shock).clip(max=order) - cost * order
        for price, cost, order, last, shock in products
    )


def _moments(last_demands: Tensor) -> tuple[Tensor, Tensor]:
    """The profit's mean and variance, each `K x n`, from the moments of the unsold stock."""
    prices = last_demands.new_tensor(_PRICES)
    costs = last_demands.new_tensor(_COSTS)
    orders = last_demands.new_tensor(_ORDERS)
    z = (orders[:, None] - _forecast(last_demands)) / _FORECAST_SD
    below = torch.special.ndtr(z)
    density = torch.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    unsold = z * below + density
    variance = ((z**2 + 1) * below + z * density - unsold**2).clamp_min(0)
    mean = (orders @ (prices - costs))[:, None] - _FORECAST_SD * unsold @ prices
    return mean, variance @ (_FORECAST_SD * prices) ** 2
