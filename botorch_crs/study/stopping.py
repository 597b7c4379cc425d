"""When a run is sure enough to stop. `Study.optimize` and `replicate` both ask here.

A look is a check of the posterior PCS against the target.
"""

import bisect
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_option
from botorch_crs._utils.limits import as_size
from botorch_crs.beliefs.pcs import MEASURES
from botorch_crs.goals.question import Question
from botorch_crs.models.grid_model import GridModel
from botorch_crs.results.findings import Findings
from botorch_crs.results.policy import pcs_population
from botorch_crs.study.confirmation import LEAST_REPLICATES, never_run, oddest

POPULATION = "population"
MOST_SAMPLES = 10**8
"""The most samples that a run may be committed to in advance."""

_LARGEST_BUDGET = 2**63 - 1
_GROWTH_BETWEEN_LOOKS = 1.05

# A run that looks again and again stops when the errors of its estimates flatter it. These guard a
# stop before the budget is spent, as do `_second_opinion`, `_once_confirmed` and
# `_knows_its_noise`.
_ERROR_SHARE = 0.5
"""The share of the error that a target allows which such a stop may claim."""

_POPULATION_DELTA_SHARE = 0.5
"""Over a population, one error can make most members wrong at once, by just over delta. So there
the target must also hold at this share of delta."""

# The counts of samples at which to look are fixed, so it does not matter how a run was split up.
_LOOKS = [1]
while _LOOKS[-1] <= _LARGEST_BUDGET:
    _LOOKS.append(math.ceil(_LOOKS[-1] * _GROWTH_BETWEEN_LOOKS))


def read_budget(budget: object, *, may_end_early: bool) -> int:
    """A budget that nothing else can cut short must be one that can be spent."""
    if budget is None and not may_end_early:
        raise TypeError(
            "budget=None, and nothing else would end the run; give a budget, a `cost_budget` or a "
            "`timeout`."
        )
    if budget is None:
        return _LARGEST_BUDGET
    return as_size("budget", budget, most=_LARGEST_BUDGET if may_end_early else MOST_SAMPLES)


def is_population(measure: object) -> bool:
    """Whether `pcs_measure` has a run add contexts. Without a target, other values are ignored."""
    return isinstance(measure, str) and measure == POPULATION


def next_look(samples: int) -> int:
    """The first count of samples after this one at which to look."""
    return _LOOKS[bisect.bisect_right(_LOOKS, samples)]


class Look(NamedTuple):
    """All that a stop rule knows of a study, or of a batch of them.

    Attributes:
        models: By outcome. They are the run's own, so only a `snapshot` may be fitted.
        question: The feasible pairs of its space are those that may be selected.
        budget_spent: Whether the run ends here anyway.
        run_next: Has the pairs of a `... x K x C` mask run before any others, and returns those
            of them that can still be run.
    """

    models: Mapping[str, GridModel]
    question: Question
    budget_spent: bool
    run_next: Callable[[Tensor], Tensor]


def snapshot(models: Mapping[str, GridModel]) -> dict[str, GridModel]:
    """A run's models, in a form that may be looked at.

    A single study's are copied, because a refit that only a look has caused would change the run.
    A batch is looked at only between steps, where it would refit anyway.
    """
    return {name: model if model.batch_shape else model.fork() for name, model in models.items()}


class Target:
    """A posterior probability at which to stop."""

    def __init__(self, target_pcs: object, measure: object) -> None:
        self.probability = as_bounded("target_pcs", target_pcs, 0, 1)
        self.measure = as_option("pcs_measure", measure, (*MEASURES, POPULATION))

    def reached(self, look: Look | None, among: Tensor | None = None) -> Tensor | None:
        """Whether each study is sure enough. Without a look there is no verdict.

        Args:
            among: Which studies of a batch are still running.
        """
        if look is None:
            return None
        informed = [self._knows_its_noise(x, look) for x in look.models.values()]
        ready = torch.stack(informed).all(0)
        if among is not None:
            ready = ready & among
        if not ready.any():
            return ready
        question = look.question
        models = snapshot(look.models)
        findings = Findings.of(question, models)
        if look.budget_spent:
            return self._holds(findings, self.probability, ready)

        with_margin = 1 - _ERROR_SHARE * (1 - self.probability)
        ready = self._holds(findings, with_margin, ready)
        deltas = question.goal.deltas
        if self.measure == POPULATION and any(deltas.values()) and ready.any():
            smaller = {name: _POPULATION_DELTA_SHARE * delta for name, delta in deltas.items()}
            strict = Findings.of(question.with_deltas(smaller), models)
            ready = self._holds(strict, self.probability, ready)
        if not ready.any():
            return ready
        wary = {name: _second_opinion(model) or model for name, model in models.items()}
        if wary != models:
            ready = self._holds(Findings.of(question, wary), self.probability, ready)
        return self._once_confirmed(look, findings, ready)

    def _once_confirmed(self, look: Look, findings: Findings, ready: Tensor) -> Tensor:
        """Which of the `ready` studies have run each selected arm in its context, and if they seem
        to have no noise, have repeated their oddest sample. The others are to do so next."""
        space = look.question.space
        count = reduce(torch.minimum, (model.count for model in look.models.values()))
        owed = never_run(findings.confidence.top, count, space.weights)
        owed &= self.measure != POPULATION  # Its members are mostly between the contexts.
        for model in look.models.values():
            if model.noise_variance is None:
                is_exact = model.seems_deterministic()[..., None, None]
                sampled = (model.count > 0) & space.feasible & is_exact
                owed |= oddest(model.statistics, sampled) & (model.count == 1)
        owed = look.run_next(owed & ready[..., None, None])
        return ready & ~owed.any((-2, -1))

    def _knows_its_noise(self, model: GridModel, look: Look) -> Tensor:
        """Which studies have enough replicates, which are the samples beyond those that went into
        the means. Far fewer show that there is no noise. With a known noise, or no budget left,
        all have."""
        is_for_population = self.measure == POPULATION
        spent = _spent_among_neighbours(model) if is_for_population else model.count.sign()
        enough = (model.count - spent).sum((-2, -1)) >= LEAST_REPLICATES
        if look.budget_spent or model.noise_variance is not None or enough.all():
            return torch.ones_like(enough)
        return enough | model.seems_deterministic()

    def _holds(self, findings: Findings, needed: float, among: Tensor) -> Tensor:
        """Which of some studies have the probability that is needed."""
        if self.measure == POPULATION:
            return among & (pcs_population(findings.policy) >= needed)
        if self.measure == "joint":
            return among & findings.confidence.joint_reaches(needed, among)
        return among & (getattr(findings.confidence, self.measure) >= needed)


def _second_opinion(model: GridModel) -> GridModel | None:
    """A more doubtful model, under which the target must hold as well; None if there is none."""
    return model.wary()


def _spent_among_neighbours(model: GridModel) -> Tensor:
    """How many of each pair's samples went into its mean, at most 1.

    For a population few pairs are sampled twice, but near ones stand in as replicates.
    """
    count = model.count
    belief = model.fork().belief
    return (count * belief.variance / belief.noise).nan_to_num(1.0).minimum(count.sign())
