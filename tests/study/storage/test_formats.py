"""Checksums, what a later release may add, and the migrations from earlier formats."""

import hashlib
import json
import math
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import botorch_crs as crs
from botorch_crs.study.storage import log_tables

VERSION_1 = Path(__file__).with_name("version_1.db")
VERSION_2 = VERSION_1.with_name("version_2.db")
VERSION_3 = VERSION_1.with_name("version_3.db")
WAIT = 'wait "é"'


def sql(path, statement, *parameters):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, parameters).fetchall()


def noise(arm, context, rng):
    return rng.normal()


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "old.db"))


@pytest.fixture
def new(tmp_path):
    study = crs.Study(crs.Space(["a", "b"], ["x", "y"]), seed=0)
    study.add("a", "x", [0.5, math.nan])
    study.optimize(noise, 40)
    study.tell(study.ask(2)[1], math.nan, message="lost")
    study.save(tmp_path / "new.db")
    return tmp_path / "new.db"


def test_a_file_of_version_2_opens_and_goes_on(tmp_path):
    path = shutil.copy(VERSION_1.with_name("version_2.db"), tmp_path)
    study = crs.Study.load(path)
    space, frame = study.space, study.trials_frame()
    assert (space.arms, space.contexts) == (["東京", (2, "b")], [0.5, 1.5, 2.5])
    assert space.weights.tolist() == [0.25, 0.25, 0.5]
    assert (study.direction, study.delta, study.seed) == ("minimize", 0.25, 7)
    assert isinstance(study.model, crs.PerArmGP) and "GPCOCBA" in repr(study)
    assert frame.state.tolist() == ["complete", "failed", *["complete"] * 5, "pending", "failed"]
    assert repr(frame.value.tolist()) == "[-0.0, nan, 0.1, 1e-300, 2.5, 3.0, 4.0, nan, nan]"
    assert frame.arm_index.tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 1]
    assert frame.context_index.tolist() == [0, 0, 1, 2, 0, 1, 2, 0, 1]
    assert frame.seed[:2].isna().all() and frame.seed[[2, 7]].tolist() == [
        12345,
        4933112867482959931,
    ]
    assert frame.message[8] == "Zürich is down"
    study.optimize(noise, 11)
    assert crs.Study.load(path).result().counts.sum() == 9


def test_a_changed_file_of_version_2_opens_and_goes_on(tmp_path):
    """A population of a mixed table, with history, a discarded trial and an extension."""
    path = shutil.copy(VERSION_1.with_name("version_2_changed.db"), tmp_path)
    study = crs.Study.load(path)
    space, frame = study.space, study.trials_frame()
    assert space.features.tolist() == [
        [1.0, 30.0, 1.0, 19754.0],
        [0.0, 2000.0, 1.0, 19783.0],
        [2.0, 7.0, 0.0, 19763.0],
    ]
    assert space.weights.tolist() == pytest.approx([x / 6 for x in [2, 1, 3]])
    assert space.arm_features.tolist() == [[1], [2], [4]]
    assert frame.state.tolist() == ["complete", "discarded", "pending"]
    assert frame.spend.tolist() == [55.5, 55.5, 9.0] and frame.value[:2].tolist() == [1.5, 900.0]
    assert 0 < study.optimize(noise, 25).pcs_population < 1
    assert crs.Study.load(path).model.samples_outside == 2


