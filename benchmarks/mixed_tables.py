"""One study of a mixed table, beside a separate study for each combination of its levels."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import stats

from benchmarks.experiments import measure, run_parts
from benchmarks.report import markdown, publish, with_error
from botorch_crs.problems.table import RandomTable, Variates
from botorch_crs.space.distributions import sobol_points

ARMS, REGIONS, CHANNELS, EACH, WAVES = 4, 3, 2, 12, 16
COMBINATIONS = REGIONS * CHANNELS
RUNS = 200


def customers() -> pd.DataFrame:
    """Twelve contexts for each region and channel."""
    points = sobol_points([stats.uniform(20, 60), stats.uniform(0, 5)], COMBINATIONS * EACH)
    combination = np.arange(len(points)) // EACH
    return pd.DataFrame(points, columns=["age", "rate"]).assign(
        region=np.array(["north", "east", "south"])[combination // CHANNELS],
        channel=np.array(["web", "shop"])[combination % CHANNELS],
    )


class Segments(RandomTable):
    """Each arm has a smooth effect of the numbers (sd 1), an effect of the region and one of the
    channel (sd 0.5), and a smooth one of its own in each combination (sd 0.3). Noise has sd 1.5.

    Args:
        related: If False, the last effect is the only one, and has all of their variance.
        only: Keep this one combination, and just its numbers.
    """

    def __init__(self, related: bool, only: int | None = None) -> None:
        self._related, table = related, customers()
        self._rows = slice(None) if only is None else slice(only * EACH, (only + 1) * EACH)
        numbers = table[["age", "rate"]]
        self._unit = torch.tensor(((numbers - [20, 0]) / [60, 5]).to_numpy())
        contexts = table if only is None else numbers[self._rows]
        super().__init__(fresh=True, seed=0, contexts=contexts)

    def _draw(self, variates: Variates) -> tuple[torch.Tensor, torch.Tensor]:
        combination = torch.arange(len(self._unit)) // EACH
        own = sum(self._smooth(variates) * (combination == j) for j in range(COMBINATIONS))
        region = variates.normal(ARMS, REGIONS)[..., combination // CHANNELS]
        channel = variates.normal(ARMS, CHANNELS)[..., combination % CHANNELS]
        means = self._smooth(variates) + 0.5 * (region + channel) + 0.3 * own
        means = (means if self._related else math.sqrt(1.59) * own)[..., self._rows].contiguous()
        return means, torch.full_like(means, 1.5)

    def _smooth(self, variates: Variates) -> torch.Tensor:
        """Sums of waves, of variance 1 and lengthscale 0.4."""
        angle = 2.5 * variates.normal(ARMS, WAVES, 2) @ self._unit.T
        waves = (angle + 2 * math.pi * variates.uniform(ARMS, WAVES, 1)).cos()
        return waves.sum(2) * math.sqrt(2 / WAVES)


def sharing() -> None:
    """The separate studies share the budget equally. `needed` is read off their curve."""
    rows, each = [], np.array([25, 35, 50, 70, 100, 140, 200, 280, 400])
    for related in (True, False):
        frames = [measure(Segments(related, j), each, RUNS) for j in range(COMBINATIONS)]
        curve = np.mean([frame.pcs_mean for frame in frames], axis=0)
        errors = np.linalg.norm([frame.pcs_mean_se for frame in frames], axis=0) / COMBINATIONS
        joint = measure(Segments(related), [300, 600], RUNS)
        for budget, (pcs, error) in joint[["pcs_mean", "pcs_mean_se"]].iterrows():
            at = each.tolist().index(budget // COMBINATIONS)
            bands = pcs + math.hypot(error, errors[at]) * np.array([0, 1, -1])
            needed = np.exp(np.interp(bands, curve, np.log(COMBINATIONS * each)))
            ratio = budget / needed
            rows.append(
                {
                    "Levels": "related" if related else "unrelated",
                    "Samples": budget,
                    "Mean PCS, one study": with_error(pcs, error),
                    "Mean PCS, separate": with_error(curve[at], errors[at]),
                    "Samples for that PCS, one / separate": with_error(
                        ratio[0], (ratio[2] - ratio[1]) / 2, 2
                    ),
                }
            )
    publish("evidence.md", "mixed-tables", markdown(rows))


if __name__ == "__main__":
    run_parts(__doc__, {"sharing": sharing})
