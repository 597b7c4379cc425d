"""With `meta` as the default device, a tensor made without its input's device fails."""

import functools

import numpy as np
import pytest
import torch
from builders import RULE_NAMES, RULES, random_data, random_space, user_model
from gpytorch.kernels import RBFKernel

import botorch_crs as crs
from botorch_crs import baselines, problems


def both_ways(work):
    expected = work()
    with torch.device("meta"):
        found = work()
    assert found == expected


@pytest.mark.parametrize(
    ("model", "rules"),
    [
        *((model, RULE_NAMES) for model in ("independent", "normal-gamma", "bernoulli")),
        *((model, ["ttts-c", "ikg", "auto"]) for model in ("gp", "shared")),
        *(pytest.param(model, RULE_NAMES, marks=pytest.mark.slow) for model in ("gp", "shared")),
        ("weibull", ["ttts-c"]),
        (functools.partial(crs.PerArmGP, kernel=RBFKernel()), ["auto"]),
    ],
)
def test_studies(model, rules, device, tmp_path):
    def simulate(arm, context, rng):
        return (
            float(rng.random() < 0.3 + 0.2 * arm) if model == "bernoulli" else rng.weibull(2) + arm
        )

    def work():
        space, found = random_space(np.random.default_rng(0), device, 3, 3, uneven=True), []
        for rule in rules:
            study = crs.Study(space, model=model, acquisition=rule, seed=0, delta=0.01)
            result = study.optimize(simulate, 26, batch_size=2)
            found.append(result.counts.tolist())
        study.save(tmp_path / "study.db", overwrite=True)
        loaded = crs.Study.load(tmp_path / "study.db", model=model, device=device)
        posterior = study.model.posterior(space.features, observation_noise=True)
        assert result.mean.device == posterior.mean.device == space.device
        shown = repr(result), repr(result.policy.to_frame([11.0])), study.result("bayes").best
        return found, shown, result.expected_regret, result.contenders, loaded.ask().arm

    both_ways(work)


@pytest.mark.parametrize("model", ["shared", "independent"])
@pytest.mark.parametrize("contexts", [3, [0.0, 0.5, 1.0]])
@pytest.mark.diagonal("model", "contexts")
def test_paired_studies(model, contexts, device):
    def simulate(arm, context, rng, size):
        return arm + rng.normal(size=size) + rng.normal(size=(3, size))[arm]

    def work():
        space = crs.Space(3, contexts).to(device)
        study = crs.Study(space, model=model, common_random_numbers=True, seed=0)
        return repr(study.optimize(simulate, 80, vectorized=True, batch_size=2))

    both_ways(work)


def test_a_guarantee(device):
    goal = crs.Goal("x", constraints=["y <= 1.5"], delta={"x": 0.5, "y": 0.2}, guarantee=0.9)

    def simulate(arm, context, rng):
        return {"x": rng.normal(arm, 0.2), "y": rng.normal(arm, 0.2)}

    def work():
        study = crs.Study(crs.Space(3, 1).to(device), goal=goal, model="independent", seed=0)
        result = study.optimize(simulate, 27)
        assert result.guaranteed.device == result.guaranteed_delta.device == result.mean.device
        return repr(result), study.samples_needed()

    both_ways(work)


@pytest.mark.parametrize("rule", RULES)
def test_a_users_model(rule, device):
    rng = np.random.default_rng(0)
    space = random_space(rng, device, uneven=True)
    model = user_model(space, random_data(rng, space))

    def work():
        acqf = rule(model, space, seed=0)
        candidates = acqf.choices[:3, None].requires_grad_(rule in (crs.IKG, crs.LEVI))
        return acqf.select(3).tolist(), acqf(candidates).tolist()

    both_ways(work)


@pytest.mark.parametrize(
    "problem",
    [
        problems.Branin,
        problems.Staffing,
        problems.Stress,
        pytest.param(problems.Linear, marks=pytest.mark.slow),
        problems.Inventory,
        problems.DSCOExample1,
    ],
)
def test_replication(problem, device):
    options = {"budget": 130, "replications": 50, "initial": 1, "claims": True, "device": device}
    if problem in (problems.Inventory, problems.Staffing):
        options |= {"budget": 70, "initial": None, "replications": 2}
    both_ways(lambda: crs.benchmark.replicate(problem(), seed=0, **options).to_dict())


@pytest.mark.parametrize(
    "procedure", [baselines.IZ, baselines.KN, baselines.FDHom, baselines.FDHet, baselines.RSCC]
)
def test_baselines(procedure, device):
    def work():
        space = crs.Space(2, [0.0, 1.0, 2.0]).to(device)
        found = procedure(delta=1.0, n0=5).run(lambda k, c, rng: k + rng.normal(), space, seed=0)
        return repr(found), found.policy([0.5])

    both_ways(work)


@pytest.mark.parametrize(
    ("model", "rule", "paired"),
    [("shared", "auto", True), ("gp", "ttts-c", False), ("bernoulli", "ttts-c", False)],
)
def test_goals(model, rule, paired, device):
    goal = crs.Goal(
        "gain",
        constraints=["harm <= 0.9", "gain >= 0.5 * best", "cost <= 2"],
        top=2,
        known={"cost": [1, 2, 3]},
        weights=[1, 2, 3],
    )

    def simulate(arm, context, rng):
        values = rng.random(2) + 0.1 * arm
        return dict(
            zip(["gain", "harm"], values > 0.6 if model == "bernoulli" else values, strict=True)
        )

    def work():
        space = random_space(np.random.default_rng(0), device, 3, 3, uneven=True)
        options = {"model": model, "acquisition": rule, "common_random_numbers": paired}
        study = crs.Study(space, goal=goal, seed=0, **options)
        result = study.optimize(simulate, 30, batch_size=2)
        assert result.pcs.device == result.means["cost"].device == space.device
        other = study.result(goal=crs.Goal("harm", direction="minimize", top=2))
        tables = result.policy.to_frame([11.0]), result.validate(simulate, 10, seed=0)
        shown = list(map(repr, [result, other, *tables, result.policy.rules()]))
        return shown, result.expected_regret, result.contenders

    both_ways(work)


@pytest.mark.parametrize(
    "options",
    [{"common_random_numbers": True}, {"goal": crs.Goal("benefit", top=2), "acquisition": "dsco"}],
)
def test_replication_with_a_goal(options, device):
    problem = problems.Dosing(doses=[20, 40, 60], kidney=[30, 120], ages=[80])
    options = options | {"budget": 30, "replications": 2, "claims": True, "device": device}
    both_ways(lambda: crs.benchmark.replicate(problem, seed=0, **options).to_dict())
