"""The scoreboard, on which a change to a model or a rule is judged.

Save a run before the change, and compare the run after it, replication by replication:

    python -m benchmarks.scoreboard --save before.json
    python -m benchmarks.scoreboard --against before.json
"""

import argparse
import json
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd
import torch
from torch import Tensor

from benchmarks.by_hand import equal_allocation, successive_halving
from benchmarks.report import publish
from benchmarks.scoreboard_figures import difference, summary
from benchmarks.scoreboard_problems import PROBLEMS, Row
from benchmarks.scoreboard_tables import TABLES, table
from botorch_crs.benchmark.batch import read_experiment, run_experiment
from botorch_crs.benchmark.experiment import Experiment
from botorch_crs.benchmark.scoring import Scores
from botorch_crs.problems import Problem
from botorch_crs.study.stopping import POPULATION, Target

__all__ = ["PROBLEMS", "SEED", "Row", "difference", "load", "measure", "save", "summary"]

SEED = 4
"""That of the published table. Tune on another."""

SURE = 0.95
"""A context with a claim above this is sure, and a run stops at this joint PCS."""

Run = dict[str, pd.DataFrame]
"""What `measure` found, by the name of the problem."""

Item = TypeVar("Item")


def measure(
    row: Row, seed: int = SEED, *, stop: bool = True, baselines: bool = True
) -> pd.DataFrame:
    """A row per replication, indexed by the seed and its number.

    Returns:
        At the fixed budget: `regret`, `pcs` and `claimed`, as weighted means over the contexts; and
        how many contexts are `sure`, and `sure_and_right`. With `stop`: `stopped`,
        `stopped_and_right` and `stop_samples`. With `baselines`: `equal_pcs`, `equal_regret`,
        `halving_pcs` and `halving_regret`. The three parts' CPU times are `seconds`, `stop_seconds`
        and `baseline_seconds`, each spread evenly over the replications.
    """
    parts = {"seconds": _at_budget}
    if stop:
        parts["stop_seconds"] = _at_stop
    if baselines:
        parts["baseline_seconds"] = _by_hand
    problem = row.problem()
    columns = {}
    for clock, part in parts.items():
        start = time.process_time()
        columns |= {name: values.numpy() for name, values in part(problem, row, seed).items()}
        columns[clock] = (time.process_time() - start) / row.replications
    runs = [[seed], range(row.replications)]
    return pd.DataFrame(columns, pd.MultiIndex.from_product(runs, names=["seed", "replication"]))


def save(run: Run, path: Path | str) -> None:
    """Write every replication's scores as JSON."""
    columns = {name: scores.reset_index().to_dict("list") for name, scores in run.items()}
    Path(path).write_text(json.dumps(columns), "utf-8")


def load(path: Path | str) -> Run:
    """What `save` wrote."""
    stored = json.loads(Path(path).read_text("utf-8"))
    return {
        name: pd.DataFrame(columns).set_index(["seed", "replication"])
        for name, columns in stored.items()
    }


def _at_budget(problem: Problem, row: Row, seed: int) -> Scores:
    experiment = read_experiment(
        problem,
        row.options,
        budget=row.budget,
        seed=seed,
        claims=True,
        samples_per_step=row.samples_per_step,
    )
    scores = _as_one_batch(replace(experiment, claims_by_context=True), row)
    sure = (scores["claimed"] > SURE) & (problem.space.weights > 0)
    return {
        "regret": scores["regret"],
        "pcs": _mean_pcs(problem, scores),
        "claimed": scores["claimed_pcs_mean"],
        "sure": sure.sum(-1),
        "sure_and_right": (sure & scores["right"]).sum(-1),
    }


def _at_stop(problem: Problem, row: Row, seed: int) -> Scores:
    experiment = read_experiment(
        problem,
        {**row.options, "delta": row.stop_delta},
        budget=row.most_samples,
        seed=seed,
        samples_per_step=row.samples_per_step,
    )
    scores = _as_one_batch(replace(experiment, target=Target(SURE, row.stop_measure)), row)
    if row.stop_measure == POPULATION:
        right = scores["pcs_population"]
    else:
        right = scores["right"][:, problem.space.weights > 0].all(-1)
    return {
        "stopped": scores["stopped"],
        "stopped_and_right": scores["stopped"] * right,
        "stop_samples": scores["used"],
    }


def _by_hand(problem: Problem, row: Row, seed: int) -> Scores:
    goal = problem.goal.replace(delta=row.options.get("delta", problem.delta))
    columns = {}
    for name, method in {"equal": equal_allocation, "halving": successive_halving}.items():
        scores = method(problem, goal, budget=row.budget, seed=seed, replications=row.replications)
        columns[f"{name}_pcs"] = _mean_pcs(problem, scores)
        columns[f"{name}_regret"] = scores["regret"]
    return columns


