"""Where a rule's belief comes from: a model of this package, or any other."""

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.checks import as_flag, brief
from botorch_crs.beliefs import Belief
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.interop.adapter.adapted import Adapter
from botorch_crs.models.interop.arm_column import ArmColumn, read_arm_dim
from botorch_crs.models.interop.arm_list import ConditionedArms
from botorch_crs.models.interop.conditioned import ConditionedModel
from botorch_crs.models.interop.design_columns import ArmDim, DesignColumns, design_positions
from botorch_crs.models.interop.points import Points
from botorch_crs.models.predictor import Predictor
from botorch_crs.space import Space
from botorch_crs.space.labels import plain


class Source:
    """Follows a model of this package as it gets data, and reads any other once.

    Arguments are `Rule`'s.

    Attributes:
        space: The rule's arms and contexts, on the model's device.
        column: Where candidates hold the arm.
        dtype: That of candidates: the model's, if it tells all arms and contexts apart.
        reaches_off_grid: Whether `adapter` works.
        sign: −1 if the belief holds the negated means.
    """

    def __init__(
        self,
        model: Model,
        space: object,
        maximize: bool | None,
        noise_variance: Grid | None,
        arm_dim: ArmDim,
        transform: PosteriorTransform | None,
    ) -> None:
        _check_types(model, transform)
        _check_takes_designs(model, arm_dim)
        maximize = None if maximize is None else as_flag("maximize", maximize)
        self._own = model if isinstance(model, GridModel) else None
        self._adapter: Adapter | None = None
        self._adapted_version: tuple[Belief, int] | None = None
        self._on_own_grid = False
        self.reaches_off_grid = True
        if isinstance(model, GridModel):
            _check_options(model, maximize, noise_variance, transform)
            self._follow(model, space)
        elif isinstance(model, ConditionedModel | ConditionedArms):
            space, _ = _space_for(model, space)
            self.reaches_off_grid = model.has_kernel
        if self._own is None:
            maximize = getattr(model, "maximize", True) if maximize is None else maximize
            self._adapter = Adapter(
                model,
                space,
                maximize=maximize,
                noise_variance=noise_variance,
                arm_dim=arm_dim,
                transform=transform,
            )
            self.space: Space = self._adapter.space
        self.sign = (self._own or self.adapter).sign
        self.column = self._column_of_candidates(arm_dim)
        self.dtype = torch.float64 if self._own else self._precision(self.adapter.dtype)

    @property
    def belief(self) -> Belief:
        """The belief on the rule's grid."""
        if self._own and self._on_own_grid:
            return self._own.belief_for_rules
        return self.adapter.belief

    @property
    def observed(self) -> int:
        """A count that changes whenever `belief` does."""
        return self._own.statistics.total if self._own else 0

    @property
    def adapter(self) -> Adapter:
        """The model as it is now, for any contexts."""
        if self._own:
            version = self._own.belief, self.observed
            if version != self._adapted_version:
                self._adapter = self._adapt(self._own)
                self._adapted_version = version
        assert self._adapter is not None
        return self._adapter

    def frozen(self) -> tuple[Predictor, Belief]:
        """A copy of the model that later samples and fits leave alone, and its belief."""
        if self._own and self._own.batch_shape:
            raise ValueError(
                f"model has batch_shape={tuple(self._own.batch_shape)}, and a result is of one "
                "study; give a model without a batch."
            )
        model = self._own.fork() if self._own and self._on_own_grid else self.adapter.fork()
        return model, model.belief

    def unrounded(self, points: Tensor) -> Tensor:
        """`... x d` features, in which a context that was rounded to `dtype` is exact again."""
        if self.dtype == torch.float64 or not points.numel():
            return points
        nearest, _ = self.space.locate(points.flatten(0, -2))
        exact = self.space.features[nearest].view_as(points)
        was_rounded = exact.to(self.dtype) == points
        return points + was_rounded * (exact - points).detach()

    def on_grid(self, points: Points) -> Tensor:
        """Whether each of n samples is at a pair of the space."""
        _, matches = self.space.locate(points.features)
        if isinstance(self.column, DesignColumns):
            return matches & self.column.are_arms(points.designs, points.arms)
        return matches

    def _column_of_candidates(self, arm_dim: ArmDim) -> ArmColumn | DesignColumns:
        of_model = None if self._on_own_grid else self.adapter.column
        if isinstance(of_model, DesignColumns):
            return of_model
        position = read_arm_dim(arm_dim, self.space)
        if of_model and of_model.position == position:
            return of_model
        return ArmColumn.of_indices(position, len(self.space.arms), self.space.features)

    def _adapt(self, own: GridModel) -> Adapter:
        """Read a model of this package as any other, but with its own noise and counts."""
        nearest, matches = own.space.locate(self.space.features)
        noise = own.belief.noise[:, nearest]
        model = ModelList(*own.models) if isinstance(own, ModelList) else ConditionedModel(own)
        adapter = Adapter(model, self.space, maximize=own.maximize, noise_variance=noise)
        adapter.take_counts(own.count[:, nearest], matches)
        return adapter

    def _precision(self, dtype: torch.dtype) -> torch.dtype:
        if dtype == torch.float64:
            return dtype
        axes = self.column.numbers, self.space.features
        stay_apart = all(len(x.to(dtype).unique(dim=0)) == len(x.unique(dim=0)) for x in axes)
        return dtype if stay_apart else torch.float64

    def _follow(self, model: GridModel, space: object) -> None:
        self.space, self._on_own_grid = _space_for(model, space)
        self.reaches_off_grid = model.has_kernel and model.streams is None
        if not (self._on_own_grid or self.reaches_off_grid):
            raise ValueError(
                f"space has other contexts than this {type(model).__name__}; give model.space."
            )


