"""A space with further arms and contexts. Those that it had keep their positions."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_floats, brief, names_of
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.space import labels
from botorch_crs.space.alignment import aligned
from botorch_crs.space.axis import Axis
from botorch_crs.space.columns import Columns
from botorch_crs.space.queries import read_table
from botorch_crs.space.space import Space, assemble
from botorch_crs.space.suspicions import warn_of_spellings
from botorch_crs.space.tables import table_of

KnownNoise = float | list[list[float]] | None
"""A study's `noise_variance`: one for all pairs, a `K x C` table, or None if it is learned."""

IF_ANOTHER_SPACE = "Make a new Study of it, and give that this one's trials by `add_frame`."


def grown(
    space: Space,
    arms: object = None,
    contexts: object = None,
    *,
    weights: object = None,
    feasible: object = None,
    arm_features: object = None,
) -> Space:
    """The arguments are those of `Study.extend`."""
    if arms is None and contexts is None:
        raise ValueError("arms and contexts are both None; give some of either to add.")
    old_arms, old_contexts = space.axes
    layout = space.layout
    all_arms, arm_columns = _extended(old_arms, layout.arm_columns, arms)
    all_contexts, columns = _extended(old_contexts, layout.columns, contexts)
    axes = all_arms, all_contexts

    total = layout.weight_total or len(old_contexts)
    weights = labels.at_filled_rows(weights, contexts)
    old = space.weights.cpu().numpy() * total
    weights = joined_table("weights", weights, old, old.mean(), (all_contexts,), may_change=True)
    is_default = feasible is None
    feasible = joined_table("feasible", feasible, space.feasible.cpu().numpy(), True, axes)
    if is_default and layout.eligibility and columns:
        points = columns.read("contexts", table_of(all_contexts)).features[len(old_contexts) :]
        eligible = layout.eligibility.at(columns, points)
        feasible[: len(eligible), len(old_contexts) :] = eligible
    features = None if arm_columns else _arm_features(space, all_arms, arm_features)
    if arm_columns and arm_features is not None:
        raise ValueError("The arms' columns are their features; leave arm_features out.")
    total = float(weights.sum())
    layout = layout._replace(columns=columns, arm_columns=arm_columns, weight_total=total)
    return assemble(*axes, weights, feasible, features, layout, space.device)


def is_renaming(old: Space, space: Space) -> bool:
    """Whether a space gives some arms or contexts of another new names. One that drops or moves any
    is refused, since their trials would go to others."""
    renamed = False
    for old_axis, axis in zip(old.axes, space.axes, strict=True):
        positions = list(map(axis.exact, old_axis.labels))
        moved = any(new not in (None, position) for position, new in enumerate(positions))
        if moved or len(axis) < len(old_axis):
            raise ValueError(
                f"space has the {axis.kind}s {brief(axis.labels)}, which drops or moves some of "
                f"the study's, {brief(old_axis.labels)}. {IF_ANOTHER_SPACE}"
            )
        renamed |= None in positions
    return renamed


def grown_noise(before: Space, space: Space, old: KnownNoise, given: object) -> KnownNoise:
    """The `noise_variance` of a study whose space has grown: a number, lists or None."""
    if given is None and not isinstance(old, list):
        return old
    if old is None or given is None:
        remedy = "learns its noise; leave it out" if old is None else "has a table of them; give it"
        raise ValueError(f"noise_variance={brief(given)} does not fit: this study {remedy}.")
    joined = joined_table(
        "noise_variance", given, np.broadcast_to(old, before.shape), None, space.axes
    )
    return space.read_grid("noise_variance", joined).tolist()


def _extended(axis: Axis, columns: Columns | None, given: object) -> tuple[Axis, Columns | None]:
    name = f"{axis.kind}s"
    if given is None:
        return axis, columns
    if labels.is_count(given) or isinstance(given, str):
        raise TypeError(f"{name}={given!r} is one count or label; give a list of the new labels.")
    given = as_pandas(given)
    if names_of(given) is None or axis.names is None or isinstance(given, pd.DataFrame):
        given = labels.as_collection(name, given)
    if columns is None and axis.columns is None:
        return axis.extended(labels.items_of(given)), None
    table = labels.as_collection(name, read_table(name, given, axis))
    rows = list(table.itertuples(index=False, name=None))
    if columns is not None:
        old = columns
        columns = old.grown(name, table)
        for before, after, (label, cells) in zip(old, columns, table.items(), strict=True):
            if after != before and not isinstance(cells.dtype, pd.CategoricalDtype):
                warn_of_spellings(name, label, after.levels)
        rows = columns.read(name, table).rows
    names = table.index if isinstance(given, pd.DataFrame | pd.Series) else [None] * len(rows)
    return axis.extended(list(map(axis.item_like, rows, names))), columns


def joined_table(
    name: str,
    given: Any,
    old: np.ndarray,
    fill: bool | float | None,
    axes: tuple[Axis, ...],
    *,
    may_change: bool = False,
) -> NDArray[np.float64]:
    """A table over `axes`: one number, a table of what is new, or a table of everything."""
    shape = tuple(map(len, axes))
    before = tuple(map(slice, old.shape))
    given = fill if given is None else given
    if np.ndim(given) == 0 and names_of(given) is None:
        whole = np.full(shape, as_floats(name, given))
        whole[before] = old
        return whole

    shapes = [shape]
    longer = [j for j, size in enumerate(old.shape) if size < shape[j]]
    if len(longer) == 1:  # Then what is new is a table too.
        part = [axis.part(old.shape[j]) if j in longer else axis for j, axis in enumerate(axes)]
        shapes.insert(0, tuple(map(len, part)))
        with suppress(ValueError):  # Its labels may be those of the whole.
            table = as_floats(name, aligned(name, given, *part))
            if table.shape == shapes[0]:
                return np.concatenate([old, table], longer[0])
    table = as_floats(name, aligned(name, given, *axes))
    if table.shape != shape:
        options = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {table.shape}; give one number, or shape {options}.")
    if not (may_change or np.allclose(table[before], old, rtol=1e-12, atol=0)):
        raise ValueError(f"{name} differs for pairs that the study has; leave those as they are.")
    return table


def _arm_features(space: Space, arms: Axis, given: object) -> NDArray[np.float64] | None:
    old = space.arm_features
    added = len(arms) - len(space.arms)
    if (given is None) != (old is None or not added):
        remedy = "give them for the new arms" if given is None else "leave them out"
        have = "have none" if old is None else "have features"
        raise ValueError(f"arm_features={brief(given)} does not fit: the arms {have}; {remedy}.")
    if old is None or given is None:
        return None if old is None else old.cpu().numpy()
    aligned_rows = aligned("arm_features", given, arms.part(len(old)))
    new = labels.read_features("arm_features", aligned_rows)
    if new.shape != (added, old.shape[1]):
        raise ValueError(
            f"arm_features has shape {new.shape}; give {added} x {old.shape[1]}, a row per new arm."
        )
    return np.vstack([old.cpu().numpy(), new])
