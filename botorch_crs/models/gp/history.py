"""Where a GP keeps observations that were made outside its space."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_crs.space.cells import divide
from botorch_crs.space.space import Space

MOST_EXACT = 1000
"""Up to this many distinct contexts outside the space, each is kept as it is."""


class Room(NamedTuple):
    """Up to `most_exact` contexts outside the space are sites. More are merged into `cells`."""

    most_exact: int
    cells: int


class Sites(NamedTuple):
    """The contexts at which a GP has data: those of its space, and then H others.

    Attributes:
        features: `(C + H) x d`.
        of_points: The site of each point that was given.
    """

    features: Tensor
    of_points: list[int]


def find_sites(space: Space, points: Tensor, room: Room) -> Sites:
    """The sites of `n x d` points.

    If there is no room for all that are outside the space, they are divided into cells of similar
    ones. Each counts as lying at its cell's mean, so what varies in a cell is taken for noise.
    """
    index, known = space.locate(points)
    outside, own = points[~known].unique(dim=0, return_inverse=True)
    if len(outside) > room.most_exact:
        outside, cell = _merged(space, outside, room.cells)
        own = cell[own]
    # Sites that coincide, with each other or with the space, would make the nugget singular.
    outside, distinct = outside.unique(dim=0, return_inverse=True)
    nearest, same = space.locate(outside)
    site = nearest.where(same, len(space.contexts) + (~same).cumsum(0) - 1)
    index[~known] = site[distinct[own]]
    return Sites(torch.cat([space.features, outside[~same]]), index.tolist())


def _merged(space: Space, points: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The cells' centres, and each point's cell."""
    columns = space.columns
    array = points.cpu().numpy()
    warped = columns.warp(points).cpu().numpy()
    cell = np.empty(len(array), dtype=np.int64)
    centres = []
    for number, rows in enumerate(divide(columns, array, np.ones(len(array)), size)):
        cell[rows] = number
        centre = warped[rows].mean(axis=0)
        for j, scale in columns.log_scales.items():
            centre[j] = scale * np.sinh(centre[j])
        for j in columns.categorical:
            # A cell of several levels is a level of its own. No real one has such a code.
            codes = array[rows, j]
            centre[j] = codes[0] if (codes == codes[0]).all() else -0.5 - number
        centres.append(centre)
    return points.new_tensor(np.array(centres)), torch.as_tensor(cell, device=points.device)
