"""Every released name is where it was, and every released call binds as it did.

Later releases may add names and optional arguments.
"""

import importlib
import inspect
import pkgutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from released_cases import FOLDERS, LINES, RULES, noisy_lines, recorded, stopped_baseline

import botorch_crs as crs

APIS = {release: recorded("api", release) for release in FOLDERS}
MODELS = {
    "gp": crs.PerArmGP,
    "shared": crs.SharedGP,
    "independent": crs.IndependentNormal,
    "normal-gamma": crs.NormalGamma,
    "bernoulli": crs.BetaBernoulli,
    "weibull": crs.CensoredWeibull,
}
# What `**options` stood for.
OPTIONS = {
    "botorch_crs:TTTSC": "botorch_crs:Rule",
    "botorch_crs:NormalGamma": "botorch_crs:LikelihoodModel",
    "botorch_crs:BetaBernoulli": "botorch_crs:LikelihoodModel",
    "botorch_crs:CensoredWeibull": "botorch_crs:LikelihoodModel",
}
find = pkgutil.resolve_name


def entries(*parts):
    """The `(release, name)` of everything in these parts of each release's API."""
    found = {(release, name) for release, api in APIS.items() for x in parts for name in api[x]}
    return sorted(found)


def released_parameters(release, name):
    written = APIS[release]["calls"][name]
    listed = inspect.signature(eval(f"lambda {written}: None")).parameters.values()
    parameters = [p for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if name in OPTIONS:
        inherited = released_parameters(release, OPTIONS[name])
        parameters += [p for p in inherited if p.kind is p.KEYWORD_ONLY]
    return parameters


def current_parameters(function):
    """By name. A constructor's `**options` are followed to its base classes."""
    chain = [function]
    if inspect.isclass(function):
        chain += [base.__init__ for base in function.__mro__ if "__init__" in vars(base)]
    found = {}
    for link in chain:
        listed = inspect.signature(link).parameters.values()
        for p in listed:
            named = p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.name != "self"
            if named and link is function:
                found[p.name] = p
            elif named and p.default is not p.empty:
                found.setdefault(p.name, p.replace(kind=p.KEYWORD_ONLY))
        if not any(p.kind is p.VAR_KEYWORD for p in listed):
            break
    return found


def assert_binds_as_released(function, release, name):
    current = current_parameters(function)
    order = list(current)
    for position, old in enumerate(released_parameters(release, name)):
        new = current.pop(old.name, None)
        assert new is not None, f"{name} lost {old.name}"
        assert new.kind is not new.POSITIONAL_ONLY, f"{name}: {old.name}"
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, order.index(old.name)) == (old.kind, position), f"{name}: {old.name}"
        if old.default is not old.empty:
            assert new.default == old.default, f"{name}: {old.name}"
    assert not [p.name for p in current.values() if p.default is p.empty], f"{name} needs more"


@pytest.mark.parametrize(("release", "module"), entries("exports"))
def test_names_are_exported_where_they_were(release, module):
    exports = APIS[release]["exports"]
    imported = importlib.import_module(module)
    for name in exports[module]:
        thing = getattr(imported, name)
        assert name in getattr(imported, "__all__", [name])
        if name in exports["botorch_crs"]:
            assert thing is getattr(crs, name)


# The one call that was released as `(*args, **kwargs)` is made in a test below.
@pytest.mark.parametrize(
    ("release", "name"),
    [(release, x) for release, x in entries("calls") if "*args" not in APIS[release]["calls"][x]],
)
def test_a_released_call_binds_as_it_did(release, name):
    assert_binds_as_released(find(name), release, name)


@pytest.mark.parametrize(("release", "name"), entries("bases"))
def test_a_class_keeps_its_bases_and_their_methods(release, name):
    api = APIS[release]
    for base in api["bases"][name]:
        assert issubclass(find(name), find(base))
        for call in api["calls"]:
            owner, _, method = call.rpartition(".")
            if owner == base:
                assert_binds_as_released(getattr(find(name), method), release, call)


def test_the_bases_from_botorch_and_python():
    assert issubclass(crs.Rule, AcquisitionFunction)
    assert issubclass(crs.GridModel, Model)
    assert issubclass(crs.PerArmGP, ModelListGP)
    assert issubclass(crs.baselines.SamplingError, ValueError)


def test_trial_and_pair_data_unpack_into_their_fields():
    trial = ("number", "arm", "context", "arm_index", "context_index", "seed", "value")
    for kind, fields in [
        (crs.Trial, trial),
        (crs.PairData, ("samples", "mean", "squares", "totals", "prior")),
    ]:
        made = kind(*range(len(fields)))
        assert kind._fields == fields
        assert list(made) == [getattr(made, field) for field in fields] == list(range(len(fields)))
    assert crs.Trial(*range(6)).value is None
    assert len(tuple(crs.Study(LINES, seed=0).ask())) == 7


@cache
def studied(model="gp"):
    study = crs.Study(LINES, model=model, seed=0)
    simulate = {
        "bernoulli": lambda arm, context, rng: float(rng.random() < 0.5),
        "weibull": lambda arm, context, rng: rng.weibull(2),
    }
    study.optimize(simulate.get(model, noisy_lines), budget=27 if model == "weibull" else 18)
    return study


@cache
def population_result():
    """Only a space with a population has every attribute of a result."""
    space = crs.Space.from_bounds(LINES.arms, [[0.0], [1.0]], size=3)
    return crs.Study(space, seed=0).optimize(noisy_lines, budget=18)


