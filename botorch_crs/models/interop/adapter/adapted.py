"""A user's model as a belief."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.limits import check_memory
from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.beliefs.on_demand import OnDemandBelief
from botorch_crs.models.interop.adapter.arm_search import Request, part_over_designs, parts_of
from botorch_crs.models.interop.adapter.cross import Cross, cross_of
from botorch_crs.models.interop.adapter.model_copies import copy_of, first_tensor, in_float64
from botorch_crs.models.interop.adapter.moments import JointMoments
from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.tally import Rows, effective_count
from botorch_crs.models.interop.adapter.users_noise import noise_of
from botorch_crs.models.interop.arm_column import FIRST_COLUMN, is_stated, read_arm_dim
from botorch_crs.models.interop.design_columns import ArmDim, DesignColumns, design_positions
from botorch_crs.models.interop.points import Points
from botorch_crs.space import Space

_MOST_HELD_PAIRS = 1024
"""Of a model over arm and context. With more, their whole covariance is never formed."""


class _Reading(NamedTuple):
    """The posterior on the grid: signed means, each part's variances, and the belief that they
    make with counts and noise."""

    mean: Tensor
    variances: Sequence[Tensor]
    belief: Callable[[Tensor, Tensor], Belief]


class Adapter:
    """Reads a BoTorch model on a grid once, and answers for other contexts when asked.

    Args:
        model, space, maximize, noise_variance, arm_dim, transform: As for `Rule`.

    Attributes:
        space: On the model's device.
        belief: The posterior on the grid.
        count: Its counts, or 0 if the model shows no training rows.
        parts: The models that give the arms, in their order.
        column: Where the model takes the arm, or None.
        dtype: The model's own. It is read in float64 all the same.
    """

    count: Tensor
    samples_outside: int

    def __init__(
        self,
        model: Model,
        space: object,
        *,
        maximize: bool = True,
        noise_variance: Grid | None = None,
        arm_dim: ArmDim = FIRST_COLUMN,
        transform: PosteriorTransform | None = None,
    ) -> None:
        self.maximize = maximize
        self.sign = 1.0 if maximize else -1.0
        held = first_tensor(model)
        self.dtype = torch.float64 if held is None else held.dtype
        model = in_float64(model.eval())
        transform = transform and in_float64(transform)
        given = space
        has_arms = isinstance(given, Space)
        if not isinstance(space, Space):  # The arms are yet to be counted.
            space = Space(max(2, model.num_outputs), given)
        space = space.to(space.device if held is None else held.device)
        points = space.features
        if (positions := design_positions(arm_dim)) is None:
            labels = space.arms if has_arms else None
            request = Request(points, labels, read_arm_dim(arm_dim, space), is_stated(arm_dim))
            parts = parts_of(model, request, transform)
        else:
            column = DesignColumns.of(positions, space if has_arms else given)
            parts = [part_over_designs(model, column, points, transform)]
        self.column = parts[0].column if len(parts) == 1 else None
        with torch.no_grad():
            self.parts = [part.simplified(points) for part in parts]
            grid = self._read(points)
            self.space: Space = space if has_arms else self._counted(space, given, grid)
            if len(grid.mean) != len(self.space.arms):
                raise ValueError(
                    f"space has {len(self.space.arms)} arms and model has {len(grid.mean)}; give "
                    "one per arm. A posterior_transform or an objective is for outputs that are "
                    "outcomes, and merges them all."
                )
            self.belief = self._believe(grid, noise_variance)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """At `n x d` features, and differentiable in them: signed means, `K x n`, and the
        covariances of B independent groups of A arms, `B x A x n x A x n`. B is K, or else 1."""
        return self._joined([part.moments(points) for part in self.parts])

    def cross(self, points: Points, features: Tensor) -> Cross:
        """n samples beside all arms at `m x d` features, and differentiable in both.

        The means (signed) and variances are `K x m`, and the covariance is `n x K x m`.
        """
        if self.column is not None:
            [part] = self.parts
            found = cross_of(part, part.rows(points), part.inputs(features).flatten(0, 1))
            shape = part.arms, len(features)
            mean = self.sign * found.mean.view(shape)
            variance = found.variance.view(shape).clamp_min(0)
            return Cross(mean, variance, found.among, found.covariance.unflatten(-1, shape))
        size = len(features)
        mean, groups = self.moments(torch.cat([features, points.features]))
        own = size + torch.arange(len(points.arms), device=features.device)
        group = points.arms // groups.shape[1]
        in_group = groups[group, points.arms % groups.shape[1], own]
        rows = (one_hot(group, len(groups))[..., None, None] * in_group[:, None]).flatten(1, 2)
        variance = _variances_of(groups)[:, :size]
        return Cross(mean[:, :size], variance, rows[:, points.arms, own], rows[..., :size])

    def check_unchanged(self, mean: Tensor) -> None:
        """Refuse to go on if the first contexts' means, as just read, differ from the belief's."""
        known = self.belief.mean[:, : mean.shape[-1]]
        slack = 0.01 * self.belief.variance[:, : mean.shape[-1]].sqrt() + 1e-6 * known.abs().max()
        if ((mean - known).abs() > slack).any():
            raise RuntimeError("model has changed since the rule was made; make a new rule.")

    @torch.no_grad()
    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `GridModel.predict`."""
        nearest, matches = self.space.locate(points)
        mean = self.belief.mean[:, nearest]
        second = self.belief.second_moments[..., nearest]
        if matches.all():
            return mean, second
        largest = max(self.parts, key=lambda part: part.arms)
        off_grid = (~matches).nonzero()[:, 0]
        for block in largest.blocks(off_grid):
            mean[:, block], groups = self.moments(points[block])
            within = groups.diagonal(dim1=2, dim2=4)
            second[..., block] = within[:, 0, 0].clamp_min(0) if self._independent else within[0]
        return mean, second

    def belief_of(self, part: Part) -> Belief:
        """About another outcome on the same grid, in the user's sign, without counts or noise."""
        other = copy.copy(self)
        other.parts = [part]
        other.sign = 1.0
        nothing = torch.zeros_like(self.count)
        return other._read(self.space.features).belief(nothing, nothing)

    def take_counts(self, count: Tensor, known: Tensor) -> None:
        """Replace the counts in the `known` contexts, `C`, by exact ones, `K x C`."""
        count = count.where(known, self.count)
        self.samples_outside += int(self.count.sum() - count.sum())
        self.count = count
        self.belief.count = count.clone()

    def fork(self) -> Self:
        """A copy that a later fit of the model leaves alone."""
        other = copy.copy(self)
        other.parts = list(map(_copied, self.parts))
        return other

    def _read(self, points: Tensor) -> _Reading:
        is_large = self.column is not None and self.parts[0].arms * len(points) > _MOST_HELD_PAIRS
        return self._read_on_demand(points) if is_large else self._read_whole(points)

    def _read_whole(self, points: Tensor) -> _Reading:
        sizes = [part.arms for part in self.parts]
        held = sum(sizes) if max(sizes) == 1 else sum(sizes) ** 2
        numbers = 4 * held * len(points) ** 2
        check_memory("this model", (sum(sizes), len(points)), numbers, "fewer contexts")
        moments = [part.moments(points) for part in self.parts]
        self._independent = all(own.are_independent for own in moments)
        mean, groups = self._joined(moments)
        _check_finite(mean, groups)
        sizes = [len(own.mean) for own in moments]
        return _Reading(mean, _variances_of(groups).split(sizes), partial(_held, mean, groups))

    def _read_on_demand(self, points: Tensor) -> _Reading:
        """Only each context's own covariance. The rest comes later, so from a copy of the model."""
        part = _copied(self.parts[0])
        shape = part.arms, len(points)
        check_memory("this model", shape, 6 * part.arms**2 * len(points), "fewer arms or contexts")
        self._independent = False
        mean = points.new_empty(shape)
        by_context = points.new_empty(len(points), part.arms, part.arms)
        start = 0
        for block in part.blocks(points):
            own = slice(start, start + len(block))
            mean[:, own], covariance = part.moments(block)
            by_context[own] = covariance.diagonal(dim1=1, dim2=3).movedim(-1, 0)
            start = own.stop
        _check_finite(mean, by_context)
        mean *= self.sign
        variance = by_context.diagonal(dim1=1, dim2=2).T.clamp_min(0)
        read = partial(_covariance_rows, part, part.inputs(points).flatten(0, 1))
        belief = partial(OnDemandBelief, mean, by_context.movedim(0, -1), read)
        return _Reading(mean, [variance], belief)

    def _counted(self, space: Space, contexts: object, grid: _Reading) -> Space:
        """With the arms that the model has shown."""
        arms = len(grid.mean)
        found = range(arms) if self.column is None else self.column.numbers.long().tolist()
        if arms > 1 and list(found) != space.arms:
            return Space(list(found), contexts).to(space.device)
        return space

    def _believe(self, grid: _Reading, noise_variance: Grid | None) -> Belief:
        points = self.space.features
        rows = [Rows.of(part, points) for part in self.parts]
        if noise_variance is None:
            own = zip(self.parts, grid.variances, strict=True)
            noise = torch.cat([noise_of(part, points, variance) for part, variance in own])
            if not noise.isfinite().all():
                raise ValueError("model has noise that is NaN or infinite; give noise_variance.")
        else:
            noise = self.space.read_grid("noise_variance", noise_variance)
        noises = noise.split(list(map(len, grid.variances)))
        counts = [effective_count(*own) for own in zip(rows, noises, grid.variances, strict=True)]
        self._count_samples(rows, counts)
        return grid.belief(torch.cat(counts), noise)

    def _count_samples(self, rows: list[Rows | None], counts: list[Tensor]) -> None:
        """Set `count` and `samples_outside`, from the parts that show their training rows."""
        shown = []
        samples = []
        for own, count in zip(rows, counts, strict=True):
            shown.append(count * (own is not None))
            if own is not None:
                samples.append(own.samples.sum() * len(count) / own.shape[0])
        self.count = torch.cat(shown)
        self.samples_outside = round(float(sum(samples) - self.count.sum()))

    def _joined(self, moments: list[JointMoments]) -> tuple[Tensor, Tensor]:
        mean = self.sign * torch.cat([own.mean for own in moments])
        covariances = [own.covariance for own in moments]
        if self._independent:
            by_arm = torch.cat([x.diagonal(dim1=0, dim2=2).movedim(-1, 0) for x in covariances])
            return mean, by_arm[:, None, :, None]
        matrices = [x.flatten(0, 1).flatten(1) for x in covariances]
        whole = torch.block_diag(*matrices) if len(matrices) > 1 else matrices[0]
        return mean, whole.reshape(1, *mean.shape, *mean.shape)


