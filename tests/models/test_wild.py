"""A penalty, or one value that a fault has made, stays in its own pair."""

import itertools

import numpy as np
import pytest
import torch
from builders import numpy, pairs_of
from hypothesis import given, settings
from hypothesis import strategies as st
from tiers import slow_but

import botorch_crs as crs
from botorch_crs.observations.observation import Observation

SERVERS, RATES = [2, 3, 4, 5], [0.5, 1.0, 2.0, 3.0]
MODELS = {
    "gp": {},
    "shared": {"model": "shared"},
    "paired": {"common_random_numbers": True},
    "independent": {"model": "independent"},
}


def cost(servers, rate, rng=None):
    return servers + 8 * rate / servers + (0 if rng is None else rng.normal(0, 0.3))


def staffing(rates=RATES, **options):
    space = crs.Space(SERVERS, rates)
    return crs.Study(space, direction="minimize", delta=0.05, seed=0, **options)


def with_fault(number, value):
    calls = itertools.count()
    return lambda *trial: value if next(calls) == number else cost(*trial)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e12])
@pytest.mark.diagonal("model", "penalty")
def test_a_penalty_leaves_the_means_between_the_contexts_alone(penalty, model):
    study = staffing(**MODELS[model])
    result = study.optimize(
        lambda k, c, rng: penalty if (k, c) == (2, 3.0) else cost(k, c, rng), 80
    )
    assert result.mean[0, 3].item() == pytest.approx(penalty, rel=1e-3)
    assert result.counts[0, 3] <= 3
    if model != "independent":
        means = numpy(result.policy.posterior([1.8])[0])[:, 0]
        np.testing.assert_allclose(means, [cost(k, 1.8) for k in SERVERS], atol=1.0)
    trials = study.trials_frame()
    assert result.suspect_trials == trials.number[trials.value == penalty].tolist()


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_a_penalised_region_is_explored_and_never_selected(model):
    def simulate(servers, rate, rng):
        return 1e6 if servers == 2 and rate > 0.4 else cost(servers, rate, rng)

    rates = np.geomspace(0.1, 3, 24)
    policy = staffing(rates, **MODELS[model]).optimize(simulate, 200).policy
    # Without the penalty, two servers would be best up to a rate of 0.75.
    assert policy([0.12, 0.2, 0.45, 0.5, 0.6, 0.7]) == [2, 2, 3, 3, 3, 3]


@settings(max_examples=8)
@pytest.mark.parametrize("model", MODELS)
@given(seed=st.integers(0, 10**6), wild=st.sampled_from([-1e9, -1e5, 1e5, 1e9]))
def test_the_other_pairs_are_as_if_the_wild_pair_had_no_data(model, seed, wild):
    rng, studies = np.random.default_rng(seed), [staffing(**MODELS[model]) for _ in range(2)]
    pair = tuple(rng.integers(4, size=2))
    for arm, context in np.ndindex(4, 4):
        values = [cost(SERVERS[arm], RATES[context], rng) for _ in range(6)]
        values[2] = wild if (arm, context) == pair else values[2]
        for study in studies[: 1 if (arm, context) == pair else 2]:
            streams = {"stream": list(range(6))} if model == "paired" else {}
            study.add(SERVERS[arm], RATES[context], values, **streams)
    found, clean = (study.result() for study in studies)
    others = np.arange(16).reshape(4, 4) != 4 * pair[0] + pair[1]
    np.testing.assert_allclose(numpy(found.mean)[others], numpy(clean.mean)[others], atol=0.03)
    np.testing.assert_allclose(numpy(found.variance / clean.variance)[others], 1, atol=0.2)
    assert found.mean[pair].item() == pytest.approx(wild / 6, rel=0.35)
    assert len(found.suspect_trials) == 1


