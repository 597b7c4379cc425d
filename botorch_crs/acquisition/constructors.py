"""The input constructors by which Ax, and other callers of BoTorch's registry, build the rules.

The package hands out its rules from here, so whoever has one finds it registered. A study does not
import this file, because BoTorch's registry loads JAX if that is installed.
"""

from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import IdentityMCObjective, PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.acquisition.c_ocba import COCBA
from botorch_crs.acquisition.doubt_reduction import DoubtReduction
from botorch_crs.acquisition.dsco import DSCO
from botorch_crs.acquisition.equal import EqualAllocation
from botorch_crs.acquisition.gp_c_ocba import GPCOCBA
from botorch_crs.acquisition.ikg import IKG
from botorch_crs.acquisition.kg_star import KGStar
from botorch_crs.acquisition.levi import LEVI
from botorch_crs.acquisition.ttts_c import TTTSC
from botorch_crs.models.arm_column import FIRST_COLUMN


@acqf_input_constructor(
    COCBA, DSCO, GPCOCBA, IKG, LEVI, TTTSC, DoubtReduction, EqualAllocation, KGStar
)
def construct_inputs(
    model: Model,
    space: Any,
    *,
    delta: float = 0.0,
    maximize: bool | None = None,
    noise_variance: Any = None,
    arm_dim: int = FIRST_COLUMN,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    seed: int | None = None,
    gamma: Any = None,
    kappa: float | None = None,
    objective: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    """A rule's arguments; `gamma` and `kappa` are TTTS-C's. BoTorch would drop the last two."""
    if objective is not None and not isinstance(objective, IdentityMCObjective):
        raise ValueError(
            f"objective={type(objective).__name__} is not supported; pick or combine outcomes "
            "with posterior_transform."
        )
    if constraints:
        raise ValueError(
            f"constraints={brief(constraints)} on outcomes are not supported; rule pairs out with "
            "Space(feasible=), or put a penalty into the outcome."
        )
    inputs = {"model": model, "space": space, "delta": delta, "maximize": maximize, "seed": seed}
    inputs |= {"noise_variance": noise_variance, "arm_dim": arm_dim, "X_pending": X_pending}
    inputs |= {"posterior_transform": posterior_transform}
    return inputs | {k: v for k, v in (("gamma", gamma), ("kappa", kappa)) if v is not None}
