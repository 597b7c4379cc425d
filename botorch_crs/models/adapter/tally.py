"""How many samples a user's model has at each pair, and how noisy the next one is."""

from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    HadamardGaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs.models.adapter.parts import Part, members_of, training_inputs

_SAME_PLACE = 1e-5  # Of a column's range.
_BY_TASK = GaussianLikelihood, HadamardGaussianLikelihood
_SAME_IN_ALL_CONTEXTS = *_BY_TASK, MultitaskGaussianLikelihood


class Rows(NamedTuple):
    """A part's training rows. Where its outputs are the arms, each is a row of every arm.

    Attributes:
        pair: The flat position of the nearest of the part's `inputs`.
        samples: How many each stands for; 0 for a row of an arm that is not in the space.
        on_grid: Whether it is at that pair.
    """

    pair: Tensor
    samples: Tensor
    on_grid: Tensor
    shape: tuple[int, ...]

    @classmethod
    def of(cls, part: Part, points: Tensor) -> "Rows | None":
        """Beside the grid of `C x d` features. None if the model shows no rows."""
        model = _weightiest(part)
        if (trained := training_inputs(model)) is None:
            return None
        inputs = part.inputs(points)
        grid = model.transform_inputs(inputs.flatten(0, 1))
        if len(grid) != inputs.shape[:2].numel():  # Each input became several.
            return None
        low, high = torch.cat([trained, grid]).aminmax(dim=0)
        unit = (high - low).where(high > low, 1.0)
        trained, grid = (trained - low) / unit, ((grid - low) / unit).unflatten(0, inputs.shape[:2])
        of_arm = (grid[:, 0] != grid[0, 0]).any(0)  # A transform may have moved the arm's column.
        if part.column is not None and part.arms == 1:
            of_arm[part.column.position] = True
        arm_apart, arm = _nearest(trained * of_arm, grid[:, 0] * of_arm)
        apart, context = _nearest(trained * ~of_arm, grid[0] * ~of_arm)
        samples = points.new_ones(len(trained))
        # A row of a GP that this package exported is the mean of several samples.
        if (exported := getattr(model, "replicates", None)) is not None:
            samples[: len(exported)] = exported
        samples *= arm_apart < _SAME_PLACE
        return cls(arm * len(points) + context, samples, apart < _SAME_PLACE, inputs.shape[:2])

    def total(self, values: Tensor) -> Tensor:
        """The sums of `... x rows` values over each pair's rows, `A x C` or `1 x C`."""
        sums = values.new_zeros(*values.shape[:-1], self.shape[0] * self.shape[1])
        return sums.index_add_(-1, self.pair, values).view(-1, self.shape[1])


def effective_count(rows: Rows | None, noise: Tensor, variance: Tensor) -> Tensor:
    """Each pair's own rows, and those nearest to it as far as its variance bears them out.

    n samples at a pair leave at most the variance σ² / n. So rows that barely miss the grid count
    in full, and rows far from it hardly at all.
    """
    worth = (noise / variance).nan_to_num(nan=torch.inf).clamp(1, 1e15).ceil()
    if rows is None:
        return worth
    own, near = rows.total(rows.samples * rows.on_grid), rows.total(rows.samples)
    return near.minimum(worth.maximum(own)).round()


