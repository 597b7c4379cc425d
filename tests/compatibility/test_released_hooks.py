"""Subclasses written to the released docs are still called, with what they were promised."""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from released_cases import RULES, fixed_gp
from scipy import stats

import botorch_crs as crs
from botorch_crs.benchmark import replicate

SPACE = crs.Space(3, [0.0, 1.0])
MEANS = torch.tensor([[0.0, 2.0], [1.0, 0.5], [1.5, -1.0]], dtype=torch.float64)
NOISE = torch.tensor([[0.5, 1.0], [2.0, 0.8], [1.2, 0.3]], dtype=torch.float64)
LEADER = torch.tensor([[2, 0]])
ALL_RULES = [*RULES.values(), crs.DoubtReduction]
assert_close = torch.testing.assert_close


def observed(model):
    """Two samples of each pair, whose mean is that in `MEANS`."""
    for arm, context in np.ndindex(3, 2):
        for error in (-0.5, 0.5):
            model.observe(arm, context, MEANS[arm, context].item() + error)
    return model


def normal_model(**options):
    return observed(crs.IndependentNormal(SPACE, noise_variance=NOISE, **options))


def users_model():
    x = [0.0, 1.0]
    return ModelListGP(*[fixed_gp(x, MEANS[k].tolist(), NOISE[k].tolist(), k) for k in range(3)])


def belief_given(model, **options):
    seen = []

    class Watching(crs.Rule):
        def scores(self, belief):
            seen.append(belief)
            return belief.mean

    Watching(model, SPACE, **options).select()
    return seen[-1]


# Rules


@pytest.mark.parametrize("maximize", [True, False])
def test_scores_gets_a_belief_in_which_larger_is_better_and_pending_samples_count(maximize):
    belief = belief_given(normal_model(maximize=maximize), X_pending=torch.tensor([[2.0, 1.0]]))
    count = torch.tensor([[2, 2], [2, 2], [2, 3]], dtype=torch.float64)
    assert_close(belief.mean, MEANS if maximize else -MEANS)
    assert_close(belief.count, count)
    assert_close(belief.noise, NOISE)
    assert_close(belief.variance, NOISE / count)


def test_scores_gets_the_posterior_of_a_users_model():
    model = users_model()
    belief, posterior = belief_given(model, maximize=False), model.posterior(SPACE.features)
    assert_close(belief.mean, -posterior.mean.T)
    assert_close(belief.variance, posterior.variance.T)
    assert_close(belief.count, torch.ones_like(MEANS))
    assert_close(belief.noise, NOISE)


@pytest.mark.parametrize(
    "make",
    [
        normal_model,
        users_model,
        lambda: observed(crs.PerArmGP(SPACE, noise_variance=NOISE)),
        lambda: observed(crs.SharedGP(SPACE, noise_variance=NOISE)),
        lambda: crs.BetaBernoulli(SPACE, prior_alpha=3 * NOISE, maximize=False),
    ],
    ids=["independent", "users", "gp", "shared", "bernoulli"],
)
def test_a_beliefs_draws_have_its_mean_and_variance(make):
    belief, size = belief_given(make()), 8000
    draws = belief.draw(size, torch.Generator().manual_seed(0))
    assert draws.shape == (size, 3, 2)
    assert ((draws.mean(0) - belief.mean).abs() < 5 * (belief.variance / size).sqrt()).all()
    assert_close(draws.var(0), belief.variance, rtol=0.1, atol=0)


class Thompson(crs.Rule):
    randomized = True
    assumes_gaussian = False

    def scores(self, belief):
        draw = belief.draw(1, self.generator)[0]
        return draw - belief.mean.amax(dim=-2, keepdim=True)


def test_a_randomized_rule_follows_its_seed_and_draws_anew():
    def chosen(seed):
        rule = Thompson(normal_model(), SPACE, seed=seed)
        return [tuple(rule.select()[0].tolist()) for _ in range(20)]

    assert chosen(0) == chosen(0) != chosen(1)
    assert len(set(chosen(0))) > 1


def test_a_rule_that_needs_only_draws_takes_any_likelihood():
    def asked():
        study = crs.Study(SPACE, model="weibull", acquisition=Thompson, seed=0)
        study.optimize(lambda arm, context, rng: rng.weibull(2), budget=21)
        return study.trials_frame().arm_index.tolist()

    assert len(asked()) == 21 and asked() == asked()


