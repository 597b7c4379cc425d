"""Whether the posterior's claims come true, and what a guarantee costs beside them."""

from functools import partial

from benchmarks import guarantees
from benchmarks.experiments import beside_claim, cell, measure, run_parts
from benchmarks.report import markdown, publish, with_error
from botorch_crs import baselines, problems
from botorch_crs.space.distributions import sobol_points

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


def beside_baselines(name: str) -> None:
    if name == "linear":
        build, n0, design = partial(problems.Linear, "benchmark"), 50, None
        budgets, step = range(1000, 16_001, 500), 50
    else:
        build, n0, budgets, step = problems.Inventory, 9, range(48, 97, 8), 1
        design = partial(baselines.latin_hypercube_design, build().covariates, 5)
    problem, rows = build(), []
    covered = build(sobol_points(problem.covariates, 16))
    for model in ("gp", "shared"):
        own = budgets if model == "gp" else budgets[:13]
        # In the linear benchmark every gap is exactly delta, so only the best arm is good.
        options = {"delta": 0.0} if name == "linear" else {}
        frame = measure(covered, own, RUNS, model=model, samples_per_step=step, **options)
        samples = min(frame.samples[frame.pcs_mean >= 0.95], default=own[-1])
        label = f'`Study(model="{model}")`'
        rows.append(
            {"Method": label, "Samples": f"{samples:,}", "Expected PGS": cell(frame, samples)}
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
