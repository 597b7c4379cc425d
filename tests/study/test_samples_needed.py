"""The estimate of the further samples, against the runs that follow."""

import pickle

import numpy as np
import pytest

import botorch_crs as crs

MEANS = np.array([[0.0, 1.0], [0.5, 0.6], [0.3, -1.0]])
PLAIN = crs.Goal(delta=0.1)
CASES = {
    "plain": (PLAIN, {}),
    "paired": (PLAIN, {"common_random_numbers": True}),
    "bounded": (PLAIN.replace(bounds=(-5, 5)), {}),
    "constrained": (PLAIN.replace(constraints=["value <= 0.8"]), {}),
}


def simulate(arm, context, rng, size):
    return MEANS[arm, context] + rng.uniform(-1, 1, (4, size))[[arm, 3]].sum(0)


def estimate_and_truth(goal, options, target_pcs, seed):
    goal = goal if target_pcs else goal.replace(guarantee=0.95)
    whole, partial = (
        crs.Study(crs.Space(3, 2), goal=goal, model="independent", seed=seed, **options)
        for _ in range(2)
    )
    total = int(whole.optimize(simulate, target_pcs=target_pcs, vectorized=True).counts.sum())
    assert whole.samples_needed(target_pcs) == 0
    partial.optimize(simulate, max(total // 4, 30), vectorized=True)
    return partial.samples_needed(target_pcs), total - max(total // 4, 30)


@pytest.mark.parametrize("target_pcs", [None, 0.99])
def test_an_estimate_is_an_integer_with_a_range_that_has_the_truth(target_pcs):
    needed, truth = estimate_and_truth(PLAIN, {}, target_pcs, seed=0)
    assert isinstance(needed, int) and needed.low < needed < needed.high
    assert needed.low <= truth <= needed.high
    assert str(needed) == f"{int(needed):,} ({needed.low:,} to {needed.high:,})"
    assert pickle.loads(pickle.dumps(needed)).high == needed.high


@pytest.mark.slow
@pytest.mark.parametrize("target_pcs", [None, 0.99])
@pytest.mark.parametrize("case", CASES)
def test_the_typical_estimate_is_within_a_factor_of_two(case, target_pcs):
    runs = [estimate_and_truth(*CASES[case], target_pcs, seed) for seed in range(15)]
    assert 0.5 < np.median([needed / truth for needed, truth in runs]) < 2


def test_a_pool_needs_no_more_than_it_has_and_asking_changes_nothing():
    scores = np.random.default_rng(0).random((2, 40))
    goal = crs.Goal(bounds=(0, 1), guarantee=0.95)
    study, twin = (crs.Study(crs.Space(2, 1), goal=goal, items=40, seed=0) for _ in range(2))
    for each in (study, twin):
        each.optimize(lambda arm, context, item: scores[arm, item], 30)
    assert 20 < study.samples_needed() <= study.samples_needed().high <= 50
    assert 0 < study.samples_needed(0.999).high <= 50
    assert repr(study.ask(3)) == repr(twin.ask(3))


def test_it_needs_an_aim_and_some_data():
    study = crs.Study(crs.Space(3, 2), seed=0)
    with pytest.raises(ValueError, match="the goal has no guarantee"):
        study.samples_needed()
    with pytest.raises(ValueError, match="target_pcs=95 is out of range"):
        study.samples_needed(95)
    with pytest.raises(ValueError, match="until the initial design is told"):
        study.samples_needed(0.95)
    study.optimize(simulate, 18, vectorized=True)
    with pytest.warns(UserWarning, match="the noise is all but unknown"):
        assert study.samples_needed(0.95) > 0
