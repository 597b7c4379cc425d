"""Random calls on a study with a guarantee, against what its table of trials says should count."""

import copy
import math

import numpy as np
import pytest
from tiers import slow_but

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore:.*(look like a repeat|plainly not normal)")

GOALS = [
    crs.Goal("x", delta=0.1, guarantee=0.9),
    crs.Goal("x", constraints=["y >= best - 0.1"], bounds={"y": (0, 1)}, guarantee=0.8),
    crs.Goal("y", top=2, bounds=(0, 1), guarantee=0.9),
]
WITHOUT = crs.Goal("x", constraints=["y >= 0.5"])  # Some of its paired trials run alone.


def counted(frame, added, arm, context, outcome, paired):
    """NaN for a value that is lost."""
    own = frame[(frame.context_index == context) & ~frame.number.isin(added)]
    if paired:
        streams = sorted(own.stream.dropna().unique())
        trials = [own[(own.stream == x).fillna(False) & (own.arm_index == arm)] for x in streams]
    else:
        trials = [trial for _, trial in own[own.arm_index == arm].groupby("number")]
    values = []
    for trial in trials:
        if trial.empty or (trial.state == "pending").any():
            break
        values += trial[outcome].where(trial.state != "discarded").tolist()
    return values


class Calls:
    """`twin` gets the same calls as `study`, but is neither stored nor looked at."""

    def __init__(self, seed, paired, folder):
        self.rng = np.random.default_rng(seed)
        self.folder = folder
        self.paired = paired
        options = {"model": "independent", "initial": 1, "common_random_numbers": paired}
        self.study, self.twin = (
            crs.Study(crs.Space(3, 2), goal=GOALS[seed % 3], seed=seed, **options) for _ in range(2)
        )
        self.added = []
        self.add()

    def both(self, call):
        return call(self.study), call(self.twin)

    def outcomes(self, arm, size):
        values = self.rng.beta(1 + 2 * arm, 2, (2, size))
        values[self.rng.random(values.shape) < 0.05] = math.nan
        return dict(zip("xy", values.tolist(), strict=True))

    def ask(self):
        options = {"size": self.rng.choice([1, 3]), "context": self.rng.choice([None, None, 1])}
        trials, same = self.both(lambda study: study.ask(5, **options))
        assert repr(trials) == repr(same)

    def tell(self):
        for trial in self.study.pending_trials():
            if self.rng.random() < 0.8:
                values = self.outcomes(trial.arm, trial.size)
                for study in (self.study, self.twin):
                    study.tell(trial.number, values)

    def add(self):
        self.added.append(len(self.study._state.log.trials))
        values = self.outcomes(0, 1)
        self.both(lambda study: study.add(0, 0, values))

    def discard(self):
        frame = self.study.trials_frame()
        numbers = frame.number[frame.state == "complete"].tolist()
        for number in self.rng.permutation(numbers)[:1].tolist():
            for study in (self.study, self.twin):
                study.discard(number)

    def set_goal(self):
        goal = self.rng.choice([*GOALS, WITHOUT])
        self.both(lambda study: study.set_goal(goal))

    def extend(self):
        arms, contexts = self.study.space.shape
        self.both(lambda study: study.extend(arms=[arms], contexts=[contexts]))

    def save_and_load(self):
        self.study.save(self.folder / "run.db")
        self.study = copy.deepcopy(crs.Study.load(self.folder / "run.db"))

    def check_what_counts(self):
        proof = self.study._state.ledger.proof(self.study._loop)
        frame = self.study.trials_frame()
        for context, own in (proof.contexts if proof else {}).items():
            for arm in np.flatnonzero(own.tests.feasible):
                values = own.tests._values[:, arm, : own.tests.rows[arm]]
                for name, found in zip(self.study.goal.simulated, values, strict=True):
                    expected = counted(frame, self.added, arm, context, name, self.paired)
                    np.testing.assert_array_equal(found, expected)


STEPS = [*[Calls.ask, Calls.tell] * 4, Calls.add, Calls.discard, Calls.set_goal]


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("seed", slow_but(range(15), 0))
def test_a_proof_has_the_values_that_count_and_no_others(seed, paired, tmp_path):
    calls = Calls(seed, paired, tmp_path)
    steps = calls.rng.permutation([*STEPS * 3, Calls.extend, Calls.save_and_load])
    for number, step in enumerate(steps):
        step(calls)
        if number % 7 == 6:
            calls.check_what_counts()
    study = calls.study
    found = study.result().guaranteed_delta
    np.testing.assert_allclose(found, calls.twin.result(goal=study.goal).guaranteed_delta)
