"""What a model has concluded from its evidence, and keeps until its next fit."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.models.noise.noise import NoiseFit
from botorch_crs.models.noise.sample_noise import SampleNoise
from botorch_crs.models.wild import Wild

Plain = dict[str, Any]
"""A fit, or a part of one, as JSON data."""

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Fit:
    """What every model fits.

    Attributes:
        parameters: Those of a GP's kernel, or of a likelihood's prior. There may be none.
        awaited_arms: `... x K`, not 0 for an arm that had too few data for the fit, and whose next
            sample brings on another. None if there is no such arm.
        wild: The pairs that were left out of the fit, and how to tell a new one. None for a model
            that leaves none out.
    """

    parameters: Tensor
    awaited_arms: Tensor | None
    wild: Wild | None

    def to_json(self) -> Plain:
        """Plain data from which `from_json` repeats it bit for bit."""
        return _to_json(self)

    @classmethod
    def from_json(cls, data: Plain, like: Tensor) -> Self:
        """The fit of `to_json`, with tensors of the type and on the device of `like`."""
        parts = {"wild": Wild, "level": Level, "noise": NoiseFit}
        return _from_json(cls, data, like, parts)


@dataclass(frozen=True, eq=False)
class Level:
    """Where the outcomes lie, which sets the scale of a prior."""

    centre: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class GaussianFit(Fit):
    """The fit of a model of normal outcomes."""

    wild: Wild
    level: Level
    noise: NoiseFit


class Solution(NamedTuple):
    """A belief. If predictions need them, also the noise on the sites that it was made with, and
    the variances of the exceptional pairs."""

    belief: Belief
    noise: SampleNoise | None = None
    exceptions: Tensor | float = 0.0


FitType = TypeVar("FitType", bound=Fit)


@dataclass(frozen=True, eq=False)
class Refit(Generic[FitType]):
    """A new fit and its belief.

    Attributes:
        failure: Why the optimisation failed, if it did. The fit then has the previous parameters.
    """

    fit: FitType
    solution: Solution
    failure: str | None = None


def _to_json(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _to_json(getattr(value, field.name)) for field in fields(value)}
    return None if value is None else value.tolist()


def _from_json(kind: type[Part], data: Plain, like: Tensor, parts: dict[str, type]) -> Part:
    values: dict[str, object] = {}
    for name, value in data.items():
        if isinstance(value, dict):
            values[name] = _from_json(parts[name], value, like, {})
        else:
            values[name] = None if value is None else like.new_tensor(value)
    return kind(**values)
