"""Objectives and constraints as BoTorch writes them, against the model's own samples."""

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import GenericDeterministicModel, ModelList, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from builders import RULES
from design_models import ARM_DIM, TWO_OUTCOMES, Designs, gp
from rule_lists import CONSTRAINED_RULES
from user_models import Data, noisy, per_arm, seeded  # noqa: F401

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])
LIMIT = [lambda Y: Y[..., 1] - 0.55]
QUESTIONS = {
    "independent": (FIRST, LIMIT),
    "sharing an output": (GenericMCObjective(lambda Y, X=None: Y[..., 0] + 3 * Y[..., 1]), LIMIT),
    "a range": (FIRST, [*LIMIT, lambda Y: 0.35 - Y[..., 1]]),
    "curved": (GenericMCObjective(lambda Y, X: X[..., 0] / 9 - (Y[..., 0] - 1.2) ** 2), None),
    "curved limit": (FIRST, [lambda Y: (Y[..., 0] * Y[..., 1]).abs() - 0.6]),
}


@pytest.fixture(scope="module")
def data(device):
    return Designs(device)


@pytest.fixture(scope="module")
def model(data):
    return TWO_OUTCOMES["list"](data)


def samples_of(model, inputs, size=40_000):
    return model.posterior(inputs).rsample(torch.Size([size])).detach()


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("kind", TWO_OUTCOMES)
def test_the_pcs_is_the_frequency_among_the_models_own_samples(kind, question, data):
    model = TWO_OUTCOMES[kind](data)
    objective, constraints = QUESTIONS[question]
    options = {"objective": objective, "constraints": constraints, "arm_dim": ARM_DIM}
    result = crs.IKG(model, data.space, delta=0.03, **options).result()

    samples = samples_of(model, data.grid)
    values = data.by_pair(objective(samples, data.grid))
    met = torch.ones_like(values, dtype=torch.bool)
    for constraint in constraints or ():
        met &= data.by_pair(constraint(samples)) <= 0
    chosen = (slice(None), result.best_index, range(3))
    is_best = values[chosen] + 0.03 >= values.masked_fill(~met, -torch.inf).amax(1)
    right = (met[chosen] & is_best).where(result.best_index >= 0, ~met.any(1)).double()

    assert right.mean(0).min() < 0.8
    torch.testing.assert_close(result.pcs, right.mean(0), rtol=0, atol=0.025)
    assert result.pcs_joint == pytest.approx(right.prod(-1).mean().item(), abs=0.025)
    assert ((result.mean - values.mean(0)) / values.std(0)).abs().max() < 0.03
    torch.testing.assert_close(result.variance, values.var(0), rtol=0.1, atol=0)


@pytest.mark.parametrize("rule", RULES)
def test_a_linear_objective_is_the_weighted_sum(rule, model, data):
    weights = data.X.new_tensor([1.0, -0.5])
    ways = (
        {"objective": LinearMCObjective(weights)},
        {"posterior_transform": ScalarizedPosteriorTransform(weights)},
    )
    first, second = (
        rule(model, data.space, arm_dim=ARM_DIM, maximize=False, seed=0, **way) for way in ways
    )
    assert torch.equal(first.select(3), second.select(3))
    torch.testing.assert_close(first.result().mean, second.result().mean)


def test_an_objective_sees_what_the_transform_gives_in_the_models_precision(data):
    model = gp(data.X.float(), data.Y.float())
    weights = data.Y.new_tensor([1.0, -0.5]).float()
    doubled = GenericMCObjective(lambda Y, X=None: Y @ weights.new_tensor([2.0]))
    transform = ScalarizedPosteriorTransform(weights, offset=3.0)
    options = {"objective": doubled, "posterior_transform": transform, "arm_dim": ARM_DIM}
    expected = 2 * (model.posterior(data.grid.float()).mean @ weights + 3)
    mean = crs.IKG(model, data.space, **options).result().mean
    torch.testing.assert_close(mean.flatten().float(), expected, rtol=1e-4, atol=0)


def test_an_objective_that_differs_at_one_input_is_no_weighted_sum(model, device):
    data = Designs(device, arms=30)
    bonus = GenericMCObjective(lambda Y, X: Y[..., 0] + 5 * (data.grid[1] == X).all(-1))
    result = crs.DSCO(model, data.space, arm_dim=ARM_DIM, objective=bonus).result()
    expected = bonus(model.posterior(data.grid).mean, data.grid)
    torch.testing.assert_close(result.mean.flatten(), expected)
    assert result.to_frame().pcs[1] == result.policy.to_frame([0.5]).pcs[0] == 1


