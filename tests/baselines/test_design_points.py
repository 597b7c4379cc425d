import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_crs.baselines import factorial_design, latin_hypercube_design


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**62), st.integers(1, 40))
def test_a_latin_hypercube_has_one_point_in_each_stratum(seed, size):
    marginals = [stats.norm(195, 40), stats.expon()]
    design = latin_hypercube_design(marginals, size, seed)
    for marginal, column in zip(marginals, design.T, strict=True):
        assert sorted(np.floor(marginal.cdf(column) * size)) == list(range(size))
    assert np.array_equal(design, latin_hypercube_design(marginals, size, seed))


def test_a_factorial_design_takes_levels_or_quantiles():
    assert factorial_design([[1, 2, 3], [9]]).tolist() == [[1, 9], [2, 9], [3, 9]]
    design = factorial_design([[0.025, 0.5], [0.25]], [stats.norm(), stats.uniform(0, 8)])
    assert design == pytest.approx(np.array([[-1.96, 2], [0, 2]]), abs=1e-3)


@pytest.mark.parametrize(
    "arguments", [([0, 1],), (3,), ([[]],), ([[0, 1]], stats.norm()), ([[0.5]] * 2, stats.norm())]
)
def test_bad_levels_are_named(arguments):
    with pytest.raises(ValueError, match="levels="):
        factorial_design(*arguments)
