"""An independent GP over the contexts for each arm."""

import copy
import math
from collections.abc import Sequence

from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import LikelihoodList
from torch.nn import Module, ModuleList

from botorch_crs._utils.checks import as_flag_or_bit
from botorch_crs.beliefs import PerArmBelief
from botorch_crs.models.gp.dense import Dense
from botorch_crs.models.gp.history import MOST_EXACT, Room
from botorch_crs.models.gp.per_arm_prior import PerArmPrior
from botorch_crs.models.gp.solver import Solver
from botorch_crs.models.interop.arm_list import ArmList
from botorch_crs.models.interop.exported_gps import ExportedGPs
from botorch_crs.space import Space

_CELLS = 400


class PerArmGP(ArmList, ExportedGPs, ModelListGP):  # type: ignore[misc]
    """A `ModelListGP` with a `SingleTaskGP` per arm (Cakmak, Zhou and Gao, 2021).

    Arm k's prior covariance is s_k g_k(c) g_k(c') (κ(c, c') + η_k 1[c = c']) + b_k, on contexts
    scaled to the unit cube. κ is the kernel, the nugget η lets a pair depart from the smooth
    surface, g(c) = exp(β · c) lets the scale grow, and b is the variance of the arm's level. Each
    `SingleTaskGP` has a row per sampled context: the mean of its n samples, with noise σ² / n. They
    are built when asked for, and agree with `belief`.

    The paper's model is, up to its priors, the one with the four options below that name it.

    Args:
        space: The arms, and contexts with a metric.
        noise_variance: σ², a scalar or `K x C`. None learns it.
        kernel: κ: any GPyTorch kernel, of which each arm gets a copy. None is Matérn 5/2,
            which on categorical columns is joined by a kernel on their levels. Any other has β = 0.
        nugget: False sets η and β to 0, as in the paper.
        noise_per_pair: False learns one σ² per arm, as in the paper.
        share_hyperparameters: Let the arms' hyperparameters inform each other through a common
            prior. False fits each arm alone, as in the paper.
        maximize, refit_every, batch_shape: As for `GridModel`. The paper has `refit_every=10`.

    Examples:
        >>> model = PerArmGP(Space(2, [0.0, 0.5, 1.0]), noise_variance=0.01)
        >>> for arm, context, value in [(0, 0, 1.0), (0, 2, 2.0), (1, 0, 3.0), (1, 2, 0.0)]:
        ...     model.observe(arm, context, value)
        >>> model.posterior(model.space.features).mean.shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: object = None,
        kernel: Kernel | None = None,
        nugget: bool = True,
        noise_per_pair: bool = True,
        share_hyperparameters: bool = True,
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
        if not space.has_metric:
            raise ValueError(
                "PerArmGP needs contexts that are numbers, and these are categories; use model="
                '"independent" or "shared", or give each context features.'
            )
        self.nugget = as_flag_or_bit("nugget", nugget)
        self.noise_per_pair = as_flag_or_bit("noise_per_pair", noise_per_pair)
        self.share_hyperparameters = as_flag_or_bit("share_hyperparameters", share_hyperparameters)
        # In a tuple, so that the user's kernel does not become a part of this module.
        self._kernel = (copy.deepcopy(kernel),)
        self._assemble()

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return (4 * arms + 12) * contexts**2 + 60 * arms * contexts

    @property
    def most_quick_contexts(self) -> int:
        return math.isqrt(2**20 // self.num_outputs)

    @property
    def models(self) -> ModuleList:  # type: ignore[override]
        """A `ModuleList` of the K `SingleTaskGP`s, up to date."""
        return self._exported("models")

    @property
    def likelihood(self) -> LikelihoodList:
        """Their likelihoods."""
        return self._exported("likelihood")

    def subset_output(self, idcs: list[int]) -> Model:
        """A plain `ModelListGP` of some arms."""
        return ModelListGP(*self.models).subset_output(idcs)

    def _new_prior_and_solver(self) -> tuple[PerArmPrior, Solver]:
        (kernel,) = self._kernel
        group = self.num_outputs if self.share_hyperparameters else 1
        prior = PerArmPrior(self.space, self._evidence.sites, kernel, self.nugget, group)
        return prior, Dense(prior, PerArmBelief)

    def _room_outside(self, pairs: int) -> Room:
        return Room(MOST_EXACT, _CELLS)

    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        plain = ModelListGP(*gps).eval()
        return {"models": plain.models, "likelihood": plain.likelihood}
