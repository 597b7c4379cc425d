"""A user's model as a belief."""

import copy
from typing import Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.limits import check_memory
from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief
from botorch_crs.models.interop.adapter.arm_search import Request, parts_of
from botorch_crs.models.interop.adapter.model_copies import copy_of, first_tensor, in_float64
from botorch_crs.models.interop.adapter.moments import JointMoments
from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.tally import Rows, effective_count
from botorch_crs.models.interop.adapter.users_noise import noise_of
from botorch_crs.models.interop.arm_column import FIRST_COLUMN, ArmColumn, is_stated, read_arm_dim
from botorch_crs.space import Space

_PAIRS_AT_ONCE = 512


class Adapter:
    """Reads a BoTorch model on a grid once, and answers for other contexts when asked.

    Args:
        model, space, maximize, noise_variance, arm_dim, transform: As for `Rule`.

    Attributes:
        space: On the model's device.
        belief: The posterior on the grid.
        count: Its counts, or 0 if the model shows no training rows.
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
        arm_dim: int = FIRST_COLUMN,
        transform: PosteriorTransform | None = None,
    ) -> None:
        self.maximize = maximize
        self.sign = 1.0 if maximize else -1.0
        held = first_tensor(model)
        self.dtype = torch.float64 if held is None else held.dtype
        model = in_float64(model.eval())
        if isinstance(space, Space):
            labels = space.arms
            contexts = None
        else:  # The arms are yet to be counted.
            labels = None
            contexts = space
            space = Space(max(2, model.num_outputs), contexts)
        space = space.to(space.device if held is None else held.device)
        points = space.features
        request = Request(points, labels, read_arm_dim(arm_dim, space), is_stated(arm_dim))
        self._parts = parts_of(model, request, transform and in_float64(transform))
        self.column: ArmColumn | None = self._parts[0].column if len(self._parts) == 1 else None
        _check_size(self._parts, len(points))
        with torch.no_grad():
            moments = [part.moments(points) for part in self._parts]
            arms = sum(len(own.mean) for own in moments)
            found = range(arms) if self.column is None else self.column.numbers.long().tolist()
            if labels is None and arms > 1 and list(found) != space.arms:
                space = Space(list(found), contexts).to(space.device)
            self.space: Space = space
            if arms != len(space.arms):
                raise ValueError(
                    f"space has {len(space.arms)} arms and model has {arms}; give one per arm. A "
                    "posterior_transform is for outputs that are outcomes, and merges them all."
                )
            self._independent = all(_are_independent(own.covariance) for own in moments)
            self.belief = self._read(moments, noise_variance)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """At `n x d` features, and differentiable in them: signed means, `K x n`, and the
        covariances of B independent groups of A arms, `B x A x n x A x n`. B is K, or else 1."""
        return self._joined([part.moments(points) for part in self._parts])

    def check_unchanged(self, mean: Tensor) -> None:
        """Refuse to go on if the grid's means, as just read, are no longer those of `belief`."""
        known = self.belief.mean
        slack = 0.01 * self.belief.variance.sqrt() + 1e-6 * known.abs().max()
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
        size = max(1, _PAIRS_AT_ONCE // max(part.arms for part in self._parts))
        off_grid = (~matches).nonzero()[:, 0]
        for block in off_grid.split(size):
            mean[:, block], groups = self.moments(points[block])
            within = groups.diagonal(dim1=2, dim2=4)
            second[..., block] = within[:, 0, 0].clamp_min(0) if self._independent else within[0]
        return mean, second

    def take_counts(self, count: Tensor, known: Tensor) -> None:
        """Replace the counts in the `known` contexts, `C`, by exact ones, `K x C`."""
        count = count.where(known, self.count)
        self.samples_outside += int(self.count.sum() - count.sum())
        self.count = count
        self.belief.count = count.clone()

    def fork(self) -> Self:
        """A copy that a later fit of the model leaves alone."""
        other = copy.copy(self)
        other._parts = [
            part._replace(
                model=copy_of(part.model), transform=part.transform and copy_of(part.transform)
            )
            for part in self._parts
        ]
        return other

    def _read(self, moments: list[JointMoments], noise_variance: Grid | None) -> Belief:
        points = self.space.features
        mean, groups = self._joined(moments)
        if not (mean.sum() + groups.sum()).isfinite():
            raise ValueError(
                "model has a posterior that is NaN or infinite; check its data and refit."
            )
        sizes = [len(own.mean) for own in moments]
        variances = variances_of(groups).split(sizes)
        rows = [Rows.of(part, points) for part in self._parts]
        if noise_variance is None:
            own = zip(self._parts, variances, strict=True)
            noise = torch.cat([noise_of(part, points, variance) for part, variance in own])
            if not noise.isfinite().all():
                raise ValueError("model has noise that is NaN or infinite; give noise_variance.")
        else:
            noise = self.space.read_grid("noise_variance", noise_variance)
        noises = noise.split(sizes)
        counts = [effective_count(*own) for own in zip(rows, noises, variances, strict=True)]
        self._count_samples(rows, counts)
        return belief_of(mean, groups, torch.cat(counts), noise)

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


def belief_of(mean: Tensor, groups: Tensor, count: Tensor, noise: Tensor) -> Belief:
    """From `K x C` grids, and covariances as `Adapter.moments` has them."""
    matrices = groups.flatten(1, 2).flatten(2)
    if groups.shape[1] == 1:
        return PerArmBelief(mean, matrices, count, noise)
    return JointBelief(mean, matrices[0], count, noise)


def variances_of(groups: Tensor) -> Tensor:
    """`K x n`, from covariances as `Adapter.moments` has them."""
    return groups.diagonal(dim1=1, dim2=3).diagonal(dim1=1, dim2=2).flatten(0, 1).clamp_min(0)


def _are_independent(covariance: Tensor) -> bool:
    if len(covariance) == 1:
        return True
    # One row shows nearly every correlation, and spares a pass over the whole.
    if covariance[0, 0, 1:].any():
        return False
    return bool(covariance.count_nonzero() == covariance.diagonal(dim1=0, dim2=2).count_nonzero())


def _check_size(parts: list[Part], contexts: int) -> None:
    sizes = [part.arms for part in parts]
    held = sum(sizes) if max(sizes) == 1 else sum(sizes) ** 2
    check_memory("this model", (sum(sizes), contexts), 4 * held * contexts**2, "fewer contexts")
