"""Programs that worked with release 0.1, and that 0.2 broke."""

import io

import pandas as pd
import pytest
from released_cases import noisy_lines, trial_rows

import botorch_crs as crs

ARMS = [-1, 2]
CONTEXTS = [0.0, 0.5, 1.0]


def new_study(seed=0, storage=None):
    space = crs.Space(ARMS, CONTEXTS)
    return crs.Study(space, model="independent", acquisition="equal", seed=seed, storage=storage)


def finished_study(storage=None):
    """Two samples of each pair."""
    study = new_study(storage=storage)
    study.optimize(noisy_lines, budget=12)
    return study


# Assigning the space


@pytest.mark.parametrize("stored", [False, True], ids=["in memory", "stored"])
def test_assigning_an_equal_space_leaves_the_run_as_it_was(stored, tmp_path):
    study = finished_study(tmp_path / "study.db" if stored else None)
    untouched = finished_study()
    space = crs.Space(ARMS, CONTEXTS)
    study.space = space
    assert study.space is space

    study.optimize(noisy_lines, budget=18)
    untouched.optimize(noisy_lines, budget=18)
    assert trial_rows(study) == trial_rows(untouched)
    if stored:
        assert trial_rows(crs.Study.load(study.storage)) == trial_rows(untouched)


def test_a_subclass_assigns_the_space_in_its_constructor():
    class Named(crs.Study):
        def __init__(self, name, space):
            self.space = space
            super().__init__(space, model="independent", acquisition="equal", seed=0)
            self.name = name

    study = Named("lines", crs.Space(ARMS, CONTEXTS))
    study.optimize(noisy_lines, budget=12)
    assert trial_rows(study) == trial_rows(finished_study())


@pytest.mark.parametrize(
    ("arms", "contexts", "weights"),
    [
        (ARMS, CONTEXTS, [0.25, 0.25, 0.5]),
        (["down", "up"], CONTEXTS, [0.25, 0.25, 0.5]),
        ([*ARMS, 3], [*CONTEXTS, 1.5], [0.25] * 4),
    ],
    ids=["other weights", "other names", "larger"],
)
def test_a_saved_copy_has_the_assigned_space_and_all_trials(arms, contexts, weights, tmp_path):
    study = finished_study()
    rows = trial_rows(study)
    study.space = crs.Space(arms, contexts, weights)
    study.save(tmp_path / "copy.db")

    copy = crs.Study.load(tmp_path / "copy.db")
    assert copy.space.arms == arms
    assert copy.space.contexts == contexts
    assert copy.space.weights.tolist() == weights
    assert trial_rows(copy) == rows


# A column of the user's own in a table of trials


@pytest.mark.parametrize("through_csv", [False, True], ids=["as it is", "through a file"])
@pytest.mark.parametrize(
    "replication",
    [7, 1, list(range(12)), [0, 1] * 6, -1, 0.5, "second"],
    ids=["one run", "the first run", "row numbers", "alternating", "negative", "fraction", "text"],
)
def test_a_users_column_called_replication_is_ignored(replication, through_csv):
    trials = finished_study().trials_frame()
    given = trials.assign(replication=replication)
    if through_csv:
        given = pd.read_csv(io.StringIO(given.to_csv(index=False)))
    merged = new_study(seed=1)
    merged.add_frame(given)

    found = merged.trials_frame()
    assert found.number.tolist() == list(range(12))
    assert found.state.tolist() == ["complete"] * 12
    assert found.value.tolist() == pytest.approx(trials.value.tolist())
    assert merged.result().counts.tolist() == [[2, 2, 2], [2, 2, 2]]


def test_runs_that_a_column_called_replication_tells_apart_are_merged():
    runs = []
    for seed in range(3):
        study = new_study(seed)
        study.optimize(noisy_lines, budget=12)
        runs.append(study.trials_frame().assign(replication=seed))
    given = pd.concat(runs, ignore_index=True)
    merged = new_study(seed=3)
    merged.add_frame(given)

    found = merged.trials_frame()
    assert found.number.tolist() == list(range(36))
    assert found.value.tolist() == given.value.tolist()
    assert merged.result().counts.tolist() == [[6, 6, 6], [6, 6, 6]]


# Assigning a rule's delta


def test_ttts_c_follows_a_delta_that_is_assigned():
    study = finished_study()
    assigned = crs.TTTSC(study.model, study.space, seed=0)
    assigned.delta = 1.0
    given = crs.TTTSC(study.model, study.space, seed=0, delta=1.0)
    plain = crs.TTTSC(study.model, study.space, seed=0)
    choices = [[rule.select() for _ in range(20)] for rule in (assigned, given, plain)]
    assert str(choices[0]) == str(choices[1]) != str(choices[2])
