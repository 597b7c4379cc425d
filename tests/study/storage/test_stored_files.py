"""What a file holds, and what happens to files that are not what they should be."""

import datetime as dt
import enum
import errno
import math
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path, PureWindowsPath
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from pandas.testing import assert_frame_equal, assert_series_equal
from tiers import xfail_on_pandas_2

import botorch_crs as crs
from botorch_crs.study.storage import database

SPACE = crs.Space(["a", "b"], ["x", "y"])
NOON = dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))


def noise(arm, context, rng):
    return rng.normal()


def sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def assert_agrees_with_file(study):
    stored = crs.Study.load(study.storage)
    assert_frame_equal(stored.trials_frame(), study.trials_frame(), check_exact=True)
    assert torch.equal(stored.result().mean, study.result().mean)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture
def study(path):
    study = crs.Study(SPACE, seed=0, storage=path)
    study.optimize(noise, 10)
    return study


CONTEXTS = {
    "count": 3,
    "integers": [1, 2**70, -3],
    "mixed numbers": [1, 2.0, 0.1],
    "text": ["Zürich", "東京", "'); DROP TABLE trials; --", "1", "a\0b", "\udc80", "opaque"],
    "tuples": [(1, 2.5), (2, 0.5)],
    "nested": [("a", (1, "c")), ("b", (True, b"\xff"))],
    "lists": [[1, 2], [3, 4]],
    "array": np.array([[0.1, 2], [3, 4]], dtype=np.float32),
    "text array": np.array([["a", "bb"], ["c", "d"]]),
    "tensor": torch.tensor([[0.1, 2], [3, 4]], device="cpu"),
    "frame": pd.DataFrame({"n": [1, 2], "rate": [0.5, 1.5]}, index=["low", "high"]),
    "integer frame": pd.DataFrame([[1, 2], [3, 4]]),
    "text frame": pd.DataFrame({"city": ["Oslo", "Rome"], "size": [1, 2]}),
    "categorical frame": pd.DataFrame({"city": pd.Categorical(["Oslo", "Rome"])}),
    "dates": [dt.date(2024, 2, 29), NOON, dt.time(9, 30), dt.timedelta(1, 2, 3)],
    "timestamps": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
    "durations": pd.to_timedelta([1, 2], unit="D"),
    "periods": pd.period_range("2024-01", periods=2, freq="M"),
    "intervals": pd.interval_range(0, 2),
    "exact numbers": [Decimal("1.10"), Fraction(1, 3)],
    "others": [frozenset("ab"), Path("a/b"), 1j, range(3), math.inf],
}


@pytest.mark.parametrize("contexts", CONTEXTS.values(), ids=CONTEXTS)
def test_contexts_come_back_as_they_were_given(contexts, path, request):
    if contexts is CONTEXTS["timestamps"]:
        xfail_on_pandas_2(request)
    space = crs.Space(2, contexts)
    study = crs.Study(space, model="independent", initial=1, storage=path)
    asked = study.ask(2 * len(space.contexts))
    loaded = crs.Study.load(path)
    for old, new in zip(asked, loaded.pending_trials(), strict=True):
        assert type(new.context) is type(old.context) and repr(new.context) == repr(old.context)
        if isinstance(old.context, pd.Series):
            assert_series_equal(new.context, old.context, check_exact=True)
        assert loaded.space.context_index(old.context) == old.context_index
    assert loaded.space.has_metric == space.has_metric
    assert loaded.space.feature_names == space.feature_names
    assert torch.equal(loaded.space.features, space.features)
    assert loaded.trials_frame().to_dict() == study.trials_frame().to_dict() | {
        "value": pytest.approx(study.trials_frame().value.to_dict(), nan_ok=True)
    }


def test_numpy_scalars_come_back_as_python_values(path):
    crs.Study(crs.Space([np.int8(1), np.str_("b")], [np.float32(0.5), np.int64(2)]), storage=path)
    space = crs.Study.load(path).space
    assert repr((space.arms, space.contexts)) == "([1, 'b'], [0.5, 2])"


def test_values_keep_their_bits(path):
    values = [-0.0, 5e-324, 0.1 + 0.2, 3.0, -1e150]
    crs.Study(SPACE, storage=path).add("a", "x", values)
    assert crs.Study.load(path).trials_frame().value.values.tobytes() == np.array(values).tobytes()


