"""A run of the scoreboard with some heuristics off. Spawned workers import it from here."""

from typing import NamedTuple

import pandas as pd
import torch

from benchmarks.heuristics import HEURISTICS, NEEDS, switched_off
from benchmarks.scoreboard import measure


class Trial(NamedTuple):
    """A run on a problem, without some heuristics."""

    problem: str
    without: tuple[str, ...] = ()

    @classmethod
    def read(cls, text: str) -> "Trial":
        names, _, problem = text.partition("@")
        without = tuple(names.split("+"))
        own_problems = [HEURISTICS[name].problem for name in without]
        return cls(problem or own_problems[0], without)


def run(trial: Trial, seed: int) -> pd.DataFrame:
    torch.set_num_threads(1)
    row = NEEDS[trial.problem]
    with switched_off(trial.without):
        return measure(row, seed, stop=row.most_samples > 0, baselines=False)
