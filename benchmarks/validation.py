"""How often the intervals of `Result.validate` hold the truth."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import botorch_crs as crs
from benchmarks.report import markdown, publish

RUNS = 1000
MEANS = np.array([[0.3, 0.2, 0.1], [0.1, 0.25, 0.3], [0.2, 0.1, 0.15]])
WEIGHTS = np.array([0.5, 0.3, 0.2])
OUTCOMES = {
    "normal": lambda mean, shock: mean + shock,
    "log-normal": lambda mean, shock: mean * np.exp(shock - 0.5),
    "0/1": lambda mean, shock: (stats.norm.cdf(shock) < mean) * 1.0,
}


def simulate(outcome: Callable, arm: int, context: int, rng: np.random.Generator, size: int):
    shocks = rng.standard_normal((4, size))
    return outcome(MEANS[arm, context], 0.8 * shocks[3] + 0.6 * shocks[arm])


def coverage(kind: str, samples: int, runs: int) -> np.ndarray:
    """Of the policy's interval, the three arms' and the gain's."""
    study = crs.Study(crs.Space(3, 3, WEIGHTS), noise_variance=1.0)
    for pair in np.ndindex(3, 3):
        study.add(*pair, MEANS[pair])
    singles, best = MEANS @ WEIGHTS, MEANS.max(axis=0) @ WEIGHTS
    truth = [best, *singles, best - singles.max()]
    check = partial(study.result().validate, partial(simulate, OUTCOMES[kind]), vectorized=True)
    tables = (check(samples, seed=seed) for seed in range(runs))
    return np.mean([(table.low <= truth) & (truth <= table.high) for table in tables], axis=0)


def main() -> None:
    rows = []
    for kind in OUTCOMES:
        for samples in (30, 300):
            policy, *arms, gain = (f"{x:.3f}" for x in coverage(kind, samples, RUNS))
            row = {"Outcomes": kind, "`samples`": samples, "Policy": policy}
            rows.append(row | {"Arms": ", ".join(arms), "Gain": gain})
    publish("evidence.md", "validation", markdown(rows))


if __name__ == "__main__":
    main()