def _as_one_batch(experiment: Experiment, row: Row) -> Scores:
    """The default chunks follow a model's memory, and would change with the model."""
    [scores] = run_experiment(
        experiment, row.replications, chunk_size=row.replications, progress=False
    )
    return scores


def _mean_pcs(problem: Problem, scores: Scores) -> Tensor:
    return scores["right"].double() @ problem.space.weights


def _measure_named(name: str, arguments: argparse.Namespace) -> pd.DataFrame:
    """One row, as the command line asks for it. A worker has to make its own patches."""
    torch.set_num_threads(1)  # Idle threads would count as CPU time.
    patches = nullcontext()
    if arguments.without:
        from benchmarks.heuristics import switched_off

        patches = switched_off(arguments.without)
    with patches:
        return measure(
            PROBLEMS[name], arguments.seed, stop=arguments.stop, baselines=arguments.baselines
        )


def in_processes(
    work: Callable[[Item], pd.DataFrame], items: Sequence[Item], jobs: int
) -> Iterator[pd.DataFrame]:
    """The scores of each item, in order. With one job, they are measured in this process."""
    if jobs == 1:
        yield from map(work, items)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, items)


def _settings(kind: str, row: Row) -> dict[str, object]:
    """The cells of a table that say how a row was run."""
    if kind == "accuracy":
        paired = ", paired" if row.options.get("common_random_numbers") else ""
        model = f"{row.options.get('model', 'auto')}{paired}"
        return {"Model": model, "Runs": row.replications, "Budget": f"{row.budget:,}"}
    if kind == "stops":
        return {"δ": f"{row.stop_delta:g}", "At most": f"{row.most_samples:,}"}
    return {}


def _tables(figures: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    texts = {
        kind: table(kind, figures, {name: _settings(kind, PROBLEMS[name]) for name in figures})
        for kind in TABLES
    }
    return {kind: text for kind, text in texts.items() if text}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="run these problems")
    add("--seed", type=int, default=SEED, help="of the instances and the noise")
    add("--no-stop", dest="stop", action="store_false", help="skip the runs that stop")
    add("--no-baselines", dest="baselines", action="store_false", help="skip equal and halving")
    add("--without", nargs="+", default=[], metavar="NAME", help="switch these heuristics off")
    add("--save", type=Path, metavar="FILE", help="write every replication's scores")
    add("--against", type=Path, metavar="FILE", help="also show the changes since a saved run")
    add("--jobs", type=int, default=1, help="processes, which take a problem each")
    add("--publish", action="store_true", help="write the tables into docs/evidence.md")
    return parser


def main(command: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(command)

    # Refuse now what would otherwise fail after minutes of work.
    whole = arguments.only == list(PROBLEMS) and arguments.stop and arguments.baselines
    if arguments.publish and (not whole or arguments.without or arguments.seed != SEED):
        parser.error("--publish takes the whole scoreboard, with every heuristic and its own seed")
    before = load(arguments.against) if arguments.against else {}
    for name in set(arguments.only) & set(before):
        expected = [(arguments.seed, number) for number in range(PROBLEMS[name].replications)]
        if before[name].index.tolist() != expected:
            parser.error(f"{arguments.against} has another seed or number of runs for {name}")

    run = {}
    work = partial(_measure_named, arguments=arguments)
    measured = in_processes(work, arguments.only, arguments.jobs)
    for name, scores in zip(arguments.only, measured, strict=True):
        run[name] = scores
        print(f"{name}: {scores.filter(like='seconds').sum().sum():.1f} CPU s", file=sys.stderr)
        if arguments.save:  # After each problem, so that an interrupted run keeps what it has.
            save(run, arguments.save)
    show(run, published=arguments.publish)
    if arguments.against:
        show_changes(run, before)


def show(run: Run, *, published: bool = False) -> None:
    """Print the tables of a run, and if asked, write them into the docs."""
    for kind, text in _tables({name: summary(scores) for name, scores in run.items()}).items():
        if published:
            publish("evidence.md", f"scoreboard-{kind}", text)
        else:
            print(f"\n{kind}\n{text}")


def show_changes(after: Run, before: Run) -> None:
    """Print the tables of paired differences."""
    changes = {name: difference(after[name], before[name]) for name in after if name in before}
    for kind, text in _tables(changes).items():
        print(f"\n{kind}: this run minus the saved one\n{text}")
    if missing := [name for name in after if name not in before]:
        print(f"\nThe saved run lacks {', '.join(missing)}.")


if __name__ == "__main__":
    main()
