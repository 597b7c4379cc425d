"""Selections, what is right, and the chance of it, against brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from goal_cases import (
    ARMS,
    CASES,
    chosen_arms,
    contexts_of,
    grid,
    posterior_draws,
    result_for,
)

import botorch_crs as crs
from botorch_crs.goals.judging import Judge

DRAWS = 20_000
# The result's own 4,096 draws dominate: four standard errors at a chance of a half.
TOLERANCE = 4 * math.sqrt(0.25 / 4096 + 0.25 / DRAWS)


def all_selections(size):
    for held in range(size + 1):
        for arms in itertools.permutations(range(ARMS), held):
            yield [*arms, *[-1] * (size - held)]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("wide", [False, True])
def test_every_selection_is_judged_as_the_definition_says(name, wide, device):
    """The means are multiples of ⅛, so ties, and gaps of exactly δ, are common and exact."""
    case = CASES[name]
    deltas = tuple((outcome, 0.125 * wide) for outcome in case.goal.outcomes)
    case = case._replace(delta=deltas)
    rng = np.random.default_rng(0)
    shape = (ARMS, 40)
    feasible = torch.tensor(rng.random(shape) < 0.8, device=device)
    feasible[0, ~feasible.any(0)] = True
    steps = {"gain": 0.125, "harm": 0.125, "cost": 0.5, "size": 0.5}
    means = {
        outcome: torch.tensor(step * rng.integers(-1, 8, shape), device=device)
        for outcome, step in steps.items()
    }
    means = {outcome: table.where(feasible, torch.nan) for outcome, table in means.items()}
    judge = Judge(case.goal, means, feasible)
    contexts = contexts_of(case, means, feasible)
    assert chosen_arms(judge.select()) == [context.select() for context in contexts]
    assert judge.is_right(judge.select()).all()
    for places in all_selections(case.top):
        top = torch.tensor(places, device=device)[:, None].expand(-1, len(contexts))
        chosen = [arm for arm in places if arm >= 0]
        assert judge.is_right(top).tolist() == [x.is_right(chosen) for x in contexts]
        assert judge.regret(top).tolist() == pytest.approx([x.regret(chosen) for x in contexts])


def judge_of(goal, **means):
    tables = {name: torch.tensor(x, dtype=torch.float64)[:, None] for name, x in means.items()}
    return Judge(goal, tables, torch.ones_like(tables["value"], dtype=torch.bool))


@pytest.mark.parametrize(
    ("constraint", "cost"),
    [
        ("cost <= best + 0.1", [0.7, 0.8]),
        ("cost >= best - 0.1", [0.8, 0.7]),
        ("cost <= 1.15 * best", [100, 115]),
        ("cost <= 0.3", [0.1, 3 * 0.1]),
    ],
)
def test_rounding_does_not_push_an_arm_over_its_limit(constraint, cost):
    goal = crs.Goal(constraints=[constraint])
    assert judge_of(goal, value=[0, 1], cost=cost).select().item() == 1
    beyond = [cost[0], cost[1] + 1e-9 * (cost[1] - cost[0])]
    assert judge_of(goal, value=[0, 1], cost=beyond).select().item() == 0


@pytest.mark.parametrize(("delta", "value"), [(0.1, [9, 0.7, 0.8]), (0.0, [9, 0.3, 3 * 0.1])])
def test_rounding_does_not_put_an_arm_more_than_delta_ahead(delta, value):
    goal = crs.Goal(top=2, delta=delta)
    top = torch.tensor([[0], [1]])
    assert judge_of(goal, value=value).is_right(top)
    assert not judge_of(goal, value=np.add(value, [0, 0, 1e-9])).is_right(top)


def test_the_runner_up_is_the_next_that_qualifies_or_else_the_closest():
    goal = crs.Goal(constraints=["a <= 1", "b <= 100"])

    def runner_up(**means):
        judge = judge_of(goal, value=[3, 2, 1], **means)
        return judge.runner_up(judge.select()).item()

    assert runner_up(a=[0, 2, 0], b=[0, 0, 0]) == 2
    # Missing b by 10 is closer than missing a by 1, since b has a far wider range.
    assert runner_up(a=[0, 2, 0], b=[0, 0, 110]) == 2
    assert runner_up(a=[4, 2, 3], b=[0, 0, 0]) == 1


@pytest.mark.parametrize(("name", "setting"), grid())
def test_a_result_selects_by_brute_force_and_its_chances_are_frequencies(name, setting, device):
    case = CASES[name]
    result = result_for(name, setting, device)
    space = result.space
    expected = [x.select() for x in contexts_of(case, result.means, space.feasible)]
    assert result.top == expected
    assert result.best == [arms[0] if arms else None for arms in expected]
    assert result.best_index.tolist() == [arms[0] if arms else -1 for arms in expected]

    # The first test of this file vouches for the judge, which is fast enough for many draws.
    stretch = result._confidence.stretch  # It is checked against Student's t elsewhere.
    draws = posterior_draws(result, DRAWS)
    draws = {name: result.means[name].lerp(x, stretch) for name, x in draws.items()}
    judge = Judge(case.goal, draws, space.feasible)
    padded = [[*arms, *[-1] * (case.top - len(arms))] for arms in expected]
    top = torch.tensor(padded, device=device).T
    right = judge.is_right(top)
    each = right.double().mean(0)
    counted = space.weights > 0
    assert result.pcs.tolist() == pytest.approx(each.tolist(), abs=TOLERANCE)
    joint = right[:, counted].all(-1).double().mean().item()
    assert result.pcs_joint == pytest.approx(joint, abs=TOLERANCE)
    assert result.pcs_mean == pytest.approx((result.pcs @ space.weights).item())
    assert result.pcs_worst == result.pcs[counted].min()

    regrets = judge.regret(top) @ space.weights
    error = 2 * TOLERANCE * regrets.std().item() + 1e-3
    assert result.expected_regret == pytest.approx(regrets.mean().item(), abs=error)

    meets = judge.meets()
    truly_selected = judge.select()
    table = result.to_frame()
    assert ("p_met" in table) == bool(case.limits)
    for context, arms in enumerate(expected):
        if case.limits:
            met = meets[:, arms, context].all(-1).double().mean().item() if arms else math.nan
            assert table.p_met[context] == pytest.approx(met, abs=TOLERANCE, nan_ok=True)
        contenders = result.contenders[context]
        assert contenders[: len(arms)] == arms
        for arm in set(range(ARMS)) - set(arms):
            upsets = ~right[:, context] & (truly_selected[..., context] == arm).any(-1)
            chance = upsets.double().mean()
            # Near 1%, four standard errors are 0.007.
            assert chance > 0.003 if arm in contenders else chance < 0.017
