"""Input that is awkward but ordinary must work."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
import torch
from builders import MODEL_NAMES, RULE_NAMES, line_space, pairs_of, wave

import botorch_crs as crs
from botorch_crs._utils.seeds import uniform

pytestmark = pytest.mark.filterwarnings("error")

# Name: the simulator, the Study's options, and the best arms. Arm 2 is always one of them.
AWKWARD = {
    "an arm that is always 0": (lambda k, c, rng: k and k + 0.1 * rng.normal(), {}, {2}),
    "everything is 0": (lambda k, c, rng: 0, {}, {0, 1, 2}),
    "constant arms": (lambda k, c, rng: 0.1 * k, {}, {2}),
    "0/1 outputs": (lambda k, c, rng: rng.random() < (0.0, 0.02, 1.0)[k], {}, {2}),
    "integers": (lambda k, c, rng: rng.poisson(1 + 40 * k), {}, {2}),
    "a known variance of 0": (lambda k, c, rng: k + c**2, {"noise_variance": 0.0}, {2}),
    "some variances of 0": (
        lambda k, c, rng: k + (k == 1) * 0.1 * rng.normal(),
        {"noise_variance": [[0] * 4, [0.01] * 4, [0] * 4]},
        {2},
    ),
    "exact ties": (lambda k, c, rng: min(k, 1) + c, {"noise_variance": 0.0}, {1, 2}),
    "far from 0": (lambda k, c, rng: 1e9 + k + 0.1 * rng.normal(), {}, {2}),
}


def assert_coherent(result):
    assert result.mean.isfinite().all() and (result.variance >= 0).all()
    assert 0 <= result.pcs_joint <= result.pcs_worst <= result.pcs_mean <= 1
    assert 0 <= result.expected_regret < np.inf


def finds_the_answer(acquisition, case, model, device):
    """Whether the rule tries arm 2, and the study then selects the best arms, within 60 samples.

    The study starts with data on the other arms alone. An initial design would give the answer
    away, whatever the rule did.
    """
    simulate, options, best = AWKWARD[case]
    space, rng = line_space(device), np.random.default_rng(0)
    study = crs.Study(space, model=model, acquisition=acquisition, initial=0, seed=0, **options)
    for arm, context in itertools.product([0, 1], space.contexts):
        study.add(arm, context, [simulate(arm, context, rng) for _ in range(2)])
    trials = study.ask(6)
    for _ in range(10):
        for trial in trials:
            study.tell(trial, simulate(trial.arm, trial.context, rng))
        trials = study.ask(6)  # Before the result, so that one fit serves both.
        assert_coherent(result := study.result())
        if result.counts[2].any() and set(result.best) <= best:
            return True
    return False


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("acquisition", RULE_NAMES)
@pytest.mark.diagonal("acquisition", "case", "model")
def test_every_rule_finds_the_answer(acquisition, case, model, device):
    assert finds_the_answer(acquisition, case, model, device)


def test_a_rule_that_is_stuck_on_one_pair_does_not_find_the_answer(device):
    class Stuck(crs.Rule):
        def scores(self, belief):
            scores = torch.zeros_like(belief.mean)
            scores[0, 0] = 1
            return scores

    assert not finds_the_answer(Stuck, "constant arms", "independent", device)


@pytest.mark.parametrize("model", MODEL_NAMES)
@pytest.mark.parametrize("case", AWKWARD)
def test_every_model_takes_the_outcomes_one_by_one(case, model, device):
    simulate, options, best = AWKWARD[case]
    study = crs.Study(line_space(device), model=model, initial=2, seed=0, **options)
    before = study.optimize(simulate, 24).variance
    assert_coherent(result := study.optimize(simulate, 29))
    assert set(result.best) <= best
    assert before.max() < 1e-9 or not torch.equal(result.variance, before)


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_the_unit_of_the_outcomes_does_not_matter(model, device):
    def run(scale):
        study = crs.Study(line_space(device), model=model, seed=0)
        return study, study.optimize(lambda *x: scale * wave(*x), 50)

    plain, expected = run(1.0)
    assert len(np.unique(pairs_of(plain)[-25:], axis=0)) > 1  # A stuck rule would agree too.
    for scale in (2.0**-30, 2.0**30):
        scaled, result = run(scale)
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
        result = study.optimize(lambda k, c, rng: k + 0.01 * rng.normal(), 2 * arms * contexts + 2)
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


@pytest.mark.slow
def test_ties_and_zero_variances_do_not_trap_a_rule_on_0_1_outputs(device):
    class Coins(crs.problems.TableProblem):
        def outcomes(self, instances, index, keys):
            return (uniform(keys) < instances.means[index]).double()

    chances = np.array([np.roll([0.1, 0.3, 0.5, 0.7, 0.9], shift) for shift in range(5)])
    options = {"budget": 700, "replications": 100, "seed": 0, "device": device}
    pcs = {
        name: crs.benchmark.replicate(Coins(chances, 0.5), acquisition=name, **options).pcs_joint[0]
        for name in ("equal", "dsco", "c-ocba", "gp-c-ocba", "auto")
    }
    even = pcs.pop("equal")
    assert min(pcs.values()) > even, pcs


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
