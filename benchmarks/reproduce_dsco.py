"""The two examples of Li, Lam, Liang and Peng (2020)."""

from functools import partial

import matplotlib.pyplot as plt

import botorch_crs as crs
from benchmarks.experiments import RULES, SEED, cell, measure, run_parts, save
from benchmarks.report import markdown, publish, with_error

# Worst PCS from an independent implementation, and its tolerance.
CHECKED = {
    1: (
        (1000, 2000, 2800),
        {"Equal": (0.41, 0.51, 0.56), "C-OCBA": (0.52, 0.63, 0.67), "DSCO": (0.51, 0.62, 0.66)},
        0.02,
    ),
    2: (
        (10_000, 30_000, 45_000),
        {"Equal": (0.87, 0.91, 0.93), "C-OCBA": (0.96, 0.98, 0.98), "DSCO": (0.96, 0.98, 0.98)},
        0.03,
    ),
}


def example(number: int, problem: crs.problems.Problem, runs: int, curve: range) -> None:
    budgets, checked, tolerance = CHECKED[number]
    frames, rows = {}, []
    for label, expected in checked.items():
        options = {"acquisition": RULES[label], "noise_variance": "known", "chunk_size": 2500}
        frames[label] = frame = measure(problem, sorted({*curve, *budgets}), runs, **options)
        cells = {
            f"{b:,}": f"{cell(frame, b, 'pcs_worst')} ({e})"
            for b, e in zip(budgets, expected, strict=True)
        }
        met = (abs(frame.pcs_worst[list(budgets)] - list(expected)) <= tolerance).all()
        rows.append({"Rule": label, **cells, f"Within ±{tolerance}": "yes" if met else "no"})
    publish("reproduction.md", f"dsco-{number}", f"{markdown(rows)}\n\n{runs:,} runs.")
    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    crs.plot.pcs(frames, "worst", ax=ax).set_title(f"DSCO, Example {number}")
    save(ax.figure, f"dsco-{number}")


def two_stage() -> None:
    """IZ chooses its own budget. The paper gives no h or δ, so this h makes it about 2,800."""
    method = crs.baselines.IZ(delta=1.0, n0=5, h=0.52)
    problem = crs.problems.DSCOExample1()
    row = crs.benchmark.compare(problem, [method], budget=1, replications=300, seed=SEED).iloc[0]
    publish(
        "reproduction.md",
        "dsco-iz",
        f"On Example 1, IZ with h / δ = 0.52 takes {with_error(row.samples, row.samples_se, 0)} "
        f"samples for a mean PCS of {with_error(row.pcs_mean, row.pcs_mean_se)} (300 runs).",
    )


PARTS = {
    "1": partial(example, 1, crs.problems.DSCOExample1(), 10_000, range(500, 2801, 100)),
    "2": partial(example, 2, crs.problems.DSCOExample2(), 1000, range(5000, 45_001, 2500)),
    "iz": two_stage,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
