import numpy as np
import pytest
import torch

from botorch_crs.problems.inventory import Inventory
from botorch_crs.problems.linear import Linear
from botorch_crs.space.distributions import sobol_points


@pytest.mark.parametrize(
    "problem",
    [
        Inventory([[150.0, 160.0], [210.0, 290.0]]),
        Linear("heteroscedastic", [[0, 0, 0], [0.2, 0.5, 1]]),
        Linear("random-means", [[0, 0, 0], [0.2, 0.5, 1]]),
        Linear("increasing-noise", [[0.2, 0.5, 1]]),
        Linear("one-feature", [0.1, 0.9]),
    ],
)
def test_both_simulators_have_the_stated_mean_and_variance(problem):
    space, size, rng = problem.space, 20_000, np.random.default_rng(0)
    keys = torch.arange(size, device="cpu")
    unseen = 1e-6 * problem.noise_variance.max().item()  # The share of events too rare to draw.
    instances = problem.instances(keys[:1])
    for arm, context in np.ndindex(space.shape):
        index = tuple(torch.full_like(keys, position) for position in (0, arm, context))
        pair = space.arms[arm], space.context_at(context)
        mean, variance = (x[arm, context].item() for x in (problem.means, problem.noise_variance))
        assert isinstance(problem.simulate(*pair, rng), float)
        for values in (
            problem.simulate(*pair, rng, size),
            problem.outcomes(instances, index, keys).numpy(),
        ):
            squares = (values - mean) ** 2
            assert values.mean() == pytest.approx(mean, abs=4 * (variance / size) ** 0.5 + 1e-9)
            assert squares.mean() == pytest.approx(
                variance, abs=4 * squares.std() / size**0.5 + unseen
            )
    assert problem.mean_at(space.contexts).equal(problem.means)


def test_the_inventory_has_the_published_orders_delta_and_first_stage_sizes():
    problem = Inventory(sobol_points(Inventory().covariates, 4096))
    best, second = problem.means.topk(2, dim=0).values
    assert (best - second).quantile(0.9).item() == pytest.approx(363, abs=2)
    variance = problem.noise_variance.mean().item()
    assert [int((psi / problem.delta) ** 2 * variance) for psi in (4, 5)] == [6, 9]
    assert problem.space.arm_features.shape == (8, 2)


def test_the_benchmark_is_the_slippage_configuration():
    problem = Linear()
    assert problem.space.shape == (5, 8) and (problem.noise_variance == 100).all()
    assert (problem.means[0] - problem.means[1:] == problem.delta).all()


def test_normal_covariates_are_truncated_to_the_cube():
    sample = Linear("normal-covariates").covariates
    assert sample.min() >= 0 and sample.max() <= 1
    assert sample.var(axis=0).max() < 1 / 12 and np.corrcoef(sample.T)[0, 1] > 0.02


def test_contexts_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match="n x 3"):
        Linear(contexts=[0.0, 1.0])
    with pytest.raises(ValueError, match="n x 2"):
        Inventory([100.0, 200.0, 300.0])
