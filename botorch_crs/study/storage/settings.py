"""The arguments of a study as plain data, and back."""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from botorch_crs._utils.checks import as_floats, brief, names_of
from botorch_crs.space import labels
from botorch_crs.space.alignment import aligned
from botorch_crs.space.space import Space, axes_of, check_space
from botorch_crs.study import registry
from botorch_crs.study.storage.values import OPAQUE, decode, encode, is_opaque, look_alike, to_text

_BUILT_IN: dict[str, Mapping[str, Any]] = {"model": registry.MODELS, "acquisition": registry.RULES}
_OPTIONS = ("direction", "noise_variance", "initial", "delta", "seed")
_LABELS = ("arms", "contexts", "columns")
_GRIDS = ("has_metric", "weights", "infeasible", "arm_features")
_LONGEST_LABEL = 10_000
NAMES = frozenset((*_LABELS, *_GRIDS, *_BUILT_IN, *_OPTIONS, "automatic"))
OPTIONAL_NAMES = frozenset(["common_random_numbers"])
"""Those that are stored only where they differ from their default."""


class Settings(dict[str, Any]):
    """JSON data by name: what is fixed when a study is made."""

    @classmethod
    def describe(
        cls, space: Space, factories: Mapping[str, Any], options: Mapping[str, Any]
    ) -> Self:
        """From a study's space, its resolved model and rule, and its checked `options`."""
        parts = {part: _describe_factory(part, factories[part], space) for part in _BUILT_IN}
        return cls({**_describe_space(space), **parts, **options})

    def owner(self, part: str) -> str:
        """Tells the checkpoints of this model or rule from those of any other."""
        return hashlib.sha256(to_text(self[part]).encode()).hexdigest()[:16]

    def require(self, path: Path, given: Mapping[str, Any]) -> None:
        """Refuse to go on without what could not be stored."""
        opaque = [x[OPAQUE] for name in _LABELS for x in self[name] or () if is_opaque(x)]
        lacking = {"space": f"the labels {brief(opaque)}" if opaque else ""}
        lacking |= {part: _unstored(self[part]) for part in _BUILT_IN}
        lacking = {name: what for name, what in lacking.items() if what and given[name] is None}
        if lacking:
            raise ValueError(
                f"{path} does not hold {' or '.join(lacking.values())}: only plain data is stored. "
                f"Pass what the study was made with: Study.load(path, "
                f"{', '.join(f'{name}=...' for name in lacking)})."
            )

    def arguments(self, given: Mapping[str, Any], device: Any) -> dict[str, Any]:
        """The arguments of `Study`. A `given` space, model or acquisition is used unless None."""
        arguments = {name: self[name] for name in (*_OPTIONS, *OPTIONAL_NAMES & self.keys())}
        space = self._space(device) if given["space"] is None else self._same(given["space"])
        for part in _BUILT_IN:
            arguments[part] = self._factory(part, space) if given[part] is None else given[part]
        return arguments | {"space": space}

    def _factory(self, part: str, space: Space) -> functools.partial[Any]:
        name, options = self[part]["name"], self[part]["options"]
        if name not in _BUILT_IN[part]:
            raise ValueError(
                f"The stored study has {part}={name!r}, which this release lacks; upgrade "
                f"botorch_crs, or pass another: Study.load(path, {part}=...)."
            )
        options = {key: _in_order(key, decode(value), space) for key, value in options.items()}
        return functools.partial(_BUILT_IN[part][name], **options)

    def _space(self, device: Any) -> Space:
        arms, contexts, columns = (decode(self[name]) for name in _LABELS)
        contexts = [x.to(device or "cpu") if isinstance(x, torch.Tensor) else x for x in contexts]
        given: Any = contexts
        if columns is not None:
            index = pd.Index([row.name for row in contexts])
            index = pd.RangeIndex(len(index)) if list(index) == list(range(len(index))) else index
            given = pd.DataFrame([row.tolist() for row in contexts], index, columns, dtype=object)
        elif not self["has_metric"] and labels.are_numeric(map(labels.plain, contexts)):
            given = len(contexts)
        feasible = np.ones((len(arms), len(contexts)), dtype=bool)
        for arm, context in self["infeasible"]:
            feasible[arm, context] = False
        space = Space(arms, given, self["weights"], feasible, arm_features=self["arm_features"])
        space.contexts = contexts
        return space

    def _same(self, space: Any) -> Space:
        """Refuse a space in which the stored indices would mean other pairs."""
        for name, now in _describe_space(check_space(space)).items():
            stored = self[name]
            if name in _LABELS and stored and now and len(stored) == len(now):
                changed = [(x, y) for x, y in zip(stored, now, strict=True) if not look_alike(x, y)]
                stored, now = [old for old, _ in changed], [new for _, new in changed]
            if now != stored:
                raise ValueError(
                    f"space has {name}={brief(now)}, and the stored study has {brief(stored)}; "
                    "give the space that the study was made with, in the same order."
                )
        return space


def _describe_space(space: Space) -> dict[str, Any]:
    columns = axes_of(space)[1].columns
    return {
        "arms": [encode(arm, _LONGEST_LABEL) for arm in space.arms],
        "contexts": [encode(context, _LONGEST_LABEL) for context in space.contexts],
        "columns": None if columns is None else [encode(name) for name in columns],
        "has_metric": space.has_metric,
        "weights": space.weights.tolist(),
        "infeasible": (~space.feasible).nonzero().tolist(),
        "arm_features": None if space.arm_features is None else space.arm_features.tolist(),
    }


def _describe_factory(part: str, factory: Any, space: Space) -> dict[str, Any]:
    names = [name for name, kind in _BUILT_IN[part].items() if kind is factory.func]
    return {
        "name": names[0] if names else {OPAQUE: factory.func.__qualname__},
        "options": {
            key: encode(_in_order(key, value, space))
            for key, value in sorted(factory.keywords.items())
        },
    }


def _in_order(name: str, option: Any, space: Space) -> Any:
    """An option's table without its labels, since a loaded space may not know them all."""
    rows = option if isinstance(option, list | tuple) else []
    if all(names_of(part) is None for part in (option, *rows)):
        return option
    axes = axes_of(space)[1:] if name == "gamma" else axes_of(space)
    try:
        table = as_floats(name, aligned(name, option, *axes))
    except (TypeError, ValueError):
        # An older file may hold a table whose labels do not fit, and which was read by position.
        return option.to_numpy() if isinstance(option, pd.DataFrame | pd.Series) else option
    return table if table.ndim >= len(axes) else option


def _unstored(factory: Mapping[str, Any]) -> str:
    """What a stored model or rule lacks, in words; empty if nothing."""
    if is_opaque(factory["name"]):
        return f"your class {factory['name'][OPAQUE]}"
    options = [key for key, value in factory["options"].items() if is_opaque(value)]
    return f"the {' and '.join(options)} of {factory['name']!r}" if options else ""
