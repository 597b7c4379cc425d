"""Sizes that are each allowed are worked through in blocks, or refused with a remedy that works."""

import re
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import botorch_crs as crs
from botorch_crs import baselines, problems
from botorch_crs.benchmark import compare, replicate
from botorch_crs.study.registry import resolve_model


def never(*trial):
    pytest.fail("The simulator was called.")


def noise(arm, context, rng, size=None):
    return rng.normal(size=size)


def peak_megabytes(call):
    """Of NumPy and Python. PyTorch's memory is not traced."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("model", "arms", "contexts", "paired", "named"),
    [
        ("shared", 100, np.linspace(0, 1, 80), True, ["independent"]),
        ("shared", 1000, np.linspace(0, 1, 80), True, []),
        ("shared", 1000, 80, False, ["independent"]),
        (crs.SharedGP, 100, np.linspace(0, 1, 80), False, ["gp", "independent"]),
        (crs.SharedGP, 100, np.linspace(0, 1, 2000), False, ["independent"]),
        ("gp", 100, np.linspace(0, 1, 80), True, ["independent"]),
        ("gp", 1000, np.linspace(0, 1, 10_000), False, []),
        ("bernoulli", 1000, 10_000, False, []),
    ],
)
def test_a_refusal_names_only_models_that_would_be_taken(model, arms, contexts, paired, named):
    space = crs.Space(arms, contexts)
    with pytest.raises(ValueError, match="Use ") as refusal:
        crs.Study(space, model=model, common_random_numbers=paired)
    remedy = str(refusal.value).partition("Use ")[2]
    assert re.findall(r'"(\w+)"(?! without)', remedy) == named
    for name in named:
        resolve_model(name, space, paired)


@pytest.mark.parametrize("max_samples", [None, 10, 10**12])
def test_a_first_stage_that_cannot_be_held_is_told_to_lower_n0(max_samples):
    with pytest.raises(baselines.SamplingError, match=r"4 GB of memory; give a smaller n0"):
        baselines.IZ(1, n0=10**6).run(never, crs.Space(100, 100), max_samples=max_samples)


@pytest.mark.parametrize("max_samples", [None, 100])
def test_a_second_stage_that_cannot_be_held_is_told_to_raise_delta(max_samples):
    with pytest.raises(baselines.SamplingError, match="memory; give a larger delta") as refusal:
        baselines.IZ(1e-5).run(noise, crs.Space(2, 1), seed=0, max_samples=max_samples)
    assert len(refusal.value.samples) == 40 and refusal.value.needed > 10**10


@pytest.mark.parametrize("kind", [baselines.KN, baselines.RSCC])
@pytest.mark.parametrize("h", [None, 3.0])
def test_kn_is_refused_where_its_comparisons_cannot_be_held(kind, h):
    with pytest.raises(ValueError, match=r"too large for KN.*Use IZ"):
        kind(1, h=h).run(never, crs.Space(20_000, 1))
    with pytest.raises(ValueError, match=r"too large for KN.*Use fewer arms"):
        kind(1, n0=10**6, h=h).run(never, crs.Space(20_000, 1))


def test_samples_too_many_for_a_table_hide_no_error(monkeypatch):
    result = baselines.IZ(1).run(noise, crs.Space(2, 1), seed=0)
    space = crs.Space(2, 1)
    monkeypatch.setattr("botorch_crs._utils.limits.MEMORY_LIMIT", 1000)
    with pytest.raises(ValueError, match=r"samples has \d+ rows.*`mean`"):
        _ = result.samples
    with pytest.raises(baselines.SamplingError, match=r"no \.samples"):
        baselines.IZ(0.01).run(noise, space, seed=0, max_samples=100)


@pytest.mark.slow
def test_a_design_with_too_many_levels_is_refused_before_sampling():
    customers = pd.DataFrame({"name": [f"c{i}" for i in range(20_000)], "age": range(20_000)})
    with pytest.raises(ValueError, match=r"20,001 features and levels.*Leave out a column"):
        baselines.IZ(1).run(never, crs.Space(2, customers))


@pytest.mark.parametrize("kind", [baselines.IZ, baselines.FDHom])
def test_a_baselines_policy_takes_many_contexts_in_blocks(kind):
    def simulate(arm, x, rng, size):
        return arm * x - arm**2 / 1000 + 1e-9 * rng.normal(size=size)

    space = crs.Space(500, [0.0, 1.0])
    policy = kind(1, n0=2, h=1.0).run(simulate, space, seed=0, vectorized=True).policy
    points = np.linspace(0, 1, 50_000)
    assert peak_megabytes(partial(policy.indices, points)) < 100  # K x n floats are 190.
    assert policy.indices(points)[::5000].tolist() == policy.indices(points[::5000]).tolist()


@pytest.mark.parametrize("kind", [problems.Staffing, problems.Restocking])
def test_long_runs_are_simulated_in_blocks(kind, monkeypatch):
    problem = kind()
    keys = torch.arange(50)
    index = 0 * keys, problem.space.shape[0] - 1 - keys % 2, keys % 3
    pair = problem.space.arm_at(problem.space.shape[0] - 1), problem.space.context_at(0)

    def simulate(size):
        return problem.simulate(*pair, np.random.default_rng(0), size).tolist()

    def outcomes():
        return problem.outcomes(problem.instances(keys[:1]), index, keys).tolist()

    at_once = simulate(50), outcomes()
    monkeypatch.setattr("botorch_crs.problems.long_runs._NUMBERS_PER_WALK", 2**12)
    assert (simulate(50), outcomes()) == at_once
    monkeypatch.setattr("botorch_crs.problems.long_runs._NUMBERS_PER_WALK", 2**16)
    monkeypatch.setattr("botorch_crs.problems.long_runs._NUMBERS_PER_DRAW", 2**16)
    assert peak_megabytes(partial(simulate, 3000)) < 5


def test_a_table_of_true_means_that_cannot_be_held_is_refused():
    with pytest.raises(ValueError, match=r"contexts has 100,000 items.*fewer contexts"):
        problems.TableProblem(np.zeros((10_000, 1)), 1.0).mean_at([0] * 100_000)


def test_scoring_in_blocks_gives_the_same_table(monkeypatch):
    problem = problems.Linear("one-feature")
    run = partial(replicate, problem, budget=40, replications=30, model="independent", seed=0)
    at_once = run()
    monkeypatch.setattr("botorch_crs.benchmark.scoring._NUMBERS_AT_ONCE", 2**16)
    assert_frame_equal(run(), at_once, rtol=1e-12)
    run = partial(replicate, problems.Stress(), budget=200, replications=9, seed=0)
    at_once = run(model="independent")
    monkeypatch.setattr("botorch_crs.benchmark.scoring._NUMBERS_AT_ONCE", 24)
    assert_frame_equal(run(model="independent"), at_once, rtol=1e-12)


def test_benchmarks_that_cannot_be_held_are_refused():
    problem = problems.Problem(crs.Space(100, 2), never, np.zeros((100, 2)))
    with pytest.raises(ValueError, match=r"replications=10,000,000 .*fewer replications"):
        replicate(problem, budget=400, replications=10**7, chunk_size=1)
    with pytest.raises(ValueError, match=r"replications=10,000,000 .*fewer replications"):
        compare(problem, [baselines.IZ(1)], budget=400, replications=10**7)
    with pytest.raises(ValueError, match=r"budget=100,000,000 .*100 paired arms"):
        replicate(problem, budget=10**8, replications=1, common_random_numbers=True)


def test_mps_is_refused_for_its_lack_of_float64():
    with pytest.raises(ValueError, match=r"device='mps'.*float64.*'cpu'"):
        replicate(problems.DSCOExample1(), budget=600, replications=1, device="mps")
