"""Results of goals: another question of the same runs, tables, policies, rules and validation."""

import functools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from builders import numpy, pairs_of
from goal_cases import (
    ARMS,
    CASES,
    POINTS,
    contexts_of,
    grid,
    result_for,
    sampled_study,
    simulate,
)
from scipy import stats

import botorch_crs as crs
from botorch_crs.goals.judging import Judge

AGENTS = [1, 2, 3, 4]
CALLS = [2.0, 4.0, 6.0, 9.0, 12.0]
CHEAPEST = crs.Goal(
    "cost", direction="minimize", constraints=["wait <= 2.5"], known={"cost": AGENTS}
)


def queue(agents, calls, rng):
    return {"wait": calls / agents + rng.normal(0, 0.05), "idle": agents - calls / 4 + rng.normal()}


@functools.cache
def queue_study(device):
    space = crs.Space(AGENTS, CALLS, [1, 1, 1, 3, 4]).to(device)
    study = crs.Study(space, goal=CHEAPEST, initial=3, seed=0)
    study.optimize(queue, 70)
    return study


@pytest.mark.parametrize(
    ("name", "setting"), grid(("shared", "gp", "independent", "bernoulli"), per_case=1)
)
def test_a_new_question_is_answered_as_by_a_study_that_had_it_all_along(name, setting, device):
    study = sampled_study(setting, device)
    goal = CASES[name].goal
    other = crs.Study(study.space, goal=goal, model=setting, acquisition="equal")
    other.add_frame(study.trials_frame())
    expected = other.result()
    result = result_for(name, setting, device)
    feasible = study.space.feasible
    # A GP that was fitted along the way has other hyperparameters than one fitted at once.
    errors = 0.5 if setting in ("shared", "gp") else 1e-6
    for outcome, mean in expected.means.items():
        apart = (result.means[outcome] - mean).abs()
        assert (apart <= errors * expected.variances[outcome].sqrt())[feasible].all()
    assert result.goal == goal
    assert result.mean.equal(result.means[goal.objective])


def test_asking_leaves_the_study_as_it_was(device):
    def trials(questions):
        study = pickle.loads(pickle.dumps(sampled_study("shared", device)))
        for goal in questions:
            assert study.result(goal=goal).pcs_joint <= 1
        study.optimize(simulate, 52)
        return pairs_of(study), study.goal, study.result().mean.tolist()

    assert trials([CASES["at least"].goal, CASES["top"].goal]) == trials([])


def test_another_limit_or_direction(device):
    study = queue_study(device)
    assert study.result().best == [1, 2, 3, 4, None]
    assert study.result(goal=CHEAPEST.replace(constraints="wait <= 3.5")).best == [1, 2, 2, 3, 4]
    assert study.result(goal=CHEAPEST.replace(direction="maximize")).best == [4, 4, 4, 4, None]
    assert study.result(goal=crs.Goal("wait")).best == [1] * 5
    assert study.result(goal=crs.Goal("wait", direction="minimize")).best == [4] * 5


@pytest.mark.parametrize("name", ["at most", "top"])
def test_another_delta_or_other_weights_change_the_chances_alone(name, device):
    study = sampled_study("independent", device)
    goal = CASES[name].goal
    result = study.result(goal=goal)
    lenient = study.result(goal=goal.replace(delta=dict.fromkeys(goal.outcomes, 0.1)))
    assert lenient.top == result.top
    assert (lenient.pcs >= result.pcs).all()
    assert lenient.pcs_mean > result.pcs_mean + 0.05
    middle = study.result(goal=goal.replace(weights=[0, 2, 0]))
    assert middle.pcs.equal(result.pcs)
    assert middle.pcs_mean == middle.pcs_worst == middle.pcs_joint == result.pcs[1]
    assert study.space.weights.tolist() == [0.75, 0, 0.25]


