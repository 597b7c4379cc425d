"""Added observations reach the pair that they belong to, whatever the labels."""

import dataclasses
import datetime as dt
import enum
import io
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_crs as crs


@dataclasses.dataclass
class Plan:
    stock: object


Pair, Summary = namedtuple("Pair", "low high"), namedtuple("Summary", "level width")
Colour = enum.Enum("Colour", {"RED": "r", "BLUE": "b"}, type=str)
LABELS = {
    "tuples": [(1, 5), (2, 0.1 + 0.2), ("a", (1, "b")), (3,)],
    "named tuples": [Pair(1, 2), Pair(2, 1)],
    "dicts": [{"s": 1, "S": [5, 6]}, {"s": 0.1}, {"day": dt.date(2024, 1, 1)}],
    "dataclasses": [Plan(1), Plan([2, 3])],
    "enums": list(Colour),
    "integer enums": list(enum.IntEnum("Size", "SMALL LARGE")),
    "functions": [np.mean, lambda: 0],
    "dates": [dt.date(2024, 2, 29), dt.date(2024, 3, 1)],
    "midnights": pd.date_range("2024-01-01", periods=2),
    "moments": pd.date_range("2024-01-01", periods=3, freq="500ms").to_numpy("M8[ns]"),
    "time zones": pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris"),
    "durations": pd.to_timedelta([1, -2], unit="D").to_numpy("m8[ns]"),
    "Python's times": [dt.timedelta(1), dt.timedelta(0, 90), dt.time(9, 30)],
    "periods": pd.period_range("2024", periods=2, freq="Y"),
    "intervals": [pd.Interval(0, 1), pd.Interval(1, 2.5)],
    "bins": pd.cut([1, 5, 9], 3),
    "booleans": [True, False],
    "boolean text": ["true", "FALSE"],
    "digits": ["007", "1.10", "1e3", "12345678901234567890123"],
    "mixed": [1, "a", 2.5, False, (1, 2), dt.date(2024, 1, 1)],
    "floats": [0.00012345678901234567, 1 / 3, 1e-300, 2**0.5 * 1e20],
    "exact numbers": [Decimal("1.10"), Fraction(1, 3)],
    "large integers": [2**62, 2**62 + 1, "other"],
    "awkward text": ['a,"b"', "line\nbreak", " padded ", "(1, 2)"],
    "a text table": pd.DataFrame({"id": ["007", "NA"], "day": pd.date_range("2024", periods=2)}),
    "numbered columns": pd.DataFrame([[1, 0.1], [2, 0.7]]),
    "clashing columns": pd.DataFrame({"index": [5, 6], "value": [1, 2], "arm": [True, False]}),
}
# A CSV file loses the difference between these, or between one of them and a blank.
LOOK_ALIKES = [["007", "7"], ["NA", "None", "", "EU"], [1, "1"], [0.3, 0.1 + 0.2, 1.0], ["NA", "a"]]


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), **options)


def added(space, frame):
    study = crs.Study(space, model="independent")
    study.add_frame(frame)
    return study.trials_frame()[["arm_index", "context_index", "value"]].to_numpy().tolist()


def assert_trials_come_back(space, **options):
    study, expected = crs.Study(space, model="independent", initial=1, seed=0), []
    for trial in study.ask(int(space.feasible.sum()) + 1)[:-1]:
        study.tell(trial, trial.number / 4)
        expected.append([trial.arm_index, trial.context_index, trial.number / 4])
    assert added(space, through_csv(study.trials_frame(), **options)) == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", [*LABELS.values(), *LOOK_ALIKES], ids=[*LABELS, *"abcde"])
def test_trials_come_back_from_csv(labels):
    assert_trials_come_back(crs.Space(labels, labels))
    assert_trials_come_back(crs.Space(labels, labels), dtype=str, keep_default_na=False)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_a_baselines_samples_come_back_from_csv(labels):
    space = crs.Space(labels, labels)

    def simulate(arm, context, rng):
        return 10 * space.arm_index(arm) + space.context_index(context)

    samples = crs.baselines.IZ(1.0, n0=2, h=1.0).run(simulate, space).samples
    rows = added(space, through_csv(samples))
    assert len(rows) == len(samples) and all(10 * k + c == value for k, c, value in rows)


cells = st.one_of(
    st.integers(-(10**20), 10**20),
    st.floats(-1e30, 1e30),
    st.booleans(),
    st.text('019.-eEaN, "(', max_size=4),
    st.dates(),
    st.timedeltas(dt.timedelta(-999), dt.timedelta(999)),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(cells | st.tuples(cells, cells), min_size=1, max_size=4, unique=True))
def test_any_labels_come_back_from_csv(labels):
    assert_trials_come_back(crs.Space(labels, [*labels, "a category"]))


def row(arm):
    return pd.DataFrame({"arm": [arm], "context": [0], "value": [1.0]})


