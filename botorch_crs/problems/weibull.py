"""The life-testing experiment of the TTTS-C paper."""

from functools import partial

import numpy as np
from torch import Tensor

from botorch_crs._utils.seeds import uniform
from botorch_crs.models import CensoredWeibull
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.problems.table import Variates
from botorch_crs.space import Space

_TAU = 120.0


class TTTSCWeibull(Problem):
    """The most durable of 4 processes in each of 5 cost ranges (Shi, Peng and Zhang).

    Lifetimes are Weibull, with mean U(90, 110) and shape U(2, 4), and a test ends at time 120. The
    paper does not say how its 20 processes are divided; here they are divided evenly. `settings`
    holds its model, with a prior uniform on [0, 200] x [0, 10], and 10 initial samples per pair.

    Args:
        seed: The number of the instance, which all replications share.

    Attributes:
        shapes: The true shapes, `K x C`.
    """

    def __init__(self, *, seed: int = 0) -> None:
        variates = Variates.of_instance(seed)
        super().__init__(Space(4, 5), None, variates.uniform(4, 5, low=90, high=110)[0])
        self.shapes = variates.uniform(4, 5, low=2, high=4)[0]
        self._scales = self.means / (1 + 1 / self.shapes).lgamma().exp()
        model = partial(CensoredWeibull, tau=_TAU, mean_bounds=(0, 200), shape_bounds=(0, 10))
        self.settings = {"model": model, "initial": 10}

    def simulate(self, arm: Label, context: Label, rng: np.random.Generator) -> float:
        """A lifetime, or 120 if the unit outlasts the test."""
        pair = self.space.arm_index(arm), self.space.context_index(context)
        return min(self._scales[pair].item() * rng.weibull(self.shapes[pair].item()), _TAU)

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> Tensor:
        _, arms, contexts = index
        scale = self._scales.to(keys.device)[arms, contexts]
        shape = self.shapes.to(keys.device)[arms, contexts]
        return (scale * (-uniform(keys).log()) ** (1 / shape)).clamp_max(_TAU)
