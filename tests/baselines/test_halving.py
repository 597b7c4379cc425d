"""Successive halving against a literal transcription, and at the edges of its budget."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_crs import Space
from botorch_crs.baselines import SamplingError, SuccessiveHalving
from botorch_crs.benchmark import compare
from botorch_crs.problems import TableProblem

SPACE = Space([1, 2, 3, 4, 5], [-1.0, 1.0])


def simulate(arm, context, rng, size=None):
    return rng.normal(arm * context, 1, size)


def literal(outputs, budget):
    """One context, to be maximized. `outputs[k][j]` is arm k's j-th sample."""
    survivors = list(range(len(outputs)))
    counts = [0] * len(outputs)
    for rounds_left in range(math.ceil(math.log2(len(outputs))), 0, -1):
        left = budget - sum(counts)
        if left >= len(survivors):
            for arm in survivors:
                counts[arm] += max(1, math.floor(left / rounds_left / len(survivors)))
        survivors.sort(key=lambda arm: (-np.mean(outputs[arm][: counts[arm]]), arm))
        survivors = survivors[: math.ceil(len(survivors) / 2)]
    [winner] = survivors
    return winner, counts


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 13), st.integers(0, 120), st.sampled_from([1, -1]))
def test_it_follows_a_literal_transcription(seed, arms, extra, sign):
    budget = arms + extra
    outputs = np.random.default_rng(seed).integers(0, 4, (arms, budget))  # Ties are common.
    streams = [iter(row.tolist()) for row in sign * outputs]
    result = SuccessiveHalving(budget).run(
        lambda arm, *_: next(streams[arm]),
        Space(arms, 1),
        direction="maximize" if sign > 0 else "minimize",
    )
    winner, counts = literal(outputs, budget)
    assert result.best == [winner]
    assert result.counts[:, 0].tolist() == counts
    means = [sign * row[:count].mean() for row, count in zip(outputs, counts, strict=True)]
    assert result.mean[:, 0].tolist() == pytest.approx(means)


def test_a_budget_that_divides_evenly_has_the_papers_rounds():
    # Each round gives a survivor T / (survivors * rounds) samples: 10, 20 and 40.
    result = SuccessiveHalving(2 * 240).run(lambda arm, *_: arm, Space(8, 2))
    assert result.counts.T.tolist() == [[10, 10, 10, 10, 30, 30, 70, 70]] * 2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.integers(0, 150))
def test_the_budget_is_spent_and_never_passed(sizes, extra):
    sizes = [*sizes, 2]
    space = Space.from_arms_by_context({f"c{i}": list(range(k)) for i, k in enumerate(sizes)})
    budget = sum(sizes) + extra
    result = SuccessiveHalving(budget).run(lambda arm, *_: arm, space)
    assert budget - 1 <= len(result.samples) == result.counts.sum() <= budget
    assert result.best == [k - 1 for k in sizes]
    assert (result.counts > 0).equal(space.feasible)
    assert result.mean.isnan().equal(~space.feasible)


@pytest.mark.parametrize("budget", [250, 333, 549, 1001])
def test_contexts_get_equal_shares(budget):
    spent = SuccessiveHalving(budget).run(lambda *_: 0.0, Space(5, 50)).counts.sum(0)
    assert (spent - budget / 50).abs().max() < 2


def test_a_lone_arm_gets_one_sample():
    assert SuccessiveHalving(100).run(lambda *_: 0.0, Space(1, 3)).counts.tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("vectorized", [False, True])
def test_shared_seeds_cancel_shared_noise(vectorized):
    def noisy(arm, context, rng, size=None):
        return rng.normal(arm, 1000, size)

    def winners(paired):
        halving = SuccessiveHalving(1200, common_random_numbers=paired)
        result = halving.run(noisy, Space(5, 20), seed=0, vectorized=vectorized)
        assert result.samples["value"].is_unique
        return result.best

    assert winners(True) == [4] * 20
    assert winners(False).count(4) < 10


@pytest.mark.parametrize("paired", [False, True])
def test_a_seed_fixes_the_run_on_workers_too(paired):
    halving = SuccessiveHalving(200, common_random_numbers=paired)
    first = halving.run(simulate, SPACE)
    with ThreadPoolExecutor(2) as pool:
        again = halving.run(simulate, SPACE, seed=first.seed, executor=pool)
    assert first.samples.equals(again.samples)
    assert not first.samples.equals(halving.run(simulate, SPACE).samples)


def test_the_table_and_the_policy():
    result = SuccessiveHalving(400).run(simulate, SPACE, seed=0, vectorized=True)
    frame = result.to_frame()
    assert frame["arm"].tolist() == [1, 5]
    assert frame["samples"].tolist() == [199, 201]
    assert result.h is None
    assert pickle.loads(pickle.dumps(result)).policy([-0.2, 30.0]) == [1, 5]


@pytest.mark.parametrize(
    ("budget", "limit", "error", "message"),
    [
        (None, None, ValueError, r"SuccessiveHalving\(budget=1000\)"),
        (9, None, ValueError, "each of the 10 feasible pairs; give at least that many"),
        (0, None, ValueError, "budget=0"),
        (400, 399, SamplingError, "needs 400 samples in all.*a smaller budget"),
        (10**12, None, SamplingError, "memory; give a smaller budget"),
        (10**30, None, ValueError, "budget="),
    ],
)
def test_it_refuses_before_it_simulates(budget, limit, error, message):
    with pytest.raises(error, match=message):
        SuccessiveHalving(budget).run(lambda *_: pytest.fail("Called."), SPACE, max_samples=limit)


def test_compare_lends_its_budget_to_a_halving_without_one():
    problem = TableProblem([[0.0, 0.1], [0.1, 0.0]], noise_sd=100.0)
    lent = SuccessiveHalving(common_random_numbers=True)
    methods = {"lent": lent, "own": SuccessiveHalving(8)}
    frame = compare(problem, methods, budget=20, replications=20, seed=0)
    assert frame.samples.tolist() == [20, 8]
    assert frame.pcs_mean[0] == 1  # A table's arms have the same noise on a shared seed.
    assert frame.pcs_mean[1] < 0.8
    assert lent.budget is None
