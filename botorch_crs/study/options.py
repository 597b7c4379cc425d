"""What a study is made with, as one value."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_flag, is_maximizing, is_number
from botorch_crs.space.growth import KnownNoise
from botorch_crs.space.space import Space
from botorch_crs.study.registry import Choice

PARTS = ("model", "acquisition")
"""The options that name a class. Each is made from its `Choice`, and has a checkpoint."""


@dataclass(frozen=True)
class Options:
    """The arguments of `Study` that decide its trials, under the same names.

    What can be checked without a space is checked here. A `Loop` checks the rest.

    Attributes:
        noise_variance: A batch of studies may also have a tensor, with a table for each.
    """

    seed: int
    model: Choice
    acquisition: Choice
    direction: str
    noise_variance: KnownNoise | Tensor
    initial: int | None
    delta: float
    common_random_numbers: bool

    def __post_init__(self) -> None:
        delta = as_bounded("delta", self.delta, allow_low=True)
        paired = as_flag("common_random_numbers", self.common_random_numbers)
        is_maximizing(self.direction)
        vars(self).update(delta=delta, common_random_numbers=paired)

    @property
    def pairing(self) -> dict[str, bool]:
        """The argument that asks for pairing, or nothing. A file has it only where it is set, and
        a model that cannot pair does not take it."""
        return {"common_random_numbers": True} if self.common_random_numbers else {}

    def for_model(self) -> dict[str, object]:
        """The arguments of a model."""
        return {
            "noise_variance": self.noise_variance,
            "maximize": is_maximizing(self.direction),
            **self.pairing,
        }

    def for_storage(self) -> dict[str, object]:
        """The settings of a file, but for the space, the model and the rule."""
        return {
            "direction": self.direction,
            "noise_variance": self.noise_variance,
            "initial": None if self.initial is None else int(self.initial),
            "delta": self.delta,
            "seed": self.seed,
            "automatic": [part for part in PARTS if getattr(self, part) == "auto"],
            **self.pairing,
        }

    def with_automatic(self, parts: Collection[str]) -> Self:
        """The same, with "auto" for some of the `PARTS`."""
        return replace(
            self,
            model="auto" if "model" in parts else self.model,
            acquisition="auto" if "acquisition" in parts else self.acquisition,
        )


def read_noise(space: Space, given: object) -> KnownNoise:
    """The argument `noise_variance` of a single study, as plain data."""
    if given is None:
        return None
    grid = space.read_grid("noise_variance", given)
    return grid[0, 0].item() if is_number(given) else grid.tolist()
