"""The awkward cases again, with common random numbers."""

import pickle

import numpy as np
import pytest
import torch
from builders import RULE_NAMES, pairs_of
from test_awkward_input import AWKWARD, assert_coherent

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error")

SHARED_NOISE = {
    "arms that differ by a constant": (lambda k, c, rng: k + 5 * rng.normal(), {}, {2}),
    "identical arms": (lambda k, c, rng: min(k, 1) + 5 * rng.normal(), {}, {1, 2}),
    "proportional arms": (lambda k, c, rng: (k + 1) * (5 + rng.normal()), {}, {2}),
    "known noise, all of it shared": (
        lambda k, c, rng: k + rng.normal(),
        {"noise_variance": 1},
        {2},
    ),
}
CASES = AWKWARD | SHARED_NOISE


@pytest.fixture(params=["shared", "shared, as categories", "independent"])
def make_study(request):
    model, *as_categories = request.param.split(", ")

    def make(arms=3, contexts=4, **options):
        space = crs.Space(arms, contexts if as_categories else np.arange(float(contexts)))
        return crs.Study(space, model=model, common_random_numbers=True, seed=0, **options)

    return make


@pytest.mark.parametrize("case", CASES)
@pytest.mark.diagonal("case", "make_study")
def test_the_answer_is_found(case, make_study):
    simulate, options, best = CASES[case]
    assert_coherent(result := make_study(**options).optimize(simulate, 50))
    assert set(result.best) <= best


@pytest.mark.parametrize("acquisition", RULE_NAMES)
@pytest.mark.diagonal("acquisition", "make_study")
def test_every_rule_takes_noise_that_is_wholly_shared(acquisition, make_study):
    simulate = SHARED_NOISE["arms that differ by a constant"][0]
    study = make_study(acquisition=acquisition)
    # Unpaired, telling the two best arms apart would take some 2,000 samples.
    assert_coherent(result := study.optimize(simulate, 200, target_pcs=0.95))
    assert result.best == [2] * 4 and result.stop_reason == "target_pcs"


@pytest.mark.parametrize(("arms", "contexts"), [(1, 3), (3, 1), (1, 1)])
def test_one_arm_or_one_context(arms, contexts, make_study):
    result = make_study(arms, contexts).optimize(lambda k, c, rng: k + rng.normal(), 30)
    assert result.best == [arms - 1] * contexts and result.pcs_joint > 0.95


def test_a_study_without_data_asks_for_an_unseen_arm(make_study):
    study = make_study(initial=0)
    assert study.result().pcs_worst < 0.5
    study.add(0, 0, np.random.default_rng(0).normal(5, 1, 500))
    study.add(1, 1, 4.0, stream="Monday")
    assert study.result().mean[0, 0].item() == pytest.approx(5, abs=0.15)
    assert any(trial.arm == 2 for trial in study.ask(12))


def test_the_unit_of_the_outcomes_does_not_matter(make_study):
    def run(scale):
        def simulate(arm, context, rng):
            shared, *own = rng.normal(size=4)
            return scale * (np.sin(arm + context) + shared + own[arm] / 2)

        study = make_study()
        return study.optimize(simulate, 50).pcs, pairs_of(study)

    pcs, pairs = run(1.0)
    for scale in (2.0**-30, 2.0**30):
        scaled_pcs, scaled_pairs = run(scale)
        assert scaled_pairs == pairs
        torch.testing.assert_close(scaled_pcs, pcs)


def test_a_pickled_study_goes_on_as_the_original_does(make_study):
    def simulate(arm, context, rng):
        return rng.normal() + rng.normal(size=3)[arm]

    study = make_study()
    study.optimize(simulate, 30)
    twin = pickle.loads(pickle.dumps(study))
    assert torch.equal(twin.optimize(simulate, 45).mean, study.optimize(simulate, 45).mean)
