"""What the models without a kernel share."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_crs._utils.batching import at_pairs
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.interop.posteriors import gaussian_posterior, grid_indices


class IndependentModel(GridModel):
    """A model in which a sample informs its own context alone."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""
        belief: Any = self.belief

        def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            contexts = grid_indices(self.space, points)
            mean = self.sign * at_pairs(belief.mean, arms, contexts)
            return mean, belief.covariance_between(arms, contexts)

        options = output_indices, observation_noise, posterior_transform
        return gaussian_posterior(self.space, moments, belief.noise, X, *options)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief, (nearest, matches) = self.belief, self.space.locate(points)
        # Nothing is known away from the grid: the nearest context's arm is a guess.
        return belief.mean[..., nearest], belief.second_moments[..., nearest].where(
            matches, torch.nan
        )
