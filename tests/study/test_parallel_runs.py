"""Local processes, threads and a Dask cluster. Simulators are closures, as in a notebook."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import botorch_crs as crs
from botorch_crs._utils.tasks import Task
from botorch_crs._utils.workers import choose_workers

SPACE = crs.Space(2, ["x", "y"])
posix = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")


def new_study(**options):
    return crs.Study(SPACE, model="independent", seed=0, **options)


def assert_ran_with_their_seeds(study, count):
    frame = study.trials_frame()
    assert frame.state.tolist() == ["complete"] * count
    assert frame.value.tolist() == [np.random.default_rng(seed).normal() for seed in frame.seed]


def killer(folder, value):
    """A simulator that logs its calls, and kills its worker when it first draws `value`."""

    def simulate(arm, context, rng):
        drawn = rng.normal()
        with open(folder / "calls", "a") as calls:
            print(os.getpid(), drawn, file=calls)
        if drawn == value and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        return drawn

    return simulate


def logged(folder):
    calls = np.loadtxt(folder / "calls", ndmin=2)
    return {int(pid) for pid in calls[:, 0]}, calls[:, 1].tolist()


def draw_of_trial(number):
    return np.random.default_rng(new_study().ask(number + 1)[-1].seed).normal()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        yield client


@posix
def test_a_killed_local_worker_costs_only_its_own_trial(tmp_path):
    study, fatal = new_study(storage=tmp_path / "run.db"), draw_of_trial(10)
    study.optimize(killer(tmp_path, fatal), 30, n_jobs=2)
    assert_ran_with_their_seeds(crs.Study.load(study.storage), 30)
    workers, draws = logged(tmp_path)
    assert draws.count(fatal) == 2 and len(draws) == 31
    assert len(workers) == 3 and not any(map(psutil.pid_exists, workers))


@posix
def test_a_study_outlives_a_dask_worker(client, tmp_path):
    study, fatal = new_study(), draw_of_trial(10)
    study.optimize(killer(tmp_path, fatal), 30, executor=client.get_executor())
    assert_ran_with_their_seeds(study, 30)
    assert logged(tmp_path)[1].count(fatal) == 2
    with pytest.raises(TypeError, match="get_executor"):
        study.optimize(killer(tmp_path, fatal), 40, executor=client)


def test_a_trial_that_always_kills_its_worker_fails_and_workers_need_no_torch():
    fatal = draw_of_trial(1)

    def simulate(arm, context, rng):
        return os._exit(1) if rng.normal() == fatal else float("torch" in sys.modules)

    study = new_study()
    study.optimize(simulate, 12, n_jobs=2)
    frame = study.trials_frame()
    assert "worker died" in frame.message[1] and frame.value.drop(1).tolist() == [0.0] * 11


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_keeps_finished_work_and_leaves_no_worker(error, tmp_path):
    endless, fatal = draw_of_trial(0), draw_of_trial(5)

    class Odd(Exception):  # Cannot be unpickled, as many cannot.
        def __init__(self, code, text):
            super().__init__(f"{code} {text}")

    def simulate(arm, context, rng):
        drawn = rng.normal()
        (tmp_path / str(os.getpid())).touch()
        if drawn == endless:
            time.sleep(600)
        if drawn == fatal:
            raise error
        if context == "y":
            raise Odd(7, "odd")
        return drawn

    study = new_study()
    with pytest.raises(error):
        study.optimize(simulate, 20, n_jobs=2, catch=Odd)
    frame = study.trials_frame()
    assert frame.state.tolist() == [
        "pending",
        "failed",
        "complete",
        "failed",
        "complete",
        "pending",
    ]
    assert frame.message[1] == "Odd: 7 odd"
    assert not any(psutil.pid_exists(int(file.name)) for file in tmp_path.iterdir())


class Diverged(Exception):
    """Pickle cannot write its lock, nor call its `__init__` with its message."""

    def __init__(self, solver, step):
        super().__init__(f"{solver} gave up at step {step}")
        self.step, self.lock = step, threading.Lock()


def diverge(*trial):
    raise Diverged("newton", 7)


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("caller", ["study", "replicate", "baseline"])
def test_an_error_that_cannot_be_pickled_reaches_the_user(caller):
    problem = crs.problems.Problem(SPACE, diverge, [[0, 0], [1, 1]])
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(Diverged, match="newton gave up at step 7") as caught:
        if caller == "study":
            new_study().optimize(diverge, 8, executor=pool)
        elif caller == "replicate":
            crs.benchmark.replicate(problem, budget=8, replications=2, executor=pool)
        else:
            crs.baselines.IZ(0.5, n0=5).run(diverge, SPACE, executor=pool)
    assert caught.value.step == 7 and "in diverge" in str(caught.value.__cause__)


def test_an_error_that_cannot_be_pickled_comes_back_from_dask(client):
    class Stuck(Exception):
        pass

    def simulate(*trial):
        raise Stuck("no progress", threading.Lock())

    with pytest.raises(Stuck, match="no progress"):
        new_study().optimize(simulate, 8, executor=client.get_executor())


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_closed_dask_client_is_named(when, client):
    study, own = new_study(), Client(client.cluster, set_as_default=False)
    executor = own.get_executor()
    if when == "before":
        own.close()
    with pytest.raises(RuntimeError, match="Dask client of `executor` is closed"):
        study.optimize(lambda *_: 1.0, 20, executor=executor, callbacks=lambda *_: own.close())
    assert "failed" not in set(study.trials_frame().state)
    assert (when == "during") == ("complete" in set(study.trials_frame().state))


@pytest.fixture
def ctrl_c_works():
    """A shell starts background jobs with Ctrl-C ignored, and workers keep it so."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@posix
