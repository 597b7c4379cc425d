"""A goal's comparisons, and the rules that read them, against dense formulas."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from builders import numpy, pairs_of, wave
from goal_cases import (
    ARMS,
    CASES,
    POINTS,
    contexts_of,
    grid,
    posterior_draws,
    result_for,
    simulate,
    true_means,
    uneven_space,
)
from scipy import stats

import botorch_crs as crs
from botorch_crs.beliefs.paired import PairedBelief
from botorch_crs.goals.comparisons import comparisons_of, levels_are_most_in_doubt
from botorch_crs.goals.judging import Judge

GAUSSIAN = ("shared", "gp", "independent", "paired shared", "paired independent")


def covariance_in(belief, context):
    second = numpy(belief.second_moments)[..., context]
    return second if second.ndim == 2 else np.diag(second)


def claims_in(comparison, context):
    """Each arm for which something is claimed, with the coefficients of its D."""
    for arm in np.flatnonzero(numpy(comparison.gap[:, context]) < math.inf):
        coefficients = np.zeros(ARMS)
        coefficients[arm] += comparison.own
        coefficients[comparison.reference[0, context]] += comparison.other
        yield arm, coefficients


class Literal:
    """The comparisons of one context, written out. Each is (outcome, coefficients, gap).

    Attributes:
        required: Those that must hold.
        dismissals: Lists, of which one comparison each must hold.
    """

    def __init__(self, context):
        case = context.case
        chosen = context.select()
        unit = np.eye(ARMS)
        self.required = []
        for limit, arm in itertools.product(case.limits, chosen):
            for best in context.arms if limit.factor else [arm]:
                coefficients = limit.sign * (unit[arm] - limit.factor * unit[best])
                constant = case.delta_of(limit.outcome) - limit.sign * limit.offset
                self.required.append(self._claim(context, limit.outcome, coefficients, constant))
        self.dismissals = []
        for other in sorted(set(context.arms) - set(chosen)):
            misses = []
            for limit in case.limits:
                signed = limit.sign * np.array(context.means[limit.outcome])
                best = max(context.arms, key=signed.__getitem__)
                coefficients = -limit.sign * (unit[other] - limit.factor * unit[best])
                constant = case.delta_of(limit.outcome) + limit.sign * limit.offset
                outcome, _, gap = self._claim(context, limit.outcome, coefficients, constant)
                misses.append((outcome, coefficients, gap or -1e-300))  # At its limit, it meets it.
            for arm in chosen:
                coefficients = case.sign * (unit[arm] - unit[other])
                delta = case.delta_of(case.objective)
                trails = self._claim(context, case.objective, coefficients, delta)
                self.dismissals.append([trails, *misses])
            if len(chosen) < case.top:
                self.dismissals.append(misses)

    @staticmethod
    def _claim(context, outcome, coefficients, constant):
        return outcome, coefficients, coefficients @ context.means[outcome] + constant

    @property
    def groups(self):
        return [[claim] for claim in self.required] + self.dismissals


def literals_of(name, result):
    """By the index of each context that counts."""
    contexts = contexts_of(CASES[name], result.means, result.space.feasible)
    return {c: Literal(x) for c, x in enumerate(contexts) if result.space.weights[c] > 0}


def log_chance_of_failing(claim, beliefs, context, tail):
    outcome, coefficients, gap = claim
    if outcome not in beliefs or not coefficients.any():
        return 0.0 if gap < 0 else -math.inf
    return tail(beliefs[outcome], context, coefficients, gap)


def normal_tail(belief, context, coefficients, gap):
    variance = coefficients @ covariance_in(belief, context) @ coefficients
    return stats.norm.logcdf(-gap / math.sqrt(variance))


def student_tail(belief, context, coefficients, gap):
    variance = coefficients @ covariance_in(belief, context) @ coefficients
    noise = np.diag(numpy(belief.noise[:, context]))
    if isinstance(belief, PairedBelief):
        shared = numpy(belief.noise_covariance[context])
        noise = noise + shared - np.diag(np.diag(shared))
    own = numpy(belief.count[:, context])[coefficients != 0].min()
    degrees = 1 + (own + coefficients @ noise @ coefficients / variance) / 4
    z = math.sqrt(degrees * math.log1p(gap**2 / variance / degrees)) * (1 - 2 / (8 * degrees + 3))
    return stats.norm.logcdf(-math.copysign(z, gap))


def doubts_of(literal, beliefs, context, tail):
    """Each open claim, with its share of the chance that its whole group fails."""
    for group in literal.groups:
        logs = [log_chance_of_failing(claim, beliefs, context, tail) for claim in group]
        for claim, log in zip(group, logs, strict=True):
            if log < 0 and sum(logs) > -math.inf:
                yield claim, math.exp(sum(logs)) * log / sum(logs)


@pytest.mark.parametrize(("name", "setting"), grid(GAUSSIAN))
def test_comparisons_are_those_of_the_definition(name, setting, device):
    result = result_for(name, setting, device)
    belief = result._confidence.belief
    comparisons = comparisons_of(belief)
    assert all(x.gap[:, 1].isposinf().all() for x in comparisons)  # That context has weight 0.
    for context, literal in literals_of(name, result).items():
        expected = {
            (outcome, *coefficients, round(gap, 9))
            for outcome, coefficients, gap in itertools.chain(*literal.groups)
            if outcome in belief.outcomes
        }
        found = set()
        for comparison in comparisons:
            covariance = covariance_in(comparison.belief, context)
            for arm, coefficients in claims_in(comparison, context):
                gap = comparison.gap[arm, context].item()
                if gap > -math.inf:
                    found.add((comparison.outcome, *coefficients, round(gap, 9)))
                    dense = coefficients @ covariance @ coefficients
                    assert comparison.variance[arm, context].item() == pytest.approx(dense)
        assert found == expected

        doubts = list(doubts_of(literal, belief.outcomes, context, normal_tail))
        total = sum(x.log_doubt[:, context].exp().sum().item() for x in comparisons)
        assert total == pytest.approx(sum(doubt for _, doubt in doubts), rel=1e-6, abs=1e-100)


@pytest.mark.parametrize(("name", "setting"), grid(GAUSSIAN, per_case=1))
def test_if_all_comparisons_hold_the_selection_is_right(name, setting, device):
    result = result_for(name, setting, device)
    draws = posterior_draws(result, 2000)
    right = Judge(result.goal, draws, result.space.feasible).is_right(result._confidence.top)
    for context, literal in literals_of(name, result).items():
        moves = {x: numpy((draws[x] - result.means[x])[..., context]) for x in draws}
        all_hold = np.ones(len(right), dtype=bool)
        for group in literal.groups:
            all_hold &= np.any([gap + moves[x] @ weights >= 0 for x, weights, gap in group], axis=0)
        assert all_hold.any()
        assert numpy(right[:, context])[all_hold].all()


def share_removed(belief, claim_context, coefficients, arm, context, *, alone):
    """Of the variance of a sum of means, by conditioning on the next sample of a pair."""
    covariance = covariance_in(belief, context)
    measured = np.eye(ARMS)[arm]
    noise = belief.noise[arm, context].item()
    if isinstance(belief, PairedBelief) and not alone:
        places = [(belief.position[k, context], belief.mean[k, context]) for k in range(ARMS)]
        ahead = [k for k in range(ARMS) if places[k] > places[arm]]
        shared = numpy(belief.noise_covariance[context])
        measured[ahead] = -np.linalg.solve(shared[np.ix_(ahead, ahead)], shared[ahead, arm])
        noise = measured @ shared @ measured
    index = belief.count.long().new_tensor
    across = belief.covariance_with(index(range(ARMS)), index([claim_context] * ARMS))
    moved = coefficients @ numpy(across[..., context]) @ measured
    removed = moved**2 / (measured @ covariance @ measured + noise)
    return removed / (coefficients @ covariance_in(belief, claim_context) @ coefficients)


def literal_scores(name, result):
    """What a sample removes in its own context, and from the differences in the others."""
    outcomes = result._confidence.belief.outcomes
    levels = {limit.outcome for limit in CASES[name].limits if not limit.factor}

    def tail_of_the_rule(belief, context, coefficients, gap):
        has_a_level = any(belief is outcomes.get(outcome) for outcome in levels)
        tail = normal_tail if has_a_level and np.count_nonzero(coefficients) == 1 else student_tail
        return tail(belief, context, coefficients, gap)

    here, elsewhere = np.zeros((2, *result.space.shape))
    for claim_context, literal in literals_of(name, result).items():
        weight = result.space.weights[claim_context].item()
        for claim, doubt in doubts_of(literal, outcomes, claim_context, tail_of_the_rule):
            outcome, coefficients, _ = claim
            alone = outcome in levels and np.count_nonzero(coefficients) == 1
            for arm, context in np.ndindex(here.shape):
                if context == claim_context or not alone:
                    share = share_removed(
                        outcomes[outcome], claim_context, coefficients, arm, context, alone=alone
                    )
                    total = here if context == claim_context else elsewhere
                    total[arm, context] += weight * doubt * share
    return here, elsewhere


@pytest.mark.parametrize(("name", "setting"), grid(GAUSSIAN))
def test_doubt_reduction_is_a_loop_over_the_comparisons(name, setting, device, monkeypatch):
    result = result_for(name, setting, device)
    belief = result._confidence.belief
    rule = crs.DoubtReduction(result._findings.models, result.space, goal=result.goal)
    monkeypatch.setattr(rule, "_sum_over_other_contexts", lambda *_, **__: 0.0)  # It is drawn.
    here, elsewhere = literal_scores(name, result)
    expected = here + elsewhere * all(x.independent_arms for x in belief.outcomes.values())
    feasible = numpy(result.space.feasible)
    scores = numpy(rule.scores(belief).exp())[feasible]
    dust = 1e-20 * expected.max()  # A share of 0 comes out as the square of a rounding error.
    assert scores == pytest.approx(expected[feasible], rel=1e-6, abs=dust)


@pytest.mark.parametrize("name", ["at most", "top with a limit"])
def test_what_it_draws_for_the_other_contexts_is_right_on_average(name, device):
    result = result_for(name, "paired shared", device)
    rule = crs.DoubtReduction(result._findings.models, result.space, goal=result.goal, seed=0)
    here, elsewhere = literal_scores(name, result)
    drawn = np.stack([numpy(rule.scores(result._confidence.belief).exp()) for _ in range(300)])
    error = np.linalg.norm(drawn.mean(0) - here - elsewhere)
    assert error < 0.15 * np.linalg.norm(elsewhere)


@pytest.mark.parametrize("name", ["at most", "at least", "top with a limit"])
def test_levels_are_most_in_doubt_where_their_doubts_sum_to_more(name, device):
    result = result_for(name, "paired shared", device)
    belief = result._confidence.belief
    for context, literal in literals_of(name, result).items():
        lead = 0.0
        for (outcome, _, _), doubt in doubts_of(literal, belief.outcomes, context, normal_tail):
            lead += doubt if outcome == "harm" else -doubt
        assert levels_are_most_in_doubt(belief, context) == (lead > 0)


@pytest.mark.parametrize("seed", range(8))
def test_dsco_for_the_top_leaves_the_least_separation_largest(seed, device):
    rng = np.random.default_rng(seed)
    space = crs.Space(5, 3).to(device)
    noise = rng.uniform(0.5, 2, space.shape)
    model = crs.IndependentNormal(space, noise_variance=noise)
    for arm, context in np.ndindex(space.shape):
        for value in rng.normal(size=rng.integers(2, 6)):
            model.observe(arm, context, value)
    mean = numpy(model.belief.mean)

    def least_separation(sampled=None):
        variance = numpy(model.belief.variance).copy()
        if sampled:
            variance[sampled] = 1 / (1 / variance[sampled] + 1 / noise[sampled])
        return min(
            (mean[i, c] + 0.05 - mean[j, c]) ** 2 / (variance[i, c] + variance[j, c])
            for c, order in enumerate(np.argsort(-mean, axis=0).T)
            for i, j in itertools.product(order[:2], order[2:])
        )

    rule = crs.DSCO(model, space, goal=crs.Goal(top=2, delta=0.05))
    chosen = tuple(rule.select()[0].tolist())
    assert least_separation(chosen) == max(map(least_separation, np.ndindex(space.shape)))
    assert least_separation(chosen) > least_separation()


class MostInDoubt(crs.Rule):
    serves_goals = True

    def scores(self, belief):
        doubt = torch.zeros_like(belief.count)
        for comparison in self.comparisons(belief):
            own = comparison.log_doubt.exp()
            doubt = doubt + own
            if comparison.other:
                doubt = doubt.scatter_add(-2, comparison.reference, own.sum(-2, keepdim=True))
        return doubt / belief.count


def close_call(arm, context, rng):
    """In context 0, arm 1 is near the limit. All else is clear."""
    harm = [[0, 0], [4.99, 0], [20, 0]][arm][context]
    return {"gain": 10 * arm + rng.normal(), "harm": harm + rng.normal()}


@pytest.mark.parametrize("rule", ["auto", "ttts-c", MostInDoubt])
def test_rules_spend_on_the_pair_that_is_at_its_limit(rule, device):
    goal = crs.Goal("gain", constraints=["harm <= 5"])
    space = crs.Space(3, 2).to(device)
    options = {"model": "independent", "noise_variance": 1.0, "initial": 2, "seed": 0}
    result = crs.Study(space, goal=goal, acquisition=rule, **options).optimize(close_call, 52)
    assert result.counts[1, 0] >= 35
    assert result.best[1] == 2


@pytest.mark.parametrize("rule", ["auto", "ttts-c", "dsco", MostInDoubt])
def test_rules_spend_on_the_border_of_the_top(rule, device):
    def simulate(arm, context, rng):
        return rng.normal([20, 20, 10, 10, 0][arm])

    space = crs.Space(5, 1).to(device)
    options = {"model": "independent", "noise_variance": 1.0, "initial": 2, "seed": 0}
    study = crs.Study(space, goal=crs.Goal(top=3), acquisition=rule, **options)
    counts = study.optimize(simulate, 50).counts[:, 0]
    assert counts[2] + counts[3] >= 38
    assert min(counts[2], counts[3]) >= 10


def test_equal_allocation_serves_a_goal(device):
    goal = CASES["top with a limit"].goal
    space = uneven_space(device)
    study = crs.Study(space, goal=goal, model="independent", acquisition="equal", seed=0)
    counts = study.optimize(simulate, 50).counts
    counted = counts[space.feasible & (space.weights > 0)]
    assert counted.max() - counted.min() <= 1
    assert counts[3, 0] == 0


@pytest.mark.parametrize("rule", ["c-ocba", "gp-c-ocba", "ikg", "levi", "kg-star", "dsco"])
def test_a_rule_without_a_formula_refuses_and_names_those_that_serve(rule):
    space = crs.Space(ARMS, POINTS)
    against_best = crs.Goal("gain", constraints=["risk <= best + 1"])
    constrained = against_best if rule == "ikg" else CASES["at most"].goal
    with pytest.raises(ValueError, match=r'no formula.*constraints.*"ttts-c", or "equal"'):
        crs.Study(space, goal=constrained, acquisition=rule)
    if rule != "dsco":
        with pytest.raises(ValueError, match=r'no formula.*top=2.*"doubt-reduction".*"dsco"'):
            crs.Study(space, goal=CASES["top"].goal, acquisition=rule)


def test_a_users_rule_must_say_that_it_serves_goals():
    class Unaware(MostInDoubt):
        serves_goals = False

    with pytest.raises(ValueError, match=r"Unaware has no formula.*`serves_goals`"):
        crs.Study(crs.Space(3, 2), goal=crs.Goal(top=2), acquisition=Unaware)


def test_a_users_rule_reads_the_comparisons_of_a_plain_goal_too(device):
    space = crs.Space(3, 1).to(device)
    model = crs.IndependentNormal(space, noise_variance=1.0, maximize=False)
    for arm, value in enumerate([3.0, 1.0, 2.0]):
        model.observe(arm, 0, value)
    [comparison] = MostInDoubt(model, space, delta=0.5).comparisons(model.belief)
    assert (comparison.own, comparison.other, comparison.reference.item()) == (1, -1, 1)
    assert comparison.gap[:, 0].tolist() == pytest.approx([2.5, math.inf, 1.5])


@pytest.mark.parametrize(
    ("model", "paired"), [("independent", False), ("gp", False), ("shared", True)]
)
@pytest.mark.parametrize("rule", ["auto", "ttts-c", "dsco"])
@pytest.mark.diagonal("model", "rule")
def test_a_plain_goal_gives_the_very_trials_of_direction_and_delta(model, paired, rule, device):
    def named(arm, context, rng):
        return {"loss": wave(arm, context, rng), "tracked": true_means(arm, context)["harm"]}

    new_study = functools.partial(
        crs.Study,
        uneven_space(device),
        model=model,
        acquisition=rule,
        common_random_numbers=paired,
        seed=3,
    )
    question = {"direction": "minimize", "delta": 0.1}
    short = new_study(**question)
    expected = short.optimize(wave, 45)
    for objective, simulator in ((None, wave), ("loss", named)):
        study = new_study(goal=crs.Goal(objective, **question))
        result = study.optimize(simulator, 45)
        assert pairs_of(study) == pairs_of(short)
        assert study.trials_frame().seed.equals(short.trials_frame().seed)
        assert result.mean.equal(expected.mean)
        assert result.pcs.equal(expected.pcs)
