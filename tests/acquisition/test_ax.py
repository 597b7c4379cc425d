"""The recipe of the Ax page, with what users add to it."""

import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from user_models import Data, build

import botorch_crs as crs

PAGE = Path(__file__).parents[2] / "docs" / "ax.md"


def test_the_recipe_goes_on_from_a_file_with_a_tracking_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    setup, answer, _, reload = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    # The new metric comes first among the outputs, and favours the worst arms.
    tracking = 'objective="-cost")\nclient.configure_tracking_metrics(["absence"])'
    setup = setup.replace('objective="-cost")', tracking)
    setup = setup.replace('{"cost": cost}', '{"cost": cost, "absence": -cost}')
    setup = setup.replace("in range(2)", "in range(0)")
    names = {}
    with torch.random.fork_rng(devices=[]):
        exec(setup + answer + reload, names)
        (trial,) = names["client"].get_next_trials(max_trials=1).values()
    assert trial["servers"] in (2, 4, 6)
    assert len(names["strategy"].adapter.outcomes) == 2
    predicted = names["client"].predict([{"servers": 6, "load": 10.0}])[0]["cost"][0]
    assert names["result"].mean[2, 0].item() == pytest.approx(-predicted, rel=0.01)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
class TestInputConstructor:
    construct = staticmethod(get_acqf_input_constructor(crs.IKG))

    @pytest.mark.parametrize(
        ("weights", "training_data"), [([-1.0, 0.0], None), ([1.0, -0.5], "held by Ax")]
    )
    def test_a_second_minus_is_refused(self, weights, training_data):
        data = Data()
        options = {
            "model": build("two outcomes", data).model,
            "space": data.grid,
            "posterior_transform": ScalarizedPosteriorTransform(data.grid.new_tensor(weights)),
            "training_data": training_data,
        }
        assert self.construct(**options, maximize=True)["maximize"]
        with pytest.raises(ValueError, match=r"maximize=False would reverse.*leave maximize out"):
            self.construct(**options, maximize=False)

    def test_a_space_may_be_plain_data(self):
        pairs = {"arms": list("abc"), "contexts": [0.1, 0.9], "weights": [1, 3]}
        rule = crs.IKG(**self.construct(model=build("joint", Data()).model, space=pairs))
        assert rule.space.arms == list("abc")
        assert rule.space.weights.tolist() == [0.25, 0.75]
