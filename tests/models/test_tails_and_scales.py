"""Exceptional pairs, a scale per category, and tables without replicates."""

import numpy as np
import pandas as pd
import pytest
import torch
from builders import fitted, numpy

import botorch_crs as crs
from botorch_crs.beliefs import JointBelief
from botorch_crs.models.gp.dense import Dense

X = np.linspace(0, 1, 12)


def told(values, device, **options):
    """A shared study of `streams x K x C` outcomes on categories."""
    _, arms, contexts = values.shape
    space = crs.Space([f"arm {arm}" for arm in range(arms)], contexts).to(device)
    study = crs.Study(space, model="shared", seed=0, **options)
    rows = [(space.arms[k], c, values[s, k, c], s) for s, k, c in np.ndindex(values.shape)]
    table = pd.DataFrame(rows, columns=["arm", "context", "value", "day"])
    study.add_frame(table, **({"stream": "day"} if options else {}))
    return study


def on_many_scales(rng, streams=2):
    scales = 10 ** np.linspace(-1, 1, 16)
    means = 50 * rng.normal(size=16) + scales * (rng.normal(size=(8, 1)) + rng.normal(size=(8, 16)))
    return scales, means, means + 0.5 * scales * rng.normal(size=(streams, 8, 16))


@pytest.mark.parametrize("kind", [crs.PerArmGP, crs.SharedGP])
def test_an_exceptional_pair_is_believed_and_leaves_its_neighbours_alone(kind, device):
    means = np.sin(4 * X + 2 * np.arange(6)[:, None])
    means[0, 5] += 2.5
    misses = numpy(fitted(kind, X, means, 0.4, 4, device).belief.mean) - means
    assert abs(misses[0, 5]) < 0.5 and abs(misses[0, [4, 6]]).max() < 0.4


def test_each_category_gets_its_own_scale(device):
    scales, means, values = on_many_scales(np.random.default_rng(0))
    model = told(values, device).model
    found = numpy(model._fitted()[0].parameters[0, model._process.prior.context_scales])
    assert np.log(found / scales).std() < 0.35  # The scales themselves have 1.4.
    leader = torch.zeros(1, 16, dtype=torch.long, device=device)
    errors = numpy(model.belief.mean) - means
    z = (errors - errors[0])[1:] / numpy(model.belief.difference_variance(leader))[1:] ** 0.5
    assert 0.3 < np.mean(z[:, :8] ** 2) < 2 and 0.3 < np.mean(z[:, 8:] ** 2) < 2


def test_categories_that_are_alike_keep_one_scale(device):
    rng = np.random.default_rng(0)
    model = told(rng.normal(size=(8, 16)) + 0.5 * rng.normal(size=(2, 8, 16)), device).model
    assert model._fitted()[0].parameters[0, model._process.prior.context_scales].log().std() < 0.15


@pytest.mark.parametrize("options", [{}, {"common_random_numbers": True}])
def test_the_solver_of_categories_agrees_with_the_dense_one(options, device):
    model = told(on_many_scales(np.random.default_rng(1), 3)[2], device, **options).model
    process, system, belief = model._process, model._system(), model.belief
    dense = Dense(process.prior, JointBelief)
    for found, expected in zip(
        process.solver.left_out(system), dense.left_out(system), strict=True
    ):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)
    expected = dense.belief(system, belief.count, belief.noise)
    torch.testing.assert_close(belief.mean, expected.mean, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(belief.between_arms, expected.between_arms, rtol=1e-5, atol=1e-7)


def test_a_miss_is_that_of_leaving_the_row_out(device):
    model = fitted(crs.PerArmGP, X, np.sin(4 * X + np.arange(2)[:, None]), 0.4, 2, device)
    solver, system = model._process.solver, model._system()
    misses = solver.left_out(system)
    seen = system.rows.seen.index_fill(1, torch.tensor([3], device=device), 0)
    rest = system._replace(
        rows=system.rows._replace(seen=seen), of_means=system.of_means * seen[..., None]
    )
    without = solver.belief(rest, model.belief.count, model.belief.noise)
    miss = system.residual[:, 3] + system.centre - without.mean[:, 3]
    torch.testing.assert_close((misses.solved / misses.precision)[:, 3], miss)
    torch.testing.assert_close(
        1 / misses.precision[:, 3], without.variance[:, 3] + system.of_means[:, 3, 0]
    )


def test_one_paired_value_per_pair_still_shows_an_interaction(device):
    rng = np.random.default_rng(0)
    means = 0.5 * rng.normal(size=(10, 1)) + rng.normal(size=(10, 40))
    values = means + 5 * rng.normal(size=40) + 0.3 * rng.normal(size=(1, 10, 40))
    best = numpy(told(values, device, common_random_numbers=True).result().best_index)
    assert (means.max(0) - means[best, range(40)]).mean() < 0.15  # The best single arm has 1.


@pytest.mark.parametrize("model", ["shared", "independent"])
def test_one_event_that_two_arms_share_does_not_prove_a_tie(model):
    """If one arm led by 0.03, 50 streams would fail to show it 22% of the time."""
    study = crs.Study(
        crs.Space(2, [0.0, 1.0]), model=model, common_random_numbers=True, delta=0.005
    )
    for arm, context in np.ndindex(2, 2):
        study.add(arm, context, [1.0] + [0.0] * 49, stream=list(range(50)))
    assert study.result().pcs_joint < 0.9


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("model", ["shared", "independent"])
def test_outcomes_that_were_all_zero_prove_nothing(model, paired):
    study = crs.Study(crs.Space(2, 2), model=model, common_random_numbers=paired, seed=0)
    result = study.optimize(lambda arm, context, rng: 0.0, 120, target_pcs=0.9)
    assert result.stop_reason == "budget" and result.pcs_joint < 0.5
