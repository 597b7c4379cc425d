"""Whether the posterior's claims come true."""

from benchmarks.experiments import beside_claim, cell, measure, run_parts
from benchmarks.report import markdown, publish
from botorch_crs import problems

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


PARTS = {"claims": claims, "stopping": stopping}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
