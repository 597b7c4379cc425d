"""Refusing, before anything is allocated, a space that a model or rule is too large for."""

MEMORY_LIMIT = 4 * 2**30
"""Bytes per study. It is the same on every machine, so that a study that opens here opens there."""


def check_memory(who: str, shape: tuple[int, int], numbers: int, instead: str) -> None:
    """Raise if `numbers` float64 exceed the limit."""
    if 8 * numbers > MEMORY_LIMIT:
        raise ValueError(
            f"space has {shape[0]:,} arms x {shape[1]:,} contexts, which is too large for {who}: "
            f"it would take about {8 * numbers / 2**30:,.1f} GB of memory, and the limit is "
            f"{MEMORY_LIMIT // 2**30} GB. Use {instead}."
        )
