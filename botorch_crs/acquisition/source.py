"""Where a rule's belief comes from: a model of this package, or a user's `ModelListGP`."""

from typing import Any

import torch
from botorch.models import ModelList
from torch import Tensor

from botorch_crs._utils.checks import as_flag, as_grid
from botorch_crs._utils.limits import check_memory
from botorch_crs.beliefs import Belief, PerArmBelief
from botorch_crs.models import GridModel
from botorch_crs.models.foreign import arm_models, read_belief
from botorch_crs.space import Space


class Source:
    """Follows a model of this package on its own contexts, and reads any other once.

    Attributes:
        space: The rule's arms and contexts, on the model's device.
        reaches_off_grid: Whether `belief_at` works.
    """

    def __init__(self, model: Any, space: Any, maximize: bool | None, noise: Any) -> None:
        own = isinstance(model, GridModel)
        maximize = None if maximize is None else as_flag("maximize", maximize)
        self._model, self._arms = model, None if own else arm_models(model)
        self.space = space if isinstance(space, Space) else Space(model.num_outputs, space)
        self.reaches_off_grid = isinstance(model, ModelList)
        if len(self.space.arms) != model.num_outputs:
            raise ValueError(
                f"space has {len(self.space.arms)} arms and model has {model.num_outputs}; give "
                "one per arm."
            )
        if own and (maximize not in (None, model.maximize) or noise is not None):
            raise ValueError(
                f"{type(model).__name__} has its own maximize={model.maximize} and noise_variance; "
                "set them on the model or the Study, not on the rule."
            )
        self._sign = model.sign if own else 1.0 if maximize is None or maximize else -1.0
        self._read_once: Belief | None = None
        if own and _same_contexts(self.space, model.space):
            self.space = space.to(model.space.device) if isinstance(space, Space) else model.space
            return
        if not self.reaches_off_grid:
            raise ValueError(
                f"space has other contexts than this {type(model).__name__}; give model.space."
            )
        arms, contexts = self.space.shape
        check_memory("a ModelListGP", self.space.shape, 4 * arms * contexts**2, "fewer contexts")
        self._arms = self._arms or arm_models(model)
        self.space = self.space.to(self._arms[0].train_targets.device)
        if noise is not None:
            noise = as_grid(
                "noise_variance", self.space.aligned(noise), self.space.shape, self.space.device
            )
        with torch.no_grad():
            self._read_once = self.belief_at(self.space.features, noise)

    @property
    def belief(self) -> Belief:
        """The belief on the grid."""
        return self._read_once or self._model.belief

    @property
    def observed(self) -> int:
        """A count that changes whenever `belief` does."""
        return 0 if self._read_once else self._model.statistics.total

    def belief_at(self, points: Tensor, noise: Tensor | None) -> PerArmBelief:
        """The belief at `n x d` contexts, differentiable in them."""
        return read_belief(self._arms or arm_models(self._model), points, self._sign, noise)


def _same_contexts(space: Space, other: Space) -> bool:
    if space.features.shape != other.features.shape:
        return False
    nearest, matches = other.locate(space.features)
    return bool(matches.all()) and nearest.tolist() == list(range(len(nearest)))
