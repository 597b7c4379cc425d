"""How many samples a user's model has at each pair."""

from typing import NamedTuple

import torch
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from torch import Tensor

from botorch_crs.models.interop.adapter.multi_task import task_position
from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.training_data import (
    first_of_batch,
    members_of,
    outcomes_per_row,
    training_inputs,
)
from botorch_crs.models.interop.design_columns import DesignColumns, nearest_rows

_SAME_PLACE = 1e-5  # Of a column's range.
_ROUNDING = 2 * torch.finfo(torch.float32).eps  # Of a number, since data may have been float32.
_MOST_ROUNDING = 0.01  # Of a column's range.


class Rows(NamedTuple):
    """A part's training rows. Where its outputs are the arms, each is a row of every arm.

    Attributes:
        pair: The flat position of the nearest of the part's `inputs`.
        samples: How many each stands for; 0 for a row of an arm or task that is not in the space.
        on_grid: Whether it is at that pair.
    """

    pair: Tensor
    samples: Tensor
    on_grid: Tensor
    shape: tuple[int, ...]

    @classmethod
    def of(cls, part: Part, points: Tensor) -> "Rows | None":
        """Beside the grid of `C x d` features. None if the model shows no rows."""
        model = _weightiest(part)
        trained = training_inputs(model)
        if trained is None:
            return None
        inputs = part.inputs(points)
        shape = inputs.shape[:2]
        grid = _transformed(model, inputs)
        if len(grid) != shape.numel():  # Each input became several.
            return None
        rounding = (_transformed(model, inputs * (1 + _ROUNDING)) - grid).abs().amax(0)
        unit = _units(trained, grid, rounding)
        slack = _SAME_PLACE + (rounding / unit).clamp_max(_MOST_ROUNDING)
        grid = grid.unflatten(0, shape)

        of_arm = (grid[:, 0] != grid[0, 0]).any(0)  # A transform may have moved the arm's column.
        if part.column is not None and part.arms == 1:
            of_arm[list(part.column.positions)] = True
        # A row between designs counts for the nearest, as one between contexts does.
        must_match = of_arm & (not isinstance(part.column, DesignColumns))
        if isinstance(model, MultiTaskGP):
            must_match[task_position(model)] = True
            unit[task_position(model)] = _SAME_PLACE  # Any context of the same task is nearer.
        trained = (trained - grid[0, 0]) / unit
        grid = (grid - grid[0, 0]) / unit
        arm = nearest_rows(trained * of_arm, grid[:, 0] * of_arm)
        context = nearest_rows(trained * ~of_arm, grid[0] * ~of_arm)
        matches = (trained - grid[arm, context]).abs() < slack

        samples = points.new_ones(len(trained))
        # A row of a GP that this package exported is the mean of several samples.
        exported = getattr(model, "replicates", None)
        if exported is not None:
            samples[: len(exported)] = exported
        samples *= matches[:, must_match].all(-1)
        return cls(arm * len(points) + context, samples, matches.all(-1), shape)

    def total(self, values: Tensor) -> Tensor:
        """The sums of `... x rows` values over each pair's rows, `A x C` or `1 x C`."""
        sums = values.new_zeros(*values.shape[:-1], self.shape[0] * self.shape[1])
        return sums.index_add_(-1, self.pair, values).view(-1, self.shape[1])


def effective_count(rows: Rows | None, noise: Tensor, variance: Tensor) -> Tensor:
    """Each pair's own rows, and those nearest to it as far as its variance bears them out.

    n samples at a pair leave at most the variance σ² / n. So rows that barely miss the grid count
    in full, and rows far from it hardly at all.
    """
    if rows is None:
        return _worth(noise, variance)
    own = rows.total(rows.samples * rows.on_grid)
    return borne_out(own, rows.total(rows.samples), noise, variance)


def borne_out(own: Tensor, near: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
    """A count of at least a pair's `own` samples, and at most all that are `near` it."""
    return near.minimum(_worth(noise, variance).maximum(own)).round()


def _worth(noise: Tensor, variance: Tensor) -> Tensor:
    return (noise / variance).nan_to_num(nan=torch.inf).clamp(1, 1e15).ceil()


def _weightiest(part: Part) -> Model:
    """The model whose rows count: of a list of outcomes, the one that a transform weighs most."""
    models = [model for model in members_of(part.model) for _ in range(outcomes_per_row(model))]
    return models[0 if part.weights is None else int(part.weights.abs().argmax())]


def _transformed(model: Model, inputs: Tensor) -> Tensor:
    return first_of_batch(model.transform_inputs(inputs.flatten(0, 1)))


def _units(trained: Tensor, grid: Tensor, rounding: Tensor) -> Tensor:
    """Each column's range. It is infinite where all have one value, which tells nothing apart."""
    low, high = torch.cat([trained, grid]).aminmax(dim=0)
    is_constant = (grid == grid[0]).all(0) & (high - low <= rounding + _ROUNDING * high.abs())
    return (high - low).masked_fill(is_constant, torch.inf)
