"""The arguments of a study as plain data, and back."""

import functools
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch

from botorch_crs._utils.checks import as_floats, brief, names_of
from botorch_crs.observations.log import Json
from botorch_crs.space.alignment import aligned
from botorch_crs.space.space import Space
from botorch_crs.study import registry
from botorch_crs.study.options import Options
from botorch_crs.study.registry import Factories
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.stored_goals import describe_goal, read_goal
from botorch_crs.study.storage.stored_pools import describe_pools, read_pools
from botorch_crs.study.storage.values import OPAQUE, decode, encode, is_opaque, to_text

_BUILT_IN: dict[str, Mapping[str, Callable[..., object]]] = {
    "model": registry.MODELS,
    "acquisition": registry.RULES,
}
_OPTIONS = ("direction", "noise_variance", "initial", "delta", "seed")
_RARE_OPTIONS = ("common_random_numbers", "sample_cost")
NAMES = frozenset((*spaces.NAMES, *_BUILT_IN, *_OPTIONS, "automatic"))
OPTIONAL_NAMES = frozenset([*_RARE_OPTIONS, "goal", "items", "retries", *spaces.OPTIONAL_NAMES])
"""Those that are stored only where they differ from their default."""


class Settings(dict[str, Json]):
    """JSON data by name: what is fixed when a study is made."""

    @classmethod
    def describe(cls, space: Space, factories: Factories, options: Options) -> Self:
        """From what a study was made with, and the model and the rule that this stood for."""
        parts = {
            part: _describe_factory(part, factory, space)
            for part, factory in factories._asdict().items()
        }
        settings = cls({**spaces.describe_space(space), **parts, **options.for_storage()})
        if options.goal is not None:
            settings["goal"] = describe_goal(options.goal)
        if options.pools is not None:
            settings["items"] = describe_pools(options.pools)
            settings["retries"] = options.pools.retries
        return settings

    def owner(self, part: str) -> str:
        """Tells the checkpoints of this model or rule from those of any other."""
        return hashlib.sha256(to_text(self[part]).encode()).hexdigest()[:16]

    def require(self, path: Path, given: Mapping[str, Any], extensions: Sequence[str]) -> None:
        """Refuse to go on without what could not be stored, or with another space than the study
        had at some stage of its growth."""
        stages = list(
            accumulate(map(json.loads, extensions), spaces.after_growth, initial=dict(self))
        )
        opaque = spaces.unstored_labels(stages[-1])
        space = given["space"]
        if space is not None:
            fitting = (x for x in stages if (len(x["arms"]), len(x["contexts"])) == space.shape)
            stage = next(fitting, self)
            spaces.check_same(stage, space)
            if len(spaces.unstored_labels(stage)) < len(opaque):
                raise ValueError(
                    f"space lacks some of the labels {brief(opaque)}, by which the study was "
                    "extended; give the space that it had at the end."
                )
        lacking = {"space": f"the labels {brief(opaque)}" if opaque else ""}
        lacking |= {part: _unstored(self[part]) for part in _BUILT_IN}
        lacking = {name: what for name, what in lacking.items() if what and given[name] is None}
        if lacking:
            raise ValueError(
                f"{path} does not hold {' or '.join(lacking.values())}: only plain data is stored. "
                f"Pass what the study was made with: Study.load(path, "
                f"{', '.join(f'{name}=...' for name in lacking)})."
            )

    def arguments(
        self, given: Mapping[str, Any], device: torch.device | str | None
    ) -> dict[str, Any]:
        """The arguments of `Study`. A `given` space, model or acquisition is used unless None."""
        arguments = {name: self[name] for name in (*_OPTIONS, *_RARE_OPTIONS) if name in self}
        if "goal" in self:
            del arguments["direction"], arguments["delta"]
            arguments["goal"] = read_goal(self["goal"])
        if "items" in self:
            arguments["items"] = read_pools(self["items"], self["retries"])
        space = spaces.read_space(self, given["space"], device)
        for part in _BUILT_IN:
            arguments[part] = self._factory(part, space) if given[part] is None else given[part]
        return arguments | {"space": space}

    def _factory(self, part: str, space: Space) -> functools.partial[object]:
        name = self[part]["name"]
        options = self[part]["options"]
        if name not in _BUILT_IN[part]:
            raise ValueError(
                f"The stored study has {part}={name!r}, which this release lacks; upgrade "
                f"botorch_crs, or pass another: Study.load(path, {part}=...)."
            )
        options = {key: _in_order(key, decode(value), space) for key, value in options.items()}
        return functools.partial(_BUILT_IN[part][name], **options)


def _describe_factory(
    part: str, factory: functools.partial[object], space: Space
) -> dict[str, Json]:
    names = [name for name, kind in _BUILT_IN[part].items() if kind is factory.func]
    return {
        "name": names[0] if names else {OPAQUE: factory.func.__qualname__},
        "options": {
            key: encode(_in_order(key, value, space))
            for key, value in sorted(factory.keywords.items())
        },
    }


def _in_order(name: str, option: object, space: Space) -> object:
    """An option's table without its labels, since a loaded space may not know them all."""
    rows = option if isinstance(option, list | tuple) else []
    if all(names_of(part) is None for part in (option, *rows)):
        return option
    axes = space.axes[1:] if name == "gamma" else space.axes
    try:
        table = as_floats(name, aligned(name, option, *axes))
    except (TypeError, ValueError):
        # An older file may hold a table whose labels do not fit, and which was read by position.
        return option.to_numpy() if isinstance(option, pd.DataFrame | pd.Series) else option
    return table if table.ndim >= len(axes) else option


def _unstored(factory: Mapping[str, Json]) -> str:
    """What a stored model or rule lacks, in words; empty if nothing."""
    if is_opaque(factory["name"]):
        return f"your class {factory['name'][OPAQUE]}"
    options = [key for key, value in factory["options"].items() if is_opaque(value)]
    return f"the {' and '.join(options)} of {factory['name']!r}" if options else ""
