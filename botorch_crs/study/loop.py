"""The driver of `Study` and `replicate`: the ask-tell loop on indices, for one study or a batch."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.acquisition import Rule
from botorch_crs.acquisition.doubt_reduction import DoubtReduction
from botorch_crs.beliefs import Belief
from botorch_crs.goals.comparisons import levels_are_most_in_doubt
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.goal_belief import GoalBelief, belief_about
from botorch_crs.goals.question import Question
from botorch_crs.models import GridModel
from botorch_crs.observations.log import Json
from botorch_crs.observations.observation import Observation
from botorch_crs.results.findings import Findings
from botorch_crs.space.narrowing import only_context, without_pairs
from botorch_crs.space.space import Space
from botorch_crs.study import registry
from botorch_crs.study.confirmation import Confirmations
from botorch_crs.study.initial import InitialDesign, InitialSizes
from botorch_crs.study.options import Noises, Options
from botorch_crs.study.outcome_models import OutcomeModels
from botorch_crs.study.pools import Pools, grown_pools
from botorch_crs.study.prices import SampleCost, grown_sample_cost, in_space, price_table
from botorch_crs.study.provable import check_provable
from botorch_crs.study.registry import Choice, Factories
from botorch_crs.study.stopping import Look, next_look, snapshot

_LARGEST_DESIGN = 10**7  # Samples. Their order is held in memory.
_ENDLESS = 2**40  # Samples.

Pending = Collection[tuple[Index, ...]]
"""The trials under way: each `(arm, context)`, or `(arm, context, size)`."""

Checkpoints = dict[str, dict[str, Json]]
"""What the model and the rule have learned, by their `PARTS`. One that is missing starts afresh."""


Alone = bool | Tensor
"""Whether a paired study's sample gets random numbers of its own; in a batch, perhaps by study."""

Sizer = Callable[[Index, Index, int, Alone], int]
"""As the initial design's, given also whether the trial runs alone."""


class Decision(NamedTuple):
    """What to run next."""

    arm: Index
    context: Index
    size: int
    alone: Alone


class _ModelCheckpoint(NamedTuple):
    """A model's checkpoint, which holds for as long as its `checkpoint_key` is this `key`."""

    key: object
    state: dict[str, Json]


