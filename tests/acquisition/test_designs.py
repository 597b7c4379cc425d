"""Arms that are rows of numbers among a model's inputs, against that model's own methods."""

import warnings

import pandas as pd
import pytest
import torch
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from builders import RULES
from design_models import ARM_DIM, ONE_OUTCOME, Designs, gp
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood
from rule_lists import OFF_GRID_RULES
from user_models import Data, build, seeded  # noqa: F401

import botorch_crs as crs
from botorch_crs.beliefs.on_demand import OnDemandBelief
from botorch_crs.models.interop.adapter import adapted

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.fixture(scope="module")
def data(device):
    return Designs(device)


@pytest.fixture(scope="module")
def model(data):
    return ONE_OUTCOME["plain"](data)


def seen_by_scores(*arguments, **options):
    seen = []

    class Spy(crs.Rule):
        def scores(self, belief):
            seen.append(belief)
            return belief.variance

    Spy(*arguments, **options).select()
    return seen[0]


def covariance_of(belief):
    pairs = torch.arange(belief.mean.numel(), device=belief.mean.device)
    contexts = belief.mean.shape[-1]
    return belief.covariance_with(pairs // contexts, pairs % contexts).flatten(1)


def as_predicted(model, X):
    return model.condition_on_observations(X, model.posterior(X).mean)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_selects_among_the_designs(rule, model, data):
    acqf = rule(model, data.space, arm_dim=ARM_DIM, seed=0, X_pending=data.between)
    pairs = acqf.select(2)
    found, _ = optimize_acqf_discrete(acqf, 1, acqf.choices)
    assert torch.equal(acqf.choices, data.grid)
    assert torch.equal(found[0], data.grid[3 * pairs[0, 0] + pairs[0, 1]])
    best = data.by_pair(model.posterior(data.grid).mean[:, 0]).argmax(0)
    assert acqf.result().best == list(map(tuple, data.candidates[best].tolist()))


def test_candidates_may_be_an_array_a_table_or_features_of_names(model, data):
    array = data.candidates.cpu().numpy()
    table = pd.DataFrame(array, columns=["heat", "time"])
    spaces = [crs.Space(arms, data.contexts) for arms in (array, table)]
    spaces += [crs.Space(arms, data.contexts, arm_features=array) for arms in (5, list("abcde"))]
    for space in spaces:
        assert torch.equal(crs.DSCO(model, space, arm_dim=(-1, 0)).choices, data.grid)
    assert {"heat", "time"} < set(crs.DSCO(model, spaces[1], arm_dim=ARM_DIM).result().to_frame())


def test_columns_in_the_wrong_order_get_a_warning(data):
    model = gp(data.X + data.X.new_tensor([100, 0, 0]), data.Y[:, :1])
    space = crs.Space(data.candidates + data.X.new_tensor([0, 100]), data.contexts)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        crs.DSCO(model, space, arm_dim=ARM_DIM)
        crs.DSCO(model, crs.Space(space.arms, [5.0]), arm_dim=ARM_DIM)  # It merely extrapolates.
    with pytest.warns(UserWarning, match=r"arm_dim=\[0, 2\] puts .* input 0, whose rows lie"):
        crs.DSCO(model, space, arm_dim=[0, 2])


def test_float32_candidates_come_back_as_the_same_pairs(data):
    acqf = crs.DSCO(gp(data.X.float(), data.Y[:, :1].float()), data.space, arm_dim=ARM_DIM)
    pairs = acqf.select(2)
    found, _ = optimize_acqf_discrete(acqf, 2, acqf.choices, unique=False)
    assert torch.equal(found, data.grid[3 * pairs[:, 0] + pairs[:, 1]].float())


def test_tasks_may_be_the_contexts_of_designs(data):
    X = data.X.clone()
    X[:, 1] = torch.arange(len(X)) % 3
    model = MultiTaskGP(X, data.Y[:, :1], task_feature=1)
    result = crs.IKG(model, crs.Space(data.candidates, 3), arm_dim=ARM_DIM).result()
    expected = model.posterior(data.at([0, 1, 2])).mean[:, 0]
    torch.testing.assert_close(result.mean, data.by_pair(expected))


def test_rows_count_for_the_nearest_design_as_far_as_they_tell_of_it(data):
    X = torch.cat([data.grid[[4] * 6] + 1e-4, data.grid[[9] * 2]])
    result = crs.COCBA(SingleTaskGP(X, data.Y[:8, :1]), data.space, arm_dim=ARM_DIM).result()
    assert result.counts.flatten()[[4, 9]].tolist() == [6, 2] and result.counts.sum() == 8


@pytest.mark.parametrize("kind", ["plain", "mixed"])
@pytest.mark.parametrize("rule", OFF_GRID_RULES)
@torch.no_grad()
def test_between_the_designs_the_gain_is_that_over_fantasies(rule, kind, data):
    model = ONE_OUTCOME[kind](data)
    pending = data.between[:1]
    acqf = rule(model, data.space, arm_dim=ARM_DIM, X_pending=pending)
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    on_grid = acqf(acqf.choices[:, None]).topk(2).indices
    for x in data.grid[on_grid] + data.X.new_tensor([0.06, 0.03 * (kind == "plain"), -0.05]):
        fantasy = as_predicted(model, pending).fantasize(x[None], sampler)
        weights = data.space.weights
        inputs = data.grid
        if rule is crs.LEVI:
            weights = weights[(data.contexts - x[1]).abs().argmin(), None]
            inputs = data.at(x[1:2])
        means = data.by_pair(fantasy.posterior(inputs).mean[..., 0])
        gain = (means.amax(1).mean(0) - means.mean(0).amax(0)) @ weights
        assert acqf(x[None]).exp().item() == pytest.approx(gain.item(), rel=0.01)


@pytest.mark.parametrize("kind", ONE_OUTCOME)
@pytest.mark.parametrize("rule", OFF_GRID_RULES)
@pytest.mark.diagonal("rule", "kind")
def test_gradients_in_design_and_context_match_differences(rule, kind, data):
    # Under Log, GPyTorch's jitter for a repeated row comes and goes, which differences magnify.
    pending = data.between[2:] if kind == "log" else data.grid[:1]
    acqf = rule(ONE_OUTCOME[kind](data), data.space, arm_dim=ARM_DIM, X_pending=pending)
    batch = data.between[None, :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(acqf, batch, eps=1e-5, atol=1e-4)


def test_plain_optimize_acqf_finds_more_than_any_candidate_has(model, data):
    acqf = crs.IKG(model, data.space, arm_dim=ARM_DIM)
    bounds = data.X.new_tensor([[0, 0, 0], [1, 1, 1]])
    x, value = optimize_acqf(acqf, bounds, 1, 2, 64, {"maxiter": 10})
    assert value > acqf(acqf.choices[:, None]).max()
    assert (x[:, ARM_DIM] != data.candidates).any(-1).all()


def test_pending_points_anywhere_condition_the_belief_as_botorch_does(model, data):
    belief = seen_by_scores(model, data.space, arm_dim=ARM_DIM, X_pending=data.between)
    expected = as_predicted(model, data.between).posterior(data.grid).distribution
    torch.testing.assert_close(belief.mean.flatten(), expected.mean)
    torch.testing.assert_close(covariance_of(belief), expected.covariance_matrix)


def test_pending_points_off_the_grid_inform_only_their_own_arm_of_a_list(device):
    data = Data(device)
    model = build("list", data).model
    pending = data.grid.new_tensor([[1, 0.351], [1, 0.351]])
    before = seen_by_scores(model, data.grid)
    after = seen_by_scores(model, data.grid, X_pending=pending)
    expected = as_predicted(model.models[1], pending[:, 1:]).posterior(data.grid).variance
    torch.testing.assert_close(after.variance[1], expected[:, 0])
    torch.testing.assert_close(after.variance[::2], before.variance[::2])
    assert (after.count - before.count).flatten().tolist() == [0] * 5 + [2] + [0] * 6


class TestALargeGrid:
    """It is read by rows, and must answer as if it had been read whole."""

    @pytest.fixture(scope="class")
    @staticmethod
    def data(device):
        return Designs(device, arms=50)

    @staticmethod
    def both(make, monkeypatch):
        whole = make()
        monkeypatch.setattr(adapted, "_MOST_HELD_PAIRS", 0)
        return whole, make()

    @pytest.mark.parametrize("kind", ["plain", "fixed noise", "saas"])
    def test_the_belief_is_the_same(self, kind, data, monkeypatch):
        model = ONE_OUTCOME[kind](data)
        options = {"arm_dim": ARM_DIM, "maximize": False, "X_pending": data.between}
        whole, by_rows = self.both(
            lambda: seen_by_scores(model, data.space, **options), monkeypatch
        )
        assert isinstance(by_rows, OnDemandBelief)
        for name in ("mean", "second_moments", "count", "noise"):
            torch.testing.assert_close(getattr(by_rows, name), getattr(whole, name))
        torch.testing.assert_close(covariance_of(by_rows), covariance_of(whole))
        draws = by_rows.draw(20_000, torch.Generator(data.X.device).manual_seed(0)).flatten(1)
        scale = whole.variance.flatten().sqrt()
        assert ((draws.T.cov() - covariance_of(whole)) / scale / scale[:, None]).abs().max() < 0.05

    @pytest.mark.parametrize("rule", [rule for rule in RULES if rule is not crs.TTTSC])
    def test_rules_decide_alike(self, rule, data, monkeypatch):
        model = ONE_OUTCOME["plain"](data)
        feasible = torch.arange(150).view(50, 3) % 4 > 0
        space = crs.Space(data.candidates, data.contexts, [1, 0, 2], feasible)
        whole, by_rows = self.both(
            lambda: rule(model, space, arm_dim=ARM_DIM, delta=0.02, seed=0), monkeypatch
        )
        assert torch.equal(by_rows.select(3), whole.select(3))
        torch.testing.assert_close(*(x(x.choices[:, None]).exp() for x in (by_rows, whole)))

    def test_its_result_outlives_a_refit(self, data, monkeypatch):
        model = ONE_OUTCOME["plain"](data)
        whole, by_rows = self.both(
            lambda: crs.TTTSC(model, data.space, arm_dim=ARM_DIM, delta=0.3).result(), monkeypatch
        )
        model.train().covar_module.lengthscale = 0.05
        assert 0.1 < whole.pcs_joint < whole.pcs_worst - 0.05
        assert by_rows.pcs_joint == pytest.approx(whole.pcs_joint, abs=0.035)  # 3 standard errors.

    def test_the_model_is_never_asked_for_all_pairs_at_once(self, device):
        data = Designs(device, arms=400)
        model = ONE_OUTCOME["mixed"](data)
        sizes = []
        posterior = type(model).posterior

        class Watched(type(model)):
            def posterior(self, X, **options):
                sizes.append(len(X))
                return posterior(self, X, **options)

        model.__class__ = Watched
        crs.DoubtReduction(model, data.space, arm_dim=ARM_DIM).select()
        assert 400 <= max(sizes) < 600


@pytest.mark.parametrize("likelihood", [BernoulliLikelihood, StudentTLikelihood])
def test_another_likelihoods_noise_explains_as_much_as_its_outcomes_do(likelihood, data):
    model = SingleTaskVariationalGP(data.X, (data.Y[:, :1] > 1).double(), likelihood())
    model.model.mean_module.constant = 0.7
    belief = seen_by_scores(model, data.space, arm_dim=ARM_DIM)
    latent = model.posterior(data.grid[:2]).rsample(torch.Size([100_000]))[..., 0, 0]
    outcomes = model.likelihood(latent).sample()
    explained = torch.stack([latent, outcomes]).corrcoef()[0, 1].square().item()
    share = belief.variance / (belief.variance + belief.noise)
    assert share[0, 0].item() == pytest.approx(explained, abs=0.015)


def test_what_does_not_fit_is_refused_with_the_reason(model, data):
    own = crs.SharedGP(data.space)
    narrow = SingleTaskGP(data.X[:, :2], data.Y[:, :1])
    repeated = crs.Space(2, data.contexts, arm_features=[[0.1, 0.2]] * 2)
    numbered = crs.Space([7, 8], data.contexts, arm_features=[0.1, 0.2])
    cases = {
        "either could be the model's inputs": (narrow, numbered, [0]),
        r"give Space\(candidates, contexts\)": (model, data.contexts, ARM_DIM),
        "must list different columns among 3": (model, data.space, [0, -3]),
        r"arm_dim=\[0, 3\] must list": (model, data.space, [0, 3]),
        r"arm_dim=\[\] must list": (model, data.space, []),
        "arm_dim=0.5": (model, data.space, [0.5, 1]),
        "rows of as many numbers": (model, crs.Space(list("ab"), data.contexts), ARM_DIM),
        "designs that repeat": (model, repeated, ARM_DIM),
        "make 3 inputs, but model was trained on 2": (narrow, data.space, ARM_DIM),
        "list them in arm_dim": (model, data.space, 0),
        r"arm_dim=\[0\] if it is a continuous": (narrow, crs.Space([0.2, 0.4], data.contexts), 0),
        "SharedGP takes an arm's index": (own, data.space, ARM_DIM),
    }
    for reason, (given, space, arm_dim) in cases.items():
        with pytest.raises((TypeError, ValueError), match=reason):
            crs.IKG(given, space, arm_dim=arm_dim)
    acqf = crs.DSCO(model, data.space, arm_dim=ARM_DIM)
    with pytest.raises(ValueError, match="none of the space's arms"):
        acqf(data.between[:, None])
    with pytest.raises(ValueError, match=r"m x 3: .* the design in the columns \[2, 0\]"):
        acqf.set_X_pending(data.between[:, :2])
    with pytest.raises(ValueError, match="X_pending has type list; give a tensor"):
        acqf.set_X_pending(data.between.tolist())
