"""Where a rule's belief comes from: a model of this package, or a user's `ModelListGP`."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models import ModelList
from torch import Tensor

from botorch_crs._utils.checks import as_flag, brief
from botorch_crs._utils.limits import check_memory
from botorch_crs.beliefs import Belief, PerArmBelief
from botorch_crs.models.botorch_models import arm_models, read_belief
from botorch_crs.models.grid_model import GridModel
from botorch_crs.space import Space
from botorch_crs.space.labels import plain


class Source:
    """Follows a model of this package as it gets data, and reads any other once.

    Attributes:
        space: The rule's arms and contexts, on the model's device.
        reaches_off_grid: Whether `belief_at` works.
    """

    def __init__(self, model: Any, space: Any, maximize: bool | None, noise: Any) -> None:
        maximize = None if maximize is None else as_flag("maximize", maximize)
        self._own = model if isinstance(model, GridModel) else None
        self._arms = [] if self._own else arm_models(model)
        self.space = space if isinstance(space, Space) else Space(model.num_outputs, space)
        self.reaches_off_grid = isinstance(model, ModelList)
        if len(self.space.arms) != model.num_outputs:
            raise ValueError(
                f"space has {len(self.space.arms)} arms and model has {model.num_outputs}; give "
                "one per arm."
            )
        self._read: tuple[Any, Belief] | None = None
        self._on_own_grid = False
        if self._own is None:
            self._sign = -1.0 if maximize is False else 1.0
            self.space = self.space.to(self._arms[0].train_targets.device)
        else:
            if maximize not in (None, model.maximize) or noise is not None:
                raise ValueError(
                    f"{type(model).__name__} has its own maximize={model.maximize} and "
                    "noise_variance; set them on the model or the Study, not on the rule."
                )
            self._sign, self.space = model.sign, self.space.to(model.space.device)
            self._on_own_grid = _same_grid(self.space, model.space)
        if self._on_own_grid:
            self.space = self.space if isinstance(space, Space) else model.space
            return
        if not self.reaches_off_grid:
            raise ValueError(
                f"space has other contexts than this {type(model).__name__}; give model.space."
            )
        arms, contexts = self.space.shape
        check_memory("a ModelListGP", self.space.shape, 4 * arms * contexts**2, "fewer contexts")
        self._noise = None if noise is None else self.space.read_grid("noise_variance", noise)
        self._read_if_new()

    @property
    def belief(self) -> Belief:
        """The belief on the rule's grid."""
        return (
            self._own.belief_for_rules if self._own and self._on_own_grid else self._read_if_new()
        )

    @property
    def observed(self) -> int:
        """A count that changes whenever `belief` does."""
        return self._own.statistics.total if self._own else 0

    def belief_at(self, points: Tensor) -> PerArmBelief:
        """The belief at `n x d` contexts, differentiable in them."""
        return read_belief(self._arms or arm_models(self._own), points, self._sign)

    @torch.no_grad()
    def _read_if_new(self) -> Belief:
        version = self._own and (self._own.belief, self.observed)
        if self._read is None or self._read[0] != version:
            belief, noise = self.belief_at(self.space.features), self._noise
            if self._own:
                noise = self._own.belief.noise[:, self._own.space.locate(self.space.features)[0]]
            if noise is not None:
                belief = PerArmBelief(belief.mean, belief.covariance, belief.count, noise)
            self._read = version, belief
        return self._read[1]


def _same_grid(space: Space, own: Space) -> bool:
    """Whether a rule's space has a model's contexts. One that would be misread is refused."""
    _check_order("arms", space.arms, own.arms)
    _check_order("columns", space.feature_names, own.feature_names)
    if not own.has_metric:
        _check_order("contexts", *([plain(x) for x in s.contexts] for s in (space, own)))
    if space.features.shape != own.features.shape:
        return False
    nearest, matches = own.locate(space.features)
    return bool(matches.all()) and nearest.tolist() == list(range(len(nearest)))


def _check_order(name: str, given: Sequence[Any], own: Sequence[Any]) -> None:
    if list(given) in (list(own), list(range(len(given)))):  # The latter are mere positions.
        return
    if any(label != mine and label in own for label, mine in zip(given, own, strict=False)):
        raise ValueError(
            f"space has the {name} {brief(given)}, and the model has {brief(own)}; give them in "
            "the model's order, or give model.space."
        )