def test_a_paired_file_of_version_2_opens_and_goes_on(tmp_path):
    path = shutil.copy(VERSION_1.with_name("version_2_paired.db"), tmp_path)
    study = crs.Study.load(path)
    frame = study.trials_frame()
    assert frame.number.tolist() == [0, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert frame.stream.tolist() == [0, 0, 2, 2, 2, 2, 4, 4, 4, 4]
    assert frame.stream_label[:3].tolist() == [("東京", 1), ("東京", 1), None]
    assert repr(frame.value.tolist()) == "[1.0, 2.0, -0.0, nan, 0.1, 3.0, nan, nan, nan, nan]"
    assert frame.state[6:].tolist() == ["failed"] * 2 + ["pending"] * 2
    assert sql(path, "SELECT value, stream, size, details FROM log WHERE position IN (1, 7)") == [
        (1.0, 0, None, '{"stream":{"tuple":["東京",1]}}'),
        ("[-0.0,null]", 2, 2, None),
    ]
    study.optimize(noise, 12)
    assert crs.Study.load(path).result().counts.sum() == 9


def test_a_file_of_version_3_opens_and_goes_on(tmp_path):
    """Named outcomes, one that failed alone, pairing, a discard, an extension and a second goal."""
    path = shutil.copy(VERSION_3, tmp_path)
    study = crs.Study.load(path)
    assert study.space.arms == ["a", "b", "c"]
    assert study.goal == crs.Goal(
        WAIT,
        direction="minimize",
        constraints=["cost <= 25"],
        top=2,
        known={"cost": [10, 20, 30]},
        weights=[1, 3],
    )
    frame = study.trials_frame()
    assert frame.number.tolist() == [0, 1, 2, 2, 3, 4, 5, 6, 7]
    assert "".join(frame.arm) == "abaabbcbb"
    assert frame.context.tolist() == [0, 0, 1, 1, 0, 1, 1, 1, 1]
    assert repr(frame.service.tolist()) == "[0.75, nan, 0.5, nan, nan, 9.0, nan, nan, nan]"
    assert repr(frame[WAIT].tolist()) == "[-0.0, 2.5, 1e-300, 3.0, nan, nan, 1.5, 0.1, nan]"
    assert frame.value.dropna().to_dict() == {5: 4.0, 6: 6.0}
    assert frame.state[[1, 4, 5, 8]].tolist() == ["complete", "failed", "discarded", "pending"]
    assert frame.message[[1, 4]].tolist() == ["The outcome 'service' was NaN.", "Zürich is down"]
    assert frame.stream.dropna().to_dict() == {0: 0, 1: 0, 7: 6, 8: 7}
    assert frame.stream_label[:3].tolist() == ["monday", "monday", None]
    assert frame.seed[8] == 4933112867482959931
    study.optimize(lambda arm, context, rng: {WAIT: rng.normal()}, 20)
    study.set_goal(crs.Goal("service"))
    loaded = crs.Study.load(path)
    assert loaded.result(goal=crs.Goal(WAIT)).counts.sum() == 18
    assert loaded.model.noise_variance.unique().tolist() == [0.25]


def test_version_3_is_still_written_as_its_file_has_it(tmp_path):
    crs.Study.load(shutil.copy(VERSION_3, tmp_path)).save(tmp_path / "again.db")
    for table in ("settings", "log", "head"):
        query = f"SELECT * FROM {table} ORDER BY 1"
        assert sql(tmp_path / "again.db", query) == sql(tmp_path / "version_3.db", query)


def test_the_views_show_named_outcomes(tmp_path):
    path = shutil.copy(VERSION_3, tmp_path)
    assert sql(
        path, "SELECT number, outcome, replication, value FROM outcomes ORDER BY 1, 2, 3"
    ) == [
        (0, "service", 0, 0.75),
        (0, WAIT, 0, 0.0),
        (1, "service", 0, None),
        (1, WAIT, 0, 2.5),
        (2, "service", 0, 0.5),
        (2, "service", 1, None),
        (2, WAIT, 0, pytest.approx(1e-300, rel=1e-14, abs=0)),
        (2, WAIT, 1, 3.0),
        (3, "service", 0, None),
        (5, "value", 0, 6.0),
        (5, WAIT, 0, 1.5),
        (6, WAIT, 0, 0.1),
    ]
    assert sql(path, "SELECT number, told, value FROM trials") == [
        *[(number, number, None) for number in range(4)],
        (4, None, None),
        (5, 5, 6.0),
        (6, 6, None),
        (7, None, None),
    ]


def test_the_view_of_outcomes_shows_unnamed_ones(tmp_path):
    path = shutil.copy(VERSION_1.with_name("version_2_paired.db"), tmp_path)
    rows = sql(path, "SELECT * FROM trials")
    crs.Study.load(path).ask()
    assert sql(path, "SELECT * FROM trials")[:-1] == rows
    assert sql(path, "SELECT DISTINCT outcome FROM outcomes") == [("value",)]
    assert sql(path, "SELECT number, replication, value FROM outcomes WHERE number < 4") == [
        (0, 0, 1.0),
        (1, 0, 2.0),
        (2, 0, 0.0),
        (2, 1, None),
        (3, 0, 0.1),
        (3, 1, 3.0),
    ]


@pytest.mark.parametrize("name", ["1", "2", "2_paired", "2_changed", "3"])
def test_reading_a_file_changes_no_byte(name, tmp_path):
    original = VERSION_1.with_name(f"version_{name}.db")
    path = Path(shutil.copy(original, tmp_path))
    study = crs.Study.load(path)
    study.result(goal=study.goal.replace(delta=0.5))
    study.set_goal(study.goal)
    study.discard([])
    study.save(path)
    with pytest.raises(ValueError, match="names the outcome"):
        study.set_goal(crs.Goal("gain"))
    assert path.read_bytes() == original.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


def flip_bits(path, flips):
    """Load the file with one bit flipped at a time, and count how that ends."""
    sound, rng, ends = crs.Study.load(path), np.random.default_rng(0), Counter()
    content, trials = np.fromfile(path, np.uint8), sound.trials_frame()
    # Most of a small file is empty, so bytes in use and the header are drawn far more often.
    weights = np.where((content > 0) | (np.arange(len(content)) < 120), 1.0, 0.02)
    for byte in rng.choice(len(content), flips, p=weights / weights.sum()):
        flipped = content.copy()
        flipped[byte] ^= 1 << rng.integers(8)
        flipped.tofile(path)
        try:
            study = crs.Study.load(path)
        except ValueError as error:
            assert type(error) is ValueError and str(path) in str(error)
            ends["refused"] += 1
        else:
            same = study.trials_frame().equals(trials) and study._settings() == sound._settings()
            ends["same" if same else "different"] += 1
        assert path.read_bytes() == flipped.tobytes()
    return ends


@pytest.mark.parametrize("flips", [300, pytest.param(4000, marks=pytest.mark.slow)])
def test_no_flipped_bit_gives_other_trials_or_settings(flips, new):
    ends = flip_bits(new, flips)
    assert ends["different"] == 0 and ends["refused"] > flips / 2, ends


@pytest.mark.parametrize("flips", [150, pytest.param(3000, marks=pytest.mark.slow)])
def test_damage_that_is_noticed_in_format_1_is_a_value_error(flips, old):
    ends = flip_bits(old, flips)
    assert ends["refused"] > flips / 3, ends


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE log SET value = value + 1e-12 WHERE position = 8",
        "UPDATE log SET message = 'found' WHERE message = 'lost'",
        "UPDATE log SET position = 1000 WHERE position = 5",
        "DELETE FROM log WHERE position = (SELECT max(position) FROM log)",
        "UPDATE settings SET value = '\"minimize\"' WHERE name = 'direction'",
        "DELETE FROM head",
        "PRAGMA user_version = 1",
    ],
)
def test_an_edit_by_hand_is_damage(change, new):
    sql(new, change)
    with pytest.raises(ValueError, match="damaged"):
        crs.Study.load(new)


