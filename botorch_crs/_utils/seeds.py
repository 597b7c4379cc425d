"""Counter-based seeds: a seed depends on what it is for, never on what was drawn before.

That is what makes a resumed or parallel study repeat a serial one, and what gives competing rules
common random numbers. The mixer is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import secrets
from enum import IntEnum
from typing import overload

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_integer

_LOW_63 = 2**63 - 1
# Written as signed integers, so that int64 tensors wrap to the bits that Python computes.
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


class Purpose(IntEnum):
    """The children of a study's seed: `derive(seed, purpose)` is the key for one purpose.

    Released runs depend on these numbers, so a new purpose takes the next one.
    """

    DESIGN = 0  # The order of the initial design, with a child per replication.
    RULE = 1  # A rule's draws, with a child per chunk of replications, and in it one per step.
    TRIALS = 2  # The simulator's seeds, with a child per trial number.
    INSTANCES = 3  # In a benchmark, the true means, with a child per replication.
    NOISE = 4  # In a benchmark, the outcomes: by replication, then pair, then sample of that pair.
    VALIDATION = 5  # The contexts that check a policy, and a child per call of the simulator.
    ITEMS = 6  # The order of a pool, with a child per context, and in it one per item.


def read_seed(seed: object) -> int:
    """The user's seed, or a fresh one for None."""
    if seed is None:
        return secrets.randbits(63)
    number = as_integer("seed", seed)
    if number > _LOW_63:
        raise ValueError(f"seed={seed} is too large; give an integer below 2**63.")
    return number


@overload
def derive(key: int, counter: int) -> int: ...
@overload
def derive(key: Tensor, counter: int | Tensor) -> Tensor: ...
@overload
def derive(key: int, counter: Tensor) -> Tensor: ...
def derive(key: int | Tensor, counter: int | Tensor) -> int | Tensor:
    """The 63-bit key of child number `counter`, for integers or int64 tensors alike."""
    mixed = (key + (((counter + 1) * _GOLDEN) & _LOW_63)) & _LOW_63
    for shift, factor in _ROUNDS:
        mixed = ((mixed ^ (mixed >> shift)) * factor) & _LOW_63
    return mixed ^ (mixed >> 31)


def uniform(key: Tensor) -> Tensor:
    """The float64 in (0, 1) that each derived key stands for."""
    return ((key >> 11).double() + 0.5) * 2.0**-52


def standard_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal variates for posterior draws, as float64."""
    # Single-precision variates cost a fifth as much, and differ only in events of chance 1e-8.
    single = torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device)
    return single.double()


def standard_uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform variates on [0, 1), as float64."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
