"""How the noise grows along the contexts, so that a pair may borrow from its neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

# The prior variances of a slope of the log variance over the unit cube, for each structure: no
# trend, one trend for all arms, and a trend that differs between arms.
_COMMON, _OWN = (0.0, 25.0, 25.0), (0.0, 0.0, 9.0)
# How far the trend may rise beyond an arm's replicates, as a log. Without end, it would explain any
# sample there away as noise.
_FURTHEST = 3.0
_SCATTER = 1.0  # The variance of a pair's true log variance about the trend.


class NoiseTrend(NamedTuple):
    """log σ²(k, c) = a level of the arm's + slope(k) · position(c), averaged over the structures.

    Attributes:
        factor: exp(slope(k) · position(c)), `... x K x C`.
        slope: What the arms' slopes have in common, `... x d`.
    """

    factor: Tensor
    slope: Tensor

    @classmethod
    def of(cls, degrees: Tensor, squares: Tensor, positions: Tensor | None) -> "NoiseTrend":
        """By Bayesian regression of the log sample variances on the `C x d` centred positions."""
        if positions is None or not positions.shape[-1]:
            return cls(torch.ones_like(squares), squares[..., 0, :0])
        half, varied = (degrees / 2).clamp_min(0.25), (squares > 0) & squares.isfinite()
        logs = ((squares / 2).log() - half.digamma()).where(varied, 0.0)
        weight = varied / (half.polygamma(1) + _SCATTER)
        share = weight / weight.sum(-1, keepdim=True).clamp_min(1e-300)
        centred = positions - (share @ positions)[..., None, :]
        weighted = (weight[..., None] * centred).mT
        information, score = weighted @ centred, weighted @ logs[..., None]

        fits = [_regress(information, score, *prior) for prior in zip(_COMMON, _OWN, strict=True)]
        evidence, common, slopes = map(torch.stack, zip(*fits, strict=True))
        chance = evidence.softmax(0)[..., None]
        trend = (chance[..., None] * slopes).sum(0) @ positions.T
        known = varied | ~varied.any(-1, keepdim=True) & varied.any(-2, keepdim=True)
        top = trend.masked_fill(~known, -torch.inf).amax(-1, keepdim=True)
        trend = trend.minimum(top.nan_to_num(neginf=0.0) + _FURTHEST)
        return cls(trend.exp(), (chance * common).sum(0))


def _regress(information: Tensor, score: Tensor, common: float, own: float) -> tuple[Tensor, ...]:
    """The log evidence, the common slope (`... x d`) and each arm's (`... x K x d`), from the
    arms' normal equations (`... x K x d x d` and `... x K x d x 1`)."""
    identity = torch.eye(score.shape[-2], dtype=score.dtype, device=score.device)
    shrinking = torch.linalg.inv(identity + own * information)
    pooled_score = (shrinking @ score).sum(-3)
    pooling = torch.linalg.inv(identity + common * (shrinking @ information).sum(-3))
    shared = common * pooling @ pooled_score
    slopes = shrinking @ (shared[..., None, :, :] + own * score)
    explained = own * (score * (shrinking @ score)).sum((-3, -2, -1))
    explained += (shared * pooled_score).sum((-2, -1))
    evidence = (explained + shrinking.logdet().sum(-1) + pooling.logdet()) / 2
    return evidence, shared[..., 0], slopes[..., 0]
