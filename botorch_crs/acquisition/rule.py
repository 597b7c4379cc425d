"""What every rule shares: reading a model into a belief, pending samples, and BoTorch's API."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid, Index
from botorch_crs._utils.checks import warn
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import derive, read_seed
from botorch_crs.acquisition.machinery.chooser import Chooser
from botorch_crs.acquisition.machinery.context_cache import ContextCache
from botorch_crs.acquisition.machinery.cost_models import CostModel, relative
from botorch_crs.acquisition.machinery.named_outputs import (
    Constraints,
    Models,
    as_goal,
    asks_by_functions,
    readings_for,
)
from botorch_crs.acquisition.machinery.outlook import belief_expecting
from botorch_crs.acquisition.machinery.sources import Sources
from botorch_crs.acquisition.machinery.standings import Standings
from botorch_crs.beliefs import Belief
from botorch_crs.goals.comparisons import Comparison, comparisons_of
from botorch_crs.goals.goal import NO_DELTA, Goal, check_stated_once
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.question import Question
from botorch_crs.models import GridModel
from botorch_crs.models.interop.arm_column import FIRST_COLUMN
from botorch_crs.models.interop.design_columns import ArmDim
from botorch_crs.models.interop.points import Points
from botorch_crs.models.interop.posteriors import grid_indices
from botorch_crs.results.goal_result import result_of
from botorch_crs.results.result import Record, Result
from botorch_crs.space import Space


class Rule(AcquisitionFunction):
    """Chooses the arm and context to sample next. To write a rule, override `scores`.

    Args:
        model: A model of this package, which is followed as it gets data; or any fitted BoTorch
            model, which is read now. Its outputs or tasks are the arms, or it takes the arm as an
            input. For a goal of several simulated outcomes, a dict of such models by name; a key
            that is a tuple names the outputs of one model.
        space: A `Space`, or the contexts (`C x d`).
        delta: Differences this small do not matter. The built-in rules add it to every gap.
        maximize: False if smaller is better. A model of this package knows its own direction.
        goal: The whole question, in place of `delta` and `maximize`.
        objective: As in BoTorch: an `MCAcquisitionObjective` of the model's outputs. The best arm
            is that of its best expected value. It takes no `goal` beside it.
        constraints: As in BoTorch: functions of the outputs that are at most 0 where met. They
            are the outcomes "constraint_0", "constraint_1" and so on, and the objective "value".
        cost_aware_utility: As in BoTorch: an `InverseCostWeightedUtility`, whose cost model takes
            the rows of `choices`. It gives the `prices`, and is read now.
        noise_variance: For a model of your own: the variance of a new sample, a scalar or `K x C`,
            if it is not to be read from the model. With several outcomes, it may be a dict by name.
        arm_dim: The arm's column in candidates, and in the inputs of a model of one output; by
            default 0. Give it for a multi-task model whose tasks are the contexts. A list names
            the e columns of a design: the space's arms are then the rows of e numbers to compare,
            and the model's training rows may lie anywhere.
        posterior_transform: Picks or combines the outcomes of a model that has several.
        X_pending: Samples under way, `m x (e + d)`, where e is 1 unless `arm_dim` is a list. They
            count as if they came out as predicted, and with a GP may lie off the grid.
        seed: For rules that draw at random.

    Attributes:
        space: The arms and contexts.
        generator: The source of a randomized rule's draws, seeded anew for each decision.
        randomized: Set it in a rule that draws from `generator`.
        assumes_gaussian: Clear it in a rule that needs only draws or counts.
        serves_goals: Set it in a rule that reads `comparisons`, and so serves constraints and the
            top m too.
        prices: Of a sample of each pair, in any unit, `K x C`. None if a study's are all equal.
        uses_prices: Set it in a rule that reads them. Any other says that it ignores them.

    Examples:
        >>> class LikeliestUpset(Rule):
        ...     def scores(self, belief):
        ...         mean = belief.mean.masked_fill(~self.space.feasible, -torch.inf)
        ...         top, leader = mean.max(dim=-2, keepdim=True)
        ...         z = (mean - top - self.delta) / belief.difference_variance(leader).sqrt()
        ...         upset = torch.special.ndtr(z).scatter(-2, leader, 0.0)
        ...         upset = upset.scatter(-2, leader, upset.amax(dim=-2, keepdim=True))
        ...         return self.space.weights * upset / (1 + belief.count)
        >>> from botorch_crs import Study
        >>> study = Study(Space(3, 2), acquisition=LikeliestUpset, seed=0)
        >>> study.optimize(lambda arm, context, rng: rng.normal(arm), budget=60).best
        [2, 2]
    """

    randomized: ClassVar[bool] = False
    assumes_gaussian: ClassVar[bool] = True
    serves_goals: ClassVar[bool] = False
    uses_prices: ClassVar[bool] = False
    prices: Tensor | None = None

    def __init__(
        self,
        model: Models,
        space: object,
        *,
        delta: float = NO_DELTA,
        maximize: bool | None = None,
        goal: Goal | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: Constraints | None = None,
        cost_aware_utility: CostAwareUtility | None = None,
        noise_variance: Grid | None = None,
        arm_dim: ArmDim = FIRST_COLUMN,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        seed: int | None = None,
    ) -> None:
        check_stated_once(goal, delta=delta, maximize=maximize)
        if not asks_by_functions(objective, constraints):
            readings = readings_for(model, goal, posterior_transform)
        elif goal is None:
            goal, readings = as_goal(
                model, objective, constraints, posterior_transform, delta=delta, maximize=maximize
            )
        else:
            raise ValueError(
                "objective or constraints is given beside a goal, which is the whole question; "
                "give one or the other."
            )
        if goal is not None:
            self.check_serves(goal)
        if goal is not None and goal.guarantee is not None:
            raise ValueError(
                f"goal has guarantee={goal.guarantee:g}, which rests on the order of the raw "
                "samples, and a rule sees only a model; use a Study, or leave the guarantee out."
            )
        super().__init__(next(iter(readings.values())).model)
        for reading in readings.values():
            self._check_model(reading.model)
        self._sources = Sources(readings, space, goal, delta, maximize, noise_variance, arm_dim)
        self._source = self._sources.first
        self.delta = self._sources.question.delta
        self.space: Space = self._sources.question.space
        self._chooser = Chooser(self.space)
        self._all_log_weights = self.space.weights.log()[None]
        self.generator = torch.Generator(self.space.device)
        self._seed = read_seed(seed)
        self.generator.manual_seed(self._seed)
        self._selections = 0
        self.set_X_pending(X_pending)
        self._costs: CostModel | None = None
        if cost_aware_utility is not None:
            self._read_prices(cost_aware_utility)

    @abstractmethod
    def scores(self, belief: Belief) -> Tensor:
        """The worth of one more sample of each pair, `... x K x C`. The largest is taken.

        `belief` has `mean`, `variance`, `count` and `noise` of that shape, and larger means are
        better. `belief.difference_variance(leader)` is right for correlated arms too. Change none
        of them in place. Leading dimensions are separate studies, so count from the end: arms are
        −2. Infeasible pairs are ruled out for you, but weights and `delta` are yours to apply. If
        every score is −∞, the least sampled pair is taken. With constraints or a `top`, those
        moments are the objective's, and `comparisons` has the rest. `Belief` lists its operations.

        Only the order of the scores counts, except that those below −1e50 stand for no worth. IKG,
        LEVI and KG* give the log of a gain in the outcome's units, and `DoubtReduction` the log of
        a number without units, each less the log of any price. `EqualAllocation` gives
        minus the count. The other rules give 1 to their pick, and at most 0 to the rest.
        """

    def comparisons(self, belief: Belief) -> list[Comparison]:
        """The open questions on which the selection rests, for the `belief` that `scores` gets.

        Each is a claim D ≥ 0 about the means of one `outcome`, for many pairs at once. Its `gap`
        and `variance` are the posterior moments of D, and `log_doubt` the log of the chance that
        the selection is wrong for that reason; all `... x K x C`. D is `own` times the pair's mean,
        plus `other` times that of the arm `reference` (`... x 1 x C`), plus a constant. Its
        `belief` is the one about that outcome. Where it claims nothing, the gap is ∞.
        """
        if not isinstance(belief, GoalBelief):
            goal = self._question.goal
            belief = GoalBelief(self._question, {goal.target: belief}, {goal.target: goal.sign})
        return comparisons_of(belief)

    @classmethod
    @internal
    def check_serves(cls, goal: Goal) -> None:
        """Refuse a goal that the rule has no formula for."""
        if not (goal.is_plain or cls._serves(goal)):
            kind = "constraints" if goal.constraints else f"top={goal.top}"
            dsco = "" if goal.constraints else '"dsco", '
            raise ValueError(
                f"{cls.__name__} has no formula for a goal with {kind}; use "
                f'acquisition="doubt-reduction" (DoubtReduction), "ttts-c", {dsco}or "equal". '
                "IKG takes limits that are numbers, with a simulated objective and top=1. "
                "A rule of your own sets `serves_goals`, and reads `comparisons`."
            )

    @property
    def choices(self) -> Tensor:
        """The feasible pairs, `n x (e + d)` in the model's dtype, for `optimize_acqf_discrete`."""
        arms, contexts = self.space.feasible.nonzero().unbind(-1)
        return self._source.column.join(arms, self.space.features[contexts]).to(self._source.dtype)

    def result(self, selection: str = "mean") -> Result:
        """The best arm for each context, and how sure the model is, as `Study.result` gives it.

        Pending samples play no part. A posterior that is not Gaussian counts as the normal one of
        its means and covariance.
        """
        return result_of(self._sources.findings(self._question, selection), Record())

    def select(self, q: int = 1) -> Tensor:
        """The next q pairs, `q x 2`: arm index and context index.

        Each is chosen with the earlier ones pending, and a pair may repeat. A randomized rule
        draws anew at each call.
        """
        q = as_size("q", q)
        self._selections += 1
        belief = self._pending_belief()
        if q > 1:
            belief = belief.expecting(())  # A copy, to take the batch's pending samples.
        pairs = []
        for position in range(q):
            arm, context = self.decide(belief, self._step_number(position))
            indices = [torch.as_tensor(index, device=self.space.device) for index in (arm, context)]
            pairs.append(torch.stack(indices, -1))
            if position < q - 1:
                belief.expect(arm, context)
        return torch.stack(pairs, -2)

    def forward(self, X: Tensor) -> Tensor:
        """The scores of `b x 1 x (e + d)` candidates, `b`.

        A candidate is a context's features, with the arm in the column or columns `arm_dim`.
        Infeasible pairs score −∞. A randomized rule scores the draw of its latest `select`.
        """
        arms, points, _ = self._split("X", X, candidates=True, rounding=self._samples_off_grid)
        contexts = grid_indices(self.space, points)
        self._reseed(self._step_number(0))
        belief = self._pending_belief()
        scores = self._chooser.usable(self.scores, belief)
        top = scores.amax((-2, -1))
        if (scores == top[..., None, None]).sum() > top.numel():
            # Break the tie as `select` does, in whatever order the candidates come.
            chosen = (*belief.rows, *self.decide(belief, self._step_number(0)))
            scores[chosen] = top + 1e-12 * top.abs().clamp_min(1e-288)
        return scores[..., arms, contexts]

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the samples under way, `m x (e + d)`."""
        if X_pending is not None:
            pending = self._split("X_pending", X_pending, rounding=self._sources.reach_off_grid)
            if not self._sources.reach_off_grid:
                grid_indices(self.space, pending.features, "X_pending")
            X_pending = X_pending.detach().reshape(-1, X_pending.shape[-1]).clone()
        self.X_pending = X_pending  # type: ignore[assignment]

    @internal
    def decide(self, belief: Belief, step: int) -> tuple[Index, Index]:
        """The next `(arm, context)` of each study. `step` fixes a randomized rule's draws."""
        if self.randomized:
            self._reseed(step)
        shortcut = getattr(self.scores, "shortcut", None)
        if shortcut:
            return shortcut(self, belief)
        return self._chooser.highest(self.scores, belief)

    @internal
    def decide_among(self, belief: Belief, step: int, is_open: Tensor) -> tuple[Index, Index]:
        """`decide` for a single study, in which only some pairs (`K x C`) can take a sample."""
        arm, context = self.decide(belief, step)
        if is_open[arm, context]:
            return arm, context
        self._reseed(step)
        return self._chooser.highest_open(self.scores, belief, ~is_open)

    @internal
    def take_prices(self, prices: Tensor) -> None:
        """Those of a sample, `... x K x C`, in any unit."""
        if self.uses_prices:
            self.prices = relative(prices, self.space.feasible)
            self._chooser.cache = ContextCache()

    @internal
    def warn_if_prices_are_ignored(self) -> None:
        """For whoever has just been given some."""
        if not self.uses_prices:
            warn(
                f"{type(self).__name__} ignores prices when it chooses a sample. To spend less, "
                'use acquisition="doubt-reduction" (DoubtReduction), an OCBA rule or a knowledge '
                "gradient. A rule of your own sets `uses_prices`, and reads `prices`."
            )

    @internal
    def checkpoint(self) -> dict[str, Any]:
        """Plain data for whatever the rule has learned that the belief does not hold."""
        return {}

    @internal
    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take a `checkpoint` back."""

    @classmethod
    def _serves(cls, goal: Goal) -> bool:
        return cls.serves_goals

    @property
    def _question(self) -> Question:
        """With the `delta` that the rule has now, since one may be assigned."""
        return self._sources.question.with_delta(self.delta)

    def _check_model(self, model: Model) -> None:
        if self.assumes_gaussian and isinstance(model, GridModel) and not model.nearly_gaussian:
            raise ValueError(
                f"{type(self).__name__} assumes normal outcomes, and {type(model).__name__} is not "
                'Gaussian. Use acquisition="ttts-c" or "equal" with this model, or model="gp", '
                '"shared" or "independent" with this rule.'
            )

    def _standings(self, belief: Belief) -> Standings:
        return Standings.of(belief.mean, self._excluded(belief), self.delta)

    def _excluded(self, belief: Belief) -> Tensor | None:
        """The pairs that are infeasible or in a context of weight 0, if there are any."""
        return belief.on_own_contexts(self._chooser.excluded)

    def _log_weights(self, belief: Belief) -> Tensor:
        """The logs of the contexts' weights, `1 x C`."""
        return belief.on_own_contexts(self._all_log_weights)

    @torch.no_grad()
    def _read_prices(self, utility: CostAwareUtility) -> None:
        self._costs = CostModel(utility, self.choices)
        prices = torch.ones_like(self.space.feasible, dtype=torch.float64)
        prices[self.space.feasible] = self._costs.of_choices.exp()
        self.warn_if_prices_are_ignored()
        self.prices = prices if self.uses_prices else None

    def _prices(self, belief: Belief) -> Tensor | float:
        """`prices`, or 1."""
        return 1.0 if self.prices is None else belief.on_own_contexts(self.prices)

    def _per_price(self, log_values: Tensor, belief: Belief) -> Tensor:
        """The logs of the samples' values, as those of their values for money."""
        prices = self._prices(belief)
        return log_values - prices.log() if isinstance(prices, Tensor) else log_values

    def _reseed(self, step: int) -> None:
        self.generator.manual_seed(derive(self._seed, step))

    def _step_number(self, position: int) -> int:
        """Numbers the draws of a batch's pair, so that `select` and `forward` agree on them."""
        pending = 0 if self.X_pending is None else len(self.X_pending)
        return derive(max(1, self._selections), self._sources.observed + pending + position)

    def _pending(self) -> Points:
        rows = self.choices[:0] if self.X_pending is None else self.X_pending
        return self._split("X_pending", rows, rounding=True)

    def _pending_belief(self) -> Belief:
        if self.X_pending is None:
            return self._sources.belief(self._question)
        pending = self._pending()
        if not self._source.on_grid(pending).all():
            return self._sources.belief(self._question, partial(belief_expecting, pending=pending))
        contexts, _ = self.space.locate(pending.features)
        pairs = zip(pending.arms.tolist(), contexts.tolist(), strict=True)
        return self._sources.belief(self._question).expecting(pairs)

    @property
    def _samples_off_grid(self) -> bool:
        """Whether a candidate may lie between the contexts, or between the arms."""
        return False

    def _split(self, name: str, X: Tensor, *, rounding: bool, candidates: bool = False) -> Points:
        """The rows as samples, without the q-dimension for candidates.

        Args:
            rounding: Whether a row between arms is given the nearest, and not refused.
        """
        column = self._source.column
        width = len(column.positions) + self.space.features.shape[-1]
        shape = tuple(X.shape) if isinstance(X, Tensor) else ()
        if len(shape) < 2 or shape[-1] != width or (candidates and shape[-2] != 1):
            found = (
                f"has shape {shape}" if isinstance(X, Tensor) else f"has type {type(X).__name__}"
            )
            raise ValueError(
                f"{name} {found}; give a tensor of {'b x 1' if candidates else 'm'} x "
                f"{width}: the context's features, with {column.described}."
            )
        X = X.to(self.space.features)
        if not candidates:
            X = X.reshape(-1, width)
        elif X.ndim > 2:
            X = X[..., 0, :]
        if not X.isfinite().all():
            raise ValueError(f"{name} contains NaN or infinity; give finite numbers.")
        arms = column.arms(X, name, rounding=rounding)
        return Points(arms, self._source.unrounded(column.features(X)), column.designs(X))
