"""History outside the space, `extend`, `discard` and `ask(context=)`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from builders import RULE_NAMES, numpy, wave
from sheets import RETURNS, add_quietly

import botorch_crs as crs
from botorch_crs.observations.observation import Observation

CONTEXTS = [0.0, 0.5, 1.0]
KINDS = {
    "gp": {},
    "shared": {"model": "shared"},
    "paired": {"common_random_numbers": True},
    "independent": {"model": "independent"},
}


def fresh_model(study):
    """A new model with the study's hyperparameters, on the complete rows of its table."""
    model, space = study.model, study.space
    assert model.belief is not None
    rows = study.trials_frame().query("state == 'complete'")
    points = torch.tensor(rows.context.to_numpy())[:, None]
    streams = [None if pd.isna(x) else (x,) for x in rows.get("stream", [None] * len(rows))]
    places = [
        space.contexts.index(x) if x in space.contexts else -1 - j
        for j, x in enumerate(rows.context)
    ]
    data = list(map(Observation, rows.arm_index, places, zip(rows.value), streams))
    fresh = (
        type(model)(space, noise_variance=0.25, common_random_numbers=True)
        if model.streams
        else type(model)(space, noise_variance=0.25)
    )
    data = fresh.place(points, data) if min(places) < 0 else data
    fresh.restore(model.checkpoint() | {"built_at": len(data)}, data)
    if model.has_kernel:  # The correlations and the exceptions are hyperparameters too.
        fit, solution = model._fitted()
        belief = fresh._process._belief(fresh._evidence, fit, *solution[1:])
        fresh._take(fit, solution._replace(belief=belief))
    return fresh


def act(study, action, rng):
    space, trials = study.space, study.trials_frame()
    finished = trials.number[trials.state != "pending"].tolist()
    anywhere = rng.choice(np.linspace(0, 1, 9) if study.model.has_kernel else space.contexts).item()
    if action == "add":
        arm = int(rng.integers(len(space.arms)))
        study.add(arm, anywhere, [wave(arm, anywhere, rng) for _ in range(2)])
    elif action in ("ask", "ask there"):
        return study.ask(3, context=anywhere if action == "ask there" else None)
    elif action == "tell":
        for trial in study.pending_trials()[::-1][:4]:
            study.tell(trial, wave(trial.arm, trial.context, np.random.default_rng(trial.seed)))
    elif action == "add the table":
        add_quietly(study, RETURNS[rng.choice(list(RETURNS))](trials))
        pd.testing.assert_frame_equal(study.trials_frame(), trials)
    elif action == "add a sheet":
        filled = trials.index[trials.state == "pending"][::2]
        trials.loc[filled, "value"] = rng.normal(size=len(filled)).round(8)
        add_quietly(study, RETURNS[rng.choice(list(RETURNS))](trials.query("state == 'pending'")))
        trials.loc[filled, "state"] = "complete"
        pd.testing.assert_frame_equal(study.trials_frame(), trials)
    elif action == "discard":
        study.discard(rng.permutation(finished)[:2])
    elif action == "extend" and len(space.arms) < 5:
        with_history = trials.context[trials.context_index.isna()].tolist()
        candidate = float(rng.choice(with_history or np.linspace(0, 1, 9)))
        new = [] if candidate in space.contexts else [candidate]
        study.extend([len(space.arms)] if rng.random() < 0.5 or not new else None, new or None)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.diagonal("kind", "seed")
def test_after_any_sequence_the_posterior_is_a_fresh_models(kind, seed, tmp_path):
    """`twin` gets the same calls, and is never stored."""
    space, options = crs.Space(2, CONTEXTS), KINDS[kind] | {"seed": seed, "noise_variance": 0.25}
    study, twin = (
        crs.Study(space, storage=tmp_path / "0.db", **options),
        crs.Study(space, **options),
    )
    for each in (study, twin):
        each.optimize(wave, 12)
    actions = ["add", "ask", "ask there", "tell", "tell", "discard", "extend", "save", "load"]
    actions += ["add the table", "add a sheet"]
    for step, action in enumerate(np.random.default_rng(seed).permutation(actions * 2), 1):
        found, expected = (
            act(x, action, np.random.default_rng([seed, step])) for x in (study, twin)
        )
        assert found == expected
        if action == "save":
            study.save(tmp_path / f"{step}.db")
        if action in ("save", "load"):
            study = crs.Study.load(tmp_path / f"{step}.db" if action == "save" else study.storage)
        belief = study.model.belief
        assert torch.equal(belief.mean, twin.model.belief.mean), action
        reference, sampled = fresh_model(study).belief, belief.count > 0
        assert torch.equal(belief.count, reference.count)
        kept = sampled if kind == "independent" else slice(None)  # A flat prior says nothing.
        for name in ("mean", "variance"):
            moments = (numpy(getattr(x, name)[kept]) for x in (belief, reference))
            np.testing.assert_allclose(*moments, atol=1e-7, err_msg=action)
    pd.testing.assert_frame_equal(study.trials_frame(), twin.trials_frame())


