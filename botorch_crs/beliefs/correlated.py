"""What the beliefs share in which a sample informs other arms too."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, Numbers, in_chunks
from botorch_crs._utils.normal import TINY
from botorch_crs.beliefs.belief import Belief, one_hot


class CorrelatedBelief(Belief):
    """A multivariate normal over all pairs. Subclasses store its covariance in their own ways.

    Attributes:
        between_arms: The covariance between the arms in each context, `... x K x K x C`.
    """

    independent_arms = False
    _updated = (*Belief._updated, "between_arms")

    def __init__(self, mean: Tensor, between_arms: Tensor, count: Tensor, noise: Tensor) -> None:
        variance = between_arms.diagonal(dim1=-3, dim2=-2).mT.clamp_min(0).contiguous()
        super().__init__(mean, variance, count, noise)
        self.between_arms = between_arms

    @abstractmethod
    def covariance_with_sum(self, coefficients: Tensor, context: Index) -> Tensor:
        """The covariance of every pair with Σ_k coefficients(k) f(k, context), `... x K x C`.

        `coefficients` (`... x K`) and `context` may have more dimensions before the batch's.
        """

    @abstractmethod
    def _absorb(self, coefficients: Tensor, context: Index, noise: Tensor, slope: Tensor) -> None:
        """Take slope slopeᵀ off the stored covariance, for what `condition` has measured."""

    def observe(self, arm: Index, context: Index, value: Numbers, size: int = 1) -> None:
        pair = (*self.rows, arm, context)
        variance = self.variance[pair].clone()
        noise = self.noise[pair] / size
        self.condition(self._only(arm), context, value, noise)
        # This form does not cancel, however small the noise.
        self.variance[pair] = variance * (noise / (variance + noise + TINY))
        self.count[pair] += size
        self.changes.append((arm, context))

    def condition(
        self, coefficients: Tensor, context: Index, value: Numbers, noise: Tensor
    ) -> None:
        """Condition, in place, on a noisy measurement of Σ_k coefficients(k) f(k, context)."""
        column = (*self.rows, context)
        covariance = self.covariance_with_sum(coefficients, context)
        variance = (covariance.mT[column] * coefficients).sum(-1)
        # What is known exactly stays so, whatever rounding has left in the covariance.
        unknown = (variance > 0) & (self.variance.mT[column] * coefficients).any(-1)
        scale = (variance + noise + TINY).rsqrt().where(unknown, 0.0)
        surprise = (value - (self.mean.mT[column] * coefficients).sum(-1)) * scale
        slope = covariance * scale[..., None, None]
        self.mean.addcmul_(slope, surprise[..., None, None])
        self.variance.addcmul_(slope, slope, value=-1).clamp_min_(0)
        self.between_arms.addcmul_(slope[..., :, None, :], slope[..., None, :, :], value=-1)
        self._absorb(coefficients * unknown[..., None], context, noise, slope)

    def difference_variance(self, leader: Tensor) -> Tensor:
        shared = self.between_arms.take_along_dim(leader[..., None, :, :], -2)[..., 0, :]
        return (super().difference_variance(leader) - 2 * shared).clamp_min(0)

    def difference_variance_removed(self, leader: Tensor, sampled: Tensor) -> Tensor:
        slope = self._slopes_within().take_along_dim(sampled.mT[..., None], -2)[..., 0, :].mT
        return (slope - slope.gather(-2, leader)).square()

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        by_context = [grid.mT for grid in grids]
        if own_context:
            slope = self._slopes_within().transpose(-3, -2)[..., None, :]
            return value(slope, *(grid[..., None, :, None, :] for grid in by_context))

        arms, contexts = self.mean.shape[-2:]
        moved_by, numbers_each = self._slopes_everywhere()

        def of_pairs(pair: Tensor) -> tuple[Tensor]:
            pair = pair.view(-1, *[1] * len(self.rows))
            return (value(moved_by(pair // contexts, pair % contexts).mT, *by_context),)

        pairs = torch.arange(arms * contexts, device=self.mean.device)
        (found,) = in_chunks(of_pairs, pairs, numbers_each=numbers_each * self.mean.numel())
        return found.movedim(0, -1).reshape(self.mean.shape)

    @property
    def second_moments(self) -> Tensor:
        return self.between_arms

    def _slopes_everywhere(self) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
        """A function from some arms and contexts to how far a sample of each moves every mean; and
        about how many such grids it holds for each."""
        return lambda arm, context: self.moved_by(arm * self.mean.shape[-1] + context), 8

    def _slopes_within(self) -> Tensor:
        """How far each pair's next sample moves the means in its context, `... x C x K x K'`."""
        return self.between_arms.movedim(-1, -3) * self._inverse_sample_sd().mT[..., None]

    def _only(self, arm: Index) -> Tensor:
        """The coefficients that pick one arm."""
        arm = torch.as_tensor(arm, device=self.mean.device)
        return one_hot(arm, self.mean.shape[-2]).to(self.mean)
