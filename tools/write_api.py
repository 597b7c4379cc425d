"""Write docs/api.md from the docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import botorch_crs as crs

INTRODUCTION = """# API reference

Written from the docstrings by `make api`. What is listed here keeps working in later releases;
anything else, whatever its name, is internal. K is the number of arms, C of contexts, and d of
context features. Every grid is `K x C`.
"""
# Public in name only, because the layers call them.
INTERNAL = {
    *("aligned", "arm_at", "context_at", "features_of", "locate", "read_grid", "read_per_context"),
    *("checkpoint", "checkpoint_key", "restore", "fork", "numbers_held", "numbers_needed"),
    *("initial_per_arm", "initial_per_pair", "initial_replicates"),
    *("decide", "next_stream", "predict", "record", "record_all"),
}
SECTION = re.compile(
    r"^(Args|Attributes|Returns|Raises|Example):\n((?:    .*\n|\n)*)", re.MULTILINE
)


def _section(match: re.Match[str]) -> str:
    body = textwrap.dedent(match[2]).strip()
    if match[1] == "Example":
        return f"```pycon\n{body}\n```\n\n"
    if match[1] == "Returns":
        return f"**Returns:** {body}\n\n"
    entries = re.sub(r"^(\S[^:]*):", r"- `\1`:", body, flags=re.MULTILINE)
    return f"**{match[1]}**\n\n{entries}\n\n"


def _describe(thing: Any) -> str:
    return SECTION.sub(_section, inspect.cleandoc(thing.__doc__ or "") + "\n").strip()


def _signature(thing: Any) -> str:
    signature = inspect.signature(thing)
    plain = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name not in ("self", "cls")
    ]
    return str(inspect.Signature(plain))


def _members(kind: type, exported: list[Any]) -> Iterator[str]:
    """Documented members, except those that an exported base class lists."""
    bases = [base for base in kind.__mro__[1:] if base in exported]
    inherited = {owner for base in bases for owner in base.__mro__}
    owners = [
        x for x in kind.__mro__ if x.__module__.startswith("botorch_crs") and x not in inherited
    ]
    members = {name: member for owner in reversed(owners) for name, member in vars(owner).items()}
    for name, member in members.items():
        function = getattr(member, "__func__", member)
        is_property = isinstance(member, property | cached_property)
        if name[0] == "_" or name in INTERNAL or not (is_property or inspect.isfunction(function)):
            continue
        if function.__doc__:
            yield f"#### `{kind.__name__}.{name}{'' if is_property else _signature(function)}`"
            yield _describe(function)


def reference() -> str:
    """The page's text."""
    parts = [INTRODUCTION.strip()]
    for module in (crs, crs.baselines, crs.problems, crs.benchmark, crs.plot):
        parts.append(f"## {module.__name__}")
        exported = [getattr(module, name) for name in module.__all__]
        first = [crs.Space, crs.Study, crs.Trial, crs.Result, crs.Rule]
        for thing in sorted(exported, key=lambda x: first.index(x) if x in first else len(first)):
            if inspect.ismodule(thing):
                continue
            plain = isinstance(thing, type) and (
                issubclass(thing, tuple | Exception) or thing is crs.Result
            )
            parts += [f"### {thing.__name__}", _describe(thing)]
            if not plain:
                parts.insert(-1, f"`{thing.__name__}{_signature(thing)}`")
            if isinstance(thing, type):
                parts += _members(thing, exported)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "api.md").write_text(reference(), "utf-8")
