"""The models that a rule reads, one for each outcome that its goal needs simulated."""

from collections.abc import Mapping

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.checks import as_bounded, brief
from botorch_crs.beliefs import Belief
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.goal_belief import belief_about
from botorch_crs.goals.question import Question, for_each_outcome
from botorch_crs.models import GridModel
from botorch_crs.models.interop.source import Source
from botorch_crs.models.predictor import Predictor
from botorch_crs.observations.outcomes import UNNAMED


class Sources:
    """A `Source` for each outcome. Arguments are `Rule`'s.

    Attributes:
        first: The objective's, or if that is known, the first constraint's.
        question: The goal, or the plain one that `delta` and the model's direction stand for.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        space: object,
        goal: Goal | None,
        delta: float,
        maximize: bool | None,
        noise_variance: Grid | None,
        arm_dim: int,
        transform: PosteriorTransform | None,
    ) -> None:
        delta = as_bounded("delta", delta, allow_low=True)
        noises = for_each_outcome("noise_variance", noise_variance, goal)
        self._sources: dict[str, Source] = {}
        for name, model in models.items():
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

    def belief(self, question: Question) -> Belief:
        """What the rule sees now."""
        beliefs = {name: source.belief for name, source in self._sources.items()}
        return belief_about(question, beliefs, self._signs)

    def frozen(self) -> tuple[dict[str, Predictor], dict[str, Belief]]:
        """Copies of the models that later samples leave alone, and their beliefs."""
        models = {}
        beliefs = {}
        for name, source in self._sources.items():
            models[name], beliefs[name] = source.frozen()
        return models, beliefs

    def _check_same_grid(self) -> None:
        for name, source in self._sources.items():
            if source.space.shape != self.first.space.shape:
                raise ValueError(
                    f"model[{name!r}] has {len(source.space.arms)} arms, and the first model "
                    f"{len(self.first.space.arms)}; give models of the same arms, and a Space."
                )


def by_outcome(model: Model | Mapping[str, Model], goal: Goal | None) -> dict[str, Model]:
    """The argument `model`, in the order of the goal's outcomes."""
    needed = (UNNAMED,) if goal is None else goal.simulated
    if goal is None or not isinstance(model, Mapping):
        if len(needed) > 1:
            raise ValueError(
                f"model is one model, and the goal has the simulated outcomes {list(needed)}; "
                "give a dict with a model for each."
            )
        return {(needed or (UNNAMED,))[0]: model}  # type: ignore[dict-item]
    lacking = [name for name in needed if name not in model]
    if lacking or not needed:
        raise ValueError(
            f"model has the outcomes {brief(list(model))}, and the goal needs {list(needed)} "
            "simulated; give a model for each of those."
        )
    return {name: model[name] for name in needed}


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
