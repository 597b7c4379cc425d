"""What a user's model shows of its members and its training rows."""

from typing import cast

from botorch.exceptions import BotorchError
from botorch.models import ModelList, MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from torch import Tensor
from torch.nn import Module


def members_of(model: Model) -> list[Model]:
    """The model itself, or those in a list and its lists."""
    if not isinstance(model, ModelList):
        return [model]
    return [inner for member in listed_in(model) for inner in members_of(member)]


def listed_in(models: ModelList) -> list[Model]:
    """A list's own entries, which may be lists."""
    return cast(list[Model], list(models.models))


def training_inputs(model: Model) -> Tensor | None:
    """`n x width`, as an evaluating model holds them: after its input transform."""
    inputs = _batched_inputs(model)
    return None if inputs is None else first_of_batch(inputs)


def seen_in_column(model: Model, position: int, width: int) -> Tensor | None:
    """The training rows' numbers in one column, in the user's units; None if they are lost."""
    rows = _batched_inputs(model)
    transform = getattr(model, "input_transform", None)
    if rows is not None and transform is not None:
        try:
            rows = transform.untransform(rows)
        except NotImplementedError:
            rows = getattr(model, "_original_train_inputs", None)  # BoTorch's own copy.
    if rows is None or rows.shape[-1] != width:
        return None
    return first_of_batch(rows)[:, position].detach()


def takes_width(model: Model, width: int) -> bool:
    """Whether inputs of this width come out of the input transform as wide as the training rows."""
    rows = training_inputs(model)
    if rows is None:
        return False
    try:
        return model.transform_inputs(rows.new_zeros(1, width)).shape[-1] == rows.shape[-1]
    except (BotorchError, RuntimeError, IndexError, ValueError):
        return False


def outcomes_per_row(model: Model) -> int:
    """A multi-task model counts its tasks as outputs, but a row with a task has one outcome."""
    return 1 if isinstance(model, MultiTaskGP) else model.num_outputs


def given_variances(model: Model, noise: Tensor) -> Tensor | None:
    """A likelihood's fixed `noise` as the user gave it, `outcomes x n`; None if that is lost."""
    outcomes = outcomes_per_row(model)
    # An ensemble repeats the noise for each of its members.
    variances = noise.reshape(-1, noise.shape[-1])[:outcomes]
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return variances
    targets = getattr(_holder(model), "train_targets", None)
    inputs = training_inputs(model)
    if targets is None or inputs is None:
        return None
    values = targets.reshape(-1, len(inputs))[:outcomes]
    try:
        _, given = transform.untransform(values.T, variances.T, X=inputs)
    except NotImplementedError:
        return None
    return first_of_batch(given).T


def outcome_scale(model: Model) -> Tensor | float | None:
    """What the outcome transform multiplies each output's variance by; None if it does more."""
    transform = getattr(model, "outcome_transform", None)
    steps = transform.values() if isinstance(transform, ChainedOutcomeTransform) else [transform]
    scale: Tensor | float = 1.0
    for step in filter(None, steps):
        if type(step) is not Standardize:
            return None
        scale = scale * step.stdvs.reshape(-1, 1).square()
    return scale


def first_of_batch(rows: Tensor) -> Tensor:
    """`n x m` from `... x n x m`: outputs, and an ensemble's members, repeat the rows."""
    return rows[(0,) * (rows.ndim - 2)]


def _batched_inputs(model: Model) -> Tensor | None:
    inputs = getattr(_holder(model), "train_inputs", None)
    return inputs[0].detach() if inputs else None


def _holder(model: Model) -> Module | None:
    """A variational model keeps its data in the GP that it wraps."""
    return model if hasattr(model, "train_inputs") else getattr(model, "model", None)