@pytest.mark.parametrize(("number", "value"), [(2, -1e6), (50, 1e6)])
@pytest.mark.parametrize(
    "options",
    [*MODELS.values(), *({"acquisition": x} for x in ("gp-c-ocba", "ikg", "ttts-c", "dsco"))],
    ids=str,
)
@pytest.mark.diagonal("options", "number")
def test_one_wild_value_takes_few_samples(options, number, value):
    study = staffing(**options)
    result = study.optimize(with_fault(number, value), 200)
    pairs = pairs_of(study)
    assert pairs[number:].count(pairs[number]) <= 10
    assert result.suspect_trials == [number] and f"[{number}]" in str(result)
    assert result.pcs[pairs[number][1]] < 0.95

    study.discard(result.suspect_trials)
    assert not study.result().suspect_trials and "far from" not in str(study.result())


@pytest.mark.parametrize("model", slow_but(MODELS, "gp", "paired"))
def test_a_stored_run_with_a_wild_value_resumes_exactly(model, tmp_path):
    whole, parted = staffing(**MODELS[model]), staffing(**MODELS[model], storage=tmp_path / "s.db")
    whole.optimize(with_fault(40, 1e6), 70)
    simulate = with_fault(40, 1e6)
    parted.optimize(simulate, 41)
    for budget in (42, 50, 70):
        parted = crs.Study.load(tmp_path / "s.db")
        parted.optimize(simulate, budget)
    assert pairs_of(parted) == pairs_of(whole)


@pytest.mark.parametrize("kind", [crs.PerArmGP, crs.SharedGP, crs.IndependentNormal])
def test_in_a_batch_only_the_study_with_the_wild_value_changes(kind, device):
    rng, space = np.random.default_rng(0), crs.Space(4, RATES).to(device)
    batch, singles = kind(space, batch_shape=(2,)), [kind(space), kind(space)]
    for arm, context in np.ndindex(4, 4):
        values = rng.normal(arm + context, 1, (8, 2))
        values[0, 1] += 1e6 * (arm == context == 1)
        pair = torch.tensor([[arm] * 2, [context] * 2], device=device)
        batch.record(Observation(*pair, space.features.new_tensor(values)))
        for model, own in zip(singles, values.T, strict=True):
            model.record(Observation(arm, context, tuple(own)))
    for study, model in enumerate(singles):
        for name in ("belief", "belief_for_rules"):
            together, alone = getattr(batch, name), getattr(model, name)
            torch.testing.assert_close(together.mean[study], alone.mean)
            torch.testing.assert_close(together.variance[study], alone.variance, rtol=1e-4, atol=0)
    assert batch.belief_for_rules.variance[1, 1, 1] < 1e-6 * batch.belief.variance[1, 1, 1]


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_botorch_gives_the_same_posterior_around_a_penalty(model):
    study = staffing(**MODELS[model])
    study.optimize(lambda k, c, rng: 1e4 if (k, c) == (2, 3.0) else cost(k, c, rng), 60)
    points, fitted = torch.tensor([[0.7], [2.4], [2.8], [3.5]], dtype=torch.float64), study.model
    mean, variance = study.result().policy.posterior(points)
    torch.testing.assert_close(fitted.posterior(points).mean.T, mean, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(fitted.posterior(points).variance.T, variance, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("scaled", ["arm", "context"])
def test_a_whole_arm_or_context_on_a_larger_scale_is_not_suspect(scaled):
    def simulate(servers, rate, rng):
        return cost(servers, rate, rng) * (
            1e4 if {"arm": servers, "context": rate}[scaled] == 3 else 1
        )

    assert not staffing().optimize(simulate, 80).suspect_trials


def test_a_wild_value_in_the_history_is_named():
    study, rng = staffing(), np.random.default_rng(0)
    for number, rate in enumerate(rng.uniform(0.5, 3, 60)):
        servers = SERVERS[number % 4]
        study.add(servers, rate, -1e6 if number == 17 else cost(servers, rate, rng))
    result = study.result()
    assert result.suspect_trials == [17]
    np.testing.assert_allclose(numpy(result.mean)[0], [cost(2, x) for x in RATES], atol=1.0)