@pytest.mark.parametrize(
    ("arms", "cell", "message"),
    [
        (["007", "7"], 7, "ambiguous"),
        (["NA", "None"], np.nan, "ambiguous"),
        (["1.10", "x"], "1.1", "Unknown"),
        ([10**8, 2 * 10**8], 10**8 + 1, "Unknown"),
        ([dt.date(2024, 1, 2), dt.date(2024, 2, 1)], "01/02/2024", "Unknown"),
        (["a", "b"], np.nan, "Unknown"),
    ],
)
def test_a_doubtful_cell_is_refused(arms, cell, message):
    with pytest.raises(ValueError, match=f"Row 0.*{message}"):
        added(crs.Space(arms, 1), row(cell))


def test_a_blank_is_taken_for_a_label_only_with_a_warning():
    with pytest.warns(UserWarning, match="Row 0.*'NA'.*keep_default_na"):
        assert added(crs.Space(["EU", "NA"], 1), row(np.nan)) == [[1, 0, 1]]


def test_an_empty_row_is_no_observation():
    assert added(crs.Space(["a", "b"], 1), row("b").reindex([0, 1])) == [[1, 0, 1]]


def test_labels_outrank_the_indices_of_another_space():
    study = crs.Study(crs.Space(["a", "b"], 1))
    study.add("a", 0, 1.0)
    assert added(crs.Space(["b", "a"], 1), through_csv(study.trials_frame())) == [[1, 0, 1]]


@pytest.mark.parametrize("last", ["x,0.5,1", "2,?,1", "2,0.5,-", '2,0.5,"1,5"'])
def test_the_row_at_fault_is_named(last):
    frame = pd.read_csv(io.StringIO(f"arm,context,value\n2,0.5,4.25\n3,1,\n{last}\n"))
    with pytest.raises((TypeError, ValueError), match="Row 2 "):
        added(crs.Space([2, 3], [0.5, 1.0]), frame)


@pytest.mark.parametrize("wrap", [float, lambda x: ("a", x), lambda x: {"rate": x}, Plan])
def test_arms_match_up_to_rounding(wrap):
    space = crs.Space([wrap(x) for x in np.linspace(0, 1, 11).tolist()], 1)
    assert space.arm_index(wrap(0.3)) == space.arm_index(wrap(np.float32(0.3))) == 3
    with pytest.raises(ValueError, match="Unknown arm"):
        space.arm_index(wrap(0.3001))


def test_a_row_of_an_arms_table_goes_by_name():
    space = crs.Space(pd.DataFrame({"low": [1, 2], "high": [2, 1]}), 1)
    assert space.arm_index(pd.Series({"high": 1, "low": 2})) == 1


def test_dict_arms_reach_the_simulator_whole_and_are_stored(tmp_path):
    arms, path = [{"s": 1, "S": 5}, {"s": 2, "S": 8}], tmp_path / "run.db"
    study = crs.Study(crs.Space(arms, 1), storage=path)
    assert study.optimize(lambda arm, *_: arm["S"], 6).best == [arms[1]]
    assert crs.baselines.IZ(1.0).run(lambda arm, *_: arm.pop("S"), study.space).best == [arms[1]]
    assert crs.Study.load(path).space.arms == arms == [{"s": 1, "S": 5}, {"s": 2, "S": 8}]


SUMMARY = pd.Series({"mean": 5.6, "sem": 0.1})


@pytest.mark.parametrize(
    "value",
    [
        SUMMARY,
        SUMMARY.to_frame(),
        SUMMARY.to_frame().T,
        SUMMARY.add_prefix("cost_"),
        [Summary(5, 1)],
    ],
)
def test_a_summary_is_not_several_observations(value):
    study = crs.Study(crs.Space(2, 1))
    with pytest.raises(ValueError, match="not replications"):
        study.add(0, 0, value)
    with pytest.raises(ValueError, match="2 elements"):
        study.tell(study.ask(), value)
    with pytest.raises(ValueError, match="not replications"):
        crs.baselines.IZ(1.0, n0=2).run(lambda *_: value, study.space, vectorized=True)


def test_replications_may_have_labels():
    study = crs.Study(crs.Space(2, 1))
    study.add(0, 0, pd.Series({"run 1": 1.0, "run 2": 2.0}))
    with pytest.warns(UserWarning, match="each is taken as a replication"):
        study.add(0, 0, pd.Series({"Monday": 3.0, "Friday": 4.0}))
    assert study.trials_frame().value.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("stored", "other"),
    [
        (Plan(1), Plan(7)),
        (Plan("x" * 300 + "a"), Plan("x" * 300 + "b")),
        (Pair(1, 2), Pair(2, 1)),
        (Colour.RED, Colour.BLUE),
        (np.mean, np.median),
    ],
)
def test_load_refuses_labels_that_differ(stored, other, tmp_path):
    path = tmp_path / "run.db"
    crs.Study(crs.Space(["a", stored], 1), storage=path).add(stored, 0, 1.0)
    with pytest.raises(ValueError, match="space has arms"):
        crs.Study.load(path, space=crs.Space(["a", other], 1))
    for same in (stored, repr(stored)):
        loaded = crs.Study.load(path, space=crs.Space(["a", same], 1))
        assert loaded.result().counts.tolist() == [[0], [1]]