class Loop:
    """A model per outcome, a rule, and the initial design that comes before the rule.

    Args:
        replications: The numbers of a batch's studies, or None for a single study.
        space, model, acquisition, direction, noise_variance, initial, delta, common_random_numbers,
            goal, seed: As for `Study`. A goal overrides `direction` and `delta`.
        sample_cost, pools: As in `Options`.

    Attributes:
        options: Those arguments, as one value.
        question: The goal on the space.
        factories: What `model` and `acquisition` stand for on this space.
        initial_sizes: What the initial design takes.
        set_aside: The pairs that are no longer sampled.
        items_left: With pools, those of each pair, `K x C`. A study's ledger keeps it up to date.
    """

    def __init__(
        self,
        space: Space,
        *,
        seed: int,
        model: Choice = "auto",
        acquisition: Choice = "auto",
        direction: str = "maximize",
        noise_variance: Noises | Tensor = None,
        initial: int | None = None,
        delta: float = 0.0,
        common_random_numbers: bool = False,
        goal: Goal | None = None,
        sample_cost: SampleCost = None,
        pools: Pools | None = None,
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
            goal=goal,
            sample_cost=sample_cost,
            pools=pools,
        )
        self.space = space
        self.items_left: Tensor | None = None
        self._prices: Tensor | None = None
        self.question = Question.of(self.options.whole_goal, space)
        if self.question.goal.guarantee is not None:
            check_provable(self.question, pools)
        self.set_aside: frozenset[tuple[int, int]] = frozenset()
        self._sampled_space = self.question.space
        self._failures: Mapping[tuple[int, int], int] = {}
        self._batch_shape = () if replications is None else (len(replications),)
        self._rule_seed = derive(derive(seed, Purpose.RULE), replications[0] if replications else 0)

        paired = self.options.common_random_numbers
        model_factory = registry.resolve_model(model, space, paired, has_goal=goal is not None)
        self.models = self._new_models(model_factory, self.options)
        rule_factory = registry.resolve_rule(acquisition, self.model, self.question.goal)
        self.factories = Factories(model_factory, rule_factory)
        self.restore_rule()

        self.initial_sizes = self._initial_sizes()
        numbers = torch.tensor(0 if replications is None else replications, device=space.device)
        keys = derive(derive(seed, Purpose.DESIGN), numbers)
        in_step = paired and not self.always_alone
        self._design = InitialDesign(self.initial_sizes, in_step, keys)
        self._expected: Belief | None = None  # The belief with the pending samples in view.
        self._model_checkpoint = _ModelCheckpoint(None, {})

    @property
    def model(self) -> GridModel:
        """The first of `models`. It speaks for all in what depends only on their kind."""
        return self.models.first

    @property
    def delta(self) -> float:
        """The difference that does not matter."""
        return self.options.delta

    def initial_left(self, pending: Pending = ()) -> int:
        """How many samples of the initial design are neither taken nor pending."""
        if self._design.left is not None:
            return self._design.left
        count = self.models.least_count
        count = count.view(-1, *count.shape[-2:])[0]
        if self.model.batch_shape:
            pending = [(arm.flatten()[0], context.flatten()[0]) for arm, context in pending]
        return self._design.plan(count, self._room, pending, self._failures)

    def initial_unobserved(self) -> int:
        """How many samples of a single study's initial design have no outcome yet."""
        if self._needs_no_replicates:
            return 0
        return self._design.lacking(self.models.least_count, self._room)

    def belief_for_rules(self) -> Belief:
        """What the rule sees, before any pending samples."""
        beliefs = {name: model.belief_for_rules for name, model in self.models.by_name.items()}
        question = (
            self.question if not self.set_aside else self.question.within(self._sampled_space)
        )
        return belief_about(question, beliefs, self.models.signs)

    def next_trial(
        self, step: int, pending: Pending = (), size_of: Sizer | None = None
    ) -> Decision:
        """Sample number `step`, which the caller must treat as pending. A single study may give it
        a size other than 1."""
        size_of = size_of or (lambda *_: 1)
        if self.initial_left(pending) and not self._confirmations.has_queue:
            alone: Alone = self.always_alone
            taken = self._design.take(lambda arm, context, n: size_of(arm, context, n, alone))
            return Decision(*taken, alone)
        if pending and self._expected is None:
            self._expected = self.belief_for_rules().expecting(pending)
        belief = cast(Belief, self._expected) if pending else self.belief_for_rules()
        arm, context = self.decide(self.rule, belief, step)
        arm, context = self._confirming(belief, pending, arm, context)
        alone = self.runs_alone(belief, context)
        size = size_of(arm, context, 0, alone)
        if pending:
            belief.expect(arm, context, size)
        return Decision(arm, context, size, alone)

    def decide(self, rule: Rule, belief: Belief, step: int) -> tuple[Index, Index]:
        """A rule's choice, among the pairs that have items left."""
        if self.items_left is None:
            return rule.decide(belief, step)
        return rule.decide_among(belief, step, self.items_left > 0)

    @property
    def is_exhausted(self) -> bool:
        """Whether no pair that matters has an item left."""
        return (
            self.items_left is not None and not self._room[:, self.question.space.weights > 0].any()
        )

    def take_prices(self, prices: Tensor) -> None:
        """Give the rule the `prices` of an `Account`, if they are new."""
        if prices is not self._prices:
            self._prices = prices
            self._tell_prices(self.rule)

    @property
    def always_alone(self) -> bool:
        """Whether the study is paired, but its goal has no use for that."""
        return self._may_run_alone and not self.question.goal.rests_on_differences

    def runs_alone(self, belief: Belief, context: Index) -> Alone:
        """Whether the rule's next trial in a context gets random numbers of its own.

        A stream that other arms have run repeats their luck. That cancels in a difference, but says
        next to nothing new about a level.
        """
        if self.always_alone:
            return True
        if not (self._may_run_alone and self.question.goal.rests_on_levels):
            return False
        return levels_are_most_in_doubt(cast(GoalBelief, belief), context)

    def next_initial(self, count: int, pending: Pending) -> tuple[list[int], list[int]]:
        """The arms and contexts of up to `count` next trials within the initial design."""
        return self._design.take_many(count) if self.initial_left(pending) else ([], [])

    def observe(self, *observations: Observation) -> None:
        """Record the outcomes of pairs that `next_trial` gave."""
        self.models.record(observations)
        self._expected = None
        self._confirmations.note(self.models, observations)
        self._design.note_agreement(self._confirmations.all_agree)

    def add(self, observations: Sequence[Observation]) -> None:
        """Record observations that `next_trial` did not give."""
        self.observe(*observations)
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
            self._sampled_space = without_pairs(self.question.space, set_aside)
            self.restore_rule(self.rule.checkpoint() | self._confirmations.checkpoint())

    def findings(self, selection: str = "mean") -> Findings:
        """What the models would select."""
        question = self.question.within(self.selectable_space())
        return Findings.of(question, snapshot(self.models.by_name), selection)

    def models_for(
        self, goal: Goal, observations: Sequence[Observation], points: Tensor | None
    ) -> dict[str, GridModel]:
        """Those of another goal: copies of this one's where they serve, and otherwise new ones.

        Args:
            observations, points: As for `restore`.
        """
        kept = {
            name: model.fork()
            for name, model in self.models.by_name.items()
            if name in goal.simulated and (name != goal.target or model.sign == goal.sign)
        }
        lacking = [name for name in goal.simulated if name not in kept]
        if lacking:
            new = self._new_models(self.factories.model, replace(self.options, goal=goal), lacking)
            new.restore({}, observations, points)
            kept |= new.by_name
        return {name: kept[name] for name in goal.simulated}

    def look(self, *, since: int, budget_spent: bool, pending: Pending = ()) -> Look | None:
        """What a stop rule judges by, or None if this is not the time to look.

        Args:
            since: The count of samples inside the space at the last chance to stop.
        """
        is_due = budget_spent or next_look(since) <= self.model.samples_inside
        is_due = is_due or (self._confirmations.has_run_queue and not pending)
        if self._needs_no_replicates:
            is_due = True  # Any further sample would be a repeat.
        elif is_due and self.initial_left(pending):
            return None
        if not is_due or not self.model.statistics.total:
            return None
        self._confirmations.forget_queue()
        question = self.question.within(self.selectable_space())
        return Look(self.models.by_name, question, budget_spent, self._run_next)

    def selectable_space(self) -> Space:
        """Without the pairs that were set aside, except in a context that has no others."""
        return without_pairs(self.question.space, self.set_aside, keep_last=True)

    def checkpoints(self, since: Checkpoints) -> Checkpoints:
        """Plain data from which, with the observations, `restore` repeats every decision.

        Only the parts that differ from `since` are given.
        """
        key = self.models.checkpoint_key
        if key != self._model_checkpoint.key:
            self._model_checkpoint = _ModelCheckpoint(key, self.models.checkpoint())
        changed = {}
        if self._model_checkpoint.state != since.get("model"):
            changed["model"] = self._model_checkpoint.state
        rule_state = self.rule.checkpoint() | self._confirmations.checkpoint()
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
        models = self._new_models(self.factories.model, self.options)
        models.restore(checkpoints.get("model") or {}, observations, points)
        self.models = models
        self._model_checkpoint = _ModelCheckpoint(None, {})
        self._failures = {}
        self.set_aside = frozenset()
        self._sampled_space = self.question.space
        self.restore_rule(checkpoints.get("acquisition"))
        self._design.note_agreement(self._confirmations.all_agree)
        self.replan()

    def restore_rule(self, checkpoint: dict[str, Json] | None = None) -> None:
        """Make the rule anew, for the pairs that are still sampled, and the confirmations."""
        self.rule = self._tell_prices(self._new_rule(self._sampled_space))
        of_rule = dict(checkpoint or {})
        self._confirmations = Confirmations.restored(self.models, of_rule)
        if of_rule:
            self.rule.restore(of_rule)

    def rule_for(self, context: int, arms: Tensor) -> Rule:
        """A new rule that may sample only one context, and there only the `arms` (`K` booleans)."""
        return self._tell_prices(self._new_rule(only_context(self.question.space, context, arms)))

    def replan(self) -> None:
        """Take note of pending trials that `next_trial` did not give."""
        self._design.left = None
        self._expected = None

    def changed(
        self,
        space: Space,
        noise_variance: Noises,
        goal: Goal | None,
        sample_cost: SampleCost = None,
        pools: Pools | None = None,
    ) -> "Loop":
        """A new loop with the same model and rule, for a space that has grown or another goal.
        Unless they are given, it has this one's prices and pools."""
        old = self.options
        options = replace(
            old,
            model=self.factories.model,
            acquisition=self.factories.acquisition,
            noise_variance=noise_variance,
            goal=goal,
            sample_cost=sample_cost or grown_sample_cost(self.space, space, old.sample_cost, None),
            pools=pools or grown_pools(space, old.pools, None),
        )
        return Loop(space, **vars(options))

    @property
    def goal_by_position(self) -> Goal | None:
        """The goal, if one was given, with tables that rest on no labels."""
        return None if self.options.goal is None else self.question.by_position()

    @property
    def known_noise(self) -> Noises:
        """The `noise_variance` of a single study."""
        noise = self.options.noise_variance
        assert not isinstance(noise, Tensor)
        return noise

    @property
    def _may_run_alone(self) -> bool:
        return self.options.common_random_numbers and self.options.pools is None

    @property
    def _room(self) -> Tensor:
        """How many more samples each pair can take, `K x C`."""
        feasible = self._sampled_space.feasible
        return feasible * (_ENDLESS if self.items_left is None else self.items_left)

    @property
    def _needs_no_replicates(self) -> bool:
        """Whether the simulator has no noise, every pair has run, and the user wants no more."""
        if not self._confirmations.is_exact or self.options.initial is not None:
            return False
        return not self._unsampled.any()

    @property
    def _unsampled(self) -> Tensor:
        return (self.models.least_count[:, : len(self.space.contexts)] == 0) & (self._room > 0)

    def _run_next(self, pairs: Tensor) -> Tensor:
        pairs = pairs & (self._room > 0)
        self._confirmations.queue(pairs)
        return pairs

    def _confirming(
        self, belief: Belief, pending: Pending, arm: Index, context: Index
    ) -> tuple[Index, Index]:
        """The rule's choice, unless a confirmation comes first. Only the default rule is checked
        with repeats, since the published ones must decide as their papers do."""
        may_repeat = isinstance(self.rule, DoubtReduction)
        if not (self._confirmations.has_queue or (may_repeat and self._confirmations.may_repeat)):
            return arm, context
        if self._design.left:  # The queue has interrupted it.
            self._design.left = None
        allowed = self._room > 0
        for pair in pending if not self._batch_shape else ():
            allowed[pair[:2]] = False
        flat = self._confirmations.take(self.models, belief.count, allowed, may_repeat)
        contexts = allowed.shape[-1]
        if not self._batch_shape:
            return (arm, context) if flat < 0 else divmod(int(flat), contexts)
        return (flat // contexts).where(flat >= 0, arm), (flat % contexts).where(flat >= 0, context)

    def _tell_prices(self, rule: Rule) -> Rule:
        if self._prices is not None:
            rule.take_prices(in_space(self._prices))
        return rule

    def _initial_sizes(self) -> InitialSizes:
        if self.options.initial is None:
            return InitialSizes(self.model.initial_per_pair, self.model.initial_per_arm)
        most = _LARGEST_DESIGN // int(self.space.feasible.sum())
        per_pair = as_size("initial", self.options.initial, 0, max(2, most))
        return InitialSizes(per_pair, per_arm=0)

    def _new_rule(self, space: Space) -> Rule:
        factory = self.factories.acquisition
        goal = self.question.goal
        if goal.is_plain:  # A user's rule need not take a goal.
            return registry.build(
                factory, self.model, space, delta=self.delta, seed=self._rule_seed
            )
        cast(type[Rule], factory.func).check_serves(goal)
        # The space has the weights, and may be narrower. The study sees to the guarantee.
        goal = goal.replace(weights=None, guarantee=None)
        return registry.build(factory, self.models.by_name, space, goal=goal, seed=self._rule_seed)

    def _new_models(
        self, factory: functools.partial[GridModel], options: Options, outcomes: Sequence[str] = ()
    ) -> OutcomeModels:
        """For some `outcomes` of the options' goal; by default, all that are simulated."""

        def new_model(outcome: str) -> GridModel:
            arguments = options.for_model(outcome)
            model = registry.build(factory, self.space, batch_shape=self._batch_shape, **arguments)
            if options.pools is not None:
                model.take_pools(options.pools.sizes)
            if isinstance(options.sample_cost, list):
                model.take_prices(price_table(options.sample_cost, self.space))
            return model

        return OutcomeModels(outcomes or options.whole_goal.simulated, new_model)
