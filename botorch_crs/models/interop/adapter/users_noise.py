"""How noisy the next sample of a user's model is."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, MultiTaskGP, SingleTaskGP
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    HadamardGaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from torch import Tensor

from botorch_crs.models.interop.adapter.latent_noise import has_latent_outcome, latent_noise
from botorch_crs.models.interop.adapter.outcome_function import OutcomeFunction
from botorch_crs.models.interop.adapter.parts import Part
from botorch_crs.models.interop.adapter.tally import Rows
from botorch_crs.models.interop.adapter.training_data import given_variances, outcome_scale


def noise_of(part: Part, points: Tensor, variance: Tensor | None = None) -> Tensor:
    """The variance of one more sample at `C x d` features, beside the posterior's; `A x C`.

    Args:
        variance: The posterior's, if it is at hand.
    """
    weights = part.weights
    if weights is not None and isinstance(part.model, ModelList):
        return torch.stack([noise_of(term, points) for term in part.terms()]).sum(0)
    if isinstance(part.transform, OutcomeFunction):
        return _through_function(part, part.transform, points)
    if part.transform is not None and weights is None:
        return _added_by_observing(part, points, variance)
    by_outcome = _fixed_noise(part, points)
    if by_outcome is None:
        by_outcome = _constant_noise(part, points)
    if by_outcome is None and has_latent_outcome(part.model):
        by_outcome = _of_likelihood(part, points)
    if by_outcome is None:
        return _added_by_observing(part, points, variance)
    noise = by_outcome if weights is None else weights.square() @ by_outcome
    return noise.reshape(-1, len(points))


def _through_function(part: Part, function: OutcomeFunction, points: Tensor) -> Tensor:
    outputs = part.each_output(points)
    mean = torch.stack([output.marginals(points)[0].flatten() for output in outputs])
    noise = torch.stack([noise_of(output, points).flatten() for output in outputs])
    return function.noise(mean, noise, part.inputs(points).flatten(0, 1)).view(-1, len(points))


def _of_likelihood(part: Part, points: Tensor) -> Tensor | None:
    """At each of the part's inputs, if the likelihood gives an outcome's mean and variance."""
    mean, variance = part._replace(transform=None).marginals(points)
    try:
        return latent_noise(part.model, mean.flatten(), variance.flatten())[None]
    except (NotImplementedError, RuntimeError, TypeError):
        return None


def _fixed_noise(part: Part, points: Tensor) -> Tensor | None:
    """Each outcome's at each of the part's inputs, if the training rows were given theirs."""
    likelihood = getattr(part.model, "likelihood", None)
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return None
    rows = Rows.of(part, points)
    given = given_variances(part.model, likelihood.noise)
    if rows is None or given is None:
        return None
    return torch.stack([_noise_of_rows(of_outcome, rows).flatten() for of_outcome in given])


def _noise_of_rows(of_rows: Tensor, rows: Rows) -> Tensor:
    """The mean over a pair's rows, or if it has none its arm's. BoTorch's is over all rows."""
    of_sample = of_rows * rows.samples
    samples = rows.total(rows.samples)
    in_arm = rows.total(rows.samples.sign()).sum(-1, True)
    of_arm = (rows.total(of_sample).sum(-1, True) / in_arm).nan_to_num(of_sample.mean().item())
    return (rows.total(of_sample * rows.samples) / samples).where(samples > 0, of_arm)


def _constant_noise(part: Part, points: Tensor) -> Tensor | None:
    """Each outcome's at each of the part's inputs, if it is one number, as in a plain GP."""
    model = part.model
    if not isinstance(model, SingleTaskGP) or is_ensemble(model):
        return None
    scale = outcome_scale(model)
    if scale is None or type(model.likelihood) is not GaussianLikelihood:
        return None
    inputs = part.inputs(points).shape[:2].numel()
    return (model.likelihood.noise.reshape(-1, 1) * scale).expand(model.num_outputs, inputs)


def _added_by_observing(part: Part, points: Tensor, variance: Tensor | None) -> Tensor:
    asked = points[:1] if _same_in_all_contexts(part) else points
    try:
        _, noisy = part.marginals(asked, noisy=True)
    except (AttributeError, NotImplementedError, UnsupportedError, TypeError) as error:
        raise ValueError(
            f"{part.name} does not say how noisy a sample is ({error}); give noise_variance."
        ) from error
    exact = part.marginals(asked)[1] if variance is None else variance[:, : len(asked)]
    return (noisy - exact).clamp_min(0).expand(-1, len(points))


def _same_in_all_contexts(part: Part) -> bool:
    is_linear = part.transform is None or part.weights is not None
    if not is_linear or outcome_scale(part.model) is None:
        return False
    kind = type(getattr(part.model, "likelihood", None))
    if kind is HadamardGaussianLikelihood:  # Each task has its own.
        return isinstance(part.model, MultiTaskGP) and part.task is None
    return kind in (GaussianLikelihood, MultitaskGaussianLikelihood)
