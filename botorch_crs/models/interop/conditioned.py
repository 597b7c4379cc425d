"""Our Gaussian models given further rows, as BoTorch's look-ahead methods need them."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_crs.models.interop.arm_column import ArmColumn
from botorch_crs.models.interop.posteriors import Request, noise_at, read_pairs
from botorch_crs.space import Space

_JITTER = 1e-12  # Of each row's variance, for noiseless rows that repeat.


class Conditioning:
    """`condition_on_observations` and `fantasize`. Neither changes the model, nor fits anything."""

    space: Space

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A BoTorch model that has also seen these rows, whose errors it takes as independent.

        Args:
            X: `... x n x d` contexts with all K arms, or `... x n x (1 + d)` arms and contexts.
            Y: `... x n x K`, or `... x n x 1`. More leading dimensions make a batch of models.
            noise: The variances of `Y`. By default, those of one sample.
        """
        return ConditionedModel(self).with_rows(X, Y, self._noise_for(X, Y, noise))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A batch of models, each conditioned on one of the sampler's outcomes at `X`.

        `observation_noise` is as `noise` in `condition_on_observations`, in the outcome's units.
        """
        if kwargs.get("evaluation_mask") is not None:
            raise ValueError("evaluation_mask is not supported; leave it out.")
        noise = self._sample_noise(X) if observation_noise is None else observation_noise
        return self.condition_on_observations(X, sampler(self._noisy(X, noise)), noise=noise)

    def _noisy(self, X: Tensor, noise: Tensor) -> Posterior:
        model: Any = self
        return model.posterior(X, observation_noise=noise)

    def _sample_noise(self, X: Tensor) -> Tensor:
        """The variance of one sample of each output at `X`, `... x n x m`."""
        arms, points, outputs = read_pairs(self.space, X, None)
        return noise_at(self.space, self._grid_noise, arms, points).unflatten(-1, (-1, outputs))

    @property
    def _grid_noise(self) -> Tensor:
        """The variance of one sample, `K x C`."""
        model: Any = self
        return model.belief.noise

    def _noise_for(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Tensor:
        """The checked variances of `Y`, `... x n x m`."""
        usual = self._sample_noise(X)
        if Y.shape[-2:] != usual.shape[-2:] or not Y.isfinite().all():
            raise ValueError(
                f"Y has shape {tuple(Y.shape)} for X of shape {tuple(X.shape)}; give finite "
                f"outcomes of shape ... x {usual.shape[-2]} x {usual.shape[-1]}."
            )
        if noise is not None and not ((noise >= 0) & noise.isfinite()).all():
            raise ValueError("noise has a negative or non-finite entry; give variances.")
        return usual if noise is None else noise.to(usual) + torch.zeros_like(usual)


class ConditionedModel(Conditioning, Model):
    """A frozen copy of one of our models, and further rows.

    Attributes:
        train_inputs, replicates: The sampled pairs, `n x (1 + d)`, and their counts.
    """

    _base: tuple[Any]  # In a tuple, so that it does not become a part of this module.
    _rows: tuple[Tensor, ...]  # Inputs, `... x n x (1 + d)`; their noise and values, `... x n x 1`.

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.space = model.space
        self.maximize = model.maximize
        self.has_kernel = model.has_kernel
        self._column = ArmColumn.of_indices(0, len(self.space.arms), self.space.features)
        if isinstance(model, ConditionedModel):
            self._base = model._base
            self._rows = model._rows
            return
        if model.batch_shape:
            raise ValueError(
                f"batch_shape={tuple(model.batch_shape)} cannot be conditioned; use `observe`."
            )
        self._base = (model.fork(),)
        nothing = self.space.features[:0]
        self._rows = self._column.join(nothing[:, 0].long(), nothing), *[nothing[:, :1]] * 2

    @property
    def num_outputs(self) -> int:
        return len(self.space.arms)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(x.shape[:-2] for x in self._rows))

    @property
    def train_inputs(self) -> tuple[Tensor]:
        arms, contexts = self._base[0].count.nonzero(as_tuple=True)
        return (_stacked(self._column.join(arms, self.space.features[contexts]), self._rows[0]),)

    @property
    def replicates(self) -> Tensor:
        return self._base[0].count[self._base[0].count > 0]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts."""
        request = Request(X, output_indices, observation_noise, posterior_transform)
        return request.answer(self.space, self._moments, self._grid_noise)

    def with_rows(self, X: Tensor, Y: Tensor, noise: Tensor) -> "ConditionedModel":
        """Take checked rows, in place."""
        arms, points, _ = read_pairs(self.space, X, None)
        new = self._column.join(arms, points), *(x.flatten(-2)[..., None] for x in (noise, Y))
        self._rows = tuple(map(_stacked, self._rows, new))
        return self

    @property
    def _grid_noise(self) -> Tensor:
        return self._base[0]._grid_noise

    def _moments(self, arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        inputs, noise, values = self._rows
        n = inputs.shape[-2]
        joint = self._base[0].posterior(_stacked(inputs, self._column.join(arms, points)))
        mean = joint.mean
        covariance = joint.distribution.covariance_matrix
        variance = covariance.diagonal(dim1=-2, dim2=-1)[..., :n]
        added = noise[..., 0] + (_JITTER * variance).where(variance > 0, 1.0)
        factor = torch.linalg.cholesky(covariance[..., :n, :n] + added.diag_embed())
        cross = torch.linalg.solve_triangular(factor, covariance[..., :n, n:], upper=False)
        surprise = torch.linalg.solve_triangular(factor, values - mean[..., :n, :], upper=False)
        mean = (mean[..., n:, :] + cross.mT @ surprise)[..., 0]
        return mean, (covariance[..., n:, n:] - cross.mT @ cross).expand(*mean.shape, -1)


def _stacked(first: Tensor, second: Tensor) -> Tensor:
    """The rows of both, for each member of their common batch."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([x.to(first).expand(*batch, -1, -1) for x in (first, second)], -2)
