"""What the GP models share: unit inputs, a noise profile, and their form as a `SingleTaskGP`."""

from abc import abstractmethod
from typing import Any, NamedTuple

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from botorch_crs.beliefs import Belief
from botorch_crs.models.grid_model import GridModel, Hyperparameters
from botorch_crs.models.noise import caution, fit_noise_prior, moderated
from botorch_crs.models.nugget import excess_variance

_NOISE_SHARE = 0.1  # Of the outcomes' variance, until replicates say more.


def unit_box(points: Tensor) -> Tensor:
    """The `2 x d` bounds that map `n x d` points onto the unit cube."""
    low, high = points.aminmax(dim=0)
    return torch.stack([low, high.where(high > low, low + low.abs().clamp_min(1))])


def to_unit(points: Tensor, box: Tensor) -> Tensor:
    """Points in the coordinates of a `unit_box`."""
    return (points - box[0]) / (box[1] - box[0])


class NoiseTerms(NamedTuple):
    """The noise of B groups of pairs: exp(θ) · `profile` + `known`, with θ fitted per group.

    Attributes:
        profile, known: `B x N`; one of them is 0.
        degrees, squares: The replicates' degrees of freedom and squares over the profile, `B`.
        guess: A start for θ, `B`.
    """

    profile: Tensor
    known: Tensor
    degrees: Tensor
    squares: Tensor
    guess: Tensor

    @property
    def expected(self) -> Tensor:
        """The noise at θ = `guess`, `B x N`."""
        return torch.addcmul(self.known, self.guess.exp()[:, None], self.profile)


