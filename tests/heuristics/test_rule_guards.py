"""What the rules do where their plain formulas would go astray."""

from guards import guards

import botorch_crs as crs
from benchmarks.heuristics.tied_problems import Smooth


def study_with(outcomes, **options):
    """From a list of outcomes for each arm in each context."""
    space = crs.Space(len(outcomes[0]), len(outcomes))
    study = crs.Study(space, model="independent", seed=0, **options)
    for context, arms in enumerate(outcomes):
        for arm, values in enumerate(arms):
            study.add(arm, context, values)
    return study


@guards("Student's tail")
def test_a_lead_on_two_samples_is_checked_before_a_weaker_one_on_many():
    # The leads are of 3 and 6 standard errors.
    many = [[0.0] * 200, [0.3] * 200]
    assert study_with([many, [[0.0] * 2, [6.0] * 2]], noise_variance=1.0).ask().context == 1


@guards("borrowed samples")
def test_a_lead_that_a_gp_knows_from_the_neighbours_leaves_no_doubt():
    space = Smooth(2, 21, on_a_line=True).space
    study = crs.Study(space, model="gp", noise_variance=1.0, seed=0)
    for context in space.contexts[::2]:
        for arm in (0, 1):
            study.add(arm, context, [3.0 * arm] * 20)
    rule = crs.DoubtReduction(study.model, space)
    assert rule(rule.choices[:, None]).exp().max() < 1e-6


@guards("rationed ties")
def test_a_tie_leaves_most_samples_to_the_other_contexts():
    def simulate(arm, context, rng):
        return context * rng.normal(0.3 * arm)

    study = crs.Study(crs.Space(2, 2), acquisition="c-ocba", seed=0)
    assert study.optimize(simulate, 120).counts[:, 0].sum() < 60


@guards("known means skipped")
def test_a_mean_that_is_known_exactly_is_not_sampled_again():
    for exact in (-0.2, 0.2):
        study = study_with(
            [[[exact], [0.0]]], acquisition="gp-c-ocba", noise_variance=[[0.0], [1.0]]
        )
        result = study.optimize(lambda arm, context, rng: 0.0, 12)
        assert result.counts[0, 0] == 1


@guards("DSCO's fallback")
def test_dsco_samples_two_rivals_that_tie():
    study = study_with([[[1.0] * 50, [0.0] * 2, [0.0] * 2]], acquisition="dsco", noise_variance=1.0)
    assert study.ask().arm != 0
