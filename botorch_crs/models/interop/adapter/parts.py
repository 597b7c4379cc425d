"""One model, or one member of a list, asked for its arms at some contexts."""

from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models import KroneckerMultiTaskGP, ModelList
from botorch.models.model import Model
from botorch.models.utils import gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.models.interop.adapter.moments import JointMoments, moments_of
from botorch_crs.models.interop.adapter.multi_task import TaskFeature
from botorch_crs.models.interop.adapter.outcome_function import OutcomeFunction
from botorch_crs.models.interop.adapter.training_data import members_of, outcomes_per_row
from botorch_crs.models.interop.arm_column import ArmColumn
from botorch_crs.models.interop.design_columns import DesignColumns
from botorch_crs.models.interop.points import Points
from botorch_crs.models.interop.posteriors import transformed

_PAIRS_AT_ONCE = 512
_PROBED_INPUTS = 16


class Part(NamedTuple):
    """A model that gives A of the arms, independent of any other part's.

    Attributes:
        name: What errors call it.
        column: None if its outputs are the arms.
        task: None unless a feature of the contexts is its task.
    """

    model: Model
    name: str
    transform: PosteriorTransform | None
    column: ArmColumn | DesignColumns | None = None
    task: TaskFeature | None = None

    @property
    def arms(self) -> int:
        """A, unless a transform changes the number of outputs."""
        return outcomes_per_row(self.model) if self.column is None else len(self.column.numbers)

    @property
    def weights(self) -> Tensor | None:
        """Those of the outcomes, if the transform is a weighted sum."""
        if isinstance(self.transform, ScalarizedPosteriorTransform):
            return self.transform.get_buffer("weights")
        return None

    def terms(self) -> list["Part"]:
        """The members that count in a weighted sum, each with its share of the weights."""
        weights = self.weights
        assert weights is not None
        members = members_of(self.model)
        sizes = [outcomes_per_row(member) for member in members]
        if len(weights) != sum(sizes):
            raise ValueError(
                f"posterior_transform has the weights {brief(weights.tolist())}, and {self.name} "
                f"has {sum(sizes)} outcome(s); give one weight for each."
            )
        return [
            self._replace(model=member, transform=ScalarizedPosteriorTransform(share))
            for member, share in zip(members, weights.split(sizes), strict=True)
            if share.any() or not weights.any()
        ]

    def each_output(self, like: Tensor) -> list["Part"]:
        """A part for each of the model's outcomes."""
        outcomes = sum(map(outcomes_per_row, members_of(self.model)))
        picks = like.new_ones(outcomes).diag()
        return [self._replace(transform=ScalarizedPosteriorTransform(pick)) for pick in picks]

    def simplified(self, points: Tensor) -> "Part":
        """With a weighted sum in place of a function that is one, so that it is read exactly."""
        if not isinstance(self.transform, OutcomeFunction):
            return self
        inputs = self.some_inputs(points)
        grid = self.inputs(points).flatten(0, 1)
        transform = self.transform.simplified(self.outputs(inputs), inputs, grid)
        return self._replace(transform=transform)

    def some_inputs(self, points: Tensor) -> Tensor:
        """A few rows from all over the grid of `C x d` features."""
        inputs = self.inputs(points).flatten(0, 1)
        size = min(len(inputs), _PROBED_INPUTS)
        return inputs[torch.linspace(0, len(inputs) - 1, size, device=inputs.device).long()]

    def blocks(self, points: Tensor) -> tuple[Tensor, ...]:
        """`n x d` features, few enough at a time to ask for the covariance of all their pairs."""
        return points.split(max(1, _PAIRS_AT_ONCE // self.arms))

    def rows(self, points: Points) -> Tensor:
        """The inputs for n samples, of a model that takes the arm as one."""
        assert self.column is not None
        features = points.features if self.task is None else self.task.rounded(points.features)
        if isinstance(self.column, DesignColumns):
            return self.column.place(points.designs, features)
        return self.column.join(points.arms, features)

    def inputs(self, points: Tensor) -> Tensor:
        """The model's inputs for `n x d` features: `A x n x (1 + d)`, or `1 x n x d`."""
        if self.task is not None:
            points = self.task.rounded(points)
        if self.column is None:
            return points[None]
        arms = torch.arange(self.arms, device=points.device)[:, None].expand(-1, len(points))
        return self.column.join(arms, points.expand(self.arms, -1, -1))

    def moments(self, points: Tensor, *, noisy: bool = False) -> JointMoments:
        """The means at `n x d` features, `A x n`, and their covariance, `A x n x A x n`."""
        mean, covariance = self.at_inputs(self.inputs(points).flatten(0, 1), noisy=noisy)
        mean = mean.reshape(-1, len(points))
        return JointMoments(mean, covariance.reshape(*mean.shape, *mean.shape))

    def marginals(self, points: Tensor, *, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """The means and variances at `n x d` features, both `A x n`."""
        means = []
        variances = []
        for block in self.blocks(points):
            mean, covariance = self.moments(block, noisy=noisy)
            means.append(mean)
            variances.append(covariance.reshape(mean.numel(), -1).diagonal().view_as(mean).clone())
        return torch.cat(means, -1), torch.cat(variances, -1)

    def outputs(self, inputs: Tensor, *, noisy: bool = False) -> JointMoments:
        """Of the model's own outputs at some of its inputs, before the transform."""
        return moments_of(_posterior(self.model, inputs, noisy, None), self.name)

    def at_inputs(self, inputs: Tensor, *, noisy: bool = False) -> JointMoments:
        """Of the transformed outputs at some of the model's inputs."""
        mean, covariance = self._of_outputs(inputs, noisy)
        if mean.shape[1] != len(inputs):
            raise ValueError(
                f"{self.name} gives {mean.shape[1]} predictions for {len(inputs)} inputs, as with "
                "InputPerturbation; give a model with one each, or a posterior_transform that "
                "combines them."
            )
        if self.column is not None and len(mean) > 1:
            raise ValueError(
                f"{self.name} takes the arm as an input and has {len(mean)} outcomes; give a "
                "posterior_transform or an objective that picks or combines them."
            )
        return JointMoments(mean, covariance)

    def _of_outputs(self, inputs: Tensor, noisy: bool) -> JointMoments:
        """As `moments_of` has them, after the transform."""
        if isinstance(self.transform, OutcomeFunction):
            return self.transform.moments(self.outputs(inputs, noisy=noisy), inputs)
        if (
            self.weights is not None
            and isinstance(self.model, ModelList)
            and len(self.terms()) == 1
        ):
            return self._of_weighted_sum(inputs, noisy)  # The other members need not be asked.
        try:
            posterior = _posterior(self.model, inputs, noisy, self.transform)
        except RuntimeError:
            if self.weights is None:
                raise
            # BoTorch weighs only normal posteriors, and only ensembles of one size.
            return self._of_weighted_sum(inputs, noisy)
        return moments_of(posterior, self.name)

    def _of_weighted_sum(self, inputs: Tensor, noisy: bool) -> JointMoments:
        assert isinstance(self.transform, ScalarizedPosteriorTransform)
        means = []
        covariances = []
        for term in self.terms():
            mean, covariance = term.outputs(inputs, noisy=noisy)
            means.append(torch.einsum("a,ai->i", term.weights, mean))
            covariances.append(torch.einsum("a,aibj,b->ij", term.weights, covariance, term.weights))
        mean = self.transform.offset + torch.stack(means).sum(0)
        return JointMoments(mean[None], torch.stack(covariances).sum(0)[None, :, None])


def _posterior(
    model: Model, inputs: Tensor, noisy: bool, transform: PosteriorTransform | None
) -> Posterior:
    is_kronecker = type(model).posterior is KroneckerMultiTaskGP.posterior
    if is_kronecker and isinstance(model, KroneckerMultiTaskGP):
        posterior = _kronecker_posterior(model, inputs, noisy)
        return transformed(posterior, transform, inputs)
    # Only what is needed, since a user's own class may take no more.
    options: dict[str, Any] = {}
    if noisy:
        options["observation_noise"] = True
    if transform is not None:
        options["posterior_transform"] = transform
    posterior = model.posterior(inputs, **options)
    if is_ensemble(model) and type(posterior) is GPyTorchPosterior:
        # A transform forgets that the batch is the members of a mixture.
        return GaussianMixturePosterior(posterior.distribution)
    return posterior


def _kronecker_posterior(model: KroneckerMultiTaskGP, inputs: Tensor, noisy: bool) -> Posterior:
    """GPyTorch's. BoTorch's own has only variances, and samples that can be NaN at the data."""
    inputs = model.eval().transform_inputs(inputs)
    with gpt_posterior_settings():
        normal = model(inputs)
        posterior = GPyTorchPosterior(model.likelihood(normal) if noisy else normal)
    if hasattr(model, "outcome_transform"):
        return model.outcome_transform.untransform_posterior(posterior, X=inputs)
    return posterior