def test_ctrl_c_ends_a_simulators_program_and_not_its_worker(ctrl_c_works):
    def simulate(arm, context, rng):
        os.kill(os.getpid(), signal.SIGINT)
        with subprocess.Popen(["sleep", "20"]) as program:
            program.send_signal(signal.SIGINT)
        return program.returncode

    study = crs.Study(crs.Space(2, 1), initial=1)
    study.optimize(simulate, 2, n_jobs=2)
    assert study.trials_frame().value.tolist() == [-signal.SIGINT] * 2


@posix
def test_an_answer_that_ctrl_c_may_have_spoiled_is_not_salvaged(ctrl_c_works):
    with choose_workers(2, None) as workers:
        workers.submit("spoiled", Task(lambda: os.kill(os.getpid(), signal.SIGINT)))
        workers.submit("sound", Task(lambda: 1.0))
        assert [future.exception() for future in workers._jobs] == [None, None]
        assert workers.answers() == [("sound", 1.0)]


def test_results_that_came_in_are_kept_when_a_callback_is_interrupted():
    def interrupt(study, trial):
        executor.shutdown()
        raise KeyboardInterrupt

    study = new_study()
    with ThreadPoolExecutor(4) as executor, pytest.raises(KeyboardInterrupt):
        study.optimize(lambda k, c, rng: rng.normal(), 20, executor=executor, callbacks=interrupt)
    assert_ran_with_their_seeds(study, 4)


def test_a_slow_trial_holds_up_no_other_and_pending_ones_are_in_view():
    slow, others_done, most = draw_of_trial(0), threading.Event(), []

    def simulate(arm, context, rng):
        drawn = rng.normal()
        assert drawn != slow or others_done.wait(60)
        return drawn

    def watch(study, trial):
        most.append(len(study.pending_trials()) + 1)
        if len(most) == 39:
            others_done.set()

    study = new_study(acquisition="equal")
    with ThreadPoolExecutor(3) as executor:
        result = study.optimize(simulate, 40, executor=executor, callbacks=watch)
    assert_ran_with_their_seeds(study, 40)
    assert max(most) == 3 and result.counts.tolist() == [[10, 10], [10, 10]]


def test_a_target_holds_once_the_last_trials_are_in():
    problem = crs.problems.TableProblem([[0.0, 0.6], [0.5, 0.0]], 1.0)
    with ThreadPoolExecutor(8) as executor:
        for seed in range(3):
            study = crs.Study(problem.space, seed=seed)
            result = study.optimize(problem.simulate, 5000, target_pcs=0.9, executor=executor)
            assert result.stop_reason == "target_pcs" and result.pcs_joint >= 0.9
            assert not study.pending_trials()


