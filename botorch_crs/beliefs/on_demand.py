"""A normal belief over more pairs than their whole covariance could be held for."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, in_chunks
from botorch_crs._utils.normal import covariance_root
from botorch_crs._utils.seeds import standard_normal, standard_uniform
from botorch_crs.beliefs.correlated import CorrelatedBelief

_NUMBERS_READ_AT_ONCE = 2**23
_PIVOTS_AT_ONCE = 128
_MOST_PIVOTS = 1024
# Shares of a variance.
_NEGLIGIBLE = 1e-9
_UNEXPLAINED = 1e-5


class _Roots(NamedTuple):
    """A draw is `common` (`L x KC`) times L variates, plus `own` (`C x K x K`) times K in each
    context. The latter has no columns if the former leaves nothing over."""

    common: Tensor
    own: Tensor


class OnDemandBelief(CorrelatedBelief):
    """Of a single study. It holds the covariance within each context, and reads the rest by rows.

    Args:
        read: Maps n flat positions of pairs to their covariance with all pairs, `n x KC`.
    """

    def __init__(
        self,
        mean: Tensor,
        between_arms: Tensor,
        read: Callable[[Tensor], Tensor],
        count: Tensor,
        noise: Tensor,
    ) -> None:
        super().__init__(mean, between_arms, count, noise)
        self._read = read
        self._absorbed = mean.new_zeros(0, mean.numel())
        self._roots: _Roots | None = None

    def after(self, slopes: Tensor) -> Self:
        """A copy, less the variance of n samples that move the means by `n x K x C` slopes."""
        other = self.expecting(())
        for slope in slopes:
            other.variance.addcmul_(slope, slope, value=-1).clamp_min_(0)
            other.between_arms.addcmul_(slope[:, None], slope[None], value=-1)
            other._remember(slope)
        return other

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        """Exact within each context, and across them as far as 1,024 pairs explain the rest."""
        if self._roots is None:
            self._roots = self._factorised()
        common, own = self._roots
        shared = standard_normal((size, len(common)), generator) @ common
        apart = own @ standard_normal((len(own), own.shape[-1], size), generator)
        return self.mean + shared.view(size, *self.mean.shape) + apart.permute(2, 1, 0)

    def covariance_with(self, arm: Index, context: Index) -> Tensor:
        pairs = torch.as_tensor(arm * self.mean.shape[-1] + context, device=self.mean.device)
        return self._rows(pairs.flatten()).view(*pairs.shape, *self.mean.shape)

    def covariance_with_sum(self, coefficients: Tensor, context: Index) -> Tensor:
        arms = coefficients.reshape(-1, coefficients.shape[-1]).any(0).nonzero()[:, 0]
        context = torch.as_tensor(context, device=arms.device)
        rows = self.covariance_with(arms, context[..., None])
        return (coefficients[..., arms, None, None] * rows).sum(-3)

    def look_ahead(
        self, value: Callable[..., Tensor], *grids: Tensor, own_context: bool = False
    ) -> Tensor:
        arms = len(self.mean)
        by_context = [grid.expand_as(self.mean).T for grid in grids]
        if own_context:
            scales = self._inverse_sample_sd().T[..., None]

            def of_contexts(between: Tensor, scale: Tensor, *rows: Tensor) -> tuple[Tensor]:
                lined_up = (row[None, :, None] for row in rows)
                return (value((between * scale).transpose(0, 1)[:, :, None], *lined_up).T,)

            between = self.between_arms.movedim(-1, 0)
            (found,) = in_chunks(
                of_contexts, between, scales, *by_context, numbers_each=8 * arms**2
            )
            return found.T.contiguous()

        def of_slopes(slopes: Tensor) -> tuple[Tensor]:
            return (value(slopes.mT.contiguous(), *by_context),)

        found = torch.empty_like(self.mean).flatten()
        for pairs in blocks_of_pairs(self.mean):
            slopes = self.moved_by(pairs)
            (found[pairs],) = in_chunks(of_slopes, slopes, numbers_each=8 * self.mean.numel())
        return found.view(self.mean.shape)

    def _rows(self, pairs: Tensor) -> Tensor:
        rows = self._read(pairs)
        if len(self._absorbed):
            rows = rows.addmm(self._absorbed[:, pairs].T, self._absorbed, alpha=-1)
        return rows

    def _absorb(self, coefficients: Tensor, context: Index, noise: Tensor, slope: Tensor) -> None:
        self._remember(slope)

    def _remember(self, slope: Tensor) -> None:
        # Not in place: copies made for pending samples share this tensor.
        self._absorbed = torch.cat([self._absorbed, slope.reshape(1, -1)])
        self._roots = None

    def _factorised(self) -> _Roots:
        """A partial Cholesky factor, whose pivots are drawn by the variance that is left."""
        generator = torch.Generator(self.mean.device).manual_seed(0)
        left = self.variance.flatten().clone()
        negligible = _NEGLIGIBLE * left.max()
        common = left.new_zeros(0, len(left))
        for _ in range(_MOST_PIVOTS // _PIVOTS_AT_ONCE):
            waits = -standard_uniform(left.shape, generator).log()
            pivots = (left / waits).topk(min(_PIVOTS_AT_ONCE, len(left))).indices
            rows = self._rows(pivots) - common[:, pivots].T @ common
            values, vectors = torch.linalg.eigh(rows[:, pivots])
            # A negative value shows how large the rounding is, which a small one would magnify.
            kept = values > negligible.maximum(-100 * values[0])
            factor = (vectors[:, kept] * values[kept].rsqrt()).T @ rows
            left = (left - factor.square().sum(0)).clamp_min(0)
            common = torch.cat([common, factor])
            if (left <= _UNEXPLAINED * self.variance.flatten()).all():
                return _Roots(common, own=common.new_zeros(*self.mean.T.shape, 0))
        return _Roots(common, self._roots_of_rest(common))

    def _roots_of_rest(self, common: Tensor) -> Tensor:
        arms, contexts = self.mean.shape
        own = common.new_empty(contexts, arms, arms)
        for context in range(contexts):
            loadings = common[:, context::contexts].contiguous()
            rest = self.between_arms[..., context] - loadings.T @ loadings
            rest.diagonal().add_(_NEGLIGIBLE * self.variance[:, context])
            own[context] = covariance_root(rest)
        return own


def blocks_of_pairs(grid: Tensor) -> tuple[Tensor, ...]:
    """The flat positions of a `... x K x C` grid's pairs, as many at a time as have room for a
    grid each."""
    pairs = torch.arange(grid.shape[-2:].numel(), device=grid.device)
    return pairs.split(max(1, _NUMBERS_READ_AT_ONCE // grid.numel()))
