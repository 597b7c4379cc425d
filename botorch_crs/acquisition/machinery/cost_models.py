"""What a sample of each pair costs, as far as a rule needs to know."""

import torch
from botorch.acquisition.cost_aware import CostAwareUtility, InverseCostWeightedUtility
from botorch.exceptions import BotorchError
from torch import Tensor

from botorch_crs.models.interop.adapter.model_copies import first_tensor, snapshot_of


def relative(prices: Tensor, feasible: Tensor) -> Tensor | None:
    """`... x K x C` prices as shares of the highest. None if they are all equal."""
    highest = prices.where(feasible, 0.0).amax((-2, -1), keepdim=True)
    shares = (prices / highest).where(feasible, 1.0)
    return None if (shares == 1).all() else shares


class CostModel:
    """The argument `cost_aware_utility`, as it was when the rule was made.

    Args:
        choices: The rule's, on which the utility is tried.

    Attributes:
        of_choices: Their `log_prices`.
    """

    def __init__(self, utility: object, choices: Tensor) -> None:
        if not isinstance(utility, CostAwareUtility):
            raise TypeError(
                f"cost_aware_utility={type(utility).__name__} is no CostAwareUtility; give one, "
                "such as InverseCostWeightedUtility(cost_model)."
            )
        # One that holds no tensors cannot be fitted anew.
        self._utility = utility if first_tensor(utility) is None else snapshot_of(utility)
        self._dtype = choices.dtype
        try:
            self.of_choices = self.log_prices(choices)
        except ValueError as error:
            # Only a trial shows the precision of a function, and it need not be the model's.
            self._dtype = torch.float32 if choices.dtype == torch.float64 else torch.float64
            try:
                self.of_choices = self.log_prices(choices)
            except ValueError:
                raise error from error.__cause__

    def log_prices(self, X: Tensor) -> Tensor:
        """For `n x width` model inputs: the log of what the utility divides a gain by, `n`."""
        points = X.to(self._dtype)[:, None]
        if isinstance(self._utility, InverseCostWeightedUtility):
            of_nothing = self._value(points, 0.0)
            if of_nothing.any():  # It has log=True. Any other that subtracts may mean just that.
                return self._finite(-of_nothing, X)
        once = self._value(points, 1.0)
        twice = self._value(points, 2.0)
        if not torch.allclose(twice, 2 * once, atol=0, equal_nan=True):
            raise ValueError(
                f"{self._described} does not divide a gain by a cost; give "
                "InverseCostWeightedUtility(cost_model)."
            )
        return self._finite(-once.log(), X)

    @property
    def _described(self) -> str:
        return f"cost_aware_utility={type(self._utility).__name__}"

    def _value(self, points: Tensor, gain: float) -> Tensor:
        """The utility of that gain at each of n points, `n`."""
        try:
            values = self._utility(points, points.new_full((1, len(points)), gain))
            return values.reshape(len(points)).double()
        except (BotorchError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._described} fails on inputs of shape {tuple(points.shape)}: "
                f"{str(error).rstrip('.')}. Give InverseCostWeightedUtility(cost_model), with "
                f"use_mean=True and one model of all {points.shape[-1]} columns. Its costs must be "
                "positive everywhere, as under outcome_transform=Log()."
            ) from error

    def _finite(self, log_prices: Tensor, X: Tensor) -> Tensor:
        unusable = ~log_prices.isfinite()
        if unusable.any():
            raise ValueError(
                f"{self._described} has no positive, finite cost at {X[unusable][0].tolist()}; "
                "give one, and rule pairs out by the space's `feasible`."
            )
        return log_prices
