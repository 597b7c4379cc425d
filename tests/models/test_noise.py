"""The noise per pair where most replicates agree."""

import numpy as np
import pytest
import torch
from builders import numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_crs as crs
from botorch_crs.models.noise.rare_events import _kurtosis
from botorch_crs.observations.statistics import Moments


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("model", ["auto", "shared", "independent", "normal-gamma"])
@pytest.mark.parametrize("jitter", [0.0, 0.01])
def test_rare_events_leave_an_honest_posterior(jitter, model, paired, device):
    if paired and model in ("auto", "normal-gamma"):
        pytest.skip("the first is the shared model, and the second cannot pair")
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 30)
    chances = np.stack([0.02 + 0.06 * x, 0.08 - 0.06 * x])
    study = crs.Study(crs.Space(2, x).to(device), model=model, common_random_numbers=paired)
    for arm, context in np.ndindex(chances.shape):
        values = rng.exponential(5, 25) * (rng.random(25) < chances[arm, context])
        streams = {"stream": list(range(25))} if paired else {}
        study.add(arm, x[context], values + jitter * rng.normal(size=25), **streams)
    result = study.result()
    z = (numpy(result.mean) - 5 * chances) / numpy(result.variance) ** 0.5
    assert np.mean(z**2) < 3


@pytest.mark.parametrize("size", [10, 30, 300])
def test_the_kurtosis_is_found_whatever_the_pairs_scales(size):
    rng = np.random.default_rng(0)

    def kurtosis(draws):
        values = torch.tensor(draws * 10 ** rng.uniform(-3, 3, 400), device="cpu")
        count, _, squares, _, fourths = Moments.of(values[:, None, None])
        return _kurtosis(torch.full_like(squares, count), squares, fourths).item()

    assert kurtosis(rng.normal(size=(size, 400))) == pytest.approx(3, abs=0.4)
    assert 4 < kurtosis(rng.exponential(size=(size, 400))) < 10  # In truth, 9.
    assert kurtosis(rng.random((size, 400)) < 0.02) > 25  # In truth, 48.


@given(blocks=st.lists(st.lists(st.floats(-10, 10), min_size=1, max_size=6), min_size=1))
def test_merged_moments_are_those_of_all_the_values(blocks):
    merged, values = Moments(0.0, 0.0), np.concatenate(blocks)
    for block in blocks:
        merged = merged.merged(Moments.of([*block, np.nan] if len(block) > 1 else block))
    central = [
        len(values) * stats.moment(values, order, center=values.mean()) for order in (2, 3, 4)
    ]
    assert merged == pytest.approx([len(values), values.mean(), *central], abs=1e-7)
