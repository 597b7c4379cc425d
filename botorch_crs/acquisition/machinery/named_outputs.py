"""Which model, and which function of its outputs, gives each outcome of a rule's question."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.checks import as_flag, brief
from botorch_crs.goals.goal import Goal
from botorch_crs.models.interop.adapter.model_copies import first_tensor
from botorch_crs.models.interop.adapter.outcome_function import OutcomeFunction
from botorch_crs.observations.outcomes import UNNAMED

Models = Model | Mapping[str | tuple[str, ...], Model]
"""One model; or for a goal, a model for each outcome or for each tuple of its outputs' names."""

Constraints = Iterable[Callable[[Tensor], Tensor]]


class Reading(NamedTuple):
    """An outcome's model, and what makes that outcome of its outputs."""

    model: Model
    transform: PosteriorTransform | None


def readings_for(
    model: Models, goal: Goal | None, transform: PosteriorTransform | None
) -> dict[str, Reading]:
    """The argument `model`, in the order of the goal's outcomes."""
    needed = (UNNAMED,) if goal is None else goal.simulated
    if goal is None or not isinstance(model, Mapping):
        if len(needed) > 1:
            raise ValueError(
                f"model is one model, and the goal has the simulated outcomes {list(needed)}; "
                f"give a dict with a model for each, or name its outputs: {{{needed}: model}}."
            )
        return {(needed or (UNNAMED,))[0]: Reading(model, transform)}  # type: ignore[arg-type]
    named = [
        pair for names, own in model.items() for pair in _by_name(names, own, transform).items()
    ]
    readings = dict(named)
    if len(readings) < len(named) or not needed or not set(needed) <= set(readings):
        raise ValueError(
            f"model has the outcomes {brief([name for name, _ in named])}, and the goal needs "
            f"{list(needed)} simulated; give one model for each of those."
        )
    return {name: readings[name] for name in needed}


def as_goal(
    model: Models,
    objective: MCAcquisitionObjective | None,
    constraints: Constraints | None,
    transform: PosteriorTransform | None,
    *,
    delta: float,
    maximize: bool | None,
) -> tuple[Goal, dict[str, Reading]]:
    """BoTorch's way to state a question, as a goal with the outcomes constraint_0, constraint_1...

    As there, the objective and the constraints see what the transform gives.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"objective and constraints are functions of one model's outputs, and model is a "
            f"{type(model).__name__}; give a BoTorch model, such as a ModelListGP."
        )
    if not isinstance(transform, ScalarizedPosteriorTransform | None):
        raise ValueError(
            f"posterior_transform={type(transform).__name__} cannot be combined with objective or "
            "constraints, which need the model's own outputs or a weighted sum; put it into them."
        )
    chosen = _only_output if _is_identity(objective) else objective
    if not callable(chosen):
        raise TypeError(
            f"objective={brief(objective)} is not an MCAcquisitionObjective; give one, such as "
            "GenericMCObjective(lambda Y, X: Y[..., 0]). To name an outcome, give a goal."
        )
    limits = {f"constraint_{j}": limit for j, limit in enumerate(_listed(constraints))}
    dtype = _dtype(model)
    function = _Composed(chosen, transform, takes_inputs=True)
    transforms = {UNNAMED: OutcomeFunction(function, "objective", dtype)}
    for j, (name, limit) in enumerate(limits.items()):
        function = _Composed(limit, transform, takes_inputs=False)
        transforms[name] = OutcomeFunction(function, f"constraints[{j}]", dtype)
    goal = Goal(
        direction="maximize" if maximize is None or as_flag("maximize", maximize) else "minimize",
        constraints=[f"{name} <= 0" for name in limits],
        delta=delta,
    )
    return goal, {name: Reading(model, own) for name, own in transforms.items()}


def asks_by_functions(objective: object, constraints: object) -> bool:
    """Whether these arguments ask for more than the best mean of a model's one output."""
    is_empty = isinstance(constraints, list | tuple) and not constraints
    return not (_is_identity(objective) and (constraints is None or is_empty))


def _is_identity(objective: object) -> bool:
    return objective is None or type(objective) is IdentityMCObjective


@dataclass(frozen=True)
class _Composed:
    function: Callable[..., Tensor]
    transform: ScalarizedPosteriorTransform | None
    takes_inputs: bool

    def __call__(self, Y: Tensor, X: Tensor) -> Tensor:
        if self.transform is not None:
            weights = self.transform.get_buffer("weights").to(Y)
            Y = (self.transform.offset + Y @ weights)[..., None]
        return self.function(Y, X=X) if self.takes_inputs else self.function(Y)


@dataclass(frozen=True)
class _Output:
    names: tuple[str, ...]
    position: int

    def __call__(self, Y: Tensor, X: Tensor) -> Tensor:
        if Y.shape[-1] != len(self.names):
            raise ValueError(
                f"model[{self.names}] has {Y.shape[-1]} output(s); give a name for each, in order."
            )
        return Y[..., self.position]


def _only_output(Y: Tensor, X: Tensor) -> Tensor:
    if Y.shape[-1] > 1:
        raise ValueError(
            f"constraints are given for a model of {Y.shape[-1]} outputs, without an objective; "
            "give one, such as GenericMCObjective(lambda Y, X: Y[..., 0])."
        )
    return Y[..., 0]


def _by_name(
    names: str | tuple[str, ...], model: Model, transform: PosteriorTransform | None
) -> dict[str, Reading]:
    if not isinstance(names, tuple):
        return {names: Reading(model, transform)}
    if transform is not None:
        raise ValueError(
            f"model names the outputs {names}, which posterior_transform would merge; leave it out."
        )
    return {
        name: Reading(model, OutcomeFunction(_Output(names, position), name, torch.float64))
        for position, name in enumerate(names)
    }


def _listed(constraints: object) -> list[Callable[[Tensor], Tensor]]:
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, Iterable) else None
    if listed is None or not all(map(callable, listed)):
        raise TypeError(
            f"constraints={brief(constraints)} is not a list of functions; give some that are at "
            "most 0 where met, such as [lambda Y: Y[..., 1] - 5]. Text belongs in a Goal."
        )
    return listed


def _dtype(model: Model) -> torch.dtype:
    held = first_tensor(model)
    return torch.float64 if held is None else held.dtype
