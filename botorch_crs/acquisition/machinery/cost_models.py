"""What a sample of each pair costs, as far as a rule needs to know."""

import torch
from botorch.acquisition.cost_aware import CostAwareUtility
from torch import Tensor

from botorch_crs._utils.checks import brief


def relative(prices: Tensor, feasible: Tensor) -> Tensor | None:
    """`... x K x C` prices as shares of the highest. None if they are all equal."""
    highest = prices.where(feasible, 0.0).amax((-2, -1), keepdim=True)
    shares = (prices / highest).where(feasible, 1.0)
    return None if (shares == 1).all() else shares


def log_prices_at(utility: object, X: Tensor) -> Tensor:
    """For `... x d` model inputs: the log of what the utility divides a gain by, `...`."""
    if not isinstance(utility, CostAwareUtility):
        raise TypeError(
            f"cost_aware_utility={brief(utility)} is no CostAwareUtility; give one, such as "
            "InverseCostWeightedUtility(cost_model)."
        )
    points = X.reshape(-1, 1, X.shape[-1])
    once, twice = (utility(points, X.new_full((1, len(points)), gain)) for gain in (1.0, 2.0))
    if once.numel() == len(points) and (once > 0).all() and torch.allclose(twice, 2 * once):
        return -once.log().view(X.shape[:-1])
    if once.numel() == len(points) and torch.allclose(twice, once + 1):  # It works on logs.
        return (1 - once).view(X.shape[:-1])
    raise ValueError(
        f"cost_aware_utility={type(utility).__name__} does not divide a gain by a positive cost; "
        "give InverseCostWeightedUtility(cost_model)."
    )