def instance(release, name):
    kind = find(name)
    for model, each in MODELS.items():
        if kind is each:
            return studied(model).model
    if kind in (crs.GridModel, crs.LikelihoodModel):
        return studied("bernoulli").model
    if issubclass(kind, crs.Rule):
        return (crs.DSCO if kind is crs.Rule else kind)(studied().model, LINES)
    special = {
        crs.Space: lambda: LINES,
        crs.Study: studied,
        crs.Result: (lambda: studied().result()) if release == "0.1" else population_result,
        crs.Trial: lambda: crs.Study(LINES).ask(),
        crs.PairData: lambda: crs.PairData(*range(5)),
        crs.baselines.SamplingError: stopped_baseline,
        crs.problems.Problem: lambda: kind(LINES, noisy_lines, np.zeros((3, 3))),
        crs.problems.TableProblem: lambda: kind([[0.0], [1.0]], 1.0),
    }
    return special.get(kind, kind)()


@pytest.mark.parametrize(("release", "name"), entries("attributes", "bases"))
def test_an_instance_has_its_attributes(release, name):
    api = APIS[release]
    thing = instance(release, name)
    for owner in [name, *api["bases"].get(name, [])]:
        for attribute in api["attributes"].get(owner, []):
            assert not inspect.ismethod(getattr(thing, attribute)), attribute


def test_the_attributes_that_the_docs_name_in_passing():
    study = studied("independent")
    result, statistics = study.result(), study.model.statistics
    values = study.trials_frame().groupby(["arm_index", "context_index"]).value
    assert (study.seed, study.space.shape, study.model.space.shape) == (0, (3, 3), (3, 3))
    assert statistics.count.flatten().tolist() == values.count().tolist()
    assert statistics.mean.flatten().tolist() == pytest.approx(values.mean().tolist())
    squares = values.var(ddof=0) * values.count()
    assert statistics.squares.flatten().tolist() == pytest.approx(squares.tolist())
    assert [x.shape for x in result.policy.posterior([0.0, 1.0])] == [(3, 2), (3, 2)]

    selection = crs.baselines.FDHom(delta=1.0, h=3.0).run(noisy_lines, LINES, seed=5)
    assert (selection.h, selection.seed, selection.unused) == (3.0, 5, 0)
    assert [LINES.arms[index] for index in selection.best_index] == selection.best
    assert tuple(selection.policy.coefficients.shape) == (3, 2)


def test_the_methods_of_a_policy_take_their_arguments_by_name():
    policy = studied().result().policy
    arms = policy(contexts=LINES.contexts)
    assert policy.to_frame(contexts=LINES.contexts).arm.tolist() == arms
    assert [x.shape for x in policy.posterior(contexts=[0.5])] == [(3, 1), (3, 1)]
    tree = policy.rules(max_depth=2)  # Deep enough for three contexts on a line.
    assert tree(LINES.contexts) == arms
    assert tree.expected_loss == pytest.approx(0)


def test_a_trial_has_its_stream_its_size_and_a_short_seed():
    study = crs.Study(LINES, common_random_numbers=True, seed=0)
    first, second = study.ask(2, context=0.5, size=4)
    assert (first.number, first.stream, first.size, first.context_index) == (0, 0, 4, None)
    assert (second.number, second.stream, second.seed) == (1, 0, first.seed)
    assert first.seed32 == first.seed % 2**32
    assert len(tuple(second)) == 7


def test_a_row_of_a_table_of_arms_is_a_tuple_that_answers_to_its_columns():
    space = crs.Space(pd.DataFrame({"drug": ["new", "old"], "dose": [0.5, 1.0]}), [0.0])
    arm = min(trial.arm for trial in crs.Study(space, seed=0).ask(4))
    assert arm == ("new", 0.5)
    assert (arm["drug"], arm.dose) == ("new", 0.5)


def test_the_gps_are_made_of_botorch_models():
    model, x = studied().model, LINES.features
    assert [isinstance(each, SingleTaskGP) for each in model.models] == [True] * 3
    assert isinstance(studied("shared").model.gp, SingleTaskGP)
    before = model.posterior(x).mean
    subset = model.subset_output([2, 0])
    assert isinstance(subset, ModelListGP)
    torch.testing.assert_close(subset.posterior(x).mean, before[:, [2, 0]])
    y = before[:1].detach() + 1
    conditioned = model.condition_on_observations([x[:1]] * 3, y, noise=torch.full_like(y, 0.01))
    assert isinstance(conditioned, ModelListGP)
    assert (conditioned.posterior(x).mean[..., 0, :] > before[0]).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_models_name_means_its_class(name):
    assert isinstance(studied(name).model, MODELS[name])


def test_the_automatic_model():
    assert isinstance(crs.Study(LINES).model, crs.PerArmGP)
    assert isinstance(crs.Study(crs.Space(2, ["a", "b"])).model, crs.IndependentNormal)


@pytest.mark.parametrize("space", [LINES, crs.Space(2, ["a", "b"])], ids=["numbers", "categories"])
def test_the_automatic_model_with_pairing(space):
    assert isinstance(crs.Study(space, common_random_numbers=True).model, crs.SharedGP)


@pytest.mark.parametrize(
    ("name", "rule"), [*RULES.items(), ("doubt-reduction", crs.DoubtReduction)]
)
def test_a_rules_name_means_its_class(name, rule):
    def asked(acquisition):
        # On a GP, because with independent pairs some of the rules coincide.
        space = crs.Space(LINES.arms, [0.0, 0.3, 0.35, 0.45, 1.0])
        study = crs.Study(space, acquisition=acquisition, seed=0)
        study.optimize(noisy_lines, budget=12)
        return [(trial.arm_index, trial.context_index) for trial in study.ask(20)]

    assert asked(name) == asked(rule)
