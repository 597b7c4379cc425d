"""A list of exported GPs, one per arm, whose noise is that of a sample and not of their rows."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.utils.assorted import fantasize as fantasize_flag
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_crs.models.interop.conditioned import Conditioning
from botorch_crs.space import Space


class ArmList(Conditioning):
    """The methods that such a `ModelListGP` must have its own way."""

    models: Any
    num_outputs: Any
    maximize: bool

    def condition_on_observations(
        self, X: Tensor | list[Tensor], Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> ModelListGP:
        """A `ModelListGP` that has also seen these rows.

        Args:
            X: `... x n x d` contexts, or a list of such for each arm.
            Y, noise: `... x n x K` outcomes and their variances; by default, those of one sample.
        """
        places = [X] * self.num_outputs if isinstance(X, Tensor) else X
        if len(places) != self.num_outputs:
            raise ValueError(f"X has {len(places)} entries; give {self.num_outputs}, one per arm.")
        arms = []
        scales = self._outcome_variances()
        # Arm by arm, because a `ModelListGP` would skip the input transforms.
        for arm, (gp, points) in enumerate(zip(self.models, places, strict=True)):
            variance = (self._noise_for(points, Y, noise) / scales)[..., arm, None]
            gp.posterior(self.space.features[:1])  # GPyTorch conditions only what has predicted.
            with fantasize_flag():  # Lets Y have more dimensions than X.
                arms.append(gp.condition_on_observations(points, Y[..., arm, None], noise=variance))
        return ConditionedArms(arms, self.space, self.maximize, self._grid_noise)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """K outputs at `... x q x d` contexts. `observation_noise=True` adds one sample's σ².

        The `SingleTaskGP`s themselves would add the average noise of their rows, which are means.
        """
        model: Any = self
        if isinstance(observation_noise, Tensor) or not observation_noise:
            return ModelListGP.posterior(
                model, X, output_indices, observation_noise, posterior_transform
            )
        noise = self._sample_noise(X) / self._outcome_variances()
        arms = list(range(self.num_outputs) if output_indices is None else output_indices)
        some = ModelListGP(*(self.models[arm] for arm in arms))
        return some.posterior(X, None, noise[..., arms], posterior_transform)

    def _noisy(self, X: Tensor, noise: Tensor) -> Posterior:
        return self.posterior(X, observation_noise=noise / self._outcome_variances())

    def _outcome_variances(self) -> Tensor:
        """`K`. BoTorch takes a tensor of noise in these units."""
        return torch.cat([gp.outcome_transform.stdvs[0] for gp in self.models]).square()


class ConditionedArms(ArmList, ModelListGP):  # type: ignore[misc]
    """A `PerArmGP` and further rows. It keeps what a rule needs to know of that model."""

    has_kernel = True

    def __init__(
        self, arms: list[SingleTaskGP], space: Space, maximize: bool, noise: Tensor
    ) -> None:
        ModelListGP.__init__(self, *arms)
        self.space = space
        self.maximize = maximize
        self._noise = noise.clone()

    @property
    def _grid_noise(self) -> Tensor:
        return self._noise
