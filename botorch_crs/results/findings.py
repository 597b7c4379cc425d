"""What the models of a goal's outcomes say of it, as of one moment."""

from collections.abc import Mapping
from functools import cached_property

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.goals.drawn_confidence import DrawnConfidence, DrawOutcomes
from botorch_crs.goals.goal_belief import GoalBelief, belief_about
from botorch_crs.goals.goal_confidence import GoalConfidence, confidence_in
from botorch_crs.goals.question import Question
from botorch_crs.models import GridModel
from botorch_crs.models.predictor import Predictor
from botorch_crs.results.goal_policy import GoalPolicy
from botorch_crs.results.policy import PosteriorPolicy


class Findings:
    """A selection, its confidence and its policy, of a single study or of a batch.

    Args:
        models, beliefs: By simulated outcome. Nothing may change them later.
        selection: As for `Study.result`.
        draw: Joint draws of the outcomes, where the beliefs alone would misjudge the PCS.
    """

    def __init__(
        self,
        question: Question,
        models: Mapping[str, Predictor],
        beliefs: Mapping[str, Belief],
        selection: str = "mean",
        draw: DrawOutcomes | None = None,
    ) -> None:
        self.question = question
        self.models = models
        self.beliefs = beliefs
        signs = {name: model.sign for name, model in models.items()}
        self.confidence = confidence_in(question, belief_about(question, beliefs, signs), selection)
        if draw is not None and selection == "mean":
            self.confidence = DrawnConfidence(GoalBelief(question, beliefs, signs), draw)

    @classmethod
    def of(
        cls, question: Question, models: Mapping[str, GridModel], selection: str = "mean"
    ) -> "Findings":
        """By the models' own beliefs, for which they are refitted if that is due."""
        return cls(question, models, {name: x.belief for name, x in models.items()}, selection)

    def selecting(self, top: Tensor) -> "Findings":
        """What the same beliefs say of another selection, `m x C`."""
        other = Findings(self.question, self.models, self.beliefs)
        other.confidence = confidence_in(self.question, self.confidence.belief, top=top)
        return other

    @cached_property
    def policy(self) -> PosteriorPolicy:
        """The choice at any contexts."""
        if isinstance(self.confidence, GoalConfidence):
            return GoalPolicy(self.models, self.confidence)
        return PosteriorPolicy(self.models[self.question.goal.target], self.confidence)
