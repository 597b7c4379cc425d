"""A scale for each category, by which the arms' differences there are multiplied.

On one task all methods are within a point of each other, and on the next they are thirty apart.
A context's log scale has a normal prior, around a multiple of its noise's log scale. That multiple
and the prior's width are averaged by their evidence, so contexts that are alike keep one scale.
"""

import torch
from torch import Tensor

_REACH = 3.0
_NODES = 19
_MULTIPLES = (0.0, 0.5, 1.0)
_WIDTHS = (0.15, 0.35, 0.7, 1.4)


def candidate_scales(like: Tensor) -> Tensor:
    """Those at which each context's likelihood is needed, `n`."""
    return torch.linspace(-_REACH, _REACH, _NODES, dtype=like.dtype, device=like.device).exp()


def posterior_scales(log_likelihood: Tensor, noise: Tensor) -> Tensor:
    """Each context's posterior mean, `R x C`.

    Args:
        log_likelihood: Of each context's data at the `candidate_scales`, `R x C x n`.
        noise: The variance of one sample of each pair, `... x K x C`.
    """
    log_noise = noise.log().mean(-2).reshape(log_likelihood.shape[:-1]) / 2
    log_noise = (log_noise - log_noise.mean(-1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    scales = candidate_scales(log_likelihood)
    priors = torch.cartesian_prod(scales.new_tensor(_MULTIPLES), scales.new_tensor(_WIDTHS))
    multiple, width = priors.T[..., None, None, None]
    deviation = (scales.log() - multiple * log_noise[..., None]) / width
    joint = (-deviation.square() / 2).log_softmax(-1) + log_likelihood
    chance = joint.logsumexp(-1).sum(-1, keepdim=True).softmax(0)
    return (chance * (joint.softmax(-1) @ scales)).sum(0)