def test_plain_options_are_stored_and_auto_is_resolved(path):
    prior = {
        "prior_mean": np.array([[1.0, 2], [3, 4]]),
        "prior_variance": torch.ones((), device="cpu"),
    }
    crs.Study(SPACE, model=partial(crs.IndependentNormal, **prior), storage=path)
    assert crs.Study.load(path).result().mean.tolist() == [[1, 2], [3, 4]]
    settings = dict(sql(path, "SELECT * FROM settings"))
    assert settings["automatic"] == '["acquisition"]'
    assert f'"name":"{crs.IndependentNormal.automatic_rule}"' in settings["acquisition"]


def test_load_names_all_that_could_not_be_stored(path):
    class Mine(crs.EqualAllocation):
        pass

    with torch.device("cpu"):
        kernel = RBFKernel()
    arms = list(enum.Enum("Policy", "FIFO LIFO"))
    own = {
        "space": crs.Space(arms, [0.0, 1.0]),
        "model": partial(crs.PerArmGP, kernel=kernel),
        "acquisition": Mine,
    }
    study = crs.Study(**own, storage=path)
    study.add(arms[1], 1.0, 2.5)
    with pytest.raises(ValueError, match=r"FIFO.*kernel.*Mine.*space=\.+, model=\.+, acquisition="):
        crs.Study.load(path)
    with pytest.raises(ValueError, match="same order"):
        crs.Study.load(path, **own | {"space": crs.Space(arms[::-1], [0.0, 1.0])})
    assert_frame_equal(crs.Study.load(path, **own).trials_frame(), study.trials_frame())


def test_another_model_is_fitted_anew_and_checks_the_values(study, path):
    class Counts(crs.IndependentNormal):
        def check_outcome(self, name, value):
            raise ValueError(f"{name} is no count")

    assert crs.Study.load(path, model="shared").optimize(noise, 12).counts.sum() == 12
    assert isinstance(crs.Study.load(path).model, type(study.model))
    with pytest.raises(ValueError, match="stored value is no count"):
        crs.Study.load(path, model=Counts)


@pytest.mark.parametrize(
    "change",
    ["layout = 0, state = 'unreadable'", """state = replace(state, '"centre"', '"other"')"""],
)
def test_hyperparameters_of_another_release_are_only_a_cache(change, path):
    study = crs.Study(SPACE, model="independent", seed=0, storage=path)
    study.optimize(noise, 10)
    sql(path, f"UPDATE checkpoints SET {change}")
    loaded = crs.Study.load(path)
    assert_frame_equal(loaded.trials_frame(), study.trials_frame())
    assert loaded.optimize(noise, 12).counts.sum() == 12


def test_a_file_of_version_1_opens(path):
    shutil.copy(Path(__file__).with_name("version_1.db"), path)
    study = crs.Study.load(path)
    space, frame = study.space, study.trials_frame()
    assert space.arms == ["東京", 2, (0.5, "b"), dt.date(2024, 2, 29)]
    assert [row.to_dict() for row in space.contexts] == [
        {"n": 1, "rate": 0.5},
        {"n": 2, "rate": 1.5},
    ]
    assert space.weights.tolist() == [0.25, 0.75]
    assert space.feasible.tolist() == [[True, True]] * 3 + [[False, True]]
    assert space.arm_features.tolist() == [[0.0], [1.0], [2.0], [3.0]]
    assert (study.direction, study.delta, study.seed) == ("minimize", 0.25, 7)
    assert isinstance(study.model, crs.PerArmGP) and study.model.refit_every == 5
    assert study.model.noise_variance.tolist() == [[1.0, 2.0]] * 4 and "TTTSC" in repr(study)
    assert frame.state.tolist() == ["complete"] * 9 + ["failed", "pending", "complete"]
    np.testing.assert_array_equal(frame.value, [-1.5, 0.1, *range(2, 9), np.nan, np.nan, 11.5])
    assert frame.arm_index.tolist() == [0, 0, 0, 1, 1, 2, 2, 3, 1, 1, 1, 1]
    assert frame.context_index.tolist() == [0, 0, 1, 0, 1, 0, 1, 1, 1, 0, 1, 1]
    assert frame.message[9] == "out of memory" and frame.seed[:2].isna().all()
    assert [trial.seed for trial in study.pending_trials()] == [6719958514813444884]
    assert study.optimize(noise, 14).counts.sum() == 13


def spoil_by_version(path):
    sql(path, "PRAGMA user_version = 4")


