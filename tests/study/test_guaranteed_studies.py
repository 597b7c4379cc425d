"""Studies whose goal has a guarantee."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import botorch_crs as crs

MEANS = np.array([[0.0, 3.0], [2.0, 0.0], [2.5, 0.0]])
GOAL = crs.Goal(delta=0.5, guarantee=0.95)
COIN = crs.Goal(delta=0.1, guarantee=0.9, bounds=(0, 1))
CHEAPEST = crs.Goal(
    "cost",
    direction="minimize",
    constraints=["value >= 1"],
    delta={"value": 0.2},
    known={"cost": [1, 2, 3]},
    guarantee=0.95,
)


def simulate(arm, context, rng, size=None):
    shape = () if size is None else (size,)
    return MEANS[arm, context] + 0.5 * rng.standard_normal((4, *shape))[[arm, 3]].sum(0)


def new_study(goal=GOAL, space=None, **options):
    return crs.Study(
        space or crs.Space(3, 2), goal=goal, **{"model": "independent", "seed": 0} | options
    )


def run(trial):
    return simulate(trial.arm, trial.context, np.random.default_rng(trial.seed))


def rows(study):
    """How many values of each pair count."""
    contexts = study._state.ledger.proof(study._loop).contexts
    return np.array([proof.tests.rows for proof in contexts.values()]).T


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(
    ("goal", "right"),
    [
        (GOAL, [[[2], [0]], [[1], [0]]]),
        (GOAL.replace(direction="minimize"), [[[0], [1]], [[0], [2]]]),
        (GOAL.replace(top=2), [[[1, 2], [0, 1]], [[1, 2], [0, 2]]]),
        (CHEAPEST, [[[1], [0]]]),
        (CHEAPEST.replace(constraints=["value >= best - 1.2"]), [[[1], [0]]]),
        (CHEAPEST.replace(constraints=["value >= 4"]), [[[], []]]),
        (GOAL.replace(constraints=["value <= 1"]), [[[0], [1]], [[0], [2]]]),
    ],
)
@pytest.mark.diagonal("paired", "right")
def test_a_run_ends_with_its_proof(goal, right, paired):
    result = new_study(goal, common_random_numbers=paired).optimize(simulate, vectorized=True)
    assert result.stop_reason == "guarantee" and result.guaranteed.tolist() == [True, True]
    assert [sorted(top) for top in result.top] in right
    assert (result.guaranteed_delta <= goal.delta_of(goal.target)).all()
    assert list(result.to_frame())[-3:] == ["pcs", "guaranteed", "guaranteed_delta"]
    posterior, proven = repr(result).splitlines()[:2]
    assert "Posterior PCS" in posterior and "PCS" not in proven
    assert "proven in all 2 context(s)" in proven and "and that 'value' is normal" in proven


def test_ask_and_tell_take_the_trials_of_optimize_and_leave_a_proven_context_alone(tmp_path):
    whole = new_study(common_random_numbers=True)
    whole.optimize(simulate)
    study = new_study(common_random_numbers=True)
    while trials := study.ask(1):
        study.tell(trials[0], run(trials[0]))
        if trials[0].number == 40:
            study.save(tmp_path / "run.db")
            study = copy.deepcopy(crs.Study.load(tmp_path / "run.db"))
    frame = study.trials_frame()
    assert frame.equals(whole.trials_frame()) and study.goal == GOAL
    assert (frame.context == 1).sum() == 30 < (frame.context == 0).sum()
    with pytest.raises(ValueError, match="No sample that the guarantee needs"):
        study.ask()
    assert study.ask(context=1).context == 1


def test_arms_that_are_too_dear_to_matter_are_not_sampled():
    assert new_study(CHEAPEST).optimize(simulate).counts[2].tolist() == [2, 2]


def test_a_run_that_is_cut_short_says_what_is_proven_and_that_delta_is():
    study = new_study(GOAL.replace(delta=0.01))
    early = study.optimize(simulate, 20)
    assert not early.guaranteed.any() and early.guaranteed_delta.isinf().all()
    result = study.optimize(simulate, 75)
    assert result.stop_reason == "budget" and result.guaranteed.tolist() == [False, True]
    assert "proven in 1 of 2" in repr(result) and early.guaranteed_delta.isinf().all()
    study.optimize(simulate, 90)
    delta = result.guaranteed_delta[0].item()
    again = new_study(GOAL.replace(delta=0.01))
    again.optimize(simulate, 75)
    assert 0.01 < delta < 2
    assert again.result(goal=GOAL.replace(delta=delta)).guaranteed[0]
    assert not again.result(goal=GOAL.replace(delta=0.999 * delta)).guaranteed[0]
    assert pickle.loads(pickle.dumps(result)).guaranteed_delta[0] == delta


def test_the_smallest_delta_of_a_known_objective_is_what_an_undismissed_arm_would_save():
    def on_the_limit(arm, context, rng, size):
        return [0.99, 3, 3][arm] + np.resize([-1, 1, -0.9, 0.9, -0.2, 0.2, 0, 0.5, -0.5, 0], size)

    goal = CHEAPEST.replace(known={"cost": [1, 4, 9]}, delta=0)
    result = new_study(goal, crs.Space(3, 1), initial=10).optimize(
        on_the_limit, 30, vectorized=True
    )
    assert result.best == [1] and not result.guaranteed[0] and result.guaranteed_delta[0] == 3


@pytest.mark.parametrize("goal", [GOAL, CHEAPEST])
def test_a_guarantee_may_come_later_and_after_streams_of_other_sizes(goal):
    study = new_study(None, delta=0.5, common_random_numbers=True)
    before = study.optimize(simulate, 60, vectorized=True)
    assert not before.guaranteed.any() and "uarantee" not in repr(before)
    study.set_goal(goal)
    assert rows(study).sum() > 50
    assert study.optimize(simulate, 1000).stop_reason == "guarantee"


def test_history_misleads_the_model_but_not_the_proof():
    study = new_study(space=crs.Space(3, 1))
    study.add(0, 0, np.random.default_rng(0).normal(9, 0.5, 300))
    for arm in (1, 2):
        study.add(arm, 0, np.random.default_rng(arm).normal(0, 0.5, 300))
    assert not study.result().guaranteed[0] and not rows(study).any()
    result = study.optimize(simulate, 2000)
    assert result.stop_reason == "guarantee" and result.mean[:, 0].argmax() == 0
    assert "In 1 context(s) the proven selection is not the model's" in repr(result)
    assert result.best == result.policy([0]) and result.best != [0] and result.pcs[0] < 0.01


def test_values_wait_behind_a_pending_trial():
    study = new_study(space=crs.Space(2, 1))
    first, *others = study.ask(40)
    for trial in others:
        study.tell(trial, run(trial))
    result = study.result()
    assert not result.guaranteed[0] and "19 sample(s) count only once" in repr(result)
    study.tell(first, run(first))
    assert study.result().guaranteed[0]


def test_workers_reach_a_guarantee():
    with ThreadPoolExecutor(3) as executor:
        study = new_study(CHEAPEST, common_random_numbers=True)
        result = study.optimize(simulate, executor=executor, batch_size=2)
    assert result.stop_reason == "guarantee" and result.best == [1, 0]
    assert not study.pending_trials()


def test_two_writers_of_one_file_share_one_proof(tmp_path):
    first = new_study(space=crs.Space(2, 1), common_random_numbers=True, storage=tmp_path / "a.db")
    second = crs.Study.load(first.storage)
    while trials := first.ask(1, size=3) + second.ask(2, size=3):
        for trial, writer in zip(reversed(trials), [first, second, first], strict=False):
            rng = np.random.default_rng(trial.seed)
            writer.tell(trial.number, simulate(trial.arm, trial.context, rng, trial.size))
    assert first.result().guaranteed[0] and second.result().guaranteed[0]
    assert rows(first).tolist() == rows(second).tolist() == first.result().counts.tolist()


def test_trials_outside_the_space_count_once_their_context_joins():
    study = new_study(space=crs.Space(2, [0.0, 1.0]), model="gp")
    for trial in study.ask(8, context=0.5):
        study.tell(trial, np.random.default_rng(trial.seed).normal(trial.arm))
    assert not rows(study).any()
    study.extend(contexts=[0.5])
    assert rows(study).sum(0).tolist() == [0, 0, 8]


def test_a_grown_space_is_proven_anew_and_a_weight_of_zero_is_left_out():
    study = new_study(space=crs.Space(2, 2, weights=[1, 0]))
    result = study.optimize(simulate)
    assert result.stop_reason == "guarantee" and result.guaranteed.tolist() == [True, False]
    study.extend(arms=[2])
    assert not study.result().guaranteed.any()
    assert study.optimize(simulate).guaranteed[0]


def test_a_pair_that_always_fails_blocks_its_context_until_it_is_infeasible():
    def broken(arm, context, rng):
        return math.nan if (arm, context) == (2, 1) else simulate(arm, context, rng)

    study = new_study()
    result = study.optimize(broken)
    assert result.stop_reason == "unprovable" and result.guaranteed.tolist() == [True, False]
    with pytest.raises(ValueError, match="while a pair always fails"):
        study.samples_needed()
    study.space = crs.Space(3, 2, feasible=[[True, True], [True, True], [True, False]])
    assert study.optimize(broken).stop_reason == "guarantee"


def test_a_best_arm_that_was_set_aside_by_bad_luck_is_still_found():
    failures = iter([True] * 8)

    def flaky(arm, context, rng):
        return math.nan if arm == 1 and next(failures, False) else simulate(arm, context, rng)

    study = new_study(space=crs.Space(2, 1))
    early = study.optimize(flaky, 10)
    assert early.set_aside == [(1, 0)] and not early.guaranteed[0]
    result = study.optimize(flaky)
    assert result.stop_reason == "guarantee" and result.best == [1]


def test_the_cost_budget_and_a_target_may_end_a_run_first():
    priced = new_study(sample_cost=[1, 2, 3]).optimize(simulate, cost_budget=30)
    assert priced.stop_reason == "cost_budget" and 27 < priced.spent <= 30
    tight = new_study(GOAL.replace(guarantee=1 - 1e-9), noise_variance=0.5)
    assert tight.optimize(simulate, target_pcs=0.8).stop_reason == "target_pcs"


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("missing", [{"value": math.nan}, {}])
@pytest.mark.diagonal("paired", "missing")
def test_with_bounds_a_missing_value_that_hides_a_loss_cannot_help_the_arm(paired, missing):
    def hiding(arm, context, rng):
        is_hidden = arm == 1 and rng.random() < 0.5
        return {"other": 0.0} | (missing if is_hidden else {"value": [0.7, 1.0][arm]})

    options = {"common_random_numbers": paired, "acquisition": "equal"}
    study = new_study(crs.Goal("other"), crs.Space(2, 1), **options)
    study.optimize(hiding, 150)
    study.set_goal(COIN)
    with pytest.raises(ValueError, match="No end is in sight"):
        study.samples_needed()
    result = study.result()
    assert result.best == [1] and not result.guaranteed[0]
    assert "count as the worst possible" in repr(result)
    with pytest.warns(UserWarning, match="plainly not normal"):
        trusting = study.result(goal=COIN.replace(bounds=None))
    assert trusting.guaranteed[0] and "regardless of what they were" in repr(trusting)


def test_a_discarded_trial_takes_its_evidence_back():
    study = new_study(space=crs.Space(2, 1))
    assert study.optimize(simulate).guaranteed[0]
    study.discard(range(12))
    assert not study.result().guaranteed[0]
    assert study.optimize(simulate).guaranteed[0]


def test_all_discards_together_keep_to_the_level():
    study = new_study(space=crs.Space(2, 1))
    study.optimize(simulate)
    levels = []
    for number in range(12):
        levels.append(study._state.ledger.proof(study._loop).contexts[0].tests._alpha)
        study.discard(number)
    assert 0.0499 < sum(levels) <= 0.05 and levels == sorted(set(levels), reverse=True)


@pytest.mark.parametrize("infeasible", [0, 2])
def test_an_infeasible_arm_is_not_the_best_of_a_constraint(infeasible):
    space = crs.Space(3, 1, feasible=np.arange(3)[:, None] != infeasible)
    study = new_study(CHEAPEST.replace(constraints=["value >= best - 1.2"]), space)
    result = study.optimize(simulate, 500, vectorized=True)
    assert result.stop_reason == "guarantee" and result.best == [1] and "all 1" in repr(result)


def test_a_delta_that_also_serves_a_constraint_is_not_made_smaller():
    def near_the_limit(arm, context, rng):
        return rng.normal([0, 1.01][arm], 0.2)

    study = new_study(GOAL.replace(constraints=["value <= 1"]), crs.Space(2, 1))
    assert study.optimize(near_the_limit).guaranteed_delta.tolist() == [0.5]


def test_rows_that_a_copy_ran_on_the_studys_own_streams_count():
    study = new_study(space=crs.Space(2, 1), common_random_numbers=True)
    study.optimize(simulate, 9)
    other = copy.deepcopy(study)
    other.optimize(simulate, 10)
    with pytest.warns(UserWarning):
        study.add_frame(other.trials_frame())
    assert rows(study).tolist() == [[5], [5]] and "missing" not in repr(study.result())


def test_a_pool_proves_even_a_tie_by_running_out_and_counts_logged_items():
    scores = np.array([[1, 0, 1, 0, 1, 1], [0, 1, 1, 1, 0, 1], [0, 0, 0, 0, 1, 0]])
    study = new_study(COIN.replace(delta=0), crs.Space(3, 1), items=6)
    study.add(1, 0, scores[1], stream=list(range(6)))
    result = study.optimize(lambda arm, context, item: scores[arm, item])
    assert result.stop_reason == "guarantee" and result.best[0] in (0, 1)
    assert result.counts[1, 0] == 6 and "one value on each item" in repr(result)


def test_a_pool_item_that_failed_blocks_the_proof_until_it_is_added():
    def score(arm, context, item):
        return math.nan if (arm, item) == (0, 2) else [0.6, 0.5][arm]

    study = new_study(COIN.replace(delta=0), crs.Space(2, 1), items=4)
    result = study.optimize(score)
    assert result.stop_reason == "exhausted" and not result.guaranteed[0]
    assert result.guaranteed_delta[0] == pytest.approx(0.05, abs=1e-5)
    with pytest.raises(ValueError, match="no item is left"):
        study.samples_needed()
    study.add(0, 0, 0.6, stream=2)
    assert study.result().guaranteed[0]


def test_values_outside_the_bounds_are_refused_and_change_nothing(tmp_path):
    study = new_study(COIN, storage=tmp_path / "run.db")
    trial, block = study.ask(), study.ask(size=2)
    for call in (
        lambda: study.tell(trial, 1.5),
        lambda: study.tell(block, [0.5, -0.1]),
        lambda: study.add(0, 0, [0.5, 2]),
    ):
        with pytest.raises(ValueError, match="outside the goal's bounds, from 0 to 1"):
            call()
    assert study.trials_frame().value.isna().all()
    study.tell(trial, 1.0)
    with pytest.raises(ValueError, match=r"Trial 0's value=1\.0 is outside"):
        study.set_goal(COIN.replace(bounds=(0, 0.5)))
    assert crs.Study.load(tmp_path / "run.db").goal == study.goal == COIN


def test_data_that_are_plainly_not_normal_give_a_warning(recwarn):
    def skewed(arm, context, rng, size):
        return 0.3 * arm + rng.lognormal(0, 1.5, size) * (0.1 + arm)

    assert "plainly" not in repr(new_study().optimize(simulate, vectorized=True))
    assert not recwarn
    with pytest.warns(UserWarning, match="plainly not normal"):
        result = new_study(space=crs.Space(2, 1), initial=60).optimize(skewed, vectorized=True)
    assert "plainly not normal" in repr(result)
    coins = new_study(GOAL.replace(delta=0.01), crs.Space(2, 1))
    with pytest.warns(UserWarning, match="plainly not normal"):
        result = coins.optimize(lambda arm, context, rng: float(rng.random() < 0.1), 40)
    assert not result.guaranteed[0] and result.guaranteed_delta[0] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guarantee": 95}, "guarantee=95 is out of range"),
        ({"guarantee": True}, "guarantee=1 is out of range"),
        ({"bounds": (1, 0)}, "not a range"),
        ({"bounds": (0, math.inf)}, "not a range"),
        ({"bounds": 1}, "not a range"),
        ({"bounds": {"wait": (0, 1)}}, "bounds='wait'"),
        ({"objective": "cost", "known": {"cost": [1]}, "bounds": (0, 1)}, "'cost' is known"),
    ],
)
def test_a_bad_guarantee_or_bounds_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        crs.Goal(**arguments)


def test_bounds_and_guarantee_are_part_of_the_goal():
    goal = crs.Goal("x", constraints=["y <= 1"], bounds={"x": [0, 1], "y": [0, 2]}, guarantee=0.9)
    assert eval(repr(goal), {"Goal": crs.Goal}) == goal != goal.replace(guarantee=0.8)
    assert goal.replace(constraints=[]) == crs.Goal("x", bounds=(0, 1), guarantee=0.9)
    assert goal != goal.replace(bounds=None)
    assert crs.Goal("x", bounds=(0, 1)).replace(objective="y").bounds is None


def test_what_cannot_be_proven_is_refused():
    with pytest.raises(ValueError, match=r"needs bounds for \['value'\]"):
        new_study(items=5)
    pooled = new_study(None, items=5)
    for call in (pooled.set_goal, lambda goal: pooled.result(goal=goal)):
        with pytest.raises(ValueError, match="needs bounds"):
            call(GOAL)
    with pytest.raises(ValueError, match="a rule sees only a model"):
        crs.DoubtReduction(pooled.model, pooled.space, goal=GOAL)
    with pytest.raises(ValueError, match="every two of 1,000 arms"):
        new_study(space=crs.Space(1000, 100))
    space = crs.Space.from_population(3, np.linspace(0, 1, 50), 3)
    with pytest.raises(ValueError, match="a guarantee is for a fixed list"):
        crs.Study(space, goal=GOAL).optimize(simulate, 50, pcs_measure="population")


def test_replicate_scores_the_proven_selection():
    problem = crs.problems.TableProblem(MEANS[:2], noise_sd=0.5)
    options = {"goal": GOAL, "model": "independent", "replications": 3, "budget": 500, "seed": 0}
    table = crs.benchmark.replicate(problem, checkpoints=[20, 500], **options)
    assert table.stopped.tolist() == table.guaranteed.tolist() == [0, 1]
    assert table.used[0] == 20 and 40 <= table.used[1] < 60
    assert table.stopped_right[1] == 1 and not table.guaranteed_wrong.any()
    with pytest.raises(ValueError, match="give no `target_pcs`"):
        crs.benchmark.replicate(problem, target_pcs=0.9, **options)


def test_replicate_counts_a_guarantee_that_is_wrong():
    def lying(arm, context, rng):
        return rng.normal(3 * arm)

    problem = crs.problems.Problem(crs.Space(2, 1), lying, torch.tensor([[3.0], [0.0]]), goal=GOAL)
    table = crs.benchmark.compare(
        problem, [{"model": "independent"}], budget=99, replications=2, seed=0
    )
    assert table.guaranteed_wrong[0] == 1 and table.stopped_right[0] == 0
