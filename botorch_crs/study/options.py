"""What a study is made with, as one value."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_flag, as_option, is_maximizing, is_number
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.question import for_each_outcome
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space.growth import KnownNoise, grown_noise
from botorch_crs.space.space import Space
from botorch_crs.study.pools import Pools
from botorch_crs.study.prices import SampleCost
from botorch_crs.study.registry import Choice

Noises = KnownNoise | dict[str, KnownNoise]
"""A study's `noise_variance`: that of its unnamed outcome, or by outcome."""

PARTS = ("model", "acquisition")
"""The options that name a class. Each is made from its `Choice`, and has a checkpoint."""


@dataclass(frozen=True)
class Options:
    """The arguments of `Study` that decide its trials, under the same names.

    What can be checked without a space is checked here. A `Loop` checks the rest.

    Attributes:
        noise_variance: A batch of studies may also have a tensor, with a table for each. A dict has
            it by outcome; anything else is the unnamed outcome's.
        goal: If there is one, `direction` and `delta` are its objective's.
        pools: What `items` and `retries` say. They imply pairing.
    """

    seed: int
    model: Choice
    acquisition: Choice
    direction: str
    noise_variance: Noises | Tensor
    initial: int | None
    delta: float
    common_random_numbers: bool
    goal: Goal | None
    sample_cost: SampleCost
    pools: Pools | None

    def __post_init__(self) -> None:
        delta = as_bounded("delta", self.delta, allow_low=True)
        paired = as_flag("common_random_numbers", self.common_random_numbers)
        paired = paired or self.pools is not None
        direction = "maximize" if is_maximizing(self.direction) else "minimize"
        if self.goal is not None:
            direction = self.goal.direction
            delta = self.goal.delta_of(self.goal.target)
        vars(self).update(direction=direction, delta=delta, common_random_numbers=paired)

    @property
    def whole_goal(self) -> Goal:
        """The goal, or the one that `direction` and `delta` are short for."""
        return self.goal or Goal(direction=self.direction, delta=self.delta)

    @property
    def pairing(self) -> dict[str, bool]:
        """The argument that asks for pairing, or nothing. A file has it only where it is set, and
        a model that cannot pair does not take it."""
        return {"common_random_numbers": True} if self.common_random_numbers else {}

    def for_model(self, outcome: str) -> dict[str, object]:
        """The arguments of the model of one of the goal's outcomes."""
        noise = self.noise_variance
        return {
            "noise_variance": (noise if isinstance(noise, dict) else {UNNAMED: noise}).get(outcome),
            "maximize": self.whole_goal.prefers_more(outcome),
            **self.pairing,
        }

    def for_storage(self) -> dict[str, object]:
        """The settings of a file, but for the space, the model, the rule, goal and pools."""
        return {
            "direction": self.direction,
            "noise_variance": self.noise_variance,
            "initial": None if self.initial is None else int(self.initial),
            "delta": self.delta,
            "seed": self.seed,
            "automatic": [part for part in PARTS if getattr(self, part) == "auto"],
            **self.pairing,
            **({} if self.sample_cost is None else {"sample_cost": self.sample_cost}),
        }

    def with_automatic(self, parts: Collection[str]) -> Self:
        """The same, with "auto" for some of the `PARTS`."""
        return replace(
            self,
            model="auto" if "model" in parts else self.model,
            acquisition="auto" if "acquisition" in parts else self.acquisition,
        )


def read_noise(space: Space, given: object, goal: Goal | None) -> Noises:
    """The argument `noise_variance` of a single study, as plain data."""
    is_unnamed = goal is None or goal.simulated == (UNNAMED,)
    if goal is not None and not is_unnamed:
        _check_names(space, given, goal.simulated)
    noises: dict[str, KnownNoise] = {}
    for name, own in for_each_outcome("noise_variance", given, goal).items():
        grid = space.read_grid("noise_variance", own)
        noises[name] = grid[0, 0].item() if is_number(own) else grid.tolist()
    # A bare value in a file would be read back as that of every outcome.
    return noises.get(UNNAMED) if is_unnamed else noises or None


def each_noise(noises: Noises, change: Callable[[str, KnownNoise], KnownNoise]) -> Noises:
    """`change(outcome, noise)` of each."""
    if isinstance(noises, dict):
        return {name: change(name, noise) for name, noise in noises.items()}
    return change(UNNAMED, noises)


def grown_noises(before: Space, space: Space, old: Noises, given: object) -> Noises:
    """Those of a study whose space has grown. `given` may be a dict by outcome."""
    if isinstance(old, dict):
        _check_names(space, given, old)
    if isinstance(old, dict) and isinstance(given, Mapping) and not given.keys().isdisjoint(old):
        by_outcome = {as_option("noise_variance", name, old): own for name, own in given.items()}
        return each_noise(old, lambda name, x: grown_noise(before, space, x, by_outcome.get(name)))
    return each_noise(old, lambda _, noise: grown_noise(before, space, noise, given))


def _check_names(space: Space, given: object, outcomes: Collection[str]) -> None:
    """A dict of noise that names no arm or context is meant to be by outcome."""
    if not isinstance(given, Mapping):
        return
    if not any(axis.candidates(key) for key in given for axis in space.axes):
        for key in given:
            as_option("noise_variance", key, outcomes)
