"""A fitted GP as BoTorch's `SingleTaskGP`."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import ChainedInputTransform, Normalize, Standardize
from botorch.models.transforms.input import InputTransform
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from botorch_crs.models.gp.prior import Prior
from botorch_crs.space.columns import warped


class LogScale(InputTransform):
    """asinh(x / scale) in the columns that have a scale. Unlike `Log10`, it takes any number."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, scales: dict[int, float]) -> None:
        super().__init__()
        self.scales = scales

    def transform(self, X: Tensor) -> Tensor:
        return warped(X, self.scales)


class SampledPairs(NamedTuple):
    """The n pairs of a GP that have data.

    Attributes:
        inputs: `n x d`, in the user's units.
        means, noise, replicates: Each pair's mean, the variance of one sample, and their number.
    """

    inputs: Tensor
    means: Tensor
    noise: Tensor
    replicates: Tensor


def single_task_gp(
    pairs: SampledPairs, kernel: Kernel, prior: Prior, centre: Tensor, variance: Tensor
) -> SingleTaskGP:
    """A `SingleTaskGP` with a row per sampled pair, standardised by `centre` and `variance`.

    Args:
        kernel: In units of `variance`, on the inputs as `prior` maps them to the unit cube.
    """
    if not len(pairs.inputs):  # BoTorch needs a row. This one carries no information.
        weightless = torch.full_like(variance[None], 1e-20)
        pairs = SampledPairs(prior.box[:1], centre[None], variance[None], weightless)
    inputs, means, noise, count = pairs
    to_unit: InputTransform = Normalize(inputs.shape[-1], bounds=prior.box, min_range=0.0)
    if prior.log_scales:
        to_unit = ChainedInputTransform(logs=LogScale(prior.log_scales), normalize=to_unit)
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
            input_transform=to_unit,
            outcome_transform=None,
        )
    # Attached afterwards, because the constructor would learn it from the rows.
    model.outcome_transform = transform
    model.register_buffer("replicates", count, persistent=False)  # So that a rule counts samples.
    model.mean_module.raw_constant.register_hook(_refusal_to_fit(model))
    return model.eval()


def _refusal_to_fit(model: SingleTaskGP) -> Callable[[Tensor], None]:
    """A hook for the first gradient of a fit, which no rule would see. Copies lose their hooks."""
    reference = weakref.ref(model)

    @unserializable_hook
    def refuse(_: Tensor) -> None:
        if (alive := reference()) is not None and alive.training:
            raise TypeError(
                "This SingleTaskGP only shows a botorch_crs model, which fits itself; call that "
                "model's `refit()`, or fit a `copy.deepcopy` of this GP and give it to a rule."
            )

    return refuse