def test_a_question_that_the_runs_cannot_answer(device):
    study = queue_study(device)
    with pytest.raises(ValueError, match=r"names the outcome 'wiat'.*'wait'"):
        study.result(goal=crs.Goal("wiat"))
    with pytest.raises(TypeError, match="goal='wait' is not a Goal"):
        study.result(goal="wait")
    with pytest.raises(ValueError, match=r"selection='bayes'.*use selection=\"mean\""):
        study.result("bayes")


def test_the_table_has_every_outcome_of_the_chosen_arm_and_says_where_none_qualifies(device):
    study = queue_study(device)
    result = study.result()
    table = result.to_frame()
    columns = "context arm mean cost wait idle runner_up gap samples own_samples p_met pcs"
    assert " ".join(table) == columns
    assert table.arm.tolist() == [1, 2, 3, 4, None]
    assert table.runner_up.tolist() == [2, 3, 4, 3, 4]
    assert table.gap[:4].tolist() == [1, 1, 1, -1]
    assert table.cost[:4].tolist() == table["mean"][:4].tolist() == AGENTS
    assert table.wait[:4].tolist() == result.means["wait"].diagonal().tolist()
    idle = study.trials_frame().groupby(["arm_index", "context_index"]).idle.mean()
    assert table.idle[:4].tolist() == pytest.approx([idle[k, k] for k in range(4)])
    assert table.loc[4, ["mean", "cost", "wait", "idle", "gap", "p_met"]].isna().all()
    for shown in (repr(result), result._repr_html_()):
        assert "Goal: the lowest cost with wait" in shown
        assert "In 1 context(s) no arm meets the constraints." in shown
        assert "(none)" in shown


def test_a_top_is_listed_best_first_and_may_be_short(device):
    result = queue_study(device).result(goal=CHEAPEST.replace(top=2))
    assert result.top == result.to_frame().top.tolist() == [[1, 2], [2, 3], [3, 4], [4], []]
    assert result.policy.to_frame([4.0, 6.5]).top.tolist() == [[2, 3], [3, 4]]
    assert "In 1 context(s) fewer than 2 arms qualify." in repr(result)
    assert " 2, 3 " in repr(result)


def test_an_outcome_without_a_name_has_no_column_of_its_own(device):
    study = crs.Study(crs.Space(3, 2).to(device), goal=crs.Goal(top=2), model="independent", seed=0)
    result = study.optimize(lambda arm, context, rng: rng.normal(10 * arm), 20)
    columns = "context arm top mean runner_up gap samples own_samples pcs"
    assert " ".join(result.to_frame()) == columns
    assert " ".join(result.policy.to_frame([1])) == "context arm top mean pcs"


def test_outcomes_named_like_other_columns_lose_nothing(device):
    def simulate(arm, context, rng):
        return {"pcs": rng.normal(10 * arm), "load": rng.normal(100 * arm)}

    space = crs.Space(3, pd.DataFrame({"load": [1.0, 2.0]})).to(device)
    goal = crs.Goal("pcs", constraints="load <= 150")
    result = crs.Study(space, goal=goal, model="independent", seed=0).optimize(simulate, 24)
    for table in (result.to_frame(), result.policy.to_frame([1.0, 2.0])):
        assert table.columns.is_unique
        columns = [column.tolist() for _, column in table.items()]
        assert [1.0, 2.0] in columns
        assert result.means["load"][1].tolist() in columns
        assert table.outcome_pcs.tolist() == result.means["pcs"][1].tolist()
        assert table.pcs.tolist() == result.pcs.tolist()


def test_known_outcomes_go_by_their_labels(device):
    def simulate(arm, context, rng):
        return rng.normal(10 * "abc".index(arm))

    space = crs.Space(list("abc"), ["x", "y"]).to(device)
    study = crs.Study(space, model="independent", seed=0)
    study.optimize(simulate, 20)

    def best(known):
        return study.result(goal=crs.Goal(constraints="cost <= 1", known=known)).best

    by_arm = {"c": 5, "a": 0, "b": 1}
    for known in ({"cost": by_arm}, {"cost": pd.Series(by_arm)}, pd.DataFrame({"cost": by_arm})):
        assert best(known) == ["b", "b"]
    assert best({"cost": pd.DataFrame({"y": by_arm, "x": {"c": 1, "a": 0, "b": 1}})}) == ["c", "b"]