def test_a_users_rule_is_kept_from_infeasible_pairs_and_sees_its_own_batch():
    class Fewest(crs.Rule):
        def scores(self, belief):
            return belief.mean / 100 - belief.count

    space = crs.Space(3, [0.0, 1.0], feasible=[[True, False], [True, True], [True, True]])
    rule = Fewest(normal_model(), space)
    assert rule.select(6).tolist() == [[2, 0], [1, 0], [1, 1], [0, 0], [2, 1], [2, 0]]
    assert_close(rule(rule.choices[:, None]), (MEANS / 100 - 2)[space.feasible])
    assert rule(torch.tensor([[[0.0, 1.0]]])).item() == -math.inf


@pytest.mark.parametrize("make", [normal_model, users_model])
@pytest.mark.parametrize("rule", ALL_RULES)
def test_a_subclass_builds_on_the_scores_of_each_rule(rule, make):
    model = make()
    usual = rule(model, SPACE, seed=0).select()[0].tolist()

    class Same(rule):
        def scores(self, belief):
            return super().scores(belief)

    class Vetoing(rule):
        def scores(self, belief):
            scores = super().scores(belief).clone()
            scores[..., usual[0], :] = -math.inf
            return scores

    same, own = (kind(model, SPACE, seed=0).select(6).tolist() for kind in (Same, rule))
    if rule is crs.EqualAllocation:  # All its scores tie, and a subclass may break ties otherwise.
        same, own = sorted(same), sorted(own)
    assert same == own
    assert usual[0] not in Vetoing(model, SPACE, seed=0).select(4)[:, 0].tolist()


@pytest.mark.parametrize("rule", [crs.Rule, *ALL_RULES])
def test_a_subclass_steers_a_study_and_a_batch_of_replications(rule):
    class Fixated(rule):
        def scores(self, belief):
            inherited = belief.mean if rule is crs.Rule else super().scores(belief)
            scores = torch.zeros_like(inherited)
            scores[..., 2, 1] = 1.0
            return scores

    taken = []

    def simulate(arm, context, rng):
        taken.append((arm, context))
        return rng.normal()

    settings = {"model": "independent", "acquisition": Fixated, "initial": 2, "seed": 0}
    crs.Study(SPACE, **settings).optimize(simulate, budget=15)
    assert taken[12:] == [(2, 1.0)] * 3
    taken.clear()
    problem = crs.problems.Problem(SPACE, simulate, MEANS)
    replicate(problem, budget=15, replications=2, chunk_size=2, **settings)
    assert (len(taken), taken.count((2, 1.0))) == (30, 10)


@pytest.mark.parametrize(
    "make",
    [normal_model, users_model, lambda: observed(crs.PerArmGP(SPACE, noise_variance=NOISE))],
    ids=["independent", "users", "gp"],
)
def test_the_variance_of_a_difference_of_independent_arms_is_the_sum(make):
    belief = belief_given(make())
    rivals = torch.arange(3)[:, None] != LEADER
    expected = belief.variance + belief.variance.gather(0, LEADER)
    assert_close(belief.difference_variance(LEADER)[rivals], expected[rivals])


@pytest.mark.parametrize("model", ["shared", "independent"])
def test_the_variance_of_a_difference_of_paired_arms_is_that_of_their_draws(model):
    study = crs.Study(SPACE, model=model, common_random_numbers=True, seed=0)
    study.optimize(lambda arm, context, rng: rng.normal(size=4) @ [3, *np.eye(3)[arm]], budget=36)
    belief = belief_given(study.model)
    draws = belief.draw(8000, torch.Generator().manual_seed(0))
    differences = draws - draws.gather(1, LEADER.expand(8000, 1, 2))
    rivals = torch.arange(3)[:, None] != LEADER
    found = belief.difference_variance(LEADER)
    assert_close(found[rivals], differences.var(0)[rivals], rtol=0.1, atol=0)


def test_a_rule_with_no_preference_takes_the_least_sampled_pair():
    class Indifferent(crs.Rule):
        def scores(self, belief):
            return torch.full_like(belief.mean, -math.inf)

    model = normal_model()
    for pair in [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]:
        model.observe(*pair, 0.0)
    assert Indifferent(model, SPACE).select().tolist() == [[1, 1]]


