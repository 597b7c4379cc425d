"""Whether "shared" is as good as the better of the two GPs of release 0.1, on every problem."""

from functools import partial

from benchmarks.experiments import FRESH_SEED, cell, measure, measure_release, run_parts
from benchmarks.families import PROBLEMS
from benchmarks.report import markdown, publish
from botorch_crs import problems

EXACT = {"delta": 0.0}
# A problem, its budgets, its runs, and its options.
CASES = {
    "hard": [(kind, [600], 400, {}) for kind in problems.Stress.KINDS],
    "others": [
        ("Staffing", [200, 500, 1000], 200, {}),
        ("Linear", [2000], 400, EXACT),
        ("Inventory", [200], 100, EXACT),
        ("Branin", [700], 200, {}),
        ("Griewank", [900], 100, {}),
        ("Hartmann", [620], 100, {}),
        ("Cosine8", [570], 30, {}),
        ("uneven-noise, as categories", [600], 200, {}),
        ("skewed, as categories", [600], 200, {}),
        ("context-scales, as categories", [600], 200, {}),
        ("DSCO, Example 1", [2000], 100, {}),
    ],
    "further": [(name, [600], 200, {}) for name in ("Epidemic", "Solvers", "Dosing")]
    + [("Pricing", [600], 100, {})],
}


def compare(part: str) -> None:
    rows = []
    for name, budgets, runs, options in CASES[part]:
        problem, frames = PROBLEMS[name](), {}
        for model in ("shared", "gp") if problem.space.has_metric else ("shared",):
            settings = options | {"model": model}
            frames[f'`"{model}"`'] = measure(problem, budgets, runs, seed=FRESH_SEED, **settings)
            frames[f'`"{model}"` in 0.1'] = measure_release(name, budgets, runs, **settings)
        for budget in budgets:
            row = {"Problem": name, "Samples": f"{budget:,}", "Runs": runs}
            rows.append(row | {label: cell(frame, budget) for label, frame in frames.items()})
    publish("evidence.md", f"one-model-{part}", markdown(rows))


if __name__ == "__main__":
    run_parts(__doc__, {part: partial(compare, part) for part in CASES})
