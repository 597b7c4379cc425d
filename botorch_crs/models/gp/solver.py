"""What a solver must do: the linear algebra of a GP, for one structure of its covariance."""

from typing import NamedTuple, Protocol

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.models.gp.prior import Data, Score
from botorch_crs.models.gp.rows import Rows
from botorch_crs.models.noise.sample_noise import SampleNoise


class System(NamedTuple):
    """The prior of B GPs, and what n rows of data say to each.

    Attributes:
        residual: The rows' means less the `centre`, `B x n`.
        of_means: The noise of each of those with the A arms of its context, `B x n x A`.
        parameters: The kernel's, `B x P`.
        centre, level_variance: The prior mean, and the variance of a constant around it; `B`.
        excess: Each pair's prior variance beyond the kernel's, `B x N`.
    """

    rows: Rows
    residual: Tensor
    of_means: Tensor
    parameters: Tensor
    centre: Tensor
    level_variance: Tensor
    excess: Tensor


class Misses(NamedTuple):
    """With A the covariance of the rows and r their residuals, row i is (A⁻¹r)ᵢ / A⁻¹ᵢᵢ from its
    prediction by the others, with the variance 1 / A⁻¹ᵢᵢ. Both are `B x n`, and 0 in the
    padding."""

    solved: Tensor
    precision: Tensor


class Solver(Protocol):
    """`Dense` or `ByContext`."""

    def rows(self, count: Tensor) -> Rows:
        """The pairs that enter its equations, for `B x N` counts."""

    def likelihood(self, parameters: Tensor, data: Data) -> Score:
        """The negative log marginal likelihood at `B x P` parameters."""

    def rescaled(self, parameters: Tensor, data: Data, noise: SampleNoise) -> Tensor:
        """The parameters, with new scales for the contexts if they have any."""

    def left_out(self, system: System) -> Misses:
        """How far each row is from its prediction by all the others."""

    def belief(self, system: System, count: Tensor, noise: Tensor) -> Belief:
        """The posterior on the space, whose pairs have these `... x K x C` counts and noise."""