def noise_of(part: Part, variance: Tensor, points: Tensor) -> Tensor:
    """The variance of one more sample at `C x d` features, beside the posterior's; `A x C`."""
    likelihood: Any = getattr(part.model, "likelihood", None)
    if (fixed := _fixed_noise(part, points)) is not None:
        return fixed
    scale = _outcome_scale(part.model) if part.transform is None else None
    if scale is not None:
        if isinstance(part.model, SingleTaskGP) and type(likelihood) is GaussianLikelihood:
            return (likelihood.noise.reshape(-1, 1) * scale).expand_as(variance)
        if (
            isinstance(part.model, MultiTaskGP)
            and type(likelihood) in _BY_TASK
            and not part.model.batch_shape
        ):
            inputs = part.model.transform_inputs(part.inputs(points[:1])[:, 0])
            unit = MultivariateNormal(0 * inputs[:, 0], torch.eye(len(inputs)).to(inputs))
            added = likelihood(unit, inputs).lazy_covariance_matrix.diagonal() - 1
            if not added.all():
                raise ValueError(
                    f"{part.name} has no noise for some tasks, which BoTorch does if they are not "
                    "numbered from 0 without a gap; number them so, and fit again."
                )
            return (added[:, None] * scale).expand_as(variance)
    # Any other model is asked; at one context, if its noise is the same in all.
    asked = 1 if scale is not None and type(likelihood) in _SAME_IN_ALL_CONTEXTS else len(points)
    try:
        mean, covariance = part.moments(points[:asked], noisy=True)
    except (NotImplementedError, UnsupportedError, TypeError) as error:
        raise ValueError(
            f"{part.name} does not say how noisy a sample is ({error}); give noise_variance."
        ) from error
    noisy = covariance.reshape(mean.numel(), -1).diagonal().view_as(mean)
    return (noisy - variance[:, :asked]).clamp_min(0).expand_as(variance)


def _fixed_noise(part: Part, points: Tensor) -> Tensor | None:
    """`A x C`, if all outcomes were given their noise, and are at most weighted and summed."""
    if not isinstance(part.transform, ScalarizedPosteriorTransform | None):
        return None
    grids = []
    for model in members_of(part.model):
        likelihood, scale = getattr(model, "likelihood", None), _outcome_scale(model)
        if scale is None or not isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return None
        if (rows := Rows.of(part._replace(model=model, transform=None), points)) is None:
            return None
        # A row for each output. A fully Bayesian model repeats them for each of its draws.
        outputs = 1 if isinstance(model, MultiTaskGP) else model.num_outputs
        given = likelihood.noise.reshape(-1, len(rows.samples))[:outputs] * scale
        grids += [_noise_of_rows(of_output, rows).flatten() for of_output in given]
    noise, weights = torch.stack(grids), _weights(part)
    return (noise if weights is None else weights.square() @ noise).view(-1, len(points))


def _weightiest(part: Part) -> Any:
    """The model whose rows count: of a list of outcomes, the one that a transform weighs most."""
    models = [model for model in members_of(part.model) for _ in range(model.num_outputs)]
    weights = _weights(part)
    return models[0 if weights is None else weights.abs().argmax()]


def _weights(part: Part) -> Tensor | None:
    weighs = isinstance(part.transform, ScalarizedPosteriorTransform)
    return part.transform.get_buffer("weights") if part.transform and weighs else None


def _noise_of_rows(of_rows: Tensor, rows: Rows) -> Tensor:
    """The mean over a pair's rows, or if it has none its arm's. BoTorch's is over all rows."""
    of_sample = of_rows * rows.samples
    samples, in_arm = rows.total(rows.samples), rows.total(rows.samples.sign()).sum(-1, True)
    of_arm = (rows.total(of_sample).sum(-1, True) / in_arm).nan_to_num(of_sample.mean().item())
    return (rows.total(of_sample * rows.samples) / samples).where(samples > 0, of_arm)


def _outcome_scale(model: Any) -> Tensor | float | None:
    """What the outcome transform multiplies each output's variance by; None if it does more."""
    transform: Any = getattr(model, "outcome_transform", None)
    chained = isinstance(transform, ChainedOutcomeTransform)
    scale: Any = 1.0
    for step in transform.values() if chained else filter(None, [transform]):
        if type(step) is not Standardize:
            return None
        scale = scale * step.stdvs.reshape(-1, 1).square()
    return scale


def _nearest(rows: Tensor, places: Tensor) -> tuple[Tensor, ...]:
    return in_chunks(
        lambda block: torch.cdist(block, places, p=torch.inf).min(-1),
        rows,
        numbers_each=len(places),
    )
