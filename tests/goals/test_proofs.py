"""The argument for a guarantee, step by step, and its error at the least favourable means."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from tiers import slow_but

import botorch_crs as crs
from benchmarks import least_favourable
from benchmarks.least_favourable import BOUNDED, NORMAL, Case, table_errors
from botorch_crs.goals.claim_tests import ClaimTests
from botorch_crs.goals.claims import PILOT, Claims
from botorch_crs.goals.context_proof import Certain, ContextProof
from botorch_crs.goals.judging import Judge

ALPHA = 0.05
CONSTRAINTS = ["y >= 0", "y <= 0.7", "x >= best - 1", "y <= 0.5 * best + 1", "price <= 0.5"]


def random_case(rng):
    arms = rng.integers(2, 8)
    constraints = rng.choice(CONSTRAINTS, rng.choice([0, 0, 1, 2]), replace=False).tolist()
    simulates = any(not text.startswith("price") for text in constraints)
    goal = crs.Goal(
        "price" if simulates and rng.random() < 0.4 else "x",
        direction=rng.choice(["maximize", "minimize"]).item(),
        constraints=constraints,
        top=rng.integers(1, min(arms, 3) + 1),
        known={"price": rng.normal(size=arms)},
    )
    goal = goal.replace(delta={name: rng.choice([0, 0.3]) for name in goal.outcomes})
    return Case(goal, {name: rng.normal(size=arms).tolist() for name in goal.simulated}, None, 1)


def blank_tests(case, rng):
    """After a pilot of pure noise, which names arbitrary challengers."""
    arms = len(case.question.space.arms)
    tests = ClaimTests(Claims(case.goal, arms, paired=True), np.ones(arms, bool), ALPHA, math.inf)
    for arm in range(arms):
        tests.extend(arm, rng.normal(size=(len(case.means), PILOT)))
    return tests


def harmful_slips(case, claims):
    """The table of docs/methods.md. The claims of one slip differ only in their constant."""
    goal = case.goal
    means = {name: np.array(own) for name, own in case.means.items()}
    truth = {name: torch.tensor(own)[:, None] for name, own in means.items()}
    judge = Judge(goal, truth | dict(case.question.known), case.question.space.feasible)
    order = judge.merit[:, 0].argsort(descending=True).tolist()
    best = [arm for arm in order if judge.meets(spare=1.0)[arm, 0]][: goal.top]
    for arm in order:
        gaps = claims.gaps(claims.meets[arm], means)[:, 0]
        if arm in best:
            yield from ([claim] for claim in claims.misses[arm])
        elif (gaps < 0).any():
            yield [claims.meets[arm, gaps.argmin()]]
        else:
            for rival, way in itertools.product(best, range(claims.trails.shape[-1])):
                yield [claims.trails[arm, rival, way], *claims.ahead[arm, rival, way : way + 1]]


@pytest.mark.parametrize("seed", slow_but(range(10), 0))
def test_without_a_few_slips_nothing_wrong_is_proven_and_their_shares_fit(seed):
    rng = np.random.default_rng(seed)
    fullest = 0
    for _ in range(60):
        case = random_case(rng)
        tests = blank_tests(case, rng)
        slips = list(harmful_slips(case, tests.claims))
        shares = sum(np.exp(-tests._needed[slip].min()) for slip in slips)
        assert shares <= ALPHA * (1 + 1e-9)
        fullest = max(fullest, shares)

        # Every other test that has data errs.
        means = {name: np.array(own) for name, own in case.means.items()}
        claims = np.array([claim for slip in slips for claim in slip], dtype=int)
        tests._evidence[tests.claims.linear.own[:, 0] != 0] = np.inf
        tests._evidence[claims[tests.claims.gaps(claims, means)[:, 0] < 0]] = -np.inf
        proof = ContextProof(tests, Certain.of(case.question)[0])
        assert not any(map(proof.proves, case.wrong_selections()))
        assert proof.proven_selection(np.arange(len(tests.rows))) is not None
    assert fullest == pytest.approx(ALPHA)


@pytest.mark.parametrize("seed", slow_but(range(10), 0))
def test_a_proven_selection_is_found_if_there_is_one(seed):
    rng = np.random.default_rng(seed)
    outcomes = set()
    for _ in range(60):
        case = random_case(rng)
        tests = blank_tests(case, rng)
        tests._evidence[rng.random(len(tests.claims)) < rng.random()] = np.inf
        proof = ContextProof(tests, Certain.of(case.question)[0])
        arms = np.arange(len(tests.rows))
        sizes = range(0 if case.goal.constraints else case.goal.top, case.goal.top + 1)
        every = [np.array(x, dtype=int) for n in sizes for x in itertools.combinations(arms, n)]
        found = proof.proven_selection(rng.permutation(arms))
        assert (found is not None) == any(map(proof.proves, every))
        assert found is None or (len(found) in sizes and proof.proves(found))
        outcomes.add(found is None)
    assert outcomes == {False, True}


def test_the_evidence_does_not_depend_on_how_the_values_come():
    rng = np.random.default_rng(0)
    goal = crs.Goal("x", constraints=["y >= best - 0.3"], bounds={"y": (0, 1)})
    table = rng.random((3, 2, 40))
    whole, piecemeal = (
        ClaimTests(Claims(goal, 3, paired=True), np.ones(3, bool), 1e-30, math.inf)
        for _ in range(2)
    )
    for arm in range(3):
        whole.extend(arm, table[arm])
    while (piecemeal.rows < 40).any():
        arm = rng.choice(np.flatnonzero(piecemeal.rows < 40))
        first = piecemeal.rows[arm]
        piecemeal.extend(arm, table[arm, :, first : first + rng.integers(1, 9)])
    np.testing.assert_allclose(piecemeal._evidence, whole._evidence, atol=1e-9)
    assert np.isfinite(whole._evidence).sum() > 10


@pytest.mark.slow
@pytest.mark.parametrize("label", [*NORMAL, *BOUNDED])
def test_no_rule_can_make_a_guarantee_err_too_often(label):
    assert table_errors((NORMAL | BOUNDED)[label], 2000, seed=1).mean() <= ALPHA


@pytest.mark.parametrize(
    "label", ["Best of 5, paired", "Cheapest within a limit, unpaired", "A pool of 200"]
)
def test_a_loose_guarantee_errs_but_within_its_level(label):
    assert 0.03 < table_errors((NORMAL | BOUNDED)[label], 80, seed=1, guarantee=0.5).mean() < 0.5


@pytest.mark.parametrize("label", ["A loss in 2% of runs", "A limit on a rare event"])
def test_rare_events_need_the_bounds(label):
    case = BOUNDED[label]
    assert table_errors(case, 100, seed=1).mean() <= ALPHA
    assert table_errors(replace(case, goal=case.goal.replace(bounds=None)), 100, 1).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
def test_a_hostile_study_stays_within_the_level(paired):
    errors = [least_favourable.hostile_study_errs(seed, 0.7, paired=paired) for seed in range(200)]
    assert 0 < np.mean(errors) <= 0.3


@pytest.mark.slow
def test_the_posterior_stop_fails_the_check_that_a_guarantee_passes():
    assert least_favourable.stop_errors(2000, seed=1, proves=True) <= ALPHA
    assert least_favourable.stop_errors(2000, seed=1, proves=False) > ALPHA + 0.015