class GaussianProcessModel(GridModel):
    """A GP on the grid, whose noise is a fitted level times a profile over the pairs."""

    noise_per_pair: bool
    nugget = True
    _exported_at: tuple[Belief, int] | None = None

    @property
    def initial_per_arm(self) -> int:
        """2(d + 1), as in the experiments of Cakmak, Zhou and Gao (2021)."""
        contexts, width = self.space.features.shape
        return min(2 * (width + 1), 2 * contexts)

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        self._export_if_single()
        return super().named_modules(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._export_if_single()
        return super().state_dict(*args, **kwargs)

    @abstractmethod
    def _exported_modules(self) -> dict[str, Module]:
        """The BoTorch modules that agree with the belief, by name."""

    def _exported(self, name: str) -> Any:
        """One of `_exported_modules`, which are built only when asked for after a change."""
        if self.statistics.rows:
            raise ValueError(
                f"batch_shape={tuple(self.statistics.count.shape[:-2])} has no BoTorch posterior; "
                "read `belief` instead."
            )
        self._export_if_single()
        return self._modules[name]

    def _export_if_single(self) -> None:
        if self.statistics.rows:
            return
        belief = self.belief
        if self._exported_at != (belief, len(belief.changes)):
            with torch.device(self.space.device):
                self._modules.update(self._exported_modules())
            self._exported_at = belief, len(belief.changes)

    def _noise_start(self, spread: Tensor) -> Hyperparameters:
        """The noise prior, and the arms whose first data should bring on a refit."""
        start = {}
        if self.noise_variance is None:
            prior = fit_noise_prior(self.statistics, fallback=_NOISE_SHARE * spread)
            start["noise_strength"], start["noise_level"] = prior
        awaited = (self.statistics.count.sum(-1) < 2) & self.space.feasible.any(-1)
        if awaited.any():
            start["awaited_arms"] = awaited.to(spread)
        return start

    def _noise_terms(self, hyperparameters: Hyperparameters, group_size: int) -> NoiseTerms:
        statistics = self.statistics
        count, squares = (x.reshape(-1, group_size) for x in (statistics.count, statistics.squares))
        if self.noise_variance is not None:
            nothing = count.new_zeros(len(count))
            known = self.noise_variance.reshape(-1, group_size)
            return NoiseTerms(torch.zeros_like(count), known, nothing, nothing, nothing)
        estimate = hyperparameters["noise_level"]
        if self.noise_per_pair:
            strength = hyperparameters["noise_strength"]
            estimate = moderated(strength, estimate, statistics.count, statistics.squares)
        estimate = estimate.reshape(-1, group_size)
        guess = estimate.log().mean(-1)
        profile = estimate / guess.exp()[:, None] if self.noise_per_pair else torch.ones_like(count)
        degrees = (count - 1).clamp_min(0).sum(-1)
        # One imagined replicate keeps the noise above 0 where all real ones agree.
        imagined = ((degrees > 0) & (squares.sum(-1) == 0)).to(count)
        scaled_squares = (squares / profile).sum(-1) + imagined * guess.exp()
        return NoiseTerms(
            profile, torch.zeros_like(count), degrees + imagined, scaled_squares, guess
        )

    def _noise_guess(self, start: Hyperparameters, spread: Tensor) -> Tensor:
        """The centre of θ's prior for B groups whose outcomes have the variance `spread`.

        A few replicates barely move it. If they happened to agree, the fit would take the noise for
        a nugget, and no rule would ask for the replicates that could correct that.
        """
        count = self.statistics.count
        replicated = self._noise_terms(start, count.numel() // spread.numel()).guess
        degrees = (count - 1).clamp_min(0).sum((-2, -1)).flatten()
        trust = (degrees / (degrees + 10)).repeat_interleave(spread.numel() // len(degrees))
        return (_NOISE_SHARE * spread.flatten()).log().lerp(replicated, trust)

    def _noise(self, hyperparameters: Hyperparameters, log_noise: Tensor) -> Tensor:
        """The variance of one sample, `... x K x C`, given each group's fitted θ."""
        if self.noise_variance is not None:
            return self.noise_variance.clone()
        count = self.statistics.count
        profile = self._noise_terms(hyperparameters, count.numel() // len(log_noise)).profile
        noise = (log_noise.exp()[:, None] * profile).view_as(count)
        if self.noise_per_pair:
            noise *= caution(hyperparameters["noise_strength"], count)
        return noise

    def _excess(self, noise: Tensor) -> Tensor:
        """`excess_variance` for the noise of all pairs, in whatever shape that has."""
        if not self.nugget:
            return torch.zeros_like(noise)
        return excess_variance(noise.view_as(self.statistics.count)).view_as(noise)


def single_task_gp(
    inputs: Tensor,
    outcomes: Tensor,
    noise: Tensor,
    kernel: Kernel,
    box: Tensor,
    centre: Tensor,
    spread: Tensor,
) -> SingleTaskGP:
    """A `SingleTaskGP` with these very hyperparameters, standardised by `centre` and `spread`.

    Args:
        inputs: `n x d`, in the user's units. `box` maps them to the kernel's.
        outcomes, noise: The pairs' means and the variances of those means, `n`.
        kernel: In units of `spread`, which is a variance.
    """
    if not len(inputs):  # BoTorch needs a row. This one carries no information.
        inputs, outcomes, noise = box[:1], centre[None], 1e20 * spread[None]
    standardized = ((outcomes - centre) / spread.sqrt())[:, None]
    exact: Any = gpytorch.settings.min_fixed_noise(double_value=0.0)
    with torch.device(inputs.device), exact, validate_input_scaling(False):
        transform = Standardize(m=1, min_stdv=0.0)
        transform((centre + (spread / 2).sqrt() * inputs.new_tensor([-1.0, 1.0]))[:, None])
        transform.means = centre.reshape(1, 1)
        model = SingleTaskGP(
            inputs,
            standardized,
            (noise / spread)[:, None],
            covar_module=kernel,
            input_transform=Normalize(inputs.shape[-1], bounds=box, min_range=0.0),
            outcome_transform=None,
        )
    # Attached afterwards, because the constructor would learn it from the rows.
    model.outcome_transform = transform
    return model.eval()
