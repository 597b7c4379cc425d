"""Check that a change to the code leaves seeded runs as they were.

    PYTHONPATH=<a checkout from before> python tools/repeat_trials.py record runs.json
    python tools/repeat_trials.py check runs.json

Rounding differs between machines, and may turn a close decision, so record and check on one.
"""

import argparse
import json
import math
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import RBFKernel

import botorch_crs as crs

LINE = np.linspace(0, 1, 6)
MIXED = pd.DataFrame({"site": ["east", "west"] * 3, "load": np.logspace(0, 3, 6)})
SPACES = {
    "numbers": lambda: crs.Space(4, LINE),
    "categories": lambda: crs.Space(4, 6),
    "mixed": lambda: crs.Space(4, MIXED, arm_features=[0, 1, 2, 4]),
}
PAPERS_GP = partial(crs.PerArmGP, nugget=False, noise_per_pair=False, share_hyperparameters=False)


def smooth(arm, x, rng):
    shocks = rng.normal(size=5)
    return math.sin(3 * x + arm) + (0.2 + x) * (shocks[4] + 0.3 * shocks[arm])


def penalty(arm, x, rng):
    return -1e5 if arm == 0 and x > 0.5 else smooth(arm, x, rng)


def rare(arm, x, rng):
    return 0.1 * smooth(arm, x, rng) - 5.0 * (rng.random() < 0.04 + 0.02 * arm)


def coin(arm, x, rng):
    return float(rng.random() < 0.3 + 0.1 * arm * x)


def scenarios():
    """By name: the kind of contexts, the outcomes, and the study's options."""
    paired = {"common_random_numbers": True}
    models = {
        "gp": ("numbers", {"model": "gp"}),
        "shared": ("numbers", {"model": "shared"}),
        "paired": ("numbers", paired),
        "independent": ("categories", {"model": "independent"}),
        "shared categories": ("categories", {"model": "shared"}),
        "paired categories": ("categories", paired),
        "paired independent": ("categories", {"model": "independent", **paired}),
    }
    for name, (contexts, options) in models.items():
        yield name, contexts, smooth, options
        yield f"{name}, penalty", contexts, penalty, options
        yield f"{name}, rare events", contexts, rare, options | {"direction": "minimize"}
        yield f"{name}, known noise", contexts, penalty, options | {"noise_variance": 0.5}
    yield "gp, mixed", "mixed", smooth, {"model": "gp"}
    yield "paired, mixed", "mixed", smooth, paired
    yield "the paper's gp", "numbers", smooth, {"model": PAPERS_GP, "acquisition": "gp-c-ocba"}
    yield "own kernel", "numbers", smooth, {"model": partial(crs.PerArmGP, kernel=RBFKernel())}
    yield "one noise", "numbers", smooth, {"model": partial(crs.SharedGP, noise_per_pair=False)}
    with_prior = partial(crs.IndependentNormal, prior_variance=2.0, pool_noise=False)
    yield "prior", "categories", smooth, {"model": with_prior, "acquisition": "dsco"}
    yield "paired prior", "categories", smooth, {"model": with_prior, **paired}
    yield "normal-gamma", "categories", smooth, {"model": "normal-gamma"}
    yield "bernoulli", "categories", coin, {"model": "bernoulli", "acquisition": "ttts-c"}
    for rule in ("ikg", "levi", "kg-star", "c-ocba", "ttts-c", "dsco"):
        yield f"paired, {rule}", "numbers", smooth, {"acquisition": rule, **paired}


def run_study(contexts, outcome, options, folder):
    """A run with batches, history, a stop, a reload, an extension, a discard and blocks."""
    study = crs.Study(SPACES[contexts](), delta=0.1, seed=1, **options)

    def simulate(arm, context, rng):
        x = math.log10(context.load) / 3 if contexts == "mixed" else context
        return outcome(arm, x / 5 if contexts == "categories" else x, rng)

    study.optimize(simulate, 70, batch_size=2)
    if contexts == "numbers":
        rng = np.random.default_rng(0)
        for x in (0.1, 0.5, 0.7, 0.7):
            study.add(1, x, outcome(1, x, rng))
        trial = study.ask(context=0.3)
        study.tell(trial, outcome(trial.arm, 0.3, rng))
    study.optimize(simulate, 170, target_pcs=0.8)
    study.save(folder / "run.db", overwrite=True)
    study = crs.Study.load(folder / "run.db", model=options.get("model"))
    study.optimize(simulate, len(study.trials_frame()) + 4)
    study.discard(3)
    if contexts == "numbers":
        study.extend(contexts=[0.7])
    for trial in study.ask(4, size=3):
        rng = np.random.default_rng(trial.seed)
        study.tell(trial, [simulate(trial.arm, trial.context, rng) for _ in range(3)])

    result = study.result()
    numbers = [result.mean, result.variance, result.pcs]
    if contexts == "numbers":
        points = torch.tensor([[0.25], [0.9]], dtype=torch.float64)
        posterior = study.model.posterior(points)
        numbers += [*result.policy.posterior(points), posterior.mean, posterior.variance]
    table = study.trials_frame()[["arm_index", "context_index", "seed"]].astype(str)
    numbers = torch.cat([x.detach().flatten() for x in numbers]).tolist()
    return {"trials": table.fillna("").to_numpy().tolist(), "numbers": numbers}


def run_batch(options):
    problem = crs.problems.Staffing()
    table = crs.benchmark.replicate(
        problem, budget=300, replications=4, seed=0, target_pcs=0.6, claims=True, **options
    )
    return {
        "trials": table.samples.tolist(),
        "numbers": table.fillna(0).to_numpy().ravel().tolist(),
    }


def run_all():
    with tempfile.TemporaryDirectory() as folder:
        for name, *scenario in scenarios():
            yield name, run_study(*scenario, Path(folder))
    for model in ("gp", "shared", "independent"):
        yield f"batch, {model}", run_batch({"model": model})
    yield "batch, paired", run_batch({"common_random_numbers": True})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "check"])
    parser.add_argument("file", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        runs = dict(run_all())
    if arguments.action == "record":
        arguments.file.write_text(json.dumps(runs))
        return
    recorded = json.loads(arguments.file.read_text())
    changed = identical = 0
    for name, run in runs.items():
        numbers, before = run["numbers"], recorded[name]["numbers"]
        same_trials = run["trials"] == recorded[name]["trials"]
        if not (same_trials and np.allclose(numbers, before, rtol=1e-7, atol=1e-10)):
            print(f"{name}: other {'numbers' if same_trials else 'trials'}")
            changed += 1
        identical += numbers == before
    print(f"{len(runs) - changed} of {len(runs)} runs repeated, {identical} to the last bit.")
    raise SystemExit(bool(changed))


if __name__ == "__main__":
    main()
