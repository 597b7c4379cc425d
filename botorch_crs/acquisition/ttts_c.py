"""TTTS-C: Algorithm 1 of Shi, Peng and Zhang (2023)."""

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid, Index
from botorch_crs._utils.checks import as_bounded, as_option
from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.allocation import estimate_gamma, read_gamma
from botorch_crs.acquisition.machinery.choice_rules import ChoiceRule
from botorch_crs.acquisition.machinery.top_two_goals import draw_challenge
from botorch_crs.acquisition.machinery.top_two_sparse import SparseTopTwo
from botorch_crs.acquisition.machinery.top_two_sums import SummedTopTwo
from botorch_crs.beliefs import Belief
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.models import LikelihoodModel


class TTTSC(ChoiceRule):
    """Top-two Thompson sampling for contexts (Shi, Peng and Zhang, 2023).

    Draw from the posterior, and note each context's best arm. Draw again until some of them differ.
    Pick one of the contexts where they do, evenly. There, sample the first draw's best arm with
    probability γ(c), and the second's otherwise. The redrawing is replaced by a sampler of the
    same law that ends however sharp the posterior is.

    With constraints or a `top`, the first draw gives the selection. One of its `comparisons` is
    drawn in proportion to the normal chance that it fails, which is the law of redrawing once
    errors are rare. Its selected or best arm is sampled with probability γ(c), and the other arm
    otherwise; against a number there is only one. γ cannot be tuned there.

    Args:
        gamma: γ, in (0, 1): one number, or one per context. "tuned" starts from ½, and takes the
            best arm's share under `optimal_allocation` for the current estimates whenever the
            samples have passed another power of `kappa`.
        kappa: κ, above 1.
        model, space, options: As for `Rule`. With `delta`, the second draw must win by more than
            that. Weights play no part, except that a context of weight 0 is left out.

    Attributes:
        gamma: The γ in use, `C`; once tuned, `... x C`.

    Examples:
        >>> from functools import partial
        >>> from botorch_crs import Space, Study
        >>> study = Study(Space(3, 2), acquisition=partial(TTTSC, gamma="tuned"), seed=0)
        >>> study.optimize(lambda arm, context, rng: rng.normal(arm), budget=150).best
        [2, 2]
    """

    randomized = True
    assumes_gaussian = False
    serves_goals = True

    def __init__(
        self,
        model: Model,
        space: object,
        *,
        gamma: Grid | str = 0.5,
        kappa: float = 5.0,
        **options: Any,
    ) -> None:
        super().__init__(model, space, **options)
        self.kappa = as_bounded("kappa", kappa, 1)
        self._next_tuning: float | None = None
        if isinstance(gamma, str):
            as_option("gamma", gamma, ["tuned"])
            if not self._question.goal.is_plain:
                raise ValueError(
                    'gamma="tuned" has no formula for constraints or a top; give a number.'
                )
            gamma = 0.5
            self._next_tuning = self.kappa
        self.gamma = read_gamma(gamma, self.space)
        self._sampler = self._new_sampler()

    def _new_sampler(self) -> SummedTopTwo | SparseTopTwo:
        sampler = SummedTopTwo if isinstance(self.model, LikelihoodModel) else SparseTopTwo
        return sampler(self._chooser.excluded, self.delta, self.generator)

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        if isinstance(belief, GoalBelief):
            return self._chooser.or_evenly(
                belief, *draw_challenge(belief, self.gamma, self.generator)
            )
        self._tune(belief)
        if self._sampler.delta != self.delta:  # It was assigned since.
            self._sampler = self._new_sampler()
        leaders, challenge = self._sampler.draw(belief)
        leaders = leaders[..., 0, :]
        context = challenge.context[..., None]
        gamma = self.gamma.expand_as(leaders).gather(-1, context)
        to_leader = standard_uniform(context.shape, self.generator) < gamma
        arm = torch.where(to_leader, leaders.gather(-1, context), challenge.arm[..., None])
        return self._chooser.or_evenly(belief, challenge.found[..., None], arm, context)

    def _rank(self, belief: Belief) -> Tensor:
        return belief.count

    def _tune(self, belief: Belief) -> None:
        if self._next_tuning is None:
            return
        samples = belief.count[(0,) * len(belief.rows)].sum().item()
        if samples >= self._next_tuning:
            contested = self.space.feasible & (self.space.weights > 0)
            gamma = estimate_gamma(belief, contested, self.delta)
            self.gamma = gamma.nan_to_num(0.5)
            while self._next_tuning <= samples:
                self._next_tuning *= self.kappa

    def checkpoint(self) -> dict[str, Any]:
        if self._next_tuning is None:
            return {}
        return {"gamma": self.gamma.tolist(), "next_tuning": self._next_tuning}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint and self._next_tuning is not None:
            self.gamma = self.gamma.new_tensor(checkpoint["gamma"])
            self._next_tuning = checkpoint["next_tuning"]