@pytest.mark.parametrize(("name", "setting"), grid(("shared", "gp", "paired shared"), per_case=1))
def test_the_policy_at_new_contexts_follows_botorchs_posterior(name, setting, device):
    case = CASES[name]
    result = result_for(name, setting, device)
    points = torch.tensor([[0.1], [0.8]], dtype=torch.float64, device=device)
    nearest = [0, 2]
    feasible = result.space.feasible[:, nearest]
    means = {outcome: mean[:, nearest] for outcome, mean in result.means.items()}
    draws = dict(means)
    torch.manual_seed(0)
    for outcome, model in result._findings.models.items():
        posterior = model.posterior(points)
        means[outcome] = posterior.mean.T
        draws[outcome] = posterior.rsample(torch.Size([20_000])).mT
    expected = [context.select() for context in contexts_of(case, means, feasible)]
    first = [arms[0] if arms else None for arms in expected]
    table = result.policy.to_frame([0.1, 0.8, POINTS[2]])
    assert result.policy(points) == table.arm.tolist()[:2] == first
    for outcome, mean in means.items():
        own = [math.nan if arm is None else mean[arm, c].item() for c, arm in enumerate(first)]
        assert table[outcome][:2].tolist() == pytest.approx(own, nan_ok=True)
    objective = result.policy.posterior(points)[0]
    assert numpy(objective) == pytest.approx(numpy(means[case.objective]))

    judge = Judge(case.goal, draws, feasible)
    top = Judge(case.goal, means, feasible).select()
    tolerance = 4 * math.sqrt(0.25 / 4096 + 0.25 / 20_000)
    right = judge.is_right(top).double().mean(0)
    assert table.pcs[:2].tolist() == pytest.approx(right.tolist(), abs=tolerance)
    if case.limits:
        met = judge.all_meet(top).double().mean(0).where(top[0] >= 0, torch.nan)
        assert table.p_met[:2].tolist() == pytest.approx(met.tolist(), abs=tolerance, nan_ok=True)
    assert table.arm[2] == result.best[2]
    assert table.pcs[2] == result.pcs[2]


@pytest.mark.parametrize("setting", ["independent", "bernoulli", "paired independent"])
def test_without_a_kernel_the_policy_takes_the_nearest_context_and_claims_nothing(setting, device):
    result = result_for("top with a limit", setting, device)
    table = result.policy.to_frame([0.1, 0.9, 0.5])
    assert table.top.tolist() == [result.top[0], result.top[2], result.top[1]]
    assert table.pcs.isna().tolist() == [True, True, False]


def test_a_gap_in_a_known_table_is_not_taken_for_zero_by_a_member_that_may_get_the_arm(device):
    members = np.linspace(0, 1, 101)
    feasible = np.stack([np.full(101, True), np.arange(101) % 2 == 0])
    space = crs.Space.from_population(2, members, size=4, feasible=feasible)
    cost = np.where(numpy(space.feasible), [[1.0], [5.0]], np.nan)
    goal = crs.Goal(constraints="cost <= 2", known={"cost": cost})
    study = crs.Study(space.to(device), goal=goal, model="gp", initial=2, seed=0)
    result = study.optimize(lambda arm, x, rng: rng.normal(10 * arm), 14)
    points = space.features_of(members)
    assert (space.feasible_at(points) & ~space.feasible[:, space.locate(points)[0]]).any()
    assert result.policy(members) == [0] * 101


