"""Reading a user's own `ModelListGP` into a belief."""

import copy
from typing import Any

import torch
from botorch.models import ModelList
from botorch.models.transforms import Standardize
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.checks import brief
from botorch_crs.beliefs import PerArmBelief

_REMEDY = (
    "give a ModelListGP with a SingleTaskGP per arm, with no outcome transform but Standardize. "
    "To model logs, take them before you build it."
)


def arm_models(model: Any) -> list[Any]:
    """The sub-models, one per arm, in float64 and checked to be Gaussian."""
    if not isinstance(model, ModelList):
        raise TypeError(f"model={type(model).__name__} is not a list of GPs; {_REMEDY}")
    arms = []
    for position, arm in enumerate(model.models):
        gaussian = GaussianLikelihood | FixedNoiseGaussianLikelihood
        part: Any = arm
        if isinstance(arm, ExactGP) and isinstance(part := arm.likelihood, gaussian):
            part = next((t for t in _transforms(arm) if not isinstance(t, Standardize)), None)
        if part is not None:
            raise TypeError(
                f"model.models[{position}] is not an exact Gaussian model, because of its "
                f"{type(part).__name__}; {_REMEDY}"
            )
        if arm.num_outputs != 1 or arm.batch_shape:
            raise ValueError(
                f"model.models[{position}] has {arm.num_outputs} output(s) and batch shape "
                f"{brief(arm.batch_shape)}; give one output per arm and no batch."
            )
        single = arm.train_targets.dtype != torch.float64
        arms.append(copy.deepcopy(arm).double() if single else arm)
    return arms


def read_belief(arms: list[Any], points: Tensor, sign: float) -> PerArmBelief:
    """The belief at `n x d` points, differentiable in them."""
    means, covariances, counts, noises = [], [], [], []
    for position, arm in enumerate(arms):
        width = arm.train_inputs[0].shape[-1]
        if width != points.shape[-1]:
            raise ValueError(
                f"The contexts have {points.shape[-1]} feature(s), but model.models[{position}] "
                f"was trained on {width}; give contexts of shape C x {width}."
            )
        # The full matrix, because GPyTorch clamps `variance` at 1e-10 in the user's units.
        distribution = arm.posterior(points).distribution
        means.append(sign * distribution.mean)
        covariances.append(distribution.covariance_matrix)
        count, own_noise = _count_and_noise(arm, points)
        counts.append(count)
        noises.append(own_noise)
    mean, covariance = torch.stack(means), torch.stack(covariances)
    if not (mean.isfinite().all() and covariance.isfinite().all()):
        raise ValueError("model has a posterior that is NaN or infinite; check its data and refit.")
    return PerArmBelief(mean, covariance, torch.stack(counts), torch.stack(noises))


def _transforms(arm: Any) -> list[Any]:
    transform = getattr(arm, "outcome_transform", None)
    if isinstance(transform, ChainedOutcomeTransform):
        return list(transform.values())
    return [] if transform is None else [transform]


@torch.no_grad()
def _count_and_noise(arm: Any, points: Tensor) -> tuple[Tensor, Tensor]:
    """How many samples lie at each point, and the noise of one more there."""
    # In eval mode the training inputs are transformed already, and the noise is standardised.
    trained, queried = arm.train_inputs[0], arm.transform_inputs(points)
    low, high = torch.cat([trained, queried]).aminmax(dim=0)
    unit = (high - low).where(high > low, 1.0)

    def nearest(rows: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cdist((rows - low) / unit, (queried - low) / unit, p=torch.inf).min(-1)

    distance, position = in_chunks(nearest, trained, numbers_each=len(queried))
    # A row of a GP that this package exported is the mean of several samples.
    replicates = points.new_ones(len(trained))
    if (exported := getattr(arm, "replicates", None)) is not None:
        replicates[: len(exported)] = exported
    samples, by_row = replicates * (distance < 1e-5), arm.likelihood.noise * replicates
    count = points.new_zeros(len(points)).index_add_(0, position, samples)
    total = torch.zeros_like(count).index_add_(0, position, by_row * samples)
    noise = (total / count).where(count > 0, by_row.mean())
    for transform in _transforms(arm):
        noise = noise * transform.stdvs.squeeze().square()
    return count.round(), noise
