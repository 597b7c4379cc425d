"""What a result needs of a model."""

from typing import Protocol

from torch import Tensor


class Predictor(Protocol):
    """A `GridModel`, or an `Adapter` around any other. The former documents the members."""

    maximize: bool
    sign: float

    @property
    def samples_outside(self) -> int: ...

    @property
    def count(self) -> Tensor: ...

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]: ...
