"""Each context's leader, and how far the other arms are behind it."""

import math
from typing import NamedTuple

from torch import Tensor


class Standings(NamedTuple):
    """The arms of each context, ranked by posterior mean.

    Attributes:
        leader: The arm of largest mean, `... x 1 x C`.
        gap: The leader's mean minus each arm's, plus delta, `... x K x C`. It is ∞ for the leader
            itself and for arms that take no part, so that no minimum ever picks those.
        excluded: The pairs that take no part, or None: infeasible, or in a context of weight 0.
    """

    leader: Tensor
    gap: Tensor
    excluded: Tensor | None

    @classmethod
    def of(cls, mean: Tensor, excluded: Tensor | None, delta: float) -> "Standings":
        """From `... x K x C` means."""
        top, leader = masked(mean, excluded).max(-2, keepdim=True)
        gap = (top + delta if delta else top) - mean
        if excluded is not None:
            gap = gap.masked_fill(excluded, math.inf)
        return cls(leader, gap.scatter_(-2, leader, math.inf), excluded)

    @property
    def lead(self) -> Tensor:
        """Each mean minus the best other in its context, moved away from 0 by delta."""
        return self.gap.neg().scatter(-2, self.leader, self.gap.amin(-2, keepdim=True))

    @property
    def best_other(self) -> Tensor:
        """The arm that `lead` compares each with: the leader, and for it the runner-up."""
        runner_up = self.gap.min(-2, keepdim=True).indices
        return self.leader.expand_as(self.gap).scatter(-2, self.leader, runner_up)

    def leader_and_others(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's entry of `grid`, and the sum of the other arms'; both `... x 1 x C`.

        An entry that is not finite belongs to an arm that is known exactly, and counts as 0.
        """
        grid = grid.nan_to_num(nan=0.0, posinf=0.0)
        if self.excluded is not None:
            grid.masked_fill_(self.excluded, 0.0)
        own = grid.gather(-2, self.leader)
        return own, grid.sum(-2, keepdim=True) - own


def masked(grid: Tensor, mask: Tensor | None) -> Tensor:
    """`grid` with −∞ where `mask` holds."""
    return grid if mask is None else grid.masked_fill(mask, -math.inf)
