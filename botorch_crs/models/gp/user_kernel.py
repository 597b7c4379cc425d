"""A GPyTorch kernel of the user's, as a factor that can be fitted in a batch."""

import copy
import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from botorch_crs._utils.checks import brief
from botorch_crs.models.gp.kernels import Factor, Penalty


class UserKernel(Factor):
    """Any GPyTorch kernel. Its parameters are the raw ones that require a gradient.

    Slopes are central differences, which ask nothing of the kernel but its values.
    """

    _STEP = 1e-4

    def __init__(self, grid: Tensor, kernel: Kernel) -> None:
        super().__init__(grid)
        if not isinstance(kernel, Kernel) or kernel.batch_shape:
            raise TypeError(
                f"kernel={brief(kernel)} is not usable; give a GPyTorch kernel without a batch "
                "shape, such as RBFKernel(). Each arm gets a copy."
            )
        self._kernel = copy.deepcopy(kernel).to(grid)
        try:
            self._kernel(grid[[0, -1]]).to_dense()
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"kernel={type(kernel).__name__} fails on contexts with {grid.shape[-1]} "
                f"feature(s) ({error}); set its ard_num_dims and active_dims to match."
            ) from error
        free = self._free(self._kernel)
        self.start = torch.cat([grid[0, :0], *(x.detach().flatten() for x in free)])
        # BoTorch's kernels leave a lengthscale untransformed; its log is what is unconstrained.
        self._floor = torch.cat([grid[0, :0], *self._floors()])
        bounded = self._floor.isfinite()
        self.start = self.start.where(~bounded, (self.start - self._floor).clamp_min(1e-6).log())
        self.own = slice(len(self.start))

    @torch.no_grad()
    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        return torch.stack([self._set(row)(points, diag=True) for row in parameters[:, self.own]])

    def matrix_and_slopes(self, parameters: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        own = parameters[:, self.own]
        matrix = self._between(own, index, None)
        slopes = matrix.new_empty(*own.shape, *matrix.shape[1:])
        for position, step in enumerate(self._steps()):
            above, below = (self._between(own + s, index, None) for s in (step, -step))
            slopes[:, position] = (above - below) / (2 * self._STEP)
        return matrix, slopes

    def penalty(self, parameters: Tensor) -> Penalty | None:
        if not (len(self.start) and list(self._kernel.named_priors())):
            return None
        parameters = parameters[:, self.own]
        middle = self._negative_log_prior(parameters)
        above, below = (
            torch.stack([self._negative_log_prior(parameters + s) for s in steps], -1)
            for steps in (self._steps(), -self._steps())
        )
        curvature = (above + below - 2 * middle[:, None]) / self._STEP**2
        return Penalty(middle, (above - below) / (2 * self._STEP), curvature.clamp_min(0))

    def copy_at(self, own: Tensor) -> Kernel:
        """The user's kernel with these parameters."""
        return copy.deepcopy(self._set(own))

    @torch.no_grad()
    def _between(self, own: Tensor, index: Tensor, points: Tensor | None) -> Tensor:
        rows = zip(own, self.grid[index], strict=True)
        return torch.stack([self._set(row)(left, points).to_dense() for row, left in rows])

    @staticmethod
    def _free(kernel: Kernel) -> list[Tensor]:
        return [parameter for parameter in kernel.parameters() if parameter.requires_grad]

    def _floors(self) -> list[Tensor]:
        """The lower bound of each raw parameter whose constraint GPyTorch does not enforce."""
        return [
            torch.full_like(
                x.detach().flatten(),
                -math.inf if bound is None or bound.enforced else float(bound.lower_bound.max()),
            )
            for _, x, bound in self._kernel.named_parameters_and_constraints()
            if x.requires_grad
        ]

    def _steps(self) -> Tensor:
        return torch.full_like(self.start, self._STEP).diag_embed()

    def _set(self, parameters: Tensor) -> Kernel:
        raw = parameters.where(~self._floor.isfinite(), self._floor + parameters.exp())
        vector_to_parameters(raw, self._free(self._kernel))
        return self._kernel

    @torch.no_grad()
    def _negative_log_prior(self, parameters: Tensor) -> Tensor:
        def one(kernel: Kernel) -> Tensor:
            priors = kernel.named_priors()
            logs = [prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in priors]
            return -torch.stack(logs).sum()

        return torch.stack([one(self._set(row)) for row in parameters])
