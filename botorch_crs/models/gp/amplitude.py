"""A scale that grows along the contexts: the whole surface is multiplied by exp(β · position)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Differentiate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps W (`B x n x n`) and α (`B x n`) to tr(W ∂A/∂θ) and (∂A/∂θ) α for each parameter θ."""


def centred(points: Tensor) -> Tensor:
    """Positions relative to the unit cube's centre. A trend in them stops at its faces."""
    return points.clamp(0, 1) - 0.5


class Amplitude:
    """exp(β · position) in B GPs.

    Args:
        grid: The `C x d` contexts in the unit cube.
        dims: The features along which the scale may grow.
        own: Where β is among a GP's parameters.

    Attributes:
        positions: Those of the grid, `C x len(dims)`.
    """

    def __init__(self, grid: Tensor, dims: Sequence[int], own: slice) -> None:
        self.dims = list(dims)
        self.own = own
        self.positions = centred(grid[:, self.dims])

    def at(self, parameters: Tensor, points: Tensor) -> Tensor:
        """At `m x d` points of the unit cube, `B x m`."""
        return (parameters[:, self.own] @ centred(points[:, self.dims]).T).exp()

    def log_mean_square(self, slopes: Tensor, sampled: Tensor) -> Tensor:
        """The log of its mean square for `B` values of β, over `B x C` counts of sampled pairs."""
        weights = sampled + 1e-9  # Without data, every context counts.
        return (((2 * slopes @ self.positions.T).exp() * weights).sum(-1) / weights.sum(-1)).log()

    def applied(
        self, parameters: Tensor, context: Tensor, covariance: Tensor, inner: Differentiate
    ) -> tuple[Tensor, Differentiate]:
        """The covariance of rows in the `B x n` contexts, scaled; with β's derivatives last."""
        if not self.dims:
            return covariance, inner
        positions = self.positions[context].mT
        scale = (parameters[:, None, self.own] @ positions).exp()
        both = scale.mT * scale
        scaled = covariance * both

        def differentiate(sensitivity: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
            traces, moved = inner(sensitivity * both, alpha * scale[:, 0])
            own_traces = 2 * positions @ (sensitivity * scaled).sum(-1, keepdim=True)
            own_moved = (
                positions * (alpha[:, None] @ scaled) + (positions * alpha[:, None]) @ scaled
            )
            traces = torch.cat([traces, own_traces[..., 0]], 1)
            return traces, torch.cat([moved * scale, own_moved], 1)

        return scaled, differentiate
