"""Measure what is lost without each heuristic, on a problem that needs it.

    python -m benchmarks.heuristics --jobs 2 --publish
    python -m benchmarks.heuristics "own share" "unseen value+unseen event@staffing" --seed 0

Names that are joined by + are switched off together, and @ names another problem.
"""

import argparse
from functools import partial

import pandas as pd

from benchmarks.heuristics import HEURISTICS
from benchmarks.heuristics.ablation import Trial, run
from benchmarks.report import markdown, publish
from benchmarks.scoreboard import SEED, difference, in_processes, summary

_FIGURES = {
    "regret": "regret",
    "pcs": "PCS",
    "overclaim": "claim − PCS",
    "sure_right": "sure and right",
    "stop_samples": "samples to stop",
    "stop_right": "stop right",
}
_RELATIVE = ("regret", "stop_samples")
_VISIBLE = 2.0  # Standard errors.


def _changes(without: pd.DataFrame, with_all: pd.DataFrame) -> str:
    """The figures that moved by over twice their paired standard error."""
    base = summary(with_all).value
    changes = difference(without, with_all)
    texts = []
    for figure, label in _FIGURES.items():
        if figure not in changes.index:
            continue
        value, error = changes.loc[figure]
        if not abs(value) > _VISIBLE * error:
            continue
        if figure in _RELATIVE and base[figure] > 0:
            percent = 100 / base[figure]
            texts.append(f"{label} {value * percent:+,.1f} ± {error * percent:,.1f}%")
        else:
            texts.append(f"{label} {value:+.3f} ± {error:.3f}")
    return "; ".join(texts) or "nothing beyond twice its error"


def _levels(scores: pd.DataFrame) -> str:
    figures = summary(scores).value
    return ", ".join(f"{name} {figures[name]:.3g}" for name in figures.index)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="by default, every heuristic")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--publish", action="store_true", help="write into docs/methods.md")
    arguments = parser.parse_args()
    if arguments.publish and (arguments.names or arguments.seed != SEED):
        parser.error("--publish takes every heuristic, and the scoreboard's own seed")

    asked = [Trial.read(text) for text in arguments.names or HEURISTICS]
    # Each problem is run once with everything on, before its first run without.
    trials = list(dict.fromkeys(x for trial in asked for x in (Trial(trial.problem), trial)))
    runs = {}
    rows = []
    measured = in_processes(partial(run, seed=arguments.seed), trials, arguments.jobs)
    for trial, scores in zip(trials, measured, strict=True):
        runs[trial] = scores
        if not trial.without:
            print(f"{trial.problem}: {_levels(scores)}", flush=True)
            continue
        name = " + ".join(trial.without)
        lost = _changes(scores, runs[Trial(trial.problem)])
        print(f"  without {name}, on {trial.problem}: {lost}", flush=True)
        guarded = HEURISTICS[trial.without[0]].guards_against
        rows.append(
            {
                "Heuristic": name,
                "Guards against": guarded,
                "Problem": trial.problem,
                "Without it": lost,
            }
        )
    if arguments.publish:
        publish("methods.md", "heuristics", markdown(rows))


if __name__ == "__main__":
    main()
