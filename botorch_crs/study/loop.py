"""The driver of `Study` and `replicate`: the ask-tell loop on indices, for one study or a batch."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.checks import as_bounded, as_flag, is_maximizing
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.acquisition import Rule
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.models import GridModel
from botorch_crs.observations.observation import Observation
from botorch_crs.space.narrowing import only_context, without_pairs
from botorch_crs.space.space import Space
from botorch_crs.study import registry
from botorch_crs.study.initial import InitialDesign, Sizer

MOST_SAMPLES = 10**8
"""The most samples that a run may be committed to in advance."""

_LARGEST_DESIGN = 10**7  # Samples. Their order is held in memory.

Pending = Collection[tuple[Index, ...]]
"""The trials under way: each `(arm, context)`, or `(arm, context, size)`."""

PARTS = ("model", "acquisition")
Checkpoints = dict[str, dict[str, Any]]
"""What each of the `PARTS` has learned. A part that is missing starts afresh."""


class Loop:
    """A model, a rule, and the initial design that comes before the rule.

    Args:
        replications: The numbers of a batch's studies, or None for a single study.
        space, model, acquisition, direction, noise_variance, initial, delta, common_random_numbers,
            seed: As for `Study`.

    Attributes:
        factories: The classes that `model` and `acquisition` stand for, with their options.
        initial_sizes: The initial design's samples per pair, and per arm.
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
        common_random_numbers: bool = False,
        replications: range | None = None,
    ) -> None:
        self.space = self._sampled_space = space
        self.delta = as_bounded("delta", delta, allow_low=True)
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._failures: Mapping[tuple[int, int], int] = {}
        self.paired = as_flag("common_random_numbers", common_random_numbers)
        self.noise_variance = noise_variance
        self._options: dict[str, Any] = {
            "seed": seed,
            "direction": direction,
            "initial": initial,
            "delta": delta,
            "common_random_numbers": self.paired,
        }
        self._model_options = {
            "noise_variance": noise_variance,
            "maximize": is_maximizing(direction),
            "batch_shape": () if replications is None else (len(replications),),
            **({"common_random_numbers": True} if self.paired else {}),
        }
        self._rule_seed = derive(derive(seed, Purpose.RULE), replications[0] if replications else 0)
        self.factories: dict[str, Any] = {
            "model": registry.resolve_model(model, space, self.paired)
        }
        self.model = self._new_model()
        self.factories["acquisition"] = registry.resolve_rule(acquisition, self.model)
        self.restore_rule()

        sizes = self.model.initial_per_pair, self.model.initial_per_arm
        if initial is not None:
            most = _LARGEST_DESIGN // int(space.feasible.sum())
            sizes = as_size("initial", initial, 0, max(2, most)), 0
        self.initial_sizes = sizes
        numbers = torch.tensor(0 if replications is None else replications, device=space.device)
        keys = derive(derive(seed, Purpose.DESIGN), numbers)
        self._design = InitialDesign(*sizes, self.model.initial_replicates, self.paired, keys)
        self._outside = 0  # How many of the observations are outside the space.
        self._expected: Belief | None = None  # The belief with the pending samples in view.
        self._model_checkpoint: tuple[Any, dict[str, Any]] = None, {}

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
        return self.next_trial(step, pending, lambda *_: 1)[:2]

    def next_trial(self, step: int, pending: Pending, size_of: Sizer) -> tuple[Index, Index, int]:
        """`next_pair`, and the size that a single study gives it."""
        if self.initial_left(pending):
            return self._design.take(size_of)
        if not pending:
            pair = self.rule.decide(self.model.belief_for_rules, step)
            return *pair, size_of(*pair, 0)
        if self._expected is None:
            self._expected = self.model.belief_for_rules.expecting(pending)
        pair = self.rule.decide(self._expected, step)
        self._expected.expect(*pair, size := size_of(*pair, 0))
        return *pair, size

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
        self._failures, self._expected = counts, None
        self._design.note_failure()
        if set_aside != self.set_aside:
            self.set_aside, self._design.left = set_aside, None
            self._sampled_space = without_pairs(self.space, set_aside)
            self.restore_rule(self.rule.checkpoint())

    def confidence(self, selection: str = "mean") -> tuple[GridModel, Confidence]:
        """The model, and what it would select.

        A single study's model is copied, because a refit that only a look has caused would change
        the run. A batch is looked at only between steps, where it would refit anyway.
        """
        model = self.model if self.model.batch_shape else self.model.fork()
        space = without_pairs(self.space, self.set_aside, keep_last=True)
        return model, Confidence(model.belief, space, self.delta, selection)

    def checkpoints(self, since: Checkpoints) -> Checkpoints:
        """Plain data from which, with the observations, `restore` repeats every decision.

        Only the parts that differ from `since` are given.
        """
        if (key := self.model.checkpoint_key) != self._model_checkpoint[0]:
            outside = {"outside": self._outside} if self._outside else {}
            self._model_checkpoint = key, self.model.checkpoint() | outside
        changed = {}
        if (state := self._model_checkpoint[1]) != since.get("model"):
            changed["model"] = state
        if (state := self.rule.checkpoint()) != since.get("acquisition"):
            changed["acquisition"] = state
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
        model: Any = self._new_model()
        self._outside = sum(observation.context < 0 for observation in observations)
        if self._outside:
            observations = model.place(points, observations)
        if state := checkpoints.get("model"):
            changed = state.get("outside", 0) != self._outside
            model.restore(state | {"carried": True} if changed else state, observations)
        else:
            model.record_all(observations)
        self.model, self._model_checkpoint = model, (None, {})
        self._failures, self.set_aside, self._sampled_space = {}, frozenset(), self.space
        self.restore_rule(checkpoints.get("acquisition"))
        self.replan()

    def restore_rule(self, checkpoint: dict[str, Any] | None = None) -> None:
        """Make the rule anew, for the pairs that are still sampled."""
        self.rule = self._new_rule(self._sampled_space)
        if checkpoint:
            self.rule.restore(checkpoint)

    def rule_for(self, context: int, arms: Tensor) -> Rule:
        """A new rule that may sample only one context, and there only the `arms` (`K` booleans)."""
        return self._new_rule(only_context(self.space, context, arms))

    def replan(self) -> None:
        """Take note of pending trials that `next_trial` did not give."""
        self._design.left = self._expected = None

    def resized(self, space: Space, noise_variance: Any) -> "Loop":
        """A new loop with the same options, on a space that has grown."""
        options = self._options | self.factories | {"noise_variance": noise_variance}
        return Loop(space, **options)

    def _new_rule(self, space: Space) -> Rule:
        options = {"delta": self.delta, "seed": self._rule_seed}
        return registry.build(self.factories["acquisition"], self.model, space, **options)

    def _new_model(self) -> GridModel:
        return registry.build(self.factories["model"], self.space, **self._model_options)
