"""Small problems with ties, near-ties and exact values, which trap a rule or flatter a stop."""

import numpy as np
import torch

from benchmarks.heuristics.noisy_problems import Unrelated
from botorch_crs import Space
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems import Problem
from botorch_crs.problems.table import RandomTable


class Coins(RandomTable):
    """Outcomes of 0 or 1, so that sample means often tie. In the first context all are 0."""

    def __init__(self, arms=4, contexts=4) -> None:
        self._shape = arms, contexts
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates):
        chance = variates.uniform(*self._shape)
        chance[..., 0] = 0
        return chance, (chance * (1 - chance)).sqrt()

    def outcomes(self, instances, index, keys):
        return (uniform(keys) < instances.means[index]).double()


class StatusQuo(Unrelated):
    """The first arm changes nothing: it returns exactly 0."""

    def _draw(self, variates):
        means, deviation = super()._draw(variates)
        means[:, 0] = 0
        deviation[:, 0] = 0
        return means, deviation


class NarrowLead(Unrelated):
    """In every context one arm leads all the others, by 1."""

    def _draw(self, variates):
        means, deviation = super()._draw(variates)
        return (means == means.amax(-2, keepdim=True)).double(), deviation


class Smooth(Unrelated):
    """Each arm is a wave along the contexts."""

    def _draw(self, variates):
        means, deviation = super()._draw(variates)
        x = torch.linspace(0, 3, self._shape[1], dtype=torch.float64)
        return means[..., :1] * x.sin() + means[..., 1:2] * x.cos(), deviation


class Customers(Problem):
    """A population of 32 on a line, for all of whom the first arm leads the others by 1."""

    def __init__(self, arms, contexts, noise) -> None:
        self._deviation = noise
        space = Space.from_population(arms, np.linspace(0, 1, 32)[:, None], size=contexts)
        super().__init__(space, None, lambda arm, _: float(arm == 0))

    def simulate(self, arm, context, rng):
        return rng.normal(arm == 0, self._deviation)

    def outcomes(self, instances, index, keys):
        noise = torch.special.ndtri(uniform(derive(keys, index[1])))
        return instances.means[index] + self._deviation * noise
