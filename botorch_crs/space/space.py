"""The grid of arms and contexts: users' labels on one side, indices and tensors on the other."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import as_floats, as_grid, as_integer, brief, names_of
from botorch_crs._utils.devices import read_device
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.frames import html_table, join_columns
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import as_size, check_memory
from botorch_crs.space import labels
from botorch_crs.space.alignment import aligned
from botorch_crs.space.axis import Axis, fresh
from botorch_crs.space.columns import Column, Columns
from botorch_crs.space.distributions import (
    bounded_features,
    dimension_of,
    read_bounds,
    sobol_points,
    uniform_marginals,
)
from botorch_crs.space.labels import Label
from botorch_crs.space.layout import (
    Layout,
    arm_columns,
    arm_coordinates,
    context_columns,
    population_design,
)
from botorch_crs.space.matching import rounding
from botorch_crs.space.population import Population
from botorch_crs.space.queries import Features, read_categories, read_points, read_table
from botorch_crs.space.tables import context_table, table_of
from botorch_crs.space.texts import as_texts, brief_texts, label_texts

_MOST_FEATURES = 3 * 10**7  # Of all contexts together. As labels, each takes about 100 bytes.

SomeSpace = TypeVar("SomeSpace", bound="Space")


class Space:
    """K arms and C contexts. Every grid in this package is `K x C`, arms first.

    Args:
        arms: The arms' labels, or K for `range(K)`. A label that is a row becomes a tuple;
            dicts and dataclasses stay as they are. The rows of a DataFrame can also be read by
            name, and its columns are the arms' features.
        contexts: Numbers (length C or `C x d`), or a DataFrame of numbers, booleans, text, pandas
            categoricals, dates, times and durations. These have a metric. A single column of labels
            without an order, or C for `range(C)`, are categories.
        weights: How much each context matters, C values. They are normalised to sum to 1.
        feasible: `K x C` booleans: which arms may be used in which context.
        arm_features: Coordinates of the arms (length K or `K x e`), which `SharedGP` uses.

    A Series, DataFrame, dict or named tuple is read by its labels, or refused. These may be the
    arms and contexts themselves, or the index of the frame that they came from. A table of polars
    or Arrow serves as a DataFrame does, and its wholly empty rows are left out.

    Attributes:
        arms: The K labels.
        contexts: The C contexts as they were given. A DataFrame's rows are Series.
        features: `C x d` float64. A date is its days since 1970, a duration or a time of day
            its seconds, and a level its index. For categories, the one feature is their index.
        has_metric: False if the contexts are categories.
        weights: `C` float64.
        feasible: `K x C` booleans.
        arm_features: `K x e` float64, or None.

    Examples:
        >>> Space(arms=[2, 3, 4], contexts=[0.5, 1.0]).shape
        (3, 2)
    """

    def __init__(
        self,
        arms: Any,
        contexts: Any,
        weights: object = None,
        feasible: object = None,
        *,
        arm_features: object = None,
    ) -> None:
        device = _device(contexts, weights, feasible, arm_features)
        if getattr(contexts, "ndim", 1) > 2:
            raise ValueError(
                f"contexts has shape {tuple(contexts.shape)}; give C values, or C x d."
            )
        weights = labels.at_filled_rows(weights, contexts)
        feasible = labels.at_filled_rows(feasible, contexts, axis=1)
        arm_features = labels.at_filled_rows(arm_features, arms)
        arms = labels.as_collection("arms", arms, arm_features)
        contexts = labels.as_collection("contexts", contexts, weights)
        _check_size(len(arms), len(contexts))
        context_axis, columns = context_columns(contexts)
        layout = Layout(columns, arm_columns(arms, arm_features))
        self._build(
            Axis("arm", arms), context_axis, weights, feasible, arm_features, layout, device
        )

    @classmethod
    def from_arms_by_context(
        cls, arms: Mapping[Label, Iterable[Label]], weights: object = None
    ) -> Self:
        """A space in which each context has arms of its own.

        Examples:
            >>> Space.from_arms_by_context({"cheap": ["a", "b"], "dear": ["b", "c"]}).arms
            ['a', 'b', 'c']
        """
        if not isinstance(arms, Mapping):
            raise TypeError(f"arms={brief(arms)} is not a mapping; give {{context: its arms}}.")
        lists = [labels.as_collection(f"arms[{context!r}]", own) for context, own in arms.items()]
        _check_size(max(map(len, lists), default=0), len(lists))
        offered = [{labels.key_of(arm): arm for arm in labels.items_of(own)} for own in lists]
        every_arm: dict[Hashable, Label] = {}
        for own in offered:
            every_arm |= {key: arm for key, arm in own.items() if key not in every_arm}
        _check_size(len(every_arm), len(offered))
        feasible = [[key in own for own in offered] for key in every_arm]
        return cls(list(every_arm.values()), list(arms), weights, feasible)

    @classmethod
    def from_distribution(
        cls,
        arms: Any,
        distribution: object,
        size: int = 32,
        *,
        arm_features: object = None,
        seed: int = 0,
    ) -> Self:
        """A space whose contexts are `size` Sobol points of a continuous or discrete distribution.

        Each point weighs `1 / size`; points that coincide become one context with their total
        weight. With one feature the contexts are numbers, otherwise arrays. The distribution is the
        space's population.

        Args:
            distribution: A SciPy distribution, a list of them (one per independent feature), or
                a SciPy multivariate normal.
        """
        arms = labels.as_collection("arms", arms, arm_features)
        _check_size(len(arms), as_size("size", size))
        as_size("size", size, most=_MOST_FEATURES // dimension_of(distribution))
        drawn = sobol_points(distribution, size, seed)
        points, repeats = np.unique(drawn, axis=0, return_counts=True)
        contexts = points[:, 0] if points.shape[1] == 1 else points
        space = cls(arms, contexts, weights=repeats, arm_features=arm_features)
        space.context_axis.names = names_of(distribution)
        return with_population(space, Population.of_distribution(distribution, int(seed)))

    @classmethod
    def from_population(
        cls,
        arms: Any,
        contexts: object,
        size: int = 64,
        weights: object = None,
        seed: int = 0,
        *,
        feasible: object = None,
        arm_features: object = None,
    ) -> Self:
        """A space for the cases that the policy will meet, of which `size` start the design.

        The cases are divided into `size` cells of similar ones. A random case stands for each
        cell, and has its weight. A single column of categories keeps them all. The space keeps a
        stratified sample of 2,048 cases, for `Result.pcs_population`, and so does a study's file.

        Args:
            contexts: A DataFrame or an array with a row per case. Rows may repeat.
            weights: How much each case matters.
            feasible: Which arms each of the n cases may get: a function `feasible(arm, context)`,
                `K x n` booleans, or a DataFrame with a column per arm. The function is called
                here alone. Any other context may get the arms of the nearest case that is kept.

        Examples:
            >>> customers = pd.DataFrame({"plan": ["basic", "plus"] * 50, "age": range(100)})
            >>> Space.from_population(["mail", "call"], customers, size=8).shape
            (2, 8)
        """
        arms = labels.as_collection("arms", arms, arm_features)
        size = as_size("size", size)
        arm_axis = Axis("arm", arms)
        seed = as_integer("seed", seed)
        design = population_design(arm_axis, contexts, size, weights, feasible, seed)
        layout = design.layout._replace(arm_columns=arm_columns(arms, arm_features))
        context_axis = Axis("context", design.contexts)
        device = _device(design.contexts, arm_features)
        space = cls.__new__(cls)
        space._build(
            arm_axis, context_axis, design.weights, design.feasible, arm_features, layout, device
        )
        return space

    @classmethod
    def from_bounds(
        cls,
        arms: object,
        bounds: object,
        size: int = 32,
        *,
        arm_features: object = None,
        seed: int = 0,
    ) -> Self:
        """A space of `size` Sobol points in a `2 x d` box: lower bounds, then upper bounds."""
        box = uniform_marginals(read_bounds(bounds))
        space = cls.from_distribution(arms, box, size, arm_features=arm_features, seed=seed)
        space.context_axis.names = bounded_features(bounds)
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
    def feature_names(self) -> list[Label]:
        """The names of the table columns that show a context."""
        return list(self.context_axis.shown)

    @property
    @internal
    def axes(self) -> tuple[Axis, Axis]:
        """`arm_axis` and `context_axis`, which find labels and know how they were given."""
        return self.arm_axis, self.context_axis

    @property
    @internal
    def columns(self) -> Columns:
        """The columns of `features`. The index of a category counts as a number."""
        return self.layout.columns or Columns([Column()])

    @property
    @internal
    def population(self) -> Population | None:
        """The cases that a policy will meet, if the space was made for some."""
        return self.layout.population

    def to(self, device: torch.device | str) -> Self:
        """The same space with its tensors on `device`."""
        device = read_device(device)
        moved = copy.copy(self)
        vars(moved).update(
            {name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)}
        )
        return moved

    @internal
    def aligned(self, grid: object, name: str = "The table") -> object:
        """A `K x C` table in the space's order. One with labels is read by them, or refused."""
        return aligned(name, grid, self.arm_axis, self.context_axis)

    @internal
    def read_grid(
        self, name: str, value: object, *, signed: bool = False, batch_shape: Sequence[int] = ()
    ) -> Tensor:
        """The argument `name` as `batch_shape x K x C` float64, on the space's device.

        `value` is one number, or a table with or without the batch dimensions. It must be finite,
        and not negative unless `signed`. A table with labels is read by them.
        """
        shape = (*batch_shape, *self.shape)
        return as_grid(name, self.aligned(value, name), shape, self.device, signed=signed)

    @internal
    def read_per_context(self, name: str, value: object) -> Tensor:
        """The argument `name`, one number or one per context, as `C` float64 of any range."""
        array = as_floats(name, aligned(name, value, self.context_axis))
        size = len(self.contexts)
        if array.shape not in ((), (size,)):
            raise ValueError(
                f"{name} has shape {array.shape}; give one number, or {size}, one per context."
            )
        return torch.as_tensor(array, device=self.device).expand(size).clone()

    @internal
    def arm_at(self, index: int) -> Label:
        """The arm's label, copied if a simulator could change it."""
        return self.arm_axis.label_at(index)

    @internal
    def context_at(self, index: int) -> Label:
        """The context as it was given, copied if a simulator could change it."""
        return fresh(self.contexts[index])

    def arm_index(self, arm: Label) -> int:
        """The position of an arm's label. Numbers match up to float32 rounding."""
        return self.arm_axis.position(arm)

    def context_index(self, context: Label) -> int:
        """The position of a context. Numbers match up to float32 rounding."""
        return self.context_axis.position(context)

    @internal
    def features_of(self, contexts: object, name: str = "contexts") -> Tensor:
        """`n x d` features of n contexts, or of one. Only categories must be in the space."""
        columns = self.layout.columns
        if isinstance(contexts, Features):
            return contexts.points
        contexts = as_pandas(contexts)
        if columns is None:
            return self.features[read_categories(name, contexts, self.context_axis)]
        if columns.are_numbers and not isinstance(contexts, pd.DataFrame):
            return torch.as_tensor(
                read_points(name, contexts, self.context_axis), device=self.device
            )
        table = read_table(name, contexts, self.context_axis)
        cells = columns.read(name, table)
        columns.warn_of_new_levels(name, table, cells)
        return torch.as_tensor(cells.features, device=self.device)

    @internal
    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For `n x d` features: the nearest context's index, and whether it is that context."""
        points = points.detach().to(self.features)
        blocks = points.split(max(1, 2**22 // len(self.features)))
        apart = (self.columns.distances(block, self.features, self.features) for block in blocks)
        nearest = torch.cat([distances.argmin(-1) for distances in apart])
        return nearest, ((points - self.features[nearest]).abs() <= self._rounding[nearest]).all(-1)

    @internal
    def feasible_at(self, points: Tensor) -> Tensor:
        """`K x n` booleans: the arms that contexts with these `n x d` features may get.

        They are those of the nearest context of the space, unless a population says otherwise.
        """
        eligibility = self.layout.eligibility
        if eligibility is None and self.feasible.all():
            return self.feasible[:, :1].expand(-1, len(points))
        nearest, is_inside = self.locate(points)
        if eligibility is None:
            return self.feasible[:, nearest]
        both = torch.cat([self.features, points.to(self.features)]).numpy(force=True)
        eligible = self.feasible.new_ones(len(self.arms), len(both))
        by_case = eligibility.at(self.columns, both)
        eligible[: len(by_case)] = torch.as_tensor(by_case, device=self.device)
        at_contexts, at_points = eligible.split([len(self.contexts), len(points)], dim=1)
        # What a context has lost since, by an extension or by failures, is lost around it too.
        lost = at_contexts & ~self.feasible
        kept = at_points & ~lost[:, nearest]
        outside = torch.where(kept.any(0), kept, at_points)
        return torch.where(is_inside, self.feasible[:, nearest], outside)

    def context_frame(self, indices: Sequence[int] | None = None) -> pd.DataFrame:
        """The contexts at `indices` (by default all), under `feature_names`.

        A table that is not all numbers also has the column `context`, with each row as a tuple.
        """
        rows = range(len(self.contexts)) if indices is None else indices
        return context_table(
            self.context_axis, self.context_axis.labels, rows, has_metric=self.has_metric
        )

    def __repr__(self) -> str:
        kind = f"{self.features.shape[1]} feature(s)" if self.has_metric else "categories"
        excluded = int((~self.feasible).sum())
        shown = (
            self.context_axis.columns if self.context_axis.shows_whole else self.context_axis.labels
        )
        return (
            f"Space({len(self.arms)} arms {brief_texts(self.arms)}, {len(self.contexts)} contexts "
            f"{brief_texts(shown or [])}, {kind}"
            + (f", {excluded} infeasible pair(s))" if excluded else ")")
        )

    def _repr_html_(self) -> str:
        texts = label_texts(self.arms)
        arms = [
            ", ".join(texts[k] for k in np.flatnonzero(own)[:20])
            + (", …" if own.sum() > 20 else "")
            for own in self.feasible.T.cpu().numpy()
        ]
        contexts = as_texts(self.context_frame().iloc[:, : len(self.feature_names)])
        table = join_columns(contexts, {"weight": self.weights, "feasible arms": arms})
        return html_table(
            f"Space of {len(self.arms):,} arms and {len(self.contexts):,} contexts.", table
        )

    def _build(
        self,
        arms: Axis,
        contexts: Axis,
        weights: object,
        feasible: object,
        arm_features: object,
        layout: Layout,
        device: torch.device,
    ) -> None:
        _check_size(len(arms), len(contexts))
        self.arm_axis = arms
        self.context_axis = contexts
        self.arms: list[Label] = arms.labels
        self.contexts: list[Label] = contexts.items
        columns = layout.columns
        self.has_metric = columns is not None
        if columns is None or columns.are_numbers:
            known = range(len(contexts)) if columns is None else contexts.labels
            points = labels.read_features("contexts", known)
        else:
            points = columns.read("contexts", table_of(contexts)).features
        if len(np.unique(points, axis=0)) < len(points):
            raise ValueError("contexts has duplicates once read as float64; shift or rescale them.")
        if contexts.columns is None and points.shape[1] > 1:
            contexts.shown = [f"context_{j}" for j in range(points.shape[1])]

        self.features = torch.tensor(points, device=device)
        self._rounding = torch.tensor(rounding(points), device=device)
        given = self.read_weights(weights)
        total = given.sum()
        self.layout = layout._replace(weight_total=layout.weight_total or float(total))
        # Weights that are normalised already keep their bits, so a stored space is the same space.
        self.weights = torch.as_tensor(
            given if abs(total - 1) < 1e-14 else given / total, device=device
        )
        self.feasible = torch.as_tensor(self._read_feasible(feasible), device=device)
        if layout.arm_columns is not None:
            arm_features = arm_coordinates(arms, layout.arm_columns)
        self.arm_features: Tensor | None = None
        if arm_features is not None:
            self.arm_features = torch.as_tensor(
                self._read_arm_features(arm_features), device=device
            )

    @internal
    def read_weights(self, weights: object) -> NDArray[np.float64]:
        """The argument `weights`, `C`, before it is normalised."""
        size = len(self.contexts)
        weights = aligned("weights", weights, self.context_axis)
        array = np.ones(size) if weights is None else as_floats("weights", weights)
        if array.shape != (size,):
            raise ValueError(f"weights has shape {array.shape}; give {size}, one per context.")
        if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
            raise ValueError(
                f"weights={brief(array.tolist())} cannot be normalised; give finite weights, none "
                "negative and at least one positive."
            )
        return array

    def _read_feasible(self, feasible: object) -> NDArray[np.bool_]:
        feasible = self.aligned(feasible, "feasible")
        array = np.ones(self.shape) if feasible is None else as_floats("feasible", feasible)
        if array.shape != self.shape or not np.isin(array, (0, 1)).all():
            raise ValueError(
                f"feasible={brief(feasible)} has shape {array.shape}; give booleans of shape "
                f"{self.shape}, with a row per arm and a column per context."
            )
        for position in np.flatnonzero(~array.any(axis=0)):
            raise ValueError(
                f"feasible leaves context {self.context_axis.labels[position]!r} with no feasible "
                "arm; allow one, or remove the context."
            )
        return array.astype(bool)

    def _read_arm_features(self, arm_features: object) -> NDArray[np.float64]:
        array = labels.read_features(
            "arm_features", aligned("arm_features", arm_features, self.arm_axis)
        )
        if len(array) != len(self.arms):
            raise ValueError(
                f"arm_features has {len(array)} rows; give {len(self.arms)}, one per arm."
            )
        return array


def check_space(space: object) -> Space:
    """Refuse anything but a `Space`."""
    if not isinstance(space, Space):
        raise TypeError(f"space={brief(space)} is not a Space; give Space(arms, contexts).")
    return space


def on_device(space: Space, device: torch.device) -> Space:
    """The very space if it is on the device already, and otherwise a copy there."""
    return space if space.device == device else space.to(device)


def assemble(
    arms: Axis,
    contexts: Axis,
    weights: object,
    feasible: object,
    arm_features: object,
    layout: Layout,
    device: torch.device,
) -> Space:
    """A space whose layout is given, and not inferred."""
    space = Space.__new__(Space)
    space._build(arms, contexts, weights, feasible, arm_features, layout, device)
    return space


def with_population(space: SomeSpace, population: Population) -> SomeSpace:
    """The space, with a population."""
    other = copy.copy(space)
    other.layout = space.layout._replace(population=population)
    return other


def _device(*arguments: object) -> torch.device:
    return read_device(next((x.device for x in arguments if isinstance(x, Tensor)), "cpu"))


def _check_size(arms: int, contexts: int) -> None:
    check_memory("any model", (arms, contexts), 2 * arms * contexts, "fewer of them")