def test_history_replaces_the_initial_design_and_becomes_a_new_contexts_own():
    study, rng = crs.Study(crs.Space(2, CONTEXTS), seed=0), np.random.default_rng(0)
    history = pd.DataFrame({"arm": [0, 1] * 6, "context": np.repeat([0.2, 0.7, 0.9], 4)})
    study.add_frame(history.assign(value=history.arm + rng.normal(0, 0.1, 12)))
    result = study.optimize(wave, budget=12)
    assert result.best == [1, 1, 1] and not result.counts.any() and "12 outside" in repr(result)
    assert study.trials_frame().context_index.isna().all()
    study.extend(contexts=[0.7])
    assert study.result().counts.tolist() == [[0, 0, 0, 2]] * 2


def test_history_comes_back_from_csv_and_is_not_counted_twice():
    study = crs.Study(crs.Space(2, CONTEXTS), common_random_numbers=True, seed=0)
    for trial in study.ask(4, context=1 / 3, size=2):
        study.tell(trial, [trial.number + 0.1, trial.number + 0.3])
    table = pd.read_csv(io.StringIO(study.trials_frame().to_csv(float_format="%.15g")))
    other = crs.Study(study.space, common_random_numbers=True)
    other.add_frame(table)
    np.testing.assert_allclose(numpy(other.result().mean), numpy(study.result().mean), atol=1e-9)
    with pytest.warns(UserWarning, match="left out"):
        study.add_frame(table)
    assert len(study.trials_frame()) == 8


def test_a_context_far_outside_gets_a_warning_and_a_model_without_a_kernel_refuses():
    with pytest.warns(
        UserWarning, match="far outside the space: row 1 has 73.0 in column 'context'"
    ):
        frame = pd.DataFrame({"arm": 0, "context": [0.73, 73.0], "value": [1.0, 2.0]})
        crs.Study(crs.Space(2, CONTEXTS)).add_frame(frame)
    study = crs.Study(crs.Space(2, CONTEXTS), model="independent")
    for call in (
        lambda: study.add(0, 0.4, 1.0),
        lambda: study.ask(context=0.4),
        lambda: study.add_frame(frame),
    ):
        with pytest.raises(ValueError, match=r"Unknown context 0\.\d+.*nearest is 0\.5.*extend"):
            call()


@pytest.mark.parametrize("model", ["gp", "shared", "independent", "normal-gamma"])
def test_a_discarded_value_leaves_no_trace_but_its_row(model):
    study, clean = (crs.Study(crs.Space(2, CONTEXTS), model=model, seed=0) for _ in range(2))
    study.add(0, 0.5, 1e6)
    study.optimize(wave, 30)
    rows = study.trials_frame()
    study.discard(rows[rows.value > 100])
    study.discard(0)
    clean.add_frame(study.trials_frame())
    assert study.trials_frame().iloc[0][["state", "value"]].tolist() == ["discarded", 1e6]
    assert "complete=29" in repr(study) and "discarded=1" in repr(study)
    torch.testing.assert_close(study.result().mean, clean.result().mean)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_corrected_value_takes_the_place_of_the_discarded_one_on_its_stream():
    study = crs.Study(crs.Space(2, ["a"]), common_random_numbers=True)
    study.add(0, "a", [1.2, 2.3], stream=["Monday", "Tuesday"])
    study.add(1, "a", [150.0, 2.4], stream=["Monday", "Tuesday"])
    study.discard([2])
    study.add(1, "a", 1.5, stream="Monday")
    assert study.model.streams.values[0].tolist() == [[1.2, 1.5], [2.3, 2.4]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.discard([0, 1]), "has 1, which is pending"),
        (lambda s: s.discard([0, 7]), "has 7, which is no trial's"),
        (lambda s: s.discard([True, False]), "numbers=True"),
        (lambda s: s.extend(), "both None"),
        (lambda s: s.extend(arms=3), "one count or label"),
        (lambda s: s.extend(arms=[1]), "duplicate 1"),
        (lambda s: s.extend(contexts=["fast"]), "'fast' in column 'context'"),
        (lambda s: s.extend(contexts=[2.0], weights=[1, 2]), r"weights has shape \(2,\)"),
        (lambda s: s.extend(contexts=[2.0], weights=[-1]), "weights="),
        (lambda s: s.extend(contexts=[2.0], feasible=False), "no feasible arm"),
        (lambda s: s.extend(arms=[2], feasible=np.eye(3)), "differs for pairs"),
        (lambda s: s.extend(arms=[2], arm_features=[1.0]), "have none"),
        (lambda s: s.extend(arms=[2], noise_variance=1.0), "learns its noise"),
        (lambda s: s.extend(contexts=np.arange(2.0, 20_000)), "too large"),
        (lambda s: s.ask(context=[0.1, 0.2]), "holds 2 contexts"),
    ],
)
def test_misuse_changes_nothing(call, message, tmp_path):
    study = crs.Study(crs.Space(2, CONTEXTS), seed=0, storage=tmp_path / "run.db")
    study.tell(study.ask(2)[0], 1.0)
    before, twin = study.storage.read_bytes(), pickle.loads(pickle.dumps(study))
    with pytest.raises((TypeError, ValueError), match=message):
        call(study)
    assert study.storage.read_bytes() == before and study.space.shape == (2, 3)
    assert study.ask(9) == twin.ask(9)


