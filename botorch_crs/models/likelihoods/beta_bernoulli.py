"""Outcomes that are 0 or 1."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from botorch_crs._utils.batching import Grid
from botorch_crs.models.likelihoods.likelihood_model import LikelihoodModel, PairData
from botorch_crs.space import Space


class BetaBernoulli(LikelihoodModel):
    """A probability of success per pair, for outcomes that are 0 or 1.

    After s successes and f failures, the prior Beta(α, β) becomes Beta(α + s, β + f).

    Args:
        prior_alpha, prior_beta: α and β, each a scalar or `K x C`. The default is uniform.
        space, options: As for `LikelihoodModel`.

    Examples:
        >>> model = BetaBernoulli(Space(2, ["a", "b"]))
        >>> for value in (1, 1, 0):
        ...     model.observe(0, 1, value)
        >>> model.belief.mean[0].tolist()
        [0.5, 0.6]
    """

    automatic_rule: ClassVar[str] = "kg-star"
    nearly_gaussian: ClassVar[bool] = True

    def __init__(
        self, space: Space, *, prior_alpha: Grid = 1.0, prior_beta: Grid = 1.0, **options: Any
    ) -> None:
        super().__init__(space, **options)
        self._prior = (
            self._read_positive_grid("prior_alpha", prior_alpha)[..., None],
            self._read_positive_grid("prior_beta", prior_beta)[..., None],
        )

    def check_outcome(self, name: str, value: float) -> None:
        if value not in (0, 1):
            raise ValueError(
                f"{name}={value} is neither 0 nor 1; give one trial's outcome at a time, or use "
                'model="normal-gamma" for other numbers.'
            )

    def prior(self, data: PairData) -> Sequence[Tensor]:
        return self._prior

    def support(self, data: PairData) -> tuple[float, float]:
        return 0.0, 1.0

    def log_density(self, mean: Tensor, data: PairData) -> Tensor:
        alpha, beta = _parameters(data)
        return (alpha - 1) * mean.log() + (beta - 1) * (-mean).log1p()

    def moments(self, data: PairData) -> tuple[Tensor, Tensor, Tensor]:
        alpha, beta = _parameters(data)
        total = alpha + beta
        variance = alpha * beta / (total.square() * (total + 1))
        return alpha / total, variance, variance * total


def _parameters(data: PairData) -> tuple[Tensor, Tensor]:
    alpha, beta = data.prior
    successes = (data.samples * data.mean).round()
    return alpha + successes, beta + (data.samples - successes)
