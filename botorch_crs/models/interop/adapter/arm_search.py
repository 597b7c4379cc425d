"""Where a user's model keeps the arms: in its outputs, an input column, its tasks or members."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList, MultiTaskGP
from botorch.models.model import Model
from torch import Tensor

from botorch_crs._utils.checks import brief, is_number, warn
from botorch_crs.models.interop.adapter.multi_task import (
    TaskFeature,
    check_tasks_have_noise,
    output_tasks,
    task_position,
)
from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.training_data import (
    listed_in,
    members_of,
    seen_in_column,
    takes_width,
    training_inputs,
)
from botorch_crs.models.interop.arm_column import ArmColumn
from botorch_crs.models.interop.design_columns import DesignColumns

_ROWS_FOR_A_RANGE = 8


class Request(NamedTuple):
    """What the user has said of the arms and contexts.

    Attributes:
        points: The contexts' features, `C x d`.
        labels: The arms, if they were named.
        arm_dim: The arm's column, counted from 0.
        stated: Whether that was given, and is not merely the default.
    """

    points: Tensor
    labels: Sequence[object] | None
    arm_dim: int
    stated: bool

    @property
    def features(self) -> int:
        """d."""
        return self.points.shape[-1]

    @property
    def numbers(self) -> Tensor | None:
        """The labels, if all are numbers."""
        if self.labels is None or not all(map(is_number, self.labels)):
            return None
        return self.points.new_tensor([float(cast(float, label)) for label in self.labels])


def parts_of(model: Model, request: Request, transform: PosteriorTransform | None) -> list[Part]:
    """The parts that give the arms, in their order."""
    whole = Part(model, "model", transform)
    # With a column, any list is one of outcomes, each of all the arms.
    column = _column_of(whole, request)
    parts = list(_members(whole, request)) if column is None else [whole._replace(column=column)]
    return [_with_tasks(part, request.points) for part in parts]


def part_over_designs(
    model: Model, column: DesignColumns, points: Tensor, transform: PosteriorTransform | None
) -> Part:
    """The whole model, whose outputs or members are outcomes of a design in a context."""
    width = len(column.positions) + points.shape[-1]
    for member in members_of(model):
        rows = training_inputs(member)
        if rows is not None and not takes_width(member, width):
            raise ValueError(
                f"arm_dim={list(column.positions)} and the contexts' {points.shape[-1]} feature(s) "
                f"make {width} inputs, but model was trained on {rows.shape[-1]}; give a model "
                "over design and context, and contexts that have all its other columns."
            )
    part = _with_tasks(Part(model, "model", transform, column), points)
    _warn_if_out_of_order(part, part.inputs(points).flatten(0, 1))
    return part


def _warn_if_out_of_order(part: Part, grid: Tensor) -> None:
    """A column may be in the wrong place if it lies far from its rows, and among another's."""
    assert part.column is not None
    width = grid.shape[-1]
    model = members_of(part.model)[0]
    seen = [seen_in_column(model, position, width) for position in range(width)]
    ranges = [own.aminmax() for own in seen if own is not None and len(own) >= _ROWS_FOR_A_RANGE]
    for position, (low, high) in enumerate(ranges):
        given = grid[:, position]
        is_far = ((given < low - (high - low)) | (given > high + (high - low))).all()
        fits = [j for j, other in enumerate(ranges) if other.min <= given.median() <= other.max]
        if low < high and is_far and fits:
            warn(
                f"arm_dim={list(part.column.positions)} puts {brief(given.unique().tolist())} in "
                f"the model's input {position}, whose rows lie from {low:.3g} to {high:.3g}. They "
                f"would fit input {fits[0]}; list arm_dim in the order of the candidates' columns, "
                "and the contexts' features in the model's."
            )
            return


def _column_of(whole: Part, request: Request) -> ArmColumn | None:
    """The input that holds the arm, or None if outputs or members are the arms."""
    is_list = isinstance(whole.model, ModelList)
    first = members_of(whole.model)[0]
    if is_list and takes_width(first, request.features):
        return None
    if isinstance(first, MultiTaskGP):
        _check_features(first, request)
        if _tasks_are_arms(first, request):
            of_outcomes = whole.transform is not None and first.num_outputs > 1
            return _task_column(first, request) if of_outcomes or not is_list else None
        in_column = True
    elif training_inputs(first) is not None:
        in_column = takes_width(first, request.features + 1)
        in_column &= not takes_width(first, request.features)
    elif is_list:  # There are no rows to go by, but weights may show that members are outcomes.
        in_column = whole.weights is not None and len(whole.weights) > first.num_outputs
    else:
        in_column = whole.transform is not None or first.num_outputs == 1
    return _arm_column(first, request) if in_column else None


def _members(part: Part, request: Request) -> Iterator[Part]:
    """The parts of a model whose outputs are the arms."""
    model = part.model
    if isinstance(model, ModelList):
        for position, member in enumerate(listed_in(model)):
            name = f"{part.name}.models[{position}]"
            yield from _members(part._replace(model=member, name=name), request)
        return
    rows = training_inputs(model)
    if rows is None or takes_width(model, request.features):
        yield part
    elif isinstance(model, MultiTaskGP):
        _check_features(model, request)
        yield part._replace(column=ArmColumn(task_position(model), output_tasks(model)))
    else:
        raise _misfit(part.name, request, rows.shape[-1])


