"""Simulating many runs of many steps, a block of runs at a time, so that memory stays small."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.seeds import derive, uniform

Floats = NDArray[np.float64]
Indices = int | NDArray[np.int64]
Walk = Callable[[Indices, Indices, Floats], Floats]
"""From arms, contexts and uniform variates with a row per step, to an outcome per run."""

_NUMBERS_PER_DRAW = 2**27  # Seeded runs depend on it.
_NUMBERS_PER_WALK = 2**23


class LongRuns:
    """The runs of one problem.

    Args:
        steps: The uniform variates that a run takes.
        other_numbers: How many more numbers `walk` holds for each run.
    """

    def __init__(self, walk: Walk, steps: int, other_numbers: int = 0) -> None:
        self._walk = walk
        self._steps = steps
        self._runs_per_walk = max(1, _NUMBERS_PER_WALK // (steps + other_numbers))

    def from_generator(
        self, arm: int, context: int, rng: np.random.Generator, size: int | None
    ) -> Floats:
        """The outcome of one run of a pair, or an array of `size`."""
        if size is None:
            return self._walk(arm, context, rng.random(self._steps))
        outcomes = np.empty(size)
        for drawn in _blocks(size, _NUMBERS_PER_DRAW // self._steps):
            outcomes[drawn] = self._draw_and_walk(arm, context, rng, drawn.stop - drawn.start)
        return outcomes

    def from_keys(self, arms: Tensor, contexts: Tensor, keys: Tensor) -> Floats:
        """The outcomes of n runs, each fixed by its key."""
        steps = torch.arange(self._steps, device=keys.device)[:, None]
        outcomes = np.empty(len(keys))
        for block in _blocks(len(keys), self._runs_per_walk):
            variates = uniform(derive(keys[block], steps)).cpu().numpy()
            outcomes[block] = self._walk(
                arms[block].cpu().numpy(), contexts[block].cpu().numpy(), variates
            )
        return outcomes

    def _draw_and_walk(self, arm: int, context: int, rng: np.random.Generator, size: int) -> Floats:
        variates = rng.random((self._steps, size))
        blocks = _blocks(size, self._runs_per_walk)
        return np.concatenate([self._walk(arm, context, variates[:, block]) for block in blocks])


def _blocks(total: int, most: int) -> list[slice]:
    """As few slices of about equal length as cover `total` items with at `most` in each."""
    count = math.ceil(total / most)
    return [slice(total * i // count, total * (i + 1) // count) for i in range(count)]
