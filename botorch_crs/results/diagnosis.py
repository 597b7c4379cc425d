"""What a result warns of: values that are far out, and samples that the model did not foresee."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.beliefs.left_out import left_out
from botorch_crs.models import GridModel
from botorch_crs.models.wild import Wildness
from botorch_crs.observations.log import Event
from botorch_crs.observations.outcomes import UNNAMED, by_name

_LARGEST_MISS = 4.0  # In standard deviations. Any larger counts as this, so no one pair decides.
_LEAST_EXCESS = 1.0  # Of the misses' mean square over 1.
_EXCESS_ERRORS = 5.0  # That excess in standard errors, which is needed too.


class Diagnosis:
    """Checks a model against the finished trials that it was told. Each is made when first read."""

    def __init__(self, model: GridModel, outcome: str, finished: Sequence[Event]) -> None:
        self._model = model
        self._outcome = outcome
        self._trials = finished if model.isolates_wild_pairs else ()

    @cached_property
    def suspects(self) -> list[int]:
        """The numbers of the trials with a value beyond the threshold of a far pair."""
        wild = self._wildness
        inside = len(self._model.space.contexts)
        far = wild.distance > wild.threshold
        if not far.any():
            return []
        thresholds = wild.threshold.where(far, torch.inf)
        # The last column stands for every context outside the space.
        outside = torch.nn.functional.pad(thresholds[:, inside:], (0, 1), value=torch.inf)
        table = torch.cat([thresholds[:, :inside], outside.amin(-1, keepdim=True)], -1).tolist()
        centre = wild.centre.item()
        return sorted(
            trial.number
            for trial in self._finished
            if any(abs(x - centre) > table[trial.arm][max(trial.context, -1)] for x in trial.values)
        )

    @cached_property
    def note(self) -> str:
        """Sentences for the result's headline; none if all is well."""
        note = ""
        where = "" if self._outcome == UNNAMED else f" in {self._outcome!r}"
        if self.suspects:
            note += (
                f" {len(self.suspects):,} trial(s) gave a value far from all others{where}: "
                f"{brief(self.suspects)}. If that is a fault, discard `suspect_trials`."
            )
        miss = self._too_large(self._later_misses())
        if miss:
            return note + (
                f" The PCS may be too high: later samples{where} missed what earlier ones "
                f"predicted by {miss:.1f} times the expected error. Does the simulator drift, or "
                "is it noisier?"
            )
        miss = self._too_large(self._left_out_misses())
        if miss:
            return note + (
                f" The PCS may be too high: pairs{where} missed what the others predicted by "
                f"{miss:.1f} times the expected error. Check the policy with `validate`."
            )
        return note

    @cached_property
    def _finished(self) -> list[Event]:
        """With the values of this outcome alone."""
        return [x._replace(values=by_name(x.values).get(self._outcome, ())) for x in self._trials]

    @cached_property
    def _wildness(self) -> Wildness:
        return Wildness.of(self._model.statistics.moments, self._model.sign)

    def _later_misses(self) -> Tensor:
        """The mean of each pair's later half less that of its earlier half, in standard errors."""
        by_pair: dict[tuple[int, int], list[float]] = defaultdict(list)
        noise = self._model.belief.noise
        for trial in self._finished:
            if not trial.is_outside:
                by_pair[trial.arm, trial.context] += [x for x in trial.values if not math.isnan(x)]
        scaled = np.full(noise.shape, np.nan)
        for pair, values in by_pair.items():
            half = len(values) // 2
            if half:
                scaled[pair] = (
                    np.mean(np.subtract(values[-half:], values[:half])) * (half / 2) ** 0.5
                )
        return noise.new_tensor(scaled) / noise.sqrt()

    def _left_out_misses(self) -> Tensor:
        """Each pair's mean less its prediction from all the others, in standard deviations."""
        model = self._model
        belief = model.belief
        if not model.has_kernel or model.streams is not None:
            return torch.full_like(belief.mean, torch.nan)
        inside = model.statistics.mean[:, : len(model.space.contexts)]
        miss, variance = left_out(belief, model.sign * inside)
        return miss / variance.sqrt()

    def _too_large(self, misses: Tensor) -> float | None:
        """The root mean square of `K x C` standardised misses, if it is too large to be chance."""
        tested = ~(misses.isnan() | self._wildness.isolated[:, : misses.shape[-1]])
        # Paired arms miss together, so a context counts once.
        witnesses = int((tested if self._model.streams is None else tested.any(0)).sum())
        if not witnesses:
            return None
        mean_square = misses[tested].square().clamp_max(_LARGEST_MISS**2).mean().item()
        allowed = 1 + max(_LEAST_EXCESS, _EXCESS_ERRORS * math.sqrt(2 / witnesses))
        return math.sqrt(mean_square) if mean_square > allowed else None
