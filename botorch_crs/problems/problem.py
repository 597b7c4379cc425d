"""A simulator together with its true means."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.checks import as_bounded, as_floats, as_outcome, brief, is_maximizing
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import check_bytes
from botorch_crs.goals.goal import MAXIMIZE, NO_DELTA, Goal, check_stated_once
from botorch_crs.goals.question import Question
from botorch_crs.observations.named_input import outcomes_in
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.space import labels
from botorch_crs.space.axis import fresh
from botorch_crs.space.queries import read_table
from botorch_crs.space.space import Space, check_space

_OUTPUT = "simulate's value"

Label = Any
"""An arm or a context as the user wrote it. A subclass may annotate its own kind."""

Draws = tuple[Tensor, Tensor, Tensor]
"""The replications, arms and contexts of n outcomes: an index of `R x K x C` tensors."""


@dataclass(frozen=True)
class Instances:
    """The truth of R replications.

    Attributes:
        means: `R x K x C`; of several outcomes, the objective's.
        noise_variance: `R x K x C`, or None where it is not known.
        named_means: Those of each simulated outcome, if they have names.
    """

    means: Tensor
    noise_variance: Tensor | None = None
    named_means: Mapping[str, Tensor] | None = None

    @property
    def by_name(self) -> Mapping[str, Tensor]:
        """The means of each simulated outcome."""
        return self.named_means or {UNNAMED: self.means}


class Problem:
    """A simulator whose true means are known, so that selections can be scored.

    Args:
        space: The arms and contexts.
        simulate: `simulate(arm, context, rng)`, as for `Study.optimize`. Subclasses define the
            method instead.
        means: The true means, `K x C`; or `means(arm, context) -> float`, if they are known
            anywhere. `benchmark.replicate` then also scores on the space's population. For a goal
            with names, a dict of such tables by outcome, or a function that returns a dict.
        direction: "maximize" or "minimize".
        delta: An arm less than this far behind the best counts as right.
        goal: The whole question, in place of those two.

    Attributes:
        means: The objective's true means, `K x C`.
        noise_variance: The true noise variances, `K x C`, or None.
        settings: The `Study` arguments of the published experiment, such as `initial`.
            `benchmark.replicate` uses them unless it is given others.
    """

    _mean: Callable[[Label, Label], object] | None = None
    _named_means: Mapping[str, Tensor] | None = None
    stated_goal: Goal | None = None

    def __init__(
        self,
        space: Space,
        simulate: Callable[[Label, Label, np.random.Generator], object] | None,
        means: Grid | Callable[[Label, Label], object],
        *,
        direction: str = MAXIMIZE,
        delta: float = NO_DELTA,
        goal: Goal | None = None,
    ) -> None:
        self.space = check_space(space)
        check_stated_once(goal, direction=direction, delta=delta)
        if goal is not None:
            direction = goal.direction
            delta = goal.delta_of(goal.target)
        self.stated_goal = goal
        if not callable(simulate) and type(self).simulate is Problem.simulate:
            raise TypeError(
                f"simulate={brief(simulate)} is not callable; give simulate(arm, context, rng)."
            )
        self._simulate = simulate
        self._mean = means if callable(means) else None
        if goal is None or goal.simulated == (UNNAMED,) == goal.outcomes[:1]:
            means = self.mean_at(space.contexts) if callable(means) else means
            self.means = space.read_grid("means", means, signed=True)
        else:
            self._take_named_means(goal, means)
        self.direction = "maximize" if is_maximizing(direction) else "minimize"
        self.delta = as_bounded("delta", delta, allow_low=True)
        self.noise_variance: Tensor | None = None
        self.settings: dict[str, Any] = {}

    @property
    def goal(self) -> Goal:
        """The goal, or the one that `direction` and `delta` are short for."""
        return self.stated_goal or Goal(direction=self.direction, delta=self.delta)

    @property
    def outcome_means(self) -> Mapping[str, Tensor]:
        """The true means of each simulated outcome, `K x C`."""
        return self._named_means or {UNNAMED: self.means}

    def simulate(self, arm: Label, context: Label, rng: np.random.Generator) -> Any:
        """One noisy outcome of an arm in a context, or several by name."""
        assert self._simulate is not None
        return self._simulate(arm, context, rng)

    def mean_at(self, contexts: Any) -> Tensor:
        """The objective's true means at n contexts, `K x n`, if they are known there."""
        space = self.space
        if self._mean is None:
            indices = [space.context_index(x) for x in labels.items_of(contexts)]
            self._check_room_for_means(len(indices))
            return self.means[:, indices]
        if self._named_means is None:
            return self._means_by_function(contexts, (UNNAMED,))[UNNAMED]
        question = Question.of(self.goal, space)
        known = question.known_at(space.locate(space.features_of(contexts))[0])
        return (self.outcome_means_at(contexts) | known)[question.goal.target]

    @internal
    def outcome_means_at(self, contexts: Any) -> dict[str, Tensor]:
        """Those of each simulated outcome, at n members of the population."""
        if self._named_means is None:
            return {UNNAMED: self.mean_at(contexts)}
        return self._means_by_function(contexts, list(self._named_means))

    @property
    @internal
    def knows_its_population(self) -> bool:
        """Whether the space has a population, and `mean_at` reaches all of it."""
        anywhere = self._mean is not None or type(self).mean_at is not Problem.mean_at
        return self.space.population is not None and anywhere

    def instances(self, keys: Tensor) -> Instances:
        """The truth of R replications, one for each of the `R` integer keys."""
        shape = (len(keys), *self.means.shape)
        noise = self.noise_variance
        named = self._named_means
        return Instances(
            self.means.to(keys.device).expand(shape),
            None if noise is None else noise.to(keys.device).expand(shape),
            named and {name: means.to(keys.device).expand(shape) for name, means in named.items()},
        )

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Any:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key: a tensor,
        or a dict of them by name.

        This calls `simulate` n times. Override it where one tensor operation can do that.
        """
        _, arms, contexts = index
        space = self.space
        values: dict[str, list[float]] = {name: [] for name in instances.by_name}
        for draw in torch.stack([arms, contexts, keys], -1).cpu().numpy():
            arm, context, key = draw.tolist()
            rng = np.random.default_rng(key)
            output = self.simulate(space.arm_at(arm), space.context_at(context), rng)
            parts = outcomes_in(_OUTPUT, output, list(values))
            for name, own in values.items():
                own.append(as_outcome(_OUTPUT, parts[name]))
        tensors = {name: instances.means.new_tensor(own) for name, own in values.items()}
        return tensors if instances.named_means else tensors[UNNAMED]

    def __repr__(self) -> str:
        asked = f"goal={self.goal!r}" if self.stated_goal else f"direction={self.direction!r}"
        return f"{type(self).__name__}({self.space!r}, {asked})"

    def _take_named_means(self, goal: Goal, means: object) -> None:
        space = self.space
        known = Question.of(goal, space).known
        if callable(means):
            means = self._means_by_function(space.contexts, goal.simulated)
        tables = outcomes_in("means", means, goal.simulated).items()
        named = {name: space.read_grid(f"means[{name!r}]", x, signed=True) for name, x in tables}
        self.means = (named | dict(known))[goal.target].expand(space.shape).clone()
        self._named_means = named

    def _means_by_function(self, contexts: Any, needed: Sequence[str]) -> dict[str, Tensor]:
        """The function of the means at n contexts, `K x n` for each outcome that it gives."""
        assert self._mean is not None
        space = self.space
        if space.has_metric:
            axis = space.context_axis
            rows = read_table("contexts", contexts, axis).itertuples(index=False, name=None)
            contexts = list(map(axis.item_like, rows))
        contexts = list(contexts)
        self._check_room_for_means(len(contexts))
        tables: defaultdict[str, list[np.ndarray]] = defaultdict(list)
        for arm in map(space.arm_at, range(len(space.arms))):
            row = [self._mean(arm, fresh(context)) for context in contexts]
            for name, cells in outcomes_in("means", row, needed).items():
                tables[name].append(as_floats("means", cells))
        return {
            name: torch.as_tensor(np.stack(x), device=space.device) for name, x in tables.items()
        }

    def _check_room_for_means(self, contexts: int) -> None:
        arms = len(self.space.arms)
        fault = f"contexts has {contexts:,} items, too large a table of means for {arms:,} arms"
        check_bytes(16 * arms * contexts, fault, "Give fewer contexts at a time")
