"""A study that the release stored, in format 1, opens whole and goes on.

Each has added, failed and pending trials, and some that were told out of order.
"""

import shutil

import pytest
from released_cases import (
    FIXED_DECISIONS,
    FIXED_POSTERIORS,
    RECORDED,
    STORED,
    contents,
    outcome,
    recorded,
    trial_rows,
)

import botorch_crs as crs

RELEASED = recorded("studies")


@pytest.fixture
def path(case, tmp_path):
    return shutil.copyfile(RECORDED / f"study_{case.replace('-', '_')}.db", tmp_path / "study.db")


def pairs(trials):
    return [[trial.arm_index, trial.context_index] for trial in trials]


def assert_holds_what_was_stored(study, case):
    found = contents(study)
    assert found == {key: RELEASED[case][key] for key in found}
    assert isinstance(study.model, getattr(crs, RELEASED[case]["model"]))
    assert study.result().counts.tolist() == RELEASED[case]["counts"]


@pytest.mark.parametrize("case", STORED)
def test_it_opens_whole_and_reading_changes_nothing(case, path):
    before = path.read_bytes()
    assert_holds_what_was_stored(crs.Study.load(path), case)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("case", STORED)
def test_a_saved_copy_is_whole(case, path):
    crs.Study.load(path).save(path.with_name("copy.db"))
    assert_holds_what_was_stored(crs.Study.load(path.with_name("copy.db")), case)


@pytest.mark.parametrize("case", FIXED_POSTERIORS)
def test_a_posterior_that_the_arguments_fix_is_the_same(case, path):
    study = crs.Study.load(path)
    result, feasible = study.result(), study.space.feasible
    tolerance = 1e-3 if case == "weibull" else 1e-9  # Only that one has no closed form.
    for name in ("mean", "variance"):
        found = getattr(result, name)[feasible].tolist()
        assert found == pytest.approx(RELEASED[case][name], rel=tolerance)


@pytest.mark.parametrize("case", STORED)
def test_it_keeps_its_rule_and_its_seeds(case, path):
    twin = shutil.copyfile(path, path.with_name("twin.db"))
    trials = crs.Study.load(path).ask(6)
    assert [trial.seed for trial in trials] == RELEASED[case]["next_seeds"]
    if case in FIXED_DECISIONS:
        assert pairs(trials) == RELEASED[case]["next_pairs"]
    else:
        automatic = {"gp": "doubt-reduction", "weibull": "ttts-c"}
        rule = automatic.get(case) or STORED[case]["settings"]["acquisition"]
        assert pairs(trials) == pairs(crs.Study.load(twin, acquisition=rule).ask(6))


@pytest.mark.parametrize("case", STORED)
def test_it_goes_on_and_opens_again(case, path):
    study, expected = crs.Study.load(path), [list(row) for row in RELEASED[case]["trials"]]
    pending = study.pending_trials()
    for trial in pending:
        expected[trial.number][3:5] = "complete", outcome(case, trial)
    # One pending trial is told here, and `optimize` must run the other with its seed.
    study.tell(pending[1].number, outcome(case, pending[1]))
    assert study.ask().number == len(expected)
    study.optimize(STORED[case]["simulate"], budget=len(expected) + 3)

    rows = trial_rows(study)
    assert rows[: len(expected)] == expected
    assert [row[3] for row in rows[len(expected) :]] == ["complete"] * 3
    again = crs.Study.load(path)
    assert contents(again) == contents(study)
    unchanged = contents(again).keys() - {"trials", "trial_arms", "pending"}
    assert all(contents(again)[key] == RELEASED[case][key] for key in unchanged)
    assert again.result().counts.sum() == [row[3] for row in rows].count("complete")
    assert again.ask().number == len(rows)
