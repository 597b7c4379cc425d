"""Prices of samples, and budgets in money."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import botorch_crs as crs

SPACE = crs.Space(["cheap", "fair", "dear"], [0.0, 1.0])
PRICES = [0.1, 1.0, 10.0]
PRICED = ["doubt-reduction", "c-ocba", "gp-c-ocba", "ikg", "levi", "kg-star"]


def simulate(arm, context, rng, size=None):
    return rng.normal(0.1 * SPACE.arm_index(arm) * context, 1, size)


def reporting(arm, context, rng):
    seconds = PRICES[SPACE.arm_index(arm)] * (1 + context) * rng.uniform(0.9, 1.1)
    return {"value": simulate(arm, context, rng), "seconds": seconds}


def charged(study):
    return math.fsum(PRICES[arm] for arm in study.trials_frame().arm_index)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("rule", PRICED)
def test_equal_prices_give_the_trials_of_none(rule, vectorized):
    studies = [crs.Study(SPACE, acquisition=rule, sample_cost=x, seed=0) for x in (None, [0.1] * 3)]
    studies[0].optimize(simulate, 70, vectorized=vectorized)
    result = studies[1].optimize(simulate, cost_budget=7, vectorized=vectorized)
    pd.testing.assert_frame_equal(*(study.trials_frame() for study in studies))
    assert (result.spent, result.stop_reason) == (7, "cost_budget")


@pytest.mark.parametrize("rule", ["doubt-reduction", "c-ocba", "gp-c-ocba", "kg-star"])
def test_a_dear_arm_gets_fewer_samples(rule):
    def share_of_the_dear(prices):
        study = crs.Study(crs.Space(2, 1), acquisition=rule, sample_cost=prices, seed=0)
        counts = study.optimize(lambda arm, context, rng: rng.normal(0.2 * arm), 200).counts
        return counts[1].item() / 200

    assert share_of_the_dear([1, 100]) < 0.25 < 0.75 < share_of_the_dear([100, 1])


@pytest.mark.parametrize("rule", ["c-ocba", "gp-c-ocba"])
def test_ocba_reaches_the_allocation_that_is_best_for_the_money(rule):
    """For two arms, Var(difference) at a fixed cost is least at n ∝ σ / √price."""
    options = {"noise_variance": [[4.0], [1.0]], "sample_cost": [25, 1], "seed": 0}
    study = crs.Study(crs.Space(2, 1), acquisition=rule, **options)
    first, second = study.optimize(lambda arm, context, rng: float(arm), 280).counts
    assert abs(first - 80) <= 1 and abs(second - 200) <= 1


@pytest.mark.parametrize("rule", ["dsco", "ttts-c", "equal"])
def test_a_rule_that_ignores_prices_says_so_and_keeps_the_budget(rule):
    with pytest.warns(UserWarning, match="ignores prices"):
        study = crs.Study(SPACE, acquisition=rule, sample_cost=PRICES, seed=0)
    assert 90 < study.optimize(simulate, cost_budget=100).spent <= 100


def test_a_rule_of_ones_own_reads_the_prices():
    class EqualMoney(crs.Rule):
        uses_prices = True

        def scores(self, belief):
            return -belief.count * self.prices

    study = crs.Study(crs.Space(2, 1), acquisition=EqualMoney, sample_cost=[1, 4], seed=0)
    assert study.optimize(lambda *_: 0.5, cost_budget=80).counts.tolist() == [[40], [10]]


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, {"batch_size": 9}, {"n_jobs": 4}], ids=str
)
@pytest.mark.parametrize("money", [3.0, 151.3])
def test_known_prices_never_overrun_the_budget(money, options, paired):
    study = crs.Study(SPACE, sample_cost=PRICES, common_random_numbers=paired, seed=0)
    with ThreadPoolExecutor(4) as pool:
        executor = pool if "n_jobs" in options else None
        result = study.optimize(simulate, cost_budget=money, executor=executor, **options)
    assert money - 10 < charged(study) <= money + 1e-9 and not study.pending_trials()
    assert result.spent == pytest.approx(charged(study)) and result.stop_reason == "cost_budget"


def test_pending_trials_beyond_the_budget_stay_pending():
    study = crs.Study(SPACE, sample_cost=PRICES, seed=0)
    study.ask(12)
    assert 5 < study.optimize(simulate, cost_budget=15).spent <= 15 and study.pending_trials()


def test_added_failed_and_discarded_samples_are_paid_for():
    study = crs.Study(SPACE, sample_cost=[[1, 2], [10, 20], [100, 300]], seed=0)
    study.add("cheap", 1.0, [0.5, math.nan])
    study.add("fair", 0.0, 0.25)
    study.add("dear", 0.4, 0.75)  # Outside the space, at the arm's average.
    study.discard(2)
    study.ask()
    result = study.result()
    assert result.spent == 214 and "at a cost of 214" in str(result) and "spent=214" in repr(study)


@pytest.mark.parametrize("options", [{}, {"batch_size": 30}, {"n_jobs": 3}], ids=str)
def test_learned_prices_overrun_by_at_most_the_trials_under_way(options):
    study = crs.Study(SPACE, sample_cost="seconds", seed=0)
    with ThreadPoolExecutor(3) as pool:
        executor = pool if "n_jobs" in options else None
        result = study.optimize(reporting, cost_budget=300, executor=executor, **options)
    assert result.spent == pytest.approx(study.trials_frame().seconds.sum())
    assert 300 - 25 < result.spent <= 300 + 22 * options.get("n_jobs", 1)
    assert result.counts[0].sum() > 3 * result.counts[2].sum()


def test_the_price_of_a_pair_never_run_follows_its_arm_and_its_context():
    study = crs.Study(SPACE, sample_cost="seconds", initial=0, seed=0)
    for arm, context, seconds in [("cheap", 0.0, 1), ("cheap", 1.0, 3), ("dear", 0.0, 100)]:
        study.add(arm, context, {"value": 0.1 * seconds, "seconds": seconds})
    study.ask()
    prices = study._loop.rule.prices
    assert prices[2, 1] / prices[0, 0] == pytest.approx(300, rel=0.05)


def test_a_trial_must_report_its_cost():
    study = crs.Study(SPACE, sample_cost="seconds", seed=0)
    trial = study.ask()
    with pytest.raises(ValueError, match=r"no outcome 'seconds'.*nearest is 'secs'"):
        study.tell(trial, {"value": 1.0, "secs": 2.0})
    with pytest.raises(ValueError, match="=-2 is a trial's cost"):
        study.tell(trial, {"value": 1.0, "seconds": -2.0})
    study.tell(trial, {"value": math.nan, "seconds": 2.0})
    study.add(trial.arm, trial.context, 1.0)  # Without one, it is charged at the estimate.
    assert study.result().spent == pytest.approx(4)


@pytest.mark.parametrize("prices", [PRICES, "seconds"])
def test_a_stored_study_keeps_its_prices_and_goes_on_alike(prices, tmp_path):
    def grown(arm, context, rng):
        return reporting("fair" if arm == "new" else arm, context, rng)

    whole = crs.Study(SPACE, sample_cost=prices, seed=0)
    stored = crs.Study(SPACE, sample_cost=prices, seed=0, storage=tmp_path / "run.db")
    for study in (whole, stored):
        study.optimize(grown, cost_budget=100)
        study.extend(arms=["new"], sample_cost=None if prices == "seconds" else [2.0])
        study.optimize(grown, cost_budget=150)
    resumed = crs.Study.load(tmp_path / "run.db")
    spent = [study.optimize(grown, cost_budget=220).spent for study in (whole, resumed)]
    pd.testing.assert_frame_equal(resumed.trials_frame(), whole.trials_frame())
    assert spent[0] == spent[1]


def test_prices_are_read_by_their_labels():
    study = crs.Study(SPACE, sample_cost={"dear": 5, "cheap": 1, "fair": 2}, seed=0)
    study.add("dear", 0.0, 1.0)
    assert study.result().spent == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: crs.Study(SPACE, sample_cost=[1, 0, 2]), "contains 0.0; give finite prices"),
        (lambda: crs.Study(SPACE, sample_cost=[1, math.nan, 2]), "contains nan"),
        (lambda: crs.Study(SPACE, sample_cost=[1, 2]), r"shape \(2,\); give 3 prices"),
        (lambda: crs.Study(SPACE).optimize(simulate, cost_budget=5), "give `sample_cost` too"),
        (lambda: crs.Study(SPACE).optimize(simulate), "nothing else would end the run"),
        (lambda: crs.Study(SPACE, sample_cost=1).optimize(simulate, cost_budget=-1), "=-1"),
        (lambda: crs.Study(SPACE, sample_cost=PRICES).extend(arms=["x"]), "give `sample_cost`"),
        (lambda: crs.Study(SPACE).extend(arms=["x"], sample_cost=1), "has no prices"),
    ],
)
def test_bad_prices_and_budgets_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_price_of_an_infeasible_pair_may_be_missing():
    space = crs.Space(2, 2, feasible=[[True, False], [True, True]])
    study = crs.Study(space, sample_cost=[[1, math.nan], [2, 3]], seed=0)
    assert 17 < study.optimize(lambda k, c, rng: rng.normal(), cost_budget=20).spent <= 20


def test_a_timeout_needs_no_budget():
    result = crs.Study(SPACE).optimize(lambda *_: time.sleep(0.01) or 1.0, timeout=0.03)
    assert result.stop_reason == "timeout" and result.spent is None


def test_the_earlier_of_two_budgets_ends_the_run_and_the_bar_shows_the_money(capsys):
    study = crs.Study(SPACE, sample_cost=PRICES, seed=0)
    result = study.optimize(simulate, 20, cost_budget=1e4, progress=True)
    assert result.stop_reason == "budget"
    assert f"spent {result.spent:,.6g} of 10,000" in capsys.readouterr().err


def test_the_default_rule_waives_the_price_of_an_arm_that_has_had_little_of_the_money():
    def discount(dear_samples):
        model = crs.SharedGP(crs.Space(2, 1), noise_variance=1.0)
        for arm, count in enumerate([100, dear_samples]):
            for _ in range(count):
                model.observe(arm, 0, 0.1 * arm)
        free, priced = (crs.DoubtReduction(model, model.space, seed=0) for _ in range(2))
        priced.take_prices(model.count.new_tensor([[1.0], [10.0]]))
        cheap, dear = (priced.scores(model.belief) - free.scores(model.belief)).exp()
        return (cheap / dear).item()

    assert discount(9) == pytest.approx(1) and discount(11) == pytest.approx(10)


def test_an_untried_arm_is_taken_to_be_like_those_of_like_price():
    names = list("abcdefghi")
    prices = np.geomspace(1, 100, 9)

    def guess_of_the_dearest(sample_cost):
        study = crs.Study(crs.Space(names, 1), model="shared", sample_cost=sample_cost, seed=0)
        for arm, name in enumerate(names[:-1]):
            study.add(name, 0, np.random.default_rng(arm).normal(arm, 0.3, 5))
        return study.result().mean[-1].item()

    assert guess_of_the_dearest(None) < 4.5 < 6.5 < guess_of_the_dearest(prices)


@pytest.mark.parametrize("vectorized", [False, True])
def test_equal_prices_do_not_order_the_arms(vectorized):
    space = crs.Space(list("abcde"), 3, feasible=np.arange(15).reshape(5, 3) != 4)
    studies = [crs.Study(space, model="shared", sample_cost=x, seed=0) for x in (None, 0.3)]
    for study in studies:
        study.optimize(
            lambda k, c, rng, size=None: rng.normal(size=size), 60, vectorized=vectorized
        )
    pd.testing.assert_frame_equal(*(study.trials_frame() for study in studies))


@pytest.mark.parametrize("cost", [0.0, math.nan])
def test_a_run_of_free_trials_ends(cost):
    def free(arm, context, rng, size):
        return {"value": rng.normal(size=size), "seconds": np.full(size, cost)}

    study = crs.Study(crs.Space(2, 1), sample_cost="seconds", seed=0)
    with pytest.raises(ValueError, match=r"cost_budget=5 may never end .* no 'seconds' above 0"):
        study.optimize(free, cost_budget=5, vectorized=True)
    assert 1000 <= study.result().counts.sum() < 1300 and not study.pending_trials()
    assert study.optimize(free, 1500, cost_budget=5, vectorized=True).stop_reason == "budget"


def test_a_free_arm_does_not_take_every_sample():
    def half_free(arm, context, rng, size):
        return {"value": rng.normal(size=size), "seconds": np.full(size, arm)}

    study = crs.Study(crs.Space(2, 1), sample_cost="seconds", seed=0)
    result = study.optimize(half_free, cost_budget=30, vectorized=True)
    assert result.spent == 30 and result.counts[0, 0] < 900


def test_a_log_keeps_its_costs_when_the_column_of_its_values_is_named():
    log = pd.DataFrame({"arm": "dear", "context": 0.0, "score": [1, 0], "seconds": [7, 9]})
    study = crs.Study(SPACE, sample_cost="seconds")
    study.add_frame(log, value="score")
    assert study.result().spent == 16
