"""The three experiments of Shi, Peng and Zhang, "Top-Two Thompson Sampling for Selecting
Context-Dependent Best Designs"."""

import argparse
import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import torch
from torch import Tensor

import botorch_crs as crs
from benchmarks.report import DOCS, markdown, publish, with_error
from botorch_crs import plot, problems
from botorch_crs._utils.seeds import uniform
from botorch_crs.problems.problem import Instances
from botorch_crs.problems.table import Variates

Frames = dict[str, pd.DataFrame]

PAGE, SEED = "reproduction.md", 0
COIN, TRUE, TUNED = "TTTS-C, γ = ½", "TTTS-C, true γ", "TTTS-C, tuned γ"
TOLERANCES = {"joint": 0.05, "worst": 0.05, "mean": 0.015}
RULES = {"Equal": "equal", "C-OCBA": "c-ocba", "DSCO": "dsco", COIN: "ttts-c", "KG*": "kg-star"}
# Joint, worst and mean PCS of an independent implementation, on the same instance.
CHECKED = {
    "Equal": {10: (0.056, 0.542, 0.769), 30: (0.451, 0.634, 0.927), 60: (0.620, 0.659, 0.959)},
    "C-OCBA": {10: (0.337, 0.669, 0.876), 30: (0.665, 0.889, 0.943), 60: (0.802, 0.932, 0.969)},
    "DSCO": {10: (0.314, 0.673, 0.871), 30: (0.671, 0.899, 0.947), 60: (0.826, 0.947, 0.973)},
    COIN: {10: (0.475, 0.618, 0.937), 30: (0.881, 0.884, 0.988), 60: (0.985, 0.986, 0.999)},
    "KG*": {10: (0.587, 0.721, 0.952), 30: (0.945, 0.949, 0.995), 60: (0.997, 0.997, 1.0)},
}


def measure(problem: problems.Problem, rules: Mapping[str, Any], **arguments: Any) -> Frames:
    """A frame of `replicate` per rule, with common random numbers."""
    frames = {}
    for label, rule in rules.items():
        budget = max(arguments["checkpoints"])
        frames[label] = crs.benchmark.replicate(
            problem, budget=budget, seed=SEED, acquisition=rule, **arguments
        )
        print(f"{label}, after {time.process_time():.0f} core-seconds", flush=True)
        print(frames[label].to_string(index=False, float_format="{:.3f}".format), flush=True)
    return frames


def table(frames: Frames, budgets: list[int], checked: bool = False) -> str:
    """A row per rule and budget; with `checked`, beside the independent figures."""
    rows = []
    for label, frame in frames.items():
        for samples, found in frame.set_index("samples").loc[budgets].iterrows():
            row, misses = {"Rule": label, "Samples": f"{samples:,}"}, []
            for position, (name, tolerance) in enumerate(TOLERANCES.items()):
                value, column = found[f"pcs_{name}"], name.capitalize()
                row[column] = with_error(value, found[f"pcs_{name}_se"])
                if checked:
                    reference = CHECKED[label][samples // 1000][position]
                    row[column] += f" ({reference:.3f})"
                    misses += [name] * bool(abs(value - reference) > tolerance)
            verdict = f"no: {', '.join(misses)}" if misses else "yes"
            rows.append(row | {"Within tolerance": verdict} if checked else row)
    return markdown(rows)


def report(
    name: str, text: str, arguments: Mapping[str, Any], start: float, page: str = PAGE
) -> None:
    """Publish a table with its method."""
    method = (
        f"{arguments['replications']:,} runs, {arguments['samples_per_step']} sample(s) per "
        f"decision, {(time.process_time() - start) / 60:.1f} core-minutes."
    )
    publish(page, f"ttts-{name}", f"{text}\n\n{method}")


def picture(name: str, frames: Frames) -> None:
    """The chance of a wrong selection by all three measures, as in the paper's figures."""
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    for ax, kind in zip(axes, TOLERANCES, strict=True):
        plot.pcs(frames, measure=kind, log_error=True, ax=ax)
        ax.locator_params(axis="x", nbins=4)
        if ax is not axes[0] and ax.get_legend():
            ax.get_legend().remove()
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"ttts_c_{name}.png", dpi=110)
    plt.close(figure)


