"""The pairs that enter the equations of B separate GPs, each on a flat grid of N pairs."""

from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """The sampled pairs of each GP, moved to the front and padded to the same length n.

    Attributes:
        position: In the flat grid, `B x n`.
        seen: 1 for a sampled pair and 0 for padding, `B x n`.
    """

    position: Tensor
    seen: Tensor

    @classmethod
    def of(cls, count: Tensor) -> "Rows":
        """From `B x N` counts."""
        seen, index = (count > 0).sort(dim=-1, descending=True, stable=True)
        longest = max(1, int(seen.sum(-1).max()))
        return cls(index[:, :longest], seen[:, :longest].to(count))

    def after_grid(self, arms: int, inside: int, sites: int) -> Tensor:
        """The positions of the pairs on the first `inside` contexts, then those of the other rows,
        and then any as padding; `B x N'`."""
        position = torch.arange(arms * sites, device=self.position.device)
        if inside == sites:
            return position.expand(len(self.position), -1)
        rank = 2 * (position % sites < inside).expand(len(self.position), -1)
        rank = rank.scatter_reduce(1, self.position, torch.ones_like(self.position), "amax")
        rank, order = rank.sort(descending=True, stable=True)
        return order[:, : int(rank.count_nonzero(1).max())]

    def among(self, pairs: Tensor, size: int) -> "Rows":
        """The same rows, by their place among `B x N'` pairs of a grid of `size`."""
        places = torch.arange(pairs.shape[-1], device=pairs.device).expand_as(pairs)
        place = pairs.new_zeros(len(pairs), size).scatter_(1, pairs, places)
        return Rows(place.gather(1, self.position), self.seen)

    def pick(self, grid: Tensor) -> Tensor:
        """`B x n` of `B x N` entries, or `B x n x A` of `B x N x A`; 0 in the padding."""
        position, seen = (x.view(*x.shape, *[1] * (grid.ndim - 2)) for x in self)
        return grid.take_along_dim(position, 1).where(seen > 0, 0.0)

    def spread(self, entries: Tensor, size: int) -> Tensor:
        """`B x n` entries on the grid of N = `size` pairs, with 0 for those that are unsampled."""
        return entries.new_zeros(len(entries), size).scatter_(1, self.position, entries * self.seen)

    def noise_matrix(self, noise: Tensor, contexts: int) -> Tensor:
        """`B x n x n`, from each row's covariance with the A arms of its context, `B x n x A`."""
        if noise.shape[-1] == 1:
            return noise[..., 0].diag_embed()
        arm = self.position // contexts
        context = self.position % contexts
        same = (context[:, :, None] == context[:, None, :]) & (self.seen[:, None, :] > 0)
        return noise.gather(2, arm[:, None, :].expand_as(same)).mul_(same)

    def columns(self, matrix: Tensor) -> Tensor:
        """`B x m x n` of the `B x m x N` entries."""
        return matrix.gather(2, self.position[:, None, :].expand(-1, matrix.shape[1], -1))
