"""Redoing only the context that a sample changed."""

from collections.abc import Callable

from torch import Tensor

from botorch_crs.beliefs import Belief

Summary = Callable[[Belief], tuple[Tensor, ...]]
"""Maps a belief to `... x 1 x C` tensors, each context by itself."""

_WORTH_CACHING = 4000  # Below this many pairs, recomputing them all takes fewer operations.
_MOST_CHANGES = 4


class ContextCache:
    """Keeps a `Summary` up to date in O(K) a step, where contexts are independent."""

    def __init__(self) -> None:
        self._belief: Belief | None = None
        self._changes_seen = 0
        self._summary: tuple[Tensor, ...] = ()

    def __call__(self, summarize: Summary, belief: Belief) -> tuple[Tensor, ...]:
        if not belief.independent_contexts or belief.mean.numel() < _WORTH_CACHING:
            return summarize(belief)
        changed = {id(context): context for _, context in belief.changes[self._changes_seen :]}
        if belief is not self._belief or len(changed) > _MOST_CHANGES:
            self._summary = summarize(belief)
            self._belief = belief
        else:
            for context in changed.values():
                parts = summarize(belief.column(context))
                for whole, part in zip(self._summary, parts, strict=True):
                    whole.squeeze(-2)[(*belief.rows, context)] = part[..., 0, 0]
        self._changes_seen = len(belief.changes)
        return self._summary

    def __reduce__(self) -> tuple[object, ...]:
        return ContextCache, ()  # A copy starts empty.