def test_a_users_rule_gets_the_studys_delta_and_its_extended_space():
    seen = []

    class Newest(crs.Rule):
        def scores(self, belief):
            seen.append((self.delta, self.space.shape, tuple(belief.mean.shape)))
            scores = torch.zeros_like(belief.mean)
            scores[..., -1, -1] = 1.0
            return scores

    settings = {"model": "independent", "initial": 2, "delta": 0.25, "seed": 0}
    study = crs.Study(SPACE, acquisition=Newest, common_random_numbers=True, **settings)
    study.extend(arms=[3], contexts=[2.0])
    result = study.optimize(lambda arm, x, rng, size: rng.normal(size=size), 34, vectorized=True)
    assert result.counts.tolist() == [[2, 2, 2], [2, 2, 2], [2, 2, 2], [2, 2, 12]]
    assert set(seen) == {(0.25, (4, 3), (4, 3))}


def test_a_callback_gets_all_values_of_a_trial():
    told = []
    study = crs.Study(crs.Space(1, 1), seed=0)
    study.ask(size=3)
    study.optimize(
        lambda arm, context, rng, size: np.arange(size) / 4,
        budget=3,
        vectorized=True,
        callbacks=[lambda study, trial: told.append((trial.size, trial.value))],
    )
    assert told == [(3, (0.0, 0.25, 0.5))]


# Likelihoods


class Poisson(crs.LikelihoodModel):
    """Counts under an exponential prior, so that the posterior is a gamma distribution."""

    def support(self, data):
        return 0.0, math.inf

    def log_density(self, rate, data):
        return data.samples * (data.mean * rate.log() - rate) - rate

    def check_outcome(self, name, value):
        if value < 0:
            raise ValueError(f"{name} is not a count")


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_log_density_and_support_give_the_posterior(direction):
    study = crs.Study(crs.Space(2, 1), model=Poisson, direction=direction, seed=0)
    study.add(0, 0, [4, 2, 3])
    study.add(1, 0, [1, 0])
    result = study.result()
    assert result.mean[:, 0].tolist() == pytest.approx([10 / 4, 2 / 3], rel=1e-3)
    assert result.variance[:, 0].tolist() == pytest.approx([10 / 16, 2 / 9], rel=1e-2)
    assert result.best == [0 if direction == "maximize" else 1]
    # The share of one of two gamma variables in their sum has a beta distribution.
    assert result.pcs_joint == pytest.approx(stats.beta(10, 2).sf(4 / 7), abs=1e-3)


def test_check_outcome_refuses_a_value():
    study = crs.Study(crs.Space(2, 1), model=Poisson, seed=0)
    trial = study.ask()
    for refused in (partial(study.tell, trial), partial(study.add, 0, 0)):
        with pytest.raises(ValueError, match="is not a count"):
            refused(-1)
    assert study.trials_frame().state.tolist() == ["pending"]


def test_summaries_and_priors_come_back_in_the_pair_data():
    class Centred(crs.LikelihoodModel):
        """A unit normal around a sum in which each field has a digit of its own."""

        def summarize(self, value):
            return torch.cat([value, 10 - value], -1)

        def combine(self, totals, summary):
            return torch.maximum(totals, summary)

        def prior(self, data):
            return (data.samples.sum((-3, -2), keepdim=True),)

        def log_density(self, mean, data):
            digits = [data.samples, data.mean, data.squares, *data.totals.split(1, -1), *data.prior]
            return -(mean - sum(10**i * digit for i, digit in enumerate(digits))).square() / 2

    model = Centred(crs.Space(2, 1))
    for arm, value in [(0, 3.0), (0, 7.0), (1, 4.0)]:
        model.observe(arm, 0, value)
    assert model.belief.mean[:, 0].tolist() == pytest.approx([377852, 364041], abs=0.01)


def test_summaries_are_added_by_default_and_moments_are_used():
    class Closed(Poisson):
        nearly_gaussian = True

        def summarize(self, value):
            return value

        def moments(self, data):
            mean = (data.totals + 1) / (data.samples + 1)
            return mean, mean / (data.samples + 1), 7 * mean

    model = Closed(crs.Space(2, 1))
    for arm, value in [(0, 4.0), (0, 1.0), (1, 0.0)]:
        model.observe(arm, 0, value)
    assert model.belief.mean[:, 0].tolist() == pytest.approx([2, 1 / 2])
    assert model.belief.variance[:, 0].tolist() == pytest.approx([2 / 3, 1 / 4])
    assert model.belief.noise[:, 0].tolist() == pytest.approx([14, 7 / 2])
    assert crs.DSCO(model, model.space).select().shape == (1, 2)
    with pytest.raises(ValueError):
        crs.DSCO(Poisson(model.space), model.space)


