"""The PCS under an estimated noise, against Student's t."""

import numpy as np
import pytest
import torch
from builders import numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_crs as crs
from botorch_crs.beliefs.tails import log_student_tail


@given(score=st.floats(-6, 6), degrees=st.floats(3, 1e4))
def test_the_tail_is_students(score, degrees):
    found = log_student_tail(*torch.tensor([score, degrees], dtype=torch.float64)).exp()
    assert found.item() == pytest.approx(stats.t.sf(score, degrees), rel=0.1, abs=0.005)


def two_arms(device, **options):
    rng = np.random.default_rng(0)
    study = crs.Study(crs.Space(2, 5).to(device), seed=0, **options)
    for arm, context in np.ndindex(2, 5):
        values = rng.normal(arm * context / 2, 10 ** rng.uniform(-1, 0.5), 4)
        study.add(arm, context, {"y": values} if "goal" in options else values)
    return study


def test_the_pcs_of_two_arms_is_students_distribution_function(device):
    study = two_arms(device)
    result, belief = study.result(), study.model.belief
    score = abs(numpy(result.mean.diff(dim=0))[0]) / numpy(result.variance.sum(0)) ** 0.5
    degrees = belief.tails.degrees(4.0).item()
    np.testing.assert_allclose(numpy(result.pcs), stats.t.cdf(score, degrees), atol=0.003)
    assert (stats.norm.cdf(score) - numpy(result.pcs)).max() > 0.01
    assert result.pcs_joint == pytest.approx(numpy(result.pcs).prod())


def test_a_known_noise_leaves_the_tails_normal(device):
    result = two_arms(device, noise_variance=1.0).result()
    score = abs(numpy(result.mean.diff(dim=0))[0]) / 0.5**0.5
    np.testing.assert_allclose(numpy(result.pcs), stats.norm.cdf(score), atol=1e-5)


@pytest.mark.parametrize("model", ["independent", "shared"])
def test_a_goal_has_the_tails_of_the_plain_question(model, device):
    """A limit that every arm meets changes nothing."""
    goal = crs.Goal("y", constraints=["price <= 2"], known={"price": [1, 1]})
    plain, limited = (two_arms(device, model=model, goal=x) for x in (crs.Goal("y"), goal))
    np.testing.assert_allclose(numpy(limited.result().pcs), numpy(plain.result().pcs), atol=0.005)
    assert limited.result().pcs_joint == pytest.approx(plain.result().pcs_joint, abs=0.02)


def test_95_percent_intervals_of_differences_cover_nearly_that_often(device):
    rng = np.random.default_rng(0)
    model = crs.IndependentNormal(crs.Space(4, 6).to(device), batch_shape=[400])
    deviation = 10 ** rng.uniform(-0.5, 0.5, (4, 6, 400))
    for _, arm, context in np.ndindex(4, 4, 6):
        pair = (torch.full([400], index, device=device) for index in (arm, context))
        model.observe(*pair, torch.tensor(rng.normal(0, deviation[arm, context]), device=device))
    belief = model.belief
    limit = stats.t.ppf(0.975, numpy(belief.tails.degrees(4.0)))
    scores = belief.mean.diff(dim=1) / (belief.variance[:, 1:] + belief.variance[:, :-1]).sqrt()
    assert 0.92 < np.mean(abs(numpy(scores)) < limit) < 0.98
