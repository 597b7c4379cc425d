"""The grid of arms and contexts: users' labels on one side, indices and tensors on the other."""

import copy
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import as_floats, as_grid, brief
from botorch_crs._utils.frames import html_table, join_columns
from botorch_crs._utils.limits import check_memory
from botorch_crs.space import labels
from botorch_crs.space.distributions import read_bounds, sobol_points, uniform_marginals


class Space:
    """K arms and C contexts. Every grid in this package is `K x C`, arms first.

    Args:
        arms: The arms' labels, or K for `range(K)`. A label that is a row becomes a tuple.
        contexts: Numbers (length C or `C x d`; list, array, tensor or DataFrame), which have a
            metric. Strings, or C for `range(C)`, are categories.
        weights: How much each context matters, C values. They are normalised to sum to 1.
        feasible: `K x C` booleans: which arms may be used in which context.
        arm_features: Coordinates of the arms (length K or `K x e`), which `SharedGP` uses.

    A Series or DataFrame that is labelled with the arms or contexts is read by label.

    Attributes:
        arms: The K labels.
        contexts: The C contexts as they were given. A DataFrame's rows are Series.
        features: `C x d` float64. For categories, the one feature is the category's index.
        has_metric: False if the contexts are categories.
        weights: `C` float64.
        feasible: `K x C` booleans.
        arm_features: `K x e` float64, or None.

    Example:
        >>> Space(arms=[2, 3, 4], contexts=[0.5, 1.0]).shape
        (3, 2)
    """

    def __init__(
        self,
        arms: Any,
        contexts: Any,
        weights: Any = None,
        feasible: Any = None,
        *,
        arm_features: Any = None,
    ) -> None:
        tensors = [x for x in (contexts, weights, feasible, arm_features) if isinstance(x, Tensor)]
        device = tensors[0].device if tensors else torch.device("cpu")

        self.arms: list[Any] = [labels.plain(arm) for arm in labels.read_items("arms", arms)]
        self._arm_positions = labels.index_labels("arms", self.arms)
        self.contexts: list[Any] = labels.read_items("contexts", contexts)
        if getattr(contexts, "ndim", 1) > 2:
            raise ValueError(
                f"contexts has shape {tuple(contexts.shape)}; give C values, or C x d."
            )
        check_memory(
            "any model", self.shape, 2 * len(self.arms) * len(self.contexts), "fewer of them"
        )
        self._context_labels = [labels.plain(context) for context in self.contexts]
        self._context_positions = labels.index_labels("contexts", self._context_labels)
        self._columns = list(contexts.columns) if isinstance(contexts, pd.DataFrame) else None

        self.has_metric = not labels.is_count(contexts) and labels.are_numeric(self._context_labels)
        coordinates = self._context_labels if self.has_metric else range(len(self.contexts))
        self._points = labels.read_features("contexts", coordinates)
        if len(np.unique(self._points, axis=0)) < len(self._points):
            raise ValueError("contexts has duplicates once read as float64; shift or rescale them.")
        self._spans = np.ptp(self._points, axis=0)

        self.features = torch.tensor(self._points, device=device)
        self.weights = torch.as_tensor(
            self._read_weights(labels.in_order(weights, self._context_labels)), device=device
        )
        self.feasible = torch.as_tensor(self._read_feasible(self.aligned(feasible)), device=device)
        self.arm_features: Tensor | None = None
        if arm_features is not None:
            self.arm_features = torch.as_tensor(
                self._read_arm_features(arm_features), device=device
            )

    @classmethod
    def from_arms_by_context(cls, arms: Mapping[Any, Iterable[Any]], weights: Any = None) -> Self:
        """A space in which each context has arms of its own.

        Example:
            >>> Space.from_arms_by_context({"cheap": ["a", "b"], "dear": ["b", "c"]}).arms
            ['a', 'b', 'c']
        """
        if not isinstance(arms, Mapping):
            raise TypeError(f"arms={brief(arms)} is not a mapping; give {{context: its arms}}.")
        offered = [
            [labels.plain(arm) for arm in labels.read_items(f"arms[{context!r}]", own)]
            for context, own in arms.items()
        ]
        every_arm = list(dict.fromkeys(arm for own in offered for arm in own))
        feasible = [[arm in own for own in offered] for arm in every_arm]
        return cls(every_arm, list(arms), weights, feasible)

    @classmethod
    def from_distribution(
        cls,
        arms: Any,
        distribution: Any,
        size: int = 32,
        *,
        arm_features: Any = None,
        seed: int = 0,
    ) -> Self:
        """A space whose contexts are `size` Sobol points of a continuous or discrete distribution.

        Each point weighs `1 / size`; points that coincide become one context with their total
        weight. With one feature the contexts are numbers, otherwise arrays.

        Args:
            distribution: A SciPy distribution, a list of them (one per independent feature), or
                a SciPy multivariate normal.
        """
        drawn = sobol_points(distribution, size, seed)
        points, repeats = np.unique(drawn, axis=0, return_counts=True)
        contexts = points[:, 0] if points.shape[1] == 1 else points
        return cls(arms, contexts, weights=repeats, arm_features=arm_features)

    @classmethod
    def from_bounds(
        cls, arms: Any, bounds: Any, size: int = 32, *, arm_features: Any = None, seed: int = 0
    ) -> Self:
        """A space of `size` Sobol points in a `2 x d` box: lower bounds, then upper bounds."""
        box = uniform_marginals(read_bounds(bounds))
        space = cls.from_distribution(arms, box, size, arm_features=arm_features, seed=seed)
        return space.to(bounds.device) if isinstance(bounds, Tensor) else space

    @property
    def shape(self) -> tuple[int, int]:
        """`(K, C)`."""
        return len(self.arms), len(self.contexts)

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self.features.device

    @property
    def feature_names(self) -> list[Any]:
        """The names of the table columns that show a context."""
        if self._columns is not None and (self.has_metric or len(self._columns) == 1):
            return list(self._columns)
        width = self._points.shape[1]
        return ["context"] if width == 1 else [f"context_{j}" for j in range(width)]

    def to(self, device: torch.device | str) -> Self:
        """The same space with its tensors on `device`."""
        moved = copy.copy(self)
        vars(moved).update(
            {name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)}
        )
        return moved

    def aligned(self, grid: Any) -> Any:
        """A `K x C` table in the space's order, if it is a DataFrame with the same labels."""
        return labels.in_order(grid, self.arms, self._context_labels)

    def read_grid(
        self, name: str, value: Any, *, signed: bool = False, batch_shape: Sequence[int] = ()
    ) -> Tensor:
        """The argument `name` as `batch_shape x K x C` float64, on the space's device.

        `value` is one number, or a table with or without the batch dimensions. It must be finite,
        and not negative unless `signed`. A table with labels is read by them.
        """
        shape = (*batch_shape, *self.shape)
        return as_grid(name, self.aligned(value), shape, self.device, signed=signed)

    def read_per_context(self, name: str, value: Any) -> Tensor:
        """The argument `name`, one number or one per context, as `C` float64 of any range."""
        array = as_floats(name, labels.in_order(value, self._context_labels))
        size = len(self.contexts)
        if array.shape not in ((), (size,)):
            raise ValueError(
                f"{name} has shape {array.shape}; give one number, or {size}, one per context."
            )
        return torch.as_tensor(array, device=self.device).expand(size).clone()

    def context_at(self, index: int) -> Any:
        """The context as it was given, copied if a simulator could change it."""
        context = self.contexts[index]
        if type(context) in (float, int, str, tuple):
            return context
        if isinstance(context, Tensor):
            return context.clone()
        return context.copy() if isinstance(context, np.ndarray | pd.Series | list) else context

    def arm_index(self, arm: Any) -> int:
        """The position of an arm's label."""
        label = labels.plain(arm)
        try:
            return self._arm_positions[label]
        except (KeyError, TypeError):
            raise _unknown("arm", label, labels.nearest_label(label, self.arms)) from None

    def context_index(self, context: Any) -> int:
        """The position of a context. Numbers match up to float32 rounding."""
        if type(context) in (float, int, str) and context in self._context_positions:
            return self._context_positions[context]
        label = labels.plain(self._by_name(context))
        if isinstance(label, tuple) and len(label) == 1:
            candidates = [label, label[0]]
        else:
            candidates = [label, (label,)]
        for candidate in candidates:
            try:
                return self._context_positions[candidate]
            except (KeyError, TypeError):
                continue
        if not (self.has_metric and labels.are_numeric([label])):
            raise _unknown("context", label, labels.nearest_label(label, self._context_labels))
        nearest, matches = self.locate(self.features_of([label], "context"))
        if not matches:
            raise _unknown("context", label, self._context_labels[int(nearest)])
        return int(nearest)

    def features_of(self, contexts: Any, name: str = "contexts") -> Tensor:
        """`n x d` features of n contexts, or of one. Only categories must be in the space."""
        if not self.has_metric:
            if isinstance(contexts, pd.DataFrame):
                contexts = self._by_name(contexts)
            single = isinstance(contexts, str | Mapping) or not np.iterable(contexts)
            single = single or (
                isinstance(contexts, pd.Series)
                and set(contexts.index) == set(self._columns or [None])
            )
            single = single or (isinstance(contexts, tuple) and contexts in self._context_labels)
            items = [contexts] if single else len(contexts) and labels.read_items(name, contexts)
            return self.features[[self.context_index(item) for item in items or ()]]
        width = self._points.shape[1]
        if isinstance(contexts, list):
            contexts = [self._by_name(context) for context in contexts]
        array = np.atleast_1d(as_floats(name, self._by_name(contexts)))
        if array.ndim == 1 and len(array) in (0, width):
            array = array.reshape(-1, width)
        points = labels.read_features(name, array)
        if points.shape[1] != width:
            raise ValueError(
                f"{name} has shape {array.shape}, but a context has {width} feature(s); "
                f"give n x {width} values."
            )
        return torch.as_tensor(points, device=self.device)

    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For `n x d` features: the nearest context's index, and whether it is that context."""
        points = points.detach().to(self.features)
        spans = self.features.new_tensor(self._spans)
        unit, origin = torch.where(spans > 0, spans, 1.0), self.features[0]
        known, exact = (self.features - origin) / unit, "donot_use_mm_for_euclid_dist"
        nearest = torch.cat(
            [
                torch.cdist((block - origin) / unit, known, compute_mode=exact).argmin(-1)
                for block in points.split(max(1, 2**22 // len(known)))
            ]
        )
        found = self.features[nearest]
        rounding = torch.minimum(2e-7 * found.abs() + 1e-12 * spans, 1e-4 * unit)
        return nearest, ((points - found).abs() <= rounding).all(-1)

    def context_frame(self, indices: Sequence[int] | None = None) -> pd.DataFrame:
        """The contexts at `indices` (by default all), under `feature_names`."""
        rows = range(len(self.contexts)) if indices is None else indices
        names, known = self.feature_names, self._context_labels
        if not (self.has_metric or self._columns == names):
            return pd.DataFrame({names[0]: labels.label_column(known, rows)})
        columns = zip(*(x if isinstance(x, tuple) else (x,) for x in known), strict=True)
        return pd.DataFrame(
            {
                name: pd.Series(column).take(list(rows)).reset_index(drop=True)
                for name, column in zip(names, columns, strict=True)
            }
        )

    def __repr__(self) -> str:
        kind = f"{self._points.shape[1]} feature(s)" if self.has_metric else "categories"
        excluded = int((~self.feasible).sum())
        return (
            f"Space({len(self.arms)} arms {brief(self.arms)}, {len(self.contexts)} contexts "
            f"{brief(self._context_labels)}, {kind}"
            + (f", {excluded} infeasible pair(s))" if excluded else ")")
        )

    def _repr_html_(self) -> str:
        arms = [
            ", ".join(str(self.arms[k]) for k in np.flatnonzero(own)[:20])
            + (", …" if own.sum() > 20 else "")
            for own in self.feasible.T.cpu().numpy()
        ]
        table = join_columns(self.context_frame(), {"weight": self.weights, "feasible arms": arms})
        return html_table(
            f"Space of {len(self.arms):,} arms and {len(self.contexts):,} contexts.", table
        )

    def _by_name(self, contexts: Any) -> Any:
        """Put named features into the space's order, so that none is read as another."""
        names = self._columns
        if names is None or not isinstance(contexts, pd.DataFrame | pd.Series | Mapping):
            return contexts
        missing = [name for name in names if name not in contexts]
        if not missing:
            return (
                [contexts[n] for n in names] if isinstance(contexts, Mapping) else contexts[names]
            )
        if isinstance(contexts, pd.Series) and len(names) == 1:
            return contexts  # A column of contexts, not one named context.
        raise ValueError(f"The contexts lack the column(s) {missing}; give all of {names}.")

    def _read_weights(self, weights: Any) -> NDArray[np.float64]:
        size = len(self.contexts)
        array = np.ones(size) if weights is None else as_floats("weights", weights)
        if array.shape != (size,):
            raise ValueError(f"weights has shape {array.shape}; give {size}, one per context.")
        if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
            raise ValueError(
                f"weights={brief(array.tolist())} cannot be normalised; give finite weights, none "
                "negative and at least one positive."
            )
        # Weights that are normalised already keep their bits, so a stored space is the same space.
        return array if abs(array.sum() - 1) < 1e-14 else array / array.sum()

    def _read_feasible(self, feasible: Any) -> NDArray[np.bool_]:
        array = np.ones(self.shape) if feasible is None else as_floats("feasible", feasible)
        if array.shape != self.shape or not np.isin(array, (0, 1)).all():
            raise ValueError(
                f"feasible={brief(feasible)} has shape {array.shape}; give booleans of shape "
                f"{self.shape}, with a row per arm and a column per context."
            )
        for position in np.flatnonzero(~array.any(axis=0)):
            raise ValueError(
                f"feasible leaves context {self._context_labels[position]!r} with no feasible arm; "
                "allow one, or remove the context."
            )
        return array.astype(bool)

    def _read_arm_features(self, arm_features: Any) -> NDArray[np.float64]:
        array = labels.read_features("arm_features", labels.in_order(arm_features, self.arms))
        if len(array) != len(self.arms):
            raise ValueError(
                f"arm_features has {len(array)} rows; give {len(self.arms)}, one per arm."
            )
        return array


def check_space(space: Any) -> Space:
    """Refuse anything but a `Space`."""
    if not isinstance(space, Space):
        raise TypeError(f"space={brief(space)} is not a Space; give Space(arms, contexts).")
    return space


def column_names(space: Space) -> list[Any] | None:
    """The columns of the DataFrame that the contexts came from, if they did."""
    return space._columns


def without_pairs(
    space: Space, pairs: Collection[tuple[int, int]], *, keep_last: bool = False
) -> Space:
    """The space with some `(arm_index, context_index)` made infeasible.

    A context that loses every arm gets weight 0. With `keep_last` it stays as it was instead.
    """
    if not pairs:
        return space
    narrowed, feasible = copy.copy(space), space.feasible.clone()
    feasible[tuple(torch.tensor(list(pairs), device=space.device).T)] = False
    served = feasible.any(0)
    if keep_last:
        narrowed.feasible = feasible.where(served, space.feasible)
    else:
        weights = space.weights * served
        weights = weights if weights.any() else served.to(weights)
        narrowed.feasible, narrowed.weights = feasible, weights / weights.sum()
    return narrowed


def _unknown(kind: str, label: Any, nearest: Any) -> ValueError:
    texts = [brief(label), brief(nearest)]
    if len({unicodedata.normalize("NFKC", text) for text in texts}) == 1:
        texts = [ascii(label), ascii(nearest)]  # They would look the same.
    return ValueError(
        f"Unknown {kind} {texts[0]}; use one from the space. The nearest is {texts[1]}."
    )
