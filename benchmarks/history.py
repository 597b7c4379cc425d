"""Loading a long history outside the space, and how near its approximation comes to the truth."""

import time
from functools import partial

import numpy as np
import pandas as pd

import botorch_crs as crs
from benchmarks.report import markdown, publish
from benchmarks.scale import in_own_process

ARMS = 5


def customers(rng: np.random.Generator, size: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "region": rng.choice(["north", "east", "south"], size),
            "age": rng.uniform(20, 80, size),
            "spend": rng.lognormal(3, 1.5, size),
        }
    )


def mean(arm: np.ndarray | int, rows: pd.DataFrame) -> np.ndarray:
    shift = 0.5 * (rows.region == "east") * np.cos(arm)
    return (
        np.sin(arm + rows.age / 15) + 0.2 * np.log(rows.spend) * np.cos(2 * arm) + shift
    ).to_numpy()


def load(size: int, model: str) -> tuple[float, float]:
    """The seconds up to the first result, and the regret on fresh customers. Noise has sd 1."""
    rng = np.random.default_rng(0)
    rows, arms, fresh = customers(rng, size), rng.integers(ARMS, size=size), customers(rng, 2000)
    study = crs.Study(crs.Space.from_population(ARMS, fresh), model=model, seed=0)
    history = rows.assign(arm=arms, value=mean(arms, rows) + rng.normal(size=size))
    start = time.process_time()
    study.add_frame(history)
    policy = study.result().policy
    seconds = time.process_time() - start
    best = np.max([mean(arm, fresh) for arm in range(ARMS)], axis=0)
    return seconds, float((best - mean(np.array(policy(fresh)), fresh)).mean())


def main() -> None:
    rows = []
    for model in ("gp", "shared"):
        for size in (1000, 10_000, 100_000):
            (seconds, regret), peak = in_own_process(partial(load, size, model))
            row = {"Model": f'`"{model}"`', "Rows": f"{size:,}", "Time (s)": f"{seconds:.0f}"}
            rows.append(row | {"Peak memory (GB)": f"{peak:.2f}", "Regret": f"{regret:.4f}"})
    publish("performance.md", "history", markdown(rows))


if __name__ == "__main__":
    main()
