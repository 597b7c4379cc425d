"""TTTS-C."""

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_crs.acquisition.base import Rule, as_index, masked
from botorch_crs.acquisition.top_two import draw_challenger
from botorch_crs.beliefs import Belief
from botorch_crs.checks import as_floats, brief
from botorch_crs.grids import Index
from botorch_crs.seeds import standard_uniform


class TTTSC(Rule):
    """Top-two Thompson sampling for contexts (Shi, Peng and Zhang, 2023).

    Draw from the posterior, and note each context's best arm. Draw again until some of them differ.
    Pick one of the contexts where they do, evenly. There, sample the first draw's best arm with
    probability γ(c), and the second's otherwise. The redrawing is replaced by a sampler of the
    same law that ends however sharp the posterior is.

    Args:
        gamma: γ, in (0, 1): one number, or one per context.
        model, space, options: As for `Rule`. With `delta`, the second draw must win by more than
            that. Weights play no part, except that a context of weight 0 is left out.
    """

    randomized = True
    assumes_gaussian = False

    def __init__(self, model: Model, space: Any, *, gamma: Any = 0.5, **options: Any) -> None:
        super().__init__(model, space, **options)
        contexts, shares = len(self.space.contexts), as_floats("gamma", gamma)
        if shares.shape not in ((), (contexts,)) or not ((shares > 0) & (shares < 1)).all():
            raise ValueError(
                f"gamma={brief(gamma)} is not valid; give a number strictly between 0 and 1, or "
                f"{contexts} of them, one per context."
            )
        self.gamma = torch.as_tensor(shares, device=self.space.device).expand(contexts)

    def scores(self, belief: Belief) -> Tensor:
        """1 for the pair drawn. Other pairs score minus their count."""
        return self._with_choice_on_top(belief.count, belief)

    def _choose(self, belief: Belief) -> tuple[Index, Index]:
        first = masked(belief.draw(1, self.generator)[0], self._excluded)
        leader = first.max(-2, keepdim=True).indices
        context, challenger, possible = draw_challenger(
            belief, leader, self._excluded, self.delta, self.generator
        )
        to_leader = standard_uniform(context.shape, self.generator) < self.gamma[context]
        arm = torch.where(to_leader, leader.squeeze(-2).gather(-1, context), challenger)
        if possible.all():
            return as_index(arm), as_index(context)
        return self._or_evenly(belief, possible, arm, context)
