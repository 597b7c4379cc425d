"""The belief by which a rule's `scores` judges candidates that are off the grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers
from botorch_crs.acquisition.machinery.outlook import Outlook, count_with
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.belief import one_hot
from botorch_crs.models.interop.points import Points
from botorch_crs.models.interop.source import Source


class CandidateBelief(Belief):
    """A batch of n studies, in each of which a candidate takes the place of the nearest pair.

    The next sample of that pair is one at the candidate, and only its score has a meaning. Draws
    and the covariances between pairs are the grid's.

    Args:
        moves_context: Whether the pair's whole context becomes the candidate's, and a sample tells
            about that alone.

    Attributes:
        moves: How far a sample at each candidate moves the means, `n x K x C`, or `n x K x 1` if
            only in its own context.
        judged_variance: That of those means, `n x K x C`. `variance` has the candidate's own.
    """

    independent_arms = False

    def __init__(
        self, source: Source, pending: Points, points: Points, *, moves_context: bool
    ) -> None:
        grid = source.belief
        contexts, _ = source.space.locate(points.features)
        studies = torch.arange(len(contexts), device=contexts.device)
        shape = len(contexts), *grid.mean.shape
        outlook = Outlook.of(source, pending, points, points.features if moves_context else None)
        if moves_context:
            is_own = one_hot(contexts, shape[-1])[:, None]
            mean = outlook.mean.T[..., None].where(is_own, grid.mean)
            variance = outlook.variance.T[..., None].where(is_own, grid.variance)
            self.moves = outlook.moves[studies, :, studies][..., None]
        else:
            mean = grid.mean.expand(shape)
            variance = outlook.variance.expand(shape)
            self.moves = outlook.moves
        self._contexts = contexts
        self.judged_variance = variance
        count = count_with(source, pending, grid.variance if moves_context else outlook.variance)
        variance = variance.index_put((studies, points.arms, contexts), outlook.own_variance)
        super().__init__(mean, variance, count.expand(shape), grid.noise.expand(shape))
        self._grid = grid

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        [studies] = self.rows
        lined_up = [self.moves, *grids]
        if own_context or self.moves.shape != self.mean.shape:
            lined_up = [x.expand_as(self.mean)[studies, :, self._contexts, None] for x in lined_up]
        return value(*(x.mT for x in lined_up))[:, None, None].expand_as(self.mean)

    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        raise TypeError("Candidates are only scored; give samples under way as X_pending.")

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        return (self._grid.draw(size, generator) - self._grid.mean)[:, None] + self.mean

    def covariance_with(self, arm: Tensor, context: Tensor) -> Tensor:
        return self._grid.covariance_with(arm, context)

    def difference_variance(self, leader: Tensor) -> Tensor:
        leaders = leader.expand_as(self.mean[:, :1])
        return torch.stack([self._grid.difference_variance(own) for own in leaders])
