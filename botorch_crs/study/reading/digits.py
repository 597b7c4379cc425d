"""What is left of seeds and values after a spreadsheet, and when two are equal by chance."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

import numpy as np

_FLOAT_DIGITS = 15
_LEAST_DERIVED_SEED = 10**12  # One derived seed in ten million is smaller.
_SHORTENED_DIGITS = range(3, 12)
_ERROR_OF_SIX_DIGITS = 5e-6
_DECIMALS_OF_WHOLE_NUMBERS = 6  # A column of them is one of counts, and was not rounded.
_COARSE_STEP = 1e-6


class SeedIndex:
    """Positions by seed. One that was a float on its way here has only 15 of its 19 digits, and one
    that a spreadsheet has saved may have three."""

    def __init__(self) -> None:
        self._entries: list[tuple[int, int]] = []
        self._by_size: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._by_digits: dict[int, defaultdict[str, list[tuple[int, int]]]] = {}
        self._shortened_to: set[int] = set()

    def add(self, seed: int, position: int) -> None:
        """Take note of a seed."""
        entry = seed, position
        self._entries.append(entry)
        self._by_size[_size_class(seed)].append(entry)
        for digits, table in self._by_digits.items():
            table[_rounded(seed, digits)].append(entry)
        if is_shortened(seed):
            self._shortened_to.add(seed_digits(seed))

    def find(self, seed: int) -> list[int]:
        """The positions of this seed."""
        middle = _size_class(seed)
        near = [entry for step in (-1, 0, 1) for entry in self._by_size.get(middle + step, ())]
        return [position for other, position in near if math.isclose(seed, other, rel_tol=1e-14)]

    def find_shortened(self, seed: int, least_digits: int = 0) -> list[int]:
        """The positions of the seeds of which this one may be a shortened form, or the reverse."""
        lengths = self._shortened_to | ({seed_digits(seed)} if is_shortened(seed) else set())
        found = set()
        for digits in {max(length, least_digits) for length in lengths}:
            for other, position in self._table(digits).get(_rounded(seed, digits), ()):
                if min(seed_digits(seed), seed_digits(other)) <= digits:
                    found.add(position)
        return sorted(found)

    def _table(self, digits: int) -> dict[str, list[tuple[int, int]]]:
        if digits not in self._by_digits:
            table = defaultdict(list)
            for seed, position in self._entries:
                table[_rounded(seed, digits)].append((seed, position))
            self._by_digits[digits] = table
        return self._by_digits[digits]


@functools.lru_cache(maxsize=64)  # Each row asks several times.
def seed_digits(seed: int) -> int:
    """How many leading digits of a seed can be trusted: six for 1.23457E+18."""
    if seed < _LEAST_DERIVED_SEED:
        return _FLOAT_DIGITS
    mantissa = _rounded(seed, _FLOAT_DIGITS).partition("e")[0]
    digits = max(len(mantissa.replace(".", "").rstrip("0")), _SHORTENED_DIGITS.start)
    return digits if digits in _SHORTENED_DIGITS else _FLOAT_DIGITS


def is_shortened(seed: int) -> bool:
    """Whether a seed has lost so many digits that others may look the same."""
    return seed_digits(seed) < _FLOAT_DIGITS


def seeds_agree(seed: int, other: int) -> bool:
    """Whether two seeds are equal in the digits that both have."""
    digits = min(seed_digits(seed), seed_digits(other))
    if digits == _FLOAT_DIGITS:
        return math.isclose(seed, other, rel_tol=1e-14)
    return _rounded(seed, digits) == _rounded(other, digits)


def values_agree(cell: float, value: float, rounding: float) -> bool:
    """Whether a cell may be a value that was rounded by up to `rounding`; or whether either is the
    other to six digits or more, as a spreadsheet saves it."""
    if math.isclose(cell, value, rel_tol=1e-12):
        return True
    apart = abs(cell - value) * (1 - 1e-9)
    if apart <= rounding:
        return True
    if not apart <= _ERROR_OF_SIX_DIGITS * abs(cell):
        return False
    return apart <= 10.0 ** max(_last_place(cell), _last_place(value)) / 2


def rounding_of(cells: Iterable[float]) -> float:
    """How far the numbers of a column may be off, if all were rounded to the same decimals."""
    decimals = 0
    for cell in filter(math.isfinite, cells):
        decimals = max(decimals, -_last_place(cell))
        if decimals >= _FLOAT_DIGITS:
            break
    return 10.0 ** -(decimals or _DECIMALS_OF_WHOLE_NUMBERS) / 2


def step_of(value: float) -> float:
    """The step of the coarsest grid that a value lies on: 1 for a count, 0.01 for a price, 1 / n
    for a share of n, and next to nothing for a real number."""
    if abs(value) > 2**53:
        return math.ulp(value)
    exact = Fraction(value)
    for largest, kind in ((10**3, np.float32), (10**5, float)):
        nearest = exact.limit_denominator(largest)
        forms = float(nearest), float(kind(nearest))
        if any(math.isclose(value, form, rel_tol=1e-14) for form in forms):
            return 1 / nearest.denominator
    shortest = str(np.float32(value)) if float(np.float32(value)) == value else f"{value:.14g}"
    return 10.0 ** int(Decimal(shortest).as_tuple().exponent)


def has_many_digits(value: float) -> bool:
    """Whether two samples would hardly ever both have this value, as they might a count, a price
    or a rounded score."""
    return not math.isnan(value) and step_of(value) < _COARSE_STEP


def _last_place(value: float) -> int:
    """The power of ten of its last digit."""
    return int(Decimal(f"{value:.15g}").normalize().as_tuple().exponent)


def _rounded(seed: int, digits: int) -> str:
    return f"{seed:.{digits - 1}e}"


def _size_class(seed: int) -> int:
    return round(1e12 * math.log1p(seed))