def test_each_member_of_a_list_of_arms_has_the_objective_and_the_constraints(device):
    data = Data(device)
    arms = per_arm(data, lambda x, y: noisy(SingleTaskGP(x, torch.cat([y, y.flip(0)], -1))))
    options = {"objective": FIRST, "constraints": [lambda Y: Y[..., 0] + Y[..., 1] - 10.5]}
    result = crs.DoubtReduction(ModelListGP(*arms), data.grid, **options).result()
    samples = torch.stack([samples_of(arm, data.grid) for arm in arms], 1)
    met = (samples.sum(-1) <= 10.5)[:, result.best_index, range(4)].double().mean(0)
    assert result.to_frame().p_met.tolist() == pytest.approx(met.tolist(), abs=0.025)


@pytest.mark.parametrize("rule", CONSTRAINED_RULES)
def test_a_goal_with_the_outputs_names_is_the_same_question(rule, model, data):
    goal = crs.Goal("yield", constraints=["waste <= 0.55"])
    shared = {"arm_dim": ARM_DIM, "seed": 0, "X_pending": data.between}
    by_functions = rule(model, data.space, objective=FIRST, constraints=LIMIT, **shared)
    pairs = by_functions.select(2)
    found, _ = optimize_acqf_discrete(by_functions, 1, by_functions.choices)
    assert torch.equal(found[0], data.grid[3 * pairs[0, 0] + pairs[0, 1]])
    for models in (
        {("yield", "waste"): model},
        dict(zip(["yield", "waste"], model.models, strict=True)),
    ):
        inputs = get_acqf_input_constructor(rule)(models, data.space, goal=goal, **shared)
        by_names = rule(**inputs)
        assert torch.equal(by_names.select(2), pairs)
        torch.testing.assert_close(by_names.result().pcs, by_functions.result().pcs)


@torch.no_grad()
def test_constrained_ikg_is_the_rise_in_expected_worth_over_fantasies(model, data):
    acqf = crs.IKG(model, data.space, arm_dim=ARM_DIM, objective=FIRST, constraints=LIMIT)
    floor = data.by_pair(model.posterior(data.grid).mean[:, 0]).amin(0)

    for x in data.grid[acqf(acqf.choices[:, None]).topk(2).indices] + 0.04:
        sampler = SobolQMCNormalSampler(torch.Size([256]), seed=0)
        members = [member.fantasize(x[None], sampler) for member in model.models]
        lead = data.by_pair(members[0].posterior(data.grid).mean[..., 0]) - floor
        limit = members[1].posterior(data.grid)
        met = data.by_pair(torch.special.ndtr((0.55 - limit.mean) / limit.variance.sqrt())[..., 0])
        worth = (lead[:, None] * met).flatten(0, 1)  # Every pair of the two outcomes' fantasies.
        gain = (worth.amax(1).mean(0) - worth.mean(0).amax(0)) @ data.space.weights
        assert acqf(x[None]).exp().item() == pytest.approx(gain.item(), rel=0.04)


@pytest.mark.parametrize("question", ["independent", "a range", "curved"])
def test_gradients_match_differences_and_the_grid_scores_alike_on_both_paths(question, model, data):
    objective, constraints = QUESTIONS[question]
    options = {"objective": objective, "constraints": constraints, "X_pending": data.between[2:]}
    acqf = crs.IKG(model, data.space, arm_dim=ARM_DIM, delta=0.01, **options)
    x = data.between[:2, None].clone().requires_grad_()
    assert torch.autograd.gradcheck(acqf, x, eps=1e-5, atol=1e-4)
    on_grid = acqf.choices[:, None]
    torch.testing.assert_close(acqf(on_grid.clone().requires_grad_()), acqf(on_grid))


def test_a_function_may_index_as_in_botorch_write_into_its_samples_and_check_them(model, data):
    def checked(Y, X):
        assert (Y.abs() < 100).all()
        return Y[..., 0].sub_(X[:, :, 1])

    result = crs.IKG(model, data.space, arm_dim=ARM_DIM, objective=checked).result()
    posterior = model.posterior(data.grid)
    torch.testing.assert_close(result.mean.flatten(), posterior.mean[:, 0] - data.grid[:, 1])
    torch.testing.assert_close(result.variance.flatten(), posterior.variance[:, 0])


