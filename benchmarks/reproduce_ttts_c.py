"""The three experiments of Shi, Peng and Zhang, "Top-Two Thompson Sampling for Selecting
Context-Dependent Best Designs"."""

import argparse
import itertools
import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from torch import Tensor

import botorch_crs as crs
from benchmarks.report import DOCS, markdown, publish, with_error
from benchmarks.speed import seconds
from botorch_crs import plot, problems
from botorch_crs._utils.seeds import uniform
from botorch_crs.problems.problem import Instances
from botorch_crs.problems.table import Variates

Frames = dict[str, pd.DataFrame]

PAGE, SEED = "reproduction.md", 0
COIN, TRUE, TUNED = "TTTS-C, γ = ½", "TTTS-C, true γ", "TTTS-C, tuned γ"
TOLERANCES = {"joint": 0.05, "worst": 0.05, "mean": 0.015}
RULES = {"Equal": "equal", "C-OCBA": "c-ocba", "DSCO": "dsco", COIN: "ttts-c", "KG*": "kg-star"}
KNOWN = {"model": partial(crs.IndependentNormal, prior_variance=100), "noise_variance": "known"}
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
        print(frames[label].to_string(index=False, float_format="{:.4f}".format), flush=True)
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
                if checked and label in CHECKED:
                    reference = CHECKED[label][samples // 1000][position]
                    row[column] += f" ({reference:.3f})"
                    misses += [name] * bool(abs(value - reference) > tolerance)
            verdict = f"no: {', '.join(misses)}" if misses else "yes"
            rows.append(
                row | {"Within tolerance": verdict} if checked and label in CHECKED else row
            )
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


def with_gammas(rules: Mapping[str, Any], problem: problems.Problem, **options: Any) -> dict:
    """Some rules, and TTTS-C with the true and the tuned γ. Options are `optimal_allocation`'s."""
    shares = crs.optimal_allocation(problem.means, problem.noise_variance, **options)
    gamma = shares.gather(0, problem.means.argmax(0, keepdim=True))[0] / shares.sum(0)
    return {
        **rules,
        TRUE: partial(crs.TTTSC, gamma=gamma),
        TUNED: partial(crs.TTTSC, gamma="tuned"),
    }


def known_variance(name: str, budget: int, **arguments: Any) -> None:
    """The first experiment."""
    start, problem = time.process_time(), problems.TTTSCKnownVariance()
    rules = with_gammas(RULES, problem)
    checkpoints = [*range(1000, 10_000, 500), *range(10_000, budget + 1, 1000)]
    frames = measure(problem, rules, **KNOWN, checkpoints=checkpoints, **arguments)
    report(name, table(frames, [10_000, 30_000, budget], checked=True), arguments, start)
    picture(name, frames)


def curves(problem: problems.Problem, budget: int, **arguments: Any) -> tuple[dict, Frames]:
    """Table 2's rules, and their frames. TTTS-C passes every level within a third of the budget."""
    rules = with_gammas({k: RULES[k] for k in ("Equal", "C-OCBA", "DSCO", COIN)}, problem)
    contexts, frames = problem.space.shape[1], {}
    for label, rule in rules.items():
        most = budget // 3 if "TTTS" in label else budget
        checkpoints = range(100 * contexts, most + 1, 25 * contexts)
        frames |= measure(problem, {label: rule}, **KNOWN, checkpoints=checkpoints, **arguments)
    return rules, frames


def efforts(
    problem: problems.Problem, rules: Mapping[str, Any], frames: Frames, level: float
) -> dict[str, tuple[float, float, float]]:
    """For each rule that gets there: the samples at which its mean PCS passes a level, their
    relative error, and the seconds that one study takes for as many."""
    found = {}
    for label, frame in frames.items():
        curve = frame.pcs_mean.cummax()
        if curve.max() < level:
            continue
        error = np.interp(level, curve, frame.pcs_mean_se)
        low, samples, high = np.interp([level - error, level, level + error], curve, frame.samples)
        options = {"noise_variance": problem.noise_variance, "seed": SEED, **problem.settings}
        study = crs.Study(problem.space, model=KNOWN["model"], acquisition=rules[label], **options)
        run = partial(study.optimize, problem.simulate, round(samples), progress=False)
        found[label] = samples, (high - low) / 2 / samples, seconds(run)
    return found


def ratios(columns: Mapping[str, Mapping[str, tuple[float, float, float]]]) -> str:
    """Each cell is a rule's time and its samples, over those of TTTS-C with γ = ½."""
    rows = []
    for label in (COIN, TRUE, TUNED, "Equal", "DSCO", "C-OCBA"):
        rows.append({"Rule": label})
        for name, column in columns.items():
            if label not in column:
                rows[-1][name] = "not reached"
                continue
            (samples, error, took), unit = column[label], column[COIN]
            ratio, error = samples / unit[0], math.hypot(error, unit[1])
            rows[-1][name] = f"{took / unit[2]:.2f}; {with_error(ratio, ratio * error, 2)}"
            if label == COIN:
                rows[-1][name] = f"{took:.2f} s; {samples:,.0f} samples"
    return markdown(rows)


def higher_levels(name: str, budget: int, **arguments: Any) -> None:
    """The left half of Table 2."""
    start, problem = time.process_time(), problems.TTTSCKnownVariance()
    rules, frames = curves(problem, budget, **arguments)
    columns = {f"{x}": efforts(problem, rules, frames, x) for x in (0.5, 0.75, 0.9, 0.95)}
    report(name, ratios(columns), arguments, start)


def repeated(contexts: int) -> problems.Problem:
    """The first five contexts of the known instance, over and over: every size is equally hard."""
    known, columns = problems.TTTSCKnownVariance(), torch.arange(contexts) % 5
    problem = problems.TableProblem(
        known.means[:, columns], known.noise_variance[:, columns].sqrt()
    )
    problem.settings = known.settings
    return problem


def more_contexts(name: str, budget: int, **arguments: Any) -> None:
    """The right half of Table 2. The budget is for each context."""
    start, columns = time.process_time(), {}
    for contexts in (5, 10, 20, 40):
        problem = repeated(contexts)
        rules, frames = curves(problem, budget * contexts, **arguments)
        columns[f"{contexts} contexts"] = efforts(problem, rules, frames, 0.9)
    report(name, ratios(columns), arguments, start)


def as_hard_as_the_papers(budget: int) -> problems.Problem:
    """The first instance with two arms that all of the budget would tell apart under 60% of the
    time. The paper's worst PCS stays below 0.6."""
    for seed in itertools.count():
        problem = problems.TTTSCUnknownVariance(seed=seed)
        means, arms = problem.means.topk(2, 0)
        noise = problem.noise_variance.gather(0, arms).sqrt().sum(0)
        if torch.special.ndtr((means[0] - means[1]) * budget**0.5 / noise).min() < 0.6:
            break
    return problem


def unknown_variance(name: str, budget: int, **arguments: Any) -> None:
    """The second experiment. Only TTTS-C takes several samples per decision, and γ = ½ is also run
    with four times as many, to show what that does."""
    start, problem = time.process_time(), as_hard_as_the_papers(budget)
    prior = {"prior_mean": 0, "prior_count": 1e-3, "prior_alpha": 1, "prior_beta": 10}
    checkpoints = sorted({*range(9000, budget, 9000), budget})
    common = {"model": partial(crs.NormalGamma, **prior), "checkpoints": checkpoints, **arguments}
    top_two = with_gammas(
        {COIN: RULES[COIN]},
        problem,
        divergence=lambda mean, variance, other: ((other - mean).square() / variance).log1p() / 2,
    )
    others = {label: RULES[label] for label in ("Equal", "C-OCBA", "DSCO")}
    frames = measure(problem, others, **common | {"samples_per_step": 1})
    frames |= measure(problem, top_two, **common)
    picture(name, frames)
    step = 4 * arguments["samples_per_step"]
    check = {f"{COIN}, {step} per decision": RULES[COIN]}
    frames |= measure(problem, check, **common | {"samples_per_step": step})
    report(name, table(frames, [36_000, 99_000, budget]), arguments, start)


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
    report(name, markdown(rows), arguments, start, "evidence.md")


# The experiment, its budget, its runs, and its samples per decision.
PARTS = {
    "known": (known_variance, 60_000, 1000, 1),
    "levels": (higher_levels, 54_000, 200, 1),
    "contexts": (more_contexts, 2100, 200, 1),
    "unknown": (unknown_variance, 300_000, 100, 25),
    "weibull": (weibull, 10_200, 400, 50),
    "automatic": (automatic_rules, 800, 100, 4),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="by default, all of them")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the number of runs")
    parser.add_argument("--samples-per-step", type=int, help="1 is the published rule")
    options = parser.parse_args()
    for name in options.part or PARTS:
        experiment, budget, runs, step = PARTS[name]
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
