"""The data weigh the structures of a GP's prior and of its noise."""

from functools import partial

import numpy as np
import pytest
import torch
from builders import fitted, numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import botorch_crs as crs
from botorch_crs.models.gp.averaging import VariancePosterior, log_normal
from botorch_crs.models.noise import trend as noise_trend
from botorch_crs.models.noise.trend import NoiseTrend

KINDS = [crs.PerArmGP, crs.SharedGP]


@given(size=st.integers(3, 500), mean_square=st.floats(0.3, 30), start=st.floats(-6, 2))
def test_the_posterior_of_a_variance_is_as_quadrature_says(size, mean_square, start):
    def weight(log_variance):
        total = 1 + np.exp(log_variance)
        misfit = (
            np.log(total) + mean_square / total - np.log(max(1, mean_square)) - min(1, mean_square)
        )
        return np.exp(-size * misfit / 2) * stats.norm.pdf(log_variance, -3, 4)

    start = start if mean_square < 1.2 else np.log(mean_square - 1)
    grid, total = np.linspace(-30, 20, 20_001), 1 + np.exp(start)
    kept = integrate.trapezoid(weight(grid) / (1 + np.exp(grid))) / integrate.trapezoid(
        weight(grid)
    )
    share, q = np.exp(start) / total, mean_square / total
    local = size * share * (1 - q) / 2, size * share**2 * q / 2, size * share * q
    start, *local = torch.tensor([start, *local], dtype=torch.float64)
    found = VariancePosterior(start, partial(log_normal, centre=-3.0, deviation=4.0), *local)
    assert found.averaged().exp().item() == pytest.approx(1 / kept - 1, rel=0.02)
    below = weight(grid[grid <= found.quantile(0.9).item()]).sum() / weight(grid).sum()
    assert below == pytest.approx(0.9, abs=0.02)


