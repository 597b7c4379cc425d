"""A Griffe extension that keeps what is marked `@internal` out of the API reference."""

import ast

import griffe


class HideInternal(griffe.Extension):
    def on_class_members(self, *, node, cls, **_):
        for member in node.body:
            if isinstance(member, ast.FunctionDef) and _is_internal(member):
                cls.members.pop(member.name, None)


def _is_internal(function):
    return any(getattr(name, "id", None) == "internal" for name in function.decorator_list)
