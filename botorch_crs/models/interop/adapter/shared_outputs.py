"""Joint draws of outcomes that are functions of the same outputs of a user's model."""

from collections.abc import Mapping

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor

from botorch_crs._utils.limits import check_memory
from botorch_crs.beliefs import Belief, JointBelief
from botorch_crs.models.interop.adapter.adapted import Adapter
from botorch_crs.models.interop.adapter.outcome_function import OutcomeFunction
from botorch_crs.models.interop.adapter.parts import Part


class SharedOutputs:
    """Draws a model's outputs on the grid, and passes each draw through each outcome's function.

    Args:
        adapters: By outcome, all of one model.
    """

    @torch.no_grad()
    def __init__(self, adapters: Mapping[str, Adapter]) -> None:
        first = next(iter(adapters.values()))
        points = first.space.features
        self._inputs = [part.inputs(points).flatten(0, 1) for part in first.parts]
        self._transforms = {
            name: [x.transform for x in own.parts] for name, own in adapters.items()
        }
        self._beliefs = [_about_outputs(first, part) for part in first.parts]
        self._contexts = len(points)

    def draw(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Of each outcome, in the user's sign; `size x K x C`."""
        outputs = [
            torch.cat([x.draw(size, generator) for x in own], 1).view(size, -1, len(inputs)).mT
            for own, inputs in zip(self._beliefs, self._inputs, strict=True)
        ]
        draws = {}
        for name, transforms in self._transforms.items():
            parts = zip(transforms, outputs, self._inputs, strict=True)
            values = [_evaluated(*own) for own in parts]
            draws[name] = torch.cat(values, -1).view(size, -1, self._contexts)
        return draws


@torch.no_grad()
def need_joint_draws(adapters: Mapping[str, Adapter]) -> bool:
    """Whether outcomes of one model are anything but normal and independent of each other."""
    points = next(iter(adapters.values())).space.features
    for same in zip(*(adapter.parts for adapter in adapters.values()), strict=True):
        if any(isinstance(part.transform, OutcomeFunction) for part in same):
            return True
        uses = torch.stack([part.weights != 0 for part in same if part.weights is not None])
        if len(same) > 1 and (uses.sum(0).max() > 1 or _has_correlated_outputs(same[0], points)):
            return True
    return False


def _evaluated(transform: PosteriorTransform | None, outputs: Tensor, inputs: Tensor) -> Tensor:
    assert transform is not None
    if isinstance(transform, OutcomeFunction):
        return transform.evaluate(outputs, inputs)
    return transform.evaluate(outputs)


def _has_correlated_outputs(part: Part, points: Tensor) -> bool:
    return not part.outputs(part.some_inputs(points)).are_independent


def _about_outputs(adapter: Adapter, part: Part) -> list[Belief]:
    """Independent beliefs, whose rows are the part's arms for each output in turn."""
    points = adapter.space.features
    outputs = part.each_output(points)
    if part.column is not None and not _has_correlated_outputs(part, points):
        return [adapter.belief_of(output) for output in outputs]
    inputs = part.inputs(points).flatten(0, 1)
    shape = len(inputs) // len(points), len(points)
    numbers = 4 * (len(outputs) * len(inputs)) ** 2
    check_memory("joint draws of correlated outputs", shape, numbers, "fewer arms or contexts")
    mean, covariance = part.outputs(inputs)
    mean = mean.reshape(-1, len(points))
    nothing = torch.zeros_like(mean)
    return [JointBelief(mean, covariance.reshape(mean.numel(), -1), nothing, nothing)]
