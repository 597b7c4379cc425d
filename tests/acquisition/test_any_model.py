"""Every rule on every kind of BoTorch model, against that model's own methods."""

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.models import MultiTaskGP
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from builders import RULES, belief_of, numpy
from rule_lists import OFF_GRID_RULES
from tiers import slow_but
from user_models import (
    EXACT,
    GAUSSIAN,
    KINDS,
    MATCHED,
    REPLICATES,
    C,
    Data,
    K,
    build,
    seeded,  # noqa: F401
)

import botorch_crs as crs

JOINT_ERROR = 0.008  # The documented standard error of `pcs_joint`.
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture(scope="module")
def data(device):
    return Data(device)


@pytest.fixture(scope="module")
def cases(data):
    return {kind: build(kind, data) for kind in KINDS}


def by_arm(values, contexts):
    """`... x n x K` outputs, or `... x Kn x 1`, as `... x K x n`."""
    return values.mT.reshape(*values.shape[:-2], K, len(contexts))


@torch.no_grad()
def posterior_draws(case, data, contexts, size=20_000, **options):
    """`size x K x n`, by BoTorch alone."""
    model, inputs = case.model, case.inputs(data, contexts)
    options["posterior_transform"] = case.options.get("posterior_transform")
    members = [model] if options["posterior_transform"] else getattr(model, "models", [model])
    draws = []
    for member in members:
        own = member.posterior(inputs, **options).rsample(torch.Size([size]))
        if own.ndim == 4:  # One for each member of a mixture.
            own = own[torch.arange(size), torch.randint(own.shape[1], (size,))]
        draws.append(own)
    return by_arm(torch.cat(draws, -1), contexts)


