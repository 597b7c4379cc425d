"""Random problems that break a smooth GP's assumptions, one at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_option
from botorch_crs.problems.table import RandomTable, Variates

_ARMS = 6
_CONTEXTS = 12
_WAVES = 16


class Stress(RandomTable):
    """6 arms x 12 contexts on a line. The means are a smooth context effect (sd 2), an arm effect
    (sd 0.5) and a smooth interaction (sd 1). The noise is Gaussian with sd 1.5.

    Args:
        kind: The one thing that changes.

            - "smooth": nothing.
            - "rough": the interaction is independent from context to context.
            - "uneven-noise": each pair's noise sd is log-uniform between 0.3 and 3.
            - "skewed": the noise is log-normal, with skewness 6.2.
            - "heavy-tailed": the noise has Tukey's h-distribution, with kurtosis 36.
            - "arm-scales": two arms are far worse, with means and noise a hundred times as large.
            - "context-scales": means and noise grow a hundredfold along the contexts.
            - "near-ties": in a third of the contexts the runner-up is 0.01 behind.
        categorical: Hide the contexts' positions.
        fresh: A new instance for each replication. False keeps instance number `seed`.
    """

    KINDS = (
        "smooth",
        "rough",
        "uneven-noise",
        "skewed",
        "heavy-tailed",
        "arm-scales",
        "context-scales",
        "near-ties",
    )

    def __init__(
        self, kind: str = "smooth", *, categorical: bool = False, fresh: bool = True, seed: int = 0
    ) -> None:
        self.kind = as_option("kind", kind, self.KINDS)
        contexts = None if categorical else np.linspace(0, 1, _CONTEXTS)
        super().__init__(fresh=fresh, seed=seed, contexts=contexts)

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        common = _smooth(variates, 1)
        interaction = _smooth(variates, _ARMS)
        if self.kind == "rough":
            interaction = variates.normal(_ARMS, _CONTEXTS)
        means = 2 * common + 0.5 * variates.normal(_ARMS, 1) + interaction
        deviation = torch.full_like(means, 1.5)
        if self.kind == "uneven-noise":
            deviation = 0.3 * 10 ** variates.uniform(_ARMS, _CONTEXTS)
        elif self.kind == "arm-scales":
            poor = variates.uniform(_ARMS, 1).argsort(1) < 2
            means = (100 * means - 1000).where(poor, means)
            deviation = deviation * (1 + 99 * poor)
        elif self.kind == "context-scales":
            scale = 100 ** _positions(means)
            means = means * scale
            deviation = deviation * scale
        elif self.kind == "near-ties":
            top, arms = means.topk(2, dim=1)
            close = variates.uniform(1, _CONTEXTS).argsort(-1) < _CONTEXTS // 3
            means = means.scatter(1, arms[:, 1:], (top[:, :1] - 0.01).where(close, top[:, 1:]))
        return means, deviation

    def _noise(self, normal: Numbers) -> Numbers:
        if self.kind == "skewed":
            return (math.e**normal - math.exp(0.5)) / math.sqrt(math.e * (math.e - 1))
        if self.kind == "heavy-tailed":
            return normal * math.e ** (0.1 * normal**2) * 0.6**0.75
        return normal


def _positions(like: Tensor) -> Tensor:
    return torch.linspace(0, 1, _CONTEXTS, dtype=like.dtype, device=like.device)


def _smooth(variates: Variates, curves: int) -> Tensor:
    """`R x curves x C` sums of waves, of variance 1 and lengthscale 0.25."""
    frequency = 4 * variates.normal(curves, _WAVES, 1)
    phase = variates.uniform(curves, _WAVES, 1)
    waves = (frequency * _positions(phase) + 2 * math.pi * phase).cos()
    return waves.sum(2) * math.sqrt(2 / _WAVES)
