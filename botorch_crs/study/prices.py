"""The argument `sample_cost`, and what a study or a batch of them has spent."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.checks import as_bounded, as_floats, brief
from botorch_crs.goals.frozen import frozen_table
from botorch_crs.goals.goal import Goal, as_name
from botorch_crs.goals.question import is_per_pair
from botorch_crs.space.alignment import aligned
from botorch_crs.space.growth import joined_table
from botorch_crs.space.space import Space

SampleCost = str | list[float] | list[list[float]] | None
"""The name of the outcome that reports it, or the price of each arm or pair."""

_ROUNDING = 1e-12  # Ten prices of 0.1 must fit a budget of 1.
_FIT_SAMPLES = 0.25  # The weight of the additive fit in a pair's own estimate.
_FIT_ROUNDS = 5
_LEAST_SHARE = 1e-6  # Of the mean price.
_FREE_SHARE = 1e-2  # Of the lowest price above 0. A pair that is free must not take every sample.


def read_sample_cost(space: Space, given: object, goal: Goal | None) -> SampleCost:
    """As plain data, by position."""
    if given is None:
        return None
    if isinstance(given, str):
        if goal is not None and given in (goal.known or ()):
            raise ValueError(
                f"sample_cost={given!r} names a known outcome, which no trial reports; give its "
                "table in place of the name."
            )
        return as_name("sample_cost", given)
    axes = space.axes if is_per_pair(_frozen(given)) else space.axes[:1]
    table = as_floats("sample_cost", aligned("sample_cost", given, *axes))
    arms, _ = space.shape
    if table.shape not in ((), (arms,), (arms, 1), space.shape):
        raise ValueError(
            f"sample_cost has shape {table.shape}; give {arms} prices, one per arm, or a table of "
            f"shape {space.shape}, or the name of an outcome."
        )
    by_pair = table.shape == space.shape
    return _checked(table if by_pair else np.broadcast_to(table.reshape(-1), arms), space)


def grown_sample_cost(before: Space, space: Space, old: SampleCost, given: object) -> SampleCost:
    """That of a study whose space has grown."""
    if old is None or isinstance(old, str):
        if given is not None:
            has = "has no prices" if old is None else f"learns its prices from {old!r}"
            raise ValueError(f"sample_cost={brief(given)} does not fit: this study {has}.")
        return old
    table = np.array(old)
    if given is not None and table.ndim == 1 and is_per_pair(_frozen(given)):
        table = np.broadcast_to(table[:, None], before.shape)
    axes = space.axes[: table.ndim]
    if given is not None:
        return _checked(joined_table("sample_cost", given, table, None, axes), space)
    if table.shape != tuple(map(len, axes)):
        raise ValueError(
            "The study has prices, but not for what is new; give `sample_cost` to `extend`."
        )
    return old


def price_table(known: list[float] | list[list[float]], space: Space) -> Tensor:
    """Known prices as `K x C`."""
    return space.weights.new_tensor(known).view(len(space.arms), -1).expand(space.shape)


def read_cost_budget(given: object, sample_cost: SampleCost) -> float:
    """∞ for None."""
    if given is None:
        return math.inf
    if sample_cost is None:
        raise ValueError(f"cost_budget={brief(given)} needs prices; give `sample_cost` too.")
    return as_bounded("cost_budget", given)


def with_rounding(cost_budget: float) -> float:
    """The most that a sum of prices may come to."""
    return cost_budget * (1 + _ROUNDING)


class Account:
    """The samples that were ordered, and the costs that were reported of them.

    A sample without a reported cost is charged at its pair's price. Grids have one more column
    than the space, with the index −1, for all contexts outside it.

    Attributes:
        outcome: The one that reports a cost. None if the prices are known.
    """

    def __init__(self, sample_cost: SampleCost, space: Space, batch: tuple[int, ...] = ()) -> None:
        arms, contexts = space.shape
        self.outcome = sample_cost if isinstance(sample_cost, str) else None
        self._unreported = space.weights.new_zeros(*batch, arms, contexts + 1)
        self._reports = torch.zeros_like(self._unreported)
        self._reported = torch.zeros_like(self._unreported)
        self._prices: Tensor | None = None
        if isinstance(sample_cost, list):
            known = price_table(sample_cost, space)
            average = known.where(space.feasible, torch.nan).nanmean(-1, keepdim=True)
            outside = average.nan_to_num(known.max().item())
            self._prices = torch.cat([known, outside], -1).expand_as(self._unreported)

    @property
    def prices(self) -> Tensor:
        """Of a sample of each pair, `... x K x (C + 1)`. 0 until any cost has been reported."""
        if self._prices is None:
            self._prices = _estimate(self._reports, self._reported)
        return self._prices

    @property
    def spent(self) -> Tensor:
        """By each study, on all samples that it has ordered."""
        return (self._reported + self._unreported * self.prices).sum((-2, -1))

    def order(self, pair: tuple[Index, ...], size: int) -> None:
        """Charge for so many samples of a pair in each study."""
        self._unreported[pair] += size

    def report(self, pair: tuple[Index, ...], size: int, total: Tensor | float) -> None:
        """Take the true cost of some samples that were ordered."""
        self._unreported[pair] -= size
        self._reports[pair] += size
        self._reported[pair] += total
        self._prices = None


def in_space(prices: Tensor) -> Tensor:
    """An account's `prices` for a rule, `... x K x C`; equal until any cost has been reported."""
    inside = prices[..., :-1]
    return inside.where(inside > 0, 1.0)


def _estimate(reports: Tensor, totals: Tensor) -> Tensor:
    """Each pair's mean cost, leaning on a fit of its log by an arm's and a context's effect."""
    grid = (-2, -1)
    seen = reports.sign()
    overall = totals.sum(grid, keepdim=True) / reports.sum(grid, keepdim=True).clamp_min(1)
    unit = overall.where(overall > 0, 1.0)
    shares = totals / reports.clamp_min(1) / unit
    lowest = shares.where(shares > 0, torch.inf).amin(grid, keepdim=True).nan_to_num(posinf=1.0)
    logs = shares.where(shares > 0, _FREE_SHARE * lowest).clamp_min(_LEAST_SHARE).log()

    def mean(values: Tensor, dim: int | tuple[int, int]) -> Tensor:
        return (seen * values).sum(dim, keepdim=True) / seen.sum(dim, keepdim=True).clamp_min(1)

    level = mean(logs, grid)
    of_context = torch.zeros_like(level)
    for _ in range(_FIT_ROUNDS):
        of_arm = mean(logs - level - of_context, -1)
        of_context = mean(logs - level - of_arm, -2)
    fit = level + of_arm + of_context
    return overall * ((reports * logs + _FIT_SAMPLES * fit) / (reports + _FIT_SAMPLES)).exp()


def _frozen(given: object) -> object:
    return None if np.isscalar(given) else frozen_table("sample_cost", given)


def _checked(table: np.ndarray, space: Space) -> SampleCost:
    """The price of a pair that is never sampled may be anything."""
    feasible = space.feasible.cpu().numpy()
    needed = feasible if table.ndim == 2 else feasible.any(-1)
    is_valid = np.isfinite(table) & (table > 0)
    if (needed & ~is_valid).any():
        wrong = table[needed & ~is_valid][0].item()
        raise ValueError(f"sample_cost contains {wrong!r}; give finite prices above 0.")
    return np.where(is_valid, table, table[is_valid].max()).tolist()