def rechain(path):
    """Write the checksums as the documentation of the format defines them."""

    def checksum(previous, data):
        text = json.dumps(data, separators=(",", ":"))
        return hashlib.sha256(previous + text.encode()).digest()[:8]

    last = checksum(b"", sql(path, "SELECT name, value FROM settings ORDER BY name"))
    rows = sql(path, "SELECT * FROM log ORDER BY position")
    with closing(sqlite3.connect(path)) as connection, connection:
        for row in rows:
            last = checksum(last, row[:-1])
            connection.execute("UPDATE log SET checksum = ? WHERE position = ?", (last, row[0]))
        connection.execute("UPDATE head SET length = ?, checksum = ?", (len(rows), last))


def test_the_checksums_are_the_documented_ones(new):
    sql(new, "UPDATE log SET value = 0.25 WHERE position = 1")
    rechain(new)
    assert crs.Study.load(new).trials_frame().value[0] == 0.25


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO log (kind, number, checksum) VALUES ('weighted', 3, '')",
        """UPDATE log SET details = '{"weight":2}' WHERE position = 1""",
        "INSERT INTO settings VALUES ('a later setting', 'true')",
        "PRAGMA user_version = 4",
    ],
)
def test_what_a_later_release_adds_asks_for_an_upgrade(change, new):
    sql(new, change)
    rechain(new)
    with pytest.raises(ValueError, match="newer release; upgrade"):
        crs.Study.load(new)


def with_detail(kind, key, value):
    """SQL that sets a part of the details of the last event of a kind."""
    return (
        f"UPDATE log SET details = json_set(coalesce(details, '{{}}'), '$.{key}', json('{value}')) "
        f"WHERE position = (SELECT max(position) FROM log WHERE kind = '{kind}')"
    )


RESERVED = [
    ("cancelled", "INSERT INTO log (kind, number, checksum) VALUES ('cancelled', 7, '')"),
    ("retries", with_detail("goal", "retries", 2)),
    ("risk", with_detail("goal", "goal.risk", 0.95)),
    ("risk", with_detail("extended", "goal.risk", [0, 1])),
    ("risk", "UPDATE settings SET value = json_set(value, '$.risk', 0.95) WHERE name = 'goal'"),
]


@pytest.mark.parametrize(("name", "change"), RESERVED, ids=[name for name, _ in RESERVED])
def test_what_is_reserved_is_refused_by_name(name, change, tmp_path):
    path = Path(shutil.copy(VERSION_3, tmp_path))
    sql(path, change)
    rechain(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"""['"]{name}['"].*newer release; upgrade"""):
        crs.Study.load(path)
    assert path.read_bytes() == content