def _with_tasks(part: Part, points: Tensor) -> Part:
    """The part, with the feature of the contexts that it takes as its task, if there is one."""
    arm_positions = () if part.column is None else part.column.positions
    for model in members_of(part.model):
        check_tasks_have_noise(model, part.name)
        if isinstance(model, MultiTaskGP) and task_position(model) not in arm_positions:
            task = TaskFeature.of(model, arm_positions)
            if not task.covers(points):
                raise task.refusal(points[:, task.position])
            part = part._replace(task=task)
    return part


def _tasks_are_arms(model: MultiTaskGP, request: Request) -> bool:
    """They are, unless `arm_dim` points elsewhere and they are a feature of the contexts."""
    if request.arm_dim == task_position(model):
        return True
    are_contexts = TaskFeature.of(model, (request.arm_dim,)).covers(request.points)
    if request.stated:
        # It may also say no more than where candidates hold the arm.
        return not are_contexts and _holds_a_feature(model, request)
    if not (are_contexts and _find_arms(model, request)):
        return True
    if request.labels and len(request.labels) != len(_task_column(model, request).numbers):
        return False
    warn(
        f"The tasks of this {type(model).__name__} could be the arms or the contexts, and are read "
        f"as the arms. Say so with arm_dim={task_position(model)}, or if they are the contexts, "
        "give the arm's column as arm_dim."
    )
    return True


def _holds_a_feature(model: MultiTaskGP, request: Request) -> bool:
    """Whether the model's input `arm_dim` has a feature of the contexts, rather than the arms."""
    seen = seen_in_column(model, request.arm_dim, 1 + request.features)
    if seen is None or _find_arms(model, request) is None:
        return True
    feature = request.points[:, request.arm_dim - (task_position(model) < request.arm_dim)]
    return _among(feature, seen) and len(seen.unique()) != len(request.labels or ())


def _task_column(model: MultiTaskGP, request: Request) -> ArmColumn:
    """The arms are the output tasks, or the tasks that their labels name."""
    position = task_position(model)
    tasks = output_tasks(model)
    if request.labels is not None and len(tasks) == 1:
        return _arm_column(model, request._replace(arm_dim=position))
    numbers = request.numbers
    return ArmColumn(position, numbers if numbers is not None and _among(numbers, tasks) else tasks)


def _arm_column(model: Model, request: Request) -> ArmColumn:
    column = _find_arms(model, request)
    if column:
        return column
    seen = seen_in_column(model, request.arm_dim, 1 + request.features)
    values = None if seen is None else brief(seen.unique().tolist())
    if request.labels is None:
        shown = "" if seen is None else f", which holds {values}"
        raise ValueError(
            f"The arms cannot be counted from the model's input arm_dim={request.arm_dim}{shown}; "
            "give the arm's column as arm_dim, or a Space that names the arms."
        )
    raise ValueError(
        f"The model's input arm_dim={request.arm_dim} holds {values}, which are neither the "
        f"indices of the {len(request.labels)} arms nor their labels {brief(request.labels)}; give "
        f"the arm's column as arm_dim, or arm_dim=[{request.arm_dim}] if it is a continuous design."
    )


def _find_arms(model: Model, request: Request) -> ArmColumn | None:
    """`arm_dim` holds the labels if the training rows fit those, and otherwise the indices."""
    position = request.arm_dim
    seen = seen_in_column(model, position, 1 + request.features)
    if request.labels is None:
        if seen is None or not _among(seen, seen.round()):
            return None
        return ArmColumn(position, seen.round().unique())
    by_index = ArmColumn.of_indices(position, len(request.labels), request.points)
    numbers = request.numbers
    if seen is None or hasattr(model, "replicates"):  # The latter come from this package.
        return by_index
    if numbers is not None and _among(seen, numbers):
        return ArmColumn(position, numbers)
    if _among(seen, by_index.numbers):
        return by_index
    if numbers is not None and _among(numbers, seen):
        return ArmColumn(position, numbers)
    return None


def _check_features(model: MultiTaskGP, request: Request) -> None:
    if model.num_non_task_features != request.features:
        raise _misfit(type(model).__name__, request, model.num_non_task_features)


def _misfit(name: str, request: Request, trained: int) -> ValueError:
    return ValueError(
        f"The contexts have {request.features} feature(s), but {name} was trained on {trained}; "
        "give contexts of shape C x d, for a model of d inputs and an output per arm, or of one "
        "more input for the arm. If a design has several columns, list them in arm_dim."
    )


def _among(values: Tensor, others: Tensor) -> bool:
    """Whether each value is one of the others, up to the rounding of a transform or of float32."""
    apart = (values.unique()[:, None] - others.unique()).abs().amin(-1)
    return bool((apart <= 1e-5 * others.abs().max()).all())
