"""Small problems whose means are awkward for a GP."""

import numpy as np
import torch

from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems.table import RandomTable


class Waves(RandomTable):
    """Each arm's means are a wave along a line, and its noise is its own on any seed.

    Args:
        roughness: The standard deviation of each pair's own deviation from the wave.
    """

    def __init__(self, arms=4, contexts=8, noise=1.0, roughness=0.0) -> None:
        self._shape = arms, contexts
        self._deviation = noise
        self._roughness = roughness
        self._x = torch.linspace(0, 1, contexts, dtype=torch.float64)
        super().__init__(fresh=True, seed=0, contexts=self._x.numpy())

    def _draw(self, variates):
        phase = variates.uniform(self._shape[0], 1, high=2 * np.pi)
        means = (4 * self._x + phase).sin() + self._roughness * variates.normal(*self._shape)
        return self._bent(means, torch.full_like(means, self._deviation), variates)

    def _bent(self, means, deviation, variates):
        return means, deviation

    def _normal(self, index, keys):
        return torch.special.ndtri(uniform(derive(keys, index[1])))

    def outcomes(self, instances, index, keys):
        deviation = instances.noise_variance[index].sqrt()
        return instances.means[index] + deviation * self._normal(index, keys)


class Saturating(Waves):
    """One pair in six is five times as noisy as the rest, and as far from its wave."""

    def _bent(self, means, deviation, variates):
        loud = variates.uniform(*self._shape) < 1 / 6
        deviation = deviation * (1 + 4 * loud)
        return means + loud * deviation * variates.normal(*self._shape), deviation


class Growing(Waves):
    """Means and noise grow a hundredfold along the line."""

    def _bent(self, means, deviation, variates):
        return means * 100**self._x, deviation * 100**self._x


class PoorArm(Waves):
    """The first arm is far worse, on a scale a hundred times the others'."""

    def _bent(self, means, deviation, variates):
        poor = torch.arange(self._shape[0])[:, None] == 0
        return (100 * means - 1000).where(poor, means), deviation * (1 + 99 * poor)


class IdleArms(Waves):
    """Half of the arms do nothing, and always return 0."""

    def _bent(self, means, deviation, variates):
        works = torch.arange(self._shape[0])[:, None] % 2
        return means * works, deviation * works


class Penalised(Waves):
    """The best arm breaks down in the last third of the contexts, and returns about −10,000."""

    def _bent(self, means, deviation, variates):
        fragile = torch.arange(self._shape[0])[:, None] == 0
        return means + fragile * (1 - 10_000 * (self._x > 2 / 3)), deviation


class Faulty(Waves):
    """A fault of the measurement, which is no part of the mean, adds `size` to a few samples."""

    def __init__(self, chance, size, **options) -> None:
        self._chance = chance
        self._size = size
        super().__init__(**options)

    def outcomes(self, instances, index, keys):
        fault = uniform(derive(derive(keys, index[1]), 0)) < self._chance
        return super().outcomes(instances, index, keys) + self._size * fault


class Rounded(Waves):
    """Outcomes are 0 or 1, so replicates often agree."""

    def _bent(self, means, deviation, variates):
        chance = (2 * means - 1.5).sigmoid()
        return chance, (chance * (1 - chance)).sqrt()

    def outcomes(self, instances, index, keys):
        return (uniform(derive(keys, index[1])) < instances.means[index]).double()


class SmallUnits(Waves):
    """Outcomes are thousandths."""

    def _bent(self, means, deviation, variates):
        return means / 1000, deviation / 1000