def known_variance(name: str, budget: int, **arguments: Any) -> None:
    """The first experiment, up to `budget`."""
    start = time.process_time()
    frames = measure(
        problems.TTTSCKnownVariance(),
        RULES,
        model=partial(crs.IndependentNormal, prior_variance=100),
        noise_variance="known",
        checkpoints=[2000, *range(5000, budget + 1, 5000)],
        **arguments,
    )
    budgets = [samples for samples in (10_000, 30_000, 60_000) if samples <= budget]
    report(name, table(frames, budgets, checked=True), arguments, start)
    if len(budgets) > 1:
        picture(name, frames)


def unknown_variance(name: str, budget: int, **arguments: Any) -> None:
    """The second experiment, with all three forms of γ."""
    start, problem = time.process_time(), problems.TTTSCUnknownVariance()
    shares = crs.optimal_allocation(
        problem.means,
        problem.noise_variance,
        divergence=lambda mean, variance, other: ((other - mean).square() / variance).log1p() / 2,
    )
    gamma = shares.gather(0, problem.means.argmax(0, keepdim=True))[0] / shares.sum(0)
    rules = {label: RULES[label] for label in ("C-OCBA", "DSCO", COIN)} | {
        TRUE: partial(crs.TTTSC, gamma=gamma),
        TUNED: partial(crs.TTTSC, gamma="tuned"),
    }
    prior = {"prior_mean": 0, "prior_count": 1e-3, "prior_alpha": 1, "prior_beta": 10}
    checkpoints = sorted({*range(9000, budget, 9000), budget})
    common = {"model": partial(crs.NormalGamma, **prior), "checkpoints": checkpoints, **arguments}
    # Ten samples at a time make whole rounds of the 900 pairs between checkpoints.
    frames = measure(problem, {"Equal": "equal"}, **common | {"samples_per_step": 10})
    frames |= measure(problem, rules, **common)
    report(name, table(frames, [checkpoints[len(checkpoints) // 2], budget]), arguments, start)
    picture(name, frames)


def weibull(name: str, budget: int, **arguments: Any) -> None:
    """The third experiment. Its budgets are whole rounds of equal allocation."""
    start, rules = time.process_time(), {"Equal": "equal", COIN: "ttts-c"}
    checkpoints = list(range(200, budget + 1, 1000))
    frames = measure(problems.TTTSCWeibull(), rules, checkpoints=checkpoints, **arguments)
    report(name, table(frames, [2200, 5200, budget]), arguments, start)
    picture(name, frames)


class Coins(problems.TableProblem):
    """5 x 5 chances of success, uniform between 0.1 and 0.9 and new in each replication."""

    def __init__(self) -> None:
        super().__init__(torch.full((5, 5), 0.5), 0.5)

    def instances(self, keys: Tensor) -> Instances:
        return Instances(Variates(keys).uniform(5, 5, low=0.1, high=0.9))

    def outcomes(self, instances: Instances, index: tuple[Tensor, ...], keys: Tensor) -> Tensor:
        return (uniform(keys) < instances.means[index]).double()


def automatic_rules(name: str, budget: int, **arguments: Any) -> None:
    """Not in the paper: which rule suits the two conjugate models."""
    start, rows = time.process_time(), []
    uneven = problems.Stress("uneven-noise", categorical=True)
    for model, problem in (("bernoulli", Coins()), ("normal-gamma", uneven)):
        frames = measure(problem, RULES, model=model, checkpoints=[budget], **arguments)
        found = {k: with_error(*f.loc[0, ["pcs_mean", "pcs_mean_se"]]) for k, f in frames.items()}
        rows.append({"Model": f'`"{model}"`', **found})
    report(name, markdown(rows), arguments, start, "likelihoods.md")


# The experiment, its budget, its runs, and its samples per decision.
PARTS = {
    "known-start": (known_variance, 10_000, 1000, 1),
    "known": (known_variance, 60_000, 1000, 20),
    "unknown": (unknown_variance, 63_000, 100, 200),
    "weibull": (weibull, 10_200, 400, 50),
    "automatic": (automatic_rules, 800, 100, 4),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="by default, all of them")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the number of runs")
    parser.add_argument("--samples-per-step", type=int, help="1 is the published rule")
    parser.add_argument("--unknown-budget", type=int, help="the paper's is 300000")
    options = parser.parse_args()
    for name in options.part or PARTS:
        experiment, budget, runs, step = PARTS[name]
        if name == "unknown" and options.unknown_budget:
            budget = options.unknown_budget
        with torch.inference_mode():
            experiment(
                name,
                budget,
                replications=math.ceil(runs * options.scale),
                chunk_size=runs,
                samples_per_step=options.samples_per_step or step,
            )


if __name__ == "__main__":
    main()
