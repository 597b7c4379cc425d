"""The (s, S) simulator and its exact means, against a warehouse that is followed order by order."""

import itertools
from collections import deque

import numpy as np
import pytest
import torch
from builders import numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_crs.benchmark.world import World
from botorch_crs.problems import Restocking


def warehouse(problem, low, high, demands):
    stock, on_order, cost = high, deque([0] * problem.lead_time), 0.0
    for period, demand in enumerate(demands):
        position = stock + sum(on_order)
        ordering = position <= low and period < problem.periods
        on_order.append(high - position if ordering else 0)
        stock += on_order.popleft() - demand
        cost += problem.order_cost * ordering
        if period >= problem.lead_time:
            cost += problem.holding_cost * max(stock, 0) + problem.backlog_cost * max(-stock, 0)
    return cost / problem.periods


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 20), st.integers(1, 20), st.integers(0, 4), st.integers(1, 30))
def test_every_arm_meets_the_same_demands_and_costs_what_the_warehouse_does(
    low, gap, lead_time, periods
):
    levels = [(low, low + gap), (low + 3, low + 2 * gap + 3)]
    problem = Restocking(levels, [4.5], lead_time=lead_time, periods=periods, holding_cost=1.5)
    variates = np.random.default_rng(low).random(periods + lead_time)
    demands = stats.geom.ppf(variates, 1 / 5.5) - 1
    for arm in levels:
        cost = problem.simulate(arm, 4.5, np.random.default_rng(low))
        assert cost == pytest.approx(warehouse(problem, *arm, demands))


@pytest.mark.parametrize(("lead_time", "periods"), [(0, 3), (1, 2), (2, 1)])
def test_the_mean_is_the_sum_over_all_sequences_of_demands(lead_time, periods):
    problem = Restocking([(1, 4)], [0.5], lead_time=lead_time, periods=periods)
    chance = stats.geom.pmf(np.arange(24) + 1, 1 / 1.5)
    total = sum(
        chance[list(demands)].prod() * warehouse(problem, 1, 4, demands)
        for demands in itertools.product(range(24), repeat=3)
    )
    assert problem.means.item() == pytest.approx(total, rel=1e-8)


def test_long_simulations_have_the_exact_means(device):
    problem, size, rng = Restocking(), 20_000, np.random.default_rng(0)
    arms, contexts = [0, 3, 7, 0], [0, 4, 1, 7]
    index = tuple(torch.tensor([[0] * 4, arms, contexts], device=device))
    batched = numpy(World(problem, 0, range(1), device).sample(index, size))
    for arm, context, column in zip(arms, contexts, batched.T, strict=True):
        direct = problem.simulate(
            problem.space.arms[arm], problem.space.contexts[context], rng, size
        )
        for values in (column, direct):
            assert abs(values.mean() - problem.means[arm, context].item()) < 4 * stats.sem(values)


def test_the_best_arm_rises_with_demand():
    best = Restocking().means.argmin(0)
    assert (best.diff() >= 0).all() and len(best.unique()) >= 6


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("levels", [(5, 5)]),
        ("levels", [(-1, 5)]),
        ("levels", [(1.5, 5)]),
        ("levels", [20, 60]),
        ("levels", []),
        ("demands", [0]),
        ("lead_time", -1),
        ("periods", 0),
        ("order_cost", -1),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Restocking(**{name: value})
