"""A fitted GP as BoTorch's `SingleTaskGP`."""

from typing import Any

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from torch import Tensor


def single_task_gp(
    inputs: Tensor,
    means: Tensor,
    noise: Tensor,
    count: Tensor,
    kernel: Kernel,
    box: Tensor,
    centre: Tensor,
    variance: Tensor,
) -> SingleTaskGP:
    """A `SingleTaskGP` with a row per sampled pair, standardised by `centre` and `variance`.

    Args:
        inputs: `n x d`, in the user's units. `box` maps them to the kernel's.
        means, noise, count: Each pair's mean, the variance of one sample, and their number; `n`.
        kernel: In units of `variance`.
    """
    if not len(inputs):  # BoTorch needs a row. This one carries no information.
        inputs, means, noise = box[:1], centre[None], variance[None]
        count = torch.full_like(noise, 1e-20)
    exact: Any = gpytorch.settings.min_fixed_noise(double_value=0.0)
    with exact, validate_input_scaling(False):
        transform = Standardize(m=1, min_stdv=0.0)
        transform((centre + (variance / 2).sqrt() * inputs.new_tensor([-1.0, 1.0]))[:, None])
        transform.means = centre.reshape(1, 1)
        model = SingleTaskGP(
            inputs,
            ((means - centre) / variance.sqrt())[:, None],
            (noise / count / variance)[:, None],
            covar_module=kernel,
            input_transform=Normalize(inputs.shape[-1], bounds=box, min_range=0.0),
            outcome_transform=None,
        )
    # Attached afterwards, because the constructor would learn it from the rows.
    model.outcome_transform = transform
    model.register_buffer("replicates", count, persistent=False)  # So that a rule counts samples.
    return model.eval()
