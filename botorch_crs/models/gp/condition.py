"""The posterior of B separate GPs, each on a flat grid of N pairs.

n replicates of a pair enter as their mean, with noise σ² / n. Under pairing, the means of a
context's arms have correlated noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief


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
        rank, order = rank.scatter_reduce(
            1, self.position, torch.ones_like(self.position), "amax"
        ).sort(descending=True, stable=True)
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

    def noise_matrix(self, noise: Tensor, contexts: int) -> Tensor:
        """`B x n x n`, from each row's covariance with the A arms of its context, `B x n x A`."""
        if noise.shape[-1] == 1:
            return noise[..., 0].diag_embed()
        arm, context = self.position // contexts, self.position % contexts
        same = (context[:, :, None] == context[:, None, :]) & (self.seen[:, None, :] > 0)
        return noise.gather(2, arm[:, None, :].expand_as(same)).mul_(same)

    def columns(self, matrix: Tensor) -> Tensor:
        """`B x m x n` of the `B x m x N` entries."""
        return matrix.gather(2, self.position[:, None, :].expand(-1, matrix.shape[1], -1))


def condition(prior: Tensor, noise: Tensor, residual: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The posterior's shift of the mean (`B x N`), and its covariance.

    Args:
        prior: The `B x N x N` covariance. It is overwritten.
        noise, residual: The `noise_matrix` of the rows' means, and those means minus the prior's.
    """
    index = rows.position[:, :, None].expand(-1, -1, prior.shape[-1])
    cross = prior.gather(1, index) * rows.seen[:, :, None]
    solved = torch.cholesky_solve(cross, safe_factor(rows.columns(cross), noise, rows.seen))
    covariance = prior.baddbmm_(cross.mT, solved, alpha=-1)
    # For sampled pairs that difference cancels when the noise is tiny. This equal form does not.
    exact, seen = noise @ solved, rows.seen[:, :, None] > 0
    for view in (covariance, covariance.mT):
        view.scatter_(1, index, exact.where(seen, view.gather(1, index)))
    return (residual[:, None, :] @ solved)[:, 0], covariance


def left_out(belief: Belief, sample_means: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's mean less its prediction from all other pairs, and the variance of that miss.

    With s = σ² / n and the posterior's μ and v, they are (ȳ − μ) s / (s − v) and s² / (s − v). Both
    are NaN where a pair has no samples, or borrows next to nothing.
    """
    of_mean = belief.noise / belief.count
    borrowed = (1 - belief.variance / of_mean).where(belief.count > 0, 0.0)
    borrowed = borrowed.where(borrowed > 1e-4, torch.nan)
    return (sample_means - belief.mean) / borrowed, of_mean / borrowed


def factorize(covariance: Tensor, noise: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `covariance` (overwritten) plus `noise`, and where that failed.

    Padding becomes independent of the data, with variance 1.
    """
    covariance.mul_(seen[:, :, None]).mul_(seen[:, None, :]).add_(noise)
    covariance.diagonal(dim1=-2, dim2=-1).add_(1 - seen)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return factor, failed > 0


def safe_factor(covariance: Tensor, noise: Tensor, seen: Tensor) -> Tensor:
    """`factorize`, with as little relative jitter as makes it succeed."""
    for relative in (1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        factor, failed = factorize(covariance.clone(), noise, seen)
        if not failed.any():
            return factor
        jitter = relative * covariance.diagonal(dim1=-2, dim2=-1) * seen * failed[:, None]
        noise = noise + jitter.diag_embed()
    raise ValueError("The kernel matrix is not positive definite; use another kernel.")
