"""Problems given by a table of means and one of noise."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.batching import Grid, Numbers, flat_index
from botorch_crs._utils.checks import as_floats, as_integer
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space import Space
from botorch_crs.space.labels import Count


class TableProblem(Problem):
    """Known means with Gaussian noise. Larger is better.

    Args:
        means: `K x C`. If it is a DataFrame, the other tables may go by its labels.
        noise_sd: The noise's standard deviation, a scalar or `K x C`.
        contexts: As for `Space`. None makes them categories.
        weights, feasible, arm_features: As for `Space`.

    Examples:
        >>> TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.5).space.shape
        (2, 2)
    """

    def __init__(
        self,
        means: Grid,
        noise_sd: Grid,
        contexts: object = None,
        weights: Grid | None = None,
        *,
        feasible: Grid | None = None,
        arm_features: object = None,
    ) -> None:
        means = as_pandas(means)
        shape = as_floats("means", means).shape
        if len(shape) != 2:
            raise ValueError(f"means has shape {shape}; give K x C, with a row per arm.")
        rows, columns = means.axes if isinstance(means, pd.DataFrame) else (None, None)
        contexts = Count(shape[1], columns) if contexts is None else contexts
        space = Space(Count(shape[0], rows), contexts, weights, feasible, arm_features=arm_features)
        if isinstance(means, Tensor):
            space = space.to(means.device)
        super().__init__(space, None, means)
        deviation = self.space.read_grid("noise_sd", noise_sd)
        self.noise_variance = deviation.square()
        self._table = torch.stack([self.means, deviation], -1).cpu().numpy()

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """One outcome, or an array of `size`."""
        pair = self.space.arm_index(arm), self.space.context_index(context)
        mean, deviation = self._table[pair].tolist()
        return mean + deviation * self._noise(rng.standard_normal(size))

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        assert instances.noise_variance is not None
        noise = self._noise(torch.special.ndtri(uniform(keys)))
        flat = flat_index(index, instances.means.shape)
        return instances.means.take(flat) + instances.noise_variance.take(flat).sqrt() * noise

    def _noise(self, normal: Numbers) -> Numbers:
        """Noise of mean 0 and variance 1, from standard normal floats, arrays or tensors."""
        return normal


class Variates:
    """Random numbers for R instances, each of which depends on its own key alone."""

    def __init__(self, keys: Tensor) -> None:
        self._keys = keys
        self._calls = 0

    @classmethod
    def of_instance(cls, seed: int) -> "Variates":
        """Those of the one instance that a problem's argument `seed` names."""
        return cls(torch.tensor([derive(0, as_integer("seed", seed))], device="cpu"))

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """`R x shape` uniform variates."""
        self._calls += 1
        counter = torch.arange(math.prod(shape), device=self._keys.device)
        unit = uniform(derive(derive(self._keys, self._calls)[:, None], counter))
        return low + (high - low) * unit.view(-1, *shape)

    def normal(self, *shape: int) -> Tensor:
        """`R x shape` standard normal variates."""
        return torch.special.ndtri(self.uniform(*shape))


class RandomTable(TableProblem, ABC):
    """A family of tables. `means` and `simulate` are those of instance number `seed`.

    Args:
        fresh: Whether `benchmark.replicate` draws a new instance for each replication.
    """

    def __init__(self, *, fresh: bool, seed: int, contexts: object = None) -> None:
        self.fresh = fresh
        means, deviation = self._draw(Variates.of_instance(seed))
        super().__init__(means[0], deviation[0], contexts)

    @abstractmethod
    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        """Means and noise standard deviations, both `R x K x C`."""

    def instances(self, keys: Tensor) -> Instances:
        if not self.fresh:
            return super().instances(keys)
        means, deviation = self._draw(Variates(keys))
        return Instances(means, deviation.square())
