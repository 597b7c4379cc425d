"""Whether the posterior's claims come true."""

from functools import partial

import torch

from benchmarks.experiments import (
    FRESH_SEED,
    beside_claim,
    cell,
    measure,
    run_parts,
)
from benchmarks.families import PROBLEMS
from benchmarks.report import markdown, publish
from botorch_crs import problems
from botorch_crs._utils.seeds import derive, uniform

PAGE, STAGES = "evidence.md", (150, 400, 1000)
MODELS = {"default": {}, "shared": {"model": "shared"}, "paired": {"common_random_numbers": True}}
# A family, the budgets at which to compare claims, and the options.
FAMILIES = {
    **{kind: (STAGES, {}) for kind in problems.Stress.KINDS},
    "near-ties": (STAGES, {"delta": 0.05}),
    "skewed, as categories": (STAGES, {}),
    "Staffing": ((200, 500, 1000), {}),
    "Pricing": ((200, 500, 1000), {}),
    **dict.fromkeys(["Epidemic", "Solvers", "Dosing"], (STAGES, {})),
}
CATEGORIES = {
    "DSCO, Example 1": ((1000, 2000, 2800), {}),
    "DSCO, Example 2": ((5000, 6000, 7000), {}),
}
# A family, and the delta and the cap for stopping.
STOPS = {
    **dict.fromkeys([*problems.Stress.KINDS, "rare events", "skewed, as categories"], (0.5, 4000)),
    "DSCO, Example 1": (3.0, 8000),
    "DSCO, Example 2": (2.0, 8000),
    "Solvers": (5.0, 4000),
    "Dosing": (0.2, 4000),
}


def half_shared(problem: problems.Problem) -> problems.Problem:
    """A table's arms would have the very same noise on one seed. This lets them share half."""
    if not isinstance(problem, problems.TableProblem):
        return problem

    def outcomes(instances, index, keys):
        normal = sum(torch.special.ndtri(uniform(x)) for x in (keys, derive(keys, index[1])))
        deviation = instances.noise_variance[index].sqrt()
        return instances.means[index] + deviation * problem._noise(normal / 2**0.5)

    problem.outcomes = outcomes
    return problem


def claimed(name: str, model: str, budgets: tuple[int, ...], runs: int, **options) -> list[str]:
    problem = half_shared(PROBLEMS[name]()) if model == "paired" else PROBLEMS[name]()
    frame = measure(
        problem, budgets, runs, seed=FRESH_SEED, claims=True, **MODELS[model], **options
    )
    return [beside_claim(frame, n) for n in budgets]


def claims(model: str) -> None:
    rows, runs = [], {"default": 400, "shared": 200, "paired": 100}[model]
    for name, (budgets, options) in (FAMILIES | (CATEGORIES if model == "default" else {})).items():
        cells = claimed(name, model, budgets, runs, **options)
        row = {"Family": name, "Samples": " / ".join(f"{n:,}" for n in budgets)}
        rows.append(row | dict(zip(("Early", "Middle", "Late"), cells, strict=True)))
    publish(PAGE, f"claims-{model}", markdown(rows))


def many_contexts() -> None:
    rows = []
    for name in ("bowl, 256 contexts", "Inventory, 256 contexts"):
        for model in MODELS:
            runs = 30 if model == "default" else 10
            cells = claimed(name, model, (300, 1000), runs, delta=0.0, samples_per_step=2)
            row = {"Problem": name.split(",")[0], "Model": model, "Runs": runs}
            rows.append(row | dict(zip(("300 samples", "1,000 samples"), cells, strict=True)))
    publish(PAGE, "claims-256", markdown(rows))


def near_doses() -> None:
    """Dosing again, with a δ above most of its gaps."""
    rows = []
    for model in MODELS:
        cells = claimed("Dosing", model, STAGES, 100, delta=0.1)
        rows.append({"Model": model} | dict(zip(("Early", "Middle", "Late"), cells, strict=True)))
    publish(PAGE, "claims-dosing", markdown(rows))


def stopping(model: str) -> None:
    rows = []
    for name, (delta, cap) in STOPS.items():
        problem, options = PROBLEMS[name](), {"delta": delta, "target_pcs": 0.95}
        if model != "default" and not problem.space.has_metric:
            continue
        runs = 400 if model == "default" and name not in ("Solvers", "Dosing") else 100
        frame = measure(problem, [cap], runs, seed=FRESH_SEED, **MODELS[model], **options)
        row = {"Family": name, "δ": delta, "Stopped": f"{frame.stopped[cap]:.0%}"}
        row |= {"Samples": cell(frame, cap, "used", 0), "Right": cell(frame, cap, "stopped_right")}
        rows.append(row)
    publish(PAGE, f"stopping-{model}", markdown(rows))


PARTS = {
    **{f"claims-{model}": partial(claims, model) for model in MODELS},
    "claims-256": many_contexts,
    "claims-dosing": near_doses,
    **{f"stopping-{model}": partial(stopping, model) for model in ("default", "shared")},
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
