"""Problems with goals, their scores, and paired batches in which some trials run alone."""

import math

import numpy as np
import pytest
import torch
from builders import numpy
from goal_cases import ARMS, CASES, POINTS, Context, simulate, true_means, uneven_space
from scipy import stats

import botorch_crs as crs
from botorch_crs import baselines, benchmark, problems
from botorch_crs.benchmark.batch import read_experiment
from botorch_crs.benchmark.experiment import Experiment
from botorch_crs.benchmark.world import World
from botorch_crs.observations.observation import NO_STREAM, Observation
from botorch_crs.observations.streams import Streams
from botorch_crs.study.loop import Loop


def small_dosing():
    return problems.Dosing(doses=[20, 40, 60], kidney=[30, 120], ages=[80])


@pytest.fixture
def scored(monkeypatch):
    """The loop of each chunk, when it is scored."""
    loops = []
    score = Experiment._score

    def spy(self, truth, loop, account):
        loops.append(loop)
        return score(self, truth, loop, account)

    monkeypatch.setattr(Experiment, "_score", spy)
    return loops


def true_context(case, x, feasible, position):
    means = {name: [true_means(k, x)[name] for k in range(ARMS)] for name in ("gain", "harm")}
    known = {
        "cost": case.goal.known["cost"],
        "size": [row[position] for row in case.goal.known["size"]],
    }
    return Context(case, means | known, feasible)


@pytest.mark.parametrize(
    "name", ["at least", "near the best", "known limit", "top", "top with a limit"]
)
def test_replicate_scores_by_the_definition(name, scored, device):
    case = CASES[name]
    space = uneven_space(device)
    goal = case.goal.replace(weights=[1, 3, 0])
    problem = problems.Problem(space, simulate, true_means, goal=CASES["at most"].goal)
    options = {"model": "independent", "budget": 30, "replications": 24, "claims": True}
    [row] = benchmark.replicate(problem, goal=goal, seed=0, **options).itertuples()
    confidence = scored[0].findings().confidence
    right = np.zeros((24, 2))
    regret = np.zeros((24, 2))
    for run, c in np.ndindex(right.shape):
        context = true_context(case, POINTS[c], space.feasible[:, c].tolist(), c)
        chosen = [arm for arm in confidence.top[run, :, c].tolist() if arm >= 0]
        right[run, c] = context.is_right(chosen)
        regret[run, c] = context.regret(chosen)
    weights = [0.25, 0.75]
    assert 0 < right.mean() < 1
    assert row.pcs_mean == pytest.approx(right.mean(0) @ weights)
    assert row.pcs_worst == pytest.approx(right.mean(0).min())
    assert row.pcs_joint == pytest.approx(right.all(1).mean())
    assert row.regret == pytest.approx(regret.mean(0) @ weights)
    assert row.claimed_pcs_mean == pytest.approx(numpy(confidence.each)[:, :2].mean(0) @ weights)


@pytest.mark.parametrize("name", ["known objective", "top with a limit"])
def test_the_policy_is_scored_on_the_population(name, scored, device):
    case = CASES[name]
    goal = case.goal.replace(known={"cost": case.goal.known["cost"]})
    members = np.linspace(0.01, 0.98, 12)
    space = crs.Space.from_population(ARMS, members, size=3).to(device)
    problem = problems.Problem(space, simulate, true_means, goal=goal)
    options = {"model": "gp", "budget": 26, "initial": 2, "replications": 3, "claims": True}
    [row] = benchmark.replicate(problem, seed=0, **options).itertuples()
    tops = scored[0].findings().policy.top_at(space.features_of(members)).mT.tolist()
    contexts = [true_context(case, x, [True] * ARMS, 0) for x in members]
    judged = [
        (context, [arm for arm in places if arm >= 0])
        for top in tops
        for context, places in zip(contexts, top, strict=True)
    ]
    assert row.pcs_population == pytest.approx(np.mean([x.is_right(arms) for x, arms in judged]))
    assert row.regret_population == pytest.approx(np.mean([x.regret(arms) for x, arms in judged]))
    assert 0 < row.claimed_pcs_population < 1


def test_a_plain_goal_scores_as_direction_and_delta():
    problem = problems.TableProblem([[0.0, 1.0], [0.3, 0.0], [1.0, 0.1]], noise_sd=1.0)
    options = {"model": "independent", "budget": 30, "replications": 40, "seed": 0, "claims": True}
    question = {"direction": "minimize", "delta": 0.2}
    expected = benchmark.replicate(problem, **question, **options)
    assert benchmark.replicate(problem, goal=crs.Goal(**question), **options).equals(expected)


def test_direction_and_delta_amend_a_problems_goal():
    experiment = read_experiment(small_dosing(), {"direction": "minimize", "delta": 1}, budget=20)
    assert experiment.question.goal == crs.Goal(
        "benefit",
        direction="minimize",
        constraints="toxicity <= 6",
        delta={"benefit": 1, "toxicity": 0.05},
    )


