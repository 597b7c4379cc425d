"""The BoTorch posterior of a tabulated belief: normal samples, mapped through its tables."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_crs.beliefs.tabulated import TabulatedBelief
from botorch_crs.models.posteriors import gaussian_posterior, grid_indices
from botorch_crs.space import Space


def tabulated_posterior(
    space: Space,
    belief: TabulatedBelief,
    sign: float,
    X: Tensor,
    output_indices: list[int] | None,
    observation_noise: bool | Tensor,
    posterior_transform: PosteriorTransform | None,
) -> Posterior:
    """As `gaussian_posterior`, but with the belief's own marginals, unless noise or a transform
    is asked for."""
    normal = observation_noise is not False or posterior_transform is not None
    asked: list[Tensor] = []

    def moments(arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        contexts = grid_indices(space, points)
        asked.extend([*(row[..., None] for row in belief.rows), arms, contexts])
        flat, at = arms * len(space.contexts) + contexts, tuple(asked)
        mean, variance = sign * belief.mean[at], belief.variance[at]
        same = flat[..., :, None] == flat[..., None, :]
        if not normal:
            return torch.zeros_like(mean), torch.ones_like(mean)[..., None] * same
        noise = belief.noise[at] * (observation_noise is True)
        return mean, variance[..., None] * same + noise.diag_embed()

    given = observation_noise if isinstance(observation_noise, Tensor) else False
    options = output_indices, given, posterior_transform
    posterior = gaussian_posterior(space, moments, belief.noise, X, *options)
    if normal:
        return posterior

    at = tuple(asked)
    by_output = (*belief.mean[at].shape[:-1], X.shape[-2], -1)
    mean, variance = (x[at].view(by_output) for x in (sign * belief.mean, belief.variance))
    table = belief.table.at(at)

    def from_scores(z: Tensor) -> Tensor:
        last = z.reshape(-1, *table.x.shape[:-1]).movedim(0, -1)
        standard = table.quantile(sign * last).movedim(-1, 0).reshape(z.shape)
        return mean + sign * variance.sqrt() * standard

    return TransformedPosterior(posterior, from_scores, lambda *_: mean, lambda *_: variance)
