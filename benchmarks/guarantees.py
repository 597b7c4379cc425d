"""Macro-replications of a frequentist procedure, scored on contexts that it never simulated."""

import argparse
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.report import with_error
from botorch_crs import Space
from botorch_crs._utils.seeds import derive
from botorch_crs.baselines import RSCC, FDHet, FDHom
from botorch_crs.problems.inventory import Inventory
from botorch_crs.problems.linear import Linear
from botorch_crs.space.distributions import sobol_points

POOL, TEST_POINTS = 2**16, 512


class Estimate(NamedTuple):
    """A mean over runs and its standard error."""

    value: float
    error: float

    def beside(self, printed: float, digits: int = 0) -> str:
        """This figure, then the printed one in brackets."""
        return f"{with_error(*self, digits)} ({printed:,})"


@dataclass(frozen=True)
class Scores:
    """Samples per run, and the chance of a good arm over the covariates and at the far corner."""

    runs: int
    samples: Estimate
    pcs_mean: Estimate
    pcs_corner: Estimate


def read_scale(description: str | None) -> float:
    """The command line's multiple of the default number of runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    return parser.parse_args().scale


def score(
    label: str,
    procedure: RSCC | FDHet | FDHom,
    problem: Inventory | Linear,
    runs: float,
    design: Callable[[int], np.ndarray] | None = None,
) -> Scores:
    """Run `procedure` with seeds fixed by `label`, on a fresh `design(seed)` if one is given."""
    pool = problem.covariates
    pool = torch.as_tensor(sobol_points(pool, POOL) if isinstance(pool, list) else pool[:POOL])
    corner = pool.new_ones(1, pool.shape[1])
    # Each run is scored on the next slice of the pool, and last on the corner.
    tests = [torch.cat([part, corner]) for part in pool.split(TEST_POINTS)]
    # The margin keeps a gap of exactly delta wrong, whichever way it was rounded.
    good = [m.amax(0) - m < problem.delta * (1 - 1e-9) for m in map(problem.mean_at, tests)]

    rows = []
    for run in range(max(2, round(runs))):
        seed, test = derive(zlib.crc32(label.encode()), run), run % len(tests)
        space = problem.space if design is None else Space(problem.space.arms, design(seed))
        result = procedure.run(problem.simulate, space, seed=seed, vectorized=True, progress=False)
        right = good[test].gather(0, result.policy.indices(tests[test])[None])[0].numpy()
        rows.append((int(result.counts.sum()), right[:-1].mean(), right[-1]))
    errors = np.std(rows, axis=0, ddof=1) / math.sqrt(len(rows))
    return Scores(len(rows), *map(Estimate, np.mean(rows, axis=0), errors))


def verdict(**checks: tuple[Estimate, float, float]) -> str:
    """Which of some (estimate, reference, tolerance) triples are out of tolerance."""
    missed = [
        name
        for name, (estimate, reference, tolerance) in checks.items()
        if abs(estimate.value - reference) > tolerance
    ]
    return f"no: {', '.join(missed)}" if missed else "yes"
