"""Small problems whose noise is hard to estimate."""

import numpy as np
import torch
from torch import Tensor

from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.problems.table import RandomTable


def _normal(keys: Tensor) -> Tensor:
    return torch.special.ndtri(uniform(keys))


def _contexts(count: int, on_a_line: bool) -> np.ndarray | None:
    return np.linspace(0, 1, count) if on_a_line else None


class Unrelated(RandomTable):
    """Standard normal means, with normal noise.

    Args:
        noise: The range of the pairs' standard deviations, which are log-uniform.
        growth: The factor by which means and noise grow from the first context to the last.
    """

    def __init__(self, arms=4, contexts=6, noise=(1.0, 1.0), growth=1.0, on_a_line=False) -> None:
        self._shape = arms, contexts
        self._noise_range = np.log(noise)
        self._scale = growth ** torch.linspace(0, 1, contexts, dtype=torch.float64)
        super().__init__(fresh=True, seed=0, contexts=_contexts(contexts, on_a_line))

    def _draw(self, variates):
        low, high = self._noise_range
        means = variates.normal(*self._shape)
        deviation = variates.uniform(*self._shape, low=low, high=high).exp()
        return means * self._scale, deviation * self._scale


class Glitches(Unrelated):
    """One measurement in 300 has twelve times the usual error."""

    def outcomes(self, instances, index, keys):
        error = super().outcomes(instances, index, keys) - instances.means[index]
        glitch = uniform(derive(keys, 0)) < 1 / 300
        return instances.means[index] + error.where(~glitch, 12 * error)


class FarApart(Unrelated):
    """The arms differ by ten times as much as an arm's contexts do."""

    def _draw(self, variates):
        means, deviation = super()._draw(variates)
        return means + 10 * variates.normal(self._shape[0], 1), deviation


class Alike(Unrelated):
    """On one stream, the noise of arms j and k has the correlation `rho` ** |j − k|."""

    def __init__(self, arms, contexts, noise, rho=0.9) -> None:
        self._rho = rho
        super().__init__(arms, contexts, noise)

    def outcomes(self, instances, index, keys):
        noise = _normal(derive(keys, 0))
        for arm in range(1, self._shape[0]):
            own = (1 - self._rho**2) ** 0.5 * _normal(derive(keys, arm))
            noise = (self._rho * noise + own).where(index[1] >= arm, noise)
        return instances.means[index] + instances.noise_variance[index].sqrt() * noise


class Failures(RandomTable):
    """Designs that cost more fail less often. On one stream, the arms meet the same hazard.

    Args:
        chance: The typical chance that the cheapest design fails.
        jitter: The standard deviation of the other costs, which a stream's arms share.
        loss: What a failure costs.
    """

    def __init__(self, arms=3, contexts=4, chance=0.1, jitter=0.0, loss=100.0) -> None:
        self._shape = arms, contexts
        self._chance = chance
        self._jitter = jitter
        self._loss = loss
        self._care = torch.linspace(0, 1, arms, dtype=torch.float64)
        self._price = 0.75 * chance * loss * self._care
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates):
        luck = variates.uniform(*self._shape, low=0.2, high=1.8)
        chance = self._chance * luck * (1 - 0.75 * self._care[:, None])
        variance = self._loss**2 * chance * (1 - chance) + self._jitter**2
        return -self._price[:, None] - self._loss * chance, variance.sqrt()

    def outcomes(self, instances, index, keys):
        price = self._price[index[1]]
        fails = uniform(keys) < (-instances.means[index] - price) / self._loss
        return self._jitter * _normal(derive(keys, 0)) - price - self._loss * fails


class Payouts(RandomTable):
    """Two arms that pay on 2% to 8% of the samples, one ever more often along 30 contexts and the
    other ever less. A payout is exponential with a mean of 5, and there is a faint jitter."""

    _SIZE = 5.0
    _JITTER = 0.01

    def __init__(self) -> None:
        super().__init__(fresh=False, seed=0, contexts=np.linspace(0, 1, 30))

    def _draw(self, variates):
        rising = torch.linspace(0.02, 0.08, 30, dtype=torch.float64)
        chance = torch.stack([rising, rising.flip(0)])[None]
        variance = self._SIZE**2 * chance * (2 - chance) + self._JITTER**2
        return self._SIZE * chance, variance.sqrt()

    def outcomes(self, instances, index, keys):
        own = derive(keys, index[1])
        pays = self._SIZE * uniform(own) < instances.means[index]
        payout = -self._SIZE * uniform(derive(own, 0)).log()
        return pays * payout + self._JITTER * _normal(derive(own, 1))


class Deliveries(RandomTable):
    """Two carriers on two routes. A parcel is worth 10,000, unless it is lost, as up to 6% are."""

    _WORTH = 1e4

    def __init__(self) -> None:
        super().__init__(fresh=True, seed=0)

    def _draw(self, variates):
        chance = variates.uniform(2, 2, high=0.06)
        return self._WORTH * (1 - chance), self._WORTH * (chance * (1 - chance)).sqrt()

    def outcomes(self, instances, index, keys):
        arrives = self._WORTH * uniform(keys) < instances.means[index]
        return self._WORTH * arrives.to(instances.means)


class Newsvendor(RandomTable):
    """Five stocks in four markets with normal demand. On one stream, two stocks differ in profit
    by a constant unless the demand exceeds the smaller."""

    _STOCKS = torch.arange(70.0, 131.0, 15.0, dtype=torch.float64)
    _DEVIATION = 25.0

    def __init__(self) -> None:
        super().__init__(fresh=False, seed=0)

    @property
    def _demands(self) -> Tensor:
        return self._STOCKS.new_tensor([80.0, 94.0, 106.0, 120.0])

    def _draw(self, variates):
        z = (self._STOCKS[:, None] - self._demands) / self._DEVIATION
        below = torch.special.ndtr(z)
        density = (-z.square() / 2).exp() / (2 * np.pi) ** 0.5
        unsold = z * below + density
        variance = (z.square() + 1) * below + z * density - unsold.square()
        means = self._STOCKS[:, None] - 2 * self._DEVIATION * unsold
        return means[None], 2 * self._DEVIATION * variance.sqrt()[None]

    def outcomes(self, instances, index, keys):
        stock = self._STOCKS[index[1]]
        demand = self._demands[index[2]] + self._DEVIATION * _normal(keys)
        return 2 * demand.minimum(stock) - stock


class Mishaps(Unrelated):
    """A run returns a number that is its pair's own, but one in twenty then loses 5."""

    _CHANCE = 0.05

    def __init__(self) -> None:
        super().__init__(4, 16, on_a_line=True)

    def outcomes(self, instances, index, keys):
        unlucky = (uniform(keys) < self._CHANCE).to(instances.means)
        return instances.means[index] - 5 * (unlucky - self._CHANCE)
