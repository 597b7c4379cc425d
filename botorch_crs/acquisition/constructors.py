"""The input constructors by which Ax, and other callers of BoTorch's registry, build the rules.

The package hands out its rules from here, so whoever has one finds it registered. A study does not
import this file, because BoTorch's registry loads JAX if that is installed.
"""

from collections.abc import Mapping
from typing import Any

from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import (
    LinearMCObjective,
    MCAcquisitionObjective,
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
from botorch_crs.acquisition.machinery.named_outputs import Constraints, Models
from botorch_crs.acquisition.ttts_c import TTTSC
from botorch_crs.goals.goal import NO_DELTA, Goal
from botorch_crs.models.interop.arm_column import FIRST_COLUMN
from botorch_crs.models.interop.design_columns import ArmDim
from botorch_crs.space import Space


@acqf_input_constructor(
    COCBA, DSCO, GPCOCBA, IKG, LEVI, TTTSC, DoubtReduction, EqualAllocation, KGStar
)
def construct_inputs(
    model: Models,
    space: object,
    *,
    delta: float = NO_DELTA,
    maximize: bool | None = None,
    goal: Goal | Mapping[str, Any] | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints | None = None,
    cost_aware_utility: CostAwareUtility | None = None,
    noise_variance: Grid | None = None,
    arm_dim: ArmDim = FIRST_COLUMN,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    seed: int | None = None,
    gamma: Grid | None = None,
    kappa: float | None = None,
    training_data: object = None,
    constraints_tuple: object = None,
) -> dict[str, Any]:
    """A rule's arguments; `gamma` and `kappa` are TTTS-C's.

    `space` and `goal` may also be dicts of the arguments of `Space` and `Goal`, which Ax can store.

    Args:
        training_data: Its outcomes' names are those of the model's outputs. With them, a `goal`
            takes the place of the transform by which Ax states its own objective.
        constraints_tuple: Ax gives it beside `constraints`, which are then of the model's own
            outputs, and not of what the transform makes of them.
    """
    if maximize is not None and not as_flag("maximize", maximize):
        _check_not_negated(posterior_transform, of_experiment=training_data is not None)
    if isinstance(space, Mapping) and "arms" in space:
        space = Space(**space)
    if isinstance(goal, Mapping):
        goal = Goal(**goal)
    names = _outcome_names(training_data)
    if isinstance(goal, Goal) and isinstance(model, Model) and goal.objective and names:
        model = {names: model}
        posterior_transform = None
    is_weighted_sum = isinstance(posterior_transform, ScalarizedPosteriorTransform)
    if constraints_tuple is not None and objective is None and is_weighted_sum:
        assert posterior_transform is not None
        objective = LinearMCObjective(posterior_transform.get_buffer("weights"))
        posterior_transform = None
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
    # Only if given, since a subclass of a rule may not take them.
    optional = {
        "goal": goal,
        "objective": objective,
        "constraints": constraints,
        "cost_aware_utility": cost_aware_utility,
        "gamma": gamma,
        "kappa": kappa,
    }
    return inputs | {name: value for name, value in optional.items() if value is not None}


def _outcome_names(training_data: object) -> tuple[str, ...]:
    if isinstance(training_data, Mapping):
        return tuple(training_data)
    return tuple(getattr(training_data, "outcome_names", ()))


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
