"""What every rule does with every model, as a BoTorch acquisition function."""

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from builders import RULES, numpy, own_model, random_data, random_space, user_model
from rule_lists import OFF_GRID_RULES

import botorch_crs as crs


@pytest.fixture(scope="module", params=["independent", "gp", "shared", "user"])
def case(request, device):
    rng = np.random.default_rng(3)
    space = random_space(rng, device, width=2, uneven=True)
    data = random_data(rng, space)
    model = (
        user_model(space, data)
        if request.param == "user"
        else own_model(request.param, space, data)
    )
    return model, space


@pytest.fixture(scope="module")
def user(device):
    rng = np.random.default_rng(4)
    space = random_space(rng, device)
    data = random_data(rng, space)
    return user_model(space, data), space, data


def rows(space, pairs):
    return torch.cat([pairs[:, :1].double(), space.features[pairs[:, 1]]], -1)


@pytest.mark.parametrize("rule", RULES)
class TestEveryRule:
    def test_select_and_optimize_acqf_discrete_agree(self, rule, case):
        acqf = rule(*case, seed=0)
        pairs = acqf.select(5)
        assert isinstance(acqf, AcquisitionFunction)
        assert pairs.shape == (5, 2) and pairs.dtype == torch.long
        assert acqf.space.feasible[pairs[:, 0], pairs[:, 1]].all()
        found, _ = optimize_acqf_discrete(acqf, 5, acqf.choices, max_batch_size=7, unique=False)
        assert torch.equal(found, rows(acqf.space, pairs))
        assert acqf.X_pending is None

    def test_pending_points_continue_a_batch(self, rule, case):
        pairs = rule(*case, seed=0).select(6)
        later = rule(*case, seed=0, X_pending=rows(case[1], pairs[:3])).select(3)
        assert torch.equal(later, pairs[3:])

    def test_a_batch_spreads_out(self, rule, case):
        assert len(rule(*case, seed=0).select(12).unique(dim=0)) > 1

    def test_infeasible_pairs_never_win(self, rule, case):
        model, space = case
        scores = rule(model, space)(rows(space, (~space.feasible).nonzero())[:, None])
        assert (scores == -torch.inf).all()

    def test_contexts_of_no_weight_are_left_alone(self, rule, device):
        space = crs.Space(3, 4, weights=[0, 1, 0, 1]).to(device)
        model = own_model("independent", space, random_data(np.random.default_rng(0), space))
        assert set(rule(model, space, seed=0).select(30)[:, 1].tolist()) <= {1, 3}

    def test_minimising_a_users_model(self, rule, user):
        model, space, data = user
        negated = user_model(space, [(k, c, -y) for k, c, y in data])
        expected = rule(model, space.features, seed=1).select(4)
        assert torch.equal(
            rule(negated, space.features, maximize=False, seed=1).select(4), expected
        )


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_a_float32_model_is_read_in_float64(user):
    model, space, data = user
    single = user_model(space, data, dtype=torch.float32)
    exact, rounded = crs.IKG(model, space), crs.IKG(single, space.features.float())
    np.testing.assert_allclose(
        numpy(rounded(rounded.choices[:, None].float())),
        numpy(exact(exact.choices[:, None])),
        rtol=1e-3,
    )
    assert single.models[0].train_targets.dtype == torch.float32


@pytest.mark.filterwarnings("ignore:Data \\(outcome observations\\)")
def test_a_users_tiny_variances_are_not_clamped(user):
    model, space, data = user
    tiny = user_model(space, [(k, c, 1e-7 * y) for k, c, y in data])
    assert torch.equal(crs.GPCOCBA(tiny, space).select(8), crs.GPCOCBA(model, space).select(8))


def test_a_conditioned_model_counts_its_new_rows(user):
    model, space, _ = user
    before = crs.EqualAllocation(model, space)
    arms = list(model.models)
    arms[1] = arms[1].condition_on_observations(
        space.features[[2]], space.features.new_tensor([[50.0]])
    )
    after = crs.EqualAllocation(ModelListGP(*arms), space)
    change = (before(before.choices[:, None]) - after(after.choices[:, None])).view(space.shape)
    assert change.nonzero().tolist() == [[1, 2]] and change.sum() == 1


