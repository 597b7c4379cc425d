"""Samples that need not be on the grid."""

from typing import NamedTuple

import torch
from torch import Tensor


class Points(NamedTuple):
    """n samples, whose contexts and designs need not be in the space.

    Attributes:
        arms: The indices of their arms, or of the arms nearest to their designs.
        features: Of their contexts, `n x d`.
        designs: `n x e`. Where an arm is one column's number, e is 0.
    """

    arms: Tensor
    features: Tensor
    designs: Tensor

    def followed_by(self, later: "Points") -> "Points":
        """Both sets, as one."""
        return Points(*map(torch.cat, zip(self, later, strict=True)))

    def split(self, size: int) -> list["Points"]:
        """Blocks of at most this size."""
        return list(map(Points, *(field.split(size) for field in self)))
