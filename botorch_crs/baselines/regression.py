"""Least squares on a fixed design, and the policy that it gives."""

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.baselines.designs import factorial_design
from botorch_crs.baselines.sampling import Floats
from botorch_crs.space import Space
from botorch_crs.space.selection import Policy

_MOST_FEATURES_FOR_CORNERS = 16


class Regression:
    """Least squares with an intercept on a space's contexts, whose design matrix is X.

    Features are centred and whitened first, so their origin and units cost no digits.
    """

    def __init__(self, space: Space) -> None:
        if not space.has_metric or space.columns.categorical:
            raise ValueError(
                "The space's contexts are categories, or have some, and a linear model needs "
                "numbers; give numeric contexts, or use IZ or KN."
            )
        design = space.features.cpu().numpy()
        self.size, width = design.shape
        self._center = design.mean(axis=0)
        spans = np.ptp(design, axis=0)
        units = np.where(spans > 0, spans, np.inf)
        _, singular, axes = np.linalg.svd((design - self._center) / units, full_matrices=False)
        rank = 1 + int((singular > 1e-9 * singular[0]).sum())
        if rank <= width:
            raise ValueError(
                f"The design is rank-deficient: the space's {self.size} context(s) and an "
                f"intercept have rank {rank}, not {width + 1}. Add contexts, or drop a feature "
                "that is constant or a linear function of the others."
            )
        self._whitening = axes.T / singular / units[:, None]
        self._basis = self._whiten(design)

    def leverages(self, points: Floats) -> Floats:
        """xᵀ (XᵀX)⁻¹ x for `n x d` points, `n`."""
        return 1 / self.size + np.square(self._whiten(points)).sum(axis=1)

    def largest_leverage(self, box: Floats) -> float:
        """The largest leverage in a `2 x d` box; with very many features, an upper bound."""
        if box.shape[1] <= _MOST_FEATURES_FOR_CORNERS:
            return float(self.leverages(factorial_design(box.T)).max())
        half_edges = np.ptp(box, axis=0)[:, None] / 2 * self._whitening
        vectors = np.vstack([self._whiten(box.mean(axis=0)), half_edges])
        return 1 / self.size + float(np.abs(vectors @ vectors.T).sum())

    def predict(self, means: Floats, points: Floats | None = None) -> Floats:
        """The planes through `K x C` means at `n x d` points (by default the design), `K x n`."""
        level = means.mean(axis=1, keepdims=True)
        whitened = self._basis if points is None else self._whiten(points)
        return level + (means - level) @ self._basis @ whitened.T

    def coefficients(self, means: Floats) -> Floats:
        """The planes' intercepts and slopes, `K x (1 + d)`."""
        level = means.mean(axis=1)
        slopes = (means - level[:, None]) @ self._basis @ self._whitening.T
        return np.column_stack([level - slopes @ self._center, slopes])

    def _whiten(self, points: Floats) -> Floats:
        return (points - self._center) @ self._whitening


class LinearPolicy(Policy):
    """The arm whose fitted plane is best; on a tie, the first.

    Attributes:
        coefficients: Each arm's intercept and slopes in the user's units and sign, `K x (1 + d)`.
    """

    def __init__(self, space: Space, regression: Regression, means: Floats, sign: float) -> None:
        super().__init__(space)
        self.coefficients = torch.as_tensor(regression.coefficients(means), device=space.device)
        self._regression = regression
        self._merits = sign * means

    def _choose(self, points: Tensor) -> Tensor:
        return in_chunks(self._choose_at_once, points, numbers_each=len(self._merits))[0]

    def _choose_at_once(self, points: Tensor) -> tuple[Tensor]:
        merits = self._regression.predict(self._merits, points.cpu().numpy())
        return (torch.as_tensor(merits.argmax(axis=0), device=points.device),)
