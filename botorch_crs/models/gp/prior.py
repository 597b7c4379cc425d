"""What a GP's prior is: a sum of terms, each a kernel over arms times one over contexts."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.models.gp.amplitude import Amplitude, Differentiate, centred
from botorch_crs.models.gp.kernels import Factor, Nugget
from botorch_crs.models.gp.mixed_kernel import context_kernel
from botorch_crs.models.gp.parameters import LOG_NOISE, Blocks
from botorch_crs.space.space import Space


class Term(NamedTuple):
    """The kernel `arms`(k, k') · `contexts`(c, c')."""

    name: str
    arms: Factor
    contexts: Factor


class Data(NamedTuple):
    """What B GPs are fitted to. The first three fields are `B x n`, and the last three `B`.

    Attributes:
        position, seen: The `Rows`.
        residual: The rows' means minus the prior's.
        noise_profile, known_noise: The covariance of each row's mean with the A in its context is
            exp(θ) times the first, plus the second. Both are `B x n x A`.
        level_variance: The prior variance of a constant that is added to all pairs.
        degrees, squares: The replicates' degrees of freedom, and their squares over the profile.
    """

    position: Tensor
    seen: Tensor
    residual: Tensor
    noise_profile: Tensor
    known_noise: Tensor
    level_variance: Tensor
    degrees: Tensor
    squares: Tensor

    def learned_noise(self, log_noise: Tensor) -> Tensor:
        """The part of that covariance which θ (`B`) sets."""
        return log_noise.exp()[:, None, None] * self.noise_profile

    def noise(self, log_noise: Tensor) -> Tensor:
        """All of it."""
        return self.learned_noise(log_noise) + self.known_noise

    def of_some(self, gps: Tensor) -> "Data":
        """That of the GPs at these positions."""
        return Data(*(field[gps] for field in self))


class Score(NamedTuple):
    """The negative log marginal likelihood of B GPs, in their P fitted parameters.

    Attributes:
        value: `B`; ∞ where the covariance A of the rows is singular.
        gradient, curvature: `B x P` and `B x P x P`.
        explained: αᵀ ∂A α for each parameter, where α = A⁻¹ times the residuals; `B x P`.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    explained: Tensor

    def with_replicates(self, log_noise: Tensor, data: Data) -> "Score":
        """Add, in place, the replicates' deviations from their means, which depend on θ alone."""
        misfit = data.squares * (-log_noise).exp() / 2
        self.value.add_(data.degrees * log_noise / 2 + misfit)
        self.gradient[:, -1] += data.degrees / 2 - misfit
        self.curvature[:, -1, -1] += (misfit + data.degrees / 2) / 2
        return self


Likelihood = Callable[[Tensor, Data], Score]
"""A solver's, at `B x P` parameters."""


class Guesses(NamedTuple):
    """What the plain moments of B GPs' data suggest, before any fit.

    Attributes:
        centres, variances: Of each arm's outcomes, `B x A`.
        log_noise: θ, `B`.
        slopes: Those of the noise's log standard deviation along the `quantities`, `B x d`.
        sampled: How many of its arms have data in each context, `B x C`.
        signal: The share of the outcomes' variance that is not noise, `B`.
        noise_between_arms: `... x S x K x K`; None if the arms' samples share nothing.
    """

    centres: Tensor
    variances: Tensor
    log_noise: Tensor
    slopes: Tensor
    sampled: Tensor
    signal: Tensor
    noise_between_arms: Tensor | None