def spoil_by_replacing(path):
    path.unlink()
    sql(path, "CREATE TABLE trials (x)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (spoil_by_version, "version 4.*upgrade"),
        (spoil_by_replacing, "not a study"),
        (lambda path: path.write_text("arm,value\n" * 50), "not a study"),
        (lambda path: sql(path, "DELETE FROM log WHERE number = 9"), "damaged"),
        (lambda path: sql(path, "DELETE FROM settings WHERE name = 'delta'"), "damaged"),
        (lambda path: sql(path, "UPDATE log SET value = '1' WHERE number = 3"), "damaged"),
        (lambda path: sql(path, "UPDATE log SET arm_index = -1 WHERE number = 3"), "damaged"),
        *[(partial(os.truncate, length=size), "truncated") for size in (0, 10, 100, 4096, 9000)],
        (lambda path: os.truncate(path, path.stat().st_size - 1), "truncated"),
    ],
)
def test_a_wrong_file_is_refused_and_left_untouched(spoil, message, study, path):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        crs.Study.load(path)
    with pytest.raises(FileExistsError, match=r"Study\.load"):
        crs.Study(SPACE, storage=path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_bad_paths_and_arguments_make_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        crs.Study.load(tmp_path / "run.db")
    with pytest.raises(FileNotFoundError, match="no directory"):
        crs.Study(SPACE, storage=tmp_path / "missing" / "run.db")
    with pytest.raises(IsADirectoryError):
        crs.Study(SPACE).save(tmp_path)
    with pytest.raises(ValueError, match="storage='sqlite"):
        crs.Study(SPACE, storage="sqlite:///run.db")
    with pytest.raises(ValueError, match="delta"):
        crs.Study(SPACE, delta=-1, storage=tmp_path / "run.db")
    assert not list(tmp_path.iterdir())


def test_any_name_works_and_a_change_of_directory_does_not_matter(tmp_path, monkeypatch):
    name = "запуск #1 100%25 ?mode=memory.db"
    monkeypatch.chdir(tmp_path)
    study = crs.Study(SPACE, storage=name)
    monkeypatch.chdir(tmp_path.parent)
    study.add("a", "x", 1.0)
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert_agrees_with_file(study)


def test_save_replaces_only_an_earlier_state_of_the_same_study(path):
    study = crs.Study(SPACE, seed=0)
    trial = study.ask()
    study.save(path)
    study.tell(trial, 1.0)
    study.save(path)
    crs.Study.load(path).add("a", "x", 2.0)
    for other in (study, crs.Study(SPACE, seed=1)):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            other.save(path)
    assert crs.Study.load(path).trials_frame().value.tolist() == [1.0, 2.0]
    study.save(path, overwrite=True)
    assert crs.Study.load(path).trials_frame().value.tolist() == [1.0]


def test_a_save_that_fails_keeps_the_former_file(study, path, monkeypatch):
    copy = path.with_name("copy.db")
    study.save(copy)
    study.add("a", "x", np.arange(5000.0))
    limit_pages(monkeypatch, 10)
    with pytest.raises(OSError, match="full"):
        study.save(copy)
    assert len(crs.Study.load(copy).trials_frame()) == 10
    assert set(path.parent.iterdir()) == {path, copy}


def test_saving_to_its_own_file_keeps_a_study_writing_there(study, path):
    study.save(path)
    study.add("a", "x", 1.0)
    path.unlink()
    with pytest.raises(OSError, match="gone"):
        study.add("a", "x", 2.0)
    study.save(path)
    study.add("a", "x", 3.0)
    assert crs.Study.load(path).trials_frame().value.tolist()[10:] == [1.0, 3.0]


def test_the_journal_of_a_deleted_file_does_not_reach_a_new_one(study, path):
    journal = path.with_name("run.db-journal")
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("PRAGMA cache_size = 1; BEGIN; DELETE FROM log;")
        connection.execute("CREATE TABLE spill AS SELECT zeroblob(200000)")
        hot = journal.read_bytes()
    path.unlink()
    journal.write_bytes(hot)
    crs.Study(crs.Space(5, 5), storage=path).add(4, 4, 1.0)
    assert crs.Study.load(path).trials_frame().value.tolist() == [1.0]


@pytest.mark.parametrize("still_open", [True, False])
def test_the_write_ahead_log_of_a_former_file_does_not_reach_a_new_one(still_open, study, path):
    with closing(sqlite3.connect(path)) as viewer:
        viewer.executescript("PRAGMA journal_mode = WAL; SELECT * FROM head")
        study.add("a", "x", 7.0)
        left = {side: side.read_bytes() for side in path.parent.glob("run.db-*")}
        assert len(left) == 2 and len(crs.Study.load(path).trials_frame()) == 11
        if still_open:
            crs.Study(crs.Space(5, 5)).save(path, overwrite=True)
    if not still_open:
        path.unlink()
        for side, content in left.items():
            side.write_bytes(content)
        crs.Study(crs.Space(5, 5), storage=path)
    loaded = crs.Study.load(path)
    assert loaded.space.shape == (5, 5) and loaded.trials_frame().empty
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_save_keeps_the_mode_of_the_file_that_it_replaces(mode, study, path):
    copy = path.with_name("copy.db")
    study.save(copy)
    copy.chmod(mode)
    study.ask()
    study.save(copy)
    assert copy.stat().st_mode & 0o777 == mode and len(crs.Study.load(copy).pending_trials()) == 1


def test_every_commit_is_flushed_with_its_directory(study, path):
    extra = 3
    assert database.write(path, lambda to: database.select(to, "PRAGMA synchronous")) == [(extra,)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (r"C:\my runs\#1.db", "file:///C:/my%20runs/%231.db"),
        (r"\\server\share\run.db", "file:////server/share/run.db"),
        (r"\\?\UNC\server\share\run.db", "file:////%3F/UNC/server/share/run.db"),
    ],
)
def test_the_uri_of_a_windows_path_has_no_host(given, expected):
    assert database.uri(PureWindowsPath(given), "ro") == f"{expected}?mode=ro"


