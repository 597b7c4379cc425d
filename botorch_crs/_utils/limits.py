"""Refusing what is too large, before anything is allocated."""

from botorch_crs._utils.checks import SIZE_LIMIT, as_integer

MEMORY_LIMIT = 4 * 2**30
"""Bytes per study. It is the same on every machine, so that a study that opens here opens there."""

LARGEST_BLOCK = 2**14
"""The most replications in one call of a vectorized simulator. Seeded runs depend on it."""


def as_size(name: str, value: object, minimum: int = 1, most: int = SIZE_LIMIT) -> int:
    """Read a whole number from `minimum` to `most`."""
    size = as_integer(name, value, minimum)
    if size > most:
        raise ValueError(f"{name}={size:,} is too large; give at most {most:,}.")
    return size


def check_bytes(size: float, fault: str, remedy: str) -> None:
    """Raise if `size` bytes exceed the limit. `fault` names the arguments and their values."""
    if size > MEMORY_LIMIT:
        raise ValueError(
            f"{fault}: it would take about {size / 2**30:,.1f} GB of memory, and the limit is "
            f"{MEMORY_LIMIT // 2**30} GB. {remedy}."
        )


def check_memory(who: str, shape: tuple[int, int], numbers: int, instead: str) -> None:
    """Raise if the `numbers` float64 that a space of this shape needs exceed the limit."""
    space = f"space has {shape[0]:,} arms x {shape[1]:,} contexts"
    check_bytes(8 * numbers, f"{space}, which is too large for {who}", f"Use {instead}")
