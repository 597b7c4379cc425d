"""The linear problems of Shen, Hong and Zhang (2017)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_floats, as_integer, as_option
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.baselines import factorial_design
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space.population import Population
from botorch_crs.space.space import Space, with_population


class _Variation(NamedTuple):
    noise_sd: tuple[float, ...] = (10.0,) * 5  # One per arm.
    features: int = 3


_VARIATIONS = {
    "benchmark": _Variation(),
    "two-arms": _Variation((10.0,) * 2),
    "eight-arms": _Variation((10.0,) * 8),
    "random-means": _Variation(),
    "increasing-noise": _Variation((5.0, 7.5, 10.0, 12.5, 15.0)),
    "decreasing-noise": _Variation((15.0, 12.5, 10.0, 7.5, 5.0)),
    "heteroscedastic": _Variation(),
    "one-feature": _Variation(features=1),
    "five-features": _Variation(features=5),
    "normal-covariates": _Variation(),
}


class Linear(Problem):
    """Means that are linear in the context, with normal noise.

    In the benchmark there are five arms and three uniform features on [0, 1]. Every slope is 1,
    arm 0 leads the others by δ = 1 everywhere, and the noise has standard deviation 10.

    Args:
        variation: "benchmark", or one change to it: "two-arms", "eight-arms", "random-means"
            (coefficients uniform on [0, 5]), "increasing-noise" and "decreasing-noise" (from 5 to
            15 across the arms), "heteroscedastic" (10 times the mean), "one-feature",
            "five-features", or Keslin et al.'s "normal-covariates" (mean 0.5, variance 1 and
            covariance 0.5, truncated to the unit cube).
        contexts: `n x d` contexts. By default, the published design {0, 0.5}^d.
        seed: Fixes the random means, and the sample of normal covariates.

    Attributes:
        coefficients: Each arm's intercept and slopes, `K x (1 + d)`.
        covariates: The contexts' distribution; for "normal-covariates", a large sample of it.
            It is the space's population.

    Examples:
        >>> Linear("two-arms").mean_at([[0.0, 0.5, 1.0]]).tolist()
        [[2.5], [1.5]]
    """

    def __init__(
        self, variation: str = "benchmark", contexts: object = None, *, seed: int = 0
    ) -> None:
        self.variation = as_option("variation", variation, _VARIATIONS)
        noise_sd, width = _VARIATIONS[variation]
        if contexts is None:
            contexts = factorial_design([[0.0, 0.5]] * width)
        self.space = Space(len(noise_sd), contexts)
        if not self.space.has_metric or self.space.features.shape[1] != width:
            raise ValueError(f"contexts does not fit {variation!r}; give n x {width} numbers.")

        rng = np.random.default_rng(as_integer("seed", seed))
        self._coefficients = np.ones((len(noise_sd), 1 + width))
        self._coefficients[1:, 0] = 0
        if variation == "random-means":
            self._coefficients = rng.uniform(0, 5, self._coefficients.shape)
        self.coefficients = torch.tensor(self._coefficients, device=self.space.device)
        self.covariates: Any = [stats.uniform(0, 1)] * width
        if variation == "normal-covariates":
            self.covariates = _truncated_normal_sample(width, rng)

        if isinstance(self.covariates, list):
            population = Population.of_distribution(self.covariates, seed=0)
        else:
            population = Population.of_sample(self.covariates)
        self.space = with_population(self.space, population)
        super().__init__(self.space, None, self.mean_at(self.space.features), delta=1.0)
        self._arm_sd = noise_sd
        self.noise_variance = torch.stack(
            [torch.ones_like(row) * self._sd(arm, row) ** 2 for arm, row in enumerate(self.means)]
        )

    def mean_at(self, contexts: Any) -> Tensor:
        """The true means at n contexts, `K x n`."""
        points = self.space.features_of(contexts)
        return self.coefficients[:, :1] + self.coefficients[:, 1:] @ points.T

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """One outcome, or an array of `size`."""
        index = self.space.arm_index(arm)
        plane = self._coefficients[index]
        context = self.space.context_axis.by_name("context", context)
        mean = float(plane[0] + plane[1:].dot(as_floats("context", context).ravel()))
        return rng.normal(mean, self._sd(index, mean), size)

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key."""
        assert instances.noise_variance is not None
        noise = torch.special.ndtri(uniform(derive(keys, 0)))
        return instances.means[index] + instances.noise_variance[index].sqrt() * noise

    def _sd(self, arm: int, mean: Numbers) -> Numbers:
        return self._arm_sd[arm] * (abs(mean) if self.variation == "heteroscedastic" else 1.0)


def _truncated_normal_sample(width: int, rng: np.random.Generator) -> NDArray[np.float64]:
    covariance = (np.eye(width) + 1) / 2
    points = rng.multivariate_normal(np.full(width, 0.5), covariance, 2**20, method="cholesky")
    return points[((points >= 0) & (points <= 1)).all(axis=1)]
