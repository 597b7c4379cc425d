"""What the models without a kernel share."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_crs.models.fit import FitType
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.interop.posteriors import Request, on_grid


class IndependentModel(GridModel[FitType]):
    """A model in which a sample informs its own context alone."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""
        request = Request(X, output_indices, observation_noise, posterior_transform)
        belief = self.belief
        return request.answer(self.space, on_grid(self.space, belief, self.sign), belief.noise)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief = self.belief
        nearest, matches = self.space.locate(points)
        # Nothing is known away from the grid: the nearest context's arm is a guess.
        second_moments = belief.second_moments[..., nearest].where(matches, torch.nan)
        return belief.mean[..., nearest], second_moments
