"""Defaults that can be told from the same value, given."""


class Unstated:
    """The mark of such a default."""


class UnstatedInt(Unstated, int):
    """A whole number that was not given."""


class UnstatedFloat(Unstated, float):
    """A number that was not given."""


class UnstatedText(Unstated, str):
    """Text that was not given."""
