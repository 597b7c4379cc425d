"""The covariance of a few inputs with many, without that of the many among themselves."""

from typing import NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor

from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.training_data import outcome_scale

_INPUTS_AT_ONCE = 512


class Cross(NamedTuple):
    """The posterior at n inputs beside N others.

    Attributes:
        mean, variance: At the others, `N`.
        among: The covariance of the n, `n x n`.
        covariance: Theirs with the others, `n x N`.
    """

    mean: Tensor
    variance: Tensor
    among: Tensor
    covariance: Tensor


def cross_of(part: Part, few: Tensor, many: Tensor) -> Cross:
    """For a part that takes the arm as an input. It is differentiable in both sets of rows."""
    terms = _plain_gps(part, few)
    if terms is None:
        return _by_posterior(part, few, many)
    crosses = [_by_kernel(term, few, many) for term in terms]
    total = Cross(*(sum(own[1:], own[0]) for own in zip(*crosses, strict=True)))
    if isinstance(part.transform, ScalarizedPosteriorTransform):
        return total._replace(mean=total.mean + part.transform.offset)
    return total


def _by_posterior(part: Part, few: Tensor, many: Tensor) -> Cross:
    """A posterior has the whole matrix, so the many are taken a block at a time."""
    means = []
    variances = []
    covariances = []
    for block in many.split(_INPUTS_AT_ONCE):
        mean, covariance = part.at_inputs(torch.cat([block, few]))
        matrix = covariance[0, :, 0]
        size = len(block)
        means.append(mean[0, :size])
        variances.append(matrix.diagonal()[:size].clone())  # A view would keep the whole alive.
        covariances.append(matrix[size:, :size].clone())
    among = matrix[size:, size:]
    return Cross(torch.cat(means), torch.cat(variances), among, torch.cat(covariances, -1))


def _by_kernel(term: Part, few: Tensor, many: Tensor) -> Cross:
    """k(a, b) − k(a, X) (K + noise)⁻¹ k(X, b), from what GPyTorch has cached for its posterior."""
    model = term.model
    cached = model.prediction_strategy
    scale = outcome_scale(model)
    assert isinstance(model, SingleTaskGP) and isinstance(cached, DefaultPredictionStrategy)
    assert scale is not None
    kernel = model.covar_module
    trained = model.train_inputs[0]
    few = model.transform_inputs(few).expand(*trained.shape[:-2], -1, -1)
    many = model.transform_inputs(many).expand(*trained.shape[:-2], -1, -1)
    with_trained = kernel(many, trained).to_dense()
    explained = with_trained @ cached.covar_cache
    of_few = kernel(few, trained).to_dense() @ cached.covar_cache

    learned = (with_trained @ cached.mean_cache[..., None])[..., 0]
    mean = (model.mean_module(many) + learned).reshape(model.num_outputs, -1).T
    if transform := getattr(model, "outcome_transform", None):
        mean, _ = transform.untransform(mean)
    weights = mean.new_ones(1) if term.weights is None else term.weights
    scales = (weights.square()[:, None] * scale).flatten()

    def summed(by_output: Tensor) -> Tensor:
        return torch.tensordot(scales, by_output, 1) if len(scales) > 1 else scales * by_output

    return Cross(
        mean @ weights,
        summed(kernel(many, diag=True) - explained.square().sum(-1)),
        summed(kernel(few).to_dense() - of_few @ of_few.mT),
        summed(kernel(few, many).to_dense() - of_few @ explained.mT),
    )


def _plain_gps(part: Part, inputs: Tensor) -> list[Part] | None:
    """The terms of the part's weighted sum, if each is a GP that `_by_kernel` can read."""
    if part.transform is not None and part.weights is None:
        return None
    terms = [part] if part.weights is None else part.terms()
    return terms if all(_is_plain(term.model, inputs) for term in terms) else None


def _is_plain(model: Model, inputs: Tensor) -> bool:
    kind = type(model)
    if not issubclass(kind, SingleTaskGP) or is_ensemble(model) or model.batch_shape:
        return False
    if kind.forward is not SingleTaskGP.forward or kind.posterior is not SingleTaskGP.posterior:
        return False
    if model.training or model.prediction_strategy is None:
        model.posterior(inputs[:1].detach())
    is_exact = type(model.prediction_strategy) is DefaultPredictionStrategy
    return is_exact and outcome_scale(model) is not None
