"""A context keeps its trials and streams when the space takes it in."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
from builders import wave
from sheets import RETURNS, add_quietly

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def study_with_trials_outside(told=4, pending=2, **options):
    study = crs.Study(crs.Space(2, [0.0, 1.0]), model="shared", seed=0, **options)
    trials = study.ask(told + pending, context=0.4)
    for trial in trials[:told]:
        study.tell(trial, wave(trial.arm, 0.4, np.random.default_rng(trial.seed)))
    return study, trials[told:]


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("reopen", [copy.deepcopy, lambda study: crs.Study.load(study.storage)])
def test_tables_from_before_and_after_add_nothing(reopen, paired, tmp_path):
    study, _ = study_with_trials_outside(storage=tmp_path / "a.db", common_random_numbers=paired)
    study.add(1, 0.4, 2.0)
    before = study.trials_frame()
    study.extend(contexts=[0.4])
    study = reopen(study)
    after = study.trials_frame()
    assert after.context_index.tolist() == [2] * 7
    for carry in RETURNS.values():
        add_quietly(study, carry(before))
        add_quietly(study, carry(after))
    pd.testing.assert_frame_equal(study.trials_frame(), after)


def test_a_pending_trial_is_closed_in_either_form_and_the_file_repeats_its_context(tmp_path):
    study, (first, second) = study_with_trials_outside()
    study.save(tmp_path / "a.db")
    study.extend(contexts=[0.4])
    assert [trial.context_index for trial in study.pending_trials()] == [2, 2]
    study.tell(study.pending_trials()[1], 1.0)
    study.tell(first, 2.0)
    study.discard(second)
    study.save(tmp_path / "a.db")  # This is refused unless the file is an earlier state.
    assert crs.Study.load(tmp_path / "a.db").result().counts.sum(0).tolist() == [0, 0, 5]


def test_an_arm_goes_on_with_the_streams_that_it_lacks():
    study = crs.Study(crs.Space(2, [0.0, 1.0]), common_random_numbers=True, seed=0)
    first = study.ask(context=0.4)
    study.extend(contexts=[0.4])
    second = study.ask(context=0.4)
    assert (second.arm, second.seed) == (1 - first.arm, first.seed)


def test_a_label_pairs_across_the_extension():
    study = crs.Study(crs.Space(2, [0.0, 1.0]), common_random_numbers=True)
    study.add(0, 0.4, [1.0, 2.0], stream=["Monday", "Tuesday"])
    study.extend(contexts=[0.4])
    study.add(1, 0.4, [2.5, 1.5], stream=["Tuesday", "Monday"])
    assert study.model.streams.values[0].tolist() == [[1.0, 1.5], [2.0, 2.5]]
    with pytest.warns(UserWarning, match="left out"):
        study.add(0, 0.4, 1.0, stream="Monday")


def test_earlier_failures_set_a_pair_aside_and_pending_trials_count_toward_the_design():
    study = crs.Study(crs.Space(2, [0.0, 1.0]), initial=1, acquisition="equal", seed=0)
    study.add(0, 0.4, 1.0)
    while study.trials_frame().state.eq("failed").sum() < 3:
        trial = study.ask(context=0.4)
        study.tell(trial, math.nan if trial.arm else 1.0 + trial.number)
    study.ask(2, context=0.7)
    study.extend(contexts=[0.4, 0.7])
    assert study.result().set_aside == [(1, 0.4)]
    taken = {(trial.arm, trial.context) for trial in study.pending_trials()}
    assert not taken & {(trial.arm, trial.context) for trial in study.ask(4)}


def test_a_population_run_keeps_its_history_once():
    rng = np.random.default_rng(0)
    customers = pd.DataFrame({"spend": rng.uniform(0, 2, 40)})
    study = crs.Study(crs.Space.from_population(2, customers, size=3), seed=0)
    for customer in customers.spend:
        trial = study.ask(context=customer)
        study.tell(trial, wave(trial.arm, customer, rng))
    before = study.trials_frame()
    study.optimize(lambda arm, x, rng: wave(arm, x.spend, rng), 90, pcs_measure="population")
    assert len(study.space.contexts) > 3
    add_quietly(study, before)
    assert len(study.trials_frame()) == 90


def test_an_assigned_space_takes_effect_and_is_stored(tmp_path):
    study = crs.Study(crs.Space(2, [0.0, 1.0]), seed=0, storage=tmp_path / "a.db")
    study.optimize(wave, 10)
    twin = copy.deepcopy(study)
    study.space = same = crs.Space(2, [0.0, 1.0])
    assert study.space is same and study.ask(3) == twin.ask(3)
    study.space = larger = crs.Space(3, [0.0, 1.0, 2.0], weights=[2, 1, 1])
    assert study.space is larger
    loaded = crs.Study.load(study.storage).result()
    assert loaded.space.weights.tolist() == [0.5, 0.25, 0.25] and loaded.counts.sum() == 10
    with pytest.raises(ValueError, match=r"drops or moves.*add_frame"):
        study.space = crs.Space(3, [1.0, 0.0, 2.0])
    assert study.space is larger


def test_new_names_take_the_trials_by_position_and_leave_the_file_its_own(tmp_path):
    study = crs.Study(crs.Space(["a", "b"], 1), storage=tmp_path / "a.db")
    study.add("b", 0, 1.0)
    with pytest.warns(UserWarning, match="by position.*keeps the old ones"):
        study.space = crs.Space(["old", "new"], 1)
    study.add("old", 0, 2.0)
    study.save(tmp_path / "b.db")
    assert crs.Study.load(tmp_path / "a.db").trials_frame().arm.tolist() == ["b", "a"]
    assert crs.Study.load(tmp_path / "b.db").trials_frame().arm.tolist() == ["new", "old"]
