"""Random calls with named outcomes and goals, against a plain list of what was told."""

import copy
import math
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import pytest
from sheets import RETURNS, add_quietly
from tiers import slow_but

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore:.*look like a repeat")

NAMES = ["gain", "wait", "state"]
COLUMNS = {"gain": "gain", "wait": "wait", "state": "outcome_state"}


def goals(arms):
    """Each with the outcomes that it needs simulated."""
    known = {"cost": list(range(arms))}
    return [
        (crs.Goal("gain", constraints=["wait <= 0"]), {"gain", "wait"}),
        (crs.Goal("cost", constraints=["wait >= 0"], known=known), {"wait"}),
        (crs.Goal("state", direction="minimize", top=2), {"state"}),
        (crs.Goal("wait", constraints=["gain >= best - 1"], delta=0.1), {"wait", "gain"}),
        (crs.Goal("wait", guarantee=0.9, bounds=(-9, 9)), {"wait"}),
        (crs.Goal("cost", constraints=["gain >= 0"], known=known, guarantee=0.9), {"gain"}),
    ]


@dataclass
class Told:
    arm: int
    context: int
    size: int = 1
    state: str = "pending"
    values: dict = field(default_factory=dict)


class Calls:
    """`twin` gets the same calls as `study`, but is never stored."""

    def __init__(self, seed, paired, folder):
        self.rng = np.random.default_rng(seed)
        self.folder = folder
        self.paired = paired
        self.shape = [2, 2]
        self.goal, self.needed = self.pick(goals(2))
        options = {"model": "independent", "initial": 1, "common_random_numbers": paired}
        self.study, self.twin = (
            crs.Study(crs.Space(2, [0.0, 1.0]), goal=self.goal, seed=seed, **options)
            for _ in range(2)
        )
        self.trials = []
        self.exports = []
        self.add(NAMES)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def both(self, call):
        return call(self.study), call(self.twin)

    def numbers(self, state):
        return [number for number, trial in enumerate(self.trials) if trial.state == state]

    def outcomes(self, size, names=None):
        """Those that are needed and perhaps others, in any order, of which some have failed."""
        names = names or [x for x in NAMES if x in self.needed or self.rng.random() < 0.7]
        values = self.rng.normal(size=(len(names), size))
        values[self.rng.random(values.shape) < 0.15] = math.nan
        return dict(zip(self.rng.permutation(names).tolist(), values.tolist(), strict=True))

    def ask(self):
        options = {"size": self.pick([1, 1, 2]), "context": self.pick([None, None, 1.0])}
        trials, same = self.both(lambda study: study.ask(2, **options))
        assert repr(trials) == repr(same)
        self.trials += [Told(x.arm_index, x.context_index, x.size) for x in trials]

    def tell(self):
        for number in self.rng.permutation(self.numbers("pending"))[:2].tolist():
            trial = self.trials[number]
            trial.state = "finished"
            trial.values = {} if self.rng.random() < 0.1 else self.outcomes(trial.size)
            for study in (self.study, self.twin):
                study.tell(number, trial.values or math.nan)

    def add(self, names=None):
        arm, context = self.rng.integers(self.shape).tolist()
        values = self.outcomes(1, names)
        stream = len(self.trials) if self.paired and self.rng.random() < 0.5 else None
        self.both(lambda study: study.add(arm, float(context), values, stream))
        self.trials.append(Told(arm, context, 1, "finished", values))

    def set_goal(self):
        self.goal, self.needed = self.pick(goals(self.shape[0]))
        self.both(lambda study: study.set_goal(self.goal))

    def extend(self):
        arms, contexts = self.shape
        if self.rng.random() < 0.5:
            self.both(lambda study: study.extend(contexts=[float(contexts)]))
            self.shape[1] += 1
            return
        known = self.goal.known and {"cost": [arms]}
        self.both(lambda study: study.extend(arms=[arms], known=known))
        self.shape[0] += 1
        self.goal = self.goal.replace(known=known and {"cost": list(range(arms + 1))})

    def discard(self):
        for number in self.rng.permutation(self.numbers("finished"))[:1].tolist():
            for study in (self.study, self.twin):
                study.discard(number)
            self.trials[number].state = "discarded"

    def add_an_own_table(self):
        """It may be from any earlier point."""
        self.exports.append(self.study.trials_frame())
        table = self.pick(list(RETURNS.values()))(self.pick(self.exports))
        self.both(lambda study: add_quietly(study, table))

    def save_and_load(self):
        path = self.folder / "run.db"
        self.study.save(path)
        loaded = crs.Study.load(path)
        # Only some go on in the file, since each write there waits for the disk.
        self.study = loaded if self.rng.random() < 0.3 else copy.deepcopy(loaded)
        with closing(sqlite3.connect(path)) as connection:
            query = "SELECT number, outcome, replication, value FROM outcomes WHERE value NOT NULL"
            rows = sorted(connection.execute(query))
        expected = sorted(
            (number, name, place, value)
            for number in self.numbers("finished")
            for name, own in self.trials[number].values.items()
            for place, value in enumerate(own)
            if not math.isnan(value)
        )
        assert [row[:3] for row in rows] == [row[:3] for row in expected]
        assert [row[3] for row in rows] == pytest.approx([row[3] for row in expected], rel=1e-14)

    def check_the_goals_model(self):
        assert self.study.goal == self.goal
        assert [trial.number for trial in self.study.pending_trials()] == self.numbers("pending")
        self.check_model(self.study.model, self.goal.simulated[0])

    def check_model(self, model, name):
        count = np.zeros(self.shape)
        total = np.zeros(self.shape)
        for number in self.numbers("finished"):
            trial = self.trials[number]
            values = np.array(trial.values.get(name, []))
            count[trial.arm, trial.context] += np.isfinite(values).sum()
            total[trial.arm, trial.context] += np.nansum(values)
        np.testing.assert_array_equal(model.statistics.count, count)
        np.testing.assert_allclose(model.statistics.mean * model.count, total, atol=1e-9)

    def check_every_outcome(self):
        frame = self.study.trials_frame()
        assert frame.equals(self.twin.trials_frame())
        pairs = [[x.arm, x.context] for x in self.trials for _ in range(x.size)]
        assert frame[["arm_index", "context_index"]].to_numpy().tolist() == pairs
        for name, column in COLUMNS.items():
            told = [x.values.get(name, [math.nan] * x.size) for x in self.trials]
            np.testing.assert_array_equal(frame[column], np.concatenate(told))
            self.twin.set_goal(crs.Goal(name))
            self.check_model(self.twin.model, name)


STEPS = [
    *[Calls.ask, Calls.tell] * 3,
    *[Calls.add, Calls.set_goal] * 2,
    *[Calls.extend, Calls.discard, Calls.add_an_own_table, Calls.save_and_load],
]


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("seed", slow_but(range(20), 0, 1))
def test_a_study_holds_what_it_was_told(seed, paired, tmp_path):
    calls = Calls(seed, paired, tmp_path)
    for step in calls.rng.permutation(STEPS * 2):
        step(calls)
        calls.check_the_goals_model()
    calls.save_and_load()
    calls.check_every_outcome()
