"""Each replication of a comparison, and the paired differences, against SciPy's paired test."""

import numpy as np
import pytest
import scipy

import botorch_crs as crs

PROBLEM = crs.problems.TableProblem([[0.0, 0.4], [0.3, 0.0], [0.1, 0.1]], noise_sd=1.0)
METHODS = {
    "equal": "equal",
    "dsco": "dsco",
    "early": {"acquisition": "dsco", "checkpoints": [30]},
    "halving": crs.baselines.SuccessiveHalving(),
}
SCORES = ["pcs_joint", "pcs_worst", "pcs_mean", "regret"]


def compare(**options):
    sizes = {"budget": 36, "checkpoints": [24, 36], "replications": 20}
    return crs.benchmark.compare(PROBLEM, METHODS, seed=0, **sizes, **options)


@pytest.fixture(scope="module")
def runs():
    return compare(each=True, against="equal")


@pytest.fixture(scope="module")
def table():
    return compare(against="equal")


def test_the_replications_average_to_the_table(runs, table):
    groups = runs.groupby(["method", "samples"], sort=False)
    assert (groups.replication.agg(list).map(tuple) == tuple(range(20))).all()
    np.testing.assert_allclose(groups[SCORES].mean(), table[SCORES])
    np.testing.assert_allclose(groups[SCORES].sem(), table[[f"{x}_se" for x in SCORES]])


@pytest.mark.parametrize(("method", "row", "samples"), [("dsco", 0, 24), ("halving", 0, 36)])
def test_a_difference_and_its_error_are_those_of_a_paired_test(method, row, samples, runs, table):
    found = table[table.method == method].iloc[row]
    own = runs[(runs.method == method) & (runs.samples == found.samples)]
    reference = runs[(runs.method == "equal") & (runs.samples == samples)].regret.to_numpy()
    expected = scipy.stats.ttest_rel(own.regret, reference).statistic
    assert found.regret_diff / found.regret_diff_se == pytest.approx(expected)
    np.testing.assert_allclose(own.regret_diff, own.regret - reference)


def test_a_checkpoint_that_the_reference_lacks_has_no_difference(table):
    assert table.regret_diff.isna().tolist() == (table.method == "early").tolist()


def test_the_reference_must_be_one_of_the_methods():
    with pytest.raises(ValueError, match=r"against='auto'.*'equal'"):
        compare(against="auto")
