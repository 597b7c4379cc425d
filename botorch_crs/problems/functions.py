"""The test functions of Cakmak, Zhou and Gao (2021), as in the authors' published runs."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from botorch import test_functions
from scipy import stats
from torch import Tensor

from botorch_crs._utils.batching import Grid, Numbers, in_chunks
from botorch_crs._utils.checks import as_flag, as_integer
from botorch_crs.problems.problem import Label
from botorch_crs.problems.table import TableProblem
from botorch_crs.space.distributions import read_bounds, sobol_points
from botorch_crs.space.population import Population
from botorch_crs.space.space import with_population

_NOISE_SD = 3.0


class FunctionProblem(TableProblem):
    """A test function on a grid. `Branin` describes the arguments."""

    _shape: ClassVar[tuple[int, int]]
    _function: ClassVar[Callable[[], test_functions.SyntheticTestFunction]]
    _domain: ClassVar[tuple[tuple[float, ...], ...]]
    _scale: ClassVar[float]
    _initial: ClassVar[int | None] = None

    def __init__(
        self,
        *,
        domain: Grid | None = None,
        weights: Grid | None = None,
        arm_features: bool = True,
        seed: int = 0,
        continuous: bool = False,
    ) -> None:
        bounds = read_bounds(self._domain if domain is None else domain, "domain")
        box = torch.tensor(bounds, device="cpu")
        arms, size = self._shape
        width = len(self._domain[0])
        if box.shape[1] != width:
            raise ValueError(f"domain has shape {tuple(box.shape)}; give 2 x {width}.")
        generator = torch.Generator("cpu").manual_seed(as_integer("seed", seed))
        with torch.device("cpu"):
            positions = torch.linspace(0, 1, arms, dtype=torch.float64)
            contexts = torch.rand(size, width - 1, generator=generator, dtype=torch.float64)
            self._evaluated = type(self)._function()
        self._box = box
        self._positions = positions
        self._evaluated.bounds = box  # BoTorch refuses points outside a function's usual domain.
        self._continuous = as_flag("continuous", continuous)
        if continuous:
            self.covariates = [stats.uniform(0, 1)] * (width - 1)
            contexts = contexts.new_tensor(sobol_points(self.covariates, size, seed))
        means = self._means(contexts)
        given = contexts[:, 0] if width == 2 else contexts
        super().__init__(
            means, _NOISE_SD, given, weights, arm_features=positions if arm_features else None
        )
        if continuous:
            population = Population.of_distribution(self.covariates, seed)
            self.space = with_population(self.space, population)
        # With no `initial`, a GP takes 2(d + 1) random contexts per arm, as the paper does.
        self.settings = {} if self._initial is None or continuous else {"initial": self._initial}

    def mean_at(self, contexts: Any) -> Tensor:
        """The true means at n contexts of the unit cube, `K x n`."""
        return self._means(self.space.features_of(contexts).cpu()).to(self.space.device)

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> Numbers:
        """One outcome, or an array of `size`; if continuous, at any context of the unit cube."""
        if not self._continuous or self.space.context_axis.exact(context) is not None:
            return super().simulate(arm, context, rng, size)
        mean = self.mean_at(context)[self.space.arm_index(arm)].item()
        return mean + _NOISE_SD * rng.standard_normal(size)

    def _means(self, contexts: Tensor) -> Tensor:
        def at(block: Tensor) -> tuple[Tensor]:
            arms = self._positions.view(-1, 1, 1).expand(-1, block.shape[1], 1)
            unit = torch.cat([arms, block.T.expand(len(arms), -1, -1)], -1)
            low, high = self._box
            points = low.lerp(high, unit)
            return (self._scale * self._evaluated.evaluate_true(points),)

        numbers_each = len(self._positions) * self._box.shape[1]
        (means,) = in_chunks(at, contexts.T, numbers_each=numbers_each, dim=1)
        return means


class Branin(FunctionProblem):
    """Negated Branin, 10 x 10, with 2 initial samples per pair.

    Arms are evenly spaced values of the function's first input, and contexts random values of the
    rest, in the unit cube. The noise has standard deviation 3, about 3% of the means' range.

    Args:
        domain: The `2 x (1 + d)` box onto which arms and contexts are mapped.
        weights: The contexts' weights.
        arm_features: Whether the space gives the arms their coordinate, for `SharedGP`.
        seed: Draws the contexts. 0 gives the published ones.
        continuous: Make the whole cube the space's population, and the contexts Sobol points of it.
    """

    PAPER_WEIGHTS = (0.03, 0.07, 0.2, 0.1, 0.15, 0.2, 0.02, 0.08, 0.1, 0.05)
    _shape = (10, 10)
    _scale = -0.3619
    _initial = 2
    _domain = ((-5, 0), (10, 15))
    _function = test_functions.Branin


class Griewank(FunctionProblem):
    """Negated Griewank, 10 x 20, with 2 initial samples per pair. Otherwise as `Branin`."""

    _shape = (10, 20)
    _scale = -0.578
    _initial = 2
    _domain = ((10, 10), (600, 600))
    _function = test_functions.Griewank


class Hartmann(FunctionProblem):
    """Negated Hartmann-3, 20 x 20, with 6 initial samples per arm. Otherwise as `Branin`."""

    _shape = (20, 20)
    _scale = -26.20
    _domain = ((0,) * 3, (1,) * 3)
    _function = partial(test_functions.Hartmann, dim=3)


class Cosine8(FunctionProblem):
    """Cosine8, 20 x 40, with 16 initial samples per arm. Otherwise as `Branin`.

    Arms 9 and 10 tie in every context.
    """

    _shape = (20, 40)
    _scale = 18.92
    _domain = ((-1,) * 8, (1,) * 8)
    _function = test_functions.Cosine8