@pytest.mark.parametrize("kind", KINDS)
class TestEveryModel:
    @pytest.mark.parametrize("rule", RULES)
    def test_every_rule_selects_as_botorch_would_have_it(self, kind, rule, cases, data):
        model, options, _ = cases[kind]
        acqf = rule(model, data.grid, seed=0, **options)
        pairs = acqf.select(3)
        found, _ = optimize_acqf_discrete(acqf, 3, acqf.choices, unique=False)
        assert acqf.space.shape == (K, C)
        assert torch.equal(found, acqf.choices[pairs[:, 0] * C + pairs[:, 1]])

    def test_the_belief_has_the_moments_of_the_posteriors_draws(self, kind, cases, data):
        belief = belief_of(cases[kind].model, data.grid, **cases[kind].options)()
        draws = posterior_draws(cases[kind], data, data.grid).flatten(1)
        deviation = draws.std(0)
        pairs = torch.arange(K * C, device=draws.device)
        covariance = belief.covariance_with(pairs // C, pairs % C).flatten(1)
        assert ((belief.mean.flatten() - draws.mean(0)) / deviation).abs().max() < 0.03
        assert ((covariance - draws.T.cov()) / deviation / deviation[:, None]).abs().max() < 0.06

    def test_the_pcs_is_the_frequency_among_draws_on_and_off_the_grid(self, kind, cases, data):
        case, between = cases[kind], data.grid[1:] - 0.1
        result = crs.IKG(case.model, data.grid, delta=0.02, **case.options).result()
        draws = posterior_draws(case, data, torch.cat([data.grid, between]))
        elsewhere = result.policy.to_frame(between)
        best = torch.cat([result.best_index, result.policy.indices(between)])
        right = draws[:, best, range(len(best))] + 0.02 >= draws.amax(1)
        tolerance = 0.015 if kind in GAUSSIAN else 0.03
        claimed = [*result.pcs.tolist(), *elsewhere.pcs]
        observed = right.double().mean(0).tolist()
        assert min(observed) < 0.9
        np.testing.assert_allclose(claimed, observed, atol=tolerance)
        joint = right[:, :C].all(-1).double().mean().item()
        assert result.pcs_joint == pytest.approx(joint, abs=tolerance + 2 * JOINT_ERROR)

    def test_counts_are_the_training_rows(self, kind, cases, data):
        result = crs.DSCO(cases[kind].model, data.grid, **cases[kind].options).result()
        assert (result.counts == (0 if kind == "ensemble" else REPLICATES)).all()
        assert "outside" not in repr(result)

    @pytest.mark.parametrize("rule", OFF_GRID_RULES)
    def test_gradients_match_differences(self, kind, rule, cases, data):
        acqf = rule(cases[kind].model, data.grid, **cases[kind].options)
        on_grid, is_context = acqf.choices, acqf.choices[0] != 0
        acqf.set_X_pending(on_grid[[5]] + 0.03 * is_context)
        x = (on_grid[[1, 6, 11]] - 0.07 * is_context).requires_grad_()
        (slope,) = torch.autograd.grad(acqf(x[:, None]).sum(), x)
        with torch.no_grad():
            above, below = (acqf((x + step * is_context)[:, None]) for step in (1e-5, -1e-5))
        if kind in ("ensemble", "bilog"):  # Rounding, which differences magnify, rules these.
            assert slope.isfinite().all()
        else:
            torch.testing.assert_close(slope.sum(-1), (above - below) / 2e-5, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", [kind for kind in GAUSSIAN | MATCHED if "fixed" not in kind])
def test_noise_is_what_observing_adds(kind, cases, data):
    case = cases[kind]
    belief = belief_of(case.model, data.grid, **case.options)()
    total = posterior_draws(case, data, data.grid, observation_noise=True).var(0)
    torch.testing.assert_close(belief.noise + belief.variance, total, rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "fixed" in kind])
def test_fixed_noise_is_each_pairs_own(kind, cases, data):
    belief = belief_of(cases[kind].model, data.grid, **cases[kind].options)()
    torch.testing.assert_close(belief.noise, data.variances.view(K, -1)[:, :C])


def fantasy_means(case, data, arm, point):
    """The means on the grid after each of many outcomes at one pair, `draws x K x C`."""
    model, sampler = case.model, SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    inputs, noise = case.inputs(data, data.grid), {}
    before = by_arm(model.posterior(inputs).mean, data.grid)
    if isinstance(model, MultiTaskGP):
        inputs = (
            data.with_arms(data.grid).flip(-1) if model._task_feature else data.with_arms(data.grid)
        )
        row = inputs[arm * C].clone()
        row[1 - model._task_feature] = point
        return by_arm(model.fantasize(row[None], sampler).posterior(inputs).mean, data.grid)
    if hasattr(getattr(model, "likelihood", None), "second_noise"):  # Fixed.
        variances = data.variances.view(K, -1)[:, (data.grid - point).abs().argmin()]
        variances = variances if model.num_outputs > 1 else variances[[arm]]
        noise = {"observation_noise": variances / model.outcome_transform.stdvs.square()}
    if model.num_outputs == 1:
        fantasy = model.fantasize(case.inputs(data, point[None])[[arm]], sampler, **noise)
        return by_arm(fantasy.posterior(inputs).mean, data.grid)
    # Independent outputs: all are sampled, and the other arms' news is dropped.
    after = by_arm(model.fantasize(point[None], sampler, **noise).posterior(inputs).mean, data.grid)
    return after.where((torch.arange(K, device=after.device) == arm)[:, None], before)


def kronecker_means(case, data, arm, point):
    """BoTorch cannot fantasize with this model, so its prior is conditioned by hand."""
    model, n = case.model, len(data.contexts) * K
    prior = model.forward(torch.cat([data.contexts, data.grid, point[None]]))
    covariance, noise = (
        prior.covariance_matrix,
        model.likelihood.noise + model.likelihood.task_noises,
    )
    seen = covariance[:n, :n] + noise.repeat(len(data.contexts)).diag()
    at = n + C * K + arm
    row = covariance[at] - covariance[at, :n] @ torch.linalg.solve(seen, covariance[:n])
    slope = (row[n:-K] / (row[at] + noise[arm]).sqrt()).view(C, K).T
    if hasattr(model, "outcome_transform"):
        slope = slope * model.outcome_transform.stdvs.T
    normal = torch.special.ndtri((torch.arange(2048).to(slope) + 0.5) / 2048)
    return model.posterior(data.grid).mean.T + normal[:, None, None] * slope


@pytest.mark.parametrize(
    "kind", slow_but(EXACT, "list", "batched", "kronecker", "joint", "conditioned")
)
@torch.no_grad()
def test_ikg_equals_the_gain_over_fantasies(kind, cases, data):
    case, weights = cases[kind], data.grid.new_tensor([0.1, 0.2, 0.3, 0.4])
    acqf = crs.IKG(case.model, crs.Space(K, data.grid, weights), **case.options)
    for flat in acqf(acqf.choices[:, None]).topk(3).indices.tolist():
        for shift in (0.0, 0.04):
            arm, point = flat // C, data.grid[flat % C] + shift
            means = (kronecker_means if kind == "kronecker" else fantasy_means)(
                case, data, arm, point
            )
            gain = (means.amax(1).mean(0) - means.mean(0).amax(0)) @ weights
            candidate = acqf.choices[flat] + shift * (acqf.choices[0] != 0)
            assert acqf(candidate[None]).exp().item() == pytest.approx(gain.item(), rel=0.02)


@pytest.mark.parametrize("rule", OFF_GRID_RULES)
@pytest.mark.parametrize("kind", ["list", "joint"])
class TestOptimisers:
    def test_a_batch_is_worth_its_members_in_turn(self, rule, kind, cases, data):
        acqf = rule(cases[kind].model, data.grid)
        batch = data.grid.new_tensor([[0, 0.2], [1, 0.5], [0, 0.2]])
        together, values = acqf(batch.expand(2, -1, -1)), []
        for position in range(3):
            acqf.set_X_pending(batch[:position])
            values.append(acqf(batch[None, position]).exp().item())
        assert values[2] < values[0]
        assert numpy(together.exp()) == pytest.approx([sum(values)] * 2)

    @pytest.mark.diagonal("rule", "kind")
    def test_mixed_fills_a_batch(self, rule, kind, cases, data):
        acqf, bounds = rule(cases[kind].model, data.grid), data.grid.new_tensor([[0, 0], [2, 1]])
        arms, options = [{0: float(arm)} for arm in range(K)], {"maxiter": 8}
        batch, value = optimize_acqf_mixed(acqf, bounds, 2, 1, arms, 16, options)
        assert batch.shape == (2, 2) and acqf.X_pending is None
        assert value > acqf(acqf.choices[:, None]).max()

    @pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")
    @pytest.mark.parametrize("dims", ["discrete_dims", "cat_dims"])
    @pytest.mark.diagonal("dims", "rule", "kind")
    def test_alternating_nears_the_grids_best(self, dims, rule, kind, cases, data):
        acqf, bounds = rule(cases[kind].model, data.grid), data.grid.new_tensor([[0, 0], [2, 1]])
        options = {"maxiter_alternating": 2, "maxiter_continuous": 4, "maxiter_init": 4}
        x, value = optimize_acqf_mixed_alternating(
            acqf, bounds, **{dims: {0: [0, 1, 2]}}, options=options, num_restarts=2, raw_samples=32
        )
        assert x[0, 0].item() in (0, 1, 2)
        assert value > acqf(acqf.choices[:, None]).max() - 0.05


@pytest.mark.parametrize("rule", RULES)
def test_input_constructors_build_the_same_rule(rule, cases, data):
    model, options, _ = cases["two outcomes"]
    options = options | {"seed": 4, "delta": 0.1, "maximize": False}
    construct = get_acqf_input_constructor(rule)
    inputs = construct(model=model, space=data.grid, training_data=None, bounds=[], **options)
    assert torch.equal(rule(**inputs).select(4), rule(model, data.grid, **options).select(4))
