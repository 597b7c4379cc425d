"""The evidence for the defaults: which model and which rule, on which problem."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import botorch_crs as crs
from benchmarks.experiments import (
    INITIAL_SAMPLES,
    RULES,
    beside_claim,
    cell,
    measure,
    run_parts,
    save,
)
from benchmarks.report import markdown, publish, with_error
from botorch_crs import problems

PAGE, RUNS = "evidence.md", 200
# The problem, the samples after the initial ones, and the published figure for each.
SHARED = {
    "cosine8": (partial(problems.Cosine8, arm_features=False), {250: 0.929}),
    "hartmann": (problems.Hartmann, {500: 0.253}),
    "griewank": (problems.Griewank, {1000: 0.894}),
    "branin": (problems.Branin, {250: 0.923, 500: 0.949, 1000: 0.961, 2000: 0.979}),
}


def shared(name: str) -> None:
    build, published = SHARED[name]
    problem = build()
    start = INITIAL_SAMPLES[type(problem).__name__]
    frame = measure(problem, [start + n for n in published], RUNS, model="shared")
    cells = [f"{cell(frame, start + n)} at {n:,} ({best})" for n, best in published.items()]
    publish(PAGE, f"shared-{name}", f"- {type(problem).__name__}: {'; '.join(cells)}")


def samples_to_match(frame: pd.DataFrame, rival: pd.Series, column: str) -> tuple[float, float]:
    """Where a curve reaches the rival's PCS, and the standard error of that by the local slope."""
    curve = frame[column].cummax()
    samples = np.interp(rival[column], curve, frame.samples)
    near = frame[(frame.samples > 0.6 * samples) & (frame.samples < 1.5 * samples)]
    slope = np.polyfit(near.samples, near[column], 1)[0]
    return samples, np.hypot(rival[f"{column}_se"], near[f"{column}_se"].mean()) / slope


def categorical(name: str, problem: problems.Problem, budgets: range, runs: int) -> None:
    labels, rows, budget = ["auto", "KG*", "DSCO", "C-OCBA", "TTTS-C"], [], budgets[-1]
    frames = {label: measure(problem, budgets, runs, acquisition=RULES[label]) for label in labels}
    for label, frame in frames.items():
        rows.append(
            {"Rule": label}
            | {m: cell(frame, budget, f"pcs_{m}") for m in ("joint", "worst", "mean")}
        )
    savings = {"Rule": "auto's saving"}
    for short in ("worst", "mean") if name == "dsco" else ("joint", "worst", "mean"):
        rival = max(
            (frames[label].loc[budget] for label in labels[2:]), key=lambda row: row[f"pcs_{short}"]
        )
        samples, error = samples_to_match(frames["auto"], rival, f"pcs_{short}")
        ratio = with_error(budget / samples, budget * error / samples**2, 2)
        savings[short] = f"{ratio} times" if samples < budget else "none"
    publish(
        PAGE,
        f"categorical-{name}",
        f"{markdown([*rows, savings])}\n\nAt {budget:,} samples, {runs:,} runs.",
    )
    if name == "dsco":
        _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
        save(crs.plot.pcs(frames, ax=ax).figure, "categorical")


def stress_rules() -> None:
    """Each rule with `PerArmGP`, and the automatic rule with other models, at 600 samples."""
    methods = {
        label: {"acquisition": RULES[label]} for label in ("Equal", "GP-C-OCBA", "KG*", "auto")
    }
    methods["auto, unshared fit"] = {"model": partial(crs.PerArmGP, share_hyperparameters=False)}
    methods["auto, paper's GP"] = {
        "model": partial(
            crs.PerArmGP, share_hyperparameters=False, nugget=False, noise_per_pair=False
        )
    }
    methods["auto, independent"] = {"model": "independent"}
    methods["auto, shared"] = {"model": "shared"}
    rows = []
    for kind in problems.Stress.KINDS:
        frames = {k: measure(problems.Stress(kind), [600], RUNS, **v) for k, v in methods.items()}
        rows.append(
            {"Problem": kind} | {k: f"{frame.pcs_mean[600]:.3f}" for k, frame in frames.items()}
        )
        rows[-1]["Largest error"] = (
            f"± {max(frame.pcs_mean_se[600] for frame in frames.values()):.3f}"
        )
    publish(PAGE, "stress-rules", markdown(rows))


