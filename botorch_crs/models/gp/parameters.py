"""A GP's parameters by name. The flat vector that a fit moves follows from their blocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LOG_NOISE = "log noise"
"""θ, the log of the level of noise. It is the last of the parameters that are fitted."""


class Block(NamedTuple):
    """Some parameters, and their prior around the first guess.

    Attributes:
        sd: The prior's standard deviation.
        below, above: How far from the guess a fit may go.
        heavy_tailed: Whether the prior is Student's t, and not normal.
        scatter: Where each arm has its own: how far those lie from their common centre.
    """

    name: str
    size: int = 1
    sd: float = 1.0
    below: float = 6.0
    above: float = 6.0
    heavy_tailed: bool = False
    scatter: float = 0.0


class Blocks:
    """Blocks in a row. `blocks[name]` is the slice of one of them."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = tuple(blocks)
        self._slices: dict[str, slice] = {}
        self.size = 0
        for block in blocks:
            self._slices[block.name] = slice(self.size, self.size + block.size)
            self.size += block.size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def join(self, values: Mapping[str, Tensor]) -> Tensor:
        """The `B x P` parameters, from the `B x size` values of each block."""
        return torch.cat([values[block.name] for block in self._blocks], -1)

    def each(self, setting: Callable[[Block], float], like: Tensor) -> Tensor:
        """A setting of its block for each parameter, `P`."""
        return like.new_tensor([setting(x) for x in self._blocks for _ in range(x.size)])