def test_a_timeout_leaves_a_hung_trial_pending(monkeypatch):
    monkeypatch.setattr("botorch_crs.study.runner._LEAST_GRACE", 0.1)
    study, release = new_study(), threading.Event()
    with ThreadPoolExecutor(2) as executor:
        result = study.optimize(lambda *_: release.wait(), 20, executor=executor, timeout=1)
        release.set()
    assert result.stop_reason == "timeout" and len(study.pending_trials()) == 2


@pytest.mark.parametrize("where", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_replicate_gives_the_serial_table(where):
    problem = crs.problems.Problem(SPACE, lambda k, c, rng: rng.normal(k), [[0, 0], [1, 1]])
    arguments = {"budget": 16, "replications": 100, "acquisition": "ttts-c", "seed": 0}
    with ThreadPoolExecutor(2) as executor:
        workers = {"executor": executor} if where == "threads" else {"n_jobs": 2}
        table = crs.benchmark.replicate(problem, **arguments, **workers)
    assert_frame_equal(table, crs.benchmark.replicate(problem, **arguments), check_exact=True)


PROCEDURES = [
    crs.baselines.IZ(0.5, n0=5),
    crs.baselines.KN(0.5, n0=5),
    crs.baselines.KN(0.5, n0=5, common_random_numbers=True),
    crs.baselines.FDHom(0.5, n0=5, h=2.0, covariates=[0.0, 1.0]),
    crs.baselines.FDHet(0.5, n0=5, h=2.0, covariates=[0.0, 1.0]),
    crs.baselines.RSCC(0.5, n0=5),
]
LINE = crs.Space(3, [0.0, 0.5, 1.0])


def assert_selects_as_in_series(procedure, vectorized, **workers):
    def simulate(arm, x, rng, size=None):
        return rng.normal(arm * (x - 0.4), size=size)

    serial, parallel = (
        procedure.run(simulate, LINE, seed=0, vectorized=vectorized, **options)
        for options in ({}, workers)
    )
    assert_frame_equal(parallel.samples, serial.samples, check_exact=True)
    assert_frame_equal(parallel.to_frame(), serial.to_frame(), check_exact=True)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("procedure", PROCEDURES, ids=repr)
def test_a_procedure_selects_as_in_series(procedure, vectorized, monkeypatch):
    monkeypatch.setattr("botorch_crs.baselines.sampling.LARGEST_BLOCK", 16)
    with ThreadPoolExecutor(3) as executor:
        assert_selects_as_in_series(procedure, vectorized, executor=executor)


@pytest.mark.slow
def test_a_procedure_selects_as_in_series_on_processes_and_dask(client):
    assert_selects_as_in_series(PROCEDURES[1], False, n_jobs=2)
    for procedure in PROCEDURES:
        assert_selects_as_in_series(procedure, True, executor=client.get_executor())


@pytest.mark.parametrize("limit", [45, 46, 200])
def test_workers_together_stay_within_max_samples(limit):
    calls, errors = [], []

    def simulate(arm, x, rng):
        calls.append(arm)
        return rng.normal()

    with ThreadPoolExecutor(3) as executor:
        for options in ({}, {"executor": executor}):
            calls.clear()
            with pytest.raises(crs.baselines.SamplingError, match="max_samples") as caught:
                crs.baselines.KN(0.2, n0=5).run(
                    simulate, LINE, seed=0, max_samples=limit, **options
                )
            assert len(caught.value.samples) == len(calls) <= limit
            errors.append(caught.value)
    assert str(errors[0]) == str(errors[1])


def test_an_error_on_a_worker_carries_the_samples_before_it():
    outcomes = iter(range(7))
    with ThreadPoolExecutor(1) as executor, pytest.raises(ZeroDivisionError) as caught:
        PROCEDURES[0].run(lambda *_: 60 / (6 - next(outcomes)), LINE, executor=executor)
    assert caught.value.samples.value.tolist() == [10, 12, 15, 20, 30, 60]
