"""BoTorch posteriors for the models that are not a `ModelListGP`."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import to_linear_operator
from torch import Tensor

from botorch_crs._utils.batching import at_pairs
from botorch_crs.beliefs import Belief, IndependentBelief, TabulatedBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.models.interop.arm_column import ArmColumn
from botorch_crs.space import Space

Moments = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps arms (`... x n`) and contexts (`... x n x d`) to their mean and covariance."""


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
    width = space.features.shape[-1]
    X = X.to(space.features)
    if X.ndim < 2 or X.shape[-1] not in (width, width + 1):
        raise ValueError(
            f"X has shape {tuple(X.shape)}; give q x {width} contexts, or q x {width + 1} with the "
            "arm's index first."
        )
    if X.shape[-1] > width:
        return ArmColumn.of_indices(0, len(space.arms), X).arms(X), X[..., 1:], 1
    outputs = list(range(len(space.arms)) if output_indices is None else output_indices)
    points = X.repeat_interleave(len(outputs), dim=-2)
    arms = torch.tensor(outputs * X.shape[-2], device=X.device)
    return arms.expand(points.shape[:-1]), points, len(outputs)


def noise_at(space: Space, noise: Tensor, arms: Tensor, points: Tensor) -> Tensor:
    """From a `... x K x C` grid, the noise of `... x n` pairs: that of the nearest context."""
    return at_pairs(noise, arms, space.locate(points.flatten(0, -2))[0].view_as(arms))


class Request(NamedTuple):
    """The arguments of a model's `posterior`."""

    X: Tensor
    output_indices: list[int] | None
    observation_noise: bool | Tensor
    posterior_transform: PosteriorTransform | None

    def answer(self, space: Space, moments: Moments, noise: Tensor) -> Posterior:
        """The posterior of every arm at `... x q x d` contexts, or of `... x q x (1 + d)` pairs.

        Args:
            noise: Of one sample, `... x K x C`.
        """
        arms, points, outputs = read_pairs(space, self.X, self.output_indices)
        mean, covariance = moments(arms, points)
        if isinstance(given := self.observation_noise, Tensor):
            given = given.expand(*given.shape[:-2], self.X.shape[-2], outputs)
            covariance = covariance + given.flatten(-2).diag_embed()
        elif given:
            covariance = covariance + noise_at(space, noise, arms, points).diag_embed()
        lazy = to_linear_operator(covariance)
        if outputs == 1:
            posterior = GPyTorchPosterior(MultivariateNormal(mean, lazy))
        else:
            by_output = mean.unflatten(-1, (-1, outputs))
            posterior = GPyTorchPosterior(MultitaskMultivariateNormal(by_output, lazy))
        return transformed(posterior, self.posterior_transform, self.X)


def transformed(posterior: Posterior, transform: PosteriorTransform | None, X: Tensor) -> Posterior:
    """The posterior at `X`, after the transform. Those of older BoTorch take no inputs."""
    if transform is None:
        return posterior
    takes_inputs = len(inspect.signature(transform.forward).parameters) > 1
    return transform(posterior, X) if takes_inputs else transform(posterior)


def on_grid(space: Space, belief: Belief, sign: float) -> Moments:
    """Those of a belief that knows only the space's own contexts."""
    assert isinstance(belief, IndependentBelief | HierarchicalBelief | TabulatedBelief)

    def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        contexts = grid_indices(space, points)
        mean = sign * at_pairs(belief.mean, arms, contexts)
        return mean, belief.covariance_between(arms, contexts)

    return moments


def through_tables(
    normal: Posterior,
    space: Space,
    belief: TabulatedBelief,
    sign: float,
    X: Tensor,
    output_indices: list[int] | None,
) -> Posterior:
    """A posterior with the moments of `normal`, whose samples follow the belief's own tables."""
    assert isinstance(normal, GPyTorchPosterior)
    arms, points, _ = read_pairs(space, X, output_indices)
    pairs = *(row[..., None] for row in belief.rows), arms, grid_indices(space, points)
    table = belief.table.at(pairs)
    mean = normal.mean
    variance = belief.variance[pairs].view_as(mean)
    deviation = sign * variance.sqrt()

    def reshaped(sample: Tensor) -> Tensor:
        z = ((sample - mean) / deviation).reshape(-1, *table.x.shape[:-1]).movedim(0, -1)
        return mean + deviation * table.quantile(z).movedim(-1, 0).reshape(sample.shape)

    return TransformedPosterior(normal, reshaped, lambda *_: mean, lambda *_: variance)
