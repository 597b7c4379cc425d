"""BoTorch posteriors for the models that are not a `ModelListGP`."""

from collections.abc import Callable

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import to_linear_operator
from torch import Tensor

from botorch_crs._utils.batching import at_pairs
from botorch_crs.space import Space

Moments = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def read_arms(column: Tensor, arms: int) -> Tensor:
    """Arm indices from the first column of `X`."""
    index = column.detach().round()
    wrong = ~(((column - index).abs() < 1e-6) & (index >= 0) & (index < arms))
    if wrong.any():
        raise ValueError(
            f"X has the arm index {column[wrong][0].item():g}; its first column must hold whole "
            f"numbers from 0 to {arms - 1}."
        )
    return index.long()


def grid_indices(space: Space, points: Tensor, name: str = "X") -> Tensor:
    """The indices of `... x d` features, which must all be contexts of the space."""
    flat = points.reshape(-1, points.shape[-1])
    nearest, matches = space.locate(flat)
    if not matches.all():
        stray = int((~matches).nonzero()[0])
        raise ValueError(
            f"{name} has the context {flat[stray].tolist()}, which is not in the space (the "
            f"nearest is {space.features[nearest[stray]].tolist()}). Use the space's own contexts: "
            "only a GP model predicts elsewhere, and only IKG and LEVI sample elsewhere."
        )
    return nearest.view(points.shape[:-1])


def read_pairs(
    space: Space, X: Tensor, output_indices: list[int] | None
) -> tuple[Tensor, Tensor, int]:
    """The arms (`... x n`) and contexts (`... x n x d`) that `X` asks for; its outputs per row."""
    width, X = space.features.shape[-1], X.to(space.features)
    if X.ndim < 2 or X.shape[-1] not in (width, width + 1):
        raise ValueError(
            f"X has shape {tuple(X.shape)}; give q x {width} contexts, or q x {width + 1} with the "
            "arm's index first."
        )
    if X.shape[-1] > width:
        return read_arms(X[..., 0], len(space.arms)), X[..., 1:], 1
    outputs = list(range(len(space.arms)) if output_indices is None else output_indices)
    points = X.repeat_interleave(len(outputs), dim=-2)
    arms = torch.tensor(outputs * X.shape[-2], device=X.device)
    return arms.expand(points.shape[:-1]), points, len(outputs)


def gaussian_posterior(
    space: Space,
    moments: Moments,
    noise: Tensor,
    X: Tensor,
    output_indices: list[int] | None,
    observation_noise: bool | Tensor,
    posterior_transform: PosteriorTransform | None,
) -> Posterior:
    """The posterior of every arm at `... x q x d` contexts, or of `... x q x (1 + d)` pairs.

    Args:
        moments: Maps arms (`... x n`) and contexts (`... x n x d`) to a mean and a covariance.
        noise: `... x K x C`. Off the grid, that of the nearest context counts.
    """
    arms, points, outputs = read_pairs(space, X, output_indices)
    mean, covariance = moments(arms, points)
    if isinstance(observation_noise, Tensor):
        given = observation_noise.expand(*X.shape[:-1], outputs)
        covariance = covariance + given.flatten(-2).diag_embed()
    elif observation_noise:
        nearest = space.locate(points.flatten(0, -2))[0].view_as(arms)
        covariance = covariance + at_pairs(noise, arms, nearest).diag_embed()
    lazy = to_linear_operator(covariance)
    if outputs == 1:
        posterior = GPyTorchPosterior(MultivariateNormal(mean, lazy))
    else:
        by_output = mean.unflatten(-1, (-1, outputs))
        posterior = GPyTorchPosterior(MultitaskMultivariateNormal(by_output, lazy))
    return posterior if posterior_transform is None else posterior_transform(posterior, X)
