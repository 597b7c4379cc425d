"""The arguments of a study as plain data, and back."""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from botorch_crs._utils.checks import brief
from botorch_crs.space import labels
from botorch_crs.space.space import Space, check_space, column_names
from botorch_crs.study import registry
from botorch_crs.study.storage.values import OPAQUE, decode, encode, is_opaque, to_text

_BUILT_IN: dict[str, Mapping[str, Any]] = {"model": registry.MODELS, "acquisition": registry.RULES}
_OPTIONS = ("direction", "noise_variance", "initial", "delta", "seed")
_LABELS = ("arms", "contexts", "columns")
_GRIDS = ("has_metric", "weights", "infeasible", "arm_features")
NAMES = frozenset((*_LABELS, *_GRIDS, *_BUILT_IN, *_OPTIONS, "automatic"))


class Settings(dict[str, Any]):
    """JSON data by name: what is fixed when a study is made."""

    @classmethod
    def describe(
        cls, space: Space, factories: Mapping[str, Any], options: Mapping[str, Any]
    ) -> Self:
        """From a study's space, its resolved model and rule, and its checked `options`."""
        parts = {part: _describe_factory(part, factories[part]) for part in _BUILT_IN}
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
        arguments = {name: self[name] for name in _OPTIONS}
        for part in _BUILT_IN:
            arguments[part] = self._factory(part) if given[part] is None else given[part]
        space = given["space"]
        return arguments | {"space": self._space(device) if space is None else self._same(space)}

    def _factory(self, part: str) -> functools.partial[Any]:
        name, options = self[part]["name"], self[part]["options"]
        if name not in _BUILT_IN[part]:
            raise ValueError(
                f"The stored study has {part}={name!r}, which this release lacks; upgrade "
                f"botorch_crs, or pass another: Study.load(path, {part}=...)."
            )
        options = {key: decode(value) for key, value in options.items()}
        return functools.partial(_BUILT_IN[part][name], **options)

    def _space(self, device: Any) -> Space:
        arms, contexts, columns = (decode(self[name]) for name in _LABELS)
        contexts = [x.to(device or "cpu") if isinstance(x, torch.Tensor) else x for x in contexts]
        given: Any = contexts
        if columns is not None:
            given = pd.DataFrame([row.tolist() for row in contexts], columns=columns, dtype=object)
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
                # An object's description may have changed since. It must not have moved.
                now = [
                    old if is_opaque(old) and is_opaque(new) and new not in stored else new
                    for old, new in zip(stored, now, strict=True)
                ]
            if now != stored:
                raise ValueError(
                    f"space has {name}={brief(now)}, and the stored study has {brief(stored)}; "
                    "give the space that the study was made with, in the same order."
                )
        return space


def _describe_space(space: Space) -> dict[str, Any]:
    columns = column_names(space)
    return {
        "arms": [encode(arm) for arm in space.arms],
        "contexts": [encode(context) for context in space.contexts],
        "columns": None if columns is None else [encode(name) for name in columns],
        "has_metric": space.has_metric,
        "weights": space.weights.tolist(),
        "infeasible": (~space.feasible).nonzero().tolist(),
        "arm_features": None if space.arm_features is None else space.arm_features.tolist(),
    }


def _describe_factory(part: str, factory: Any) -> dict[str, Any]:
    names = [name for name, kind in _BUILT_IN[part].items() if kind is factory.func]
    return {
        "name": names[0] if names else {OPAQUE: factory.func.__qualname__},
        "options": {key: encode(value) for key, value in sorted(factory.keywords.items())},
    }


def _unstored(factory: Mapping[str, Any]) -> str:
    """What a stored model or rule lacks, in words; empty if nothing."""
    if is_opaque(factory["name"]):
        return f"your class {factory['name'][OPAQUE]}"
    options = [key for key, value in factory["options"].items() if is_opaque(value)]
    return f"the {' and '.join(options)} of {factory['name']!r}" if options else ""
