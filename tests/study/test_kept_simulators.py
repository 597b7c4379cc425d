"""A worker gets a notebook's simulator once per run, and keeps what it caches."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client, LocalCluster

import botorch_crs as crs

SPACE = crs.Space(2, 2)
NOTEBOOK = """
import functools, os

def read_from_disk():
    with open(LOG, "a") as log:
        print(os.getpid(), file=log)
    return LEVEL

{}

def simulate(arm, context, rng):
    return load() + arm + 0.1 * rng.normal()
"""
CACHES = {
    "dict": "D = {}\ndef load():\n    return D.get(0) or D.setdefault(0, read_from_disk())",
    "global": "X = 0\ndef load():\n    global X\n    X = X or read_from_disk()\n    return X",
    "cache": "@functools.cache\ndef load():\n    return read_from_disk()",
    "lru_cache": "@functools.lru_cache(2, True)\ndef load():\n    return read_from_disk()",
    "renamed": "load = functools.cache(read_from_disk)",
    "recursive": "@functools.cache\ndef load(n=2): return load(n - 1) if n else read_from_disk()",
    "method": "class A:\n    @functools.cache\n    def load(self): return read_from_disk()\n"
    "load = A().load",
    "property": "class A:\n    x = functools.cached_property(lambda self: read_from_disk())\n"
    "a = A()\nload = lambda: a.x",
}


def notebook(cache, log, level=10):
    names = {"__name__": "__main__", "LOG": str(log), "LEVEL": level}
    exec(NOTEBOOK.format(CACHES[cache]), names)
    return names["simulate"]


def run(simulate, budget=12, **workers):
    study = crs.Study(SPACE, model="independent", seed=0)
    study.optimize(simulate, budget, **workers)
    assert study.trials_frame().state.tolist() == ["complete"] * budget
    return study.trials_frame().value


def assert_loaded_once_per_worker(log, most):
    workers = log.read_text().split()
    assert len(set(workers)) == len(workers) <= most


class PicklingThreads(ThreadPoolExecutor):
    """Workers that get their tasks as other processes would, and start at once."""

    def __init__(self, count):
        super().__init__(count)
        self.sizes = []

    def submit(self, task):
        pickled = pickle.dumps(task)
        self.sizes.append(len(pickled))
        return super().submit(lambda: pickle.loads(pickled)())


@pytest.mark.parametrize("cache", CACHES)
def test_any_cache_lasts_for_a_run(cache, tmp_path):
    with PicklingThreads(1) as executor:
        run(notebook(cache, tmp_path / "log"), executor=executor)
    assert_loaded_once_per_worker(tmp_path / "log", 1)


@pytest.fixture(params=["n_jobs", "pool", pytest.param("dask", marks=pytest.mark.slow)])
def workers(request):
    if request.param == "n_jobs":
        yield {"n_jobs": 2}
    elif request.param == "pool":
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield {"executor": pool}
    else:
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield {"executor": client.get_executor()}


def test_each_process_loads_once_and_the_next_run_gets_the_changed_simulator(workers, tmp_path):
    simulate = notebook("cache", tmp_path / "log")
    assert run(simulate, **workers).between(9, 12).all()
    assert_loaded_once_per_worker(tmp_path / "log", 2)
    simulate.__globals__["LEVEL"] = 20
    assert run(simulate, **workers).between(19, 22).all()


def test_a_worker_that_replaces_another_gets_the_simulator(tmp_path):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=spawn, max_tasks_per_child=5) as pool:
        run(notebook("dict", tmp_path / "log"), 8, executor=pool)
    assert_loaded_once_per_worker(tmp_path / "log", 2)


def test_arms_that_are_functions_keep_their_cache_too(tmp_path):
    simulate = notebook("dict", tmp_path / "log")
    arms = [partial(simulate, 0), partial(simulate, 1)]
    study = crs.Study(crs.Space(arms, 2), model="independent", seed=0)
    with PicklingThreads(1) as executor:
        result = study.optimize(lambda arm, context, rng: arm(context, rng), 8, executor=executor)
    assert result.best_index.tolist() == [1, 1]
    assert_loaded_once_per_worker(tmp_path / "log", 1)


def test_a_simulators_data_travel_once():
    data = os.urandom(10**6)
    with PicklingThreads(1) as executor:
        run(lambda arm, context, rng: data[arm] + rng.normal(), executor=executor)
    assert sum(executor.sizes) < 2 * len(data)


def test_a_worker_drops_the_simulators_of_runs_that_have_ended(tmp_path):
    with PicklingThreads(1) as executor:
        for _ in range(3):
            run(notebook("dict", tmp_path / "log"), 8, executor=executor)
        kept = executor.submit(threading.get_ident).result()
        [worker] = [thread for thread in threading.enumerate() if thread.ident == kept]
        assert len(worker.botorch_crs_routines) == 1


def test_runs_that_share_a_worker_each_keep_their_own_simulator(tmp_path):
    with PicklingThreads(1) as executor:

        def run_another(*_):
            assert run(notebook("dict", tmp_path / "other", 20), 8, executor=executor).min() > 19

        simulate = notebook("dict", tmp_path / "log")
        assert run(simulate, 8, executor=executor, callbacks=run_another).max() < 12
    assert_loaded_once_per_worker(tmp_path / "log", 1)


@pytest.mark.parametrize("caller", ["IZ", "KN", "replicate"])
def test_baselines_and_benchmarks_keep_a_cache_too(caller, tmp_path):
    simulate = notebook("cache", tmp_path / "log")
    with PicklingThreads(1) as executor:
        if caller == "replicate":
            problem = crs.problems.Problem(SPACE, simulate, [[10, 10], [11, 11]])
            options = {"budget": 8, "replications": 3, "chunk_size": 1}
            crs.benchmark.replicate(problem, **options, executor=executor)
        else:
            getattr(crs.baselines, caller)(0.05, n0=3).run(
                simulate, SPACE, seed=0, executor=executor
            )
    assert_loaded_once_per_worker(tmp_path / "log", 1)


def test_a_simulator_that_cannot_be_sent_is_told_what_to_do():
    lock = threading.Lock()
    with PicklingThreads(1) as executor, pytest.raises(TypeError, match="ThreadPoolExecutor"):
        run(lambda *_: lock.locked(), executor=executor)
