"""The tasks of a multi-task model, which may be the arms or a feature of the contexts."""

from typing import NamedTuple

import torch
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import HadamardGaussianLikelihood
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.models.interop.adapter.training_data import training_inputs
from botorch_crs.models.interop.arm_column import nearest_numbers


class TaskFeature(NamedTuple):
    """The feature of the contexts that a model takes as its task, and the tasks that it knows."""

    position: int
    tasks: Tensor

    @classmethod
    def of(cls, model: MultiTaskGP, arm_positions: tuple[int, ...]) -> "TaskFeature":
        """Of a model that takes the arm in other columns, or in none."""
        position = task_position(model)
        arm_columns_before = sum(own < position for own in arm_positions)
        return cls(position - arm_columns_before, known_tasks(model))

    def covers(self, points: Tensor) -> bool:
        """Whether each of `n x d` features has one of the tasks."""
        return bool(nearest_numbers(points[:, self.position], self.tasks).known.all())

    def rounded(self, points: Tensor) -> Tensor:
        """`n x d` features, each with its nearest task. BoTorch would take 1.9 for task 1."""
        given = points[:, self.position]
        nearest, known = nearest_numbers(given, self.tasks, rounding=True)
        if not known.all():
            raise self.refusal(given[~known])
        rounded = points.clone()
        rounded[:, self.position] = self.tasks[nearest]
        return rounded

    def refusal(self, given: Tensor) -> ValueError:
        """For contexts that have these numbers in place of tasks."""
        return ValueError(
            f"The contexts have {brief(given.unique().tolist())} in feature {self.position}, where "
            f"the model takes one of its tasks, {brief(self.tasks.long().tolist())}; give contexts "
            "that hold those. If the tasks are the arms, give their column as arm_dim."
        )


def task_position(model: MultiTaskGP) -> int:
    """The task's column among the model's inputs."""
    return model._task_feature  # BoTorch has no public name for it.


def output_tasks(model: MultiTaskGP) -> Tensor:
    """The tasks that the model predicts if its inputs name none."""
    return _rows(model).new_tensor(model._output_tasks)  # Nor for these.


def known_tasks(model: MultiTaskGP) -> Tensor:
    """Those that it predicts or has data on, in rising order."""
    trained = _rows(model)[:, task_position(model)].trunc()
    return torch.cat([trained, output_tasks(model)]).unique()


def check_tasks_have_noise(model: Model, name: str) -> None:
    """Refuse a model that takes the samples of some task for exact, which spoils its posterior."""
    likelihood = getattr(model, "likelihood", None)
    rows = training_inputs(model)
    if rows is None or not isinstance(likelihood, HadamardGaussianLikelihood):
        return
    if isinstance(model, MultiTaskGP):
        tasks = known_tasks(model)
    else:
        tasks = rows[:, likelihood.task_feature_index or 0].unique()
    identity = torch.ones_like(tasks).diag()
    unit = MultivariateNormal(torch.zeros_like(tasks), identity)
    variance = likelihood(unit, tasks[:, None]).variance
    noiseless = (variance == 1).reshape(-1, len(tasks)).any(0)
    if noiseless.any():
        raise ValueError(
            f"{name} has no noise for some tasks, {brief(tasks[noiseless].long().tolist())}, which "
            "BoTorch does if they are not numbered from 0 without a gap; number them so, and fit "
            "again."
        )


def _rows(model: MultiTaskGP) -> Tensor:
    rows = training_inputs(model)
    assert rows is not None
    return rows
