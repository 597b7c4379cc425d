"""A space as plain data, and back."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from botorch_crs._utils.checks import brief
from botorch_crs.observations.log import Json
from botorch_crs.space import labels
from botorch_crs.space.axis import Axis
from botorch_crs.space.columns import Column, Columns
from botorch_crs.space.eligibility import Eligibility
from botorch_crs.space.labels import Label
from botorch_crs.space.layout import Layout
from botorch_crs.space.population import Population
from botorch_crs.space.space import Space, assemble
from botorch_crs.study.storage.values import OPAQUE, decode, encode, is_opaque, look_alike

LABELS = ("arms", "contexts", "columns")
NAMES = (*LABELS, "has_metric", "weights", "infeasible", "arm_features")
OPTIONAL_NAMES = ("kinds", "arm_columns", "arm_kinds", "population", "weight_total", "eligibility")
_LONGEST_LABEL = 10_000
_CELLS = "cells"

Description = Mapping[str, Json]


def describe_space(space: Space, *, population: bool = True) -> dict[str, Json]:
    """JSON data by name. The `OPTIONAL_NAMES` are there only where they have something to say."""
    arms, contexts = space.axes
    layout = space.layout
    plain = all(column == Column() for column in layout.columns or ())
    optional = {
        "kinds": None if plain else _describe_columns(layout.columns),
        "arm_columns": _encoded(arms.columns),
        "arm_kinds": _describe_columns(layout.arm_columns),
        "population": _describe_population(layout.population) if population else None,
        "eligibility": _describe_eligibility(layout.eligibility) if population else None,
        "weight_total": None if layout.weight_total == len(contexts) else layout.weight_total,
    }
    return {
        "arms": _encoded(space.arms),
        "contexts": _encoded(space.contexts),
        "columns": _encoded(contexts.columns),
        "has_metric": space.has_metric,
        "weights": space.weights.tolist(),
        "infeasible": (~space.feasible).nonzero().tolist(),
        "arm_features": None if space.arm_features is None else space.arm_features.tolist(),
    } | {name: data for name, data in optional.items() if data is not None}


def describe_growth(old: Space, new: Space) -> dict[str, Json]:
    """The further arms and contexts, and whatever else has changed."""
    has_other_cases = old.population is not new.population
    before, after = (describe_space(space, population=has_other_cases) for space in (old, new))
    names = (name for name in before | after if after.get(name) != before.get(name))
    changed: dict[str, Json] = {name: after.get(name) for name in names}
    changed |= {name: after[name][len(before[name]) :] for name in ("arms", "contexts")}
    columns = new.layout.columns
    if columns is not None:
        # A row that holds the user's objects goes cell by cell, so the first space can rebuild it.
        rows = zip(changed["contexts"], new.context_axis.labels[len(old.contexts) :], strict=True)
        changed["contexts"] = [
            {_CELLS: list(map(encode_cell, columns, labels.cells_of(row)))}
            if is_opaque(data)
            else data
            for data, row in rows
        ]
    return changed


def encode_cell(column: Column, cell: Label) -> Json:
    """JSON data for a cell. A level that is the user's own object also has its position."""
    data = encode(cell)
    return data | {"level": column.read(cell)[1]} if is_opaque(data) else data


def decode_cell(column: Column, data: Json) -> Label:
    """The cell of `encode_cell`."""
    if not is_opaque(data):
        return decode(data)
    # An extension may move ordered levels, so the position is only for those that print alike.
    alike = [level for level in column.levels if encode(level) == {OPAQUE: data[OPAQUE]}]
    return alike[0] if len(alike) == 1 else column.levels[data["level"]]


def after_growth(description: Description, growth: Description) -> dict[str, Json]:
    """The description of a space that has grown."""
    joined = {name: description[name] + growth[name] for name in ("arms", "contexts")}
    return {**description, **growth, **joined}


def unstored_labels(description: Description) -> list[str]:
    """The descriptions of the labels that are the user's own objects."""
    kinds = [*(description.get("kinds") or ()), *(description.get("arm_kinds") or ())]
    lists = [*(description[name] or () for name in LABELS), *(kind["levels"] for kind in kinds)]
    return [label[OPAQUE] for own in lists for label in own if is_opaque(label)]


def check_same(description: Description, space: Space) -> None:
    """Refuse a space in which the stored indices would mean other pairs."""
    found = describe_space(space, population=False)
    # Release 0.1 took mixed tables for categories, and a stored study keeps its own reading.
    skipped = ["has_metric"] * bool(found["columns"] or "kinds" in found)
    for name in (name for name in NAMES if name not in skipped):
        stored = description[name]
        now = found[name]
        if name in LABELS and stored and now and len(stored) == len(now):
            pairs = zip(stored, now, strict=True)
            changed = [(x, y) for x, y in pairs if not (_has_cells(x) or look_alike(x, y))]
            stored = [old for old, _ in changed]
            now = [new for _, new in changed]
        if now != stored and not (name == "arm_features" and "arm_kinds" in found):
            raise ValueError(
                f"space has {name}={brief(now)}, and the stored study has {brief(stored)}; "
                "give the space that the study was made with, in the same order."
            )


