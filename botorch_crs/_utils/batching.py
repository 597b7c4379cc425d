"""Indexing and updating `... x K x C` tensors, for one study or a batch of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, SupportsFloat

import torch
from numpy.typing import ArrayLike
from torch import Tensor

Index = Any
"""An arm's or a context's position: an int, or an integer tensor of the batch's shape."""

Pair = tuple[Index, ...]
"""`(*rows, arm, context)`: picks one entry of each grid in a batch."""

Numbers = Any
"""A float, a NumPy array or a tensor, where the same arithmetic serves all three.

Which it is follows from the caller's arguments, so a union would need a test at each use.
"""

Grid = ArrayLike | SupportsFloat | Iterable[object]
"""A user's numbers for pairs or contexts: one for all, or a table by position or by label."""

WORKING_NUMBERS = 2**21
"""The size of temporaries in chunked work: small enough to stay near the processor's cache."""


def batch_rows(batch_shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    """Index tensors that run over the leading dimensions."""
    ranges = [torch.arange(size, device=device) for size in batch_shape]
    return torch.meshgrid(*ranges, indexing="ij") if ranges else ()


def at_pairs(grid: Tensor, arms: Tensor, contexts: Tensor) -> Tensor:
    """The entries of a `... x K x C` grid at `... x n` pairs, each from its own study."""
    rows = batch_rows(grid.shape[:-2], grid.device)
    return grid[(*(row[..., None] for row in rows), arms, contexts)]


def flat_index(pair: Pair, shape: tuple[int, ...]) -> Index:
    """The position of `pair` in a flattened tensor of `shape`."""
    flat = pair[0]
    for index, size in zip(pair[1:], shape[1:], strict=True):
        flat = flat * size + index
    return flat


def in_chunks(
    function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor, numbers_each: int, dim: int = 0
) -> tuple[Tensor, ...]:
    """Apply `function` to slices along `dim`, so that its temporaries stay small."""
    total = tensors[0].shape[dim]
    size = max(1, WORKING_NUMBERS // max(1, numbers_each))
    if total <= size:
        return function(*tensors)
    results: list[Tensor] = []
    for start in range(0, total, size):
        length = min(size, total - start)
        parts = function(*(tensor.narrow(dim, start, length) for tensor in tensors))
        if not results:
            for part in parts:
                shape = list(part.shape)
                shape[dim] = total
                results.append(part.new_empty(shape))
        for result, part in zip(results, parts, strict=True):
            result.narrow(dim, start, length).copy_(part)
    return tuple(results)


def views(*tensors: Tensor) -> Sequence[Numbers]:
    """The tensors of one update, in the form that is quickest to index. The first is a grid.

    Indexing a tensor costs several times what a small update does. So a single study on the CPU
    runs the same code on NumPy views. Never keep one: PyTorch may move the memory behind it.
    """
    if tensors[0].ndim == 2 and tensors[0].is_cpu:
        return [tensor.numpy() for tensor in tensors]
    return tensors


class UpdatedInPlace:
    """Holds tensors that it writes to, and gives each of its copies their own."""

    def __getstate__(self) -> dict[str, object]:
        # `multiprocessing` does not copy a tensor, but shares it between the two processes.
        return {name: _cloned(value) for name, value in vars(self).items()}


def _cloned(value: object) -> object:
    if isinstance(value, list):
        return list(map(_cloned, value))
    return value.clone() if isinstance(value, Tensor) else value
