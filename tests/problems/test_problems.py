"""Each simulator has the means that it claims, and the instances are the published ones."""

import math

import numpy as np
import pytest
import torch
from builders import numpy

from botorch_crs import problems
from botorch_crs._utils.seeds import derive
from botorch_crs.benchmark.world import World


@pytest.mark.parametrize(
    ("problem", "shape", "best"),
    [
        (problems.Branin, (10, 10), [1, 1, 2, 1, 2]),
        (problems.Griewank, (10, 20), [0, 0, 0, 0, 1]),
        (problems.Hartmann, (20, 20), [2, 2, 2, 7, 4]),
    ],
)
def test_the_test_functions_have_the_published_best_arms(problem, shape, best):
    instance = problem()
    assert instance.space.shape == shape and instance.means.argmax(0)[:5].tolist() == best
    assert instance.space.features[0, 0].item() == pytest.approx(0.970053, abs=1e-6)


def test_two_arms_tie_in_cosine8():
    means = problems.Cosine8().means
    torch.testing.assert_close(means[9], means[10])
    torch.testing.assert_close(means[9], means.amax(0))


def test_the_domain_is_an_argument():
    means = problems.Griewank(domain=[[-10, -10], [10, 10]]).means
    torch.testing.assert_close(means, means.flip(0))


def test_staffing_follows_erlang_c():
    problem = problems.Staffing([3, 5], [2.5, 4.0], waiting_cost=3.0)
    for (k, servers), (c, rate) in [((0, 3), (0, 2.5)), ((1, 5), (0, 2.5)), ((1, 5), (1, 4.0))]:
        blocked = rate**servers / math.factorial(servers) * servers / (servers - rate)
        waits = blocked / (blocked + sum(rate**n / math.factorial(n) for n in range(servers)))
        assert problem.means[k, c].item() == pytest.approx(
            servers + 3 * waits * rate / (servers - rate)
        )
    assert problem.space.feasible.tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize(
    "problem",
    [
        problems.Staffing([3, 4], [1.5, 2.5]),
        problems.Branin(),
        problems.TTTSCKnownVariance(),
        problems.DSCOExample1(fresh=False),
        *(problems.Stress(kind, fresh=False) for kind in problems.Stress.KINDS),
    ],
)
def test_single_and_batched_outcomes_have_the_true_moments(problem, device):
    size, space = 20_000, problem.space
    index = tuple(torch.tensor([[0], [1], [1]], device=device))
    batched = numpy(World(problem, 0, range(1), device).sample(index, size))
    single = problem.simulate(space.arms[1], space.contexts[1], np.random.default_rng(0), size)
    for values in (batched, single):
        assert abs(values.mean() - problem.means[1, 1].item()) < 4 * values.std() / size**0.5
        if problem.noise_variance is not None:
            assert values.var() == pytest.approx(problem.noise_variance[1, 1].item(), rel=0.25)


def test_fresh_instances_follow_the_papers_distribution(device):
    keys = derive(0, torch.arange(300, device=device))
    fresh = problems.DSCOExample1().instances(keys)
    assert fresh.means.mean().item() == pytest.approx(50, abs=0.1)
    assert fresh.means.std(0).mean().item() == pytest.approx(3, abs=0.1)
    assert 64 < fresh.noise_variance.min() < 65 and 143 < fresh.noise_variance.max() < 144
    assert problems.DSCOExample1(fresh=False).instances(keys).means.std(0).max() < 1e-12
