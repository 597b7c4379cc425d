"""A tiny scoreboard against `replicate`, `compare`, an exact posterior and plain arithmetic."""

import math
import sys
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from benchmarks import scoreboard
from benchmarks.scoreboard import PROBLEMS, Row, difference, load, measure, summary
from benchmarks.scoreboard_problems import Conversions, Rosters, unshared
from botorch_crs.baselines import SuccessiveHalving
from botorch_crs.benchmark import compare, replicate
from botorch_crs.benchmark.world import World
from botorch_crs.problems import TableProblem

CPU = torch.device("cpu")
OPTIONS = {"model": "independent", "delta": 0.0}


def tiny_problem():
    means = [[0.0, 0.9, 0.2], [0.4, 0.0, 0.0], [0.5, 0.3, 1.0]]
    return unshared(TableProblem, means, 1.0, weights=[0.5, 0.3, 0.2])


TINY = Row(tiny_problem, OPTIONS, budget=45, stop_delta=0.3, most_samples=200, replications=20)


@pytest.fixture(scope="module")
def scores():
    return measure(TINY, seed=7)


def assert_agrees(figures, frame, columns):
    for figure, column in columns.items():
        expected = [frame[column].item(), frame[f"{column}_se"].item()]
        assert figures.loc[figure].tolist() == pytest.approx(expected), figure


def test_a_studys_figures_are_those_of_replicate(scores):
    figures = summary(scores)
    runs = {"replications": 20, "seed": 7, "model": "independent"}
    fixed = replicate(tiny_problem(), budget=45, claims=True, **runs)
    assert_agrees(
        figures, fixed, {"pcs": "pcs_mean", "regret": "regret", "claimed": "claimed_pcs_mean"}
    )
    stops = replicate(tiny_problem(), budget=200, delta=0.3, target_pcs=0.95, **runs)
    assert_agrees(figures, stops, {"stopped": "stopped", "stop_samples": "used"})
    assert 0 < stops.stopped.item() < 1
    assert figures.value["stop_right"] == pytest.approx(stops.stopped_right.item())


def test_the_baselines_figures_are_those_of_compare_and_of_plain_means(scores):
    problem = tiny_problem()
    halving = SuccessiveHalving(common_random_numbers=True)
    frame = compare(problem, [halving], budget=45, replications=20, seed=7)
    assert_agrees(summary(scores), frame, {"halving_pcs": "pcs_mean", "halving_regret": "regret"})

    world = World(problem, 7, range(20), CPU, paired=True)
    pairs = torch.ones(20, 3, 3).nonzero().unbind(1)
    best = world.sample(pairs, 5).mean(0).view(20, 3, 3).argmax(1)
    behind = (problem.means.amax(0) - problem.means.gather(0, best)).numpy()
    assert scores.equal_regret.tolist() == pytest.approx(behind @ [0.5, 0.3, 0.2])
    assert scores.equal_pcs.tolist() == pytest.approx((behind == 0) @ [0.5, 0.3, 0.2])


def test_sure_contexts_are_those_of_the_exact_posterior():
    # The study is told of far less noise than there is, so it is often sure and wrong.
    problem = TableProblem([[0.0] * 4, [0.3] * 4], 1.0)
    options = OPTIONS | {"acquisition": "equal", "noise_variance": 0.25}
    row = replace(TINY, problem=lambda: problem, options=options, budget=32)
    found = measure(row, seed=7, stop=False, baselines=False)

    pairs = torch.ones(20, 2, 4).nonzero().unbind(1)
    means = World(problem, 7, range(20), CPU).sample(pairs, 4).mean(0).view(20, 2, 4).numpy()
    lead = means[:, 1] - means[:, 0]
    sure = stats.norm.cdf(abs(lead) / math.sqrt(2 * 0.25 / 4)) > 0.95
    assert found.sure.tolist() == sure.sum(1).tolist()
    assert found.sure_and_right.tolist() == (sure & (lead > 0)).sum(1).tolist()
    assert 0 < found.sure_and_right.sum() < found.sure.sum()
    assert not {"stopped", "equal_pcs"} & set(found)


def test_errors_count_whole_runs_and_differences_are_paired():
    before = pd.DataFrame(
        {"pcs": [0.1, 0.5, 0.9], "claimed": 0.6, "sure": [4, 0, 2], "sure_and_right": [1, 0, 2]}
    )
    # The share is 3/6. The runs miss it by -1, 0 and 1 contexts, and have 2 on average.
    assert summary(before).loc["sure_right"].tolist() == pytest.approx([0.5, 0.5 / 3**0.5])
    after = before.assign(pcs=[0.2, 0.7, 1.2], sure_and_right=[3, 0, 1])
    change = difference(after, before)
    assert change.loc["pcs"].tolist() == pytest.approx([0.2, 0.1 / 3**0.5])
    assert change.loc["overclaim"].tolist() == pytest.approx([-0.2, 0.1 / 3**0.5])
    assert change.loc["sure_right"].tolist() == pytest.approx([1 / 6, 2 / 3 / 3**0.5])
    assert summary(before.assign(sure=0, sure_and_right=0)).loc["sure_right"].isna().all()
    with pytest.raises(ValueError, match="cannot be paired"):
        difference(after[:2], before)


def test_the_command_saves_compares_and_switches_off(scores, tmp_path, monkeypatch, capsys):
    off = []

    @contextmanager
    def switched_off(names):
        off.extend(names)
        yield

    monkeypatch.setattr(scoreboard, "PROBLEMS", {"tiny": TINY})
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    monkeypatch.setitem(
        sys.modules, "benchmarks.heuristics", SimpleNamespace(switched_off=switched_off)
    )
    path = str(tmp_path / "run.json")
    scoreboard.main(["--seed", "7", "--no-stop", "--save", path])
    saved = load(path)["tiny"]
    kept = [name for name in saved if not name.endswith("seconds")]
    assert saved[kept].equals(scores[kept])
    assert f"| tiny | independent | 20 | 45 | {scores.pcs.mean():.3f} ± " in capsys.readouterr().out

    scoreboard.main(["--seed", "7", "--no-stop", "--against", path, "--without", "a", "b"])
    assert "| tiny | independent | 20 | 45 | 0.000 ± 0.000 |" in capsys.readouterr().out
    assert off == ["a", "b"]
    for refused in (["--against", path], ["--publish", "--no-stop"]):
        with pytest.raises(SystemExit):
            scoreboard.main(refused)


@pytest.mark.parametrize("name", PROBLEMS)
def test_equal_allocation_can_spend_each_rows_budget(name):
    row = PROBLEMS[name]
    assert row.budget % int(row.problem().space.feasible.sum()) == 0


@pytest.mark.parametrize("kind", [Conversions, Rosters])
def test_the_new_simulators_have_their_stated_means(kind):
    problem = kind()
    world = World(problem, 0, range(1), CPU, paired=True)
    truth = world.instances.means
    drawn = world.sample(torch.ones_like(truth).nonzero().unbind(1), 10_000)
    error = drawn.std(0) / 100
    assert ((drawn.mean(0) - truth.flatten()).abs() < 4 * error + 0.002).all()

    rng = np.random.default_rng(0)
    arm = problem.space.arms[1]
    values = [problem.simulate(arm, problem.space.contexts[3], rng) for _ in range(5000)]
    assert np.mean(values) == pytest.approx(problem.means[1, 3].item(), abs=4 * stats.sem(values))
