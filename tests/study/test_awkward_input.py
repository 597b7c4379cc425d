"""Input that is awkward but ordinary must work."""

from decimal import Decimal

import numpy as np
import pytest
import torch
from builders import MODEL_NAMES, RULE_NAMES, line_space, pairs_of, wave

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("error")

# Name: the simulator, the Study's options, and the best arm where there is one.
AWKWARD = {
    "an arm that is always 0": (lambda k, c, rng: k and k + 0.1 * rng.normal(), {}, 2),
    "everything is 0": (lambda k, c, rng: 0, {}, None),
    "constant arms": (lambda k, c, rng: 0.1 * k, {}, 2),
    "0/1 outputs": (lambda k, c, rng: rng.random() < (0.0, 0.02, 1.0)[k], {}, 2),
    "integers": (lambda k, c, rng: rng.poisson(1 + 40 * k), {}, 2),
    "a known variance of 0": (lambda k, c, rng: k + c**2, {"noise_variance": 0.0}, 2),
    "some variances of 0": (
        lambda k, c, rng: k + (k == 1) * 0.1 * rng.normal(),
        {"noise_variance": [[0] * 4, [0.01] * 4, [0] * 4]},
        2,
    ),
    "exact ties": (lambda k, c, rng: min(k, 1) + c, {"noise_variance": 0.0}, None),
    "far from 0": (lambda k, c, rng: 1e9 + k + 0.1 * rng.normal(), {}, 2),
}


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("case", AWKWARD)
def test_every_rule_finds_the_answer(case, model, device):
    simulate, options, best = AWKWARD[case]
    for acquisition in RULE_NAMES:
        study = crs.Study(
            line_space(device), model=model, acquisition=acquisition, initial=2, seed=0, **options
        )
        result = study.optimize(simulate, 30)
        assert result.mean.isfinite().all() and (result.variance >= 0).all()
        assert 0 <= result.pcs_joint <= result.pcs_worst <= result.pcs_mean <= 1
        assert 0 <= result.expected_regret < np.inf
        assert best is None or result.best == [best] * 4, acquisition


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_unit_of_the_outcomes_does_not_matter(scale, model, device):
    plain, scaled = (crs.Study(line_space(device), model=model, seed=0) for _ in range(2))
    expected, result = plain.optimize(wave, 50), scaled.optimize(lambda *x: scale * wave(*x), 50)
    assert pairs_of(plain) == pairs_of(scaled)
    torch.testing.assert_close(result.pcs, expected.pcs)
    torch.testing.assert_close(
        scaled.model.posterior(plain.space.features).mean.T / scale, expected.mean
    )


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize(("arms", "contexts"), [(1, 3), (3, 1), (1, 1)])
def test_one_arm_or_one_context(arms, contexts, model, device):
    for acquisition in RULE_NAMES:
        study = crs.Study(
            line_space(device, arms, contexts), model=model, acquisition=acquisition, seed=0
        )
        result = study.optimize(lambda k, c, rng: k + 0.01 * rng.normal(), 10)
        assert result.best == [arms - 1] * contexts and result.pcs_joint > 0.95


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_arms_with_no_one_or_500_observations(model, device):
    for acquisition in RULE_NAMES:
        study = crs.Study(
            line_space(device), model=model, acquisition=acquisition, initial=0, seed=0
        )
        assert study.result().pcs_worst < 0.5
        values = np.random.default_rng(0).normal(5, 1, 500)
        study.add(0, 0.0, values)
        study.add(1, 1.0, 4.0)
        result = study.result()
        assert result.mean[0, 0].item() == pytest.approx(values.mean(), abs=0.02)
        assert result.variance[0, 0].item() == pytest.approx(1 / 500, rel=0.2)
        assert (result.variance[2] > 20 * result.variance[0, 0]).all()
        assert any(trial.arm == 2 for trial in study.ask(12)), acquisition
    torch.testing.assert_close(study.model.posterior(study.space.features).mean.T, result.mean)


@pytest.mark.parametrize(
    "value",
    [
        2,
        np.float32(2),
        np.int64(2),
        np.array([2.0]),
        torch.tensor([[2.0]], requires_grad=True),
        Decimal(2),
    ],
)
def test_a_value_in_any_wrapping(value):
    study = crs.Study(crs.Space(1, 1))
    study.tell(study.ask(), value)
    study.add(0, 0, value)
    assert study.trials_frame().value.tolist() == [2.0, 2.0]


def test_float32_contexts_match_their_float64_selves():
    study = crs.Study(crs.Space(2, torch.tensor([0.1, 0.7], dtype=torch.float32)))
    study.add(1, 0.7, 1.0)
    assert study.result().counts.tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("acquisition", ["dsco", "c-ocba", "gp-c-ocba", "auto"])
def test_ties_and_zero_variances_do_not_trap_a_rule_on_0_1_outputs(acquisition, device):
    class Coins(crs.problems.TableProblem):
        def outcomes(self, instances, index, keys):
            return (uniform(keys) < instances.means[index]).double()

    from botorch_crs._utils.seeds import uniform

    chances = np.array([np.roll([0.1, 0.3, 0.5, 0.7, 0.9], shift) for shift in range(5)])
    options = {"budget": 700, "replications": 100, "seed": 0, "device": device}
    even, found = (
        crs.benchmark.replicate(Coins(chances, 0.5), acquisition=name, **options).pcs_joint[0]
        for name in ("equal", acquisition)
    )
    assert found > even


@pytest.mark.parametrize("acquisition", ["dsco", "c-ocba", "gp-c-ocba"])
def test_a_gap_that_stays_0_does_not_take_the_budget(acquisition, device):
    def simulate(arm, context, rng):
        return 0.0 if context == 0 else 0.3 * arm + rng.normal()

    study = crs.Study(crs.Space(2, 2).to(device), acquisition=acquisition, seed=0)
    assert study.optimize(simulate, 400).counts[:, 0].sum() < 120


@pytest.mark.parametrize("acquisition", [name for name in RULE_NAMES if name != "equal"])
def test_delta_stops_equal_arms_from_draining_the_budget(acquisition, device):
    # Context 0 has two equal arms and little noise; context 1 needs the samples.
    problem = crs.problems.TableProblem([[0.0, 0.0], [0.0, 1.0]], [[0.3, 3.0]] * 2)
    options = {"acquisition": acquisition, "noise_variance": problem.noise_variance, "seed": 0}
    with_delta, without = (
        crs.Study(problem.space.to(device), delta=delta, **options).optimize(problem.simulate, 300)
        for delta in (0.5, 0.0)
    )
    assert with_delta.counts[:, 0].sum() < 0.6 * without.counts[:, 0].sum()
