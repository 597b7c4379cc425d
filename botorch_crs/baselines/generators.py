"""Random generators that depend only on what they are for."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray


class _HashedSeed(ISpawnableSeedSequence):
    """NumPy's own `SeedSequence` takes longer to make than a cheap simulator takes to run."""

    def __init__(self, key: tuple[int, ...]) -> None:
        self._key = key

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        digest = hashlib.shake_128(repr(self._key).encode())
        return np.frombuffer(digest.digest(n_words * np.dtype(dtype).itemsize), dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._parent.spawn(n_children)

    @cached_property
    def _parent(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._key)


def generator_for(*key: int) -> np.random.Generator:
    """A fresh generator, the same for the same Python integers and independent for others."""
    return np.random.Generator(np.random.PCG64(_HashedSeed(key)))  # type: ignore[arg-type]
