"""Kernels for a batched fit: their matrices and slopes at many parameter vectors at once."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, ScaleKernel
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from botorch_crs._utils.checks import brief


class KernelFamily(ABC):
    """A kernel on the unit cube with P unconstrained parameters.

    Attributes:
        start: The centre of the parameters' prior, `P`.
    """

    start: Tensor

    @abstractmethod
    def matrix(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """`B x n x m`, for `B x P` parameters and `B x n x d` and `B x m x d` points."""

    @abstractmethod
    def matrix_and_slopes(self, parameters: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `B x n x n` matrix, and its derivative in each parameter, `B x P x n x n`."""

    @abstractmethod
    def module(self, parameters: Tensor) -> Kernel:
        """The GPyTorch kernel with these `P` parameters."""

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        """The prior variances, `B x n`."""
        return torch.ones_like(points[..., 0])

    def penalty(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The kernel's own negative log prior (`B`), its slopes and curvatures (`B x P`)."""
        return None


class Matern(KernelFamily):
    """Matérn 5/2 in closed form. Its parameters are the log lengthscales."""

    def __init__(self, width: int, device: torch.device) -> None:
        # Distances in the cube grow as √d, so the lengthscales should too.
        centre = math.log(0.5 * math.sqrt(width))
        self.start = torch.full((width,), centre, dtype=torch.float64, device=device)

    def matrix(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        stretch = (math.sqrt(5) * (-parameters).exp())[:, None, :]
        exact = "donot_use_mm_for_euclid_dist"
        return self._profile(torch.cdist(left * stretch, right * stretch, compute_mode=exact))[0]

    def matrix_and_slopes(self, parameters: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        stretched = (points * (math.sqrt(5) * (-parameters).exp())[:, None, :]).mT.contiguous()
        squares = (stretched[..., :, None] - stretched[..., None, :]).square_()
        matrix, linear_part = self._profile(squares.sum(1).sqrt_())
        return matrix, squares.mul_(linear_part.div_(3)[:, None])

    def module(self, parameters: Tensor) -> Kernel:
        kernel = MaternKernel(nu=2.5, ard_num_dims=len(parameters)).to(parameters)
        kernel.lengthscale = parameters.exp()
        return kernel

    @staticmethod
    def _profile(distance: Tensor) -> tuple[Tensor, Tensor]:
        decay = distance.neg().exp_()
        linear_part = torch.addcmul(decay, decay, distance)
        return torch.addcmul(linear_part, distance.square(), decay, value=1 / 3), linear_part


class UserKernel(KernelFamily):
    """Any GPyTorch kernel. Its parameters are the raw ones that require a gradient.

    Slopes are central differences, which ask nothing of the kernel but its values.
    """

    _STEP = 1e-4

    def __init__(self, kernel: Any, width: int, device: torch.device) -> None:
        if not isinstance(kernel, Kernel) or kernel.batch_shape:
            raise TypeError(
                f"kernel={brief(kernel)} is not usable; give a GPyTorch kernel without a batch "
                "shape, such as RBFKernel(). Each arm gets a copy."
            )
        self._kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
        probe = torch.zeros(2, width, dtype=torch.float64, device=device)
        try:
            self._kernel(probe).to_dense()
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"kernel={type(kernel).__name__} fails on contexts with {width} feature(s) "
                f"({error}); set its ard_num_dims and active_dims to match."
            ) from error
        free = self._free(self._kernel)
        self.start = torch.cat([probe[0, :0], *(x.detach().flatten() for x in free)])
        # BoTorch's kernels leave a lengthscale untransformed; its log is what is unconstrained.
        self._floor = torch.cat([probe[0, :0], *self._floors()])
        bounded = self._floor.isfinite()
        self.start = self.start.where(~bounded, (self.start - self._floor).clamp_min(1e-6).log())

    def matrix(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        with torch.no_grad():
            rows = zip(parameters, left, right, strict=True)
            return torch.stack([self._set(p)(x, y).to_dense() for p, x, y in rows])

    def diagonal(self, parameters: Tensor, points: Tensor) -> Tensor:
        with torch.no_grad():
            rows = zip(parameters, points, strict=True)
            return torch.stack([self._set(p)(x, diag=True) for p, x in rows])

    def matrix_and_slopes(self, parameters: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix(parameters, points, points)
        slopes = matrix.new_empty(*parameters.shape, *matrix.shape[1:])
        for position, step in enumerate(self._steps()):
            above, below = (self.matrix(parameters + s, points, points) for s in (step, -step))
            slopes[:, position] = (above - below) / (2 * self._STEP)
        return matrix, slopes

    def penalty(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        if not (len(self.start) and list(self._kernel.named_priors())):
            return None
        middle = self._negative_log_prior(parameters)
        above, below = (
            torch.stack([self._negative_log_prior(parameters + s) for s in steps], -1)
            for steps in (self._steps(), -self._steps())
        )
        curvature = (above + below - 2 * middle[:, None]) / self._STEP**2
        return middle, (above - below) / (2 * self._STEP), curvature.clamp_min(0)

    def module(self, parameters: Tensor) -> Kernel:
        return copy.deepcopy(self._set(parameters))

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
        def one(kernel: Kernel) -> Any:
            priors = kernel.named_priors()
            return -sum(prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in priors)

        return torch.stack([one(self._set(row)) for row in parameters])


def scaled(kernel: Kernel | None, variance: Tensor) -> Kernel:
    """`variance` times a kernel, or that constant for None."""
    if kernel is None:
        constant = ConstantKernel().to(variance)
        constant.constant = variance
        return constant
    product = ScaleKernel(kernel).to(variance)
    product.outputscale = variance
    return product