def test_the_noise_trend_is_the_dense_average_of_its_structures(device):
    rng, (arms, contexts) = np.random.default_rng(0), (3, 7)
    x, degrees = rng.uniform(-0.5, 0.5, (contexts, 2)), rng.integers(1, 9, (arms, contexts))
    squares = rng.chisquare(degrees) * np.exp(x @ [2.5, 0] + rng.normal(size=(arms, 1)))
    logs = (np.log(squares / 2) - special.digamma(degrees / 2)).ravel()
    errors = np.diag(special.polygamma(1, degrees.ravel() / 2))
    levels, evidences, trends = 1e7 * np.kron(np.eye(arms), np.ones((contexts,) * 2)), [], []
    for common, own in zip(noise_trend._COMMON, noise_trend._OWN, strict=True):
        prior = np.kron(common + own * np.eye(arms), x @ x.T)
        whole = prior + levels + errors
        weights = np.linalg.solve(whole, logs)
        evidences.append(-(np.linalg.slogdet(whole)[1] + logs @ weights) / 2)
        trends.append(prior @ weights)
    found = NoiseTrend.of(*(torch.tensor(1.0 * y, device=device) for y in (degrees, squares, x)))
    expected = special.softmax(evidences) @ trends
    np.testing.assert_allclose(numpy(found.factor.log()).ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("known", [False, True])
def test_a_growing_scale_leaves_every_context_with_honest_errors(kind, known, device):
    x = np.linspace(0, 1, 20)
    scale, replicates = 100**x, 1 + 2 * (np.arange(80).reshape(4, 20) % 3 == 0)
    means = scale * np.sin(5 * x + np.arange(4)[:, None])
    options = {"noise_variance": np.tile((0.5 * scale) ** 2, (4, 1))} if known else {}
    belief = fitted(kind, x, means, 0.5 * scale, replicates, device, **options).belief
    assert 0.5 < np.median(numpy(belief.noise) / (0.5 * scale) ** 2) < 2
    relative = numpy(belief.variance).mean(0) ** 0.5 / scale
    assert relative.max() < 2.5 * relative.min()
    assert 0.3 < np.mean((numpy(belief.mean) - means) ** 2 / numpy(belief.variance)) < 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("roughness", [0.0, 0.5])
def test_the_nugget_vanishes_unless_the_means_are_rough(kind, roughness, device):
    x, rng = np.linspace(0, 1, 128), np.random.default_rng(1)
    means = 30 * np.sin(2 * x) + np.arange(2)[:, None] * x + rng.normal(0, roughness, (2, 128))
    beliefs = [fitted(kind, x, means, 1.0, 4, device, seed).belief for seed in range(4)]
    variance, mean = (
        numpy(torch.stack([getattr(b, y) for b in beliefs])) for y in ("variance", "mean")
    )
    # A pair's own samples leave 0.25, and with the true roughness 0.125. The smooth part leaves
    # about 0.02, and 256 pairs cannot rule out a nugget of 0.25 √(2 / 256), which is as much again.
    assert 0.1 < np.median(variance) < 0.16 if roughness else np.median(variance) < 0.04
    assert np.mean((mean - means) ** 2 / variance) < 1.3


def test_with_unrelated_arms_the_shared_gp_is_a_gp_per_arm(device):
    x, scales = np.linspace(0, 1, 16), np.array([0.03, 0.1, 1.0, 1.0, 3.0, 30.0])[:, None]
    means = scales * np.sin(6 * x + 2.2 * np.arange(6)[:, None])
    apart, shared = (fitted(kind, x, means, 0.5 * scales, 4, device).belief for kind in KINDS)
    assert ((shared.mean - apart.mean).square() / apart.variance).mean() < 0.5
    assert 0.6 < (shared.variance / apart.variance).mean(-1).min() < 1.6


def test_arms_that_are_numbers_inform_their_neighbours_only_if_the_data_say_so(device):
    x, doses = np.linspace(0, 1, 6), np.arange(9)
    smooth = 3 * np.sin(doses / 2)[:, None] + x
    replicates = 4 * (doses != 3)[:, None]
    for means, neighbours_tell in ((smooth, True), (smooth[[4, 8, 1, 3, 7, 2, 6, 0, 5]], False)):
        belief = fitted(crs.SharedGP, x, means, 0.3, replicates, device).belief
        deviation = numpy(belief.variance[3].sqrt())
        assert (abs(numpy(belief.mean[3]) - means[3]) < 3 * deviation).all()
        assert (deviation.max() < 0.5 * means.std()) == neighbours_tell


def test_the_shared_gp_follows_a_linear_trend_beyond_its_contexts(device):
    x = np.linspace(0, 1, 8)
    model = fitted(crs.SharedGP, x, 10 * x + np.arange(3)[:, None], 0.1, 4, device)
    mean = model.predict(model.space.features.new_tensor([[3.0]]))[0]
    np.testing.assert_allclose(numpy(mean)[:, 0], [30, 31, 32], atol=1.0)


def test_shared_takes_the_sizes_that_gp_takes():
    space = crs.Space(40, np.linspace(0, 1, 200))
    study = crs.Study(space, model="shared", seed=0)
    result = study.optimize(lambda arm, x, rng: -((arm - 39 * x) ** 2) + rng.normal(), 170)
    assert isinstance(study.model, crs.PerArmGP) and result.counts.sum() == 170
    with pytest.raises(ValueError, match="too large for SharedGP"):
        crs.Study(space, model="shared", common_random_numbers=True)


@pytest.mark.parametrize("seen", [False, True])
def test_the_wary_copy_doubts_only_an_interaction_that_is_not_yet_seen(seen, device):
    def doubt(model):
        """The variance of how much the gap of two arms changes from one end to the other."""
        ends = model.space.features[[0, -1]]
        covariance = model.posterior(ends).distribution.covariance_matrix
        contrast = covariance.new_zeros(2, 4)
        contrast[0, 0] = contrast[1, 1] = 1
        contrast[0, 1] = contrast[1, 0] = -1
        return (contrast.flatten() @ covariance @ contrast.flatten()).item()

    x = np.linspace(0, 1, 8)
    means = np.arange(4)[:, None] * (1 + seen * 5 * np.sin(6 * x))
    model = fitted(crs.SharedGP, x, means, 1.0, 30 if seen else 3, device)
    before = doubt(model)
    ratio = doubt(model.wary()) / before
    assert 1 <= ratio < 1.2 if seen else ratio > 1.5
    assert doubt(model) == before


def test_an_early_stop_also_holds_under_the_wary_copy(device):
    class Trusting(crs.SharedGP):
        def wary(self):
            return None

    class NeverSure(crs.SharedGP):
        def wary(self):
            return fitted(crs.SharedGP, [0.0, 1.0], np.zeros((3, 2)), 1.0, 2, device)

    def samples(model):
        study = crs.Study(crs.Space(3, [0.0, 1.0]).to(device), model=model, seed=0)
        result = study.optimize(lambda arm, _, rng: rng.normal(5 * arm), 120, target_pcs=0.95)
        assert result.stop_reason == "target_pcs"
        return result.counts.sum()

    assert samples(Trusting) == samples(crs.SharedGP) < samples(NeverSure) == 120