def test_a_writer_does_not_pass_over_what_a_later_release_appends(tmp_path):
    path = shutil.copy(VERSION_3, tmp_path)
    study = crs.Study.load(path)
    sql(path, "INSERT INTO log (kind, number, checksum) VALUES ('cancelled', 7, '')")
    rechain(path)
    with pytest.raises(ValueError, match="newer release; upgrade"):
        study.tell(7, {WAIT: 1.0})
    assert [trial.number for trial in study.pending_trials()] == [7]


def test_a_writer_does_not_take_in_a_damaged_event(new):
    study = crs.Study.load(new)
    crs.Study.load(new).add("a", "x", 7.0)
    sql(new, "UPDATE log SET value = 8.0 WHERE value = 7.0")
    with pytest.raises(ValueError, match="damaged"):
        study.ask()
    assert len(study.trials_frame()) == 42


def test_the_documented_query_gives_the_statistics(new):
    page = (Path(__file__).parents[3] / "docs" / "storage-format.md").read_text("utf-8")
    rows = sql(new, page.split("```sql")[1].split("```")[0])
    statistics = crs.Study.load(new).model.statistics
    assert [row[2] for row in rows] == statistics.count.flatten().tolist()
    assert [row[3] for row in rows] == pytest.approx(statistics.mean.flatten().tolist())


def test_the_view_reads_blocks_and_edits(new):
    told = sql(new, "SELECT told FROM trials WHERE number > 2")
    sql(new, "UPDATE log SET size = 3, value = '[1.5,null,2.5]' WHERE number = 0")
    sql(new, "INSERT INTO log (kind, number, checksum) VALUES ('discarded', 2, '')")
    sql(new, "INSERT INTO log (kind, details, checksum) VALUES ('extended', '{}', '')")
    query = "SELECT number, count(value), avg(value) FROM trials GROUP BY 1 LIMIT 3"
    assert sql(new, query) == [(0, 2, 2.0), (1, 0, None), (2, 0, None)]
    assert sql(new, "SELECT told FROM trials WHERE number > 2") == told


def test_the_first_write_migrates_and_the_view_has_the_old_rows(old):
    rows, study = sql(old, "SELECT * FROM trials"), crs.Study.load(old)
    with pytest.raises(ValueError, match="already told"):
        study.tell(0, 1.0)
    study.save(old)
    study.result()
    assert old.read_bytes() == VERSION_1.read_bytes()
    study.ask()
    assert sql(old, "PRAGMA user_version") == [(3,)]
    assert sql(old, "SELECT * FROM trials")[:-1] == rows
    assert_frame_equal(crs.Study.load(old).trials_frame(), study.trials_frame())


def test_writers_that_loaded_format_1_agree_whoever_migrates(old):
    first, second = crs.Study.load(old), crs.Study.load(old)
    trial = first.ask()
    second.tell(trial, 1.0)
    first.tell(10, 2.0)
    assert first.trials_frame().value[[10, trial.number]].tolist() == [2.0, 1.0]
    assert_frame_equal(crs.Study.load(old).trials_frame(), first.trials_frame())


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_migration_that_is_cut_off_leaves_format_1(error, old, monkeypatch):
    study, append = crs.Study.load(old), log_tables.append

    def cut_off(*arguments):
        append(*arguments)
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(log_tables, "append", cut_off)
        study.ask()
    assert old.read_bytes() == VERSION_1.read_bytes()
    assert study.ask().number == 12


def test_the_first_write_to_format_2_keeps_its_rows_and_checksums(tmp_path):
    path = shutil.copy(VERSION_2, tmp_path)
    rows = sql(path, "SELECT * FROM log")
    first, second = crs.Study.load(path), crs.Study.load(path)
    first.add("東京", 0.5, {"value": 1.0, "wait": 2.0})
    assert sql(path, "PRAGMA user_version") == [(3,)]
    second.set_goal(crs.Goal(delta=0.5))
    first.tell(7, 5.0)
    assert sql(path, "SELECT * FROM log")[:-3] == rows
    assert sql(path, "SELECT number, value FROM outcomes WHERE outcome = 'wait'") == [(9, 2.0)]
    loaded = crs.Study.load(path)
    assert loaded.goal == first.goal == crs.Goal(delta=0.5)
    assert_frame_equal(loaded.trials_frame(), first.trials_frame())


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("step", ["replace_views", "append"])
def test_a_migration_that_is_cut_off_leaves_format_2(step, error, tmp_path, monkeypatch):
    path = Path(shutil.copy(VERSION_2, tmp_path))
    study = crs.Study.load(path)
    whole = getattr(log_tables, step)

    def cut_off(*arguments):
        whole(*arguments)
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(log_tables, step, cut_off)
        study.set_goal(crs.Goal(delta=0.5))
    assert path.read_bytes() == VERSION_2.read_bytes()
    assert study.delta == 0.25
    study.tell(7, 5.0)
    assert crs.Study.load(path).trials_frame().value[7] == 5.0
