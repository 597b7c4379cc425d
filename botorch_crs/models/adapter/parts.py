"""Where a user's model keeps the arms: in its outputs, in an input column, or in its members."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models import KroneckerMultiTaskGP, ModelList, MultiTaskGP
from botorch.models.utils import gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from botorch_crs._utils.checks import brief, is_number
from botorch_crs.models.adapter.moments import moments_of
from botorch_crs.models.arm_column import ArmColumn


class Part(NamedTuple):
    """A model that gives A of the arms, independent of any other part's.

    Attributes:
        name: What errors call it.
        column: None if its outputs are the arms.
    """

    model: Any
    name: str
    transform: PosteriorTransform | None
    column: ArmColumn | None = None

    @property
    def arms(self) -> int:
        """A, unless a transform changes the number of outputs."""
        return self.model.num_outputs if self.column is None else len(self.column.numbers)

    def inputs(self, points: Tensor) -> Tensor:
        """The model's inputs for `n x d` features: `A x n x (1 + d)`, or `1 x n x d`."""
        if self.column is None:
            return points[None]
        arms = torch.arange(self.arms, device=points.device)[:, None].expand(-1, len(points))
        return self.column.join(arms, points.expand(self.arms, -1, -1))

    def moments(self, points: Tensor, *, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """The means at `n x d` features, `A x n`, and their covariance, `A x n x A x n`."""
        inputs = self.inputs(points).flatten(0, 1)
        mean, covariance = moments_of(self._posterior(inputs, noisy), self.name)
        if mean.shape[1] != len(inputs):
            raise ValueError(
                f"{self.name} gives {mean.shape[1]} predictions for {len(inputs)} inputs, as with "
                "InputPerturbation; give a model with one each, or a posterior_transform that "
                "combines them."
            )
        if self.column is not None and len(mean) > 1:
            raise ValueError(
                f"{self.name} takes the arm as an input and has {len(mean)} outcomes; give a "
                "posterior_transform that picks or combines them."
            )
        mean = mean.reshape(-1, len(points))
        return mean, covariance.reshape(*mean.shape, *mean.shape)

    def _posterior(self, inputs: Tensor, noisy: bool) -> Posterior:
        if type(self.model).posterior is KroneckerMultiTaskGP.posterior and self.transform is None:
            return _kronecker_posterior(self.model, inputs, noisy)
        # Only what is needed, since a user's own class may take no more.
        options: dict[str, Any] = {"observation_noise": True} if noisy else {}
        options |= {} if self.transform is None else {"posterior_transform": self.transform}
        return self.model.posterior(inputs, **options)


def _kronecker_posterior(model: Any, inputs: Tensor, noisy: bool) -> Posterior:
    """GPyTorch's. BoTorch's own has only variances, and samples that can be NaN at the data."""
    inputs = model.eval().transform_inputs(inputs)
    with gpt_posterior_settings():
        normal = model(inputs)
        posterior = GPyTorchPosterior(model.likelihood(normal) if noisy else normal)
    if hasattr(model, "outcome_transform"):
        return model.outcome_transform.untransform_posterior(posterior, X=inputs)
    return posterior


def parts_of(
    model: Any,
    points: Tensor,
    labels: Sequence[Any] | None,
    arm_dim: int,
    transform: PosteriorTransform | None,
) -> list[Part]:
    """The parts that give the arms, in their order.

    Args:
        points: The contexts' features, `C x d`.
        labels: The arms, if the user named them.
    """
    width, first = points.shape[-1], members_of(model)[0]
    if isinstance(first, MultiTaskGP):
        in_column = not isinstance(model, ModelList) or (transform and first.num_outputs > 1)
    elif training_inputs(first) is None:
        in_column = not isinstance(model, ModelList) and (transform or model.num_outputs == 1)
    else:
        in_column = not _takes(first, width) and _takes(first, width + 1)
    if not in_column:
        return list(_members(model, "model", points, transform))
    # Any list here is one of outcomes, each of all the arms.
    column = _task_column(first, points, labels) or _arm_column(first, points, labels, arm_dim)
    return [Part(model, "model", transform, column)]


def members_of(model: Any) -> list[Any]:
    """The model itself, or those in a list and its lists."""
    if not isinstance(model, ModelList):
        return [model]
    return [inner for member in model.models for inner in members_of(member)]


def training_inputs(model: Any) -> Tensor | None:
    """`n x width`, as an evaluating model holds them: after its input transform."""
    holder = model if hasattr(model, "train_inputs") else getattr(model, "model", None)
    if not (inputs := getattr(holder, "train_inputs", None)):
        return None
    return inputs[0][(0,) * (inputs[0].ndim - 2)].detach()  # Outputs and draws repeat the rows.


def _members(model: Any, name: str, points: Tensor, transform: Any) -> Iterator[Part]:
    """The parts of a model whose outputs are the arms."""
    if isinstance(model, ModelList):
        for position, member in enumerate(model.models):
            yield from _members(member, f"{name}.models[{position}]", points, transform)
        return
    column, rows = _task_column(model, points, None), training_inputs(model)
    if column is None and rows is not None and not _takes(model, points.shape[-1]):
        raise _misfit(name, points, rows.shape[-1])
    yield Part(model, name, transform, column)


def _misfit(name: str, points: Tensor, trained: int) -> ValueError:
    return ValueError(
        f"The contexts have {points.shape[-1]} feature(s), but {name} was trained on {trained}; "
        "give contexts of shape C x d, for a model of d inputs and an output per arm, or of one "
        "more input for the arm."
    )


def _takes(model: Any, width: int) -> bool:
    """Whether inputs of this width come out of the input transform as wide as the training rows."""
    rows: Any = training_inputs(model)
    try:
        return model.transform_inputs(rows.new_zeros(1, width)).shape[-1] == rows.shape[-1]
    except (BotorchError, RuntimeError, IndexError, ValueError):
        return False


def _task_column(model: Any, points: Tensor, labels: Sequence[Any] | None) -> ArmColumn | None:
    """Of a `MultiTaskGP`. The arms are its output tasks, or the tasks that their labels name."""
    if not isinstance(model, MultiTaskGP):
        return None
    if model.num_non_task_features != points.shape[-1]:
        raise _misfit(type(model).__name__, points, model.num_non_task_features)
    # BoTorch has no public names for these two.
    position, tasks = model._task_feature, points.new_tensor(model._output_tasks)
    if labels is not None and len(tasks) == 1:
        return _arm_column(model, points, labels, position)
    numbers = None if labels is None else _numbers(labels, points)
    return ArmColumn(position, numbers if numbers is not None and _among(numbers, tasks) else tasks)


def _arm_column(model: Any, points: Tensor, labels: Sequence[Any] | None, at: int) -> ArmColumn:
    """It holds the arms' labels if the training rows fit those, and otherwise their indices."""
    seen = _seen_in_column(model, at, 1 + points.shape[-1])
    if labels is None:
        if seen is None or not _among(seen, seen.round()):
            shown = "" if seen is None else f", which holds {brief(seen.unique().tolist())}"
            raise ValueError(
                f"The arms cannot be counted from the model's input arm_dim={at}{shown}; give the "
                "arm's column as arm_dim, or a Space that names the arms."
            )
        return ArmColumn(at, seen.round().unique())
    by_index, numbers = ArmColumn.of_indices(at, len(labels), points), _numbers(labels, points)
    if seen is None or hasattr(model, "replicates"):  # The latter come from this package.
        return by_index
    if numbers is not None and _among(seen, numbers):
        return ArmColumn(at, numbers)
    if _among(seen, by_index.numbers):
        return by_index
    if numbers is not None and _among(numbers, seen):
        return ArmColumn(at, numbers)
    raise ValueError(
        f"The model's input arm_dim={at} holds {brief(seen.unique().tolist())}, which are neither "
        f"the indices of the {len(labels)} arms nor their labels {brief(labels)}; give the arm's "
        "column as arm_dim."
    )


def _seen_in_column(model: Any, position: int, width: int) -> Tensor | None:
    """The training rows' numbers in one column, in the user's units; None if they are lost."""
    rows, transform = training_inputs(model), getattr(model, "input_transform", None)
    if rows is not None and transform is not None:
        try:
            rows = transform.untransform(rows)
        except NotImplementedError:
            rows = getattr(model, "_original_train_inputs", None)  # BoTorch's own copy.
    return rows[..., position].flatten() if rows is not None and rows.shape[-1] == width else None


def _numbers(labels: Sequence[Any], like: Tensor) -> Tensor | None:
    return like.new_tensor(list(map(float, labels))) if all(map(is_number, labels)) else None


def _among(values: Tensor, others: Tensor) -> bool:
    """Whether each value is one of the others, up to the rounding of a transform or of float32."""
    apart = (values.unique()[:, None] - others.unique()).abs().amin(-1)
    return bool((apart <= 1e-5 * others.abs().max()).all())