class TestAnOutcomeThatIsCertain:
    @pytest.fixture
    def with_price(self, model):
        return ModelList(model.models[0], GenericDeterministicModel(lambda X: 1 + X[..., 2:]))

    def test_a_known_limit_rules_pairs_out(self, with_price, data):
        limit = data.candidates[:, 0].median() + 1.01
        options = {"objective": FIRST, "constraints": [lambda Y: Y[..., 1] - limit]}
        acqf = crs.IKG(with_price, data.space, arm_dim=ARM_DIM, **options)
        cheap = crs.Space(
            data.candidates[data.candidates[:, 0] + 1 <= limit], data.contexts, [1, 2, 3]
        )
        result = crs.IKG(with_price.models[0], cheap, arm_dim=ARM_DIM).result()
        assert acqf.result().best == result.best
        assert torch.autograd.gradcheck(acqf, data.between[:2, None].clone().requires_grad_())

    def test_a_ratio_to_it_is_read_exactly(self, with_price, data):
        ratio = GenericMCObjective(lambda Y, X: Y[..., 0] / Y[..., 1])
        by_inputs = GenericMCObjective(lambda Y, X: Y[..., 0] / (1 + X[..., 2]))
        acqf = crs.IKG(with_price, data.space, arm_dim=ARM_DIM, objective=ratio)
        alone = crs.IKG(with_price.models[0], data.space, arm_dim=ARM_DIM, objective=by_inputs)
        x = data.between[:2, None].clone().requires_grad_()
        torch.testing.assert_close(acqf(x), alone(x))
        assert torch.autograd.gradcheck(acqf, x)

    def test_where_a_function_is_flat_a_sample_is_worthless(self, model, data):
        closed = GenericMCObjective(lambda Y, X: Y[..., 0].where(X[..., 1] < 0.8, 0.1))
        acqf = crs.IKG(model, data.space, arm_dim=ARM_DIM, objective=closed)
        x = acqf.choices[:, None].requires_grad_()
        scores = acqf(x)
        assert (data.by_pair(scores.exp())[:, 2] == 0).all()
        torch.testing.assert_close(acqf(x.detach()).exp(), scores.exp())
        assert torch.autograd.grad(scores.sum(), x)[0].isfinite().all()


def test_a_study_and_a_batch_may_use_ikg_under_constraints():
    goal = crs.Goal("gain", constraints=["risk <= 1.5", "cost <= 9"], known={"cost": [1, 1, 1, 10]})

    def simulate(arm, context, rng):
        return {"gain": rng.normal(arm, 0.3), "risk": rng.normal(arm % 3 * context, 0.3)}

    space = crs.Space(4, [0.5, 1.0])
    study = crs.Study(space, goal=goal, model="independent", acquisition="ikg", seed=0)
    assert study.optimize(simulate, 50).best == [2, 1]
    means = {"gain": [[k, k] for k in range(4)], "risk": [[k % 3 / 2, k % 3] for k in range(4)]}
    problem = crs.problems.Problem(space, simulate, means, goal=goal)
    options = {"budget": 40, "replications": 4, "model": "independent", "seed": 0}
    assert crs.benchmark.replicate(problem, acquisition="ikg", **options).pcs_joint.item() == 1


def test_what_cannot_be_combined_is_refused_with_the_reason(model, data):
    goal = crs.Goal("a", constraints=["b <= 1"])
    logarithm = GenericMCObjective(lambda Y, X=None: Y[..., 0].log())
    cases = {
        "beside a goal": {"objective": FIRST, "goal": crs.Goal()},
        "without an objective": {"constraints": LIMIT},
        "objective='a' is not an MCAcquisitionObjective": {"objective": "a"},
        "Text belongs in a Goal": {"objective": FIRST, "constraints": ["b <= 1"]},
        "not a list of functions": {"objective": FIRST, "constraints": LIMIT[0]},
        r"constraints\[0\] returned shape": {"objective": FIRST, "constraints": [abs]},
        r"constraints\[0\] fails on .* 2 output": {
            "objective": FIRST,
            "constraints": [lambda Y: Y[..., 2]],
        },
        r"constraints\[0\] returned booleans": {
            "objective": FIRST,
            "constraints": [lambda Y: Y[..., 1] <= 0.55],
        },
        "function of one sample": {"objective": lambda Y, X: Y[..., 0] - Y[..., 0].mean()},
        "not the samples' own": {"objective": lambda Y, X: Y[..., 0] / Y[..., 0].max()},
        "goes in posterior_transform": {"objective": ScalarizedPosteriorTransform(data.Y[0])},
        "no goal says which": {"model": {("a", "b"): model}},
        "objective is NaN or infinite": {"objective": logarithm},
        "ExpectationPosteriorTransform cannot be combined": {
            "objective": FIRST,
            "posterior_transform": ExpectationPosteriorTransform(2),
        },
        "or name its outputs": {"goal": goal},
        "give a name for each": {"goal": goal, "model": {("a", "b", "c"): model}},
        "one model for each": {"goal": goal, "model": {("a", "b"): model, "b": model.models[1]}},
        "functions of one model's outputs": {"objective": FIRST, "model": {"a": model}},
        "IKG has no formula": {"goal": goal.replace(top=2), "model": {("a", "b"): model}},
    }
    for reason, options in cases.items():
        with pytest.raises((TypeError, ValueError), match=reason):
            crs.IKG(**{"model": model, "space": data.space, "arm_dim": ARM_DIM} | options)
    with pytest.raises(ValueError, match="GPCOCBA has no formula for a goal with constraints"):
        crs.GPCOCBA(model, data.space, arm_dim=ARM_DIM, objective=FIRST, constraints=LIMIT)
    with pytest.raises(ValueError, match="as are objective and constraints"):
        crs.IKG(crs.SharedGP(data.space), data.space, objective=FIRST)
