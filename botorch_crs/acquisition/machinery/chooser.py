"""From a rule's scores to the pair that is sampled."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import NO_GAIN
from botorch_crs.acquisition.machinery.context_cache import ContextCache
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.beliefs import Belief
from botorch_crs.space import Space

ScoreFunction = Callable[[Belief], Tensor]
Method = TypeVar("Method", bound=Callable[..., Tensor])


def shortcut(choose: Callable[[Any, Belief], tuple[Index, Index]]) -> Callable[[Method], Method]:
    """Give a `scores` method a quicker way to its highest score, `choose(rule, belief)`.

    The shortcut belongs to that very method, so overriding the method drops it.
    """

    def attach(scores: Method) -> Method:
        vars(scores)["shortcut"] = choose
        return scores

    return attach


contextwise = shortcut(lambda rule, belief: rule._chooser.by_context(rule.scores, belief))
"""Lets a built-in rule redo only the context that changed, in a model of independent contexts.

`scores` may then get a belief on that one context, `... x K x 1`. So it must take the weights and
all else about the space from the rule's `_standings`, `_log_weights` and `_excluded`.
"""


class Chooser:
    """Picks the feasible pair of highest score, and samples evenly where none is of any worth.

    Attributes:
        excluded: The pairs that are infeasible or in a context of weight 0, `K x C`, or None.
    """

    def __init__(self, space: Space) -> None:
        contested = space.feasible & (space.weights > 0)
        self.excluded = None if contested.all() else ~contested
        self.cache = ContextCache()
        self._infeasible = None if space.feasible.all() else ~space.feasible
        self._contexts = len(space.contexts)

    def usable(self, scores: ScoreFunction, belief: Belief) -> Tensor:
        """The checked scores: −∞ where infeasible, and `evenly` if none is of any worth."""
        found = self._checked(scores, belief)
        return found.where(found.amax((-2, -1), keepdim=True) > NO_GAIN, self.evenly(belief))

    def highest(self, scores: ScoreFunction, belief: Belief) -> tuple[Index, Index]:
        """The pair of highest score; on a tie, the first arm."""
        return self.pair(*self._argmax(self.usable(scores, belief)))

    @torch.inference_mode()  # Tensors this small spend a tenth of their time on autograd's records.
    def by_context(self, scores: ScoreFunction, belief: Belief) -> tuple[Index, Index]:
        """`highest` for `contextwise` scores; on a tie, the first context."""

        def best_of_each(part: Belief) -> tuple[Tensor, ...]:
            return self._checked(scores, part).max(-2, keepdim=True)

        best, arms = self.cache(best_of_each, belief)
        top, context = best.max(-1)
        return self.or_evenly(belief, top > NO_GAIN, arms.squeeze(-2).gather(-1, context), context)

    def highest_open(
        self, scores: ScoreFunction, belief: Belief, closed: Tensor
    ) -> tuple[Index, Index]:
        """`highest` of a single study, among the pairs that are not `closed` (`K x C`)."""
        found = masked(self._checked(scores, belief), closed)
        if found.amax() <= NO_GAIN:
            found = masked(self.evenly(belief), closed)
        return self.pair(*self._argmax(found))

    def evenly(self, belief: Belief) -> Tensor:
        """Scores that prefer the least sampled pair in a context that matters."""
        return masked(-belief.count, self.excluded)

    def or_evenly(
        self, belief: Belief, found: Tensor, arm: Tensor, context: Tensor
    ) -> tuple[Index, Index]:
        """The `pair` where it was `found`, and the least sampled one elsewhere; all `... x 1`."""
        if not found.all():
            spare_arm, spare_context = self._argmax(self.evenly(belief))
            arm = arm.where(found, spare_arm)
            context = context.where(found, spare_context)
        return self.pair(arm, context)

    @staticmethod
    def pair(arm: Tensor, context: Tensor) -> tuple[Index, Index]:
        """`... x 1` integers as indices."""
        return (arm.item(), context.item()) if arm.ndim == 1 else (arm[..., 0], context[..., 0])

    def _checked(self, scores: ScoreFunction, belief: Belief) -> Tensor:
        found = scores(belief)
        if not isinstance(found, Tensor) or found.shape != belief.mean.shape:
            raise ValueError(
                f"{scores.__qualname__} returned shape {getattr(found, 'shape', None)}; return a "
                f"tensor of the shape of belief.mean, {tuple(belief.mean.shape)}."
            )
        found = masked(found, belief.on_own_contexts(self._infeasible))
        if math.isnan(found.amax().item()):
            raise ValueError(f"{scores.__qualname__} returned NaN; return −inf instead.")
        return found

    def _argmax(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        flat = scores.flatten(-2).argmax(-1, keepdim=True)
        return flat // self._contexts, flat % self._contexts
