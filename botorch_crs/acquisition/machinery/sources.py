"""The models that a rule reads, one for each outcome that its goal needs simulated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.checks import as_bounded
from botorch_crs.acquisition.machinery.named_outputs import Reading
from botorch_crs.beliefs import Belief
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.goal_belief import belief_about
from botorch_crs.goals.question import Question, for_each_outcome
from botorch_crs.models import GridModel
from botorch_crs.models.interop.adapter.adapted import Adapter
from botorch_crs.models.interop.adapter.outcome_function import OutcomeFunction
from botorch_crs.models.interop.adapter.shared_outputs import SharedOutputs, need_joint_draws
from botorch_crs.models.interop.design_columns import ArmDim
from botorch_crs.models.interop.source import Source
from botorch_crs.results.findings import Findings


class Sources:
    """A `Source` for each outcome. Arguments are `Rule`'s.

    Attributes:
        first: The objective's, or if that is known, the first constraint's.
        question: The goal, or the plain one that `delta` and the model's direction stand for.
    """

    def __init__(
        self,
        readings: Mapping[str, Reading],
        space: object,
        goal: Goal | None,
        delta: float,
        maximize: bool | None,
        noise_variance: Grid | None,
        arm_dim: ArmDim,
    ) -> None:
        delta = as_bounded("delta", delta, allow_low=True)
        noises = for_each_outcome("noise_variance", noise_variance, goal)
        self._readings = readings
        self._sources: dict[str, Source] = {}
        for name, (model, transform) in readings.items():
            own = maximize if goal is None else _direction_for(goal, name, model)
            self._sources[name] = Source(model, space, own, noises.get(name), arm_dim, transform)
        self.first = next(iter(self._sources.values()))
        self._signs = {name: source.sign for name, source in self._sources.items()}
        if goal is None:
            goal = Goal(direction="maximize" if self.first.sign > 0 else "minimize", delta=delta)
        self.question = Question.of(goal, self.first.space)
        self._check_same_grid()

    @property
    def observed(self) -> int:
        """A count that changes whenever a belief does."""
        return sum(source.observed for source in self._sources.values())

    @property
    def reach_off_grid(self) -> bool:
        """Whether all the models predict between the contexts."""
        return all(source.reaches_off_grid for source in self._sources.values())

    def belief(self, question: Question, of: Callable[[Source], Belief] | None = None) -> Belief:
        """What the rule sees now, or would with the belief `of` each source."""
        beliefs = {name: of(x) if of else x.belief for name, x in self._sources.items()}
        return belief_about(question, beliefs, self._signs)

    def findings(self, question: Question, selection: str) -> Findings:
        """On copies of the models, which later samples and fits leave alone."""
        models = {}
        beliefs = {}
        for name, source in self._sources.items():
            models[name], beliefs[name] = source.frozen()
        shared = self._shared_outputs()
        draws = _JointDraws(shared, beliefs, self._signs) if shared else None
        return Findings(question, models, beliefs, selection, draws)

    def _shared_outputs(self) -> list[SharedOutputs]:
        """For each model whose outcomes are not simply independent and normal."""
        by_model: dict[int, dict[str, Adapter]] = {}
        for name, (model, transform) in self._readings.items():
            if isinstance(transform, OutcomeFunction):
                by_model.setdefault(id(model), {})[name] = self._sources[name].adapter
        return [SharedOutputs(own) for own in by_model.values() if need_joint_draws(own)]

    def _check_same_grid(self) -> None:
        for name, source in self._sources.items():
            if source.space.shape != self.first.space.shape:
                raise ValueError(
                    f"model[{name!r}] has {len(source.space.arms)} arms, and the first model "
                    f"{len(self.first.space.arms)}; give models of the same arms, and a Space."
                )


@dataclass(frozen=True)
class _JointDraws:
    """As `GoalBelief.draw_outcomes`, but outcomes of the same outputs come from the same draws."""

    shared: list[SharedOutputs]
    beliefs: Mapping[str, Belief]
    signs: Mapping[str, float]

    def __call__(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        draws: dict[str, Tensor] = {}
        for outputs in self.shared:
            draws |= outputs.draw(size, generator)
        for name, belief in self.beliefs.items():
            if name not in draws:
                draws[name] = self.signs[name] * belief.draw(size, generator)
        return draws


def _direction_for(goal: Goal, outcome: str, model: Model) -> bool | None:
    """A model of this package has its own, which matters only if it is the objective's."""
    if not isinstance(model, GridModel):
        return goal.prefers_more(outcome)
    if outcome == goal.target and model.maximize != goal.prefers_more(outcome):
        raise ValueError(
            f"goal has direction={goal.direction!r}, and its model has maximize={model.maximize}; "
            "make them agree."
        )
    return None
