"""How often a guarantee is wrong, where every wrong arm is wrong by only a hair.

A proven claim stays proven. So if any rule, looking at any time, could get a wrong selection proven
from the first rows of a table, then the whole table proves it too. `table_errors` finds those runs.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

import botorch_crs as crs
from botorch_crs.goals.claim_tests import ClaimTests
from botorch_crs.goals.claims import Claims
from botorch_crs.goals.context_proof import Certain, ContextProof
from botorch_crs.goals.judging import NO_ARM, Judge
from botorch_crs.goals.question import Question

HAIR = 1e-6
ROWS = 200
Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]
"""`K x ROWS` values, from the `K x 1` means."""


def independent(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """Normal, with standard deviations from 0.7 to 1.4."""
    spreads = np.geomspace(0.7, 1.4, len(means))[:, None]
    return means + spreads * rng.standard_normal((len(means), ROWS))


def correlated(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """The arms share most of their noise, but not equally."""
    loadings = np.linspace(2, 3, len(means))[:, None]
    return independent(rng, means) + loadings * rng.standard_normal(ROWS)


def rare_loss(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """The first arm is steady. The others are mostly ahead of it, but get 0 in 2% of their runs."""
    lost = rng.random((len(means), ROWS)) < 0.02
    values = np.where(lost, 0.0, means / 0.98)
    values[0] = means[0]
    return values + 0.002 * rng.uniform(-1, 1, values.shape) * (values > 0)


def rare_event(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """0 or 1."""
    return (rng.random((len(means), ROWS)) < means).astype(float)


def skewed(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """Beta distributions with a long left tail, but for the first arm's, which is narrow."""
    sizes = np.where(np.arange(len(means)) == 0, 200.0, 1.0)[:, None]
    return rng.beta(sizes * means, sizes * (1 - means), (len(means), ROWS))


