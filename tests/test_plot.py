"""The pictures show the numbers that they are given."""

import sys

import numpy as np
import pandas as pd
import pytest
from builders import numpy
from matplotlib.figure import Figure

import botorch_crs as crs


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result(device):
    contexts = pd.DataFrame({"age": [1, 0, 1, 0], "dose": [0.0, 0.0, 1.0, 1.0]})
    study = crs.Study(crs.Space(["$a", "_b$ $"], contexts), seed=0, device=device)
    return study.optimize(
        lambda k, c, rng: (c["age"] - 0.5) * (k == "$a") + 0.01 * rng.normal(), 30
    )


def test_pcs_draws_the_error_on_a_log_scale(ax):
    frame = pd.DataFrame(
        {"samples": [10, 20, 30], "pcs_joint": [0.5, 0.9, 1.0], "pcs_joint_se": 0.01}
    )
    assert crs.plot.pcs({"rule": frame}, "joint", log_error=True, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.5, 0.1, np.nan])
    assert ax.get_yscale() == "log" and ax.get_legend().get_texts()[0].get_text() == "rule"


@pytest.mark.parametrize("log_error", [False, True])
def test_pcs_draws_a_regret_above_1_with_its_legend_clear_of_the_curves(log_error, ax):
    frame = pd.DataFrame({"samples": [10, 20], "regret": [4.0, 2.0], "regret_se": 0.5})
    crs.plot.pcs(
        {"rule": frame}, "regret", log_error=log_error, ax=ax
    ).figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [4, 2])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == 5
    assert ax.get_ylabel() == "Regret"
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_allocation_shows_the_counts_in_the_order_of_the_contexts(result, ax):
    crs.plot.allocation(result, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array(), numpy(result.counts)[:, [1, 3, 0, 2]])


def test_posterior_passes_through_the_means_and_keeps_labels_as_text(result, ax):
    crs.plot.posterior(result, "age", at=[0, 1.0], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[[0, -1]], numpy(result.mean)[0, [3, 2]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$a", r"_b\$ \$"]
    ax.figure.draw_without_rendering()


def test_policy_map_changes_colour_along_the_feature_that_matters(result, ax):
    image = crs.plot.policy_map(result, ("age", "dose"), ax=ax).images[0].get_array()
    assert (image[:, 0] == image[0, 0]).all() and (image[:, -1] == image[0, -1]).all()
    assert (image[0, 0] != image[0, -1]).any()


def test_a_missing_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        crs.plot.allocation(result)


@pytest.fixture(scope="module")
def mixed_result():
    rows = [(region, spend) for region in ("$north", "south") for spend in (1, 10, 100, 1000)]
    study = crs.Study(crs.Space(2, pd.DataFrame(rows, columns=["region", "spend"])), seed=0)
    return study.optimize(
        lambda k, c, rng: k * (c.region == "south") - k / 2 + rng.normal(0, 0.01), 40
    )


def test_a_column_of_levels_gets_error_bars_under_its_labels(mixed_result, ax):
    crs.plot.posterior(mixed_result, "region", at=("south", 10), ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$north", "south"]
    np.testing.assert_allclose(ax.containers[1][0].get_ydata(), numpy(mixed_result.mean)[1, [1, 5]])


def test_a_policy_map_follows_levels_and_decades(mixed_result, ax):
    colours = (
        crs.plot.policy_map(mixed_result, ("spend", "region"), ax=ax).collections[0].get_array()
    )
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "spend", "region")
    assert (colours == colours[:, :1]).all() and (colours[0, 0] != colours[1, 0]).any()


def constrained_result(top):
    """Only arms above the load meet the limit, so none does at a load of 5."""
    goal = crs.Goal("size", direction="minimize", constraints=["spare >= 0"], top=top)
    contexts = pd.DataFrame({"load": [0.5, 2.5, 5.0] * 2, "other": [0.0] * 3 + [1.0] * 3})
    study = crs.Study(crs.Space([1, 2, 3], contexts), goal=goal, seed=0)
    return study.optimize(
        lambda k, c, rng: {"size": rng.normal(k, 0.01), "spare": rng.normal(k - c.load, 0.01)}, 50
    )


def test_allocation_marks_each_of_the_top_arms_and_nothing_for_no_arm(ax):
    dots = crs.plot.allocation(constrained_result(top=2), ax=ax).collections[0].get_offsets()
    assert sorted(dots.tolist()) == [[0, 0], [0, 1], [1, 0], [1, 1], [2, 2], [3, 2]]


def test_a_policy_map_leaves_white_where_no_arm_will_do(ax):
    image = crs.plot.policy_map(constrained_result(top=1), ax=ax).images[0].get_array()
    assert (image[:, -1] == 1).all() and (image[:, 0] != 1).any()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["(no arm)", "1", "2", "3"]