def test_rules_name_the_cheapest_arm_that_qualifies_and_where_none_does(device):
    pytest.importorskip("sklearn")
    result = queue_study(device).result()
    rules = result.policy.rules()
    assert rules(CALLS) == result.best
    assert rules.expected_loss == 0
    assert "else: no arm" in repr(rules)

    stump = result.policy.rules(max_depth=1)
    chosen = stump(CALLS)
    assert chosen[4] is None
    assert all(arm >= least for arm, least in zip(chosen, AGENTS, strict=False))
    extra = np.subtract(chosen[:4], AGENTS) @ numpy(result.space.weights[:4])
    assert stump.expected_loss == pytest.approx(extra)


def test_rules_of_a_top_name_its_first_arm(device):
    pytest.importorskip("sklearn")
    result = result_for("lowest top", "independent", device)
    assert result.policy.rules()([0.0, 1.0]) == [result.best[0], result.best[2]]


def test_validation_is_exact_for_what_is_known_and_covers_the_rest(device):
    table = queue_study(device).result().validate(queue, 300, alpha=0.001, seed=0)
    assert " ".join(table) == "value low high wait wait_low wait_high"
    # The last context has no arm, and only four agents serve all the others.
    weights = np.array([1, 1, 1, 3]) / 6
    assert table.loc[[1, 2, 3]].isna().all(axis=None)
    for row, agents in (("policy", np.array(AGENTS)), (4, np.full(4, 4))):
        assert table.loc[row, :"high"].tolist() == pytest.approx([weights @ agents] * 3)
        assert table.wait_low[row] < weights @ (CALLS[:4] / agents) < table.wait_high[row]
    assert table.loc["gain", :"high"].tolist() == pytest.approx([1.0] * 3)


def test_validation_of_a_simulated_objective_under_a_known_limit(device):
    goal = crs.Goal("wait", direction="minimize", constraints="cost <= 3", known={"cost": AGENTS})
    result = queue_study(device).result(goal=goal.replace(top=2))
    table = result.validate(queue, 300, alpha=0.001, seed=0)
    calls = numpy(result.space.weights) @ CALLS
    for row, agents in (("policy", 3), (1, 1), (2, 2), (3, 3)):
        assert table.low[row] < calls / agents < table.high[row]
        assert table.loc[row, "cost":].tolist() == pytest.approx([agents] * 3)
    assert table.loc[4].isna().all()
    assert table.value["gain"] == 0


def test_validation_names_the_contexts_that_miss_a_limit(device):
    def slower_at_six(agents, calls, rng):
        return {"wait": queue(agents, calls, rng)["wait"] + (calls == 6)}

    result = queue_study(device).result()
    with pytest.warns(UserWarning, match=r"misses 'wait <= 2.5' in 1 context\(s\): \[?6"):
        result.validate(slower_at_six, 200, seed=0)


def test_where_no_arm_qualifies_anywhere(device):
    result = queue_study(device).result(goal=CHEAPEST.replace(constraints="wait <= -1"))
    assert result.best == result.policy(CALLS) == [None] * 5
    assert result.to_frame().runner_up.tolist() == [4] * 5
    assert result.contenders == [[]] * 5
    with pytest.raises(ValueError, match=r"No arm meets the constraints.*a looser goal"):
        result.validate(queue, 10)


def test_with_a_known_objective_the_pcs_is_a_product_of_normal_tails(device):
    """The cheapest arm that seems to qualify is right if it does, and no cheaper one does."""
    goal = CASES["known objective"].goal.replace(delta=0)
    result = sampled_study("independent", device).result(goal=goal)
    mean = numpy(result.means["gain"])
    stretched = result.variances["gain"].sqrt() * result._confidence.stretch
    meets = stats.norm.sf(0.5, mean, numpy(stretched))
    meets = np.where(numpy(result.space.feasible), meets, 0)
    for context, arm in enumerate(result.best):
        own = 1 if arm is None else meets[arm, context]
        cheaper = meets[: ARMS if arm is None else arm, context]
        assert result.pcs[context].item() == pytest.approx(own * np.prod(1 - cheaper), abs=0.005)