def shuffled(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """A pool of scores from 0 to 1, in which no two arms succeed on quite the same items."""
    scores = np.clip(means * ROWS - np.arange(ROWS), 0, 1)
    pool = np.array([np.roll(own, 30 * arm) for arm, own in enumerate(scores)])
    return pool[:, rng.permutation(ROWS)]


@dataclass(frozen=True)
class Case:
    """A goal, and the means of each simulated outcome. All contexts are alike."""

    goal: crs.Goal
    means: Mapping[str, list[float]]
    draw: Draw
    contexts: int = 2

    @property
    def question(self) -> Question:
        arms = len(next(iter(self.means.values())))
        return Question.of(self.goal, crs.Space(arms, self.contexts))

    def wrong_selections(self) -> Iterator[np.ndarray]:
        """All of them, by the goal's own definition of right."""
        question = self.question
        truth = {name: torch.tensor(own, dtype=torch.float64) for name, own in self.means.items()}
        means = {name: own[:, None] for name, own in truth.items()} | dict(question.known)
        judge = Judge(self.goal, means, question.space.feasible)
        top = self.goal.top
        for size in range(0 if self.goal.constraints else top, top + 1):
            for members in itertools.combinations(range(len(question.space.arms)), size):
                places = torch.tensor([*members, *[NO_ARM] * (top - size)])
                if not judge.is_right(places[:, None].expand(-1, self.contexts)).all():
                    yield np.array(members, dtype=np.intp)


def table_errors(case: Case, runs: int, seed: int, guarantee: float = 0.95) -> np.ndarray:
    """For each run, whether any wrong selection is proven in any context."""
    rng = np.random.default_rng(seed)
    question = case.question
    arms = len(question.space.arms)
    claims = Claims(case.goal, arms, paired=case.draw in (correlated, shuffled))
    certain = Certain.of(question)[0]
    wrong = list(case.wrong_selections())
    pool = ROWS if case.draw is shuffled else math.inf
    means = [np.array(case.means[name])[:, None] for name in case.goal.simulated]

    def errs() -> bool:
        tests = ClaimTests(claims, np.ones(arms, bool), (1 - guarantee) / case.contexts, pool)
        table = np.stack([case.draw(rng, own) for own in means], axis=1)
        for arm, values in enumerate(table):
            tests.extend(arm, values)
        return any(map(ContextProof(tests, certain).proves, wrong))

    return np.array([any(errs() for _ in range(case.contexts)) for _ in range(runs)])


def _behind(best: int, arms: int, delta: float, level: float = 0.0) -> list[float]:
    return [level] * best + [level - delta - HAIR] * (arms - best)


def _normal_cases() -> Iterator[tuple[str, crs.Goal, dict[str, list[float]]]]:
    cost = {"cost": [0, 1, 2, 3]}
    cheapest = crs.Goal(
        "cost", direction="minimize", delta={"y": 0.5}, known=cost, constraints=["y >= 0"]
    )
    yield "Best of 2", crs.Goal(delta=0.5), {"value": _behind(1, 2, 0.5)}
    yield "Best of 5", crs.Goal(delta=0.5), {"value": _behind(1, 5, 0.5)}
    yield "Top 2 of 6", crs.Goal(delta=0.5, top=2), {"value": _behind(2, 6, 0.5)}
    yield "Cheapest within a limit", cheapest, {"y": [-0.5 - HAIR, -0.5 - HAIR, 0.5, 2.0]}
    yield (
        "Cheapest near the best",
        cheapest.replace(constraints=["y >= best - 1"]),
        {"y": [-1.5 - HAIR, -0.5, 0.0, 0.0]},
    )
    yield (
        "Best within a limit",
        crs.Goal("x", constraints=["y <= 0"], delta={"x": 0.5, "y": 0.5}),
        {"x": [0.0, -0.5 - HAIR, -0.5 - HAIR, 2.0], "y": [-0.5, -2.0, -2.0, 0.5 + HAIR]},
    )


NORMAL = {
    f"{label}, {kind}": Case(goal, means, draw)
    for label, goal, means in _normal_cases()
    for kind, draw in {"unpaired": independent, "paired": correlated}.items()
}

_SAFEST = crs.Goal(
    "cost",
    direction="minimize",
    constraints=["event <= 0.03"],
    delta={"event": 0.01},
    known={"cost": [0, 1]},
    bounds={"event": (0, 1)},
)
BOUNDED = {
    "A loss in 2% of runs": Case(
        crs.Goal(delta=0.01, bounds=(0, 1)), {"value": _behind(1, 2, 0.01, 0.95)}, rare_loss, 1
    ),
    "A limit on a rare event": Case(_SAFEST, {"event": [0.04 + HAIR, 0.001]}, rare_event, 1),
    "Skewed scores": Case(
        crs.Goal(delta=0.05, bounds=(0, 1)), {"value": _behind(1, 2, 0.05, 0.95)}, skewed, 1
    ),
    "A pool of 200": Case(
        crs.Goal(delta=0.02, bounds=(0, 1)), {"value": _behind(1, 2, 0.02, 0.7)}, shuffled, 1
    ),
}


class Flatterer(crs.Rule):
    """Knows that the last arm is wrong. Samples the other while it looks good, and the wrong one
    while it looks bad, so that each one's samples end where they mislead most."""

    def scores(self, belief: crs.Belief) -> torch.Tensor:
        truth = belief.mean.new_tensor(TWO_ARMS.means["value"])[:, None]
        luck = (belief.mean - truth) * belief.mean.new_tensor([1, -1])[:, None]
        return luck * belief.count.sqrt() - belief.count / 10


TWO_ARMS = Case(crs.Goal(delta=0.5), {"value": _behind(1, 2, 0.5)}, independent, 1)


def hostile_study_errs(seed: int, guarantee: float = 0.95, *, paired: bool) -> bool:
    """One whole study. Its rule is a `Flatterer`, it tells the values that favour the wrong arm
    at once and holds the others back for two rounds, and it looks after each of its 8 rounds."""
    means = TWO_ARMS.means["value"]
    goal = TWO_ARMS.goal.replace(guarantee=guarantee)
    options = {"model": "independent", "acquisition": Flatterer, "common_random_numbers": paired}
    study = crs.Study(crs.Space(2, 1), delta=0.5, seed=seed, **options)
    due: list[tuple[int, crs.Trial, float]] = []
    for turn in range(8):
        for trial in study.ask(8):
            noise = np.random.default_rng(trial.seed).standard_normal(2)[trial.arm]
            flatters = (noise > 0) == (trial.arm == 1)
            due.append(
                (turn if flatters or not turn else turn + 2, trial, means[trial.arm] + noise)
            )
        for when, trial, value in due:
            if when == turn:
                study.tell(trial, value)
        result = study.result(goal=goal)
        if result.guaranteed[0] and result.best_index[0] == 1:
            return True
    return False


def stop_errors(runs: int, seed: int, *, proves: bool) -> float:
    """The share of whole studies of `TWO_ARMS` that stop as sure, with the wrong arm. Either they
    prove a guarantee of 0.95, or they stop at a posterior PCS of 0.95."""
    delta = 0.15
    problem = crs.problems.TableProblem([[0.0], [-delta - HAIR]], noise_sd=1.0)
    goal = crs.Goal(delta=delta, guarantee=0.95 if proves else None)
    row = crs.benchmark.replicate(
        problem,
        goal=goal,
        model="independent",
        budget=2000,
        replications=runs,
        seed=seed,
        target_pcs=None if proves else 0.95,
        samples_per_step=50 if proves else 1,
    ).iloc[0]
    return row.stopped * (1 - row.stopped_right)