def test_a_users_likelihood_follows_blocks_discards_extensions_and_a_file(tmp_path):
    class Summed(Poisson):
        def summarize(self, value):
            return value

        def log_density(self, rate, data):
            return data.totals * rate.log() - (data.samples + 1) * rate

    study = crs.Study(crs.Space(1, ["a"]), model=Summed, seed=0, storage=tmp_path / "study.db")
    study.tell(study.ask(size=3), [4, 2, 3])
    study.add(0, "a", 50)
    study.discard(1)
    study.extend(arms=[1])
    study.add(1, "a", [1, 0])
    for each in (study, crs.Study.load(study.storage, model=Summed)):
        assert each.result().mean[:, 0].tolist() == pytest.approx([10 / 4, 2 / 3], rel=1e-3)


def test_a_users_likelihood_runs_in_a_batch_of_replications():
    rates = [[1.0, 60.0], [60.0, 1.0]]
    problem = crs.problems.Problem(
        crs.Space(2, 2), lambda k, c, rng: rng.poisson(rates[k][c]), rates
    )
    table = replicate(problem, model=Poisson, budget=14, replications=2, chunk_size=2, seed=0)
    assert table.pcs_joint.tolist() == [1.0]


# Problems

SMALL_RUN = {
    "model": "independent",
    "acquisition": "equal",
    "budget": 12,
    "replications": 4,
    "seed": 0,
}


def test_a_problems_simulate_and_settings_are_used():
    class Misleading(crs.problems.Problem):
        def simulate(self, arm, context, rng):
            return rng.normal(-MEANS[arm, int(context)].item(), 0.01)

    problem = Misleading(SPACE, None, MEANS)
    table = replicate(problem, **SMALL_RUN)
    assert table.pcs_mean.tolist() == [0.0]
    assert table.regret.tolist() == pytest.approx([(1.5 + 3.0) / 2])
    problem.settings = {"acquisition": Thompson, "model": Poisson}
    with pytest.raises(ValueError, match="is not a count"):
        replicate(problem, budget=30, replications=2, seed=0)


def test_a_problems_instances_and_outcomes_are_used():
    keys_seen = []

    class Negated(crs.problems.Problem):
        def simulate(self, arm, context, rng):
            raise AssertionError("outcomes stands in for simulate")

        def instances(self, keys):
            usual = super().instances(keys)
            assert usual.means.shape == (len(keys), 3, 2) and usual.noise_variance is None
            return dataclasses.replace(usual, means=-usual.means)

        def outcomes(self, instances, index, keys):
            keys_seen.extend(keys.tolist())
            return -instances.means[index] + (keys % 1000) / 1e5

    # The outcomes follow `MEANS`, and the truth by which they are scored is its negative.
    table = replicate(Negated(SPACE, None, MEANS), **SMALL_RUN)
    assert table.regret.tolist() == pytest.approx([(1.5 + 3.0) / 2])
    assert len(set(keys_seen)) == len(keys_seen) == 4 * 12


@pytest.mark.parametrize("given_as", ["function", "method"])
def test_means_that_are_known_anywhere_score_the_population(given_as):
    class Overriding(crs.problems.Problem):
        def mean_at(self, contexts):
            return torch.tensor([[0.0], [3.0]], dtype=torch.float64).expand(2, len(contexts))

    def misleading(arm, context, rng):
        return rng.normal(-arm, 0.01)

    space = crs.Space.from_bounds(2, [[0.0], [1.0]], size=2)
    if given_as == "function":
        problem = crs.problems.Problem(space, misleading, lambda arm, context: 3.0 * arm)
    else:
        problem = Overriding(space, misleading, [[0.0, 0.0], [3.0, 3.0]])
    table = replicate(problem, **SMALL_RUN)
    assert table.pcs_population.tolist() == [0.0]
    assert table.regret_population.tolist() == pytest.approx([3.0])
