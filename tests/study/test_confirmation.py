"""What a stop waits for, and simulators without noise."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import botorch_crs as crs

X = np.linspace(0, 1, 20).tolist()
KINDS = {
    "gp": (X, {}),
    "paired": (X, {"common_random_numbers": True}),
    "categories": (20, {}),
    "paired categories": (20, {"common_random_numbers": True}),
}


def clear_lead(arm, context, rng):
    return 3 * arm + context + 0.1 * rng.normal()


def with_a_clear_history(contexts=30, **options):
    """48 samples at four contexts, which leave no doubt about the others."""
    space = crs.Space(2, np.linspace(0, 1, contexts).tolist())
    study = crs.Study(space, noise_variance=0.01, seed=0, **options)
    rng = np.random.default_rng(0)
    for arm, place in np.ndindex(2, 4):
        context = space.contexts[place * (contexts - 1) // 3]
        study.add(arm, context, [clear_lead(arm, context, rng) for _ in range(6)])
    return study


@pytest.mark.parametrize("acquisition", ["auto", "gp-c-ocba"])
def test_an_early_stop_waits_until_each_chosen_arm_has_run(acquisition):
    study = with_a_clear_history(acquisition=acquisition)
    result = study.optimize(clear_lead, 1000, target_pcs=0.9)
    table = result.to_frame()
    assert result.stop_reason == "target_pcs" and table.samples.sum() < 48 + 26 + 5
    assert table.own_samples.tolist() == result.counts[1].tolist() and table.own_samples.min() == 1


def test_it_does_not_wait_where_that_would_more_than_double_the_samples():
    result = with_a_clear_history(300).optimize(clear_lead, 1000, target_pcs=0.9)
    assert result.stop_reason == "target_pcs" and result.counts.sum() < 48 + 5


def test_a_study_that_is_resumed_meanwhile_runs_the_same_trials(tmp_path):
    whole = with_a_clear_history()
    whole.optimize(clear_lead, 1000, target_pcs=0.9)
    part = with_a_clear_history(storage=tmp_path / "study.db")

    def interrupted(arm, context, rng):
        if len(part.trials_frame()) == 63:
            raise KeyboardInterrupt
        return clear_lead(arm, context, rng)

    with pytest.raises(KeyboardInterrupt):
        part.optimize(interrupted, 1000, target_pcs=0.9)
    resumed = crs.Study.load(tmp_path / "study.db")
    resumed.optimize(clear_lead, 1000, target_pcs=0.9)
    assert_frame_equal(resumed.trials_frame(), whole.trials_frame())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("roughness", [0.0, 1.0])
def test_a_simulator_without_noise_is_seldom_run_twice(kind, roughness):
    contexts, options = KINDS[kind]
    space = crs.Space(["a", "b", "c", "d"], contexts)
    means = np.sin(3 * np.array(X) + 2 * np.arange(4)[:, None])
    means += roughness * np.random.default_rng(0).normal(size=means.shape)

    def simulate(arm, context, rng):
        return means[space.arm_index(arm), space.context_index(context)]

    study = crs.Study(space, delta=0.02, seed=0, **options)
    result = study.optimize(simulate, 1000, target_pcs=0.95)
    assert (
        result.stop_reason == "target_pcs"
        and result.best_index.tolist() == means.argmax(0).tolist()
    )
    assert (result.counts - 1).clamp_min(0).sum() <= result.counts.sum() / 8


def test_the_first_replicate_that_differs_ends_the_belief_in_no_noise():
    study = crs.Study(crs.Space(2, 10), seed=0)
    for arm, context in np.ndindex(2, 10):
        study.add(arm, context, [arm + context / 7] * 2)
    assert study.result().pcs_joint > 0.999
    trial = study.ask()
    study.tell(trial, 30.0 * (1 - 2 * trial.arm))
    assert study.result().pcs_joint < 0.9


@pytest.mark.parametrize("contexts", [4, 20])
def test_one_constant_arm_does_not_make_a_study_deterministic(contexts):
    def simulate(arm, context, rng):
        return -3.0 * (context + 1) if arm == "idle" else rng.normal()

    study = crs.Study(crs.Space(["idle", "a", "b"], contexts), seed=0)
    result = study.optimize(simulate, 7 * contexts, target_pcs=0.95)
    assert result.stop_reason == "budget" and result.counts[1:].min() >= 2


def test_a_few_sales_in_a_row_do_not_make_a_study_deterministic():
    def simulate(arm, context, rng):
        return (10 + arm + 0.37 * context) * (rng.random() < [0.95, 0.8, 0.7][arm])

    for seed in range(20):
        result = crs.Study(crs.Space(3, 2), seed=seed).optimize(simulate, 20, target_pcs=0.95)
        assert result.counts.sum() == 20


def test_items_that_agree_do_not_vouch_for_the_rest_of_a_pool():
    def simulate(arm, context, item):
        return np.sin(3 * arm + 1.7 * context) + 25 * (item == 7) * (arm == 2)

    study = crs.Study(crs.Space(3, 12), items=10, seed=0)
    for arm, context, item in np.ndindex(3, 12, 2):
        study.add(arm, context, simulate(arm, context, item), stream=item)
    assert study.result().pcs_joint < 0.9


def test_a_stop_does_not_wait_for_a_pair_that_cannot_be_run():
    def simulate(arm, context, rng):
        return np.nan if context == 0.4 else clear_lead(arm, context, rng)

    study = crs.Study(crs.Space(2, [0, 0.2, 0.4, 0.6, 0.8, 1.0]), noise_variance=0.01, seed=0)
    result = study.optimize(simulate, 200, target_pcs=0.95)
    assert result.stop_reason == "target_pcs" and len(study.trials_frame()) < 60


def test_a_study_of_many_categories_repeats_a_pair_before_it_has_run_them_all():
    """Without replicates, a fit may take all noise for interaction, and then never ask for one."""
    means = np.random.default_rng(0).normal(size=(6, 30))
    study = crs.Study(crs.Space(6, 30), items=20, seed=0)
    result = study.optimize(lambda arm, context, item: means[arm, context] + np.sin(arm * item), 26)
    assert result.counts.max() > 1