def test_compare_is_replicate_for_each_method():
    problem = problems.TableProblem(np.arange(8.0).reshape(4, 2) / 4, noise_sd=1.0)
    options = {"goal": crs.Goal(top=2), "model": "independent", "budget": 24, "replications": 20}
    table = benchmark.compare(problem, ["equal", "dsco", "ttts-c", "auto"], seed=0, **options)
    for row in table.itertuples():
        alone = benchmark.replicate(problem, acquisition=row.method, seed=0, **options)
        assert row.regret == alone.regret[0]
    assert table.regret.nunique() > 1


@pytest.mark.parametrize(
    ("methods", "arguments", "message"),
    [
        ([baselines.KN(delta=1.0)], {}, r"methods\['KN'\] selects one arm.*such as \"equal\""),
        ([{"goal": crs.Goal("benefit")}], {}, "sets goal.*give it to `compare`"),
        (["equal"], {"goal": crs.Goal("benfit")}, "names the outcome 'benfit'.*'benefit'"),
        (["equal"], {"goal": crs.Goal("benefit"), "delta": 1}, "delta=1 is given beside a goal"),
        (["equal"], {"noise_variance": "known"}, "Dosing does not know its noise"),
    ],
)
def test_what_compare_refuses(methods, arguments, message):
    with pytest.raises(ValueError, match=message):
        benchmark.compare(small_dosing(), methods, budget=30, replications=2, **arguments)


def test_runs_stop_at_a_target_that_their_own_claims_reach(scored):
    options = {"model": "independent", "budget": 300, "replications": 4, "claims": True}
    goal = small_dosing().goal.replace(delta={"benefit": 0.5, "toxicity": 0.3})
    table = benchmark.replicate(small_dosing(), goal=goal, target_pcs=0.8, seed=0, **options)
    assert table.stopped[0] == 1
    assert table.used[0] < 300
    assert table.claimed_pcs_mean[0] >= 0.8


def test_dosing_has_the_means_that_it_claims_and_one_law_for_both_ways_to_sample(device):
    problem = small_dosing()
    size = 20_000
    world = World(problem, 0, range(1), device)
    for arm, context in np.ndindex(problem.space.shape):
        labels = problem.space.arms[arm], problem.space.contexts[context]
        simulated = problem.simulate(*labels, np.random.default_rng([arm, context]), size)
        index = tuple(torch.tensor([x], device=device) for x in (0, arm, context))
        batched = {name: numpy(x[:, 0]) for name, x in world.sample_all(index, size).items()}
        for name, means in problem.outcome_means.items():
            for values in (simulated[name], batched[name]):
                assert abs(values.mean() - means[arm, context]) < 4 * stats.sem(values)
            assert stats.ks_2samp(simulated[name], batched[name]).pvalue > 1e-4
        first, second = (np.corrcoef(list(x.values()))[0, 1] for x in (simulated, batched))
        assert first == pytest.approx(second, abs=4 * math.sqrt(2 / size))


def test_dosing_has_contexts_of_every_kind():
    means = problems.Dosing().outcome_means
    meets = means["toxicity"] <= 6
    peak_meets = meets.gather(0, means["benefit"].argmax(0, keepdim=True))[0]
    assert peak_meets.any()
    assert (meets.any(0) & ~peak_meets).any()
    assert not meets.any(0).all()


class Keys(problems.Problem):
    """Its outcome is the key of its random numbers."""

    def outcomes(self, instances, index, keys):
        return keys


def test_a_sample_that_runs_alone_shares_no_key_and_uses_no_stream_up(device):
    problem = Keys(crs.Space(2, 2), simulate, np.zeros((2, 2)))
    world = World(problem, 0, range(2), device, paired=True)

    def keys(arm, context, alone):
        index = (torch.tensor(x, device=device) for x in ([0, 1], [arm] * 2, [context] * 2))
        return world.sample_all(tuple(index), 2, torch.tensor(alone, device=device))["value"]

    first = keys(0, 0, [False, True])
    second = keys(0, 0, [True, False])
    shared = keys(1, 0, [False, False])
    assert shared.equal(torch.stack([first[:, 0], second[:, 1]], -1))
    others = [keys(1, 0, [True, True]), keys(0, 1, [True, True]), keys(0, 1, [False, False])]
    every = torch.cat([first, second, *others])
    assert len(every.unique()) == every.numel()