def test_an_extended_space_is_the_one_that_would_have_been_made(tmp_path):
    rows = pd.DataFrame({"region": list("nns"), "rate": [1, 2, 1.5]}, index=list("xyz"))
    weights, noise = pd.Series({"z": 4, "x": 3, "y": 1}), np.arange(1.0, 10).reshape(3, 3)
    whole = crs.Space([5, 6, 7], rows, weights, noise < 9, arm_features=[1, 2, 4])
    first = crs.Space([5, 6], rows[:2], [3, 1], arm_features=[1, 2])
    study = crs.Study(first, noise_variance=noise[:2, :2], storage=tmp_path / "run.db")
    other_writer, pending = crs.Study.load(study.storage), study.ask()
    study.extend(contexts=rows[2:], weights=weights[:1], noise_variance=noise[:2, 2:])
    study.extend([7], feasible=[[1, 1, 0]], arm_features=[4], noise_variance=noise)
    other_writer.tell(pending, 1.0)
    reloaded = [crs.Study.load(study.storage, space=x) for x in (None, first, whole)]
    for each in (study, other_writer, *reloaded):
        for name in ("features", "weights", "feasible", "arm_features"):
            torch.testing.assert_close(getattr(each.space, name), getattr(whole, name))
        assert each.model.noise_variance.tolist() == noise.tolist()
        assert each.result().to_frame().index.tolist() == list("xyz")


class Design:
    def __init__(self, name):
        self.name = name

    def __repr__(self):
        return f"Design({self.name})"


def test_an_extension_by_the_users_objects_is_loaded_with_the_final_space(tmp_path):
    first = crs.Space([Design("old")], ["a"])
    study = crs.Study(first, storage=tmp_path / "run.db")
    study.extend(arms=[new := Design("new")], contexts=["b"])
    study.add(new, "b", 1.0)
    with pytest.raises(ValueError, match=r"lacks some of the labels.*Design\(new\)"):
        crs.Study.load(study.storage, space=first)
    assert crs.Study.load(study.storage, space=study.space).trials_frame().arm[0] is new


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_arm_is_tried_and_found_best(kind):
    study = crs.Study(crs.Space([0, 1], CONTEXTS), seed=0, **KINDS[kind])
    study.optimize(lambda arm, x, rng: arm + x + rng.normal(0, 0.2), 30)
    study.extend(arms=[3])
    assert study.optimize(lambda arm, x, rng: arm + x + rng.normal(0, 0.2), 50).best == [3] * 3


@pytest.mark.parametrize("context", [0.5, 0.4])
@pytest.mark.parametrize("rule", RULE_NAMES)
@pytest.mark.diagonal("rule", "context")
def test_in_a_given_context_the_samples_go_to_the_close_arms(rule, context):
    means, feasible = [0.0, 0.02, -3.0, 9.0], [[1] * 3] * 3 + [[1, 0, 1]]
    study = crs.Study(
        crs.Space(4, CONTEXTS, feasible=feasible), acquisition=rule, seed=0, noise_variance=0.25
    )
    for _ in range(9):
        for trial in study.ask(4, context=context):
            assert (trial.context, trial.context_index) == (context, 1 if context == 0.5 else None)
            study.tell(trial, np.random.default_rng(trial.seed).normal(means[trial.arm], 0.5))
    counts = np.bincount(study.trials_frame().arm, minlength=4)
    assert counts[3] == 0 and (
        counts[2] == 12 if rule == "equal" else counts[2] < min(8, *counts[:2])
    )


