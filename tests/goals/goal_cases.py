"""Goals of every kind, studies that have sampled for them, and what is right in plain Python."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import torch

import botorch_crs as crs

ARMS = 4
POINTS = [0.0, 0.5, 1.0]
COST = [1.0, 2.0, 3.0, 4.0]
SIZE = [[2.0, 1.0, 9.0], [1.0, 9.0, 8.0], [9.0, 2.0, 7.0], [3.0, 3.0, 9.0]]


class Limit(NamedTuple):
    """A constraint, stated apart from its text so that the parser is checked too."""

    outcome: str
    side: str
    offset: float
    factor: float = 0.0

    @property
    def text(self):
        of_best = f"{self.factor} * best " if self.factor else ""
        return f"{self.outcome} {self.side} {of_best}{self.offset:+}"

    @property
    def sign(self):
        return 1 if self.side == ">=" else -1


class Case(NamedTuple):
    objective: str = "gain"
    limits: tuple[Limit, ...] = ()
    top: int = 1
    sign: int = 1
    delta: tuple[tuple[str, float], ...] = ()

    @property
    def goal(self):
        return crs.Goal(
            self.objective,
            direction="maximize" if self.sign > 0 else "minimize",
            constraints=[limit.text for limit in self.limits],
            delta=dict(self.delta),
            top=self.top,
            known={"cost": COST, "size": SIZE},
        )

    def delta_of(self, outcome):
        return dict(self.delta).get(outcome, 0.0)


HARM = Limit("harm", "<=", 0.5)
DELTAS = (("gain", 0.05), ("harm", 0.03))
CASES = {
    "at most": Case(limits=(HARM,)),
    "at least": Case(limits=(Limit("harm", ">=", 0.5),), sign=-1, delta=DELTAS),
    "near the best": Case("cost", (Limit("gain", ">=", -0.125, 1.0),), sign=-1),
    "share of the best": Case("harm", (Limit("gain", ">=", 0.0, 0.75),), sign=-1, delta=DELTAS),
    "multiple of the least": Case(limits=(Limit("harm", "<=", 0.0, 1.5),), delta=DELTAS),
    "several": Case(limits=(HARM, Limit("harm", ">=", 0.25), Limit("cost", "<=", 3.0))),
    "limit on the objective": Case(limits=(Limit("gain", "<=", 0.5),)),
    "known objective": Case("cost", (Limit("gain", ">=", 0.5),), sign=-1, delta=DELTAS[:1]),
    "known limit": Case(limits=(Limit("size", "<=", 3.0),)),
    "top": Case(top=2),
    "lowest top": Case(top=3, sign=-1, delta=DELTAS[:1]),
    "top with a limit": Case(limits=(HARM,), top=2, delta=DELTAS),
    "top near the best": Case("harm", (Limit("gain", ">=", -0.25, 1.0),), top=2, sign=-1),
    "out of reach": Case(limits=(Limit("harm", "<=", 0.125),)),
}
SETTINGS = {
    "shared": ("shared", False),
    "gp": ("gp", False),
    "independent": ("independent", False),
    "bernoulli": ("bernoulli", False),
    "paired shared": ("shared", True),
    "paired independent": ("independent", True),
}


def grid(settings=tuple(SETTINGS), per_case=2):
    """Each case with each setting. All but `per_case` settings of a case are slow."""
    return [
        pytest.param(case, setting, marks=[pytest.mark.slow] * is_slow)
        for row, case in enumerate(CASES)
        for column, setting in enumerate(settings)
        for is_slow in [(column - row * per_case) % len(settings) >= per_case]
    ]


def true_means(arm, x):
    return {"gain": 0.3 + 0.1 * arm + 0.1 * x * (2 - arm), "harm": 0.2 + 0.12 * arm + 0.25 * x}


def simulate(arm, x, rng):
    shared = rng.normal(size=2)
    own = rng.normal(size=(ARMS, 2))[arm]
    noise = 0.15 * shared + 0.12 * own
    return {
        name: mean + e for (name, mean), e in zip(true_means(arm, x).items(), noise, strict=True)
    }


def simulate_events(arm, x, rng):
    return {name: float(rng.random() < mean) for name, mean in true_means(arm, x).items()}


def uneven_space(device):
    """One pair is infeasible, and one context has weight 0."""
    feasible = np.ones((ARMS, len(POINTS)), dtype=bool)
    feasible[3, 0] = False
    return crs.Space(ARMS, POINTS, [3, 0, 1], feasible, arm_features=np.arange(ARMS)).to(device)


@functools.cache
def sampled_study(setting, device):
    """It has models of both outcomes, and tests only read it."""
    model, paired = SETTINGS[setting]
    goal = CASES["at most"].goal
    study = crs.Study(
        uneven_space(device),
        goal=goal,
        model=model,
        acquisition="ttts-c" if model == "bernoulli" else "auto",
        common_random_numbers=paired,
        initial=3,
        seed=0,
    )
    study.optimize(simulate_events if model == "bernoulli" else simulate, 45)
    return study


@functools.cache
def result_for(case, setting, device):
    return sampled_study(setting, device).result(goal=CASES[case].goal)


def posterior_draws(result, size):
    """By outcome, `size x K x C` in the user's sign; with another seed than the result's."""
    generator = torch.Generator(result.space.device).manual_seed(1)
    findings = result._findings
    draws = {name: mean.expand(size, -1, -1) for name, mean in result.means.items()}
    for name, belief in findings.beliefs.items():
        draws[name] = findings.models[name].sign * belief.draw(size, generator)
    return draws


def at_most(left, right):
    """As with decimals, where 0.8 − 0.7 is 0.1."""
    return round(left - right, 12) <= 0


class Context:
    """A goal's definition, arm by arm, for the means of one context: a list by outcome."""

    def __init__(self, case, means, feasible):
        self.case = case
        self.means = means
        self.arms = [arm for arm, exists in enumerate(feasible) if exists]

    def merit(self, arm):
        return self.case.sign * self.means[self.case.objective][arm]

    def meets(self, limit, arm, spare):
        means = self.means[limit.outcome]
        best = (max if limit.side == ">=" else min)(means[other] for other in self.arms)
        slack = limit.sign * (means[arm] - limit.factor * best - limit.offset)
        return at_most(spare * self.case.delta_of(limit.outcome), slack)

    def meeting(self, spare=0):
        limits = self.case.limits
        return [arm for arm in self.arms if all(self.meets(x, arm, spare) for x in limits)]

    def select(self):
        return sorted(self.meeting(), key=self.merit, reverse=True)[: self.case.top]

    def is_right(self, chosen):
        case = self.case
        if not set(chosen) <= set(self.meeting(spare=-1)):
            return False
        clear = self.meeting(spare=1)
        if len(chosen) < case.top:
            return set(clear) <= set(chosen)
        if len(clear) < case.top:
            return True
        last = sorted(map(self.merit, clear), reverse=True)[case.top - 1]
        return all(at_most(last - self.merit(arm), case.delta_of(case.objective)) for arm in chosen)

    def regret(self, chosen):
        worst = min(map(self.merit, self.arms))
        padding = [worst] * self.case.top
        due = [*map(self.merit, self.select()), *padding]
        held = [self.merit(arm) for arm in chosen if arm in self.meeting(spare=-1)]
        held = sorted(held + padding, reverse=True)
        return np.mean([max(0, due[place] - held[place]) for place in range(self.case.top)])


def contexts_of(case, means, feasible):
    """A `Context` for each column of `K x C` tables."""
    columns = {name: table.T.tolist() for name, table in means.items()}
    return [
        Context(case, {name: own[context] for name, own in columns.items()}, exists)
        for context, exists in enumerate(feasible.T.tolist())
    ]


def chosen_arms(top):
    """An `m x C` selection as a list of arms per context."""
    return [[arm for arm in arms if arm >= 0] for arms in top.T.tolist()]
