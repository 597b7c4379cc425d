"""Replications that count in money."""

import pytest
import torch
from matplotlib.figure import Figure

import botorch_crs as crs
from botorch_crs.benchmark import compare, replicate

PROBLEM = crs.problems.TableProblem([[0.0, 0.3], [0.3, 0.0], [0.1, 0.1]], noise_sd=1.0)
RUNS = {"replications": 20, "seed": 0}
PRICES = [1, 3, 20]


@pytest.mark.parametrize("paired", [False, True])
def test_equal_prices_give_the_table_of_samples(paired):
    options = RUNS | {"common_random_numbers": paired, "claims": True}
    plain = replicate(PROBLEM, budget=40, checkpoints=[20, 40], **options)
    priced = replicate(PROBLEM, cost_budget=4, checkpoints=[2, 4], sample_cost=0.1, **options)
    assert priced.cost.tolist() == [2, 4] and priced.spent.tolist() == pytest.approx([2, 4])
    assert priced[plain.columns].to_numpy() == pytest.approx(plain.to_numpy())


def test_each_run_is_scored_as_one_that_ends_at_its_own_budget():
    options = {"sample_cost": PRICES, "each": True, **RUNS}
    runs = compare(PROBLEM, ["c-ocba"], cost_budget=300, checkpoints=[150, 300], **options)
    assert (runs.spent <= runs.cost).all() and (runs.spent > runs.cost - 20).all()
    assert runs.samples.nunique() > 5
    counts = sorted(set(runs.samples))
    by_samples = compare(PROBLEM, ["c-ocba"], budget=counts[-1], checkpoints=counts, **options)
    both = runs.merge(by_samples, on=["replication", "samples"])
    assert len(both) == len(runs)
    assert both.regret_x.equals(both.regret_y) and both.spent_x.equals(both.spent_y)


def test_a_cost_that_the_problem_reports_is_learned():
    def simulate(arm, context, rng):
        return {"gain": rng.normal(0.1 * arm), "seconds": 1.0 + 30 * arm}

    means = {"gain": [[0.0], [0.1]], "seconds": [[1.0], [31.0]]}
    problem = crs.problems.Problem(crs.Space(2, 1), simulate, means, goal=crs.Goal("gain"))
    [row] = replicate(problem, cost_budget=400, sample_cost="seconds", **RUNS).itertuples()
    assert 369 < row.spent <= 400 and row.samples > 2 * 400 / 16


def test_a_baseline_shows_what_it_has_spent_and_is_drawn_there():
    halving = crs.baselines.SuccessiveHalving(budget=60)
    options = {"cost_budget": 200, "sample_cost": 2.0, "against": "equal", **RUNS}
    table = compare(PROBLEM, ["equal", halving], **options)
    assert table.spent.tolist() == (2 * table.samples).tolist()
    assert table.spent_diff.tolist() == [0, table.spent[1] - 200]
    ax = crs.plot.pcs(table, ax=Figure().subplots())
    assert [line.get_xdata()[0] for line in ax.lines] == table.spent.tolist()


def test_the_cache_of_contexts_reads_each_contexts_own_prices():
    generator = torch.Generator().manual_seed(0)
    model = crs.IndependentNormal(crs.Space(3, 4), noise_variance=1.0, batch_shape=[2])
    prices = torch.rand(2, 3, 4, generator=generator, dtype=torch.float64)
    column = model.belief.column(torch.tensor([3, 1])).on_own_contexts(prices)
    assert column[..., 0].equal(torch.stack([prices[0, :, 3], prices[1, :, 1]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost_budget": 100}, "give `sample_cost` too"),
        ({"cost_budget": 100, "budget": 50, "sample_cost": PRICES}, "at equal money"),
        ({"cost_budget": 30, "sample_cost": PRICES}, "does not pay for the initial design"),
        ({"cost_budget": 300, "checkpoints": [400], "sample_cost": PRICES}, "up to cost_budget"),
        ({"cost_budget": 300, "sample_cost": "seconds"}, "sample_cost='seconds'"),
        ({"budget": 50, "items": 10}, "endless samples"),
        ({}, "give a budget"),
    ],
)
def test_what_cannot_be_counted_in_money_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replicate(PROBLEM, **RUNS, **options)