def _check_types(model: object, transform: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model={type(model).__name__} is not a BoTorch model; give a subclass of "
            "botorch.models.model.Model, or put several in a ModelList."
        )
    if not isinstance(transform, PosteriorTransform | None):
        raise TypeError(
            f"posterior_transform={brief(transform)} is not a PosteriorTransform; give one, such "
            "as ScalarizedPosteriorTransform(weights)."
        )


def _check_takes_designs(model: Model, arm_dim: ArmDim) -> None:
    is_own = isinstance(model, GridModel | ConditionedModel | ConditionedArms)
    if is_own and design_positions(arm_dim) is not None:
        raise ValueError(
            f"arm_dim={brief(arm_dim)} names the input columns of a design, and "
            f"{type(model).__name__} takes an arm's index; leave arm_dim out."
        )


def _check_options(
    model: GridModel,
    maximize: bool | None,
    noise_variance: Grid | None,
    transform: PosteriorTransform | None,
) -> None:
    if maximize not in (None, model.maximize) or noise_variance is not None:
        raise ValueError(
            f"{type(model).__name__} has its own maximize={model.maximize} and "
            "noise_variance; set them on the model or the Study, not on the rule."
        )
    if transform is not None:
        raise ValueError(
            "posterior_transform is for a model of several outcomes, as are objective and "
            f"constraints, and {type(model).__name__} has one for each arm; leave it out, or give "
            "a goal and a dict of models."
        )


def _space_for(
    model: GridModel | ConditionedModel | ConditionedArms, given: object
) -> tuple[Space, bool]:
    """The rule's space for a model that has one too, and whether they have the same contexts."""
    space = given if isinstance(given, Space) else Space(model.num_outputs, given)
    if len(space.arms) != model.num_outputs:
        raise ValueError(
            f"space has {len(space.arms)} arms and model has {model.num_outputs}; give one per arm."
        )
    space = space.to(model.space.device)
    same = _same_grid(space, model.space)
    if same and not isinstance(given, Space):
        space = model.space
    return space, same


def _same_grid(space: Space, own: Space) -> bool:
    """Whether a rule's space has a model's contexts. One that would be misread is refused."""
    _check_order("arms", space.arms, own.arms)
    _check_order("columns", space.feature_names, own.feature_names)
    if not own.has_metric:
        _check_order("contexts", list(map(plain, space.contexts)), list(map(plain, own.contexts)))
    if space.features.shape != own.features.shape:
        return False
    nearest, matches = own.locate(space.features)
    return bool(matches.all()) and nearest.tolist() == list(range(len(nearest)))


def _check_order(name: str, given: Sequence[object], own: Sequence[object]) -> None:
    if list(given) in (list(own), list(range(len(given)))):  # The latter are mere positions.
        return
    if any(label != mine and label in own for label, mine in zip(given, own, strict=False)):
        raise ValueError(
            f"space has the {name} {brief(given)}, and the model has {brief(own)}; give them in "
            "the model's order, or give model.space."
        )
