"""What is known of a heuristic, and the means to describe one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from benchmarks.scoreboard_problems import Row
from botorch_crs.problems import Problem

NEXT_TO_NOTHING = 1e-9  # Where 0 itself would divide by 0.


@dataclass(frozen=True)
class Heuristic:
    """One mechanism, and how to do without it.

    Attributes:
        name: Unique among all heuristics.
        guards_against: What is expected to go wrong without it.
        patches: What to put in place of each target, by its full dotted path.
        problem: The key in `NEEDS` of a problem that needs it.
    """

    name: str
    guards_against: str
    patches: Mapping[str, object]
    problem: str


def unchanged(value: object, *_: object) -> object:
    """In place of a function that adjusts its first argument."""
    return value


def within(module: str) -> Callable[..., dict[str, object]]:
    """Makes the `patches` for a module of the library, from replacements given by keyword."""

    def patches(**replacements: object) -> dict[str, object]:
        return {f"botorch_crs.{module}.{name}": new for name, new in replacements.items()}

    return patches


def need(
    problem: Callable[[], Problem],
    options: Mapping[str, object],
    budget: int,
    most_samples: int,
    replications: int,
    samples_per_step: int = 1,
) -> Row:
    """A row of the scoreboard whose runs stop at the `delta` of its options. With `most_samples`
    0, it is run only to its budget."""
    delta = options["delta"]
    return Row(problem, options, budget, delta, most_samples, replications, samples_per_step)


def independent(delta: float, **options: object) -> dict[str, object]:
    return {"model": "independent", "delta": delta, **options}


def gp(delta: float, **options: object) -> dict[str, object]:
    return {"model": "gp", "delta": delta, **options}


def shared(delta: float, **options: object) -> dict[str, object]:
    return {"model": "shared", "delta": delta, **options}


def paired(delta: float, **options: object) -> dict[str, object]:
    return independent(delta, common_random_numbers=True, **options)
