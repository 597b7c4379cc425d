"""From a rule's scores to the pair that is sampled."""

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

Scores = Callable[[Belief], Tensor]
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
"""Marks scores that depend on the pair's own context alone wherever contexts are independent."""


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

    def usable(self, scores: Scores, belief: Belief) -> Tensor:
        """The checked scores: −∞ where infeasible, and `evenly` if none is of any worth."""
        found, name = scores(belief), scores.__qualname__
        if not isinstance(found, Tensor) or found.shape != belief.mean.shape:
            raise ValueError(
                f"{name} returned shape {getattr(found, 'shape', None)}; return a tensor of the "
                f"shape of belief.mean, {tuple(belief.mean.shape)}."
            )
        found = masked(found, self._infeasible)
        top = found.amax((-2, -1), keepdim=True)
        if top.isnan().any():
            raise ValueError(f"{name} returned NaN; return −inf instead.")
        return found.where(top > NO_GAIN, self.evenly(belief))

    def highest(self, scores: Scores, belief: Belief) -> tuple[Index, Index]:
        """The pair of highest score; on a tie, the first arm."""
        return self.pair(*self._argmax(self.usable(scores, belief)))

    @torch.inference_mode()  # Tensors this small spend a tenth of their time on autograd's records.
    def by_context(self, scores: Scores, belief: Belief) -> tuple[Index, Index]:
        """`highest` for `contextwise` scores; on a tie, the first context."""

        def best_of_each(part: Belief) -> tuple[Tensor, ...]:
            infeasible = part.on_own_contexts(self._infeasible)
            return masked(scores(part), infeasible).max(-2, keepdim=True)

        best, arms = self.cache(best_of_each, belief)
        top, context = best.max(-1)
        return self.or_evenly(belief, top > NO_GAIN, arms.squeeze(-2).gather(-1, context), context)

    def evenly(self, belief: Belief) -> Tensor:
        """Scores that prefer the least sampled pair in a context that matters."""
        return masked(-belief.count, self.excluded)

    def or_evenly(
        self, belief: Belief, found: Tensor, arm: Tensor, context: Tensor
    ) -> tuple[Index, Index]:
        """The `pair` where it was `found`, and the least sampled one elsewhere; all `... x 1`."""
        if not found.all():
            spare_arm, spare_context = self._argmax(self.evenly(belief))
            arm, context = arm.where(found, spare_arm), context.where(found, spare_context)
        return self.pair(arm, context)

    @staticmethod
    def pair(arm: Tensor, context: Tensor) -> tuple[Index, Index]:
        """`... x 1` integers as indices."""
        return (arm.item(), context.item()) if arm.ndim == 1 else (arm[..., 0], context[..., 0])

    def _argmax(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        flat = scores.flatten(-2).argmax(-1, keepdim=True)
        return flat // self._contexts, flat % self._contexts
