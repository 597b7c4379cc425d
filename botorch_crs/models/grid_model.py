"""What every model does: keep statistics, refit on a schedule, and keep a belief up to date."""

import copy
import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from botorch.exceptions import OptimizationWarning
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Index, Pair
from botorch_crs._utils.checks import as_flag, as_integer, as_outcome, warn
from botorch_crs._utils.internal import internal
from botorch_crs._utils.limits import as_size, check_bytes, check_memory
from botorch_crs.beliefs import NORMAL_BELIEFS, Belief
from botorch_crs.models import wild
from botorch_crs.models.interop.module_state import StatefulModel
from botorch_crs.models.noise.covariance import noise_covariance
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Moments, Statistics
from botorch_crs.observations.streams import Streams
from botorch_crs.space.labels import plain
from botorch_crs.space.space import Space, check_space

Hyperparameters = dict[str, Tensor]

_IF_TOO_LARGE = "fewer arms or contexts, or a model for each group of contexts"
_GROWTH_BETWEEN_FITS = 1.25
_SAMPLES_BETWEEN_BUILDS = 250
_MOST_PACING_OUTSIDE = 1000
_SETTLED_PER_PAIR = 250  # From this many samples per pair, estimates wait for the data to double.


@dataclass
class _Progress:
    """What changes as data arrive, kept apart because a `Module` is slow to set an attribute.

    Attributes:
        hyperparameters: Among them may be "awaited_arms", `... x K`: arms that had too few data
            for the fit, and whose next sample brings on another. And "wild", `... x K x C`: the
            squared distance of each pair that was left out of the fit, and 0 for the others.
        carried: Whether they were fitted before the contexts outside the space changed.
        belief: None when it must be built again.
        built_at: The version of the statistics from which the belief was built.
        next_fit, expires_at: The counts of samples at which a fit is due, and a new belief.
    """

    hyperparameters: Hyperparameters = field(default_factory=dict)
    carried: bool = False
    belief: Belief | None = None
    next_fit: int = 0
    built_at: int = 0
    expires_at: int = 0
    warned: bool = False


