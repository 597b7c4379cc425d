"""A study's goal through `set_goal`, `extend`, `discard`, stops, files and other writers."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from tiers import slow_but

import botorch_crs as crs

GOAL = crs.Goal("gain", constraints=["wait <= 1"])
CHEAPEST = crs.Goal("cost", direction="minimize", constraints=["wait <= 1"])
SPACE = crs.Space([0, 1, 2], [0.0, 1.0])


def new_study(goal=GOAL, space=SPACE, **options):
    return crs.Study(space, goal=goal, **{"model": "independent", "seed": 0} | options)


def simulate(arm, context, rng):
    """The gain rises with the arm, and so does the wait, which arm 1 meets only in context 0."""
    gain, wait, load = rng.normal([arm, 0.1 + 0.6 * (arm + context), -arm], 0.05)
    return {"gain": gain, "wait": wait, "load": load}


def test_a_new_goal_keeps_all_trials_and_is_stored(tmp_path):
    study = new_study(storage=tmp_path / "run.db")
    assert study.optimize(simulate, 24).best == [1, 0]
    pending = study.ask(2)
    before = study.trials_frame()
    goal = crs.Goal("load", direction="minimize", delta=0.25)
    answer = study.result(goal=goal)
    assert study.goal is GOAL
    study.set_goal(goal)
    for each in (study, crs.Study.load(study.storage), pickle.loads(pickle.dumps(study))):
        assert (each.goal, each.direction, each.delta) == (goal, "minimize", 0.25)
        assert each.pending_trials() == pending
        assert_frame_equal(each.trials_frame(), before)
        assert_frame_equal(each.result().to_frame(), answer.to_frame())
    assert answer.best == [2, 2]


def test_sampling_follows_the_new_goal():
    def two_races(arm, context, rng):
        return {"gain": rng.normal([0, 0, -9][arm]), "load": rng.normal([-9, 0, 0][arm])}

    study = new_study(crs.Goal("gain"))
    first = study.optimize(two_races, 60).counts.sum(1)
    study.set_goal(crs.Goal("load"))
    second = study.optimize(two_races, 120).counts.sum(1) - first
    assert first[0] > 2 * first[2]
    assert second[2] > 2 * second[0]


def test_a_study_without_a_goal_takes_one_and_keeps_it_as_it_grows(tmp_path):
    study = crs.Study(SPACE, model="independent", seed=0, storage=tmp_path / "run.db")
    study.optimize(lambda arm, context, rng: rng.normal(arm, 0.1), 18)
    goal = crs.Goal(direction="minimize", delta=0.5)
    study.set_goal(goal)
    study.extend(contexts=[2.0])
    loaded = crs.Study.load(study.storage)
    assert loaded.goal == goal
    assert loaded.result().best[:2] == [0, 0]


@pytest.mark.parametrize(
    ("goal", "error", "words"),
    [
        ("gain", TypeError, "goal='gain' is not a Goal"),
        (crs.Goal("laod"), ValueError, "'laod'.*nearest is 'load'"),
        (crs.Goal(), ValueError, "names the outcome 'value'"),
        (crs.Goal("gain", top=4), ValueError, "top=4 is too many"),
        (crs.Goal("gain", weights=[1, 2, 3]), ValueError, "weights"),
        (crs.Goal("gain", known={"gain": [1, 2, 3]}), ValueError, "known outcomes alone"),
        (GOAL, ValueError, "DSCO has no formula"),
    ],
)
def test_a_goal_that_is_refused_changes_nothing(goal, error, words, tmp_path):
    study = new_study(crs.Goal("gain"), acquisition="dsco", storage=tmp_path / "run.db")
    study.add(0, 0.0, {"gain": 1, "wait": 2, "load": 3})
    content = study.storage.read_bytes()
    twin = copy.deepcopy(study)
    with pytest.raises(error, match=words):
        study.set_goal(goal)
    study.set_goal(crs.Goal("gain"))  # Nor does the goal that it has.
    assert study.storage.read_bytes() == content
    assert study.ask(2) == twin.ask(2)


@pytest.mark.parametrize("model", ["bernoulli", "normal-gamma"])
def test_the_automatic_rule_serves_the_goal(model):
    def hits(arm, context, rng):
        return {"won": rng.random() < 0.1 + 0.4 * arm, "late": rng.random() < [0, 0, 0.9][arm]}

    study = new_study(crs.Goal("won", constraints=["late <= 0.5"]), model=model)
    assert study.optimize(hits, 90).best == [1, 1]


def test_a_writer_follows_the_goal_that_another_sets(tmp_path):
    first = new_study(storage=tmp_path / "run.db")
    first.optimize(simulate, 18)
    trial = first.ask()
    second = crs.Study.load(first.storage)
    second.set_goal(crs.Goal("load"))
    first.tell(trial, {"load": 0.0})
    assert first.goal == crs.Goal("load")
    expected = crs.Study.load(first.storage)
    assert copy.deepcopy(expected).ask() == second.ask()


def test_values_are_held_to_the_goal_that_a_study_has_now(tmp_path):
    study = new_study(crs.Goal("won"), model="bernoulli", storage=tmp_path / "run.db")
    study.add(0, 0.0, {"won": 1, "sold": 0.5})
    trial = study.ask()
    behind = crs.Study.load(study.storage)
    with pytest.raises(ValueError, match=r"Trial 0's value\['sold'\]"):
        study.set_goal(crs.Goal("sold"))
    study.discard(0)
    study.set_goal(crs.Goal("sold"))
    study.add(0, 0.0, {"won": 0.5, "sold": 1})
    with pytest.raises(ValueError, match=r"value\['sold'\]"):
        behind.tell(trial, {"won": 1, "sold": 0.5})
    for each in (behind, crs.Study.load(study.storage)):
        assert_frame_equal(each.trials_frame(), study.trials_frame())


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("model", slow_but(["independent", "shared"], "independent"))
def test_a_resumed_run_repeats_the_unbroken_one(model, paired, tmp_path):
    def flaky(arm, context, rng):
        value = simulate(arm, context, rng)
        return value | {"wait": rng.normal(value["wait"]) if rng.random() < 0.9 else math.nan}

    steps = [
        lambda study: study.optimize(flaky, 24, batch_size=2),
        lambda study: study.optimize(flaky, 30),
        lambda study: study.ask(2),
        lambda study: study.set_goal(CHEAPEST.replace(known={"cost": [3, 2, 1]}, weights=[1, 3])),
        lambda study: study.optimize(flaky, 38),
        lambda study: study.extend(arms=[3], known={"cost": [0]}),
        lambda study: study.discard([2, 5]),
        lambda study: study.optimize(flaky, 52),
        lambda study: study.set_goal(crs.Goal("load", top=2)),
        lambda study: study.optimize(flaky, 58),
    ]
    unbroken, resumed = (new_study(model=model, common_random_numbers=paired) for _ in range(2))
    for number, step in enumerate(steps):
        step(unbroken)
        step(resumed)
        resumed.save(tmp_path / f"{number}.db")
        resumed = copy.deepcopy(crs.Study.load(tmp_path / f"{number}.db"))
    assert_frame_equal(resumed.trials_frame(), unbroken.trials_frame())
    assert_frame_equal(resumed.result().to_frame(), unbroken.result().to_frame())


def test_saving_replaces_an_earlier_state_but_not_another_goal(tmp_path):
    study = new_study(CHEAPEST.replace(known={"cost": [3, 2, 1]}, weights=[1, 3]))
    study.add(0, 0.0, {"gain": 1, "wait": 2})
    other = copy.deepcopy(study)
    study.save(tmp_path / "run.db")
    study.set_goal(GOAL)
    study.save(tmp_path / "run.db")
    other.set_goal(crs.Goal("wait"))
    with pytest.raises(FileExistsError):
        other.save(tmp_path / "run.db")
    assert crs.Study.load(tmp_path / "run.db").goal == GOAL


def test_an_extension_needs_the_known_outcomes_of_what_is_new(tmp_path):
    space = crs.Space(["a", "b"], [0.0, 1.0])
    goal = CHEAPEST.replace(known={"cost": {"b": 2, "a": 1}}, weights=[1, 3])
    study = new_study(goal, space, storage=tmp_path / "run.db")
    for known, words in [
        (None, "knows 'cost', but not for the new arms"),
        ({"cots": 5}, "Did you mean 'cost'"),
        ({"cost": math.nan}, "finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            study.extend(arms=["c"], known=known)
    assert study.goal is goal
    study.extend(arms=["c"], known={"cost": {"c": 5}})
    study.extend(contexts=[2.0], weights=[4], known={"cost": [[7], [8], [9]]})
    for each in (study, crs.Study.load(study.storage)):
        assert each.goal.known == {"cost": ((1, 1, 7), (2, 2, 8), (5, 5, 9))}
        assert each.goal.weights == (1, 3, 4)


def test_a_goal_by_labels_outlives_new_names():
    study = new_study(CHEAPEST.replace(known={"cost": {"a": 1, "b": 2}}), crs.Space(["a", "b"], 2))
    with pytest.warns(UserWarning, match="new names"):
        study.space = crs.Space(["x", "y"], 2)
    assert study.goal.known == {"cost": (1, 2)}


def test_a_discarded_trial_leaves_the_model_of_every_outcome():
    study = new_study()
    study.optimize(simulate, 24)
    study.add(1, 0.0, {"gain": -1e3, "wait": 1e3, "load": 1e3})
    assert study.result().best[0] != 1
    study.discard(24)
    assert study.result().best == [1, 0]
    assert study.result(goal=crs.Goal("load")).best == [0, 0]


def test_history_outside_the_space_serves_a_later_goal_and_joins_the_space(tmp_path):
    study = new_study(model="shared", storage=tmp_path / "run.db")
    study.add(0, 0.5, {"gain": [0.0, 0.1], "wait": math.nan, "load": [math.nan, 0.2]})
    study.tell(study.ask(context=0.25), {"gain": 1.0, "wait": 0.5, "load": 0.3})
    assert study.model.samples_outside == 3
    study.set_goal(crs.Goal("load"))
    assert study.model.samples_outside == 2
    study.extend(contexts=[0.5])
    loaded = crs.Study.load(study.storage)
    assert loaded.model.samples_outside == 1
    assert loaded.result().counts[:, 2].tolist() == [1, 0, 0]


def test_the_stop_waits_for_a_constraint_that_is_in_doubt():
    options = {"budget": 60, "target_pcs": 0.95}
    study = new_study(noise_variance=0.05**2)
    result = study.optimize(simulate, **options)
    assert (result.stop_reason, result.best) == ("target_pcs", [1, 0])
    assert result.pcs_joint >= 0.95

    def at_the_limit(arm, context, rng):
        return simulate(arm, context, rng) | {"wait": 1.0}

    study = new_study(noise_variance=0.05**2)
    assert study.optimize(at_the_limit, **options).stop_reason == "budget"
    study.set_goal(GOAL.replace(delta={"wait": 0.2}))
    assert study.optimize(at_the_limit, 90, target_pcs=0.95).stop_reason == "target_pcs"


def population_study(goal, **options):
    members = pd.DataFrame({"x": np.linspace(0, 1, 41)})
    return new_study(goal, crs.Space.from_population(3, members, 2), model="shared", **options)


def test_a_run_for_a_population_adds_contexts_and_keeps_its_goal(tmp_path):
    goal = CHEAPEST.replace(known={"cost": [3, 2, 1]})
    study = population_study(goal, noise_variance={"wait": np.full((3, 2), 0.05**2)})
    result = study.optimize(
        lambda arm, row, rng: simulate(arm, row["x"], rng), 40, pcs_measure="population"
    )
    assert len(study.space.contexts) > 2
    assert result.policy(pd.DataFrame({"x": [0.1, 0.9]})) == [1, 0]
    study.save(tmp_path / "run.db")
    loaded = crs.Study.load(tmp_path / "run.db")
    assert loaded.goal == goal
    assert repr(loaded.ask()) == repr(study.ask())


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (GOAL.replace(weights=[1, 2]), "a goal without `weights`"),
        (CHEAPEST.replace(known={"cost": np.ones((3, 2))}), "give it per arm"),
    ],
)
def test_a_goal_with_tables_by_context_cannot_serve_a_population(goal, words):
    with pytest.raises(ValueError, match=words):
        population_study(goal).optimize(simulate, 40, pcs_measure="population")
