"""Spaces that stand for a population, and studies that sample for its sake."""

import numpy as np
import pandas as pd
import pytest
import torch
from builders import numpy

import botorch_crs as crs


def customers(size, seed=0):
    rng = np.random.default_rng(seed)
    plan = rng.choice(["basic", "plus", "rare"], size, p=[0.7, 0.29, 0.01])
    return pd.DataFrame({"plan": plan, "usage": rng.random(size)}, index=np.arange(size) * 2)


def mean(arm, customer):
    return arm * (customer["usage"] - 0.3 - 0.4 * (customer["plan"] == "plus"))


def simulate(arm, customer, rng):
    return mean(arm, customer) + rng.normal(0, 0.2)


def simulate_apart(arm, customer, rng):
    """The arms share no noise, even on one seed."""
    return mean(arm, customer) + rng.normal(0, 0.2, 2)[arm]


def test_the_design_and_the_sample_have_the_populations_shares():
    table = customers(6000)
    weights = (1 + 4 * (table.usage > 0.5)).sample(frac=1, random_state=0)
    space = crs.Space.from_population(2, table, 16, weights, seed=3)
    design, population = space.context_frame(), space.population
    shares = weights.groupby(table.plan).sum() / weights.sum()
    found = pd.Series(numpy(space.weights)).groupby(design.plan).sum()
    pd.testing.assert_series_equal(found, shares, check_names=False)
    assert all(table.loc[row.name].tolist() == row.tolist() for row in space.contexts)
    sampled = population.table.usage[:1024] @ population.weights[:1024]
    assert sampled == pytest.approx(np.average(table.usage, weights=weights[table.index]), abs=1e-3)
    assert (
        crs.Space.from_population(2, table, 16, weights, seed=4).features.tolist()
        != space.features.tolist()
    )


def test_repeated_rows_add_up_and_categories_are_all_kept():
    space = crs.Space.from_population(
        2, np.array([[0.0, 1.0], [2.0, 3.0], [0.0, 1.0], [9, 9]]), weights=[1, 1, 2, 0]
    )
    assert (space.features.tolist(), space.weights.tolist()) == ([[0, 1], [2, 3]], [0.75, 0.25])
    space = crs.Space.from_population(2, list("abca"), size=2)
    assert (space.contexts, space.weights.tolist()) == (list("abc"), [0.5, 0.25, 0.25])
    result = crs.Study(space, seed=0).optimize(
        lambda k, c, rng: rng.normal(), 20, pcs_measure="population"
    )
    assert result.pcs_population == pytest.approx(result.pcs_mean)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: crs.Space.from_population(2, customers(0)), "contexts is empty"),
        (lambda: crs.Space.from_population(2, customers(3)[[]]), "no columns"),
        (lambda: crs.Space.from_population(2, 50), "is a count"),
        (lambda: crs.Space.from_population(2, customers(3), weights=[1, -1, 1]), "-1.0 for row 2"),
        (
            lambda: crs.Space.from_population(2, customers(3), weights=pd.Series([1, 2, 3])),
            "not the index",
        ),
        (lambda: crs.Study(crs.Space(2, [0.0, 1.0])).result().pcs_population, "from_population"),
        (
            lambda: crs.Study(crs.Space.from_bounds(2, [0, 1]), model="independent").optimize(
                simulate, 200, pcs_measure="population"
            ),
            "predicts between contexts",
        ),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_column_of_names_gets_a_warning():
    with pytest.warns(UserWarning, match="'id'.*make it the index"):
        crs.Space.from_population(2, customers(99).assign(id=[f"c{n}" for n in range(99)]))


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_pcs_population_is_the_frequency_among_botorchs_posterior_samples(model):
    table = customers(40)
    space = crs.Space.from_population(2, table, size=8)
    study = crs.Study(space, model=model, delta=0.02, noise_variance=0.1, seed=0)  # Normal tails.
    result = study.optimize(simulate, 30)
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        draws = study.model.posterior(study.space.features_of(table)).rsample(torch.Size([20_000]))
    chosen = draws[:, torch.arange(40), result.policy.indices(table)]
    frequency = (chosen + 0.02 >= draws.amax(-1)).double().mean()
    assert result.pcs_population == pytest.approx(frequency.item(), abs=0.005)
    assert result.pcs_population < 0.95 and f"population {result.pcs_population:.3f}" in repr(
        result
    )


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
def test_added_contexts_lie_where_the_arms_are_close_and_the_stop_holds_on_average(paired):
    space, fresh = crs.Space.from_population(2, customers(3000), size=8), customers(2000, seed=1)
    added, right = [], []
    for seed in range(4):
        study = crs.Study(space, delta=0.02, seed=seed, common_random_numbers=paired)
        result = study.optimize(simulate_apart, 3000, target_pcs=0.95, pcs_measure="population")
        assert result.stop_reason == "target_pcs"
        regret = np.maximum(mean(1, fresh), 0) - mean(np.array(result.policy(fresh)), fresh)
        added.append(study.space.context_frame()[8:])
        right.append((regret < 0.02).mean())
    assert mean(1, pd.concat(added)).abs().median() < 0.8 * mean(1, fresh).abs().median()
    assert np.mean(right) > 0.95