class GridModel(StatefulModel):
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
        statistics: Count, mean and squared deviations per pair. Any contexts outside the space
            follow its own.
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
    streams: Streams | None = None
    samples_outside = 0
    _state_classes = (Statistics, Streams, _Progress, *NORMAL_BELIEFS)

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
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
        as_size("batch_shape", math.prod(batch_shape))
        numbers = self.numbers_needed(space, paired=False)
        check_memory(type(self).__name__, space.shape, numbers, _IF_TOO_LARGE)
        batch = f"batch_shape={tuple(batch_shape)} is too large for {type(self).__name__}"
        check_bytes(8 * numbers * (math.prod(batch_shape) - 1), batch, "Give a smaller batch")
        self.statistics = Statistics((*batch_shape, *space.shape), space.device)
        self.noise_variance: Tensor | None = None
        if noise_variance is not None:
            self.noise_variance = self._read_grid("noise_variance", noise_variance)
        self._progress = _Progress()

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
        return self.statistics.count.shape[:-2]

    @property
    def count(self) -> Tensor:
        """The samples of the space's pairs, `... x K x C` float64."""
        return self.statistics.count[..., : len(self.space.contexts)]

    @property
    @internal
    def samples_inside(self) -> int:
        """Their sum, in each study."""
        return self.statistics.total - self.samples_outside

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
    @internal
    def initial_replicates(self) -> int:
        """How many of an arm's initial samples go to each context that gets any."""
        return 1

    @property
    def belief(self) -> Belief:
        """The posterior on the grid, after a refit if one is due."""
        progress = self._progress
        if progress.belief is None:
            if progress.carried:
                progress.hyperparameters = self._tame_start()[1] | progress.hyperparameters
                progress.carried = False
            if self.statistics.total >= progress.next_fit:
                self._refit()
            self._rebuild()
        assert progress.belief is not None
        return progress.belief

    @property
    @internal
    def belief_for_rules(self) -> Belief:
        """`belief`, but with any pair settled whose one wild value would draw every sample."""
        belief = self.belief
        if (variance := self._progress.hyperparameters.get("wild")) is None:
            return belief
        futile = wild.futile(self.statistics.moments, variance > 0, self.statistics.total)
        return belief.settled(futile[..., : len(self.space.contexts)])

    @internal
    def wary(self) -> Self | None:
        """A less sure copy that the data allow too, for a model whose `belief` has just been read.

        An early stop must hold under both. None if the model has no such second opinion.
        """
        return None

    def observe(self, arm_index: Index, context_index: Index, value: Any) -> None:
        """Record one sample. In a batch, each argument is a tensor of the batch's shape.

        With `common_random_numbers`, the j-th samples of a context's arms must share their seed.
        """
        if self.statistics.rows:
            values = value[None]
        else:
            arm_index, context_index, *values = self._read(arm_index, context_index, value)
        self.record(
            Observation(
                arm_index, context_index, values, self.next_stream(arm_index, context_index)
            )
        )

    @internal
    def next_stream(self, arm: Index, context: Index) -> Index:
        """The `Observation.stream` that follows a pair's last. None without pairing."""
        if self.streams is None:
            return None
        position = self.streams.position[(*self.statistics.rows, arm, context)]
        return position if self.statistics.rows else int(position)

    @internal
    def record(self, observation: Observation) -> None:
        """Take a checked observation, and keep the belief up to date until it is due anew."""
        statistics, progress = self.statistics, self._progress
        added = statistics.add(observation)
        rows = None if self.streams is None else self.streams.add(observation)
        if self._calls_for_a_fit((*statistics.rows, *observation[:2]), added):
            progress.next_fit = progress.expires_at = 0
        if statistics.total >= progress.expires_at:
            progress.belief = None
        belief: Any = progress.belief
        if belief is None:
            return
        arm, context = observation[:2]
        if self.streams is None or rows is None:
            self._update(belief, arm, context, added)
        else:
            position = self.streams.position[(*statistics.rows, arm, context)]
            belief.observe_streams(arm, context, self.sign * rows, position)

    def check_outcome(self, name: str, value: float) -> None:
        """Refuse a finite outcome that the likelihood cannot have produced."""

    def refit(self) -> None:
        """Fit the hyperparameters to all the data when the belief is next read."""
        self._progress.next_fit, self._progress.belief = 0, None

    @internal
    def fork(self) -> Self:
        """A copy that further observations, of either model, leave alone."""
        other = copy.copy(self)
        # A module keeps its children in dictionaries, which the copy must not share.
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items() if isinstance(v, dict)})
        other.statistics = copy.copy(self.statistics)
        other.streams = copy.copy(self.streams)
        other._progress = copy.copy(self._progress)
        if self._progress.belief is not None:
            other._progress.belief = self._progress.belief.expecting(())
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
        return self._progress.built_at, self._progress.next_fit

    @internal
    def checkpoint(self) -> dict[str, Any]:
        """Plain data from which, with the observations, `restore` repeats the model bit for bit."""
        progress = self._progress
        return {
            "hyperparameters": {name: x.tolist() for name, x in progress.hyperparameters.items()},
            "built_at": progress.built_at,
            "next_fit": progress.next_fit,
            **({"carried": True} if progress.carried else {}),
        }

    @internal
    def restore(self, checkpoint: dict[str, Any], observations: Sequence[Observation]) -> None:
        """Bring a new model to a checkpoint and the observations, in the order told."""
        progress, built_at = self._progress, checkpoint["built_at"]
        progress.hyperparameters = {
            name: self.statistics.mean.new_tensor(values)
            for name, values in checkpoint["hyperparameters"].items()
        }
        progress.next_fit = checkpoint["next_fit"]
        if checkpoint.get("carried"):
            fitted = progress.hyperparameters
            progress.next_fit *= "awaited_arms" not in fitted
            # The others have an entry per context, and need no fit.
            progress.hyperparameters = {x: fitted[x] for x in fitted.keys() & {"parameters"}}
            progress.carried = bool(progress.hyperparameters)
            self._store_all(observations)
            return
        self._store_all(observations[:built_at])
        if progress.hyperparameters or progress.next_fit:  # Some models have no hyperparameters.
            self._rebuild()
        self.record_all(observations[built_at:])

    @internal
    def record_all(self, observations: Sequence[Observation]) -> None:
        """`record` many observations of a single study; at once, from when a fit is due."""
        progress = self._progress
        for position, observation in enumerate(observations):
            if progress.belief is None and self.statistics.total >= progress.next_fit:
                self._store_all(observations[position:])
                return
            self.record(observation)

    @abstractmethod
    def _start(self) -> Hyperparameters:
        """Hyperparameters that need no optimisation: where a fit starts, and its fallback."""

    def _fit(self, start: Hyperparameters, previous: Hyperparameters) -> Hyperparameters:
        """Optimised hyperparameters. `previous` is empty the first time."""
        return start

    @abstractmethod
    def _build(self, hyperparameters: Hyperparameters) -> Belief:
        """The belief from all the data."""

    def _update(self, belief: Belief, arm: Index, context: Index, added: Moments) -> None:
        """Bring an unpaired belief up to date with the samples that the statistics just took."""
        belief.observe(arm, context, self.sign * added.mean, int(added.samples))

    def _kind(self) -> dict[str, Any]:
        return {
            "class": type(self).__name__,
            "space": (self.num_outputs, self.space.features.tolist()),
            "list of arms": _as_text(self.space.arms),
            "list of contexts": "" if self.space.has_metric else _as_text(self.space.contexts),
            "batch_shape": list(self.batch_shape),
            "maximize": self.maximize,
            "common_random_numbers": self.streams is not None,
        }

    def _state(self) -> dict[str, Any]:
        names = "statistics", "streams", "noise_variance", "samples_outside", "_progress"
        return {name: getattr(self, name) for name in names}

    def _tame_start(self) -> tuple[Self, Hyperparameters]:
        """The model without its wild pairs; and its `_start`, with what is known of those."""
        if not self.isolates_wild_pairs:
            return self, self._start()
        found = wild.Wildness.of(self.statistics.moments, self.sign)
        known = {"tame_centre": found.centre[..., 0, 0], "tame_limit": found.limit[..., 0, 0]}
        if found.isolated.any():
            known["wild"] = found.distance.square().where(found.isolated, 0.0)
        tame = self._tamed(known)
        return tame, tame._start() | known

    def _tamed(self, hyperparameters: Hyperparameters) -> Self:
        """The model without the data of its wild pairs, to read from."""
        if (variance := hyperparameters.get("wild")) is None:
            return self
        tame = copy.copy(self)
        tame.statistics = self.statistics.without(variance > 0)
        tame.streams = self.streams and self.streams.without(variance > 0)
        return tame

    def _noise_covariance(
        self, fitted: Hyperparameters, known: Tensor | None, positions: Tensor | None = None
    ) -> Tensor:
        """`noise_covariance`, for a model that pairs."""
        tame = self._tamed(fitted)
        assert tame.streams is not None
        noise = noise_covariance(tame.streams, tame.statistics, self.sign, known, positions)
        if "wild" not in fitted or known is not None:
            return noise
        return wild.with_own_noise(noise, self.statistics.moments, fitted["wild"])

    def _calls_for_a_fit(self, pair: Pair, added: Moments) -> bool:
        """Whether samples that the statistics just took must not wait for the schedule."""
        fitted = self._progress.hyperparameters
        if "awaited_arms" in fitted and fitted["awaited_arms"][pair[:-1]].any():
            return True
        return "tame_limit" in fitted and wild.is_news(fitted, self.statistics, pair, added)

    def _store_all(self, observations: Sequence[Observation]) -> None:
        self.statistics.extend(observations)
        if self.streams is not None:
            self.streams.extend(observations)

    def _keep_streams(self, common_random_numbers: Any) -> None:
        """For the models that can pair."""
        if as_flag("common_random_numbers", common_random_numbers):
            numbers = self.numbers_needed(self.space, paired=True)
            check_memory(
                f"a paired {type(self).__name__}", self.space.shape, numbers, _IF_TOO_LARGE
            )
            self.streams = Streams(self.statistics.count.shape, self.space.device)

    def _read_grid(self, name: str, value: Any, *, signed: bool = False) -> Tensor:
        batch_shape = self.statistics.count.shape[:-2]
        return self.space.read_grid(name, value, signed=signed, batch_shape=batch_shape)

    def _read_positive_grid(self, name: str, value: Any) -> Tensor:
        if not (grid := self._read_grid(name, value)).all():
            raise ValueError(f"{name} contains 0; give positive numbers.")
        return grid

    def _read(self, arm: Any, context: Any, value: Any) -> tuple[int, int, float]:
        arms, contexts = self.space.shape
        if type(arm) is not int or type(context) is not int:
            arm, context = as_integer("arm_index", arm), as_integer("context_index", context)
        if not (0 <= arm < arms and 0 <= context < contexts):
            raise ValueError(
                f"(arm_index, context_index)=({arm}, {context}) is outside the {arms} x {contexts} "
                "grid; give positions counted from 0."
            )
        value = as_outcome("value", value)
        if math.isnan(value):
            raise ValueError("value=nan is no observation; leave failed runs out.")
        self.check_outcome("value", value)
        return arm, context, value

    @property
    def _settled(self) -> bool:
        return self.samples_inside >= _SETTLED_PER_PAIR * math.prod(self.space.shape)

    @property
    def _paced_total(self) -> int:
        """The samples by which fits are paced. A long history must not hold them up."""
        return self.samples_inside + min(self.samples_outside, _MOST_PACING_OUTSIDE)

    def _refit(self) -> None:
        progress, total = self._progress, self.statistics.total
        tame, start = self._tame_start()
        try:
            progress.hyperparameters = tame._fit(start, progress.hyperparameters)
        except (RuntimeError, ValueError, ArithmeticError) as error:
            progress.hyperparameters = progress.hyperparameters or start
            if not progress.warned:
                progress.warned = True
                warn(
                    f"{type(self).__name__} could not be fitted ({error}); it keeps its last good "
                    "hyperparameters. Further failures will not be reported.",
                    OptimizationWarning,
                )
        if self.refit_every is None:
            growth = 2 if self._settled else _GROWTH_BETWEEN_FITS
            paced = self._paced_total
            progress.next_fit = total + max(1, math.ceil(paced * growth) - paced)
        else:
            progress.next_fit = total + self.refit_every

    def _rebuild(self) -> None:
        """Recompute the belief, which clears rounding drift and refreshes the noise per pair."""
        progress, total = self._progress, self.statistics.total
        progress.belief = self._build(progress.hyperparameters)
        progress.built_at = self.statistics.version
        share = self._paced_total if self._settled else self._paced_total // 8
        samples = max(_SAMPLES_BETWEEN_BUILDS, math.prod(self.space.shape), share)
        progress.expires_at = min(progress.next_fit, total + samples)


def _as_text(labels: Sequence[Any]) -> str:
    """The same in every process, so without the addresses of objects."""
    return re.sub(r" at 0x\w+", "", repr([plain(label) for label in labels]))
