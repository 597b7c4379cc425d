"""Ask, tell, add and optimize."""

import functools
import random

import numpy as np
import pandas as pd
import pytest
import torch
from builders import MODEL_NAMES, RULE_NAMES, line_space, numpy, pairs_of, wave

import botorch_crs as crs


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("acquisition", RULE_NAMES)
@pytest.mark.diagonal("model", "acquisition")
def test_minimising_is_maximising_the_negative_and_a_seed_fixes_the_run(model, acquisition, device):
    options = {"model": model, "acquisition": acquisition, "seed": 5}
    up = crs.Study(line_space(device), **options)
    down = crs.Study(line_space(device), direction="minimize", **options)
    high, low = up.optimize(wave, 45), down.optimize(lambda *x: -wave(*x), 45)
    assert pairs_of(up) == pairs_of(down)
    assert torch.equal(high.mean, -low.mean) and torch.equal(high.pcs, low.pcs)
    assert high.best == low.best and high.counts.sum() == 45


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_looking_at_a_study_never_changes_its_run(model, device):
    def look(study, trial):
        assert study.result().counts.sum() == trial.number + 1 == study.model.statistics.total

    quiet, watched, other = (crs.Study(line_space(device), model=model, seed=s) for s in (1, 1, 2))
    quiet.optimize(wave, 40)
    watched.optimize(wave, 30, callbacks=[look])
    watched.optimize(wave, 40, callbacks=[look])
    other.optimize(wave, 40)
    pd.testing.assert_frame_equal(quiet.trials_frame(), watched.trials_frame())
    assert not quiet.trials_frame().value.equals(other.trials_frame().value)


def test_ask_and_tell_repeat_optimize(device):
    driven, by_hand = (
        crs.Study(line_space(device), acquisition="ttts-c", seed=3) for _ in range(2)
    )
    driven.optimize(wave, 30)
    for _ in range(30):
        trial = by_hand.ask()
        by_hand.tell(trial, wave(trial.arm, trial.context, np.random.default_rng(trial.seed)))
    pd.testing.assert_frame_equal(driven.trials_frame(), by_hand.trials_frame())


def test_seed32_serves_a_simulator_that_takes_32_bits():
    trials = crs.Study(crs.Space(2, 2), seed=0).ask(8)
    assert [trial.seed32 for trial in trials] == [trial.seed & 0xFFFFFFFF for trial in trials]
    assert len({np.random.RandomState(trial.seed32).rand() for trial in trials}) == 8
    assert len(trials[0]) == 7


def test_a_budget_may_be_endless_if_something_else_ends_the_run():
    study = crs.Study(crs.Space(2, 1), noise_variance=1.0, seed=0)
    result = study.optimize(lambda arm, *_: 100.0 * arm, 2**63 - 1, target_pcs=0.9, progress=True)
    assert result.stop_reason == "target_pcs"