@pytest.mark.skipif(os.name != "posix", reason="two leading slashes must name a local file")
def test_sqlite_accepts_the_uri_of_a_network_path(study, path):
    network = PureWindowsPath(f"/{path}")
    assert network.drive.startswith("\\\\")
    with closing(sqlite3.connect(database.uri(network, "ro"), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM trials").fetchall() == [(10,)]


def test_a_reader_sees_whole_states_of_a_running_study(study, path):
    with ThreadPoolExecutor(1) as thread:
        run, seen = thread.submit(study.optimize, noise, 60), []
        while not run.done():
            seen.append(crs.Study.load(path).trials_frame().query("state == 'complete'"))
    assert run.result().counts.sum() == 60 and seen
    for frame in seen:
        assert frame.value.tolist() == study.trials_frame().value.tolist()[: len(frame)]


def limit_pages(monkeypatch, pages, pragma="max_page_count"):
    """Make SQLite itself report a full disk."""
    connect = sqlite3.connect

    def limited(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute(f"PRAGMA {pragma} = {pages}")
        return connection

    monkeypatch.setattr(database.sqlite3, "connect", limited)


def test_on_a_full_disk_memory_and_file_agree_and_the_run_goes_on_later(study, monkeypatch):
    unbroken = crs.Study(SPACE, seed=0)
    unbroken.optimize(noise, 150)
    with monkeypatch.context() as patch:
        limit_pages(patch, 1)
        with pytest.raises(OSError, match="full") as caught:
            study.optimize(noise, 150)
        with pytest.raises(OSError, match="full"):
            study.add("a", "x", np.arange(500.0))
        with pytest.raises(OSError, match="full"):
            study.ask(300)
    assert caught.value.errno == errno.ENOSPC
    assert_agrees_with_file(study)
    study.optimize(noise, 150)
    assert_frame_equal(study.trials_frame(), unbroken.trials_frame(), check_exact=True)


def test_a_read_only_file_can_be_read_and_saved_elsewhere(study, path, monkeypatch):
    with monkeypatch.context() as patch:
        limit_pages(patch, 1, "query_only")  # Permissions do not bind an administrator.
        loaded = crs.Study.load(path)
        with pytest.raises(PermissionError, match="read-only"):
            loaded.ask()
    loaded.save(path.with_name("copy.db"))
    assert crs.Study.load(path.with_name("copy.db")).ask() == study.ask()


def test_load_computes_on_the_device_given(study, path, device):
    assert crs.Study.load(path, device=device).result().mean.device.type == device.type


def test_a_label_that_only_looks_like_a_stored_one_is_shown_apart(path):
    crs.Study(crs.Space(2, ["Z\xfcrich"]), storage=path)
    with pytest.raises(ValueError, match=r"Zu\\u0308rich.*Z\\xfcrich"):
        crs.Study.load(path).add(0, "Zu\u0308rich", 1.0)
