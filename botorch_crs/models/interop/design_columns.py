"""Rows of inputs that hold a design of several numbers beside a context's features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.checks import as_integer, brief, is_number
from botorch_crs.space import Space
from botorch_crs.space.labels import cells_of

ArmDim = int | Sequence[int]
"""The argument `arm_dim`: the column of an arm's number, or the columns of a design."""

_ROUNDING = 2 * torch.finfo(torch.float32).eps


class DesignColumns(NamedTuple):
    """The positions of a design among e + d inputs, and each arm's design, `K x e`.

    It serves as an `ArmColumn` does, but the model has a meaning between the arms too.
    """

    positions: tuple[int, ...]
    numbers: Tensor

    @classmethod
    def of(cls, arm_dim: Sequence[int], space: object) -> "DesignColumns":
        """Read the argument `arm_dim`, and the designs that the space's arms stand for."""
        if not isinstance(space, Space):
            raise TypeError(
                f"arm_dim={brief(arm_dim)} names the columns of a design, and space={brief(space)} "
                "has no designs to compare; give Space(candidates, contexts)."
            )
        width = len(arm_dim) + space.features.shape[-1]
        given = [as_integer("arm_dim", position, -width) for position in arm_dim]
        positions = tuple(position % width for position in given)
        if not given or max(given) >= width or len(set(positions)) < len(positions):
            raise ValueError(
                f"arm_dim={given} must list different columns among {width} inputs, the design's "
                f"and the contexts' feature(s); give one or more from 0 to {width - 1}."
            )
        return cls(positions, _designs_of(space, given))

    @property
    def described(self) -> str:
        """For errors."""
        return f"the design in the columns {list(self.positions)}"

    def join(self, arms: Tensor, points: Tensor) -> Tensor:
        """The rows for `...` arm indices and `... x d` features."""
        return self.place(self.numbers[arms], points)

    def place(self, designs: Tensor, points: Tensor) -> Tensor:
        """The rows for `... x e` designs and `... x d` features."""
        rows = torch.cat([designs, points], -1)
        order = [*self.positions, *self._others(rows)]
        return rows[..., np.argsort(order).tolist()]

    def features(self, rows: Tensor) -> Tensor:
        """The other columns, `... x d`."""
        return rows[..., self._others(rows)]

    def designs(self, rows: Tensor) -> Tensor:
        """The design's columns, `... x e`."""
        return rows[..., list(self.positions)]

    def are_arms(self, designs: Tensor, arms: Tensor) -> Tensor:
        """Whether each design is that of its arm, up to float32's rounding."""
        own = self.numbers[arms]
        return ((designs - own).abs() <= _ROUNDING * self.numbers.abs().amax(0)).all(-1)

    def holds_arms(self, rows: Tensor) -> bool:
        """Whether every row has an arm's own design."""
        return bool(self.are_arms(self.designs(rows), self.arms(rows, rounding=True)).all())

    def arms(self, rows: Tensor, name: str = "X", *, rounding: bool = False) -> Tensor:
        """The rows' arm indices. With `rounding`, any other design gets the nearest arm."""
        designs = self.designs(rows).detach().to(self.numbers)
        low, high = self.numbers.aminmax(dim=0)
        span = (high - low).where(high > low, 1.0)
        scaled = ((designs - low) / span).flatten(0, -2)
        arms = nearest_rows(scaled, (self.numbers - low) / span).view(rows.shape[:-1])
        known = self.are_arms(designs, arms)
        if not (rounding or known.all()):
            raise ValueError(
                f"{name} has the design {designs[~known][0].tolist()}, which is none of the "
                "space's arms. Use the rule's `choices`: only IKG and LEVI sample between them."
            )
        return arms

    def _others(self, rows: Tensor) -> list[int]:
        return [column for column in range(rows.shape[-1]) if column not in self.positions]


def design_positions(arm_dim: object) -> list[int] | None:
    """The argument `arm_dim` as a list, or None if it is meant as one column."""
    listed = arm_dim.tolist() if isinstance(arm_dim, Tensor | np.ndarray) else arm_dim
    return list(listed) if isinstance(listed, list | tuple | range) else None


def nearest_rows(rows: Tensor, places: Tensor) -> Tensor:
    """For each of n rows, the index of the place whose largest difference from it is least."""
    _, nearest = in_chunks(
        lambda block: torch.cdist(block, places, p=torch.inf).min(-1),
        rows,
        numbers_each=len(places),
    )
    return nearest


def _designs_of(space: Space, arm_dim: list[int]) -> Tensor:
    """The arms themselves if they are such rows, and otherwise the features given for them."""
    rows = list(map(cells_of, space.arms))
    are_designs = all(len(row) == len(arm_dim) and all(map(is_number, row)) for row in rows)
    # A table's own features are rescaled, and so are not in the model's units.
    features = space.arm_features if space.layout.arm_columns is None else None
    if features is not None and features.shape[-1] == len(arm_dim):
        designs = features
        if are_designs and not space.arm_axis.counted:
            _check_agree(space, features.new_tensor(rows), features)
    elif are_designs:
        designs = space.features.new_tensor(rows)
    else:
        raise ValueError(
            f"arm_dim={arm_dim} names {len(arm_dim)} column(s), and space has the arms "
            f"{brief(space.arms)}; give arms, or arm_features, that are rows of as many numbers."
        )
    if not designs.isfinite().all() or len(designs.unique(dim=0)) < len(designs):
        raise ValueError("space has designs that repeat or are infinite; list finite ones, once.")
    return designs


def _check_agree(space: Space, labels: Tensor, features: Tensor) -> None:
    """Numbers may be mere names, and features may be rescaled ones, so neither can be preferred."""
    if not torch.allclose(labels, features, rtol=_ROUNDING, atol=0):
        raise ValueError(
            f"space has the arms {brief(space.arms)} and the arm_features "
            f"{brief(features.tolist())}, and either could be the model's inputs; leave "
            "arm_features out, or name the arms by text."
        )
