"""A space in which fewer pairs may be sampled. Its arms and contexts stay as they are."""

import copy
from collections.abc import Collection

import torch
from torch import Tensor

from botorch_crs.space.space import Space


def without_pairs(
    space: Space, pairs: Collection[tuple[int, int]], *, keep_last: bool = False
) -> Space:
    """The space with some `(arm_index, context_index)` made infeasible.

    A context that loses every arm gets weight 0. With `keep_last` it stays as it was instead.
    """
    if not pairs:
        return space
    narrowed = copy.copy(space)
    feasible = space.feasible.clone()
    feasible[tuple(torch.tensor(list(pairs), device=space.device).T)] = False
    served = feasible.any(0)
    if keep_last:
        narrowed.feasible = feasible.where(served, space.feasible)
    else:
        weights = space.weights * served
        weights = weights if weights.any() else served.to(weights)
        narrowed.feasible = feasible
        narrowed.weights = weights / weights.sum()
    return narrowed


def only_context(space: Space, context: int, arms: Tensor) -> Space:
    """The space in which only some `arms` (`K` booleans) of one context are feasible."""
    narrowed = copy.copy(space)
    own = torch.arange(len(space.contexts), device=space.device) == context
    narrowed.feasible = arms[:, None] & own
    narrowed.weights = own.to(space.weights)
    return narrowed
