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
