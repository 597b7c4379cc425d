"""What a solver must do: the linear algebra of a GP, for one structure of its covariance."""

from typing import NamedTuple, Protocol

from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.models.gp.prior import Data, Score
from botorch_crs.models.gp.rows import Rows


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


class Solver(Protocol):
    """`Dense` or `ByContext`."""

    def rows(self, count: Tensor) -> Rows:
        """The pairs that enter its equations, for `B x N` counts."""

    def likelihood(self, parameters: Tensor, data: Data) -> Score:
        """The negative log marginal likelihood at `B x P` parameters."""

    def belief(self, system: System, count: Tensor, noise: Tensor) -> Belief:
        """The posterior on the space, whose pairs have these `... x K x C` counts and noise."""
