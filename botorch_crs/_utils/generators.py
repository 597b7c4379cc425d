"""NumPy generators, made quickly: a `SeedSequence` takes longer than a cheap simulator's run."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray

Words = NDArray[np.uint32]
_Entropy = int | Sequence[int]


def generator_for(*key: int) -> np.random.Generator:
    """A fresh generator, the same for the same Python integers and independent for others."""
    digest = hashlib.shake_128(repr(key).encode()).digest(32)
    return _generator(key, np.frombuffer(digest, np.uint64))


def default_generators(seeds: Sequence[int]) -> Iterator[np.random.Generator]:
    """`numpy.random.default_rng` of each seed below 2⁶⁴, to the bit."""
    return map(_generator, seeds, _seed_sequence_states(np.array(seeds, np.uint64)))


def _generator(entropy: _Entropy, state: NDArray[np.uint64]) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(_Hashed(entropy, state)))  # type: ignore[arg-type]


class _Hashed(ISpawnableSeedSequence):
    """Has the four words that PCG64 asks for. In all else it is a lazy `SeedSequence`."""

    __class__ = np.random.SeedSequence  # type: ignore[assignment]  # For `isinstance`.

    def __init__(self, entropy: _Entropy, words: NDArray[np.uint64]) -> None:
        self.entropy = entropy
        self._words = words

    def generate_state(
        self, n_words: int, dtype: DTypeLike = np.uint32
    ) -> NDArray[np.uint32 | np.uint64]:
        if n_words == 4 and dtype is np.uint64:
            return self._words.copy()
        return self._sequence.generate_state(n_words, dtype)  # type: ignore[arg-type]

    def spawn(self, n_children: int) -> list[Any]:
        return self._sequence.spawn(n_children)

    def __getattr__(self, name: str) -> object:
        return getattr(self._sequence, name)

    def __reduce__(self) -> str | tuple[object, ...]:
        return self._sequence.__reduce__()

    def __repr__(self) -> str:
        return repr(self._sequence)

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy)


def _seed_sequence_states(seeds: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """`SeedSequence(seed).generate_state(4, uint64)` of n seeds at once, `n x 4`.

    The hash is O'Neill's (2015) `seed_seq_fe`, whose output NumPy promises never to change.
    """
    low = seeds.astype(np.uint32)
    high = (seeds >> 32).astype(np.uint32)
    hash_in = _hasher(0x43B0D7E5, 0x931E8875)
    hash_out = _hasher(0x8B51F9DD, 0x58F38DED)
    pool = [hash_in(word) for word in (low, high, 0 * low, 0 * low)]
    for source, target in itertools.permutations(range(4), 2):
        pool[target] = _folded(0xCA01F9DD * pool[target] - 0x4973F715 * hash_in(pool[source]))
    words = np.stack([hash_out(word) for word in 2 * pool], -1)
    return words.astype("<u4").view("<u8").astype(np.uint64)


def _hasher(constant: int, factor: int) -> Callable[[Words], Words]:
    """A hash whose constant moves on at each call."""

    def hashed(words: Words) -> Words:
        nonlocal constant
        mixed = words ^ np.uint32(constant)
        constant = constant * factor % 2**32
        return _folded(mixed * np.uint32(constant))

    return hashed


def _folded(words: Words) -> Words:
    return words ^ (words >> np.uint32(16))
