"""A study that a release stored opens whole and goes on. 0.1 wrote format 1, and 0.2 format 2.

They have added, failed, discarded and pending trials, and some that were told out of order.
"""

import datetime as dt
import shutil

import cases_of_0_2
import pandas as pd
import pytest
from cases_of_0_2 import (
    NEEDS_SPACE,
    finish,
    full_contents,
    indexed_rows,
    noise,
    outcomes,
    population_shares,
)
from released_cases import (
    FIXED_DECISIONS,
    FIXED_POSTERIORS,
    STORED,
    contents,
    outcome,
    recorded,
    study_file,
    trial_rows,
)

import botorch_crs as crs

RELEASED = recorded("studies") | recorded("studies", "0.2")


@pytest.fixture
def path(case, tmp_path):
    release = "0.1" if case in STORED else "0.2"
    return shutil.copyfile(study_file(case, release), tmp_path / "study.db")


def load(case, path):
    space = NEEDS_SPACE[case]() if case in NEEDS_SPACE else None
    return crs.Study.load(path, space=space)


def pairs(trials):
    return [[trial.arm_index, trial.context_index] for trial in trials]


def assert_holds_what_was_stored(study, case):
    found = contents(study) if case in STORED else full_contents(study, case)
    assert found == {key: RELEASED[case][key] for key in found}
    assert isinstance(study.model, getattr(crs, RELEASED[case]["model"]))
    assert study.result().counts.tolist() == RELEASED[case]["counts"]


@pytest.mark.parametrize("case", RELEASED)
def test_it_opens_whole_and_reading_changes_nothing(case, path):
    before = path.read_bytes()
    assert_holds_what_was_stored(load(case, path), case)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("case", RELEASED)
def test_a_saved_copy_is_whole(case, path):
    load(case, path).save(path.with_name("copy.db"))
    assert_holds_what_was_stored(load(case, path.with_name("copy.db")), case)


@pytest.mark.parametrize("case", FIXED_POSTERIORS + cases_of_0_2.FIXED_POSTERIORS)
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


@pytest.mark.parametrize("case", cases_of_0_2.STORED)
def test_its_next_trials_have_the_seeds_of_their_streams(case, path):
    released = RELEASED[case]
    study = load(case, path)
    trials = study.ask(6)
    if "next_seeds" in released:
        assert [trial.seed for trial in trials] == released["next_seeds"]
    if "next_pairs" in released:
        assert pairs(trials) == released["next_pairs"]
    frame = study.trials_frame()
    assert ("stream" in frame) == (case in cases_of_0_2.PAIRED)
    if case in cases_of_0_2.PAIRED:
        for trial in trials:
            on_stream = frame[frame.stream == trial.stream].drop_duplicates("number")
            assert set(on_stream.seed) == {trial.seed}
            assert set(on_stream.context) == {trial.context}
            assert on_stream.arm_index.is_unique


@pytest.mark.parametrize("case", cases_of_0_2.WITH_POPULATION)
def test_it_hands_its_population_on_to_a_saved_copy(case, path):
    load(case, path).save(path.with_name("copy.db"))
    shares = population_shares(load(case, path.with_name("copy.db")))
    assert shares == pytest.approx(RELEASED[case]["population"], abs=0.01)


def rows_once_told(rows, trials):
    """The rows of `trial_rows`, with the outcomes of these pending trials."""
    values = {trial.number: iter(outcomes(trial)) for trial in trials}
    told = [list(row) for row in rows]
    for row in told:
        if row[0] in values:
            row[3:5] = "complete", next(values[row[0]])
    return told


@pytest.mark.parametrize("case", cases_of_0_2.STORED)
def test_it_goes_on_in_blocks_and_opens_again(case, path):
    released = RELEASED[case]
    study = load(case, path)
    pending = study.pending_trials()
    expected = rows_once_told(released["trials"], pending)
    # One pending trial is told here, and `optimize` must run the others with their seeds and sizes.
    finish(study, pending[:1])
    study.optimize(noise, budget=len(expected) + 3, vectorized=True)

    rows = indexed_rows(study)
    assert rows[: len(expected)] == expected
    assert [row[3] for row in rows[len(expected) :]] == ["complete"] * 3
    found = full_contents(load(case, path), case)
    assert found == full_contents(study, case)
    assert found["samples_in_model"] == [row[3] for row in rows].count("complete")
    for key in ("arms", "contexts", "features", "has_metric", "weights", "feasible", "seed"):
        assert found[key] == released[key], key


@pytest.mark.parametrize("case", ["paired"])
def test_a_stored_label_pairs_further_values(case, path):
    study = load(case, path)
    # The study's first four trials opened a stream each, under these labels.
    study.add("c", "north", [0.61, 0.72, 0.83, 0.54], stream=cases_of_0_2.LABELS)
    assert study.trials_frame().stream.tail(4).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("case", ["extended"])
def test_further_weights_are_in_the_units_of_the_first(case, path):
    study = load(case, path)
    study.extend(contexts=["east"], weights=[8], noise_variance=1.0)
    assert study.space.weights.tolist() == pytest.approx([3 / 16, 1 / 16, 4 / 16, 8 / 16])


@pytest.mark.parametrize("case", ["levels"])
def test_a_column_that_was_read_as_levels_takes_further_levels(case, path):
    study = load(case, path)
    study.extend(
        contexts=pd.DataFrame({"start": [dt.time(7)], "joined": ["01-May-23"], "load": 2.0})
    )
    for each in (study, load(case, path)):
        assert each.space.features.tolist() == [*RELEASED[case]["features"], [3, 2, 2]]