@pytest.mark.parametrize("rule", OFF_GRID_RULES)
class TestOffTheGrid:
    def test_gradients_match_differences_with_pending_points(self, rule, user):
        model, space, _ = user
        acqf = rule(model, space, X_pending=space.features.new_tensor([[1, 12.2], [0, 13.1]]))
        x = space.features.new_tensor([[[11.3]], [[12.9]], [[14.2]]]).requires_grad_()
        arms = x.new_tensor([0, 1, 3]).view(3, 1, 1)
        assert torch.autograd.gradcheck(lambda x: acqf(torch.cat([arms, x], -1)), x, atol=1e-4)

    def test_the_grid_scores_alike_on_both_paths(self, rule, user):
        acqf = rule(*user[:2])
        acqf.set_X_pending(acqf.choices[[3, 3, 8]])
        on_grid = acqf(acqf.choices[:, None])
        torch.testing.assert_close(acqf(acqf.choices[:, None].requires_grad_()), on_grid)

    @pytest.mark.slow  # The default run has `test_mixed_fills_a_batch`.
    def test_optimize_acqf_mixed_beats_the_grid(self, rule, user):
        acqf, space = rule(*user[:2]), user[1]
        bounds = space.features.new_tensor([[0, 10], [3, 15]])
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            _, value = optimize_acqf_mixed(
                acqf,
                bounds,
                q=1,
                num_restarts=2,
                options={"maxiter": 15},
                raw_samples=32,
                fixed_features_list=[{0: float(arm)} for arm in range(4)],
            )
        assert value >= acqf(acqf.choices[:, None]).max() - 1e-6


def test_ikg_off_the_grid_equals_a_grid_with_that_context_at_no_weight(user):
    model, space, _ = user
    extra = space.features.new_tensor([[12.345]])
    wider = crs.Space(4, torch.cat([space.features, extra]), weights=[1] * 5 + [0])
    candidate = extra.new_tensor([[[2, 12.345]]])
    expected = crs.IKG(model, wider)(candidate)
    torch.testing.assert_close(crs.IKG(model, space)(candidate), expected)


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        ([[[0.0, 11.11]]], "nearest"),
        ([[[9.0, 11.0]]], "arm index 9"),
        ([[[0.0]]], "shape"),
        ([[[0.0, np.nan]]], "NaN"),
    ],
)
def test_bad_candidates_are_named(candidate, message, user):
    with pytest.raises(ValueError, match=message):
        crs.DSCO(*user[:2])(user[1].features.new_tensor(candidate))


def test_a_model_that_does_not_fit_the_space_is_refused(user):
    model, space, _ = user
    with pytest.raises(ValueError, match="2 arms and model has 4"):
        crs.IKG(model, crs.Space(2, space.features))
    with pytest.raises(ValueError, match="trained on 1"):
        crs.IKG(model, space.features.repeat(1, 2))
    with pytest.raises(ValueError, match="4 arms and model has 1"):
        crs.IKG(model.models[0], space)
    with pytest.raises(TypeError, match="not a BoTorch model"):
        crs.IKG(list(model.models), space)


def test_a_rule_of_ones_own_needs_only_scores(device):
    class MostUncertain(crs.Rule):
        def scores(self, belief):
            return belief.variance

    space = crs.Space(2, 2).to(device)
    study = crs.Study(space, acquisition=MostUncertain, noise_variance=[[1, 1], [1, 8]], initial=1)
    assert study.optimize(lambda *_: 0.0, 11).counts.tolist() == [[1, 1], [1, 8]]


@pytest.mark.parametrize("rule", RULES)
def test_the_scores_of_a_subclass_decide_and_may_use_draws_and_gradients(rule, case):
    class Biased(rule):
        def scores(self, belief):
            bonus = torch.zeros_like(belief.mean, requires_grad=True)
            (slope,) = torch.autograd.grad(bonus[2, 3], bonus)
            draw = belief.draw(1, self.generator)[0]
            return super().scores(belief).clamp(-1, 1) + draw.tanh() + 10 * slope

    assert Biased(*case).select(2).tolist() == [[2, 3]] * 2


def test_a_direction_is_not_taken_for_a_flag(user):
    with pytest.raises(TypeError, match="maximize='minimize'"):
        crs.IKG(*user[:2], maximize="minimize")


@pytest.mark.parametrize("rule", OFF_GRID_RULES)
def test_the_scores_of_a_subclass_count_off_the_grid_and_in_gradients(rule, user):
    model, space, _ = user
    cost = space.features.new_tensor(np.random.default_rng(0).random(space.shape))

    class Priced(rule):
        def scores(self, belief):
            return 2 * super().scores(belief) - cost

    x = rule(model, space).choices[:, None]
    x[1::2, :, 1] += 0.01
    plain, priced = (kind(model, space)(x.requires_grad_()) for kind in (rule, Priced))
    torch.testing.assert_close(priced, 2 * plain - cost.flatten())
    slopes = [torch.autograd.grad(scores.sum(), x)[0] for scores in (plain, priced)]
    torch.testing.assert_close(slopes[1], 2 * slopes[0])


@pytest.mark.parametrize("rule", RULES)
def test_the_scores_of_a_mixin_decide(rule, case):
    class Fixed:
        def scores(self, belief):
            return -(belief.mean - belief.mean[2, 3]).abs()

    assert type("Mixed", (Fixed, rule), {})(*case).select().tolist() == [[2, 3]]


def test_levi_off_the_grid_equals_a_grid_with_that_context(user):
    model, space, _ = user
    moved = space.features.clone()
    moved[2] += 0.02
    there = crs.LEVI(model, moved)
    torch.testing.assert_close(
        crs.LEVI(model, space)(there.choices[:, None]), there(there.choices[:, None])
    )
