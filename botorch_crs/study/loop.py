"""The driver of `Study` and `replicate`: the ask-tell loop on indices, for one study or a batch."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.acquisition import Rule
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.models import GridModel
from botorch_crs.observations.log import Json
from botorch_crs.observations.observation import Observation
from botorch_crs.space.growth import KnownNoise
from botorch_crs.space.narrowing import only_context, without_pairs
from botorch_crs.space.space import Space
from botorch_crs.study import registry
from botorch_crs.study.initial import InitialDesign, InitialSizes, Sizer
from botorch_crs.study.options import Options
from botorch_crs.study.registry import Choice, Factories
from botorch_crs.study.stopping import Look, confidence_of, next_look

_LARGEST_DESIGN = 10**7  # Samples. Their order is held in memory.

Pending = Collection[tuple[Index, ...]]
"""The trials under way: each `(arm, context)`, or `(arm, context, size)`."""

Checkpoints = dict[str, dict[str, Json]]
"""What the model and the rule have learned, by their `PARTS`. One that is missing starts afresh."""


class _ModelCheckpoint(NamedTuple):
    """A model's checkpoint, which holds for as long as its `checkpoint_key` is this `key`."""

    key: object
    state: dict[str, Json]


class Loop:
    """A model, a rule, and the initial design that comes before the rule.

    Args:
        replications: The numbers of a batch's studies, or None for a single study.
        space, model, acquisition, direction, noise_variance, initial, delta, common_random_numbers,
            seed: As for `Study`.

    Attributes:
        options: Those arguments, as one value.
        factories: What `model` and `acquisition` stand for on this space.
        initial_sizes: What the initial design takes.
        set_aside: The pairs that are no longer sampled.
    """

    def __init__(
        self,
        space: Space,
        *,
        seed: int,
        model: Choice = "auto",
        acquisition: Choice = "auto",
        direction: str = "maximize",
        noise_variance: KnownNoise | Tensor = None,
        initial: int | None = None,
        delta: float = 0.0,
        common_random_numbers: bool = False,
        replications: range | None = None,
    ) -> None:
        self.options = Options(
            seed=seed,
            model=model,
            acquisition=acquisition,
            direction=direction,
            noise_variance=noise_variance,
            initial=initial,
            delta=delta,
            common_random_numbers=common_random_numbers,
        )
        self.space = space
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._sampled_space = space
        self._failures: Mapping[tuple[int, int], int] = {}
        self._batch_shape = () if replications is None else (len(replications),)
        self._rule_seed = derive(derive(seed, Purpose.RULE), replications[0] if replications else 0)

        paired = self.options.common_random_numbers
        model_factory = registry.resolve_model(model, space, paired)
        self.model = self._new_model(model_factory)
        self.factories = Factories(model_factory, registry.resolve_rule(acquisition, self.model))
        self.restore_rule()

        self.initial_sizes = self._initial_sizes()
        numbers = torch.tensor(0 if replications is None else replications, device=space.device)
        keys = derive(derive(seed, Purpose.DESIGN), numbers)
        replicates = self.model.initial_replicates
        self._design = InitialDesign(self.initial_sizes, replicates, paired, keys)
        self._outside = 0  # How many of the observations are outside the space.
        self._expected: Belief | None = None  # The belief with the pending samples in view.
        self._model_checkpoint = _ModelCheckpoint(None, {})

    @property
    def delta(self) -> float:
        """The difference that does not matter."""
        return self.options.delta

    def initial_left(self, pending: Pending = ()) -> int:
        """How many samples of the initial design are neither taken nor pending."""
        if self._design.left is not None:
            return self._design.left
        count = self.model.statistics.count
        count = count.view(-1, *count.shape[-2:])[0]
        if self.model.batch_shape:
            pending = [(arm.flatten()[0], context.flatten()[0]) for arm, context in pending]
        return self._design.plan(count, self._sampled_space.feasible, pending, self._failures)

    def initial_unobserved(self) -> int:
        """How many samples of a single study's initial design have no outcome yet."""
        return self._design.lacking(self.model.statistics.count, self._sampled_space.feasible)

    def next_pair(self, step: int, pending: Pending = ()) -> tuple[Index, Index]:
        """The `(arm, context)` of sample number `step`, which the caller must treat as pending."""
        arm, context, _ = self.next_trial(step, pending, lambda *_: 1)
        return arm, context

    def next_trial(self, step: int, pending: Pending, size_of: Sizer) -> tuple[Index, Index, int]:
        """`next_pair`, and the size that a single study gives it."""
        if self.initial_left(pending):
            return self._design.take(size_of)
        if not pending:
            arm, context = self.rule.decide(self.model.belief_for_rules, step)
            return arm, context, size_of(arm, context, 0)
        if self._expected is None:
            self._expected = self.model.belief_for_rules.expecting(pending)
        arm, context = self.rule.decide(self._expected, step)
        size = size_of(arm, context, 0)
        self._expected.expect(arm, context, size)
        return arm, context, size

    def next_initial(self, count: int, pending: Pending) -> tuple[list[int], list[int]]:
        """The arms and contexts of up to `count` calls of `next_pair` within the initial design."""
        return self._design.take_many(count) if self.initial_left(pending) else ([], [])

    def observe(self, *observations: Observation) -> None:
        """Record the outcomes of pairs that `next_pair` gave."""
        if len(observations) == 1:  # Perhaps of a batch of studies.
            self.model.record(observations[0])
        else:
            self.model.record_all(observations)
        self._expected = None

    def add(self, observations: Sequence[Observation]) -> None:
        """Record observations that `next_pair` did not give."""
        self.model.record_all(observations)
        self.replan()

    def note_failures(
        self, counts: Mapping[tuple[int, int], int], set_aside: frozenset[tuple[int, int]]
    ) -> None:
        """Take the failures so far, by pair, and the pairs to sample no more."""
        self._failures = counts
        self._expected = None
        self._design.note_failure()
        if set_aside != self.set_aside:
            self.set_aside = set_aside
            self._design.left = None
            self._sampled_space = without_pairs(self.space, set_aside)
            self.restore_rule(self.rule.checkpoint())

    def confidence(self, selection: str = "mean") -> tuple[GridModel, Confidence]:
        """The model, and what it would select."""
        return confidence_of(self.model, self.selectable_space(), self.delta, selection)

    def look(self, *, since: int, budget_spent: bool, pending: Pending = ()) -> Look | None:
        """What a stop rule judges by, or None if this is not the time to look.

        Args:
            since: The count of samples inside the space at the last chance to stop.
        """
        is_due = budget_spent or next_look(since) <= self.model.samples_inside
        if not is_due or not self.model.statistics.total or self.initial_left(pending):
            return None
        return Look(self.model, self.selectable_space(), self.delta, budget_spent)

    def selectable_space(self) -> Space:
        """Without the pairs that were set aside, except in a context that has no others."""
        return without_pairs(self.space, self.set_aside, keep_last=True)

    def checkpoints(self, since: Checkpoints) -> Checkpoints:
        """Plain data from which, with the observations, `restore` repeats every decision.

        Only the parts that differ from `since` are given.
        """
        key = self.model.checkpoint_key
        if key != self._model_checkpoint.key:
            outside = {"outside": self._outside} if self._outside else {}
            self._model_checkpoint = _ModelCheckpoint(key, self.model.checkpoint() | outside)
        changed = {}
        if self._model_checkpoint.state != since.get("model"):
            changed["model"] = self._model_checkpoint.state
        rule_state = self.rule.checkpoint()
        if rule_state != since.get("acquisition"):
            changed["acquisition"] = rule_state
        return changed

    def restore(
        self,
        checkpoints: Checkpoints,
        observations: Sequence[Observation],
        points: Tensor | None = None,
    ) -> None:
        """Start again from `checkpoints` and the observations in the order told.

        Args:
            points: The features of the contexts outside the space.
        """
        model: Any = self._new_model(self.factories.model)  # Only a GP has `place`.
        self._outside = sum(observation.context < 0 for observation in observations)
        if self._outside:
            observations = model.place(points, observations)
        state = checkpoints.get("model")
        if state:
            changed = state.get("outside", 0) != self._outside
            model.restore(state | {"carried": True} if changed else state, observations)
        else:
            model.record_all(observations)
        self.model = model
        self._model_checkpoint = _ModelCheckpoint(None, {})
        self._failures = {}
        self.set_aside = frozenset()
        self._sampled_space = self.space
        self.restore_rule(checkpoints.get("acquisition"))
        self.replan()

    def restore_rule(self, checkpoint: dict[str, Json] | None = None) -> None:
        """Make the rule anew, for the pairs that are still sampled."""
        self.rule = self._new_rule(self._sampled_space)
        if checkpoint:
            self.rule.restore(checkpoint)

    def rule_for(self, context: int, arms: Tensor) -> Rule:
        """A new rule that may sample only one context, and there only the `arms` (`K` booleans)."""
        return self._new_rule(only_context(self.space, context, arms))

    def replan(self) -> None:
        """Take note of pending trials that `next_trial` did not give."""
        self._design.left = None
        self._expected = None

    def resized(self, space: Space, noise_variance: KnownNoise) -> "Loop":
        """A new loop with the same options, model and rule, on a space that has grown."""
        options = replace(
            self.options,
            model=self.factories.model,
            acquisition=self.factories.acquisition,
            noise_variance=noise_variance,
        )
        return Loop(space, **vars(options))

    @property
    def known_noise(self) -> KnownNoise:
        """The `noise_variance` of a single study."""
        noise = self.options.noise_variance
        assert not isinstance(noise, Tensor)
        return noise

    def _initial_sizes(self) -> InitialSizes:
        if self.options.initial is None:
            return InitialSizes(self.model.initial_per_pair, self.model.initial_per_arm)
        most = _LARGEST_DESIGN // int(self.space.feasible.sum())
        per_pair = as_size("initial", self.options.initial, 0, max(2, most))
        return InitialSizes(per_pair, per_arm=0)

    def _new_rule(self, space: Space) -> Rule:
        factory = self.factories.acquisition
        return registry.build(factory, self.model, space, delta=self.delta, seed=self._rule_seed)

    def _new_model(self, factory: functools.partial[GridModel]) -> GridModel:
        arguments = self.options.for_model()
        return registry.build(factory, self.space, batch_shape=self._batch_shape, **arguments)
