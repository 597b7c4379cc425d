"""One GP over arms and contexts, in which all arms share the context's effect."""

from collections.abc import Sequence
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.posteriors import Posterior
from torch import Tensor
from torch.nn import Module

from botorch_crs.beliefs import Belief, JointBelief
from botorch_crs.models.gp.gaussian_process import GaussianProcessModel
from botorch_crs.models.gp.shared_prior import SharedPrior
from botorch_crs.models.posteriors import gaussian_posterior
from botorch_crs.space import Space


class SharedGP(GaussianProcessModel):
    """f(k, c) = a context effect common to all arms + an arm effect + an interaction.

    The context effect cancels in every comparison, so it is learned once, not K times. Each effect
    is a GP with a Matérn 5/2 kernel and a fitted variance. With `Space(..., arm_features=)`, the
    arm effect and the interaction are smooth across arms too. Contexts may be categories.

    Args:
        space: The arms and contexts.
        noise_variance: σ², a scalar or `K x C`. None learns it.
        noise_per_pair: False learns one σ² for all pairs.
        maximize, refit_every, batch_shape: As for `GridModel`.

    Example:
        >>> from botorch_crs import Study
        >>> space = Space([1, 2, 3], [0.0, 0.5, 1.0], arm_features=[1, 2, 3])
        >>> study = Study(space, model="shared", seed=0)
        >>> study.optimize(lambda k, c, rng: k + 9 * c + rng.normal(0, 0.1), budget=30).best
        [3, 3, 3]
    """

    _if_too_large = 'model="gp" or "independent", or fewer arms or contexts'

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
        noise_per_pair: bool = True,
        maximize: bool = True,
        refit_every: int | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(
            space,
            noise_variance=noise_variance,
            maximize=maximize,
            refit_every=refit_every,
            batch_shape=batch_shape,
        )
        self.noise_per_pair = noise_per_pair
        self._prior = SharedPrior(space)

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 10 * (arms * contexts) ** 2 + 200 * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        # Without a metric, only replicates tell noise from interaction.
        return 0 if self.space.has_metric else 1 + (self.noise_variance is None)

    @property
    def gp(self) -> SingleTaskGP:
        """The model as a `SingleTaskGP`, on the arm's index and features and then the context's."""
        return self._exported("gp")

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""

        def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            posterior: Any = self.gp.posterior(self._prior.inputs(arms, points))
            return posterior.mean[..., 0], posterior.distribution.covariance_matrix

        options = output_indices, observation_noise, posterior_transform
        return gaussian_posterior(self.space, moments, self.belief.noise, X, *options)

    def _as_belief(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> Belief:
        return JointBelief(
            mean, covariance.view(*mean.shape[:-2], *covariance.shape[1:]), count, noise
        )

    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        return {"gp": gps[0]}
