"""Weibull lifetimes, of which some outlast the test."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_bounded, as_floats, brief
from botorch_crs.models.likelihoods.likelihood_model import LikelihoodModel, PairData
from botorch_crs.space import Space

_STORED_SHAPES = 94
_STENCIL = 8
_SHAPE_NODES = 64
_LEAST_SHAPE = 0.02  # Below it, each outcome costs a factor of e^-18.
_NEGLIGIBLE = 22.0  # In logs.
_HEADROOM = 5.0
_ROUNDING = 2e-7  # So that τ is recognised after a trip through float32.


# The columns of a pair's `totals`, as `summarize` and `combine` make them.
_FAILURES = slice(0, 1)
_LOG_LIVES = slice(1, 2)  # Σ log y over the failures.
_LOG_POWERS = slice(2, None)  # log Σ y^k, for each stored shape k.


class _Terms(NamedTuple):
    """Of the log posterior, at each of some shapes.

    Attributes:
        shape: k.
        constant: The terms that are free of μ.
        offset: w + k log μ, where w = log Σ (y / ρ)^k.
    """

    shape: Tensor
    constant: Tensor
    offset: Tensor


class CensoredWeibull(LikelihoodModel):
    """The mean life μ of Weibull lifetimes, in tests that end at τ (Shi, Peng and Zhang, 2023).

    An outcome y < τ is a failure, of density (k / ρ)(y / ρ)^(k − 1) exp(−(y / ρ)^k). The outcome τ
    is a survivor, of probability exp(−(τ / ρ)^k). The prior of μ = ρ Γ(1 + 1 / k) and the shape k
    is uniform on a box, and k is integrated out. Memory and time do not grow with the data.

    Args:
        tau: τ. None means that every unit runs until it fails.
        mean_bounds: The least and the largest μ. None is from 0 to five times the largest time on
            test per failure among the context's arms, which suits lifetimes of any scale.
        shape_bounds: The least and the largest k.
        space, options: As for `LikelihoodModel`.

    Examples:
        >>> model = CensoredWeibull(Space(2, 1), tau=120, mean_bounds=(0, 200))
        >>> for life in (80, 95, 120, 120):
        ...     model.observe(0, 0, life)
        >>> model.belief.mean[:, 0].round().tolist()
        [131.0, 100.0]
    """

    def __init__(
        self,
        space: Space,
        *,
        tau: float | None = None,
        mean_bounds: tuple[float, float] | None = None,
        shape_bounds: tuple[float, float] = (0.0, 10.0),
        **options: Any,
    ) -> None:
        super().__init__(space, **options)
        self.tau = None if tau is None else as_bounded("tau", tau)
        self.mean_bounds = None if mean_bounds is None else _bounds("mean_bounds", mean_bounds)
        self.shape_bounds = _bounds("shape_bounds", shape_bounds)
        least, most = self.shape_bounds
        least = max(least, min(_LEAST_SHAPE, most / 2))
        log_shapes = np.linspace(math.log(least), math.log(most), _STORED_SHAPES)
        self._log_shapes = self.space.features.new_tensor(log_shapes)
        nodes, weights = np.polynomial.legendre.leggauss(_SHAPE_NODES)
        self._nodes = self._log_shapes.new_tensor((nodes + 1) / 2)
        self._log_weights = self._log_shapes.new_tensor(np.log(weights))
        self._is_sum = torch.arange(2 + _STORED_SHAPES, device=space.device) < 2

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return super().numbers_held(arms, contexts) + 4 * _STORED_SHAPES * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        return 3

    def check_outcome(self, name: str, value: float) -> None:
        if value <= 0:
            raise ValueError(f"{name}={value} is not a lifetime; give a positive number.")
        if self.tau is not None and value > self.tau * (1 + _ROUNDING):
            raise ValueError(
                f"{name}={value} is beyond tau={self.tau}; give tau itself for a unit that "
                "outlasted the test."
            )

    def summarize(self, value: Tensor) -> Tensor:
        """Whether it is a failure, log y if so, and log y^k for a ladder of shapes k."""
        failed = value < (self.tau or math.inf) * (1 - _ROUNDING)
        return torch.cat([failed, failed * value.log(), value.log() * self._log_shapes.exp()], -1)

    def combine(self, totals: Tensor, summary: Tensor) -> Tensor:
        return torch.where(self._is_sum, totals + summary, totals.logaddexp(summary))

    def prior(self, data: PairData) -> Sequence[Tensor]:
        if self.mean_bounds is not None:
            return ()
        life = data.samples * data.mean / data.totals[..., _FAILURES].clamp_min(1)
        longest = life.amax(-3, keepdim=True)
        overall = life.amax((-3, -2), keepdim=True)
        longest = longest.where(longest > 0, overall.where(overall > 0, self.tau or 1.0))
        return (_HEADROOM * longest,)

    def support(self, data: PairData) -> tuple[Numbers, Numbers]:
        return self.mean_bounds or (0.0, data.prior[0])

    def log_density(self, mean: Tensor, data: PairData) -> Tensor:
        failures = data.totals[:, _FAILURES]
        shape, constant, offset = self._terms(self._shape_nodes(data), data)
        # With w = log Σ (y / ρ)^k, the log likelihood is constant + failures · w − exp(w).
        w = (shape[:, None] * -mean.log()[..., None]).add_(offset[:, None]).clamp_max_(600)
        logs = (failures[..., None] * w).sub_(w.clamp_min_(-700).exp_())
        logs.add_((constant + self._log_weights)[:, None])
        top = logs.amax(-1, keepdim=True)
        integral = logs.sub_(top).clamp_min_(-60).exp_().sum(-1).log() + top[..., 0]
        return integral * (data.samples > 0)

    def _shape_nodes(self, data: PairData) -> Tensor:
        """Gauss nodes in log k, `n x nodes`, on the stretch where each pair's posterior lies."""
        low, high = self.support(data)
        low = low + torch.zeros_like(data.mean)
        high = high + torch.zeros_like(data.mean)
        failures = data.totals[:, _FAILURES]
        nodes = self._log_shapes.expand(len(low), -1)
        left = nodes[:, :1]
        right = nodes[:, -1:]
        # The stretch is narrowed twice: on the stored shapes, and then between them.
        for stored in (data.totals[:, _LOG_POWERS], None):
            shape, constant, offset = self._terms(nodes, data, stored)
            w = failures.log().clamp(offset - shape * high.log(), offset - shape * low.log())
            profile = constant + failures * w - w.clamp_max(600).exp()
            kept = (profile >= profile.amax(-1, keepdim=True) - _NEGLIGIBLE).byte()
            padded = torch.cat([left, nodes, right], -1)
            left = padded.gather(-1, kept.argmax(-1, keepdim=True))
            right = padded.flip(-1).gather(-1, kept.flip(-1).argmax(-1, keepdim=True))
            nodes = left + (right - left) * self._nodes
        return nodes

    def _terms(self, log_shape: Tensor, data: PairData, log_powers: Tensor | None = None) -> _Terms:
        """At each log k. Without `log_powers`, log Σ y^k is interpolated from the stored ones."""
        failures = data.totals[:, _FAILURES]
        log_lives = data.totals[:, _LOG_LIVES]
        shape = log_shape.exp()
        if log_powers is None:
            stored = data.totals[:, _LOG_POWERS]
            first = self._log_shapes[0]
            last = self._log_shapes[-1]
            position = (log_shape - first) / (last - first) * (_STORED_SHAPES - 1)
            # The unit of time is taken out, so that the error does not depend on it.
            unit = stored[:, -1:] / last.exp()
            unitless = stored - unit * self._log_shapes.exp()
            log_powers = _interpolate(unitless, position) + unit * shape
        constant = (failures + 1) * log_shape + shape * log_lives - failures * log_powers
        offset = log_powers + shape * (1 + 1 / shape).lgamma()
        return _Terms(shape, constant, offset)


def _interpolate(values: Tensor, position: Tensor) -> Tensor:
    """Newton's polynomial through the `n x L` values nearest to each of `n x m` positions."""
    start = (position.long() - (_STENCIL // 2 - 1)).clamp(0, values.shape[-1] - _STENCIL)
    step = position - start
    result = values.gather(-1, start)
    binomial = torch.ones_like(position)
    for order in range(1, _STENCIL):
        values = values.diff()
        binomial = binomial * (step - (order - 1)) / order
        result += binomial * values.gather(-1, start)
    return result


def _bounds(name: str, value: object) -> tuple[float, float]:
    ends = as_floats(name, value)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] < math.inf:
        raise ValueError(
            f"{name}={brief(value)} is not valid; give (low, high), 0 ≤ low < high < ∞."
        )
    low, high = ends.tolist()
    return low, high
