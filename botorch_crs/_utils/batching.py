"""Indexing and updating `... x K x C` tensors, for one study or a batch of them."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

Index = Any
"""An arm's or a context's position: an int, or an integer tensor of the batch's shape."""

Pair = tuple[Index, ...]
"""`(*rows, arm, context)`: picks one entry of each grid in a batch."""

WORKING_NUMBERS = 2**21
"""The size of temporaries in chunked work: small enough to stay near the processor's cache."""


def batch_rows(batch_shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    """Index tensors that run over the leading dimensions."""
    ranges = [torch.arange(size, device=device) for size in batch_shape]
    return torch.meshgrid(*ranges, indexing="ij") if ranges else ()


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
    total, size = tensors[0].shape[dim], max(1, WORKING_NUMBERS // max(1, numbers_each))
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


class UpdatedInPlace:
    """Holds tensors of which each observation changes a few entries.

    Indexing a tensor costs several times what the arithmetic does. So a single study on the CPU
    writes through NumPy views of the same memory, with the very code that a batch runs on tensors.
    """

    _updated: ClassVar[tuple[str, ...]]
    count: Tensor

    @cached_property
    def rows(self) -> tuple[Tensor, ...]:
        """The leading part of a `Pair`; empty for a single study."""
        return batch_rows(self.count.shape[:-2], self.count.device)

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """The tensors named in `_updated`, in the form that is quickest to index."""
        tensors = tuple(getattr(self, name) for name in self._updated)
        if self.rows or self.count.device.type != "cpu":
            return tensors
        return tuple(tensor.numpy() for tensor in tensors)

    def place(self, pair: Pair) -> Index:
        """What picks a pair from `... x K x C` arrays quickest: for tensors, its flat position."""
        if type(self.arrays[0]) is np.ndarray:
            return pair
        return torch.as_tensor(flat_index(pair, self.count.shape), device=self.count.device)

    def read(self, place: Index) -> list[Any]:
        """The entries of all `arrays` at a `place`."""
        if type(place) is tuple:
            return [array[place] for array in self.arrays]
        return [array.take(place) for array in self.arrays]

    def write(self, place: Index, entries: Iterable[Any]) -> None:
        """The inverse of `read`."""
        for array, entry in zip(self.arrays, entries, strict=True):
            if type(place) is tuple:
                array[place] = entry
            else:
                array.put_(place, entry)

    def __getstate__(self) -> dict[str, Any]:
        # A copied view would no longer share memory with the copied tensor.
        return {k: v for k, v in vars(self).items() if k not in ("rows", "arrays")}
