"""Reading a constraint such as "wait <= 5". Its text is matched, and never evaluated."""

import math
import re
from typing import NamedTuple

from botorch_crs._utils.checks import brief

_SIGNS = {">=": 1.0, "≥": 1.0, "<=": -1.0, "≤": -1.0}
_SIDES = re.compile(r"([^<>=≤≥]+)(>=|<=|≥|≤)([^<>=≤≥]+)")
_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}")
_OF_THE_BEST = re.compile(
    rf"(?:(?P<before>{_UNSIGNED}) ?\* ?best|best(?: ?\* ?(?P<after>{_UNSIGNED}))?)"
    rf"(?: ?(?P<sign>[-+]) ?(?P<offset>{_UNSIGNED}))?"
)
_FORMULA = re.compile(r"\w\(|[*+]|\s[-/]\s|^-")
_EXAMPLES = '"wait <= 5", "accuracy >= best - 0.02" or "speed >= 0.9 * best"'


class Constraint(NamedTuple):
    """sign · (the outcome's mean − factor · best − offset) ≥ 0.

    Attributes:
        sign: 1 for a lower limit, and −1 for an upper one. The best of a context's means is the
            largest for the former, and the smallest for the latter.
        factor: 0 if the limit is a number.
    """

    outcome: str
    sign: float
    factor: float
    offset: float


def parse_constraint(text: object) -> Constraint:
    """One of a goal's `constraints`."""
    if not isinstance(text, str):
        raise TypeError(f"constraints has {brief(text)}; give text, such as {_EXAMPLES}.")
    sides = _SIDES.fullmatch(text)
    if sides is None:
        if sum(map(text.count, _SIGNS)) > 1:
            raise _refusal(text, "has several limits; give a range as two constraints")
        raise _refusal(text, "needs >= or <= between an outcome and its limit")
    outcome = sides[1].strip()
    sign = _SIGNS[sides[2]]
    limit = _read_limit(" ".join(sides[3].replace("−", "-").split()))
    if not outcome or _NUMBER.fullmatch(outcome):
        raise _refusal(text, "needs the name of an outcome on the left")
    if _FORMULA.search(outcome):
        raise _refusal(text, "has a formula on the left, which the simulator must return by name")
    if limit is None or not all(map(math.isfinite, limit)):
        raise _refusal(text, "needs a finite number on the right, or a limit relative to `best`")
    factor, offset = limit
    if factor == 1 and sign * offset > 0:
        raise _refusal(text, "asks for more than the best, which no arm can give")
    return Constraint(outcome, sign, factor, offset)


def _read_limit(text: str) -> tuple[float, float] | None:
    """The factor of the best and the offset, if the text has such a form."""
    if _NUMBER.fullmatch(text):
        return 0.0, float(text)
    parts = _OF_THE_BEST.fullmatch(text)
    if parts is None:
        return None
    factor = float(parts["before"] or parts["after"] or 1)
    offset = float(parts["sign"] + parts["offset"]) if parts["sign"] else 0.0
    return (factor, offset) if factor else None


def _refusal(text: str, fault: str) -> ValueError:
    return ValueError(f"constraints has {brief(text)}, which {fault}. Write it as {_EXAMPLES}.")
