"""What heeding prices saves, at equal money."""

import numpy as np
import pandas as pd
import torch

import botorch_crs as crs
from benchmarks.report import markdown, publish, with_error
from benchmarks.scoreboard import SEED
from benchmarks.scoreboard_problems import PROBLEMS

_PROBLEMS = ("rough", "rare-losses", "specialists", "restocking", "growing-scale", "epidemic")
_RUNS = 60


class IgnoringRule(crs.DoubtReduction):
    uses_prices = False


class IgnoringModel(crs.SharedGP):
    def take_prices(self, prices: torch.Tensor) -> None:
        pass


def saving(name: str) -> dict[str, str]:
    """Prices from 1 to 100, evenly in their logs and in a random order. The money is what the
    scoreboard's budget costs at their mean."""
    row = PROBLEMS[name]
    problem = row.problem()
    prices = np.random.default_rng(SEED).permutation(np.geomspace(1, 100, len(problem.space.arms)))
    money = row.budget * prices.mean()
    ignoring = {"model": IgnoringModel, "acquisition": IgnoringRule}
    options = {
        "sample_cost": prices,
        "delta": 0.0,
        "common_random_numbers": row.options.get("common_random_numbers", False),
        "samples_per_step": 2,
        "replications": _RUNS,
        "seed": SEED,
        "each": True,
    }
    compare = crs.benchmark.compare
    heeded = compare(problem, [{"model": "shared"}], cost_budget=money, **options)
    ignored = compare(
        problem, {"": ignoring}, cost_budget=2 * money, checkpoints=[money, 2 * money], **options
    )
    once, twice = (x.regret.reset_index(drop=True) for _, x in ignored.groupby("cost"))
    unit = once.mean()

    def shown(regret: pd.Series) -> str:
        return with_error(regret.mean() / unit, regret.sem() / unit, 2)

    return {
        "Problem": name,
        "Heeding them": shown(heeded.regret),
        "Its difference from ignoring them": shown(heeded.regret - once),
        "Ignoring them, with twice the money": shown(twice),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    publish("evidence.md", "prices", markdown(map(saving, _PROBLEMS)))
