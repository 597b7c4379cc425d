"""How the noise grows along the contexts, so that a pair may borrow from its neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

# The prior variances of a slope of the log variance over the unit cube, for each structure: no
# trend, one trend for all arms, and a trend that differs between arms.
_COMMON = (0.0, 25.0, 25.0)
_OWN = (0.0, 0.0, 9.0)
_FEWEST_DEGREES = 0.5  # Keeps the moments of a log variance finite.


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
        equations = _normal_equations(degrees, squares, positions)
        fits = [_regress(equations, *prior) for prior in zip(_COMMON, _OWN, strict=True)]

        chance = torch.stack([fit.evidence for fit in fits]).softmax(0)[..., None]
        common = (chance * torch.stack([fit.common for fit in fits])).sum(0)
        slopes = (chance[..., None] * torch.stack([fit.slopes for fit in fits])).sum(0)
        return cls((slopes @ positions.T).exp(), common)


class _Equations(NamedTuple):
    """Each arm's slope solves `information` (`... x K x d x d`) · slope = `score`."""

    information: Tensor
    score: Tensor


class _Regression(NamedTuple):
    """A structure's log evidence, common slope (`... x d`) and arms' slopes (`... x K x d`)."""

    evidence: Tensor
    common: Tensor
    slopes: Tensor


def _normal_equations(degrees: Tensor, squares: Tensor, positions: Tensor) -> _Equations:
    """Of weighted least squares on the pairs that have varied, with a free level for each arm."""
    varied = (squares > 0) & squares.isfinite()
    half = degrees.clamp_min(_FEWEST_DEGREES) / 2
    log_variance = ((squares / 2).log() - half.digamma()).where(varied, 0.0)
    weight = varied / half.polygamma(1)
    share = weight / weight.sum(-1, keepdim=True).clamp_min(1e-300)
    centred = positions - (share @ positions)[..., None, :]
    weighted = (weight[..., None] * centred).mT
    return _Equations(information=weighted @ centred, score=weighted @ log_variance[..., None])


def _regress(equations: _Equations, common: float, own: float) -> _Regression:
    """Under the prior variances of the `common` slope, and of each arm's `own` addition to it."""
    information, score = equations
    identity = torch.eye(score.shape[-2], dtype=score.dtype, device=score.device)
    shrinking = torch.linalg.inv(identity + own * information)
    pooled_score = (shrinking @ score).sum(-3)
    pooling = torch.linalg.inv(identity + common * (shrinking @ information).sum(-3))
    shared = common * pooling @ pooled_score
    slopes = shrinking @ (shared[..., None, :, :] + own * score)
    explained = own * (score * (shrinking @ score)).sum((-3, -2, -1))
    explained += (shared * pooled_score).sum((-2, -1))
    evidence = (explained + shrinking.logdet().sum(-1) + pooling.logdet()) / 2
    return _Regression(evidence, shared[..., 0], slopes[..., 0])
