"""Rows of inputs that hold an arm beside a context's features."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_integer, brief
from botorch_crs._utils.unstated import UnstatedInt
from botorch_crs.space import Space

FIRST_COLUMN: int = UnstatedInt(0)
"""The default of `arm_dim`. Unlike a 0 that is given, it yields to a model's tasks."""


class ArmColumn(NamedTuple):
    """The position of the arm among 1 + d inputs, and each arm's number there, `K`."""

    position: int
    numbers: Tensor

    @classmethod
    def of_indices(cls, position: int, arms: int, like: Tensor) -> "ArmColumn":
        """One that holds the arm's index."""
        return cls(position, torch.arange(arms, dtype=like.dtype, device=like.device))

    @property
    def positions(self) -> tuple[int, ...]:
        """As `DesignColumns` has them."""
        return (self.position,)

    @property
    def described(self) -> str:
        """For errors."""
        return f"the arm in column {self.position}"

    def join(self, arms: Tensor, points: Tensor) -> Tensor:
        """The rows for `...` arm indices and `... x d` features."""
        before = points[..., : self.position]
        after = points[..., self.position :]
        return torch.cat([before, self.numbers[arms][..., None], after], -1)

    def features(self, rows: Tensor) -> Tensor:
        """The other columns, `... x d`."""
        return torch.cat([rows[..., : self.position], rows[..., self.position + 1 :]], -1)

    def designs(self, rows: Tensor) -> Tensor:
        """`... x 0`, since an arm's index says all there is."""
        return rows[..., :0]

    def holds_arms(self, rows: Tensor) -> bool:
        """Whether every row has an arm's own number, and so needs no rounding."""
        return bool(nearest_numbers(rows[..., self.position], self.numbers).known.all())

    def arms(self, rows: Tensor, name: str = "X", *, rounding: bool = False) -> Tensor:
        """The rows' arm indices. With `rounding`, a number between two arms is the nearer one."""
        given = rows[..., self.position]
        numbers = self.numbers
        arms, known = nearest_numbers(given, numbers, rounding=rounding)
        if not known.all():
            indices = numbers.tolist() == list(range(len(numbers)))
            allowed = f"whole numbers from 0 to {len(numbers) - 1}"
            raise ValueError(
                f"{name} has the arm {'index ' * indices}{given[~known][0].item():g}; its column "
                f"{self.position} must hold {allowed if indices else brief(numbers.tolist())}."
            )
        return arms


class Nearest(NamedTuple):
    """For each given number: the position of the nearest, and whether it stands for that."""

    position: Tensor
    known: Tensor


def nearest_numbers(given: Tensor, numbers: Tensor, *, rounding: bool = False) -> Nearest:
    """The nearest of `numbers` to each given one.

    Args:
        rounding: Whether anything between them is known, and up to half a step beyond either end.
    """
    given = given.detach()
    apart, nearest = (given[..., None] - numbers).abs().min(-1)
    slack = 1e-6 * numbers.abs().max()
    if not rounding or len(numbers) == 1:
        return Nearest(nearest, known=apart <= slack)
    rising = numbers.sort().values
    steps = rising.diff()
    low = rising[0] - steps[0] / 2 - slack
    high = rising[-1] + steps[-1] / 2 + slack
    return Nearest(nearest, known=(given >= low) & (given <= high))


def is_stated(arm_dim: object) -> bool:
    """Whether the argument `arm_dim` was given."""
    return not isinstance(arm_dim, UnstatedInt)


def read_arm_dim(arm_dim: object, space: Space) -> int:
    """The argument `arm_dim`, counted from 0."""
    width = 1 + space.features.shape[-1]
    position = as_integer("arm_dim", arm_dim, -width)
    if position >= width:
        raise ValueError(
            f"arm_dim={position} is not among {width} inputs, the arm and the contexts' "
            f"feature(s); give a column from 0 to {width - 1}."
        )
    return position % width
