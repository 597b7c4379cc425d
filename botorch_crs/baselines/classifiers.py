"""Policies that carry the arms chosen at the design points over to other contexts."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.checks import as_floats, as_option, brief
from botorch_crs._utils.limits import check_bytes
from botorch_crs.baselines.sampling import Floats, Integers
from botorch_crs.space.selection import Policy
from botorch_crs.space.space import Space

_SPREADS: dict[str, Callable[..., Floats]] = {"range": np.ptp, "std": np.std}

Scale = str | ArrayLike | Mapping[str, float] | None
"""The name of a spread, or a unit for each feature."""


class Classifier(Protocol):
    """The part of scikit-learn's interface that a policy needs."""

    def fit(self, features: Floats, classes: Integers, /) -> object: ...

    def predict(self, features: Floats, /) -> ArrayLike: ...


def read_scale(scale: Scale, space: Space) -> tuple[Floats, Floats]:
    """The origin and the unit of each feature, `d` and `d`."""
    design = space.features.cpu().numpy()
    if isinstance(scale, str):
        spread = _SPREADS[as_option("scale", scale, _SPREADS)](design, axis=0)
        origin = design.min(axis=0) if scale == "range" else design.mean(axis=0)
        return origin, np.where(np.ptp(design, axis=0) > 0, spread, 1.0)
    width = design.shape[1]
    scale = space.context_axis.by_name("scale", scale)
    units = np.ones(width) if scale is None else as_floats("scale", scale)
    if units.shape not in ((), (width,)) or not (np.isfinite(units) & (units > 0)).all():
        raise ValueError(
            f"scale={brief(scale)} is not valid; give 'range', 'std', None, or {width} positive "
            "number(s), one per feature."
        )
    return np.zeros(width), units


def check_room_for_design(space: Space) -> None:
    """Refuse contexts that no policy could hold, before any sample is spent on them."""
    contexts = len(space.contexts)
    width = _scaled_width(space)
    check_bytes(
        16 * contexts * width,
        f"space has {contexts:,} contexts with {width:,} features and levels, which is too large "
        "for a policy",
        "Leave out a column with many levels, or use fewer contexts",
    )


def _scaled_width(space: Space) -> int:
    first = space.features[:1].cpu().numpy()
    return space.columns.one_hot(first, first).shape[1]


class _DesignPolicy(Policy):
    """Classifies scaled features. An infeasible answer gives way to the nearest context's arm."""

    def __init__(self, space: Space, best_index: Integers, scale: Scale) -> None:
        super().__init__(space)
        self._best_index = best_index
        self._numbers_per_point = len(space.arms) + _scaled_width(space)
        self._origin, self._units = read_scale(scale, space)

    def _scaled(self, points: Tensor) -> Floats:
        features = points.cpu().numpy()
        return self.space.columns.one_hot((features - self._origin) / self._units, features)

    def _choose(self, points: Tensor) -> Tensor:
        return in_chunks(self._choose_at_once, points, numbers_each=self._numbers_per_point)[0]

    def _choose_at_once(self, points: Tensor) -> tuple[Tensor]:
        feasible = self._feasible_at(points).cpu().numpy()
        arms = self._classify(self._scaled(points), feasible) if len(points) else np.zeros(0, int)
        refused = np.flatnonzero(~feasible[arms, np.arange(len(arms))])
        if len(refused):
            arms[refused] = self._best_index[self.space.locate(points[refused])[0].cpu().numpy()]
        return (torch.as_tensor(arms, device=points.device),)

    @abstractmethod
    def _classify(self, scaled: Floats, feasible: NDArray[np.bool_]) -> Integers:
        """`n` arm indices for `n x d` scaled features and `K x n` booleans."""


class NeighborPolicy(_DesignPolicy):
    """The feasible arm that most of the nearest design points chose; on a tie, the nearer one's."""

    def __init__(
        self, space: Space, best_index: Integers, scale: Scale = "range", neighbors: int = 1
    ) -> None:
        super().__init__(space, best_index, scale)
        self._ranks = list(range(1, neighbors + 1))
        self._numbers_per_point += neighbors
        self._tree = KDTree(self._scaled(space.features))

    def _classify(self, scaled: Floats, feasible: NDArray[np.bool_]) -> Integers:
        ballots = self._best_index[self._tree.query(scaled, self._ranks)[1]]
        rows = np.arange(len(ballots))[:, None]
        votes = np.zeros(feasible.shape, dtype=np.int64)
        np.add.at(votes, (ballots, rows), 1)
        return ballots[rows[:, 0], (votes * feasible)[ballots, rows].argmax(axis=1)]


class ClassifierPolicy(_DesignPolicy):
    """The arm that a classifier predicts.

    Attributes:
        classifier: A copy of the one given, fitted to scaled features and arm indices.
    """

    def __init__(
        self, space: Space, best_index: Integers, scale: Scale, classifier: Classifier
    ) -> None:
        super().__init__(space, best_index, scale)
        self.classifier = copy.deepcopy(classifier)
        self.classifier.fit(self._scaled(space.features), best_index.copy())

    def _classify(self, scaled: Floats, feasible: NDArray[np.bool_]) -> Integers:
        arms = as_floats("classifier.predict's value", self.classifier.predict(scaled)).ravel()
        if len(arms) != len(scaled) or not np.isin(arms, range(len(feasible))).all():
            raise ValueError(
                f"classifier.predict returned {brief(arms.tolist())}; it must return one of the "
                "classes that it was fitted to for each row."
            )
        return arms.astype(np.int64)
