"""When a run may stop before its budget is spent."""

import numpy as np
from guards import guards

import botorch_crs as crs
from benchmarks.heuristics.tied_problems import Customers
from botorch_crs.goals.question import Question
from botorch_crs.study.stopping import Look, Target


def may_stop(study, target=0.95, measure="joint"):
    question = Question.of(study.goal, study.space)
    look = Look({"value": study.model}, question, budget_spent=False, run_next=lambda pairs: pairs)
    return bool(Target(target, measure).reached(look))


def with_lead(lead, errors, space=None, **options):
    """The second arm leads in every context, and each pair has met the same errors."""
    space = crs.Space(2, 1) if space is None else space
    study = crs.Study(space, seed=0, **options)
    for context in space.contexts:
        for arm in (0, 1):
            study.add(arm, context, [lead * arm + error for error in errors])
    return study


@guards("stop's margin")
def test_a_target_that_is_barely_reached_does_not_stop_a_run_early():
    # The PCS is 0.977 and 0.955.
    assert may_stop(with_lead(2.0, [0.0, 0.0], noise_variance=1.0))
    assert not may_stop(with_lead(1.7, [0.0, 0.0], noise_variance=1.0))


@guards("least replicates")
def test_a_noise_from_few_replicates_does_not_stop_a_run():
    assert may_stop(with_lead(100.0, [-1.0, 1.0] * 13))
    assert not may_stop(with_lead(100.0, [-1.0, 1.0] * 3))


@guards("neighbours as replicates")
def test_a_population_may_stop_with_no_pair_sampled_twice():
    problem = Customers(2, 32, noise=0.5)
    study = crs.Study(problem.space, model="gp", seed=0)
    for position, context in enumerate(problem.space.contexts):
        for arm in (0, 1):
            study.add(arm, context, 3.0 * arm + (-1.0) ** position * (position % 3) / 4)
    assert may_stop(study, measure="population")


@guards("oddest repeated")
def test_a_rare_loss_is_found_although_the_first_replicates_agree():
    """The best arm's first run in one context meets the only loss that there ever is."""
    means = np.random.default_rng(0).normal(size=(4, 12)) + 4 * np.arange(4)[:, None]
    study = crs.Study(crs.Space(4, 12), seed=0)
    study.add(3, 7, means[3, 7] - 30)
    result = study.optimize(lambda arm, context, rng: means[arm, context], 300, target_pcs=0.95)
    assert result.stop_reason != "target_pcs" or result.best[7] == 3


@guards("second opinion")
def test_a_shared_gp_does_not_stop_while_some_context_may_yet_differ():
    space = crs.Space(2, np.linspace(0, 1, 6).tolist())
    study = crs.Study(space, model="shared", noise_variance=1.0, seed=0)
    for arm, place in np.ndindex(2, 6):
        study.add(arm, space.contexts[place], [1.0 * arm] * 3)
    error = 1 - study.result().pcs_joint
    assert not may_stop(study, target=1 - error / 0.49)  # The margin alone would allow it.
