"""What the scripts that measure PCS share."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import botorch_crs as crs
from benchmarks.release import as_released
from benchmarks.report import DOCS, with_error

SEED = 2
"""Defaults were settled on seed 1. Every reported figure uses other instances and noise."""

FRESH_SEED = 3
"""For the one model and its confidence: the misses that they were to mend were seen on `SEED`."""

RULES = {
    "Equal": "equal",
    "C-OCBA": "c-ocba",
    "DSCO": "dsco",
    "TTTS-C": "ttts-c",
    "GP-C-OCBA": "gp-c-ocba",
    "IKG": "ikg",
    "LEVI": "levi",
    "KG*": "kg-star",
    "auto": "auto",
}
INITIAL_SAMPLES = {"Branin": 200, "Griewank": 400, "Hartmann": 120, "Cosine8": 320}


def measure(problem: crs.problems.Problem, budgets: Any, runs: int, **options: Any) -> pd.DataFrame:
    """`replicate` at some budgets, indexed by them."""
    size = {"budget": max(budgets), "checkpoints": budgets, "replications": runs}
    frame = crs.benchmark.replicate(problem, **size, **{"seed": SEED} | options)
    return frame.set_index("samples", drop=False)


def measure_release(name: str, budgets: Any, runs: int, **options: Any) -> pd.DataFrame:
    """`measure` on `FRESH_SEED` with release 0.1, for one of `families.PROBLEMS`."""
    size = {"budget": max(budgets), "checkpoints": list(budgets), "replications": runs}
    return as_released(name, seed=FRESH_SEED, **size, **options)


def cell(frame: pd.DataFrame, samples: int, column: str = "pcs_mean", digits: int = 3) -> str:
    """One figure of a frame, with its standard error."""
    return with_error(frame.loc[samples, column], frame.loc[samples, f"{column}_se"], digits)


def beside_claim(frame: pd.DataFrame, samples: int) -> str:
    """The observed mean PCS, and in brackets what the posterior claimed."""
    return f"{cell(frame, samples)} ({frame.claimed_pcs_mean[samples]:.3f})"


def save(figure: Any, name: str) -> None:
    """Write a picture into the docs."""
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def run_parts(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--part", choices=parts, action="append", help="by default, all of them")
    for name in parser.parse_args().part or parts:
        parts[name]()
