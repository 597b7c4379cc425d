"""The ask-tell loop on indices, for one study or a batch. Labels and trials live above it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch

from botorch_crs._utils.batching import Index
from botorch_crs._utils.checks import as_bounded, as_integer, is_maximizing
from botorch_crs._utils.seeds import derive
from botorch_crs.acquisition import Rule
from botorch_crs.beliefs import Belief
from botorch_crs.models import GridModel
from botorch_crs.space.space import Space, without_pairs
from botorch_crs.study import registry
from botorch_crs.study.initial import InitialDesign

# Children of a study's seed.
DESIGN_STREAM, RULE_STREAM, TRIAL_STREAM = range(3)

Checkpoints = dict[str, dict[str, Any]]
"""What the "model" and the "acquisition" have learned. A part that is missing starts afresh."""


class Loop:
    """A model, a rule, and the initial design that comes before the rule.

    Args:
        replications: The numbers of a batch's studies, or None for a single study.
        space, model, acquisition, direction, noise_variance, initial, delta, seed: As for `Study`.

    Attributes:
        factories: The classes that `model` and `acquisition` stand for, with their options.
        set_aside: The pairs that are no longer sampled.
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
        self.space = self._sampled_space = space
        self.delta = as_bounded("delta", delta, allow_low=True)
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._failures: Mapping[tuple[int, int], int] = {}
        self._model_options = {
            "noise_variance": noise_variance,
            "maximize": is_maximizing(direction),
            "batch_shape": () if replications is None else (len(replications),),
        }
        self._rule_seed = derive(derive(seed, RULE_STREAM), replications[0] if replications else 0)
        self.factories: dict[str, Any] = {"model": registry.resolve_model(model, space)}
        self.model = self._new_model()
        self.factories["acquisition"] = registry.resolve_rule(acquisition, self.model)
        self.rule = self._new_rule()

        sizes = self.model.initial_per_pair, self.model.initial_per_arm
        if initial is not None:
            sizes = as_integer("initial", initial), 0
        numbers = torch.tensor(0 if replications is None else replications, device=space.device)
        self._design = InitialDesign(*sizes, derive(derive(seed, DESIGN_STREAM), numbers))
        self._expected: Belief | None = None
        self._model_checkpoint: tuple[Any, dict[str, Any]] = None, {}

    def initial_left(self, pending: Collection[tuple[Index, Index]] = ()) -> int:
        """How many samples of the initial design are neither taken nor pending."""
        if self._design.left is not None:
            return self._design.left
        count = self.model.statistics.count.view(-1, *self.space.shape)[0]
        if self.model.batch_shape:
            pending = [(arm.flatten()[0], context.flatten()[0]) for arm, context in pending]
        return self._design.plan(count, self._sampled_space.feasible, pending, self._failures)

    def next_pair(
        self, step: int, pending: Collection[tuple[Index, Index]] = ()
    ) -> tuple[Index, Index]:
        """The `(arm, context)` of sample number `step`, which the caller must treat as pending."""
        if self.initial_left(pending):
            return self._design.take()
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

    def add(self, observations: Sequence[tuple[int, int, float]]) -> None:
        """Record `(arm, context, value)` that `next_pair` did not give."""
        self.model.observe_all(observations)
        self._design.left = self._expected = None

    def note_failures(
        self, counts: Mapping[tuple[int, int], int], set_aside: frozenset[tuple[int, int]]
    ) -> None:
        """Take the failures so far, by pair, and the pairs to sample no more."""
        self._failures, self._expected = counts, None
        self._design.note_failure()
        if set_aside != self.set_aside:
            self.set_aside, self._design.left = set_aside, None
            self._sampled_space = without_pairs(self.space, set_aside)
            self.rule = self._new_rule(self.rule.checkpoint())

    def checkpoints(self) -> Checkpoints:
        """Plain data from which, with the observations, `restore` repeats every decision."""
        if (key := self.model.checkpoint_key) != self._model_checkpoint[0]:
            self._model_checkpoint = key, self.model.checkpoint()
        return {"model": self._model_checkpoint[1], "acquisition": self.rule.checkpoint()}

    def restore(
        self, checkpoints: Checkpoints, observations: Sequence[tuple[int, int, float]]
    ) -> None:
        """Start again from `checkpoints` and the `(arm, context, value)` in the order told."""
        model = self._new_model()
        if "model" in checkpoints:
            model.restore(checkpoints["model"], observations)
        else:
            model.observe_all(observations)
        self.model, self._model_checkpoint = model, (None, {})
        self.set_aside, self._sampled_space = frozenset(), self.space
        self.rule = self._new_rule(checkpoints.get("acquisition"))
        self._design.left = self._expected = None

    def _new_model(self) -> GridModel:
        return registry.build(self.factories["model"], self.space, **self._model_options)

    def _new_rule(self, checkpoint: dict[str, Any] | None = None) -> Rule:
        factory, space = self.factories["acquisition"], self._sampled_space
        rule = registry.build(factory, self.model, space, delta=self.delta, seed=self._rule_seed)
        if checkpoint:
            rule.restore(checkpoint)
        return rule
