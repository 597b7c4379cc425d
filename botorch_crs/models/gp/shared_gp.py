"""One GP over arms and contexts, in which all arms share the context's effect."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.posteriors import Posterior
from botorch.utils.transforms import normalize
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.internal import internal
from botorch_crs.beliefs import Belief, JointBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.beliefs.paired import PairedHierarchicalBelief, PairedJointBelief
from botorch_crs.models.gp.category_prior import CategoryPrior, Hierarchy
from botorch_crs.models.gp.gaussian_process import GaussianProcessModel
from botorch_crs.models.gp.history import MOST_EXACT
from botorch_crs.models.gp.shared_prior import SharedPrior
from botorch_crs.models.grid_model import Hyperparameters
from botorch_crs.models.interop.posteriors import gaussian_posterior, grid_indices
from botorch_crs.space import Space
from botorch_crs.space.columns import warped

_QUICK_PAIRS, _MOST_EXACT_ROWS, _MOST_PAIRS = 1200, 3000, 7000


class SharedGP(GaussianProcessModel):
    """f(k, c) = a context effect common to all arms + an arm effect + an interaction.

    The context effect cancels in every comparison, so it is learned once, not K times. Each effect
    has a linear, a Matérn 5/2 and a rough part, whose variances the data weigh, and each arm has a
    scale of its own. So arms may also turn out unrelated, as in `PerArmGP`. With
    `Space(..., arm_features=)`, effects are smooth across arms too; arms that are numbers may
    be so without. Contexts may be categories: each then starts from what the others say of the
    arms, and need not sample them all.

    On numbers it takes up to 7,000 pairs. Beyond, an unpaired `model="shared"` is a `PerArmGP`.

    Args:
        space: The arms and contexts.
        noise_variance: σ², a scalar or `K x C`. None learns it.
        noise_per_pair: False learns one σ² for all pairs.
        maximize, refit_every, batch_shape: As for `GridModel`.
        common_random_numbers: The j-th samples of a context's arms share their random numbers. The
            covariance of their noise is then learned, and `noise_variance` gives only its diagonal.

    Examples:
        >>> from botorch_crs import Study
        >>> space = Space([1, 2, 3], [0.0, 0.5, 1.0], arm_features=[1, 2, 3])
        >>> study = Study(space, model="shared", seed=0)
        >>> study.optimize(lambda k, c, rng: k + 9 * c + rng.normal(0, 0.1), budget=30).best
        [3, 3, 3]
    """

    can_pair = True
    _prior: SharedPrior

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: Any = None,
        noise_per_pair: bool = True,
        maximize: bool = True,
        refit_every: int | None = None,
        batch_shape: Sequence[int] = (),
        common_random_numbers: bool = False,
    ) -> None:
        super().__init__(
            space,
            noise_variance=noise_variance,
            maximize=maximize,
            refit_every=refit_every,
            batch_shape=batch_shape,
        )
        self.noise_per_pair = noise_per_pair
        self._keep_streams(common_random_numbers)
        self._prior = self._new_prior()

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 10 * (arms * contexts) ** 2 + 200 * arms * contexts

    @classmethod
    def numbers_needed(cls, space: Space, *, paired: bool) -> int:
        if space.has_metric:
            return super().numbers_needed(space, paired=paired)
        arms, contexts = space.shape
        return (30 * arms + 200) * arms * contexts

    @property
    def initial_replicates(self) -> int:
        # Without a metric, only replicates tell noise from interaction.
        return 1 if self.space.has_metric or self.noise_variance is not None else 2

    @property
    def most_quick_contexts(self) -> int:
        return _QUICK_PAIRS // self.num_outputs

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
        self._refuse_batch()
        options = output_indices, observation_noise, posterior_transform
        moments = self._moments_anywhere if self.space.has_metric else self._moments_on_grid
        return gaussian_posterior(self.space, moments, self.belief.noise, X, *options)

    @internal
    def wary(self) -> Self:
        """With stronger interactions: the fit takes one that it has not yet seen for none."""
        tame, start = self._tame_start()
        fitted = self._progress.hyperparameters
        raised = self._prior.wary(tame._data(start), start["parameters"], fitted["parameters"])
        other = self.fork()
        other._progress.hyperparameters = fitted | {"parameters": raised}
        other._rebuild()
        return other

    def _new_prior(self) -> SharedPrior:
        kind = SharedPrior if self.space.has_metric else CategoryPrior
        return kind(self.space, self._sites, self.streams is not None)

    def _room_outside(self, pairs: int) -> tuple[int, int]:
        arms, contexts = self.space.shape
        room = max(1, _MOST_PAIRS // arms - contexts)
        exact = min(MOST_EXACT, room) if pairs <= _MOST_EXACT_ROWS else 0
        return exact, min(room, max(8, _QUICK_PAIRS // arms))

    def _moments_on_grid(self, arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        belief: Any = self.belief
        contexts = grid_indices(self.space, points)
        return self.sign * belief.mean[arms, contexts], belief.covariance_between(arms, contexts)

    def _moments_anywhere(self, arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Through the GPyTorch kernel, so that gradients pass."""
        prior, (rows, factor, whitened, excess) = self._prior, self._factorized()
        fitted, contexts = self._progress.hyperparameters, len(self._sites)
        variance, position = fitted["outcome_variance"][0], rows.position[0]
        with torch.device(self.space.device):
            kernel = prior.module(fitted["parameters"][0], variance, excess.view(-1, contexts))
        known = prior.inputs(position // contexts, self._sites[position % contexts])
        inputs = known, prior.inputs(arms, points)
        known, new = (normalize(warped(x, prior.log_scales), prior.box) for x in inputs)
        cross = variance * kernel(new.flatten(0, -2), known).to_dense() * rows.seen
        cross = torch.linalg.solve_triangular(factor[0], cross.T, upper=False).T
        cross = cross.unflatten(0, arms.shape)
        mean = self.sign * (fitted["centre"][0] + cross @ whitened[0, :, 0])
        return mean, variance * kernel(new).to_dense() - cross @ cross.mT

    def _start(self) -> Hyperparameters:
        start = super()._start()
        if self.streams is not None:
            arms, contexts = self.statistics.count.shape[-2:]
            noise = self._paired_noise({}).reshape(-1, contexts, arms, arms)
            start["parameters"] = self._prior.paired_guess(start["parameters"], noise)
        return start

    def _posterior(
        self, fitted: Hyperparameters, noise: Tensor, count: Tensor, marginal: Tensor
    ) -> Belief:
        prior = self._prior
        if not isinstance(prior, CategoryPrior):
            return super()._posterior(fitted, noise, count, marginal)
        rows, residual, of_means = self._observed(fitted, noise)
        seen, residual, of_means = map(prior.by_context, (rows.seen, residual, of_means))
        own, common, *_ = prior.parts(fitted["parameters"], fitted["outcome_variance"])
        own = own[:, None] + prior.by_context(self._excess(noise, fitted)).diag_embed()
        hierarchy = Hierarchy.of(own, common, of_means, seen)
        shift, *blocks = hierarchy.posterior(own, of_means, residual, seen)
        mean = (fitted["centre"][:, None, None] + shift.mT).reshape(count.shape).contiguous()
        parts = (x.reshape(*count.shape[:-2], *x.shape[1:]) for x in (*blocks, hierarchy.common))
        own, loadings, common = parts
        kind = HierarchicalBelief if self.streams is None else PairedHierarchicalBelief
        return kind(mean, own, loadings, common, count, marginal)

    def _as_belief(self, mean: Tensor, covariance: Tensor, count: Tensor, noise: Tensor) -> Belief:
        kind = JointBelief if self.streams is None else PairedJointBelief
        return kind(mean, covariance.view(*mean.shape[:-2], *covariance.shape[1:]), count, noise)

    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        return {"gp": gps[0]}
