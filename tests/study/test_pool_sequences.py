"""Random sequences of calls on a priced pool, against a plain record of each item."""

import math
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import botorch_crs as crs

ITEMS = ["p", "q", "r"]
PRICES = [1.0, 4.0, 2.0]


def truth(arm, context, item):
    return math.sin(7 * arm + 3 * context + ITEMS.index(item))


class Calls(RuleBasedStateMachine):
    """A cell is `(arm, context, item)`."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.pending = {}
        self.valued = {}  # By cell, its trial's number.
        self.failures = Counter()
        self.asked = set()
        self.paid = 0.0

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize(retries=st.integers(0, 1), model=st.sampled_from(["shared", "independent"]))
    def start(self, retries, model):
        self.retries = retries
        options = {"items": ITEMS, "retries": retries, "sample_cost": PRICES[:2], "model": model}
        self.study = crs.Study(crs.Space(2, 2), storage=self.folder / "run.db", seed=0, **options)

    def cells(self, trial):
        items = trial.item if trial.size > 1 else [trial.item]
        return [(trial.arm, trial.context, item) for item in items]

    def free(self):
        arms, contexts = self.study.space.shape
        every = {(k, c, item) for k in range(arms) for c in range(contexts) for item in ITEMS}
        under_way = {cell for trial in self.pending.values() for cell in self.cells(trial)}
        return every - under_way - set(self.valued)

    @rule(size=st.integers(1, 2), context=st.sampled_from([None, 0, 1]))
    def ask(self, size, context):
        is_open = {cell for cell in self.free() if self.failures[cell] <= self.retries}
        trials = self.study.ask(2, size=size, context=context)
        cells = [cell for trial in trials for cell in self.cells(trial)]
        assert len(set(cells)) == len(cells) and set(cells) <= is_open
        # A pair that has only ever failed may have been set aside.
        is_for_proof = context is None and self.study.goal.guarantee
        assert (
            trials
            or is_for_proof
            or all(
                any(self.failures[k, c, item] for item in ITEMS)
                for k, c, _ in is_open
                if context in (None, c)
            )
        )
        self.pending |= {trial.number: trial for trial in trials}
        self.asked |= set(self.pending)

    @precondition(lambda self: self.pending)
    @rule(data=st.data(), fails=st.sampled_from([None, None, 0, 1]))
    def tell(self, data, fails):
        trial = self.pending.pop(data.draw(st.sampled_from(sorted(self.pending))))
        values = []
        for place, cell in enumerate(self.cells(trial)):
            values.append(math.nan if place == fails else truth(*cell))
            if place == fails:
                self.failures[cell] += 1
            else:
                self.valued[cell] = trial.number
        self.study.tell(trial, values)
        self.paid += trial.size * PRICES[trial.arm]

    @rule(arm=st.integers(0, 1), context=st.integers(0, 1), item=st.sampled_from(ITEMS))
    def add(self, arm, context, item):
        cell = arm, context, item
        if cell in self.valued:
            with pytest.raises(ValueError, match="has a value already"):
                self.study.add(arm, context, 0.5, stream=item)
        elif cell in self.free():
            self.study.add(arm, context, truth(*cell), stream=item)
            self.valued[cell] = self.study.trials_frame().number.max()
            self.paid += PRICES[arm]

    @precondition(lambda self: self.valued)
    @rule(data=st.data())
    def discard(self, data):
        number = data.draw(st.sampled_from(sorted(self.valued.values())))
        self.study.discard(number)
        for cell in [cell for cell, own in self.valued.items() if own == number]:
            del self.valued[cell]
            self.failures[cell] += number in self.asked

    @precondition(lambda self: self.study.space.shape == (2, 2))
    @rule()
    def extend(self):
        self.study.extend(arms=[2], contexts=[2], sample_cost=PRICES)

    @rule(top=st.integers(1, 2), guarantee=st.sampled_from([None, 1 - 1e-6]))
    def set_goal(self, top, guarantee):
        self.study.set_goal(crs.Goal(top=top, guarantee=guarantee, bounds=(-1, 1)))

    @rule()
    def load(self):
        self.study = crs.Study.load(self.study.storage)

    @invariant()
    def the_result_has_each_item_once(self):
        result = self.study.result()
        counts = Counter((arm, context) for arm, context, _ in self.valued)
        assert result.spent == self.paid and result.counts.sum() == len(self.valued)
        for pair, count in counts.items():
            assert result.counts[pair] == count and (result.variance[pair] == 0) == (count == 3)
            if count == 3:
                mean = sum(truth(*pair, item) for item in ITEMS) / 3
                assert result.mean[pair].item() == pytest.approx(mean, abs=1e-8)
        arms = range(len(result.space.arms))
        for context, top in enumerate(result.top):
            ranking = sorted(arms, key=lambda k: -sum(truth(k, context, x) for x in ITEMS))
            if result.guaranteed[context]:
                assert set(top) == set(ranking[: result.goal.top])
            elif result.goal.guarantee:
                assert any(counts[arm, context] < 3 for arm in arms)


TestCalls = Calls.TestCase
TestCalls.settings = settings(max_examples=10, stateful_step_count=25)
