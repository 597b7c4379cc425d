"""Who may use a file when: copies of its folder, forks, kills, Ctrl-C and slow decisions."""

import os
import shutil
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

import botorch_crs as crs
from botorch_crs.study.storage import database

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
SPACE = crs.Space(2, 2)


def noise(arm, context, rng):
    return rng.normal()


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run" / "run.db"


def new_study(path, **options):
    return crs.Study(SPACE, model="independent", seed=0, storage=path, **options)


def back_up(path):
    shutil.copytree(path.parent, path.parent.with_name("backup"), dirs_exist_ok=True)


class Rival:
    """Another process. It is forked early, since a fork copies SQLite's notes of its locks."""

    def __init__(self, action):
        start, self._start = os.pipe()
        self._report, report = os.pipe()
        if not (child := os.fork()):
            try:
                os.close(self._start)
                os.read(start, 1)
                action()
            except Exception as error:
                os.write(report, repr(error).encode())
            finally:
                os._exit(0)
        self._child = child
        os.close(start)
        os.close(report)

    def error(self):
        """Let it act, and give the error that it met as text."""
        os.close(self._start)
        with os.fdopen(self._report) as report:
            text = report.read()
        os.waitpid(self._child, 0)
        return text


def test_a_copy_of_the_folder_lets_no_second_run_in(path):
    study = new_study(path)
    rival = Rival(lambda: crs.Study.load(path).optimize(noise, 12))
    errors = []

    def copy_once(*_):
        if not errors:
            back_up(path)
            errors.append(rival.error())

    study.optimize(noise, 8, callbacks=copy_once)
    assert "being optimized already" in errors[0]
    backup = path.parent.with_name("backup")
    assert crs.Study.load(backup / "run.db").optimize(noise, 8).counts.sum() == 8
    assert os.listdir(backup) == os.listdir(path.parent) == ["run.db"]


def test_a_copy_of_the_folder_during_a_write_lets_no_second_writer_in(path, monkeypatch):
    monkeypatch.setattr(database, "_SECONDS_TO_WAIT_FOR_A_LOCK", 0.2)
    new_study(path)
    rival = Rival(lambda: crs.Study.load(path).ask())

    def copy(connection):
        back_up(path)
        return rival.error()

    assert "TimeoutError" in database.write(path, copy)


def test_a_reader_does_not_undo_a_write_that_has_lost_sqlites_lock(path, monkeypatch):
    monkeypatch.setattr(database, "_SECONDS_TO_WAIT_FOR_A_LOCK", 0.2)
    new_study(path)
    rival = Rival(lambda: crs.Study.load(path))

    def spill_and_copy(connection):
        connection.execute("PRAGMA cache_size = 1")
        connection.execute("CREATE TABLE spill AS SELECT zeroblob(200000) AS blob")
        back_up(path)
        return rival.error()

    assert "TimeoutError" in database.write(path, spill_and_copy)
    query = "SELECT length(blob) FROM spill"
    assert database.read(path, lambda file: database.select(file, query)) == [(200000,)]


def test_a_killed_run_lets_go_though_its_forked_child_lives_on(path):
    new_study(path)
    until_the_end, end = os.pipe()

    def fork_and_die(*trial):
        forked, has_forked = os.pipe()
        if not os.fork():
            os.close(end)
            os.write(has_forked, b"x")
            os.read(until_the_end, 1)
            os._exit(0)
        os.read(forked, 1)
        os.kill(os.getpid(), signal.SIGKILL)

    if not (run := os.fork()):
        try:
            crs.Study.load(path).optimize(fork_and_die, 8)
        finally:
            os._exit(1)
    try:
        assert os.waitstatus_to_exitcode(os.waitpid(run, 0)[1]) == -signal.SIGKILL
        assert crs.Study.load(path).optimize(noise, 8).counts.sum() == 8
    finally:
        os.close(end)
        os.close(until_the_end)


def test_a_forked_child_that_ends_does_not_let_a_second_run_in(path):
    def fork_and_intrude(*trial):
        assert "being optimized" in Rival(lambda: crs.Study.load(path).optimize(noise, 8)).error()
        with pytest.raises(RuntimeError, match="being optimized already"):
            crs.Study.load(path).optimize(noise, 8)
        return 1.0

    new_study(path, initial=0).optimize(fork_and_intrude, 1)


@pytest.fixture
def press_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    yield timer.start
    timer.cancel()
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("held", "call"),
    [
        ("BEGIN IMMEDIATE", "ask"),
        ("BEGIN EXCLUSIVE", "ask"),
        ("BEGIN; SELECT * FROM head", "ask"),
        ("BEGIN EXCLUSIVE", "load"),
        ("BEGIN IMMEDIATE", "optimize"),
    ],
)
def test_ctrl_c_ends_any_wait_for_the_file(held, call, path, press_ctrl_c):
    study = new_study(path)
    with closing(sqlite3.connect(path)) as viewer:

        def block(*trial):
            viewer.executescript(held)
            press_ctrl_c()
            return 1.0

        started = time.monotonic()
        with pytest.raises(KeyboardInterrupt):
            if call == "optimize":
                study.optimize(block, 8)
            block()
            study.ask() if call == "ask" else crs.Study.load(path)
    assert time.monotonic() - started < database._SECONDS_TO_WAIT_FOR_A_LOCK / 2
    assert study.optimize(noise, 8).counts.sum() == 8 == len(crs.Study.load(path).trials_frame())


def test_a_users_own_handler_of_ctrl_c_waits_as_usual(path, monkeypatch):
    monkeypatch.setattr("botorch_crs.study.storage.waiting._WAIT_AFTER_CTRL_C", 0.0)
    study = new_study(path)
    viewer = sqlite3.connect(path, check_same_thread=False)
    viewer.execute("BEGIN EXCLUSIVE")
    threading.Timer(0.1, viewer.close).start()
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        study.add(0, 0, 1.0)
    assert len(crs.Study.load(path).trials_frame()) == 1


def test_a_writer_gets_its_turn_between_slow_decisions(path):
    deciding = threading.Event()
    written = threading.Event()

    class Slow(crs.EqualAllocation):
        def scores(self, belief):
            deciding.set()
            written.wait(0.1)
            return super().scores(belief)

    study = new_study(path, acquisition=Slow, initial=0)
    other = crs.Study.load(path, acquisition="equal")
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(study.optimize, noise, 16)
        assert deciding.wait(60)
        for value in (0.1, 0.2, 0.3):
            other.add(0, 0, value)
        written.set()
    run.result()
    assert other.trials_frame().seed.count() < 12


def test_a_wait_goes_on_while_others_write_and_ends_when_none_does(path, monkeypatch):
    monkeypatch.setattr(database, "_SECONDS_TO_WAIT_FOR_A_LOCK", 0.5)
    study = new_study(path)
    with closing(sqlite3.connect(path)) as viewer, ThreadPoolExecutor(1) as thread:
        viewer.execute("BEGIN IMMEDIATE")
        asked = thread.submit(study.ask)
        for _ in range(40):
            os.utime(path)
            with suppress(TimeoutError):
                asked.exception(0.02)
        assert not asked.done()
        with pytest.raises(TimeoutError, match=r"keeps .* locked"):
            asked.result()


def test_commits_ask_for_the_full_flush_of_macos(path):
    new_study(path)
    assert database.write(path, lambda file: database.select(file, "PRAGMA fullfsync")) == [(1,)]
