"""TTTS-C's samplers against the paper's loop, and against the normal tail where that never ends."""

import functools

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import botorch_crs as crs
from botorch_crs.acquisition.machinery import top_two, top_two_sparse, top_two_sums
from botorch_crs.beliefs import IndependentBelief, JointBelief, PerArmBelief

GAMMA = np.array([0.3, 0.5, 0.8])
FEASIBLE = np.array([[1, 1, 0], [1, 1, 1], [1, 0, 1]], dtype=bool)
MEAN = np.array([[2.6, 0.0, 9.0], [0.0, 2.2, 0.1], [0.4, -0.3, 2.9]])


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64, device="cpu")


def plain_redrawing(draw, feasible, delta, gamma, size):
    """The count of each pair in `size` runs of the paper's loop."""
    rng = np.random.default_rng(1)
    leaders = np.where(feasible, draw(size, rng), -np.inf).argmax(1)
    counts = np.zeros(feasible.shape)
    while len(leaders):
        second = np.where(feasible, draw(len(leaders), rng), -np.inf)
        differs = second.max(1) > np.take_along_axis(second, leaders[:, None], 1)[:, 0] + delta
        done = np.flatnonzero(differs.any(1))
        context = (differs[done] * rng.random((len(done), feasible.shape[1]))).argmax(1)
        to_leader = rng.random(len(done)) < gamma[context]
        arm = np.where(to_leader, leaders[done, context], second.argmax(1)[done, context])
        np.add.at(counts, (arm, context), 1)
        leaders = np.delete(leaders, done, 0)
    return counts


def decisions(rule, belief, repeats=1):
    counts = np.zeros(belief.mean.shape[-2:])
    for stream in range(repeats):
        pair = rule.decide(belief, stream)
        np.add.at(counts, tuple(np.asarray(index) for index in pair), 1)
    return counts


def assert_same_law(ours, theirs):
    seen = (ours + theirs) > 0
    assert not ours[theirs == 0].any()
    assert stats.chi2_contingency([ours[seen], theirs[seen]]).pvalue > 1e-3


def covariance_of(kind):
    sd = np.array([[1.0, 0.3, 1.0], [0.6, 0.9, 0.5], [0.3, 0.6, 0.9]]).ravel()
    arms = np.eye(3) if kind != "shared" else np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]])
    contexts = np.eye(3) if kind == "diagonal" else 0.8 ** abs(np.subtract.outer(*[range(3)] * 2))
    return np.kron(arms, contexts) * np.outer(sd, sd)


def gaussian_belief(kind, mean, covariance, batch):
    def tiled(values):
        return tensor(values).expand(*batch, *np.shape(values)).clone()

    rest = tiled(np.ones_like(mean)), tiled(np.ones_like(mean))
    if kind == "diagonal":
        return IndependentBelief(tiled(mean), tiled(np.diag(covariance).reshape(3, 3)), *rest)
    if kind == "shared":
        return JointBelief(tiled(mean), tiled(covariance), *rest)
    blocks = [covariance[k : k + 3, k : k + 3] for k in (0, 3, 6)]
    return PerArmBelief(tiled(mean), tiled(blocks), *rest)


def gaussian_rule(feasible=None, **options):
    space = crs.Space(3, 3, feasible=feasible)
    return crs.TTTSC(crs.IndependentNormal(space), space, seed=0, **options)


@functools.cache
def gaussian_reference(kind, shrink, delta, restricted):
    def draw(size, rng):
        flat = rng.multivariate_normal(shrink * MEAN.ravel(), covariance_of(kind), size)
        return flat.reshape(size, 3, 3)

    return plain_redrawing(draw, FEASIBLE | (not restricted), delta, GAMMA, 30_000)


@pytest.mark.parametrize("kind", ["diagonal", "per-arm", "shared"])
@pytest.mark.parametrize(
    ("shrink", "delta", "restricted"), [(0.15, 0.0, False), (0.8, 0.0, True), (0.55, 0.5, True)]
)
def test_gaussian_batches_follow_plain_redrawing(kind, shrink, delta, restricted):
    belief = gaussian_belief(kind, shrink * MEAN, covariance_of(kind), (100, 100))
    rule = gaussian_rule(FEASIBLE if restricted else None, gamma=GAMMA, delta=delta)
    assert_same_law(decisions(rule, belief, 3), gaussian_reference(kind, shrink, delta, restricted))


@pytest.mark.parametrize("share", [-1.0, 2.0], ids=["full draws", "sparse draws"])
@pytest.mark.parametrize("case", [(0.15, 0.0, False), (0.55, 0.5, True)])
def test_both_ways_to_draw_a_diagonal_belief_agree_with_it(monkeypatch, share, case):
    monkeypatch.setattr(top_two_sparse, "_WORTHWHILE_SHARE", share)
    belief = gaussian_belief("diagonal", case[0] * MEAN, covariance_of("diagonal"), (30_000,))
    rule = gaussian_rule(FEASIBLE if case[2] else None, gamma=GAMMA, delta=case[1])
    assert_same_law(decisions(rule, belief), gaussian_reference("diagonal", *case))


