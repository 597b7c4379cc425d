"""The experiments of Cakmak, Zhou and Gao (2021), beside the means of their stored runs."""

from functools import partial

import matplotlib.pyplot as plt

import botorch_crs as crs
from benchmarks.experiments import INITIAL_SAMPLES, RULES, cell, measure, run_parts, save
from benchmarks.report import markdown, publish
from botorch_crs.problems import Branin, Cosine8, Griewank, Hartmann

RUNS, STEPS = 100, (250, 500, 1000, 2000)
PUBLISHED = {
    "branin": {
        "GP-C-OCBA": (0.896, 0.915, 0.944, 0.969),
        "IKG": (0.915, 0.949, 0.961, 0.979),
        "LEVI": (0.923, 0.944, 0.961, 0.977),
        "DSCO": (0.828, 0.849, 0.875, 0.907),
        "C-OCBA": (0.834, 0.852, 0.877, 0.911),
    },
    "branin-weighted": {
        "GP-C-OCBA": (0.902, 0.924, 0.947, 0.972),
        "IKG": (0.915, 0.934, 0.942, 0.954),
        "LEVI": (0.929, 0.939, 0.949, 0.967),
        "DSCO": (0.821, 0.838, 0.867, 0.901),
        "C-OCBA": (0.837, 0.851, 0.868, 0.903),
    },
    "griewank": {
        "GP-C-OCBA": (),
        "IKG": (),
        "LEVI": (0.838, 0.865, 0.886, 0.894),
        "DSCO": (),
        "C-OCBA": (),
    },
    "hartmann": {
        "GP-C-OCBA": (0.157, 0.167, 0.190, 0.224),
        "IKG": (0.153, 0.173, 0.201),
        "LEVI": (0.162, 0.189, 0.217, 0.253),
    },
    "cosine8": {
        "GP-C-OCBA": (0.593, 0.702, 0.811, 0.870),
        "IKG": (0.570, 0.736, 0.872),
        "LEVI": (0.550, 0.724, 0.863, 0.929),
    },
}
JOINT = {("branin", "GP-C-OCBA"): 0.74, ("branin", "IKG"): 0.79, ("branin", "DSCO"): 0.37}
PROBLEMS = {
    "branin": Branin,
    "branin-weighted": partial(Branin, weights=Branin.PAPER_WEIGHTS),
    "griewank": Griewank,
    "hartmann": Hartmann,
    "cosine8": Cosine8,
}


def experiment(name: str) -> None:
    problem, frames, rows = PROBLEMS[name](), {}, []
    start = INITIAL_SAMPLES[type(problem).__name__]
    for label, published in PUBLISHED[name].items():
        steps = STEPS[: len(published) or None]
        # DSCO and C-OCBA ran on sample means and sample variances.
        plain = partial(crs.IndependentNormal, pool_noise=False)
        model = plain if label in ("DSCO", "C-OCBA") else "gp"
        budgets = range(start, start + steps[-1] + 1, 125)
        frame = measure(problem, budgets, RUNS, acquisition=RULES[label], model=model)
        frames[label] = frame.assign(samples=frame.samples - start)
        brackets = [f" ({value:.3f})" for value in published] or [""] * len(steps)
        cells = zip(steps, brackets, strict=True)
        rows.append({"Rule": label} | {f"{n:,}": cell(frame, start + n) + b for n, b in cells})
        joint = f" ({JOINT[name, label]})" if (name, label) in JOINT else ""
        if steps == STEPS:
            rows[-1]["Joint, at 2,000"] = cell(frame, start + steps[-1], "pcs_joint") + joint
    publish("reproduction.md", f"gp-{name}", markdown(rows))
    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    crs.plot.pcs(frames, ax=ax).set(
        title=name.replace("-", ", ").capitalize(), xlabel="Samples after the initial ones"
    )
    save(ax.figure, name)


if __name__ == "__main__":
    run_parts(__doc__, {name: partial(experiment, name) for name in PROBLEMS})