def test_a_run_that_adds_contexts_resumes_exactly(tmp_path):
    space, noise = crs.Space.from_population(2, customers(300), size=6), np.full((2, 6), 0.04)
    whole = crs.Study(space, seed=0, noise_variance=noise)
    whole.optimize(simulate, 45, pcs_measure="population")
    crs.Study(space, seed=0, noise_variance=noise, storage=(path := tmp_path / "run.db"))
    for budget in range(12, 46, 3):
        crs.Study.load(path).optimize(simulate, budget, pcs_measure="population")
    loaded = crs.Study.load(path)
    pd.testing.assert_frame_equal(loaded.trials_frame(), whole.trials_frame())
    assert loaded.result().pcs_population == whole.result().pcs_population
    assert len(whole.space.contexts) > 10


@pytest.mark.parametrize("pcs_measure", ["mean", "population"])
def test_replicate_scores_the_policy_on_the_population(pcs_measure):
    """The simulator's arms cross at 0.5, and the stated means' at 0.25."""
    space = crs.Space.from_bounds([-1, 1], [0, 1], size=8)
    problem = crs.problems.Problem(
        space, lambda k, x, rng: k * (x - 0.5), lambda k, x: k * (x - 0.25)
    )
    size = {"budget": 30, "replications": 2, "seed": 0, "noise_variance": 1e-6, "claims": True}
    row = crs.benchmark.replicate(problem, pcs_measure=pcs_measure, **size).iloc[0]
    assert row.pcs_population == pytest.approx(0.75, abs=0.01) and row.claimed_pcs_population > 0.97
    assert row.regret_population == pytest.approx(0.25**2, abs=0.005)


def test_compare_scores_a_baseline_on_the_same_population():
    space = crs.Space.from_distribution([-1, 1], crs.problems.Linear().covariates[0], size=2)
    problem = crs.problems.Problem(
        space, lambda k, x, rng: k * (x - 0.5), lambda k, x: k * (x - 0.5)
    )
    table = crs.benchmark.compare(
        problem, [crs.baselines.RSCC(0.1, n0=2)], budget=9, replications=2
    )
    boundary = space.features.mean().item()
    assert table.pcs_population[0] == pytest.approx(1 - abs(boundary - 0.5), abs=0.002)


def test_a_continuous_function_is_the_published_one_between_its_contexts():
    published, continuous = crs.problems.Hartmann(), crs.problems.Hartmann(continuous=True)
    torch.testing.assert_close(continuous.mean_at(published.space.contexts), published.means)
    outcomes = continuous.simulate(3, published.space.contexts[1], np.random.default_rng(0), 10_000)
    assert outcomes.mean() == pytest.approx(published.means[3, 1].item(), abs=0.1)
    assert continuous.knows_its_population and not published.knows_its_population
