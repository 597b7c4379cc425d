"""The ask-tell loop on indices, for one study or a batch. Labels and trials live above it."""

from collections.abc import Collection
from typing import Any

import torch

from botorch_crs.acquisition import Rule
from botorch_crs.beliefs import Belief
from botorch_crs.checks import as_bounded, as_integer, is_maximizing
from botorch_crs.grids import Index
from botorch_crs.models import GridModel
from botorch_crs.seeds import derive
from botorch_crs.space import Space
from botorch_crs.study import registry
from botorch_crs.study.initial import missing_samples

# Children of a study's seed.
DESIGN_STREAM, RULE_STREAM, TRIAL_STREAM = range(3)


class Loop:
    """A model, a rule, and the initial design that comes before the rule.

    Args:
        replications: The numbers of a batch's studies, or None for a single study.
        space, model, acquisition, direction, noise_variance, initial, delta, seed: As for `Study`.
    """

    def __init__(
        self,
        space: Space,
        *,
        seed: int,
        model: Any = "auto",
        acquisition: Any = "auto",
        direction: str = "maximize",
        noise_variance: Any = None,
        initial: int | None = None,
        delta: float = 0.0,
        replications: range | None = None,
    ) -> None:
        self.space = space
        self.delta = as_bounded("delta", delta, allow_low=True)
        self.model: GridModel = registry.build(
            registry.resolve_model(model, space),
            space,
            noise_variance=noise_variance,
            maximize=is_maximizing(direction),
            batch_shape=() if replications is None else (len(replications),),
        )
        rule_seed = derive(derive(seed, RULE_STREAM), replications[0] if replications else 0)
        rule = registry.resolve_rule(acquisition, self.model)
        self.rule: Rule = registry.build(rule, self.model, space, delta=self.delta, seed=rule_seed)

        self._design = self.model.initial_per_pair, self.model.initial_per_arm
        if initial is not None:
            self._design = as_integer("initial", initial), 0
        numbers = torch.tensor(0 if replications is None else replications, device=space.device)
        self._design_keys = derive(derive(seed, DESIGN_STREAM), numbers)
        self._queue: list[tuple[Index, Index]] | None = None
        self._expected: Belief | None = None

    def initial_left(self, pending: Collection[tuple[Index, Index]] = ()) -> int:
        """How many samples of the initial design are neither taken nor pending."""
        if self._queue is None:
            count = (
                self.model.statistics.count.flatten(0, -3)[0]
                if self.model.batch_shape
                else self.model.statistics.count
            )
            count = count.clone()
            for pair in pending:
                count[pair] += 1
            pairs = missing_samples(count, self.space.feasible, *self._design, self._design_keys)
            arms, contexts = (x.unbind(-1) if x.ndim > 1 else x.tolist() for x in pairs)
            self._queue = list(zip(arms, contexts, strict=True))[::-1]
        return len(self._queue)

    def next_pair(
        self, step: int, pending: Collection[tuple[Index, Index]] = ()
    ) -> tuple[Index, Index]:
        """The `(arm, context)` of sample number `step`, which the caller must treat as pending."""
        if self.initial_left(pending):
            assert self._queue is not None
            return self._queue.pop()
        if not pending:
            return self.rule.decide(self.model.belief, step)
        if self._expected is None:
            self._expected = self.model.belief.expecting(pending)
        pair = self.rule.decide(self._expected, step)
        self._expected.expect(*pair)
        return pair

    def observe(self, arm: Index, context: Index, value: Any) -> None:
        """Record the outcome of a pair that `next_pair` gave."""
        self.model.observe(arm, context, value)
        self._expected = None

    def replan(self) -> None:
        """Take note that data were added, or that a pending sample will not come."""
        self._queue = self._expected = None
