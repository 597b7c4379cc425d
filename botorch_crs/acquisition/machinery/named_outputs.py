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
    if goal is None and isinstance(model, Mapping):
        raise TypeError(
            f"model is a dict of the outcomes {brief(list(model))}, and no goal says which to "
            "optimise; give goal=Goal(name), or one BoTorch model, such as a ModelList of the arms."
        )
    if not isinstance(model, Mapping):
        if len(needed) > 1:
            raise ValueError(
                f"model is one model, and the goal has the simulated outcomes {list(needed)}; "
                f"give a dict with a model for each, or name its outputs: {{{needed}: model}}."
            )
        return {(needed or (UNNAMED,))[0]: Reading(model, transform)}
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
    if not callable(chosen) or isinstance(chosen, PosteriorTransform):
        raise TypeError(
            f"objective={brief(objective)} is not an MCAcquisitionObjective; give one, such as "
            "GenericMCObjective(lambda Y, X: Y[..., 0]). To name an outcome, give a goal. "
            "A PosteriorTransform goes in posterior_transform."
        )
    limits = {f"constraint_{j}": limit for j, limit in enumerate(_listed(constraints))}
    dtype = _dtype(model)
    transforms = {UNNAMED: OutcomeFunction(_Objective(chosen, transform), "objective", dtype)}
    for j, (name, limit) in enumerate(limits.items()):
        argument = f"constraints[{j}]"
        transforms[name] = OutcomeFunction(_Limit(limit, transform, argument), argument, dtype)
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
class _Objective:
    function: Callable[..., Tensor]
    transform: ScalarizedPosteriorTransform | None

    def __call__(self, Y: Tensor, X: Tensor) -> Tensor:
        return self.function(_transformed(Y, self.transform), X=X)


@dataclass(frozen=True)
class _Limit:
    function: Callable[[Tensor], Tensor]
    transform: ScalarizedPosteriorTransform | None
    argument: str

    def __call__(self, Y: Tensor, X: Tensor) -> Tensor:
        excess = self.function(_transformed(Y, self.transform))
        if isinstance(excess, Tensor) and excess.dtype == torch.bool:
            raise ValueError(
                f"{self.argument} returned booleans, of which True would count as not met; return "
                "a number that is at most 0 where met: Y[..., 1] - 5, not Y[..., 1] <= 5."
            )
        return excess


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


def _transformed(Y: Tensor, transform: ScalarizedPosteriorTransform | None) -> Tensor:
    if transform is None:
        return Y
    return (transform.offset + Y @ transform.get_buffer("weights").to(Y))[..., None]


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