@pytest.mark.parametrize("kind", ["diagonal", "per-arm", "shared"])
def test_a_single_study_follows_plain_redrawing(monkeypatch, kind):
    monkeypatch.setattr(top_two, "_MOST_TRIES", 6)  # So that both stages decide often.
    belief = gaussian_belief(kind, 0.8 * MEAN, covariance_of(kind), ())
    ours = decisions(gaussian_rule(FEASIBLE, gamma=GAMMA), belief, 400)
    assert_same_law(ours, gaussian_reference(kind, 0.8, 0.0, True))


def test_sparse_draws_notice_new_samples():
    belief = gaussian_belief("diagonal", 2 * MEAN, covariance_of("diagonal"), (4000,))
    used = gaussian_rule()
    before = used.decide(belief, 0)
    belief.observe(*before, belief.mean.new_full((4000,), 1.0))
    for ours, fresh in zip(used.decide(belief, 1), gaussian_rule().decide(belief, 1), strict=True):
        assert torch.equal(ours, fresh)


@pytest.mark.parametrize("kind", ["diagonal", "per-arm", "shared"])
@pytest.mark.parametrize("sharpness", [40, 1000])
def test_sharp_gaussian_posteriors_split_as_their_tails_do(kind, sharpness):
    covariance, mean = covariance_of(kind), np.zeros((3, 3))
    z = sharpness + np.array([[0, 0.5, 1.5], [1, 30, 0.2]]) / sharpness
    for rival, context in np.ndindex(2, 3):
        contrast = np.zeros((3, 3))
        contrast[0, context], contrast[rival + 1, context] = 1, -1
        deviation = np.sqrt(contrast.ravel() @ covariance @ contrast.ravel())
        mean[rival + 1, context] = -z[rival, context] * deviation
    tails = special.softmax(special.log_ndtr(-z))
    expected = np.vstack([tails.sum(0), tails]) / 2
    ours = decisions(gaussian_rule(), gaussian_belief(kind, mean, covariance, (6000,)))
    assert abs(ours / 6000 - expected).max() < 4 * np.sqrt(0.25 / 6000) * 0.8
    assert decisions(gaussian_rule(), gaussian_belief(kind, mean, covariance, ()), 5)[2, 1] == 0


def test_where_no_upset_is_possible_the_least_sampled_pair_is_taken():
    belief = gaussian_belief("diagonal", MEAN, np.zeros((9, 9)), ())
    belief.count[1, 2] = 0
    assert gaussian_rule().decide(belief, 0) == (1, 2)


def beta_rule(alpha, beta, batch, feasible=None, maximize=True, **options):
    space = crs.Space(*alpha.shape, feasible=feasible)
    model = crs.BetaBernoulli(
        space, prior_alpha=alpha, prior_beta=beta, batch_shape=batch, maximize=maximize
    )
    return crs.TTTSC(model, space, seed=0, **options), model.belief


@pytest.mark.parametrize("further_tries", [pytest.param((), marks=pytest.mark.slow), (4, 24)])
@pytest.mark.parametrize(("delta", "maximize"), [(0.0, True), (0.08, False)])
def test_beta_posteriors_follow_plain_redrawing(monkeypatch, further_tries, delta, maximize):
    monkeypatch.setattr(top_two_sums, "_FURTHER_TRIES", further_tries)
    good = np.array([[9.0, 1, 50], [1, 30, 2], [20, 3, 6]])
    bad = np.array([[2.0, 2, 1], [3, 8, 6], [20, 6, 1]])
    alpha, beta = (good, bad) if maximize else (bad, good)
    rule, belief = beta_rule(alpha, beta, (200,), FEASIBLE, maximize, gamma=GAMMA, delta=delta)
    theirs = plain_redrawing(
        lambda size, rng: rng.beta(good, bad, (size, 3, 3)), FEASIBLE, delta, GAMMA, 30_000
    )
    assert_same_law(decisions(rule, belief, 30), theirs)


def log_chance_of_beating(leader, rival):
    """For two Beta distributions with whole parameters, as a finite sum."""
    (a, b), i, d = leader, np.arange(rival[0]), rival[1]
    terms = special.betaln(a + i, b + d) - np.log(d + i) - special.betaln(1 + i, d)
    return special.logsumexp(terms) - special.betaln(a, b)


def test_the_finite_sum_is_right():
    exact = integrate.quad(lambda x: stats.beta.pdf(x, 7, 3) * stats.beta.sf(x, 4, 5), 0, 1)[0]
    assert np.exp(log_chance_of_beating((7, 3), (4, 5))) == pytest.approx(exact)


def test_sharp_beta_posteriors_split_as_their_tails_do():
    # About 45 standard deviations apart, so that the chances underflow.
    alpha = np.array([[60_000, 60_000, 30_000], [50_000, 50_005, 20_990]])
    beta = 100_000 - alpha
    logs = [
        log_chance_of_beating(*zip(a, b, strict=True)) for a, b in zip(alpha.T, beta.T, strict=True)
    ]
    assert max(logs) < -750
    ours = decisions(*beta_rule(alpha, beta, (200,)), 20)
    assert ours.sum(0) / 4000 == pytest.approx(special.softmax(logs), abs=0.03)
    assert decisions(*beta_rule(alpha, beta, ()), 5).sum() == 5