class Prior(ABC):
    """The prior of B separate GPs, each over A arms and the sites.

    The sum of the `terms` is scaled by the `amplitude`. Each GP's parameters are named in `blocks`:
    the terms', the amplitude's, and last θ, the log of its level of noise.

    Args:
        arm_inputs: What the kernels know of the arms, `A x e`. With one arm, e is 0.
        space: Its contexts span the unit cube.
        sites: The features of the S sites: the space's contexts, and any others that have data.

    Attributes:
        box: The `2 x (e + d)` bounds that map `inputs`, once `warped` by `log_scales`, onto the
            unit cube, where the kernels act.
        arm_grid, context_grid: The arms and contexts in that cube.
        quantities, positions: Which features of a context are numbers; those of the grid, centred.
    """

    terms: list[Term]
    amplitude: Amplitude
    blocks: Blocks
    has_nugget = True
    has_context_scales = False

    def __init__(self, arm_inputs: Tensor, space: Space, sites: Tensor) -> None:
        self._arm_inputs = arm_inputs
        self._columns = space.columns
        self.has_metric = space.has_metric
        self.arms_per_gp = len(arm_inputs)
        self.sites = len(sites)
        shift = arm_inputs.shape[-1]
        self.log_scales = {shift + j: scale for j, scale in self._columns.log_scales.items()}
        own = self._columns.warp(space.features)
        varies = (own != own[0]).any(0)
        self._context_box = _unit_box(own).where(varies, _unit_box(self._columns.warp(sites)))
        arm_box = _unit_box(arm_inputs)
        self.box = torch.cat([arm_box, self._context_box], -1)
        self.arm_grid = _to_unit(arm_inputs, arm_box)
        self.context_grid = self.to_unit(sites)
        columns = list(range(self.box.shape[-1]))
        self.context_columns = columns[arm_inputs.shape[-1] :]
        self.own_context = Nugget(self.context_grid, self.context_columns)
        numeric = range(sites.shape[-1] if space.has_metric else 0)
        self.quantities = [j for j in numeric if j not in self._columns.categorical]
        self.positions = centred(self.context_grid[:, self.quantities])

    @abstractmethod
    def guess(self, moments: Guesses) -> Tensor:
        """Parameters, in the form that `fit` takes and gives."""

    @abstractmethod
    def fit(self, data: Data, guess: Tensor, warm: Tensor, likelihood: Likelihood) -> Tensor:
        """The most probable parameters, searched from `warm`, but with weak variances averaged over
        their posterior. `guess` centres their prior."""

    @abstractmethod
    def size_of(self, fitted: Tensor) -> int:
        """How many free numbers of the GPs are fitted in what `fit` gives."""

    @abstractmethod
    def numbers_per_likelihood(self, rows: int) -> int:
        """About how many float64 one GP's `linearized` needs, with so many rows."""

    def log_noise(self, parameters: Tensor) -> Tensor:
        """θ, `B`."""
        return parameters[:, self.blocks[LOG_NOISE].start]

    def per_gp(self, fitted: Tensor) -> Tensor:
        """The `B x P` parameters among what `fit` gives."""
        return fitted

    @abstractmethod
    def variances(self, parameters: Tensor) -> Tensor:
        """The terms' variances, `B x T`."""

    @abstractmethod
    def linearized(self, parameters: Tensor, position: Tensor) -> tuple[Tensor, Differentiate]:
        """The terms' covariance A of the pairs at `position` (`B x n`), and its derivatives in
        their parameters."""

    def differentiable(self, parameters: Tensor, position: Tensor) -> tuple[Tensor, Differentiate]:
        """`linearized`, scaled by the amplitude."""
        covariance, differentiate = self.linearized(parameters, position)
        return self.amplitude.applied(parameters, position % self.sites, covariance, differentiate)

    def covariance(self, parameters: Tensor, position: Tensor, points: Tensor) -> Tensor:
        """The terms' covariance of the pairs at `position` (`B x n`) with every arm at `m x d`
        points of the unit cube, `B x n x A x m`."""
        arm = position // self.sites
        context = position % self.sites
        total = points.new_zeros(*position.shape, len(self.arm_grid), len(points))
        for term, variance in zip(self.terms, self.variances(parameters).T, strict=True):
            arms = term.arms.matrix(parameters, arm) * variance[:, None, None]
            contexts = term.contexts.matrix(parameters, context, points)
            total.addcmul_(arms[..., :, None], contexts[..., None, :])
        rows = self.amplitude.at(parameters, self.context_grid).gather(1, context)
        return total.mul_(
            (rows[..., None] * self.amplitude.at(parameters, points)[:, None])[:, :, None]
        )

    def between_arms(self, parameters: Tensor, points: Tensor) -> Tensor:
        """The terms' covariance between the arms at each of m points, `B x A x A x m`."""
        every_arm = torch.arange(len(self.arm_grid), device=points.device)[None]
        parts = [
            (term.arms.matrix(parameters, every_arm) * variance[:, None, None])[..., None]
            * term.contexts.diagonal(parameters, points)[:, None, None]
            for term, variance in zip(self.terms, self.variances(parameters).T, strict=True)
        ]
        return (
            reduce(operator.add, parts) * self.amplitude.at(parameters, points)[:, None, None] ** 2
        )

    def on_grid(self, parameters: Tensor) -> Tensor:
        """The terms' variance at each pair, `B x A x C`."""
        parts = [
            (variance[:, None] * term.arms.diagonal(parameters, self.arm_grid))[..., None]
            * term.contexts.diagonal(parameters, self.context_grid)[:, None]
            for term, variance in zip(self.terms, self.variances(parameters).T, strict=True)
        ]
        scale = self.amplitude.at(parameters, self.context_grid)
        return reduce(operator.add, parts) * scale[:, None].square()

    def inputs(self, arms: Tensor, points: Tensor) -> Tensor:
        """The rows of an exported GP, before `box`, for arm indices and context features."""
        return torch.cat([self._arm_inputs[arms], points], -1)

    def to_unit(self, points: Tensor) -> Tensor:
        """Context features in the unit cube."""
        return _to_unit(self._columns.warp(points), self._context_box)

    def context_kernel(self) -> Factor:
        """A new default kernel on the contexts."""
        return context_kernel(self.context_grid, self.context_columns, self._columns.categorical)


def _unit_box(points: Tensor) -> Tensor:
    low, high = points.aminmax(dim=0)
    return torch.stack([low, high.where(high > low, low + low.abs().clamp_min(1))])


def _to_unit(points: Tensor, box: Tensor) -> Tensor:
    return (points - box[0]) / (box[1] - box[0])
