"""A simulator together with its true means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Grid, Numbers
from botorch_crs._utils.checks import as_bounded, as_floats, as_outcome, brief, is_maximizing
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import check_bytes
from botorch_crs.space import labels
from botorch_crs.space.axis import fresh
from botorch_crs.space.queries import read_table
from botorch_crs.space.space import Space, check_space

Label = Any
"""An arm or a context as the user wrote it. A subclass may annotate its own kind."""

Draws = tuple[Tensor, Tensor, Tensor]
"""The replications, arms and contexts of n outcomes: an index of `R x K x C` tensors."""


@dataclass(frozen=True)
class Instances:
    """The truth of R replications.

    Attributes:
        means: `R x K x C`.
        noise_variance: `R x K x C`, or None where it is not known.
    """

    means: Tensor
    noise_variance: Tensor | None = None


class Problem:
    """A simulator whose true means are known, so that selections can be scored.

    Args:
        space: The arms and contexts.
        simulate: `simulate(arm, context, rng) -> float`. Subclasses define the method instead.
        means: The true means, `K x C`; or `means(arm, context) -> float`, if they are known
            anywhere. `benchmark.replicate` then also scores on the space's population.
        direction: "maximize" or "minimize".
        delta: An arm less than this far behind the best counts as right.

    Attributes:
        noise_variance: The true noise variances, `K x C`, or None.
        settings: The `Study` arguments of the published experiment, such as `initial`.
            `benchmark.replicate` uses them unless it is given others.
    """

    _mean: Callable[[Label, Label], object] | None = None

    def __init__(
        self,
        space: Space,
        simulate: Callable[[Label, Label, np.random.Generator], object] | None,
        means: Grid | Callable[[Label, Label], object],
        *,
        direction: str = "maximize",
        delta: float = 0.0,
    ) -> None:
        self.space = check_space(space)
        if not callable(simulate) and type(self).simulate is Problem.simulate:
            raise TypeError(
                f"simulate={brief(simulate)} is not callable; give simulate(arm, context, rng)."
            )
        self._simulate = simulate
        self._mean = means if callable(means) else None
        means = self.mean_at(space.contexts) if callable(means) else means
        self.means = space.read_grid("means", means, signed=True)
        self.direction = "maximize" if is_maximizing(direction) else "minimize"
        self.delta = as_bounded("delta", delta, allow_low=True)
        self.noise_variance: Tensor | None = None
        self.settings: dict[str, Any] = {}

    def simulate(self, arm: Label, context: Label, rng: np.random.Generator) -> Numbers:
        """One noisy outcome of an arm in a context."""
        assert self._simulate is not None
        return self._simulate(arm, context, rng)

    def mean_at(self, contexts: Any) -> Tensor:
        """The true means at n contexts, `K x n`, if they are known there."""
        space = self.space
        if self._mean is None:
            indices = [space.context_index(x) for x in labels.items_of(contexts)]
            self._check_room_for_means(len(indices))
            return self.means[:, indices]
        if space.has_metric:
            axis = space.context_axis
            rows = read_table("contexts", contexts, axis).itertuples(index=False, name=None)
            contexts = list(map(axis.item_like, rows))
        contexts = list(contexts)
        self._check_room_for_means(len(contexts))
        arms = map(space.arm_at, range(len(space.arms)))
        table = [as_floats("means", [self._mean(arm, fresh(x)) for x in contexts]) for arm in arms]
        return torch.as_tensor(np.stack(table), device=space.device)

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
        return Instances(
            self.means.to(keys.device).expand(shape),
            None if noise is None else noise.to(keys.device).expand(shape),
        )

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key.

        This calls `simulate` n times. Override it where one tensor operation can do that.
        """
        _, arms, contexts = index
        space = self.space
        values = []
        for draw in torch.stack([arms, contexts, keys], -1).cpu().numpy():
            arm, context, key = draw.tolist()
            rng = np.random.default_rng(key)
            value = self.simulate(space.arm_at(arm), space.context_at(context), rng)
            values.append(as_outcome("simulate's value", value))
        return instances.means.new_tensor(values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r}, direction={self.direction!r})"

    def _check_room_for_means(self, contexts: int) -> None:
        arms = len(self.space.arms)
        fault = f"contexts has {contexts:,} items, too large a table of means for {arms:,} arms"
        check_bytes(16 * arms * contexts, fault, "Give fewer contexts at a time")