def against_equal() -> None:
    """The defaults beside equal allocation, on the problems that `stress_rules` leaves out."""
    cases = {
        "Branin": (problems.Branin(), 700, {}),
        "Griewank": (problems.Griewank(), 900, {}),
        "Hartmann": (problems.Hartmann(), 620, {}),
        "Cosine8": (problems.Cosine8(), 570, {}),
        "DSCO, Example 1": (problems.DSCOExample1(), 2000, {}),
        "DSCO, Example 2": (problems.DSCOExample2(), 6000, {}),
        "TTTS-C, known variance": (problems.TTTSCKnownVariance(), 4000, {}),
        "TTTS-C, unknown variance": (problems.TTTSCUnknownVariance(), 11_000, {}),
        "Linear": (problems.Linear(), 2000, {"delta": 0.0}),
        "Inventory": (problems.Inventory(), 200, {"delta": 0.0}),
        **{
            f"{kind}, as categories": (problems.Stress(kind, categorical=True), 600, {})
            for kind in ("uneven-noise", "skewed", "context-scales")
        },
    }
    rows = []
    for label, (problem, budget, options) in cases.items():
        row = {"Problem": label, "Samples": f"{budget:,}"}
        for rule in ("auto", "Equal"):
            frame = measure(
                problem, [budget], RUNS, acquisition=RULES[rule], claims=True, **options
            )
            row[f"Mean PCS, {rule}"] = cell(frame, budget)
            row[f"Regret, {rule}"] = cell(frame, budget, "regret")
            if rule == "auto":
                row["Claimed by auto"] = f"{frame.claimed_pcs_mean[budget]:.3f}"
        rows.append(row)
    publish(PAGE, "against-equal", markdown(rows))


def staffing() -> None:
    budgets = {"auto": range(100, 1501, 100), "Equal": range(300, 3001, 300)}
    frames = {
        k: measure(problems.Staffing(), b, 400, acquisition=RULES[k], claims=True)
        for k, b in budgets.items()
    }
    rows = [
        {
            "Samples, auto": f"{n:,}",
            "Regret, auto": cell(frames["auto"], n, "regret"),
            "Mean PCS, auto (claimed)": beside_claim(frames["auto"], n),
            "Samples, equal": f"{3 * n:,}",
            "Regret, equal": cell(frames["Equal"], 3 * n, "regret"),
            "Mean PCS, equal": cell(frames["Equal"], 3 * n),
        }
        for n in (200, 500, 1000)
    ]
    publish(PAGE, "staffing", markdown(rows))
    _, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.5), layout="constrained")
    problem = problems.Staffing()
    result = crs.Study(problem.space, direction="minimize", seed=0).optimize(problem.simulate, 1000)
    crs.plot.allocation(result, ax=left).set(
        title="Where 1,000 samples went", xlabel="Arrival rate", ylabel="Servers"
    )
    labels = {"Default rule": frames["auto"], "Equal allocation": frames["Equal"]}
    crs.plot.pcs(labels, ax=right).set(title="Share of rates staffed best, 400 runs")
    save(left.figure, "staffing")


PARTS = {
    **{f"shared-{name}": partial(shared, name) for name in SHARED},
    "categorical-dsco": partial(
        categorical, "dsco", problems.DSCOExample1(), range(600, 2801, 100), 1000
    ),
    "categorical-ttts": partial(
        categorical, "ttts", problems.TTTSCKnownVariance(), range(2000, 15_001, 500), 400
    ),
    "stress-rules": stress_rules,
    "against-equal": against_equal,
    "staffing": staffing,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
