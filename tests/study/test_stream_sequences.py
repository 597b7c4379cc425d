"""Random sequences of calls to a paired study, against a plain list of its trials."""

import math
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from sheets import RETURNS, add_quietly

import botorch_crs as crs

pytestmark = pytest.mark.filterwarnings("ignore:.*the pair and stream of an earlier value")


class PairedCalls(RuleBasedStateMachine):
    """Two writers share a file, and `twin` gets all their calls in memory."""

    def __init__(self):
        super().__init__()
        self.folder, self.rng, self.trials = Path(tempfile.mkdtemp()), np.random.default_rng(0), []
        options = {"model": "independent", "common_random_numbers": True, "initial": 1, "seed": 0}
        space, self.path = crs.Space(3, 2), self.folder / "run.db"
        self.twin = crs.Study(space, **options)
        self.writers = [crs.Study(space, storage=self.path, **options), crs.Study.load(self.path)]

    def teardown(self):
        shutil.rmtree(self.folder)

    def pending(self):
        return [number for number, trial in enumerate(self.trials) if trial.values is None]

    def note(self, arm, context, size, label, values=None):
        """A trial takes the first stream of its kind that its arm lacks, or opens one."""
        alike = [t for t in self.trials if (t.context, t.size, t.label) == (context, size, label)]
        free = {t.stream for t in alike} - {t.stream for t in alike if t.arm == arm}
        stream = min(free, default=len(self.trials))
        fields = {"arm": arm, "context": context, "size": size, "label": label, "values": values}
        self.trials.append(SimpleNamespace(stream=stream, **fields))
        return stream

    @rule(n=st.integers(1, 4), size=st.sampled_from([1, 3]))
    def ask(self, n, size):
        trials = self.writers[0].ask(n, size=size)
        assert [trial.number for trial in self.twin.ask(n, size=size)] == [t.number for t in trials]
        assert trials == self.twin.pending_trials()[-n:]
        for trial in trials:
            assert (trial.stream, trial.size) == (self.note(*trial[3:5], size, None), size)

    @precondition(pending)
    @rule(data=st.data(), failing=st.sampled_from([0, 0.4, 1]))
    def tell(self, data, failing):
        number = data.draw(st.sampled_from(self.pending()))
        trial = self.trials[number]
        trial.values = [
            math.nan if self.rng.random() < failing else x for x in self.rng.random(trial.size)
        ]
        for study in (self.writers[0], self.twin):
            study.tell(number, trial.values)

    @rule(arm=st.integers(0, 2), context=st.integers(0, 1), label=st.sampled_from([0, "day"]))
    def add(self, arm, context, label):
        self.note(arm, context, 1, label, [value := self.rng.random()])
        for study in (self.writers[0], self.twin):
            study.add(arm, context, value, stream=label)

    @rule(way=st.sampled_from(list(RETURNS)))
    def add_the_own_table(self, way):
        table = RETURNS[way](self.twin.trials_frame())
        for study in (self.writers[0], self.twin):
            add_quietly(study, table)
        assert len(self.twin.trials_frame()) == sum(trial.size for trial in self.trials)

    @precondition(pending)
    @rule(data=st.data(), way=st.sampled_from(list(RETURNS)))
    def add_a_sheet_of_pending_trials(self, data, way):
        sheet = self.twin.trials_frame().query("state == 'pending'")
        for number in data.draw(st.sets(st.sampled_from(self.pending()))):
            trial = self.trials[number]
            trial.values = self.rng.random(trial.size).round(8).tolist()
            sheet.loc[sheet.number == number, "value"] = trial.values
        for study in (self.writers[0], self.twin):
            add_quietly(study, RETURNS[way](sheet))
        assert [trial.number for trial in self.twin.pending_trials()] == self.pending()

    @rule(load=st.booleans())
    def change_writers(self, load):
        self.writers.reverse()
        if load:
            self.writers[0] = crs.Study.load(self.path)

    @invariant()
    def the_model_has_the_values_side_by_side(self):
        rows = defaultdict(lambda: [math.nan] * 3)
        for trial in self.trials:
            for place, value in enumerate(trial.values or ()):
                if not math.isnan(value):
                    rows[trial.context, trial.stream, place][trial.arm] = float(value)
        streams = self.twin.model.streams
        held = zip(streams.contexts[0].tolist(), streams.values[0].tolist(), strict=True)
        held = [repr((context, row)) for context, row in held if not np.isnan(row).all()]
        assert sorted(held) == sorted(repr((key[0], row)) for key, row in rows.items())

    @rule()
    def the_file_is_the_list(self):
        frame = crs.Study.load(self.path).trials_frame()
        assert frame.stream.tolist() == [t.stream for t in self.trials for _ in range(t.size)]
        values = [x for t in self.trials for x in t.values or [math.nan] * t.size]
        np.testing.assert_array_equal(frame.value, values)
        own = frame.dropna(subset="seed")
        assert own.seed.nunique() == own.stream.nunique() == own.groupby(["seed", "stream"]).ngroups


TestPairedCalls = PairedCalls.TestCase
TestPairedCalls.settings = settings(
    derandomize=True, deadline=None, database=None, max_examples=12, stateful_step_count=30
)
