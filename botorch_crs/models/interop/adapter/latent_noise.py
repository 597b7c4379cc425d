"""What a sample is worth under a likelihood that is not Gaussian."""

import numpy as np
import torch
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_crs.models.interop.adapter.training_data import outcome_scale

_NODES = 24
_MOST_NOISE = 1e12  # Times the variance. An outcome that is all but certain tells nothing.


def has_latent_outcome(model: Model) -> bool:
    """Whether the posterior is of one latent function, which a likelihood turns into outcomes."""
    likelihood = getattr(model, "likelihood", None)
    is_gaussian = isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
    if is_gaussian or isinstance(model, ExactGP) or not isinstance(likelihood, Likelihood):
        return False
    return model.num_outputs == 1 and outcome_scale(model) is not None


def latent_noise(model: Model, mean: Tensor, variance: Tensor) -> Tensor:
    """The normal noise on the latent f that tells as much as an outcome y does by regression:

        σ² = Var y · (Var f / Cov(f, y))² − Var f,

    for the posterior's `n` means and variances of f.
    """
    scale = torch.as_tensor(outcome_scale(model), device=mean.device).squeeze()
    if transform := getattr(model, "outcome_transform", None):
        mean = transform(mean[:, None])[0][:, 0]
    variance = (variance / scale).clamp_min(1e-10)
    nodes, weights = map(mean.new_tensor, np.polynomial.hermite_e.hermegauss(_NODES))
    weights = weights / weights.sum()
    deviations = nodes[:, None] * variance.sqrt()
    outcome = model.get_submodule("likelihood").forward(mean + deviations)
    centred = outcome.mean - weights @ outcome.mean
    slope = weights @ (centred * deviations) / variance
    unexplained = weights @ (outcome.variance + (centred - slope * deviations).square())
    noise = (unexplained / slope.square()).where(slope != 0, torch.inf)
    return scale * noise.minimum(_MOST_NOISE * variance).where(unexplained.isfinite(), torch.inf)
