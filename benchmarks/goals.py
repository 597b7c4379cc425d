"""Constraints and the top m against equal allocation, and what further outcomes cost in time."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

import botorch_crs as crs
from benchmarks.by_hand import equal_allocation
from benchmarks.report import markdown, publish, with_error
from benchmarks.scoreboard import SEED
from benchmarks.scoreboard_problems import PROBLEMS

_DOSING_RUNS = 100


def by_hand(problem: crs.problems.Problem, goal: crs.Goal, budget: int, runs: int) -> str:
    """The share of the contexts that equal allocation gets right, on shared seeds."""
    scores = equal_allocation(problem, goal, budget=budget, seed=SEED, replications=runs)
    return shown(pd.Series((scores["right"].double() @ problem.space.weights).numpy()))


def shown(values: pd.Series, digits: int = 3) -> str:
    return with_error(values.mean(), values.sem(), digits)


def dosing() -> None:
    problem = crs.problems.Dosing()
    budgets = [240, 480, 960]
    rows = {budget: {"Samples": f"{budget:,}"} for budget in budgets}
    for name, paired in {"Unpaired": False, "Paired": True}.items():
        table = crs.benchmark.replicate(
            problem,
            budget=budgets[-1],
            checkpoints=budgets,
            replications=_DOSING_RUNS,
            seed=SEED,
            claims=True,
            common_random_numbers=paired,
        )
        for budget, found in zip(budgets, table.itertuples(), strict=True):
            rows[budget][name] = with_error(found.pcs_mean, found.pcs_mean_se)
            rows[budget][f"{name}, claimed"] = f"{found.claimed_pcs_mean:.3f}"
    for budget, row in rows.items():
        for times in (1, 8, 16):
            row[f"Equal, {times}x"] = by_hand(problem, problem.goal, times * budget, _DOSING_RUNS)
    publish("evidence.md", "dosing", markdown(rows.values()))


def top_three() -> None:
    rows = []
    for name, row in PROBLEMS.items():
        problem = row.problem()
        goal = problem.goal.replace(top=3, delta=0.0)
        [found] = crs.benchmark.replicate(
            problem,
            goal=goal,
            budget=row.budget,
            replications=row.replications,
            seed=SEED,
            claims=True,
            common_random_numbers=row.options.get("common_random_numbers", False),
            samples_per_step=row.samples_per_step,
        ).itertuples()
        own = {"PCS": with_error(found.pcs_mean, found.pcs_mean_se)}
        own["Claimed"] = f"{found.claimed_pcs_mean:.3f}"
        for times in (1, 2, 4):
            own[f"Equal, {times}x"] = by_hand(problem, goal, times * row.budget, row.replications)
        rows.append({"Problem": name, **own})
    publish("evidence.md", "top-three", markdown(rows))


def batch_bias() -> None:
    """Exact, from the means of the exponential's order statistics."""
    quantile = np.log(10)
    rows = []
    for runs in (10, 20, 50, 100, 1000):
        ordered = np.cumsum(1 / np.arange(runs, 0, -1))
        of_quantile = np.quantile(ordered, 0.9) / quantile - 1
        of_tail = ordered[-runs // 10 :].mean() / (quantile + 1) - 1
        row = {"Runs per batch": f"{runs:,}", "90% quantile": f"{of_quantile:+.1%}"}
        rows.append(row | {"CVaR beyond it": f"{of_tail:+.1%}"})
    publish("goals.md", "batch-bias", markdown(rows))


def seconds(goal: crs.Goal, names: list[str], seed: int) -> float:
    """Of 1,000 steps on the dosing problem's space, with a simulator that costs next to nothing."""
    problem = crs.problems.Dosing()
    benefit, toxicity = (x.numpy() for x in problem.outcome_means.values())
    means = {"benefit": benefit, "toxicity": toxicity, "tracked": toxicity}
    study = crs.Study(problem.space, goal=goal, seed=seed)
    start = time.process_time()
    for _ in range(1000):
        trial = study.ask()
        rng = np.random.default_rng(trial.seed)
        pair = trial.arm_index, trial.context_index
        study.tell(trial, {name: means[name][pair] + rng.normal() for name in names})
    study.result().to_frame()
    return time.process_time() - start


def times() -> None:
    plain = crs.Goal("benefit", delta=0.2)
    cases = {
        "One outcome": (plain, ["benefit"]),
        "A second that is only stored": (plain, ["benefit", "tracked"]),
        "A second under a constraint": (crs.problems.Dosing().goal, ["benefit", "toxicity"]),
    }
    seconds(plain, ["benefit"], seed=0)  # The first run loads modules.
    runs = pd.DataFrame(
        {name: seconds(*case, seed) for name, case in cases.items()} for seed in range(8)
    )
    ratios = runs.div(runs["One outcome"], axis=0).drop(columns="One outcome")
    rows = [
        {"Outcomes": name, "Time over one outcome's": shown(x, 2)} for name, x in ratios.items()
    ]
    publish("performance.md", "outcomes", markdown(rows))


PARTS: dict[str, Callable[[], None]] = {
    "dosing": dosing,
    "top-three": top_three,
    "batch-bias": batch_bias,
    "times": times,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().part:
        PARTS[part]()
