"""Whether the posterior's claims come true, and what a guarantee costs beside them."""

from functools import partial

import numpy as np
import torch

import botorch_crs as crs
from benchmarks import guarantees
from benchmarks.experiments import SEED, beside_claim, cell, measure, run_parts
from benchmarks.report import markdown, publish, with_error
from botorch_crs import baselines, problems
from botorch_crs.designs import sobol_points
from botorch_crs.seeds import derive

PAGE, RUNS = "evidence.md", 200
# A family, the budgets at which to compare claims, and the delta and the cap for stopping.
FAMILIES = {
    **{
        kind: (problems.Stress(kind), (150, 400, 1000), 0.5, 4000) for kind in problems.Stress.KINDS
    },
    "skewed, as categories": (
        problems.Stress("skewed", categorical=True),
        (150, 400, 1000),
        0.5,
        4000,
    ),
    "DSCO, Example 1": (problems.DSCOExample1(), (1000, 2000, 2800), 3.0, 8000),
    "DSCO, Example 2": (problems.DSCOExample2(), (5000, 6000, 7000), 2.0, 8000),
}


def claims() -> None:
    rows = []
    for label, (problem, budgets, _, _) in FAMILIES.items():
        frame = measure(problem, budgets, RUNS, claims=True)
        row = {"Family": label, "Samples": " / ".join(f"{n:,}" for n in budgets)}
        for name, n in zip(("Early", "Middle", "Late"), budgets, strict=True):
            row[name] = beside_claim(frame, n)
        rows.append(row)
    publish(PAGE, "claims", markdown(rows))


def stopping() -> None:
    rows = []
    for label, (problem, _, delta, cap) in FAMILIES.items():
        frame = measure(problem, [cap], RUNS, delta=delta, target_pcs=0.95)
        rows.append(
            {
                "Family": label,
                "δ": delta,
                "Stopped": f"{frame.stopped[cap]:.0%}",
                "Samples": cell(frame, cap, "used", 0),
                "Right, of those stopped": cell(frame, cap, "stopped_right"),
            }
        )
    publish(PAGE, "stopping-joint", markdown(rows))


def good_selection(
    problem: problems.Linear | problems.Inventory, budgets: list[int], step: int, **options: object
) -> np.ndarray:
    """Each run's expected PGS at each budget, on contexts that were never simulated."""
    tests = torch.as_tensor(sobol_points(problem.covariates, 512, seed=1))
    means = problem.mean_at(tests)
    good = means.amax(0) - means < problem.delta * (1 - 1e-9)
    space = crs.Space.from_distribution(
        problem.space.arms, problem.covariates, 16, arm_features=problem.space.arm_features
    )
    scores = np.zeros((RUNS, len(budgets)))
    for run in range(RUNS):
        study, used = crs.Study(space, seed=derive(SEED, run), **options), 0
        for column, budget in enumerate(budgets):
            while used < budget:
                trial = study.ask()
                values = problem.simulate(
                    trial.arm, trial.context, np.random.default_rng(trial.seed), step
                )
                study.tell(trial, values[0])
                study.add(trial.arm, trial.context, values[1:])
                used += step
            scores[run, column] = (
                good.gather(0, study.result().policy.indices(tests)[None]).double().mean()
            )
    return scores


def beside_baselines(name: str) -> None:
    if name == "linear":
        problem, n0, step, design = problems.Linear(), 50, 50, None
        budgets = {"gp": [4000, 6000, 9000, 13_000], "shared": [2000, 3000, 4000, 6000]}
    else:
        problem, n0, step = problems.Inventory(), 9, 1
        design = partial(baselines.latin_hypercube_design, problem.covariates, 5)
        budgets = {"gp": [16, 24, 32, 48], "shared": [16, 24, 32, 48]}
    rows = []
    for model, own in budgets.items():
        scores = good_selection(problem, own, step, model=model)
        column = next((i for i, mean in enumerate(scores.mean(0)) if mean >= 0.95), len(own) - 1)
        error = scores[:, column].std(ddof=1) / RUNS**0.5
        rows.append(
            {
                "Method": f'`Study(model="{model}")`',
                "Samples": f"{own[column]:,}",
                "Expected PGS": with_error(scores[:, column].mean(), error),
                "Budgets tried": ", ".join(f"{n:,}" for n in own),
            }
        )
    procedures = {
        "RSCC": baselines.RSCC(problem.delta, n0=n0),
        "FDHet": baselines.FDHet(problem.delta, n0=n0, covariates=problem.covariates),
    }
    for label, procedure in procedures.items():
        found = guarantees.score(label, procedure, problem, RUNS, design)
        rows.append(
            {
                "Method": label,
                "Samples": with_error(*found.samples, 0),
                "Expected PGS": with_error(*found.pcs_mean),
            }
        )
    publish(PAGE, f"baselines-{name}", markdown(rows))


PARTS = {
    "claims": claims,
    "stopping": stopping,
    **{name: partial(beside_baselines, name) for name in ("linear", "inventory")},
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