class Anonymous:
    pass


def test_levels_that_print_alike_stay_apart_and_the_first_space_is_enough_to_load(tmp_path):
    levels = [Anonymous() for _ in range(3)]
    first = crs.Space(2, pd.DataFrame({"kind": levels, "x": [0.1, 0.2, 0.3]}))
    study = crs.Study(first, storage=tmp_path / "run.db")
    study.add(0, (levels[0], 0.25), 1.0)
    study.extend(contexts=[(levels[1], 0.15)])
    loaded = crs.Study.load(study.storage, space=first)
    assert loaded.trials_frame().kind[0] is levels[0] and loaded.space.contexts[3].kind is levels[1]


def test_an_ordered_level_without_a_place_is_not_recorded_as_another():
    def tiers(*names):
        return pd.DataFrame({"tier": pd.Categorical(names, names, ordered=True), "x": 0.1})

    study = crs.Study(crs.Space(2, tiers("low", "mid", "high")))
    with pytest.raises(ValueError, match=r"'top', which is not among the levels.*extend"):
        study.add(0, ("top", 0.1), 1.0)
    with pytest.raises(ValueError, match="no place in the order"):
        study.extend(contexts=[("top", 0.1)])
    study.extend(contexts=tiers("none", "low", "mid", "high")[:1])
    assert study.space.features[:, 0].tolist() == [1, 2, 3, 0]


def test_a_writer_reads_labels_against_what_another_has_added(tmp_path):
    study = crs.Study(crs.Space([Design("a")], ["u"]), storage=tmp_path / "run.db")
    other = crs.Study.load(study.storage, space=study.space)
    study.extend(arms=["c"], contexts=["w"])
    other.add("c", "w", 1.0)
    assert other.ask(context="w").context_index == 1
    study.extend(arms=[Design("d")])
    with pytest.raises(ValueError, match=r"extended by the labels.*Design\(d\).*load"):
        other.ask()


def test_an_extension_cannot_rule_out_a_pair_that_has_a_trial():
    study = crs.Study(crs.Space(2, CONTEXTS))
    study.add(0, 0.7, 1.0)
    with pytest.raises(ValueError, match="rules out the pair of trial 0"):
        study.extend(contexts=[0.7], feasible=[[0], [1]])
    study.discard(0)
    study.extend(contexts=[0.7], feasible=[[0], [1]])
    assert {trial.arm for trial in study.ask(3, context=0.7)} == {1}


def test_a_date_and_its_text_name_one_stream():
    study = crs.Study(crs.Space(2, CONTEXTS), common_random_numbers=True)
    study.add(0, 0.1, 1.0, stream=pd.Timestamp("2024-01-01"))
    study.add(1, 0.1, 2.0, stream="2024-01-01")
    assert study.trials_frame().stream.tolist() == [0, 0]


@pytest.mark.parametrize("noise", [9.0, [[9.0], [9.0]], [[1, 1, 1, 9], [1, 1, 1, 9]]])
def test_new_pairs_may_have_another_known_noise(noise):
    study = crs.Study(crs.Space(2, CONTEXTS), noise_variance=1.0)
    study.extend(contexts=[2.0], noise_variance=noise)
    assert study.model.noise_variance.tolist() == [[1, 1, 1, 9]] * 2


def test_discard_refuses_another_studys_rows_and_warns_of_a_part_of_a_trial():
    study, other = (crs.Study(crs.Space(2, CONTEXTS), seed=seed) for seed in (0, 1))
    study.tell(study.ask(context=0.5, size=3), [1.0, 2.0, 3.0])
    other.tell(foreign := other.ask(context=0.5), 9.0)
    for trials in (foreign, other.trials_frame()):
        with pytest.raises(ValueError, match="trial 0 that is not this study's"):
            study.discard(trials)
    with pytest.warns(UserWarning, match=r"part of the trials \[0\]"):
        study.discard(study.trials_frame().iloc[2])
    assert not study.result().counts.any()


def test_contexts_that_are_large_and_near_stay_apart():
    study = crs.Study(crs.Space(2, [1.7e15, 1.7e15 + 100]))
    for offset in (10, 40):
        study.add(0, 1.7e15 + offset, offset)
    assert study.model.statistics.mean[0].tolist() == [0, 0, 10, 40]


def test_a_new_level_that_looks_like_an_old_one_gets_a_warning():
    study = crs.Study(crs.Space(2, pd.DataFrame({"region": ["north", "south"], "x": [0, 1]})))
    with pytest.warns(UserWarning, match="'north' and 'North '"):
        study.extend(contexts=[("North ", 0.5)])