def _held(mean: Tensor, groups: Tensor, count: Tensor, noise: Tensor) -> Belief:
    """From `K x C` grids, and covariances as `Adapter.moments` has them."""
    matrices = groups.flatten(1, 2).flatten(2)
    if groups.shape[1] == 1:
        return PerArmBelief(mean, matrices, count, noise)
    return JointBelief(mean, matrices[0], count, noise)


def _variances_of(groups: Tensor) -> Tensor:
    """`K x n`, from covariances as `Adapter.moments` has them."""
    return groups.diagonal(dim1=1, dim2=3).diagonal(dim1=1, dim2=2).flatten(0, 1).clamp_min(0)


def _check_finite(mean: Tensor, covariance: Tensor) -> None:
    if not (mean.sum() + covariance.sum()).isfinite():
        raise ValueError("model has a posterior that is NaN or infinite; check its data and refit.")


def _copied(part: Part) -> Part:
    transform = part.transform and copy_of(part.transform)
    return part._replace(model=copy_of(part.model), transform=transform)


def _covariance_rows(part: Part, inputs: Tensor, pairs: Tensor) -> Tensor:
    # A rule may decide in inference mode, and what the model caches then would refuse gradients.
    with torch.inference_mode(False), torch.no_grad():
        return cross_of(part, inputs[pairs], inputs).covariance
