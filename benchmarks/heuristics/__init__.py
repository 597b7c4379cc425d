"""The library's heuristics by name, and a way to run without some of them.

A heuristic is a mechanism beyond the plain estimator: a floor, cap, credit, inflation, imagined
sample, fallback or special case. The library has no switches. Instead, each heuristic is a function
or a constant of its own, which `switched_off` replaces:

    with switched_off(["own share"]):
        table = replicate(...)

The patches hold in this process alone, so such runs must not use workers.
"""

import pkgutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from unittest import mock

from benchmarks.heuristics import of_gps, of_noise, of_rules
from benchmarks.heuristics.heuristic import Heuristic
from benchmarks.scoreboard_problems import PROBLEMS


def _by_name(*heuristics: Heuristic) -> dict[str, Heuristic]:
    names = [heuristic.name for heuristic in heuristics]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Several heuristics have the names {sorted(repeated)}.")
    return dict(zip(names, heuristics, strict=True))


HEURISTICS = _by_name(*of_noise.HEURISTICS, *of_gps.HEURISTICS, *of_rules.HEURISTICS)
NEEDS = PROBLEMS | of_noise.NEEDS | of_gps.NEEDS | of_rules.NEEDS


@contextmanager
def switched_off(names: str | Iterable[str]) -> Iterator[None]:
    """Run without the heuristics of these names. An unknown name or a missing target raises."""
    with ExitStack() as stack:
        for name in [names] if isinstance(names, str) else names:
            for target, replacement in HEURISTICS[name].patches.items():
                path, _, attribute = target.rpartition(".")
                for holder in _holders(pkgutil.resolve_name(path), attribute):
                    stack.enter_context(mock.patch.object(holder, attribute, replacement))
        yield


def _holders(owner: object, attribute: str) -> list[object]:
    """The module or class that owns a target, and the library's modules that have imported it."""
    original = getattr(owner, attribute)
    if attribute.startswith("_") or not isinstance(owner, ModuleType):
        return [owner]  # The library imports no private name.
    # A module that was first loaded under the patch would keep it for good.
    for module in pkgutil.walk_packages(sys.modules["botorch_crs"].__path__, "botorch_crs."):
        pkgutil.resolve_name(module.name)
    modules = [module for name, module in sys.modules.items() if name.startswith("botorch_crs")]
    return [module for module in modules if vars(module).get(attribute, mock.DEFAULT) is original]
