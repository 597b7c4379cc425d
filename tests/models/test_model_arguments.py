"""What the models make of their flags, of a kernel that fails, and of a noise of one's own."""

import json
import re
from functools import partial

import numpy as np
import pytest
import torch
from botorch.exceptions import OptimizationWarning
from gpytorch.kernels import RBFKernel
from gpytorch.priors import UniformPrior
from linear_operator.utils.errors import NanError, NotPSDError
from own_noise import PerContext

import botorch_crs as crs
from botorch_crs.baselines import IZ, KN
from botorch_crs.observations.observation import Observation

SPACE = crs.Space(2, [0.0, 0.5, 1.0])
FLAGS = [
    (partial(crs.PerArmGP, SPACE), "nugget"),
    (partial(crs.PerArmGP, SPACE), "noise_per_pair"),
    (partial(crs.PerArmGP, SPACE), "share_hyperparameters"),
    (partial(crs.SharedGP, SPACE), "noise_per_pair"),
    (partial(crs.IndependentNormal, SPACE), "pool_noise"),
    (partial(KN, 1.0), "common_random_numbers"),
]


def observations():
    rng = np.random.default_rng(0)
    return [
        Observation(arm, context, [rng.normal(arm, 1 + context)], None)
        for _, arm, context in np.ndindex(5, *SPACE.shape)
    ]


def with_data(model):
    model.record_all(observations())
    return model


@pytest.mark.parametrize(("build", "name"), FLAGS)
@pytest.mark.parametrize("value", ["no", "False", "", 2, 0.5, [False]])
def test_a_flag_that_is_no_boolean_is_refused(build, name, value):
    message = f"{name}={value!r} is not a boolean; give True or False."
    with pytest.raises(TypeError, match=re.escape(message)):
        build(**{name: value})


@pytest.mark.parametrize(("build", "name"), FLAGS)
@pytest.mark.parametrize("form", [bool, int, float, np.bool_, np.int64, np.array, torch.tensor])
def test_a_flag_may_be_0_or_1(build, name, form):
    for meant in (False, True):
        assert getattr(build(**{name: form(meant)}), name) is meant


def test_a_baseline_refuses_text_for_vectorized():
    with pytest.raises(TypeError, match="vectorized='no' is not a boolean"):
        IZ(1.0).run(lambda arm, context, rng: rng.normal(), SPACE, vectorized="no")


def kernel_that_fails_once_moved(error):
    class Brittle(RBFKernel):
        def forward(self, *arguments, **options):
            if self.raw_lengthscale.item() != 0:
                raise error
            return super().forward(*arguments, **options)

    return Brittle()


@pytest.mark.parametrize("kind", [torch.linalg.LinAlgError, NanError, NotPSDError, OverflowError])
def test_a_numerical_failure_of_a_fit_is_a_warning(kind):
    model = with_data(crs.PerArmGP(SPACE, kernel=kernel_that_fails_once_moved(kind("too far"))))
    with pytest.warns(OptimizationWarning, match="too far"):
        assert model.belief.mean.isfinite().all()


def test_leaving_the_support_of_a_kernels_prior_is_a_warning():
    kernel = RBFKernel(lengthscale_prior=UniformPrior(5.0, 6.0, validate_args=True))
    model = with_data(crs.PerArmGP(SPACE, kernel=kernel))
    with pytest.warns(OptimizationWarning, match="support"):
        assert model.belief.mean.isfinite().all()


@pytest.mark.parametrize("kind", [RuntimeError, NotImplementedError, torch.OutOfMemoryError])
def test_any_other_error_of_a_fit_is_raised(kind):
    model = with_data(crs.PerArmGP(SPACE, kernel=kernel_that_fails_once_moved(kind("a fault"))))
    with pytest.raises(kind, match="a fault"):
        model.posterior(SPACE.features)


@pytest.mark.parametrize("base", [crs.PerArmGP, crs.SharedGP])
def test_a_new_noise_is_stored_with_no_code_of_its_own(base):
    class ContextNoiseGP(base):
        def learned_noise(self, positions):
            return PerContext(positions)

    model = with_data(ContextNoiseGP(SPACE))
    belief = model.belief
    assert not torch.equal(belief.noise, with_data(base(SPACE)).belief.noise)

    restored = ContextNoiseGP(SPACE)
    restored.restore(json.loads(json.dumps(model.checkpoint())), observations())
    loaded = ContextNoiseGP(SPACE)
    loaded.load_state_dict(model.state_dict())
    for other in (restored, loaded):
        assert torch.equal(other.belief.noise, belief.noise)
        assert torch.equal(other.belief.mean, belief.mean)