def read_space(
    description: Description, given: Space | None, device: torch.device | str | None
) -> Space:
    """The space of a description.

    Args:
        given: That space, or the same at an earlier or later stage of its growth. Its labels are
            used as far as they go, since it may have some that could not be stored.
    """
    if given is not None and describe_space(given) == _of_the_space(description):
        return given
    device = torch.device(device or (given.device if given else "cpu"))
    known = given.layout if given else Layout(None)
    columns = _read_columns(description.get("kinds"), known.columns)
    own_arms, own_contexts = given.axes if given else (None, None)
    arms = _read_axis(description, "arm", own_arms, None, device)
    contexts = _read_axis(description, "context", own_contexts, columns, device)
    if columns is None and description["has_metric"]:
        columns = Columns([Column()] * len(labels.cells_of(contexts.labels[0])))
    layout = Layout(
        columns,
        _read_columns(description.get("arm_kinds"), known.arm_columns),
        _read_population(description.get("population"), known.population),
        description.get("weight_total") or len(contexts),
        _read_eligibility(description.get("eligibility"), known.eligibility, len(arms)),
    )
    feasible = _all_but(description["infeasible"], (len(arms), len(contexts)))
    weights = description["weights"]
    return assemble(arms, contexts, weights, feasible, description["arm_features"], layout, device)


def _of_the_space(description: Description) -> dict[str, Json]:
    present = [*NAMES, *(name for name in OPTIONAL_NAMES if description.get(name) is not None)]
    return {name: description[name] for name in present}


def _encoded(items: Sequence[Label] | None) -> list[Json] | None:
    return None if items is None else [encode(item, _LONGEST_LABEL) for item in items]


def _has_cells(data: Json) -> bool:
    return isinstance(data, dict) and _CELLS in data


def _decoded(data: Sequence[Json], known: Sequence[Label]) -> list[Label]:
    lacking = [item[OPAQUE] for item in data[len(known) :] if is_opaque(item)]
    if lacking:
        raise ValueError(
            f"The stored study was extended by the labels {brief(lacking)}, which only its space "
            "has; go on with Study.load(path, space=...), given the extended space."
        )
    return [known[j] if is_opaque(item) else decode(item) for j, item in enumerate(data)]


def _read_axis(
    description: Description,
    kind: str,
    own: Axis | None,
    kinds: Columns | None,
    device: torch.device,
) -> Axis:
    stored = description[f"{kind}s"]
    items = []
    for data in stored[len(own or ()) :]:
        if own is not None and _has_cells(data):
            item = own.item_like(tuple(map(decode_cell, kinds or (), data[_CELLS])))
        else:
            [item] = _decoded([data], [])
        items.append(item.to(device) if isinstance(item, torch.Tensor) else item)
    columns = description.get("arm_columns" if kind == "arm" else "columns")
    if own is not None:
        axis = own.part(0, len(stored)).extended(items)
        axis.columns = axis.columns if columns else None
        return axis
    if columns is None:
        counted = kind == "context" and not description["has_metric"]
        return Axis(
            kind, labels.Count(len(items)) if counted and stored == [*range(len(items))] else items
        )
    index = pd.Index([getattr(row, "name", j) for j, row in enumerate(items)])
    index = pd.RangeIndex(len(index)) if list(index) == list(range(len(index))) else index
    rows = [list(row) for row in items]
    axis = Axis(kind, pd.DataFrame(rows, index, decode(columns), dtype=object))
    axis.items = items if kind == "context" else axis.items
    return axis


def _describe_columns(columns: Columns | None) -> list[dict[str, Json]] | None:
    if columns is None:
        return None
    return [{"kind": x.kind, "levels": _encoded(x.levels), "scale": x.scale} for x in columns]


def _read_columns(data: Json, known: Columns | None) -> Columns | None:
    if data is None:
        return None
    levels = [column.levels for column in known] if known else [()] * len(data)
    return Columns(
        Column(own["kind"], tuple(_decoded(own["levels"], spare)), own["scale"])
        for own, spare in zip(data, levels, strict=True)
    )


def _describe_population(population: Population | None) -> dict[str, Json] | None:
    if population is None:
        return None
    return {
        "cells": _describe_cases(population.table),
        "weights": population.weights.tolist(),
        "judged": population.judged,
    }


def _read_population(data: Json, known: Population | None) -> Population | None:
    if data is None or _describe_population(known) == data:
        return known if data else None
    return Population(_read_cases(data["cells"]), np.array(data["weights"]), data["judged"])


def _describe_eligibility(eligibility: Eligibility | None) -> dict[str, Json] | None:
    if eligibility is None:
        return None
    infeasible = np.argwhere(~eligibility.feasible).tolist()
    cells = _describe_cases(eligibility.table)
    return {"columns": eligibility.deciding, "cells": cells, "infeasible": infeasible}


def _read_eligibility(data: Json, known: Eligibility | None, arms: int) -> Eligibility | None:
    if data is None or _describe_eligibility(known) == data:
        return known if data else None
    table = _read_cases(data["cells"])
    return Eligibility(data["columns"], table, _all_but(data["infeasible"], (arms, len(table))))


def _all_but(pairs: Sequence[Sequence[int]], shape: tuple[int, int]) -> NDArray[np.bool_]:
    feasible = np.ones(shape, dtype=bool)
    for arm, context in pairs:
        feasible[arm, context] = False
    return feasible


def _describe_cases(table: pd.DataFrame) -> list[Json]:
    return [_encoded(cells.tolist()) for _, cells in table.items()]


def _read_cases(columns: Sequence[Json]) -> pd.DataFrame:
    if any(is_opaque(cell) for cells in columns for cell in cells):
        raise ValueError("space lacks the study's population; give the one that it was made with.")
    return pd.DataFrame({j: labels.as_column(decode(cells)) for j, cells in enumerate(columns)})
