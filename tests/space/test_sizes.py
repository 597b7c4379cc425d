"""Every size has a limit."""

import itertools

import pytest
from scipy import stats

import botorch_crs as crs
from botorch_crs import baselines, problems

HUGE = 10**9


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: crs.Space(HUGE, 3), "arms"),
        (lambda: crs.Space(3, range(10**30)), "contexts"),
        (lambda: crs.Space(itertools.count(), 3), "arms"),
        (lambda: crs.Space(10**6, 10**6), "space"),
        (lambda: crs.Space(2, 2, weights=range(HUGE)), "weights"),
        (lambda: crs.Space.from_arms_by_context({"a": HUGE}), "arms"),
        (lambda: crs.Space.from_bounds(2, [0, 1], HUGE), "size"),
        (lambda: crs.Space.from_distribution(2, [stats.norm()] * 200, 10**6), "size"),
        (lambda: crs.Space(2, [0.5]).features_of(range(HUGE)), "contexts"),
        (lambda: crs.Space(2, 2).features_of(itertools.repeat(0)), "contexts"),
        (lambda: baselines.factorial_design([[0, 1]] * 40), "levels"),
        (lambda: baselines.latin_hypercube_design(stats.norm(), HUGE), "size"),
        (lambda: baselines.IZ(1.0, n0=HUGE), "n0"),
        (lambda: baselines.KN(1.0).run(print, crs.Space(30_000, 1)), "space"),
        (lambda: problems.Staffing([HUGE]), "servers"),
        (lambda: problems.Staffing(range(1, 10**4)), "space"),
    ],
)
def test_a_size_beyond_its_limit_is_refused(call, name):
    with pytest.raises(ValueError, match=f"{name}.*too large"):
        call()
