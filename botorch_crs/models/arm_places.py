"""Where the arms lie relative to each other, as far as the user has said."""

from torch import Tensor

from botorch_crs._utils.checks import is_number
from botorch_crs.space import Space

FEWEST_FOR_A_SHAPE = 4


def arm_places(space: Space) -> Tensor | None:
    """The arms in the unit cube, `K x e`: by their features, or by labels that are numbers."""
    if space.arm_features is not None:
        return in_unit_cube(space.arm_features)
    if len(space.arms) < FEWEST_FOR_A_SHAPE or not all(map(is_number, space.arms)):
        return None
    return in_unit_cube(space.features.new_tensor([[float(arm)] for arm in space.arms]))


def in_unit_cube(points: Tensor) -> Tensor | None:
    """`n x e` points, with each column that varies stretched from 0 to 1. None if none does."""
    low, high = points.aminmax(dim=0)
    unit = (points - low) / (high - low)
    usable = unit.isfinite().all(0)
    return unit[:, usable] if usable.any() else None
