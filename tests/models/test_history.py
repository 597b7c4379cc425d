"""GPs with rows outside their space, against BoTorch and dense algebra on the raw rows."""

import copy

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from builders import numpy

import botorch_crs as crs
from botorch_crs.models.gp.mixed_kernel import context_kernel
from botorch_crs.models.interop.kernel_modules import factor_module

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOISE = 0.04


def contexts(rng, size):
    region = rng.choice(["north", "east", "south"], size)
    return pd.DataFrame(
        {"region": region, "rate": rng.random(size), "spend": 10 ** (4 * rng.random(size))}
    )


def truth(arm, rows):
    return arm * (rows.rate - 0.5) + np.log10(rows.spend) / 4 + (rows.region == "east") * (1 - arm)


def logged(rng, distinct, rows, **options):
    space = crs.Space.from_population(2, known := contexts(rng, distinct), size=12)
    history = known.iloc[np.arange(rows) % distinct].assign(arm=rng.integers(2, size=rows))
    history["value"] = truth(history.arm, history) + NOISE**0.5 * rng.normal(size=rows)
    study = crs.Study(space, seed=0, **options)
    study.add_frame(history)
    return study, history


def on_raw_rows(exported, inputs, values):
    """A `SingleTaskGP` with the same prior, and a row per observation."""
    scale, values = exported.outcome_transform, torch.tensor(values.to_numpy())[:, None]
    model = SingleTaskGP(
        inputs,
        (values - scale.means) / scale.stdvs,
        torch.full_like(values, NOISE) / scale.stdvs**2,
        covar_module=copy.deepcopy(exported.covar_module),
        input_transform=copy.deepcopy(exported.input_transform),
        outcome_transform=None,
    )
    return lambda x: scale.untransform_posterior(model.eval().posterior(x))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    ("model", "distinct"),
    [("gp", 60), ("shared", 60), pytest.param("gp", 1012, marks=pytest.mark.slow)],
)
def test_the_posterior_is_that_of_a_single_task_gp_on_the_raw_rows(model, distinct):
    rng = np.random.default_rng(0)
    study, history = logged(rng, distinct, 2 * distinct, model=model, noise_variance=NOISE)
    result, space, fitted = study.result(), study.space, study.model
    asked = pd.concat([space.context_frame(), contexts(rng, 5), history[:3]])[space.feature_names]
    mean, variance = result.policy.posterior(asked)
    for arm in range(2):
        rows = history if model == "shared" else history[history.arm == arm]
        inputs, points = space.features_of(rows), space.features_of(asked)
        if model == "shared":
            inputs = torch.cat([torch.tensor(rows[["arm"]].to_numpy()), inputs], -1)
            points = torch.nn.functional.pad(points, (1, 0), value=arm)
        exported = fitted.gp if model == "shared" else fitted.models[arm]
        with torch.no_grad(), gpytorch.settings.max_cholesky_size(10**4):
            expected = on_raw_rows(exported, inputs, rows.value)(points)
        np.testing.assert_allclose(numpy(mean[arm]), numpy(expected.mean[:, 0]), atol=1e-6)
        np.testing.assert_allclose(numpy(variance[arm]), numpy(expected.variance[:, 0]), atol=1e-6)
    np.testing.assert_allclose(
        numpy(fitted.posterior(space.features).mean.T), numpy(result.mean), atol=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"model": "shared"}])
def test_a_long_history_is_merged_into_cells_and_still_gives_the_truth(options, monkeypatch):
    monkeypatch.setattr("botorch_crs.models.gp.per_arm_gp._CELLS", 100)
    monkeypatch.setattr("botorch_crs.models.gp.shared_gp._QUICK_PAIRS", 200)
    rng = np.random.default_rng(1)
    study, history = logged(rng, 3000, 3000, **options)
    count, asked = study.model.statistics.count, contexts(rng, 200)
    assert count.shape == (2, 112) and count.sum(-1).tolist() == np.bincount(history.arm).tolist()
    errors = numpy(study.result().policy.posterior(asked)[0]) - [truth(k, asked) for k in (0, 1)]
    assert np.sqrt(np.mean(errors**2)) < 0.05


@pytest.mark.parametrize("distinct", [8, 40])
def test_history_that_was_paired_elsewhere_is_paired_outside_the_space_too(distinct):
    rng = np.random.default_rng(2)
    days = pd.DataFrame({"context": np.resize(rng.random(distinct), 40), "day": range(40)})
    days["weather"] = 5 * rng.normal(size=40)
    history = pd.concat([days.assign(arm=arm) for arm in (0, 1)])
    history["value"] = history.weather + 0.2 * history.arm + 0.02 * rng.normal(size=80)
    chances = []
    for stream in ("day", None):
        study = crs.Study(crs.Space(2, [0.0, 1.0, 0.5]), common_random_numbers=True)
        study.add_frame(history, stream=stream)
        chances.append(study.result().policy.to_frame([0.5]).iloc[0])
    assert chances[0].arm == 1 and chances[0].pcs > 0.95
    # Where each day has a context of its own, its weather is that context's effect, paired or not.
    assert chances[1].pcs > 0.95 if distinct == 40 else chances[1].pcs < 0.8


@pytest.mark.parametrize("categorical", [[0], [1, 2], [0, 1, 2]])
def test_the_mixed_kernel_is_gpytorchs_and_its_slopes_are_its_differences(categorical):
    generator = torch.Generator().manual_seed(0)
    grid = torch.randint(3, (7, 3), generator=generator).double() / 2
    kernel, index = context_kernel(grid, [0, 1, 2], categorical), torch.arange(7)[None]
    parameters = (kernel.start + torch.rand(len(kernel.start), generator=generator))[None]
    matrix, slopes = kernel.matrix_and_slopes(parameters, index)
    torch.testing.assert_close(matrix[0], factor_module(kernel, parameters[0])(grid).to_dense())
    for slope, step in zip(slopes[0], 1e-6 * torch.eye(slopes.shape[1]).double(), strict=True):
        above, below = (kernel.matrix(parameters + x, index)[0] for x in (step, -step))
        torch.testing.assert_close(slope, (above - below) / 2e-6, atol=1e-7, rtol=0)
