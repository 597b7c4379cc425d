"""Policies for a whole population, scored on contexts that no method has simulated."""

from functools import partial
from typing import Any

import pandas as pd

from benchmarks.experiments import SEED, cell, measure, run_parts
from benchmarks.report import markdown, publish
from botorch_crs import baselines, benchmark, problems
from botorch_crs.space.distributions import sobol_points

PAGE, RUNS, START, DENSE = "evidence.md", 60, 16, 64
TRUTH = "pcs_population"


def on_sobol_points(kind: Any, size: int) -> problems.Problem:
    if kind in (problems.Linear, problems.Inventory):
        return kind(contexts=sobol_points(kind().covariates, size))
    return type(kind.__name__, (kind,), {"_shape": (kind._shape[0], size)})(continuous=True)


def with_claim(frame: pd.DataFrame, samples: int) -> str:
    return f"{cell(frame, samples, TRUTH)} ({frame.claimed_pcs_population[samples]:.3f})"


# A problem, its budgets, and its options. Each δ is the problem's own, unless one is given.
GROWING = {
    "linear": (problems.Linear, (2000, 6000), {"samples_per_step": 40}),
    "inventory": (problems.Inventory, (400, 1600), {"delta": 0.0, "samples_per_step": 4}),
    "branin": (problems.Branin, (400, 1600), {"samples_per_step": 4}),
    "hartmann": (problems.Hartmann, (400, 1600), {"samples_per_step": 4}),
    "inventory, long": (problems.Inventory, (6400,), {"delta": 0.0, "samples_per_step": 16}),
    "branin, long": (problems.Branin, (6400,), {"samples_per_step": 16}),
    "hartmann, long": (problems.Hartmann, (6400,), {"samples_per_step": 16}),
}


def adding() -> None:
    rows = []
    for kind, budgets, options in GROWING.values():
        run = partial(measure, budgets=budgets, runs=RUNS, **options)
        fixed = {size: run(on_sobol_points(kind, size)) for size in (START, DENSE)}
        added = run(on_sobol_points(kind, START), pcs_measure="population", claims=True)
        for samples in budgets:
            row = {"Problem": kind.__name__, "Samples": f"{samples:,}"}
            row["PCS, adding (claimed)"] = with_claim(added, samples)
            row |= {f"PCS, {size} fixed": cell(fixed[size], samples, TRUTH) for size in fixed}
            row["Regret, adding"] = cell(added, samples, "regret_population")
            row |= {
                f"Regret, {n} fixed": cell(fixed[n], samples, "regret_population") for n in fixed
            }
            rows.append(row)
    publish(PAGE, "population-adding", markdown(rows))


def stop_row(problem: problems.Problem, cap: int, **options: Any) -> dict[str, str]:
    frame = measure(
        problem, [cap], RUNS, target_pcs=0.95, pcs_measure="population", claims=True, **options
    )
    return {
        "Stopped": f"{frame.stopped[cap]:.0%}",
        "Samples": cell(frame, cap, "used", 0),
        "PCS (claimed)": with_claim(frame, cap),
    }


def stopping() -> None:
    rows = [
        {"Problem": kind.__name__, "δ": delta}
        | stop_row(on_sobol_points(kind, START), 4000, delta=delta, samples_per_step=4)
        for kind, delta in ((problems.Branin, 0.5), (problems.Hartmann, 3.0))
    ]
    publish(PAGE, "population-stopping", markdown(rows))


def beside_guarantees(name: str) -> None:
    """Each method has its own design and its own rule to stop."""
    kind, n0, cap, step = (problems.Linear, 50, 40_000, 40)
    theirs = kind()
    if name == "inventory":
        kind, n0, cap, step = problems.Inventory, 9, 4000, 1
        theirs = kind(baselines.latin_hypercube_design(kind().covariates, 5, seed=SEED))
    rows = [
        {"Method": "`Study`"} | stop_row(on_sobol_points(kind, START), cap, samples_per_step=step)
    ]
    procedures = [
        baselines.RSCC(theirs.delta, n0=n0),
        baselines.FDHet(theirs.delta, n0=n0, covariates=theirs.covariates),
    ]
    table = benchmark.compare(theirs, procedures, budget=cap, replications=RUNS, seed=SEED)
    for row, method in table.method.items():
        samples, pcs = cell(table, row, "samples", 0), cell(table, row, TRUTH)
        rows.append({"Method": method, "Stopped": "100%", "Samples": samples, "PCS (claimed)": pcs})
    publish(PAGE, f"baselines-{name}", markdown(rows))


PARTS = {
    "adding": adding,
    "stopping": stopping,
    **{name: partial(beside_guarantees, name) for name in ("linear", "inventory")},
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
