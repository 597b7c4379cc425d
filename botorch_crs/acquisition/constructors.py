"""The input constructors by which Ax, and other callers of BoTorch's registry, build the rules.

The package hands out its rules from here, so whoever has one finds it registered. A study does not
import this file, because BoTorch's registry loads JAX if that is installed.
"""

from collections.abc import Mapping
from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import (
    IdentityMCObjective,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs._utils.checks import as_flag, brief
from botorch_crs.acquisition.c_ocba import COCBA
from botorch_crs.acquisition.doubt_reduction import DoubtReduction
from botorch_crs.acquisition.dsco import DSCO
from botorch_crs.acquisition.equal import EqualAllocation
from botorch_crs.acquisition.gp_c_ocba import GPCOCBA
from botorch_crs.acquisition.ikg import IKG
from botorch_crs.acquisition.kg_star import KGStar
from botorch_crs.acquisition.levi import LEVI
from botorch_crs.acquisition.ttts_c import TTTSC
from botorch_crs.models.interop.arm_column import FIRST_COLUMN
from botorch_crs.space import Space


@acqf_input_constructor(
    COCBA, DSCO, GPCOCBA, IKG, LEVI, TTTSC, DoubtReduction, EqualAllocation, KGStar
)
def construct_inputs(
    model: Model,
    space: object,
    *,
    delta: float = 0.0,
    maximize: bool | None = None,
    noise_variance: Grid | None = None,
    arm_dim: int = FIRST_COLUMN,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    seed: int | None = None,
    gamma: Grid | None = None,
    kappa: float | None = None,
    training_data: object = None,
    objective: object = None,
    constraints: object = None,
) -> dict[str, Any]:
    """A rule's arguments; `gamma` and `kappa` are TTTS-C's. The last three are only checked.

    `space` may also be a dict of the arguments of `Space`, which Ax can store.
    """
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
    if maximize is not None and not as_flag("maximize", maximize):
        _check_not_negated(posterior_transform, of_experiment=training_data is not None)
    if isinstance(space, Mapping) and "arms" in space:
        space = Space(**space)
    inputs = {
        "model": model,
        "space": space,
        "delta": delta,
        "maximize": maximize,
        "seed": seed,
        "noise_variance": noise_variance,
        "arm_dim": arm_dim,
        "X_pending": X_pending,
        "posterior_transform": posterior_transform,
    }
    if gamma is not None:
        inputs["gamma"] = gamma
    if kappa is not None:
        inputs["kappa"] = kappa
    return inputs


def _check_not_negated(transform: PosteriorTransform | None, *, of_experiment: bool) -> None:
    """Ax states the direction in the transform's weights, so a second minus would reverse it.

    Args:
        of_experiment: Whether the caller holds the data, as Ax does. For any other, weights of
            both signs may be a difference that is to be minimised.
    """
    if not isinstance(transform, ScalarizedPosteriorTransform):
        return
    weights = transform.get_buffer("weights")
    if (weights < 0).any() and (of_experiment or (weights <= 0).all()):
        raise ValueError(
            "maximize=False would reverse the goal: posterior_transform has the weights "
            f"{brief(weights.tolist())}, so what is to be minimised is negated already, as Ax "
            "does; leave maximize out."
        )
