"""What every `LikelihoodModel` does in a study: batches, copies, resuming, BoTorch, bad input."""

import functools
import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.sampling.get_sampler import get_sampler
from builders import as_observations
from scipy import special, stats

import botorch_crs as crs

SPACE = crs.Space(3, ["a", "b"])
MODELS = {
    "normal-gamma": (crs.NormalGamma, lambda arm, _, rng: rng.normal(arm, 2)),
    "bernoulli": (crs.BetaBernoulli, lambda arm, _, rng: float(rng.random() < (1 + arm) / 4)),
    "weibull": (
        functools.partial(crs.CensoredWeibull, tau=3),
        lambda arm, _, rng: min((1 + arm) * rng.weibull(2), 3.0),
    ),
}
each_model = pytest.mark.parametrize(("kind", "simulate"), MODELS.values(), ids=MODELS)


def observations(simulate, size, seed=0):
    rng = np.random.default_rng(seed)
    return [(n % 3, n % 2, simulate(n % 3, None, rng)) for n in range(size)]


def state(model):
    belief = model.belief
    return [x.clone() for x in (belief.mean, belief.variance, belief.count, *belief.table)]


def assert_identical(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@each_model
@pytest.mark.parametrize("stop", [3, 25, 45])
def test_a_restored_model_repeats_the_run_bit_for_bit(kind, simulate, stop):
    data, live, restored = observations(simulate, stop + 3), kind(SPACE), kind(SPACE)
    for observation in data[:stop]:
        state(live)
        live.observe(*observation)
    restored.restore(json.loads(json.dumps(live.checkpoint())), as_observations(data[:stop]))
    assert_identical(state(restored), state(live))
    for observation in data[stop:]:
        live.observe(*observation)
    restored.record_all(as_observations(data[stop:]))
    assert_identical(state(restored), state(live))


@each_model
def test_a_batch_is_its_studies(kind, simulate):
    data = [observations(simulate, 20, seed) for seed in range(4)]
    batch, singles = kind(SPACE, batch_shape=(2, 2)), [kind(SPACE) for _ in data]
    for step, row in enumerate(zip(*data, strict=True)):
        arm, context, value = SPACE.weights.new_tensor(row).T.reshape(3, 2, 2)
        batch.observe(arm.long(), context.long(), value)
        for single, observation in zip(singles, row, strict=True):
            single.observe(*observation)
        if step >= 17:
            expected = zip(*map(state, singles), strict=True)
            expected = [torch.stack(parts).unflatten(0, (2, 2)) for parts in expected]
            torch.testing.assert_close(state(batch)[:4], expected[:4])
    torch.testing.assert_close(batch.posterior(SPACE.features).mean, batch.belief.mean.mT)


@each_model
def test_a_fork_and_its_origin_leave_each_other_alone(kind, simulate):
    data, model, reference = observations(simulate, 44), kind(SPACE), kind(SPACE)
    for each in (model, reference):
        each.record_all(as_observations(data[:40]))
        state(each)
        each.observe(*data[40])
    fork, other = model.fork(), model.fork()
    other.observe(*data[41])
    state(other)
    assert_identical(state(model), state(reference))
    model.observe(*data[42])
    assert not torch.equal(model.belief.mean, reference.belief.mean)
    assert_identical(state(fork), state(reference))
    assert_identical(state(pickle.loads(pickle.dumps(fork))), state(reference))


@each_model
def test_pending_samples_narrow_the_draws_and_leave_the_model(kind, simulate):
    model = kind(SPACE)
    model.record_all(as_observations(observations(simulate, 60)))
    before, expected = state(model), model.belief.expecting([(1, 0)] * 30)
    draws = expected.draw(20_000, torch.Generator("cpu").manual_seed(0))[:, 1, 0]
    assert draws.mean().item() == pytest.approx(
        before[0][1, 0].item(), abs=0.03 * draws.std().item()
    )
    assert 0.2 < draws.var() / before[1][1, 0] < 0.32
    assert_identical(state(model), before)


@each_model
def test_minimising_mirrors_the_belief_and_keeps_the_posterior(kind, simulate):
    up, down = kind(SPACE), kind(SPACE, maximize=False)
    for model in (up, down):
        model.record_all(as_observations(observations(simulate, 18)))
    assert_identical(down.belief.mean, -up.belief.mean)
    base = SPACE.weights.new_tensor(np.random.default_rng(0).normal(size=(50, 2, 3)))
    samples = [
        model.posterior(SPACE.features).rsample_from_base_samples(torch.Size([50]), base)
        for model in (up, down)
    ]
    torch.testing.assert_close(*samples)


def test_botorch_samples_the_posterior_itself():
    model = crs.BetaBernoulli(SPACE, prior_alpha=[[1, 2], [3, 4], [5, 6]], prior_beta=2)
    posterior = model.posterior(SPACE.features, output_indices=[0, 2])
    exact = stats.beta([[1, 5], [2, 6]], 2)
    samples = get_sampler(posterior, torch.Size([4096]), seed=0)(posterior).numpy()
    assert posterior.mean.numpy() == pytest.approx(exact.mean())
    assert posterior.variance.numpy() == pytest.approx(exact.var())
    assert np.quantile(samples, 0.1, axis=0) == pytest.approx(exact.ppf(0.1), abs=2e-3)
    noisy = model.posterior(SPACE.features, [0, 2], observation_noise=True)
    assert noisy.variance.numpy() == pytest.approx(exact.mean() * (1 - exact.mean()))
    pairs = SPACE.weights.new_tensor([[[0, 0]], [[2, 1]]])
    posterior = model.posterior(pairs)
    assert posterior.rsample(torch.Size([5])).shape == (5, 2, 1, 1)
    assert posterior.mean.flatten().tolist() == pytest.approx([1 / 3, 3 / 4])


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("normal-gamma", [0, 1, 2]),
        ("bernoulli", [0.25, 0.5, 0.75]),
        ("weibull", special.gamma(1.5) * np.array([1, 2, 3])),
    ],
)
@pytest.mark.parametrize("direction", ["maximize", "minimize"])
@pytest.mark.diagonal("name", "direction")
def test_a_study_finds_the_best_arms(name, means, direction):
    kind, simulate = MODELS[name]
    study = crs.Study(SPACE, model=kind, acquisition="ttts-c", direction=direction, seed=0)
    result = study.optimize(simulate, budget=900, batch_size=12, target_pcs=0.99)
    assert result.best == [2 if direction == "maximize" else 0] * 2
    assert result.stop_reason == "target_pcs"
    errors = result.mean.numpy() - np.array(means)[:, None]
    assert (abs(errors) < 4 * result.variance.sqrt().numpy()).all()


