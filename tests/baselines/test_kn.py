import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_crs import Space
from botorch_crs.baselines import KN, SamplingError


def literal_kn(table, delta, alpha, n0):
    """Kim and Nelson's steps on a `k x n` table: the winner, and each arm's sample count."""
    k = len(table)
    eta = ((2 * alpha / (k - 1)) ** (-2 / (n0 - 1)) - 1) / 2
    h2 = 2 * eta * (n0 - 1)
    s2 = [[np.var(a[:n0] - b[:n0], ddof=1) for b in table] for a in table]
    alive, counts, r = list(range(k)), [n0] * k, n0
    while True:
        mean = table[:, :r].mean(axis=1)
        alive = [
            i
            for i in alive
            if all(
                mean[i] >= mean[j] - max(0, delta / (2 * r) * (h2 * s2[i][j] / delta**2 - r))
                for j in alive
            )
        ]
        if r >= max(s2[i][j] for i in alive for j in alive) * h2 / delta**2:  # One left, or a tie.
            return alive[0], counts
        r += 1
        for i in alive:
            counts[i] = r


class Replay:
    """A simulator that reads a table from left to right."""

    def __init__(self, table):
        self.table, self.drawn = table, [0] * len(table)

    def __call__(self, arm, context, rng, size=None):
        start = self.drawn[arm]
        self.drawn[arm] += size or 1
        return self.table[arm, start if size is None else slice(start, start + size)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(5, 15), st.sampled_from([None, 1, 7, 1000]))
def test_four_arms_with_unequal_variances_match_the_paper_sample_for_sample(seed, n0, lookahead):
    table = np.random.default_rng(seed).normal([0, 0.3, 0.6, 1], [0.5, 3, 1, 2], (9000, 4)).T
    winner, counts = literal_kn(table, 1, 0.05, n0)
    for vectorized in (False, True):
        replay = Replay(table)
        result = KN(1, n0=n0, lookahead=lookahead).run(replay, Space(4, 1), vectorized=vectorized)
        assert (result.best, result.counts[:, 0].tolist()) == ([winner], counts)
        assert result.mean[:, 0].tolist() == pytest.approx(
            [row[:count].mean() for row, count in zip(table, counts, strict=True)]
        )
        assert sum(replay.drawn) == sum(counts) + result.unused == len(result.samples)
        assert ("ahead" in repr(result)) == (result.unused > 0)
        if not vectorized or lookahead == 1:
            assert replay.drawn == counts
        elif lookahead is None:
            assert result.unused < sum(counts)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_coin_flips_which_often_tie_get_the_papers_winner(seed, vectorized):
    table = np.random.default_rng(seed).integers(0, 2, (3, 500)).astype(float)
    result = KN(0.93, n0=4).run(Replay(table), Space(3, 1), vectorized=vectorized)
    assert result.best == [literal_kn(table, 0.93, 0.05, 4)[0]]


@pytest.mark.parametrize("vectorized", [False, True])
def test_common_random_numbers_stay_in_step_when_arms_use_different_amounts(vectorized):
    def simulate(arm, context, rng, size=None):
        noise = rng.normal(0, 10, size)
        rng.random(arm)
        return arm + noise

    common, independent = (
        KN(2, common_random_numbers=flag).run(simulate, Space(3, 2), seed=0, vectorized=vectorized)
        for flag in (True, False)
    )
    assert common.best == [2, 2]
    assert (common.counts == 20).all() and (independent.counts > 20).all()
    assert common.samples["value"].is_unique


def test_common_random_numbers_are_shared_and_fresh_after_the_first_stage():
    seen = {0: [], 1: []}

    def simulate(arm, context, rng):
        seen[arm].append(rng.normal())
        return seen[arm][-1] * (1 + arm)

    KN(0.2, n0=5, common_random_numbers=True).run(simulate, Space(2, 1), seed=0)
    assert seen[0] == seen[1] and len(set(seen[0])) == len(seen[0]) > 5


@pytest.mark.parametrize("vectorized", [False, True])
def test_max_samples_stops_with_a_number_that_is_enough(vectorized):
    def run(limit):
        return KN(1, n0=5).run(
            lambda arm, context, rng, size=None: rng.normal(0, 3, size),
            Space(3, 2),
            seed=0,
            vectorized=vectorized,
            max_samples=limit,
        )

    with pytest.raises(SamplingError, match=r"max_samples=50 .* up to \d+") as caught:
        run(50)
    assert 47 < len(caught.value.samples) <= 50
    assert run(caught.value.needed).counts.equal(run(None).counts)