def test_no_global_state_changes(device):
    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
        )
        return (
            generators,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    before = state()
    for model in MODEL_NAMES:
        study = crs.Study(line_space(device), model=model, acquisition="ttts-c")
        repr(study.optimize(wave, 30))
        study.model.posterior(study.space.features)
    assert state() == before


def test_trials_may_be_told_in_any_order(device):
    study = crs.Study(line_space(device), model="independent", seed=0)
    trials = study.ask(30)
    assert [trial.number for trial in trials] == list(range(30))
    for trial in reversed(trials[1:]):
        study.tell(trial.number, trial.arm + trial.context)
    study.tell(trials[0], float("nan"))
    assert study.trials_frame().state.tolist() == ["failed"] + ["complete"] * 29
    result = study.result()
    np.testing.assert_allclose(numpy(result.mean), np.arange(3)[:, None] + np.linspace(0, 1, 4))
    assert result.counts.sum() == 29


def test_a_batch_is_the_rules_own_batch(device):
    study = crs.Study(line_space(device), acquisition="ikg", seed=0)
    study.optimize(wave, 20)
    expected = crs.IKG(study.model, study.space).select(6).tolist()
    trials = [*study.ask(4), study.ask(), study.ask()]
    assert [[trial.arm_index, trial.context_index] for trial in trials] == expected
    assert len(np.unique(expected, axis=0)) > 1
    assert expected != crs.EqualAllocation(study.model, study.space).select(6).tolist()


def test_added_data_count_toward_the_initial_design_and_the_budget(device):
    study = crs.Study(line_space(device, 2, 2), initial=3, seed=0)
    study.add(0, 0.0, [1.0, 2.0, 3.0, 4.0])
    study.add(1, 1.0, 0.5)
    assert study.optimize(wave, 13).counts.tolist() == [[4, 3], [3, 3]]


def test_a_gp_starts_from_a_few_samples_per_arm(device):
    def simulate(arm, context, rng):
        return (0, 0, 3, 3.2)[arm] + context + 0.1 * rng.normal()

    study = crs.Study(line_space(device, arms=4, contexts=50), seed=0)
    start = study.optimize(simulate, 16)
    assert start.counts.sum(-1).tolist() == [4] * 4
    result = study.optimize(simulate, 40)
    assert result.counts[2:].sum() > 2 * result.counts[:2].sum()  # The close pair gets the rest.
    assert result.variance[2:].mean() < start.variance[2:].mean()
    assert result.best == [3] * 50


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_infeasible_arms_are_never_sampled_or_selected(model, device):
    space = crs.Space.from_arms_by_context({0.0: [0, 1], 1.0: [1, 2], 2.0: [0]}).to(device)
    result = crs.Study(space, model=model, seed=0).optimize(
        lambda k, c, rng: k + 0.1 * rng.normal(), 30
    )
    assert result.counts[~space.feasible].sum() == 0
    assert result.best == [1, 2, 0] == result.policy([0.1, 1.2, 1.9])
    assert result.to_frame().runner_up.tolist() == [0, 1, None] and result.pcs[2] == 1


@pytest.mark.parametrize(
    "contexts",
    [
        [1, 2],
        ["low", "high"],
        [(1, 0.5), (2, 0.25)],
        [[1, 2], [3, 4]],
        [("eu", 1), ("us", 2)],
        np.array([[1, 2], [3, 4]], dtype=np.float32),
        torch.tensor([[1, 2], [3, 4]]),
        pd.DataFrame({"beds": [10, 20], "rate": [0.5, 1.5]}),
        pd.DataFrame({"value": [10, 20], "state": [0.5, 1.5]}),
    ],
)
def test_the_simulator_gets_contexts_as_given_and_the_frame_adds_back(contexts):
    given = (
        [row for _, row in contexts.astype(object).iterrows()]
        if isinstance(contexts, pd.DataFrame)
        else list(contexts)
    )
    space, seen = crs.Space(["a", ("b", 1)], contexts), []
    study = crs.Study(space, seed=0)
    result = study.optimize(lambda arm, context, rng: seen.append(context) or rng.normal(), 12)
    assert {repr(context) for context in seen} == {repr(context) for context in given}
    assert result.policy(contexts) == result.best
    other = crs.Study(space)
    other.add_frame(study.trials_frame())
    assert torch.equal(other.model.statistics.mean, study.model.statistics.mean)


def test_named_features_are_matched_by_name():
    space = crs.Space(1, pd.DataFrame({"x": [1, 2], "y": [2, 1]}))
    study = crs.Study(space, model="independent")
    study.add_frame(
        pd.DataFrame({"k": [0], "y": [2], "x": [1], "v": [5.0]}),
        arm="k",
        context=["y", "x"],
        value="v",
    )
    study.add(0, {"y": 1, "x": 2}, 7.0)
    assert study.result().mean.tolist() == [[5.0, 7.0]]


def test_a_callback_can_stop_the_run(device):
    study = crs.Study(line_space(device), seed=0)
    values = []

    def callback(study, trial):
        values.append(trial.value)
        if trial.number == 14:
            study.stop()

    assert study.optimize(wave, 100, callbacks=[callback]).stop_reason == "callback"
    assert values == study.trials_frame().value.tolist() and len(values) == 15


def test_batches_end_at_the_budget_and_progress_is_shown(device, capsys):
    result = crs.Study(line_space(device), seed=0).optimize(wave, 31, batch_size=4, progress=True)
    assert result.counts.sum() == 31 and result.stop_reason == "budget"
    assert "31/31" in capsys.readouterr().err


def test_options_reach_the_model_and_the_rule(device):
    model = functools.partial(crs.IndependentNormal, prior_mean=100.0, prior_variance=1e-9)
    study = crs.Study(
        line_space(device), model=model, acquisition=functools.partial(crs.TTTSC, gamma=0.9)
    )
    np.testing.assert_allclose(numpy(study.optimize(wave, 30).mean), 100, rtol=1e-4)


@pytest.mark.parametrize("measure", ["joint", "worst", "mean"])
def test_a_target_stops_the_run_once_it_is_reached(measure, device):
    study = crs.Study(line_space(device), delta=0.2, seed=0)
    result = study.optimize(wave, 5000, target_pcs=0.95, pcs_measure=measure)
    assert result.stop_reason == "target_pcs" and result.counts.sum() < 1000
    assert getattr(result, f"pcs_{measure}") >= 0.95
    # The confidence is earned: the errors are of the size that the variances claim.
    truth = np.sin(3 * np.linspace(0, 1, 4) + np.arange(3)[:, None])
    assert 0.1 < np.mean((numpy(result.mean) - truth) ** 2 / numpy(result.variance)) < 5


def test_without_a_target_the_measure_plays_no_part(device):
    studies = [crs.Study(line_space(device), seed=0) for _ in range(2)]
    for study, measure in zip(studies, ("joint", None), strict=True):
        study.optimize(wave, 30, pcs_measure=measure)
    assert studies[0].trials_frame().equals(studies[1].trials_frame())


def test_a_target_out_of_reach_spends_the_budget(device):
    result = crs.Study(line_space(device), seed=0).optimize(
        lambda k, c, rng: rng.normal(), 40, target_pcs=0.999
    )
    assert result.stop_reason == "budget" and result.counts.sum() == 40


def test_a_run_with_unknown_noise_waits_for_replicates_before_it_stops(device):
    def obvious(arm, context, rng):
        return 100 * arm + rng.normal()

    unknown, known = (
        crs.Study(line_space(device), noise_variance=noise, seed=0).optimize(
            obvious, 500, target_pcs=0.95
        )
        for noise in (None, 1.0)
    )
    assert unknown.stop_reason == known.stop_reason == "target_pcs"
    assert known.counts.sum() < 15 and 50 <= (unknown.counts - 1).clamp_min(0).sum() < 55


def test_labelled_tables_are_read_by_label():
    table = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], index=["y", "x"], columns=["b", "a"])
    weights, features = pd.Series({"b": 3, "a": 1}), pd.Series({"y": 7, "x": 5})
    space = crs.Space(["x", "y"], ["a", "b"], weights, table != 2, arm_features=features)
    assert space.weights.tolist() == [0.25, 0.75] and space.arm_features.tolist() == [[5], [7]]
    assert space.feasible.tolist() == [[True, True], [False, True]]
    assert crs.Study(space, noise_variance=table).model.noise_variance.tolist() == [[4, 3], [2, 1]]


def test_categories_of_several_columns_are_matched_by_name():
    study = crs.Study(crs.Space(1, pd.DataFrame({"origin": ["A", "B"], "end": ["B", "A"]})))
    data = pd.DataFrame({"arm": [0], "end": ["B"], "origin": ["A"], "value": [1.0]})
    study.add_frame(data)
    study.add_frame(data, context=["end", "origin"])
    result = study.result()
    assert result.counts.tolist() == [[2, 0]]
    assert result.policy(study.ask().context) == result.policy({"end": "A", "origin": "B"}) == [0]


def test_pending_rows_of_a_trials_frame_are_left_out(device):
    first, second = (crs.Study(line_space(device)) for _ in range(2))
    first.tell(first.ask(3)[1], 2.0)
    second.add_frame(first.trials_frame())
    assert second.trials_frame().value.tolist() == [2.0]


def test_the_model_is_the_studys_whatever_was_done_to_an_earlier_copy(device):
    study = crs.Study(crs.Space(2, 2).to(device))
    study.model.observe(1, 1, 99.0)
    study.add(0, 0, 1.0)
    assert study.model.statistics.count.tolist() == [[1, 0], [0, 0]]
