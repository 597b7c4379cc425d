"""What every model does: take evidence, refit on a schedule, and keep a belief up to date."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self

import torch
from botorch.exceptions import OptimizationWarning
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Index, Pair
from botorch_crs._utils.checks import as_flag, as_integer, as_outcome, warn
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import as_size, check_bytes, check_memory
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.paired import PairedBelief
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.fit import FitType, GaussianFit, Plain, Refit, Solution
from botorch_crs.models.interop.module_state import StatefulModel
from botorch_crs.models.noise.agreement import seems_deterministic
from botorch_crs.models.progress import Progress
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Moments, Statistics
from botorch_crs.observations.streams import Streams
from botorch_crs.space.space import Space, check_space

_IF_TOO_LARGE = "fewer arms or contexts, or a model for each group of contexts"


class GridModel(StatefulModel, Generic[FitType]):
    """A BoTorch model of a `Space` that is told observations one at a time.

    Args:
        space: The arms and contexts.
        noise_variance: The known variance of one sample, a scalar or `K x C`. None learns it.
        maximize: False if smaller is better. The belief then holds the negated means; data and
            `posterior` keep the user's sign.
        refit_every: Observations between fits. None refits whenever the data have grown by 25%,
            or once there are 250 samples per pair, when they have doubled.
        batch_shape: The shape of a batch of separate studies.

    Attributes:
        isolates_wild_pairs: Whether a pair that is far from all others is left out of its fits.
        has_kernel: Whether it predicts at, and learns from, contexts outside the space.
        automatic_rule: The name of the rule that `acquisition="auto"` stands for.
        nearly_gaussian: Whether rules may treat the belief as normal, with its means, variances
            and noise. If not, only those that need nothing but draws or counts can be used.
    """

    automatic_rule: ClassVar[str] = "doubt-reduction"
    nearly_gaussian: ClassVar[bool] = True
    can_pair: ClassVar[bool] = False
    isolates_wild_pairs: ClassVar[bool] = False
    has_kernel = False
    _fit_type: type[FitType]

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: object = None,
        maximize: bool = True,
        refit_every: int | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        Model.__init__(self)
        self.space = check_space(space)
        self.maximize = as_flag("maximize", maximize)
        self.sign = 1.0 if maximize else -1.0
        self.refit_every = (
            None if refit_every is None else as_integer("refit_every", refit_every, 1)
        )
        batch_shape = [as_size("batch_shape", size) for size in batch_shape]
        self._check_size(batch_shape)
        self._evidence = Evidence.empty((*batch_shape, *space.shape), space.features, self.sign)
        self.noise_variance: Tensor | None = None
        if noise_variance is not None:
            self.noise_variance = self._read_grid("noise_variance", noise_variance)
        self._progress: Progress[FitType] = Progress()

    @classmethod
    @abstractmethod
    @internal
    def numbers_held(cls, arms: int, contexts: int) -> int:
        """About how many float64 one study needs at its peak."""

    @classmethod
    @internal
    def numbers_needed(cls, space: Space, *, paired: bool) -> int:
        """`numbers_held`, given the kind of contexts and whether samples are paired."""
        arms, contexts = space.shape
        return cls.numbers_held(arms, contexts) + paired * 20 * arms**2 * contexts

    @property
    def num_outputs(self) -> int:
        """K: one output per arm."""
        return len(self.space.arms)

    @property
    def batch_shape(self) -> torch.Size:
        return self._evidence.count.shape[:-2]

    @property
    def statistics(self) -> Statistics:
        """Count, mean and squared deviations per pair. Contexts outside the space come last."""
        return self._evidence.statistics

    @property
    @internal
    def streams(self) -> Streams | None:
        """The paired outcomes, side by side. None without pairing."""
        return self._evidence.streams

    @property
    def count(self) -> Tensor:
        """The samples of the space's pairs, `... x K x C` float64."""
        return self._evidence.inside(self._evidence.count)

    @property
    @internal
    def samples_inside(self) -> int:
        """Their sum, in each study."""
        return self._evidence.samples_inside

    @property
    @internal
    def samples_outside(self) -> int:
        """The samples at contexts outside the space."""
        return self._evidence.samples_outside

    @property
    @internal
    def initial_per_pair(self) -> int:
        """The samples of each pair that the model needs before a rule can use it."""
        return 0

    @property
    @internal
    def initial_per_arm(self) -> int:
        """The samples of each arm that the model needs before a rule can use it."""
        return 0

    @property
    def belief(self) -> Belief:
        """The posterior on the grid, after a refit if one is due."""
        return (self._progress.solution or self._renew()).belief

    @property
    @internal
    def belief_for_rules(self) -> Belief:
        """`belief`, but with any pair settled whose one wild value would draw every sample."""
        belief = self.belief
        fit = self._progress.fit
        if fit is None or fit.wild is None or (futile := fit.wild.futile(self._evidence)) is None:
            return belief
        return belief.settled(self._evidence.inside(futile))

    @internal
    def seems_deterministic(self) -> Tensor:
        """Whether each study's replicates show that the simulator has no noise."""
        return seems_deterministic(self._evidence)

    @internal
    def wary(self) -> Self | None:
        """A less sure copy that the data allow too. An early stop must hold under both.

        None if the model has no such second opinion.
        """
        return None

    def observe(self, arm_index: Index, context_index: Index, value: Any) -> None:
        """Record one sample. In a batch, each argument is a tensor of the batch's shape.

        With `common_random_numbers`, the j-th samples of a context's arms must share their seed.
        """
        if self.has_pools:
            raise ValueError("This model's samples are items of a pool; `add` them to its study.")
        if self.statistics.rows:
            values = value[None]
        else:
            arm_index, context_index = self._read_pair(arm_index, context_index)
            values = [self._read_value(value)]
        stream = self.next_stream(arm_index, context_index)
        self.record(Observation(arm_index, context_index, values, stream))

    @internal
    def take_pools(self, sizes: Sequence[int]) -> None:
        """Make a new paired model one of the means of pools, with so many items in each context."""
        self._evidence = replace(self._evidence, pool_sizes=self.space.weights.new_tensor(sizes))

    @internal
    def take_prices(self, prices: Tensor) -> None:
        """Tell a new model the known prices of samples, `K x C`. Most have no use for them."""

    @property
    @internal
    def has_pools(self) -> bool:
        """Whether it has taken any."""
        return self._evidence.pool_sizes is not None

    @internal
    def next_stream(self, arm: Index, context: Index) -> Index:
        """The `Observation.stream` that follows a pair's last. None without pairing."""
        return self._evidence.position(arm, context)

    @internal
    def record(self, observation: Observation) -> None:
        """Take a checked observation, and keep the belief up to date until it is due anew."""
        evidence = self._evidence
        progress = self._progress
        arm = observation.arm
        context = observation.context
        added = evidence.add(observation)
        if self._calls_for_a_fit((*evidence.statistics.rows, arm, context), added.moments):
            progress.schedule.hurry()
        if evidence.statistics.total >= progress.schedule.next_build:
            progress.solution = None
        if progress.solution is None:
            return
        belief = progress.solution.belief
        if added.rows is None:
            self._update(belief, arm, context, added.moments)
        else:
            assert isinstance(belief, PairedBelief)
            position = evidence.position(arm, context)
            belief.observe_streams(arm, context, self.sign * added.rows, position)

    @internal
    def record_all(self, observations: Sequence[Observation]) -> None:
        """`record` many observations of a single study; at once, from when a fit is due."""
        for position, observation in enumerate(observations):
            if self._progress.solution is None and self._fit_is_due():
                self._store_all(observations[position:])
                return
            self.record(observation)

    def check_outcome(self, name: str, value: float) -> None:
        """Refuse a finite outcome that the likelihood cannot have produced."""

    def refit(self) -> None:
        """Fit the hyperparameters to all the data when the belief is next read."""
        self._progress.schedule.hurry()
        self._progress.solution = None

    @internal
    def fork(self) -> Self:
        """A copy that further observations, of either model, leave alone."""
        other = copy.copy(self)
        # A module keeps its children in dictionaries, which the copy must not share.
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items() if isinstance(v, dict)})
        other._evidence = self._evidence.copy()
        other._progress = self._progress.copy()
        return other

    @abstractmethod
    @internal
    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The belief at `n x d` contexts: means `K x n`, and variances `K x n`.

        Where arms are correlated, the second is their covariance, `K x K x n`.
        """

    @property
    @internal
    def checkpoint_key(self) -> tuple[int, int]:
        """Changes whenever `checkpoint` does."""
        return self._progress.schedule.built_at, self._progress.schedule.next_fit

    @internal
    def checkpoint(self) -> Plain:
        """Plain data from which, with the observations, `restore` repeats the model bit for bit."""
        return self._progress.to_json()

    @internal
    def restore(self, checkpoint: Plain, observations: Sequence[Observation]) -> None:
        """Bring a new model to a checkpoint and the observations, in the order told."""
        self._progress = Progress.from_json(checkpoint, self._fit_type, self.space.features)
        if (fit := self._progress.fit) is None:
            self._store_all(observations)
            return
        built_at = self._progress.schedule.built_at
        self._store_all(observations[:built_at])
        self._take(fit, self._solve(fit))
        self.record_all(observations[built_at:])

    @abstractmethod
    def _guess(self) -> FitType:
        """The fit that needs no optimisation."""

    def _refit(self, previous: FitType | None) -> Refit[FitType]:
        """The best fit to the evidence, and its belief."""
        fit = self._guess()
        return Refit(fit, self._solve(fit))

    @abstractmethod
    def _solve(self, fit: FitType) -> Solution:
        """The belief from all the evidence, for a fit that may be older than that."""

    def _update(self, belief: Belief, arm: Index, context: Index, added: Moments) -> None:
        """Bring an unpaired belief up to date with the samples that the evidence just took."""
        belief.observe(arm, context, self.sign * added.mean, int(added.samples))

    def _renew(self) -> Solution:
        """Build the belief anew, after a fit if one is due."""
        progress = self._progress
        if progress.carried is not None:
            progress.fit = replace(self._guess(), parameters=progress.carried)
            progress.carried = None
        if progress.fit is not None and not self._fit_is_due():
            return self._take(progress.fit, self._solve(progress.fit))
        refit = self._refit(progress.fit)
        if refit.failure is not None and not progress.has_warned:
            progress.has_warned = True
            warn(
                f"{type(self).__name__} could not be fitted ({refit.failure}); it keeps its last "
                "good hyperparameters, or else a guess. Further failures will not be reported.",
                OptimizationWarning,
            )
        progress.schedule.note_fit(self._evidence, self.refit_every)
        return self._take(refit.fit, refit.solution)

    def _take(self, fit: FitType, solution: Solution) -> Solution:
        self._progress.fit = fit
        self._progress.solution = solution
        self._progress.schedule.note_build(self._evidence)
        return solution

    def _fitted(self) -> tuple[FitType, Solution]:
        """The fit and the solution that `belief` belongs to."""
        solution = self._progress.solution or self._renew()
        assert self._progress.fit is not None
        return self._progress.fit, solution

    def _fit_is_due(self) -> bool:
        return self.statistics.total >= self._progress.schedule.next_fit

    def _calls_for_a_fit(self, pair: Pair, added: Moments) -> bool:
        """Whether samples that the evidence just took must not wait for the schedule."""
        fit = self._progress.fit
        if fit is None:
            return False
        if fit.awaited_arms is not None and fit.awaited_arms[pair[:-1]].any():
            return True
        if isinstance(fit, GaussianFit) and fit.noise.deterministic is not None:
            is_replicate = self.statistics.count[pair] > 1
            if is_replicate.any() and (self.seems_deterministic() != fit.noise.deterministic).any():
                return True
        return fit.wild is not None and fit.wild.is_news(self._evidence.statistics, pair, added)

    def _store_all(self, observations: Sequence[Observation]) -> None:
        self._evidence.extend(observations)

    def _keep_streams(self, common_random_numbers: object) -> None:
        """For the models that can pair."""
        if as_flag("common_random_numbers", common_random_numbers):
            numbers = self.numbers_needed(self.space, paired=True)
            who = f"a paired {type(self).__name__}"
            check_memory(who, self.space.shape, numbers, _IF_TOO_LARGE)
            self._evidence = self._evidence.paired()

    def _check_size(self, batch_shape: Sequence[int]) -> None:
        studies = as_size("batch_shape", math.prod(batch_shape))
        numbers = self.numbers_needed(self.space, paired=False)
        check_memory(type(self).__name__, self.space.shape, numbers, _IF_TOO_LARGE)
        fault = f"batch_shape={tuple(batch_shape)} is too large for {type(self).__name__}"
        check_bytes(8 * numbers * (studies - 1), fault, "Give a smaller batch")

    def _read_grid(self, name: str, value: object, *, signed: bool = False) -> Tensor:
        return self.space.read_grid(name, value, signed=signed, batch_shape=self.batch_shape)

    def _read_positive_grid(self, name: str, value: object) -> Tensor:
        grid = self._read_grid(name, value)
        if not grid.all():
            raise ValueError(f"{name} contains 0; give positive numbers.")
        return grid

    def _read_pair(self, arm: Index, context: Index) -> tuple[int, int]:
        arms, contexts = self.space.shape
        if type(arm) is not int or type(context) is not int:
            arm = as_integer("arm_index", arm)
            context = as_integer("context_index", context)
        if not (0 <= arm < arms and 0 <= context < contexts):
            raise ValueError(
                f"(arm_index, context_index)=({arm}, {context}) is outside the {arms} x {contexts} "
                "grid; give positions counted from 0."
            )
        return arm, context

    def _read_value(self, value: object) -> float:
        outcome = as_outcome("value", value)
        if math.isnan(outcome):
            raise ValueError("value=nan is no observation; leave failed runs out.")
        self.check_outcome("value", outcome)
        return outcome