@pytest.mark.parametrize(
    ("name", "value"), [("bernoulli", 0.5), ("bernoulli", -1), ("weibull", 0), ("weibull", 3.01)]
)
def test_an_impossible_outcome_is_refused_and_changes_nothing(name, value):
    study = crs.Study(SPACE, model=MODELS[name][0])
    trial = study.ask()
    with pytest.raises(ValueError, match="value="):
        study.tell(trial, value)
    with pytest.raises(ValueError, match="value="):
        study.add(0, "a", [1, value])
    study.tell(trial, 1)
    assert study.result().counts.sum() == 1
    problem = crs.problems.TableProblem([[value], [value]], 0.0)
    with pytest.raises(ValueError, match="value="):
        crs.benchmark.replicate(problem, budget=9, replications=2, model=MODELS[name][0])


def test_tau_is_recognised_in_single_precision():
    exact, rounded = (crs.CensoredWeibull(SPACE, tau=0.7, mean_bounds=(0, 2)) for _ in range(2))
    exact.observe(0, 0, 0.7)
    rounded.observe(0, 0, np.float32(0.7))
    torch.testing.assert_close(rounded.belief.mean, exact.belief.mean)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (crs.BetaBernoulli, {"noise_variance": 1.0}, "noise_variance=1.0"),
        (crs.BetaBernoulli, {"prior_alpha": 0}, "prior_alpha contains 0"),
        (crs.NormalGamma, {"prior_mean": 0}, "lacks prior_count, prior_alpha, prior_beta"),
        (crs.CensoredWeibull, {"tau": -1}, "tau=-1"),
        (crs.CensoredWeibull, {"mean_bounds": (2, 1)}, "mean_bounds="),
        (crs.CensoredWeibull, {"shape_bounds": 3}, "shape_bounds=3"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(SPACE, **options)


def test_gaussian_rules_refuse_lifetimes():
    with pytest.raises(ValueError, match=r"DSCO.*CensoredWeibull.*ttts-c"):
        crs.Study(SPACE, model="weibull", acquisition="dsco")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rule", ["auto", "ttts-c"])
def test_outcomes_that_never_vary_leave_all_arms_in_doubt(name, rule):
    study = crs.Study(SPACE, model=name, acquisition=rule, initial=0, seed=0)
    result = study.optimize(lambda *_: 1.0, budget=20)
    assert result.counts.sum() == 20
    assert result.mean.isfinite().all()
    assert 0 < result.pcs_joint < 0.9


class Uniform(crs.LikelihoodModel):
    """Outcomes uniform on (0, 2 · mean): a support that moves, and a total that is no sum."""

    def summarize(self, value):
        return value

    def combine(self, totals, summary):
        return totals.maximum(summary)

    def support(self, data):
        return data.totals.clamp_min(1) / 2, math.inf

    def log_density(self, mean, data):
        return -(data.samples + 4) * mean.log()


class Cost(crs.LikelihoodModel):
    """Minus an exponential outcome, with an inverse gamma prior: bounded above alone."""

    def support(self, data):
        return -math.inf, 0.0

    def log_density(self, mean, data):
        return -(data.samples + 4) * (-mean).log() + (1 - data.samples * data.mean) / mean


@pytest.mark.parametrize("unit", [1.0, 1e8])
@pytest.mark.parametrize("size", [1, 2000])
def test_users_likelihoods_get_their_exact_posteriors(unit, size):
    values = unit * np.random.default_rng(0).uniform(2, 7, size)
    for kind, sign, exact in [
        (Uniform, 1, stats.pareto(size + 3, scale=values.max() / 2)),
        (Cost, -1, stats.invgamma(size + 3, scale=1 + values.sum())),
    ]:
        study = crs.Study(SPACE, model=kind)
        study.add(1, "b", sign * values)
        assert sign * study.result().mean[1, 1].item() == pytest.approx(exact.mean(), rel=1e-5)
        assert study.result().variance[1, 1].item() == pytest.approx(exact.var(), rel=1e-3)


@pytest.mark.parametrize(
    ("density", "message"),
    [(lambda mean: mean.log(), "NaN.*support"), (lambda mean: mean.sum(-1), "returned shape")],
)
def test_a_faulty_density_is_explained(density, message):
    class Faulty(crs.LikelihoodModel):
        def log_density(self, mean, data):
            return density(mean)

    with pytest.raises(ValueError, match=message):
        crs.Study(SPACE, model=Faulty).result()


def test_the_worked_example_of_the_manual():
    page = Path(__file__).parents[2] / "docs" / "likelihoods.md"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    exec(next(block for block in blocks if "class Poisson" in block), names := {})
    result, trials = names["result"], names["study"].trials_frame()
    counts = trials.query("arm == 0 and context == 'day'").value.to_numpy()
    rate = np.linspace(1e-6, 12, 20_001)
    logs = stats.lognorm(2).logpdf(rate) + stats.poisson(rate[:, None]).logpmf(counts).sum(1)
    assert result.mean[0, 0].item() == pytest.approx(special.softmax(logs) @ rate, rel=1e-5)


def test_the_weibull_problem_draws_what_it_says():
    problem, rng = crs.problems.TTTSCWeibull(), np.random.default_rng(0)
    shape = problem.shapes[2, 3].item()
    exact = stats.weibull_min(
        shape, scale=problem.means[2, 3].item() / special.gamma(1 + 1 / shape)
    )
    keys = torch.as_tensor(rng.integers(2**63, size=4000), device="cpu")
    index = keys * 0, keys * 0 + 2, keys * 0 + 3
    together = problem.outcomes(problem.instances(keys[:1]), index, keys).numpy()
    for lives in (together, np.array([problem.simulate(2, 3, rng) for _ in range(4000)])):
        assert stats.binomtest(int((lives == 120).sum()), 4000, exact.sf(120)).pvalue > 1e-3
        assert stats.kstest(exact.cdf(lives[lives < 120]) / exact.cdf(120), "uniform").pvalue > 1e-3
