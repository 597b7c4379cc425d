"""The mean and covariance of any BoTorch posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

_DRAWS = 4096


class JointMoments(NamedTuple):
    """Of m outputs at n points: the means, `m x n`, and the covariance, `m x n x m x n`."""

    mean: Tensor
    covariance: Tensor

    @property
    def are_independent(self) -> bool:
        """Whether no two outputs are correlated."""
        covariance = self.covariance
        if len(covariance) == 1:
            return True
        # One row shows nearly every correlation, and spares a pass over the whole.
        if covariance[0, 0, 1:].any():
            return False
        own = covariance.diagonal(dim1=0, dim2=2)
        return bool(covariance.count_nonzero() == own.count_nonzero())


def moments_of(posterior: Posterior, name: str) -> JointMoments:
    """The means and the covariance of a posterior's outputs.

    They are exact for a normal, a mixture of normals, a log-normal, an ensemble and a list of
    those. For any other posterior, they come from fixed draws.

    Args:
        name: What errors call the model.
    """
    if isinstance(posterior, PosteriorList):
        return _side_by_side([moments_of(member, name) for member in posterior.posteriors])
    if isinstance(posterior, EnsemblePosterior):
        _check_single(name, posterior.values.shape[:-3])
        return _of_points(posterior.values.reshape(posterior.values.shape[-3:]), posterior.weights)
    # A subclass's distribution may hold only the variances.
    if type(posterior) not in (GPyTorchPosterior, GaussianMixturePosterior):
        return (
            _of_affine(posterior, name, torch.positive)
            or _of_log_normal(posterior, name)
            or _of_draws(posterior, name)
        )
    assert isinstance(posterior, GPyTorchPosterior)
    mean, covariance = _of_normal(posterior)
    is_mixture = isinstance(posterior, GaussianMixturePosterior)
    _check_single(name, mean.shape[: -3 if is_mixture else -2])
    mean = mean.reshape(-1, *mean.shape[-2:])
    covariance = covariance.reshape(-1, *covariance.shape[-4:])
    if not is_mixture:
        return JointMoments(mean[0], covariance[0])
    of_members = _of_points(mean.mT)
    return JointMoments(of_members.mean, of_members.covariance + covariance.mean(0))


def _side_by_side(members: list[JointMoments]) -> JointMoments:
    """Of the outputs of independent posteriors at the same points."""
    mean = torch.cat([member.mean for member in members])
    blocks = [member.covariance.reshape(member.mean.numel(), -1) for member in members]
    return JointMoments(mean, torch.block_diag(*blocks).view(*mean.shape, *mean.shape))


def _of_normal(posterior: GPyTorchPosterior) -> JointMoments:
    # The full matrix, because GPyTorch clamps `variance` at 1e-10 in the user's units.
    distribution = posterior.distribution
    mean = posterior.mean.mT
    covariance = distribution.covariance_matrix
    batch = covariance.shape[:-2]
    outputs, points = mean.shape[-2:]
    # GPyTorch has no public name for the order of the covariance's rows.
    if isinstance(distribution, MultitaskMultivariateNormal) and distribution._interleaved:
        by_point = covariance.reshape(*batch, points, outputs, points, outputs)
        return JointMoments(mean, by_point.transpose(-4, -3).transpose(-2, -1))
    return JointMoments(mean, covariance.reshape(*batch, outputs, points, outputs, points))


def _of_points(values: Tensor, weights: Tensor | None = None) -> JointMoments:
    """Of the distribution that puts `weights`, by default equal ones, on `s x n x m` values."""
    flat = values.mT.flatten(1)
    weights = flat.new_full([len(flat)], 1 / len(flat)) if weights is None else weights.to(flat)
    mean = weights @ flat
    covariance = (flat - mean).T * weights @ (flat - mean)
    shape = values.mT.shape[1:]
    return JointMoments(mean.view(shape), covariance.view(*shape, *shape))


def _of_affine(
    posterior: Posterior, name: str, link: Callable[[Tensor], Tensor]
) -> JointMoments | None:
    """The moments of `link` of a sample, if that is μ + Rz for the standard normal base sample z.

    Then z = 0 and the unit vectors show μ and R.
    """
    try:
        shape = posterior.base_sample_shape
    except NotImplementedError:
        return None

    def at(z: Tensor) -> Tensor:
        return link(posterior.rsample_from_base_samples(z.shape[:1], z.view(len(z), *shape)))

    ones = torch.ones(shape.numel(), dtype=posterior.dtype, device=posterior.device)
    mean, up, down = at(torch.stack([0 * ones, ones, -ones]))
    if not ((up + down - 2 * mean).abs() <= 1e-7 * (up - down).abs().max()).all():
        return None
    _check_single(name, mean.shape[:-2])
    mean = mean.reshape(mean.shape[-2:]).T
    root = (at(ones.diag()).reshape(-1, *mean.T.shape).mT - mean).flatten(1)
    return JointMoments(mean, (root.T @ root).view(*mean.shape, *mean.shape))


def _of_log_normal(posterior: Posterior, name: str) -> JointMoments | None:
    of_logs = _of_affine(posterior, name, torch.log)
    if of_logs is None:
        return None
    mean, covariance = of_logs
    mean = (mean + covariance.view(mean.numel(), -1).diagonal().view_as(mean) / 2).exp()
    return JointMoments(mean, covariance.expm1() * mean * mean[..., None, None])


def _of_draws(posterior: Any, name: str) -> JointMoments:
    # `get_sampler` takes any posterior, but is annotated for one kind.
    try:
        draws = get_sampler(posterior, torch.Size([_DRAWS]), seed=0)(posterior)
    except NotImplementedError as error:
        raise TypeError(
            f"{name} has a {type(posterior).__name__}, which is not Gaussian and which BoTorch "
            "cannot sample; register a sampler for it with botorch.sampling.get_sampler.GetSampler."
        ) from error
    _check_single(name, draws.shape[1:-2])
    return _of_points(draws.reshape(_DRAWS, *draws.shape[-2:]))


def _check_single(name: str, batch: torch.Size) -> None:
    if batch.numel() != 1:
        raise ValueError(
            f"{name} has the batch shape {tuple(batch)}, as a model from `fantasize` does, so it "
            "is many models; give one."
        )
