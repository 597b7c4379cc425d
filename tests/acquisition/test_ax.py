"""The recipe of the Ax page, with what users add to it."""

import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.datasets import SupervisedDataset
from user_models import Data, build

import botorch_crs as crs

PAGE = Path(__file__).parents[2] / "docs" / "ax.md"


def test_the_recipe_goes_on_from_a_file_with_a_tracking_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    setup, answer, _, reload = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    # The new metric comes first among the outputs, and favours the worst arms.
    setup = setup.replace("\nikg = {", 'client.configure_tracking_metrics(["absence"])\nikg = {')
    setup = setup.replace('{"cost": cost,', '{"absence": -cost, "cost": cost,')
    setup = setup[: setup.index("for index, trial in")]
    names = {}
    made = []
    forward = crs.IKG.forward
    monkeypatch.setattr(crs.IKG, "forward", lambda rule, X: made.append(rule) or forward(rule, X))
    with torch.random.fork_rng(devices=[]):
        exec(setup + answer + reload, names)
        (trial,) = names["client"].get_next_trials(max_trials=1).values()
    assert len(names["strategy"].adapter.outcomes) == 3
    predicted = names["client"].predict([{"heat": 1.0, "time": 3.0, "load": 2.0}])[0]
    for outcome, means in names["result"].means.items():
        assert means[2, 1].item() == pytest.approx(predicted[outcome][0], rel=0.01)

    # The rule that Ax made has Ax's direction and limit, and so asks what the goal asks.
    assert made[-1].result().best == names["result"].best
    assert 1 <= trial["heat"] <= 3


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

    def test_a_goal_names_the_outputs_by_the_training_data(self):
        data = Data()
        model, options, _ = build("two outcomes", data)
        names = {"feature_names": ["k", "c"], "outcome_names": ["a", "b"]}
        dataset = SupervisedDataset(data.rows, data.values.repeat(1, 2), **names)
        goal = {"objective": "b", "direction": "minimize"}
        inputs = self.construct(model, data.grid, goal=goal, training_data=dataset, **options)
        mean = model.posterior(data.with_arms(data.grid)).mean[:, 1].view(3, 4)
        assert torch.equal(crs.IKG(**inputs).result().best_index, mean.argmin(0))

    def test_a_space_may_be_plain_data(self):
        pairs = {"arms": list("abc"), "contexts": [0.1, 0.9], "weights": [1, 3]}
        rule = crs.IKG(**self.construct(model=build("joint", Data()).model, space=pairs))
        assert rule.space.arms == list("abc")
        assert rule.space.weights.tolist() == [0.25, 0.75]
