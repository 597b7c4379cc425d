"""One GP over arms and contexts, in which all arms share the context's effect.

Its fit is `GaussianProcess.refit`, on a `SharedPrior`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.posteriors import Posterior
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.checks import as_flag_or_bit
from botorch_crs._utils.internal import internal
from botorch_crs.beliefs import JointBelief
from botorch_crs.models.gp.by_context import ByContext
from botorch_crs.models.gp.dense import Dense
from botorch_crs.models.gp.history import MOST_EXACT, Room
from botorch_crs.models.gp.shared_prior import SharedPrior
from botorch_crs.models.gp.solver import Solver
from botorch_crs.models.interop.exported_gps import ExportedGPs
from botorch_crs.models.interop.posteriors import Request
from botorch_crs.space import Space

_QUICK_PAIRS = 1200
_MOST_EXACT_ROWS = 3000
_MOST_PAIRS = 7000


class SharedGP(ExportedGPs):
    """f(k, c) = a context effect common to all arms + an arm effect + an interaction.

    The context effect cancels in every comparison, so it is learned once, not K times. Each effect
    has a linear, a Matérn 5/2 and a rough part, whose variances the data weigh, and each arm has a
    scale of its own. So arms may also turn out unrelated, as in `PerArmGP`. With
    `Space(..., arm_features=)`, effects are smooth across arms too; arms that are numbers may
    be so without, and so may arms with prices. Contexts may be categories: each then starts from
    what the others say of the arms, and need not sample them all.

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
    _prices: Tensor | None = None

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: object = None,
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
        self.noise_per_pair = as_flag_or_bit("noise_per_pair", noise_per_pair)
        self._keep_streams(common_random_numbers)
        self._assemble()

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
        return self._joint_posterior(
            Request(X, output_indices, observation_noise, posterior_transform)
        )

    @internal
    def take_prices(self, prices: Tensor) -> None:
        # Equal prices must stay equal to the last digit, so no average is taken.
        self._prices = prices.where(self.space.feasible, prices.min()).amax(-1)
        self._assemble()

    @internal
    def wary(self) -> Self:
        """With stronger interactions: the fit takes one that it has not yet seen for none."""
        fit, _ = self._fitted()
        process = self._process
        assert isinstance(process.prior, SharedPrior)
        start = process.start(self._evidence)
        raised = process.prior.wary(
            process.data(start), start.fit.parameters, fit.parameters, process.solver.likelihood
        )
        other = self.fork()
        fit = replace(fit, parameters=raised)
        other._take(fit, other._solve(fit))
        return other

    def _new_prior_and_solver(self) -> tuple[SharedPrior, Solver]:
        prior = SharedPrior(
            self.space, self._evidence.sites, self.streams is not None, self._prices
        )
        return prior, Dense(prior, JointBelief) if self.space.has_metric else ByContext(prior)

    def _room_outside(self, pairs: int) -> Room:
        arms, contexts = self.space.shape
        room = max(1, _MOST_PAIRS // arms - contexts)
        most_exact = min(MOST_EXACT, room) if pairs <= _MOST_EXACT_ROWS else 0
        return Room(most_exact, cells=min(room, max(8, _QUICK_PAIRS // arms)))

    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        return {"gp": gps[0]}
