"""Samples that a model would not ask for, because it is sure of something that nobody has seen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_crs.models import GridModel
from botorch_crs.models.noise.agreement import (
    are_of_too_few_arms,
    has_varied,
    lacks_replicates,
    replicates_of,
)
from botorch_crs.observations.log import Json
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Statistics
from botorch_crs.study.outcome_models import OutcomeModels

LEAST_REPLICATES = 50
"""The replicates that it takes to judge an unknown noise by."""

_SAMPLES_PER_REPEAT = 14
_QUEUE = "confirmations"


class Confirmations:
    """What a `Loop` runs in place of its rule's choice: the queue that a stop waits for, and
    repeats while no noise has been seen.

    Attributes:
        may_repeat: False once no study can need any more repeats.
        is_exact: Whether a single study's simulator seems to have no noise in any outcome.
    """

    def __init__(self) -> None:
        self.may_repeat = True
        self.is_exact = False
        self._has_seen_noise = False
        self._has_replicates = False
        self._queue: Tensor | None = None  # `... x K x C`. It stays, empty, until the next look.

    @classmethod
    def restored(cls, models: OutcomeModels, checkpoint: dict[str, Json]) -> "Confirmations":
        """Their own entry, which only a single study has, is taken out of the `checkpoint`."""
        restored = cls()
        if models.first.statistics.total and not models.first.batch_shape:
            restored._judge_noise(models)
        if (places := checkpoint.pop(_QUEUE, None)) is not None:
            restored._queue = torch.zeros_like(models.first.count, dtype=torch.bool).contiguous()
            restored._queue.view(-1)[places] = True
        return restored

    def checkpoint(self) -> dict[str, Json]:
        """Of a single study: what does not follow from its observations."""
        if self._queue is None:
            return {}
        return {_QUEUE: self._queue.flatten().nonzero()[:, 0].tolist()}

    @property
    def all_agree(self) -> bool:
        """Whether a single study has replicates, and none differ."""
        return self._has_replicates and not self._has_seen_noise

    @property
    def has_queue(self) -> bool:
        """Whether a stop waits for pairs that have not been given out."""
        return self._queue is not None and bool(self._queue.any())

    @property
    def has_run_queue(self) -> bool:
        """Whether a single study's stop has waited for pairs, and all have been given out."""
        return self._queue is not None and self._queue.ndim == 2 and not self._queue.any()

    def queue(self, pairs: Tensor) -> None:
        """Have the pairs of a `... x K x C` mask run next."""
        self._queue = pairs.contiguous() if pairs.any() else None

    def forget_queue(self) -> None:
        """A new look decides anew."""
        self._queue = None

    def note(self, models: OutcomeModels, observations: Sequence[Observation]) -> None:
        """Take note of what the models have just recorded."""
        if self._has_seen_noise or models.first.batch_shape:
            return
        count = models.first.statistics.count
        is_replicate = (x.context < 0 or count[x.arm, x.context] > 1 for x in observations)
        if self._has_replicates or any(is_replicate):
            self._judge_noise(models)

    def take(self, models: OutcomeModels, count: Tensor, allowed: Tensor, repeat: bool) -> Tensor:
        """The flat index of each study's next confirmation, or −1.

        Args:
            count, allowed: As for `_repeat_due`.
            repeat: Whether it may be a repeat that no stop waits for.
        """
        pairs = torch.zeros_like(count, dtype=torch.bool)
        if self._queue is not None:
            self._queue &= allowed
            pairs |= self._queue
        if repeat and self.may_repeat:
            needed = torch.stack([_may_need_repeats(x) for x in models.by_name.values()]).all(0)
            self.may_repeat = bool(needed.any())
            pairs |= _repeat_due(models.first.statistics, count, allowed & needed[..., None, None])
        found, place = pairs.flatten(-2).max(-1, keepdim=True)
        if self._queue is not None:
            self._queue.flatten(-2).scatter_(-1, place, False)
        return place.where(found, -1)[..., 0]

    def _judge_noise(self, models: OutcomeModels) -> None:
        each = models.by_name.values()
        self._has_seen_noise = any(
            x.noise_variance is not None or has_varied(x.statistics).any() for x in each
        )
        self._has_replicates = bool(replicates_of(models.first.statistics.count))
        self.is_exact = not self._has_seen_noise and all(x.seems_deterministic() for x in each)


def oddest(statistics: Statistics, among: Tensor) -> Tensor:
    """Of a `... x K x C` mask of sampled pairs, only each study's of largest `_oddness`."""
    oddness = _oddness(statistics)[..., : among.shape[-1]].masked_fill(~among, -1.0)
    place = oddness.flatten(-2).argmax(-1, keepdim=True)
    return torch.zeros_like(among).flatten(-2).scatter_(-1, place, True).view_as(among) & among


def never_run(top: Tensor, count: Tensor, weights: Tensor) -> Tensor:
    """The selected pairs without a sample, as a `... x K x C` mask. There are none if running them
    would more than double a study's samples.

    Args:
        top: The selected arms, `... x m x C`. A negative index selects none.
        weights: The contexts'. Those of weight 0 do not count.
    """
    arms = torch.arange(count.shape[-2], device=count.device)
    is_selected = (top[..., None, :] == arms[:, None]).any(-3)
    pairs = is_selected & (count == 0) & (weights > 0)
    return pairs & (pairs.sum((-2, -1), keepdim=True) <= count.sum((-2, -1), keepdim=True))


def _may_need_repeats(model: GridModel) -> Tensor:
    """Which studies have seen no noise yet, in too few replicates to leave it at that."""
    are_few = replicates_of(model.statistics.count) < LEAST_REPLICATES
    return are_few & ~has_varied(model.statistics) & (model.noise_variance is None)


def _repeat_due(statistics: Statistics, count: Tensor, allowed: Tensor) -> Tensor:
    """The pair to run again in each study, if any, as a `... x K x C` mask.

    A simulator that seems to have no noise may have rare events. So a small share of the samples
    are repeats, each of the lone sample that looks most like one. Every arm has a turn first.

    Args:
        count: The samples of the space's pairs, pending ones included.
        allowed: The pairs that may be sampled, `... x K x C`.
    """
    is_lone = (count == 1) & (statistics.count[..., : count.shape[-1]] == 1) & allowed
    is_due = _SAMPLES_PER_REPEAT * (replicates_of(count) + 1) <= count.sum((-2, -1))
    is_due |= are_of_too_few_arms(statistics)
    of_new_arms = is_lone & lacks_replicates(statistics)[..., None]
    candidates = of_new_arms.where(of_new_arms.any((-2, -1), keepdim=True), is_lone)
    return oddest(statistics, candidates & is_due[..., None, None])


def _oddness(statistics: Statistics) -> Tensor:
    """How far each pair's mean is from the sum of its context's effect and its arm's."""
    residual = statistics.mean.where(statistics.count > 0, torch.nan)
    residual = residual - residual.nanmean((-2, -1), keepdim=True)
    # Shrunk by one more value of 0, or an effect would swallow a pair that is alone in it.
    for others in (-2, -1):
        seen = residual.isfinite().sum(others, keepdim=True)
        residual = residual - residual.nansum(others, keepdim=True) / (seen + 1)
    return residual.abs().nan_to_num()
