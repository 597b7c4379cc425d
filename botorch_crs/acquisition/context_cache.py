"""Redoing only the context that a sample changed."""

from collections.abc import Callable

from torch import Tensor

from botorch_crs.beliefs import Belief, IndependentBelief

Summary = Callable[[Belief, Tensor | None], tuple[Tensor, ...]]
"""Maps a belief and its excluded pairs to `... x 1 x C` tensors, each context by itself."""

_WORTH_CACHING = 4000  # Below this many pairs, recomputing them all takes fewer operations.


class ContextCache:
    """Keeps a `Summary` up to date in O(K) a step, where contexts are independent."""

    def __init__(self) -> None:
        self._belief: Belief | None = None
        self._changes_seen = 0
        self._summary: tuple[Tensor, ...] = ()

    def __call__(
        self, summarize: Summary, belief: Belief, excluded: Tensor | None
    ) -> tuple[Tensor, ...]:
        if not isinstance(belief, IndependentBelief) or belief.mean.numel() < _WORTH_CACHING:
            return summarize(belief, excluded)
        changed = {id(context): context for _, context in belief.changes[self._changes_seen :]}
        if belief is not self._belief or len(changed) > 4:
            self._belief, self._summary = belief, summarize(belief, excluded)
        else:
            for context in changed.values():
                own = None if excluded is None else excluded.T[context][..., None]
                parts = summarize(belief.column(context), own)
                for whole, part in zip(self._summary, parts, strict=True):
                    whole.squeeze(-2)[(*belief.rows, context)] = part[..., 0, 0]
        self._changes_seen = len(belief.changes)
        return self._summary
