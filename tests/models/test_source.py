"""A rule on one of our models, with another space than the model's own."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from builders import belief_of, own_model, random_data, random_space

import botorch_crs as crs


def assert_agree(belief, expected, contexts):
    for name in ("mean", "variance", "count", "noise"):
        torch.testing.assert_close(getattr(belief, name), getattr(expected, name)[:, contexts])


@pytest.fixture
def model(device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device)
    return own_model("gp", space, random_data(rng, space), maximize=False)


@pytest.mark.parametrize("contexts", [[4, 3, 2, 1, 0], [3, 0]])
def test_other_contexts_follow_the_model_and_count_its_samples(contexts, model):
    current = belief_of(model, model.space.features[contexts])
    for step in range(12):
        assert_agree(current(), model.belief, contexts)
        model.observe(step % 4, 3, 50.0 + step)
    model.refit()
    assert_agree(current(), model.belief, contexts)


def test_exported_gps_count_samples_and_not_rows(model):
    belief = belief_of(ModelListGP(*model.models), model.space)()
    belief.mean.neg_()
    assert_agree(belief, model.belief, slice(None))


@pytest.mark.parametrize(
    ("own", "given", "name"),
    [
        ((["a", "b"], [0.0, 1.0]), (["b", "a"], [0.0, 1.0]), "arms"),
        ((2, ["x", "y"]), (2, ["y", "x"]), "contexts"),
        ((2, ["x", "y"]), (2, ["y", "z"]), "contexts"),
        (
            (2, pd.DataFrame({"x": [0, 1], "y": [0, 1]})),
            (2, pd.DataFrame({"y": [0, 1], "x": [0, 1]})),
            "columns",
        ),
    ],
)
def test_labels_in_another_order_are_refused(own, given, name):
    with pytest.raises(ValueError, match=f"space has the {name}.*model's order"):
        crs.DSCO(crs.IndependentNormal(crs.Space(*own)), crs.Space(*given))
