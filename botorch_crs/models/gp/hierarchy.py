"""The linear algebra of contexts that are independent given the effects that they share.

In context c, the K means are Z_c u + e_c: L effects u ~ N(0, M) that all contexts share, and the
context's own departure e_c ~ N(0, B_c). Woodbury's identity then leaves only small matrices.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Effects(NamedTuple):
    """The prior of R studies.

    Attributes:
        own: B, `R x C x K x K`.
        loadings: Z, `R x C x K x L`.
        common: M, `R x L x L`.
    """

    own: Tensor
    loadings: Tensor
    common: Tensor


class Hierarchy(NamedTuple):
    """What the sample means of R studies say about u.

    Attributes:
        precision: P, the inverse of B plus the means' noise, for sampled arms, `R x C x K x K`.
        weighted: PZ, `R x C x K x L`.
        information: Σ ZᵀPZ, `R x L x L`.
        common: The posterior covariance of u, `R x L x L`.
        log_determinant: Of the covariance A of all the means, `R`.
    """

    precision: Tensor
    weighted: Tensor
    information: Tensor
    common: Tensor
    log_determinant: Tensor

    @classmethod
    def of(cls, prior: Effects, noise: Tensor, seen: Tensor) -> "Hierarchy":
        """For the means' noise (`R x C x K x K`), and 1 where a pair is `seen` (`R x C x K`)."""
        factor, failed = factor_among(prior.own + noise, seen)
        half = torch.linalg.solve_triangular(factor, _identity(factor), upper=False)
        half = half * seen[..., None, :]
        precision = half.mT @ half
        weighted = precision @ prior.loadings
        information = prior.loadings.flatten(1, 2).mT @ weighted.flatten(1, 2)
        coupling = _identity(prior.common) + prior.common @ information
        common = torch.linalg.solve_ex(coupling, prior.common).result
        of_contexts = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))
        log_determinant = of_contexts + coupling.slogdet().logabsdet
        return cls(
            precision=precision,
            weighted=weighted,
            information=information,
            common=(common + common.mT) / 2,
            log_determinant=log_determinant.masked_fill(failed.any(-1), torch.inf),
        )

    def effects(self, vectors: Tensor) -> Tensor:
        """The posterior mean of u, `R x 1 x L x m`, if the means were `R x C x K x m` vectors."""
        return (self.common @ (self.weighted.flatten(1, 2).mT @ vectors.flatten(1, 2)))[:, None]

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ times `R x C x K x m` vectors."""
        return self.precision @ vectors - self.weighted @ self.effects(vectors)

    @property
    def inverse_blocks(self) -> Tensor:
        """Each context's block of A⁻¹, `R x C x K x K`."""
        return self.precision - self.weighted @ self.common[:, None] @ self.weighted.mT

    def posterior(
        self, prior: Effects, noise: Tensor, residual: Tensor, seen: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The shift of the means (`R x C x K`), and S and G of a `HierarchicalBelief`."""
        gain = prior.own @ self.precision
        # For sampled arms, 1 − gain cancels when the noise is tiny. The other form does not.
        rest = (noise @ self.precision).where(seen[..., None] > 0, _identity(gain) - gain)
        loadings = rest @ prior.loadings
        shift = gain @ residual[..., None] + loadings @ self.effects(residual[..., None])
        covariance = rest @ prior.own
        return shift[..., 0], (covariance + covariance.mT) / 2, loadings

    def effects_by_the_others(self, prior: Effects, residual: Tensor) -> tuple[Tensor, Tensor]:
        """For each context, the posterior of u given all the others: its mean (`R x C x L x 1`)
        and its covariance (`R x C x L x L`)."""
        common = prior.common[:, None]
        information = self.information[:, None] - prior.loadings.mT @ self.weighted
        covariance = torch.linalg.solve_ex(_identity(common) + common @ information, common).result
        scores = self.weighted.mT @ residual[..., None]
        return covariance @ (scores.sum(1, keepdim=True) - scores), covariance


def factor_among(covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor among the arms that are `seen`, and where it failed. The other arms
    become independent, with variance 1."""
    both = seen[..., :, None] * seen[..., None, :]
    factor, failed = torch.linalg.cholesky_ex(covariance * both + (1 - seen).diag_embed())
    return factor, failed > 0


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
