"""When a run is sure enough to stop. `Study.optimize` and `replicate` both ask here.

A look is a check of the posterior PCS against the target.
"""

import bisect
import math
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_option
from botorch_crs._utils.limits import as_size
from botorch_crs.beliefs.pcs import MEASURES, Confidence
from botorch_crs.models.grid_model import GridModel
from botorch_crs.results.policy import PosteriorPolicy, pcs_population
from botorch_crs.study.loop import MOST_SAMPLES, Loop, Pending

POPULATION = "population"
_LARGEST_BUDGET = 2**63 - 1
_GROWTH_BETWEEN_LOOKS = 1.05
_LEAST_REPLICATES = 50
_ERROR_SHARE = 0.7  # Of the error that a target allows, for a stop before the budget.

# The counts of samples at which to look are fixed, so it does not matter how a run was split up.
_LOOKS = [1]
while _LOOKS[-1] <= _LARGEST_BUDGET:
    _LOOKS.append(math.ceil(_LOOKS[-1] * _GROWTH_BETWEEN_LOOKS))


def read_budget(budget: Any, *, may_end_early: bool) -> int:
    """A budget that nothing else can cut short must be one that can be spent."""
    return as_size("budget", budget, most=_LARGEST_BUDGET if may_end_early else MOST_SAMPLES)


def is_population(measure: Any) -> bool:
    """Whether `pcs_measure` has a run add contexts. Without a target, other values are ignored."""
    return isinstance(measure, str) and measure == POPULATION


def next_look(samples: int) -> int:
    """The first count of samples after this one at which to look."""
    return _LOOKS[bisect.bisect_right(_LOOKS, samples)]


class Target:
    """A posterior probability at which to stop."""

    def __init__(self, target_pcs: Any, measure: Any) -> None:
        self.probability = as_bounded("target_pcs", target_pcs, 0, 1)
        self.measure = as_option("pcs_measure", measure, (*MEASURES, POPULATION))

    def reached(
        self,
        loop: Loop,
        *,
        since: int,
        budget_spent: bool,
        pending: Pending = (),
        among: Tensor | None = None,
    ) -> Tensor | None:
        """Whether each study is sure enough, or None if this is not the time to look.

        A run that looks again and again stops when the errors of its estimates flatter it. So until
        the budget is spent, it keeps a margin, and needs enough replicates to judge the noise by.
        The target itself must also hold under the model's `wary` copy, if it has one.

        Over a population, one error can make most members wrong at once, by just over delta. So
        there the target itself must also hold at half of delta.

        Args:
            since: The count of samples inside the space at the last chance to stop.
            pending: The trials under way.
            among: Which studies of a batch are still running.
        """
        due = budget_spent or next_look(since) <= loop.model.samples_inside
        if not due or not loop.model.statistics.total or loop.initial_left(pending):
            return None
        needed = self.probability if budget_spent else 1 - _ERROR_SHARE * (1 - self.probability)
        ready = self._replicates(loop) >= _LEAST_REPLICATES
        if budget_spent or loop.model.noise_variance is not None:
            ready = torch.ones_like(ready)
        ready = ready if among is None else ready & among
        if not ready.any():
            return ready
        model, confidence = loop.confidence()
        ready = self._holds(model, confidence, needed, ready)
        if budget_spent:
            return ready
        if self.measure == POPULATION and loop.delta and ready.any():
            strict = Confidence(confidence.belief, confidence.space, loop.delta / 2)
            ready = self._holds(model, strict, self.probability, ready)
        if ready.any() and (wary := model.wary()) is not None:
            doubtful = Confidence(wary.belief, confidence.space, loop.delta)
            ready = self._holds(wary, doubtful, self.probability, ready)
        return ready

    def _holds(
        self, model: GridModel, confidence: Confidence, needed: float, among: Tensor
    ) -> Tensor:
        """Which of some studies have the probability that is needed."""
        if self.measure == POPULATION:
            return among & (pcs_population(PosteriorPolicy(model, confidence)) >= needed)
        if self.measure == "joint":
            return among & confidence.joint_reaches(needed, among)
        return among & (getattr(confidence, self.measure) >= needed)

    def _replicates(self, loop: Loop) -> Tensor:
        """The samples beyond those that went into the means."""
        count = loop.model.count
        spent = count.sign()
        if self.measure == POPULATION:  # Few pairs are sampled twice, but near ones stand in.
            belief = loop.model.fork().belief
            spent = (count * belief.variance / belief.noise).nan_to_num(1.0).minimum(spent)
        return (count - spent).sum((-2, -1))
