"""Marking what other layers call, and users should not."""

from typing import TypeVar

Member = TypeVar("Member")


def internal(member: Member) -> Member:
    """Keep a method or property out of the API reference. Any release may change it."""
    return member
