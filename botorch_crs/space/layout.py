"""What a space makes of the containers that its arms and contexts come in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from botorch_crs._utils.checks import warn
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.space import labels
from botorch_crs.space.axis import Axis
from botorch_crs.space.columns import LEVELS, Columns
from botorch_crs.space.eligibility import Eligibility, read_feasible
from botorch_crs.space.inference import infer_columns, numeric_columns
from botorch_crs.space.population import Members, Population, member_weights
from botorch_crs.space.tables import table_of


class Layout(NamedTuple):
    """What cannot be told from the labels alone. A stored or grown space never infers it anew.

    Attributes:
        columns: Those of the contexts. None makes them categories.
        arm_columns: Those of a table of arms, if they give the arms' features.
        weight_total: The sum of the weights as they were given, the unit of any further ones.
        eligibility: The feasible arms outside the space, if they are not the nearest context's.
    """

    columns: Columns | None
    arm_columns: Columns | None = None
    population: Population | None = None
    weight_total: float | None = None
    eligibility: Eligibility | None = None


class Design(NamedTuple):
    """The contexts that stand for a population, with the arguments of their space."""

    contexts: object
    weights: NDArray[np.float64]
    feasible: object
    layout: Layout


def typed_table(given: Any) -> pd.DataFrame | None:
    """Contexts as a table, if they come with types that say more than their values do."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, pd.Series | pd.Index | pd.Categorical) and (
        isinstance(given.dtype, pd.CategoricalDtype)
        or given.dtype.kind in "Mm"
        or pd.api.types.infer_dtype(given) == "time"
    ):
        return pd.Series(given).to_frame("context")
    return None


def as_table(name: str, given: Any) -> tuple[Any, pd.DataFrame]:
    """A collection of rows, and the same as a table. Rows that are not all numbers become one."""
    if labels.is_count(given):
        raise TypeError(f"{name}={given} is a count; give a table, with a row per case.")
    if isinstance(given, Mapping):
        given = pd.DataFrame({label: as_pandas(cells) for label, cells in given.items()})
    if isinstance(given, pd.MultiIndex):
        given = given.to_frame()
    given = labels.as_collection(name, given)
    table = given.to_frame("context") if isinstance(given, pd.Series) else typed_table(given)
    if table is None and isinstance(given, np.ndarray | torch.Tensor) and given.ndim > 2:
        raise ValueError(f"{name} has shape {tuple(given.shape)}; give n values, or n x d.")
    if table is None:
        table = pd.DataFrame(given.numpy(force=True) if isinstance(given, torch.Tensor) else given)
        if table.shape[1] > 1 and any(dtype.kind not in "biuf" for dtype in table.dtypes):
            given = table
    if not table.shape[1]:
        raise ValueError(f"{name} has no columns; give at least one.")
    return given, table


def have_metric(columns: Columns) -> bool:
    """Whether contexts with these columns can be near each other. One column of levels cannot."""
    return len(columns) > 1 or columns[0].kind != LEVELS


def context_columns(given: object) -> tuple[Axis, Columns | None]:
    """The axis of some contexts, and their columns unless they are categories."""
    table = typed_table(given)
    if table is None:
        axis = Axis("context", given)
        if axis.counted or not labels.are_numeric(axis.labels):
            return axis, None
        return axis, numeric_columns(labels.read_features("contexts", axis.labels))
    if not table.shape[1]:
        raise ValueError("contexts has no columns; give at least one.")
    columns = infer_columns("contexts", table)
    axis = Axis("context", given)
    features = columns.read("contexts", table).features
    # Dates that are nanoseconds apart, or spelled in two ways, can only be labels.
    distinct = columns.are_numbers or len(np.unique(features, axis=0)) == len(features)
    return axis, columns if distinct and have_metric(columns) else None


def population_design(
    arms: Axis, contexts: object, size: int, weights: object, feasible: object, seed: int
) -> Design:
    """The arguments are those of `Space.from_population`."""
    given, table = as_table("contexts", contexts)
    columns = infer_columns("contexts", table)
    weights = member_weights(labels.at_filled_rows(weights, contexts), table)
    _warn_of_identifiers(table, columns, size)
    feasible = labels.at_filled_rows(feasible, contexts, axis=1)
    if not have_metric(columns):
        return _categories(arms, given, table, columns, weights, feasible)

    allowed = None if feasible is None else read_feasible(feasible, arms, given, table.index)
    everyone = Members(table, columns, weights, allowed)
    members = everyone.weighty()
    rng = np.random.default_rng(seed)
    rows, shares = members.draw(members.divide(size), rng)
    order = np.argsort(rows)
    population = Population.of_table(members, rng)
    layout = Layout(columns, population=population, weight_total=float(weights.sum()))
    design = Design(labels.take(given, rows[order]), shares[order], None, layout)
    if allowed is None or allowed.all():
        return design
    cases = everyone.rows
    eligibility = Eligibility.of(table.iloc[cases], allowed[:, cases], columns, rng)
    layout = layout._replace(eligibility=eligibility)
    return design._replace(feasible=allowed[:, rows[order]], layout=layout)


def _categories(
    arms: Axis,
    given: object,
    table: pd.DataFrame,
    columns: Columns,
    weights: NDArray[np.float64],
    feasible: object,
) -> Design:
    """A design of every category, also those without weight. `feasible` may go by category."""
    members = Members(table, columns, weights)
    contexts = labels.take(given, members.rows)
    if callable(feasible):
        feasible = read_feasible(feasible, arms, contexts, table.index[members.rows])
    elif (
        feasible is not None and len(members.rows) < len(table) and _has_side(feasible, len(table))
    ):
        by_case = read_feasible(feasible, arms, given, table.index)
        feasible = by_case[:, Members(table, columns, weights, by_case).rows]
    population = Population(table.iloc[members.rows], members.weights, len(members.rows))
    layout = Layout(None, population=population, weight_total=float(weights.sum()))
    return Design(contexts, members.weights, feasible, layout)


def _has_side(table: Any, length: int) -> bool:
    """Whether a table, or a dict of its columns, has so many rows or columns."""
    return length in np.shape(list(table.values()) if isinstance(table, Mapping) else table)


def arm_columns(arms: object, arm_features: object) -> Columns | None:
    """The columns of a table of arms, unless other features are given."""
    are_features = isinstance(arms, pd.DataFrame) and arm_features is None
    return infer_columns("arms", arms, strict=False) if are_features else None


def arm_coordinates(axis: Axis, columns: Columns) -> NDArray[np.float64] | None:
    """The features of a table of arms. A column that merely names them gives none."""
    features = columns.read("arms", table_of(axis)).features
    warped = columns.warp(torch.as_tensor(features, device="cpu")).numpy()
    kept = [j for j, x in enumerate(columns) if x.kind != LEVELS or len(x.levels) < len(axis)]
    if not kept:
        return None
    return Columns(columns[j] for j in kept).one_hot(warped[:, kept], features[:, kept])


def _warn_of_identifiers(table: pd.DataFrame, columns: Columns, size: int) -> None:
    for j in columns.categorical if len(columns) > 1 else ():
        if len(columns[j].levels) == len(table) > size:
            warn(
                f"Column {table.columns[j]!r} of contexts has another level in every row, so "
                "nothing can be learned from it. If it names the cases, make it the index."
            )
