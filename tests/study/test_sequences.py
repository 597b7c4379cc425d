"""Random sequences of calls, against a plain list of what was told."""

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
)
from sheets import RETURNS, add_quietly

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore:.*look like a repeat")

ARMS, CONTEXTS = ["a", ("b", 1)], [0.0, 0.5, 1.0]
VALUES = st.floats(-1e6, 1e6)


class Calls(RuleBasedStateMachine):
    """`twin` gets the same calls as `study`, but is never stored."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.exports = []
        self.rows = []  # [arm, context, state, value], by number.

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize(stored=st.booleans(), acquisition=st.sampled_from(["dsco", "ttts-c", "equal"]))
    def start(self, stored, acquisition):
        options = {"model": "independent", "acquisition": acquisition, "initial": 1, "seed": 0}
        space, path = crs.Space(ARMS, CONTEXTS), self.folder / "first.db" if stored else None
        self.study, self.twin = (
            crs.Study(space, storage=path, **options),
            crs.Study(space, **options),
        )

    def pending(self):
        return [number for number, row in enumerate(self.rows) if row[2] == "pending"]

    @rule(n=st.integers(1, 4))
    def ask(self, n):
        trials = self.study.ask(n)
        assert trials == self.twin.ask(n) and trials[0].number == len(self.rows)
        self.rows += [[trial.arm, trial.context, "pending", math.nan] for trial in trials]

    @precondition(pending)
    @rule(data=st.data(), value=VALUES)
    def tell(self, data, value):
        number = data.draw(st.sampled_from(self.pending()))
        for study in (self.study, self.twin):
            study.tell(number, value)
        self.rows[number][2:] = "failed" if math.isnan(value) else "complete", value
        with pytest.raises(ValueError, match="already told"):
            self.study.tell(number, 0.0)

    @precondition(pending)
    @rule(data=st.data())
    def fail(self, data):
        self.tell(data, math.nan)

    @rule(
        arm=st.sampled_from(ARMS),
        context=st.sampled_from(CONTEXTS),
        values=st.lists(VALUES | st.just(math.nan), max_size=4),
    )
    def add(self, arm, context, values):
        for study in (self.study, self.twin):
            study.add(arm, context, values)
        self.rows += [[arm, context, "failed" if math.isnan(x) else "complete", x] for x in values]

    @rule(data=st.data(), way=st.sampled_from(list(RETURNS)))
    def add_an_own_table(self, data, way):
        """It may be from any earlier point."""
        self.exports.append(self.study.trials_frame())
        table = RETURNS[way](data.draw(st.sampled_from(self.exports)))
        for study in (self.study, self.twin):
            add_quietly(study, table)

    @precondition(pending)
    @rule(data=st.data(), way=st.sampled_from(list(RETURNS)))
    def add_a_sheet_of_pending_trials(self, data, way):
        sheet = self.study.trials_frame().query("state == 'pending'")
        cells = st.integers(-999, 999).map(lambda x: x / 8) | st.just(math.nan)
        sheet["value"] = [data.draw(cells) for _ in sheet.index]
        self.exports.append(sheet)
        for study in (self.study, self.twin):
            add_quietly(study, RETURNS[way](sheet))
        for number, value in sheet.value.dropna().items():
            self.rows[number][2:] = "complete", value

    @rule(name=st.sampled_from(["first.db", "second.db"]), go_on_there=st.booleans())
    def save(self, name, go_on_there):
        self.study.save(self.folder / name)
        if go_on_there:
            self.study = crs.Study.load(self.folder / name)

    @precondition(lambda self: self.study.storage)
    @rule()
    def load(self):
        self.study = crs.Study.load(self.study.storage)

    @invariant()
    def counts_and_means_are_those_of_the_list(self):
        assert [trial.number for trial in self.study.pending_trials()] == self.pending()
        assert len(self.study.trials_frame()) == len(self.rows)
        statistics = self.study.model.statistics
        for k, c in np.ndindex(2, 3):
            told = [row[3] for row in self.rows if row[:3] == [ARMS[k], CONTEXTS[c], "complete"]]
            assert statistics.count[k, c] == len(told)
            expected = math.fsum(told) / max(1, len(told))
            assert statistics.mean[k, c].item() == pytest.approx(expected, abs=1e-9)

    @rule()
    def the_table_is_the_list(self):
        frame = self.study.trials_frame()
        assert frame[["arm", "context", "state"]].values.tolist() == [x[:3] for x in self.rows]
        np.testing.assert_array_equal(frame.value, [row[3] for row in self.rows])


TestCalls = Calls.TestCase
TestCalls.settings = settings(
    derandomize=True, deadline=None, database=None, max_examples=20, stateful_step_count=30
)
