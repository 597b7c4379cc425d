"""Normal outcomes of unknown mean and variance."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs.models.likelihoods.likelihood_model import LikelihoodModel, PairData
from botorch_crs.models.noise.shrinkage import Setting, fit_noise_prior
from botorch_crs.models.outcome_moments import arm_moments, overall_variance
from botorch_crs.space import Space

_VAGUE = 1e-6
"""The default prior of a mean has this much of the precision of the outcomes as a whole."""


class NormalGamma(LikelihoodModel):
    """Normal outcomes whose mean μ and variance σ² are both unknown (Shi, Peng and Zhang, 2023).

    The prior is μ | σ² ~ N(m, σ² / n₀) and 1 / σ² ~ Gamma(α, rate β). After n outcomes of mean ȳ
    and squared deviations S, μ has Student's distribution with 2α + n degrees of freedom, centre
    (n₀ m + n ȳ) / (n₀ + n) and squared scale

        (2β + S + n₀ n (ȳ − m)² / (n₀ + n)) / ((n₀ + n)(2α + n)).

    Below 2.5 degrees of freedom, where its variance is huge or infinite, 5 times the squared scale
    stands in for that.

    By default the prior of μ is all but flat, and that of σ² is fitted to all pairs, so outcomes
    may have any scale. The paper's prior is m = 0, n₀ = 0.001, α = 1 and β = 10.

    Args:
        prior_mean, prior_count, prior_alpha, prior_beta: m, n₀, α and β, each a scalar or `K x C`.
            Give all four or none.
        space, options: As for `LikelihoodModel`.

    Examples:
        >>> prior = {"prior_mean": 0, "prior_count": 1, "prior_alpha": 1, "prior_beta": 10}
        >>> model = NormalGamma(Space(2, 1), **prior)
        >>> for value in (2.0, 4.0):
        ...     model.observe(0, 0, value)
        >>> model.belief.mean[0, 0].item()
        2.0
    """

    automatic_rule: ClassVar[str] = "kg-star"
    nearly_gaussian: ClassVar[bool] = True

    def __init__(
        self,
        space: Space,
        *,
        prior_mean: Grid | None = None,
        prior_count: Grid | None = None,
        prior_alpha: Grid | None = None,
        prior_beta: Grid | None = None,
        **options: Any,
    ) -> None:
        super().__init__(space, **options)
        given = {
            "prior_mean": prior_mean,
            "prior_count": prior_count,
            "prior_alpha": prior_alpha,
            "prior_beta": prior_beta,
        }
        missing = [name for name, value in given.items() if value is None]
        if 0 < len(missing) < 4:
            raise ValueError(f"The prior lacks {', '.join(missing)}; give all four parts or none.")
        self._prior: list[Tensor] = []
        if not missing:
            self._prior = [
                self._read_grid("prior_mean", prior_mean, signed=True)[..., None],
                self._read_positive_grid("prior_count", prior_count)[..., None],
                self._read_positive_grid("prior_alpha", prior_alpha)[..., None],
                self._read_positive_grid("prior_beta", prior_beta)[..., None],
            ]

    @property
    def initial_per_pair(self) -> int:
        return 2

    def prior(self, data: PairData) -> Sequence[Tensor]:
        if self._prior:
            return self._prior
        centre, variance = arm_moments(self.statistics)
        setting = Setting.of(self._evidence)
        strength, level, *_ = fit_noise_prior(self.statistics.moments, variance[..., None], setting)
        alpha = strength.clamp_min(1) / 2
        count = _VAGUE * level / level.maximum(overall_variance(centre, variance))
        return [x[..., None] for x in (centre[..., None], count, alpha, alpha * level)]

    def log_density(self, mean: Tensor, data: PairData) -> Tensor:
        centre, count, degrees, squares = _student(data)
        distance = (mean - centre) / (squares / count).sqrt()
        return -(degrees + 1) / 2 * distance.square().log1p()

    def moments(self, data: PairData) -> tuple[Tensor, Tensor, Tensor]:
        centre, count, degrees, squares = _student(data)
        noise = squares / (degrees - 2).maximum(degrees / 5)
        return centre, noise / count, noise


def _student(data: PairData) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The posterior's m, n₀, 2α and 2β."""
    prior_mean, prior_count, alpha, beta = data.prior
    count = prior_count + data.samples
    surprise = data.mean - prior_mean
    share = prior_count / count
    squares = 2 * beta + data.squares + data.samples * share * surprise.square()
    centre = data.mean - share * surprise
    degrees = 2 * alpha + data.samples
    return centre, count, degrees, squares
