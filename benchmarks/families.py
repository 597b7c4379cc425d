"""The problems of the evidence page, by name. They use only what release 0.1 has too."""

from functools import partial

import numpy as np
import torch
from scipy import stats

from botorch_crs import Space, problems
from botorch_crs.problems.table import RandomTable


class RareEvents(problems.Stress):
    """Nine tenths of the noise's variance is a loss that one sample in fifty meets."""

    def _noise(self, normal):
        event = 1.0 * (abs(normal) < stats.norm.ppf(0.51))
        return 0.1**0.5 * normal - 0.9**0.5 * (event - 0.02) / 0.14


class Pricing(RandomTable):
    """Seven prices in 24 markets, which differ thirtyfold in size, and in what people will pay.

    Each instance has its own willingness to pay. The noise is that of a count of sales, and skewed.
    """

    def __init__(self) -> None:
        self._markets = torch.tensor(_sobol(2, 32)[:24])
        super().__init__(fresh=True, seed=0, contexts=self._markets.numpy())

    def _draw(self, variates):
        size, income = self._markets.T
        wave = (
            variates.uniform(1, 1, low=2, high=7) * (size + income) + 6 * variates.uniform(1, 1)
        ).sin()
        willing = 6 + variates.uniform(1, 1, low=3, high=8) * income + wave
        price = torch.arange(4.0, 11.0, dtype=torch.float64)[:, None]
        sales = (
            10
            * 30**size
            * torch.sigmoid((willing - price) / variates.uniform(1, 1, low=0.7, high=2))
        )
        return price * sales, price * sales.sqrt()

    def _noise(self, normal):
        return (normal + 0.15 * (normal**2 - 1)) / 1.045**0.5


class Solvers(RandomTable):
    """Five unrelated solvers on 14 sizes of input. Each takes a time to start, and then one that
    grows as a power of the size. Times are log-normal, and the outcome is their negative."""

    def __init__(self) -> None:
        super().__init__(fresh=True, seed=0, contexts=np.linspace(1, 14, 14))

    def _draw(self, variates):
        size, power = (
            torch.arange(1.0, 15.0, dtype=torch.float64),
            variates.uniform(5, 1, low=0.7, high=2.2),
        )
        start = 12 * (2.4 - power) * (0.3 * variates.normal(5, 1)).exp()
        time = start + 15 * (0.3 * variates.normal(5, 1)).exp() * (size / 5) ** power
        return -time, 0.35 * time

    def _noise(self, normal):
        return (1 - np.e ** (0.5 * normal - 0.125)) / np.expm1(0.25) ** 0.5


def dosing() -> problems.Problem:
    """Six doses for 16 patients of different weight and clearance. A response is worth 1, and
    toxicity costs 1, so an outcome is −1, 0 or 1."""
    doses, patients = [10, 20, 35, 55, 80, 120], [45, 0.5] + _sobol(2, 16) * [70, 1.5]

    def chances(dose, patient):
        exposure = dose / (patient[0] / 70 * patient[1])
        return exposure**2 / (exposure**2 + 25**2), exposure**3 / (exposure**3 + 90**3)

    def simulate(dose, patient, rng):
        response, toxicity = rng.random(2) < chances(dose, patient)
        return float(response) - float(toxicity)

    means = [[np.subtract(*chances(dose, patient)) for patient in patients] for dose in doses]
    return problems.Problem(Space(doses, patients), simulate, means)


def epidemic(people: int = 50) -> problems.Problem:
    """The cases of a Reed-Frost outbreak, which may die out, plus the cost of fewer contacts."""
    cuts, reproduction = np.linspace(0, 0.75, 6), np.linspace(1.0, 3.7, 10)
    sizes = np.array([[_final_sizes(people, r * (1 - cut)) for r in reproduction] for cut in cuts])
    cost, cdf = 45 * cuts**2, sizes.cumsum(-1)

    def simulate(arm, context, rng):
        return cost[arm] + np.searchsorted(cdf[arm, round((context - 1) / 0.3)], rng.random())

    means = cost[:, None] + sizes @ np.arange(people + 1)
    return problems.Problem(Space(6, reproduction), simulate, means, direction="minimize")


def _final_sizes(people: int, reproduction: float) -> np.ndarray:
    """The distribution of the further cases that three infectious people cause."""
    chance, sizes = np.zeros((people + 1, people + 1)), np.zeros(people + 1)
    chance[people, 3], counts = 1.0, np.arange(people + 1)  # By the susceptible and the infectious.
    risk = -np.expm1(-reproduction / people * counts[1:])
    for left in range(people, -1, -1):
        new = counts[: left + 1]
        reached = chance[left, 1:] @ stats.binom.pmf(new, left, risk[:, None])
        sizes[people - left] = reached[0]
        chance[left - new[1:], new[1:]] += reached[1:]
    return sizes


def inventory(size: int) -> problems.Problem:
    """The inventory problem on `size` Sobol contexts."""
    return problems.Inventory(stats.norm(195, 40).ppf(_sobol(2, size)))


def bowl() -> problems.Problem:
    """Four doses and 256 contexts. The best dose follows the context, whose own effect is large."""
    x, dose = _sobol(2, 256), np.linspace(0, 1, 4)[:, None]
    means = 10 * np.sin(2 * x[:, 0]) + 5 * x[:, 1] - 12 * (dose - x.mean(1)) ** 2
    return problems.TableProblem(means, 1.0, x)


def _sobol(width: int, size: int) -> np.ndarray:
    return stats.qmc.Sobol(width, seed=0).random(size)


PROBLEMS = {
    **{kind: partial(problems.Stress, kind) for kind in problems.Stress.KINDS},
    **{
        f"{kind}, as categories": partial(problems.Stress, kind, categorical=True)
        for kind in problems.Stress.KINDS
    },
    "rare events": RareEvents,
    "Pricing": Pricing,
    "Epidemic": epidemic,
    "Solvers": Solvers,
    "Dosing": dosing,
    "Staffing": problems.Staffing,
    "Branin": problems.Branin,
    "Griewank": problems.Griewank,
    "Hartmann": problems.Hartmann,
    "Cosine8": partial(problems.Cosine8, arm_features=False),
    "Linear": problems.Linear,
    "Inventory": partial(inventory, 32),
    "Inventory, 256 contexts": partial(inventory, 256),
    "bowl, 256 contexts": bowl,
    "DSCO, Example 1": problems.DSCOExample1,
    "DSCO, Example 2": problems.DSCOExample2,
    "TTTS-C, known variance": problems.TTTSCKnownVariance,
}