@pytest.mark.parametrize("size", [1, 3])
def test_a_batch_keeps_the_streams_and_the_belief_of_its_studies(size, device):
    rng = np.random.default_rng(size)
    space = crs.Space(3, 2).to(device)
    options = {"common_random_numbers": True, "noise_variance": None}
    batch = crs.IndependentNormal(space, batch_shape=(2,), **options)
    singles = [crs.IndependentNormal(space, **options) for _ in range(2)]
    luck = rng.normal(size=(2, 2, 40 * size))
    for step in range(45):
        is_initial = step < 18
        arms = np.full(2, step % 3) if is_initial else rng.integers(3, size=2)
        contexts = np.full(2, step // 3 % 2) if is_initial else rng.integers(2, size=2)
        streams = []
        values = []
        for study, model in enumerate(singles):
            arm, context = int(arms[study]), int(contexts[study])
            alone = not is_initial and rng.random() < 0.5
            start = model.next_stream(arm, context)
            shared = rng.normal(size=size) if alone else luck[study, context, start : start + size]
            values.append(arm + shared + 0.3 * rng.normal(size=size))
            streams.append(NO_STREAM if alone else start)
            model.record(Observation(arm, context, tuple(values[-1]), None if alone else start))
        fields = arms, contexts, np.transpose(values), streams
        batch.record(Observation(*(torch.tensor(x, device=device) for x in fields)))
        for study, model in enumerate(singles * (step >= 17)):
            assert batch.streams.position[study].equal(model.streams.position)
            assert numpy(batch.belief.mean[study]) == pytest.approx(numpy(model.belief.mean))
            assert numpy(batch.belief.variance[study]) == pytest.approx(
                numpy(model.belief.variance)
            )


def test_a_row_that_runs_alone_is_joined_by_no_other_arm(device):
    streams = Streams((1, 2, 1), device)
    for arm, value, stream in [(0, 1.0, NO_STREAM), (1, 2.0, 0), (0, 3.0, NO_STREAM), (0, 4.0, 0)]:
        fields = [arm], [0], [[value]], [stream]
        streams.add(Observation(*(torch.from_numpy(np.array(x)).to(device) for x in fields)))
    assert streams.values[0].nan_to_num().tolist() == [[1, 0], [4, 2], [3, 0]]
    assert streams.position.flatten().tolist() == [1, 1]


class SharedLuck(problems.Problem):
    """Arms on one stream have all but the same harm, so a row shows whether they shared it."""

    def __init__(self, gain, harm):
        goal = crs.Goal("gain", constraints="harm <= 0")
        super().__init__(crs.Space(3, 1), None, {"gain": gain, "harm": harm}, goal=goal)

    def simulate(self, arm, context, rng):
        noise = rng.normal(size=2) + 0.01 * rng.normal(size=(3, 2))[arm]
        means = self.outcome_means
        return {name: means[name][arm, 0].item() + e for name, e in zip(means, noise, strict=True)}


LEVEL_IN_DOUBT = SharedLuck([[0], [5], [10]], [[-9], [-9], [0]])
DIFFERENCE_IN_DOUBT = SharedLuck([[0], [5], [5]], [[-9], [-9], [-9]])
PAIRED = {"model": "independent", "common_random_numbers": True, "initial": 4, "seed": 0}


@pytest.mark.parametrize(
    ("problem", "alone"), [(LEVEL_IN_DOUBT, True), (DIFFERENCE_IN_DOUBT, False)]
)
def test_a_paired_trial_runs_alone_just_if_a_level_is_most_in_doubt(problem, alone, scored):
    study = crs.Study(problem.space, goal=problem.goal, **PAIRED)
    study.optimize(problem.simulate, 32)
    trials = study.trials_frame()
    assert trials.seed[:12].nunique() == 4
    assert trials.seed[12:].is_unique == alone

    benchmark.replicate(problem, budget=32, replications=3, **PAIRED)
    streams = scored[0].models.by_name["harm"].streams
    assert streams.position.sum((-2, -1)).tolist() == [12 if alone else 32] * 3
    luck = numpy(streams.values - problem.outcome_means["harm"].T)
    joined = luck[np.isfinite(luck).sum(-1) > 1]
    assert (np.nanmax(joined, -1) - np.nanmin(joined, -1)).max() < 0.1


@pytest.mark.slow
def test_running_alone_learns_a_level_that_streams_would_only_repeat(monkeypatch):
    """All arms are near the limit. Each run on another's stream would repeat its luck."""
    problem = SharedLuck([[0], [5], [10]], [[0.05], [0.05], [0.05]])

    def variance_of_harm():
        study = crs.Study(problem.space, goal=problem.goal, **PAIRED)
        result = study.optimize(problem.simulate, 72)
        return study.trials_frame().seed.nunique(), result.variances["harm"].max()

    draws, variance = variance_of_harm()
    monkeypatch.setattr(Loop, "runs_alone", lambda *_: False)
    draws_on_streams, variance_on_streams = variance_of_harm()
    assert draws == 4 + 60
    assert draws_on_streams < draws
    assert variance < variance_on_streams


def test_a_goal_of_levels_alone_shares_no_stream_at_all(scored):
    goal = crs.Goal("cost", constraints="harm <= 0", known={"cost": [1, 2, 3]})
    study = crs.Study(LEVEL_IN_DOUBT.space, goal=goal, **PAIRED)
    study.optimize(LEVEL_IN_DOUBT.simulate, 20)
    assert study.trials_frame().seed.is_unique
    benchmark.replicate(LEVEL_IN_DOUBT, goal=goal, budget=20, replications=2, **PAIRED)
    streams = scored[0].model.streams
    assert not streams.position.any()
    assert (streams.values.isfinite().sum(-1) == 1).all()
    for run in numpy(streams.values):
        first, second = (own[np.isfinite(own)][:4] for own in run.T[:2])
        assert abs(first - second).max() > 0.1  # On shared seeds they would all but agree.
