"""Threads that share a study, and processes that share a file."""

import copy
import math
import os
import pickle
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import botorch_crs as crs

SPACE = crs.Space(3, [0.0, 0.5, 1.0])


def wave(arm, context, rng):
    return math.sin(3 * context + arm) + 0.5 * rng.normal()


def outcome(trial):
    return wave(trial.arm, trial.context, np.random.default_rng(trial.seed))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture
def frequent_switches():
    previous = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(previous)


def assert_model_has_the_trials(study):
    frame, statistics = study.trials_frame().dropna(subset="value"), study.model.statistics
    assert statistics.total == len(frame)
    for pair, values in frame.groupby(["arm_index", "context_index"]).value:
        assert statistics.count[pair] == len(values)
        assert statistics.mean[pair].item() == pytest.approx(values.mean())


def test_threads_ask_tell_look_and_copy_at_once(frequent_switches):
    study = crs.Study(SPACE, seed=0)

    def work():
        told = {}
        for _ in range(40):
            trial = study.ask()
            told[trial.number] = outcome(trial)
            study.tell(trial, told[trial.number])
        return told

    with ThreadPoolExecutor(4) as threads:
        workers = [threads.submit(work) for _ in range(4)]
        while not all(worker.done() for worker in workers):
            assert_model_has_the_trials(pickle.loads(pickle.dumps(study)))
            assert_model_has_the_trials(copy.deepcopy(study))
            assert study.result().mean.isfinite().all() and len(study.pending_trials()) <= 4
    told = sorted(item for worker in workers for item in worker.result().items())
    assert told == list(study.trials_frame().value.items()) and len(told) == 160
    assert_model_has_the_trials(study)


def test_simulators_and_callbacks_run_without_the_lock():
    study = crs.Study(SPACE, model="independent", seed=0)
    with ThreadPoolExecutor(1) as other:

        def look(*_):
            return len(other.submit(study.trials_frame).result(timeout=20))

        study.optimize(look, 18, callbacks=look)
    assert study.trials_frame().value.tolist() == list(range(1, 19))


def ask_and_tell(study, trials, report):
    for _ in range(trials):
        trial = study.ask()
        study.tell(trial, outcome(trial))
        os.write(report, f"{trial.number} {outcome(trial)!r}\n".encode())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("each", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_four_threads_and_four_processes_lose_nothing_when_one_is_killed(each, path):
    study, children = crs.Study(SPACE, seed=0, storage=path), {}
    for position in range(4):
        readable, writable = os.pipe()
        if not (child := os.fork()):
            try:  # The first goes on until it is killed.
                ask_and_tell(crs.Study.load(path), each if position else 10**6, writable)
                os._exit(0)
            finally:
                os._exit(1)
        os.close(writable)
        children[child] = os.fdopen(readable)
    readable, writable = os.pipe()
    with ThreadPoolExecutor(4) as threads:
        workers = [threads.submit(ask_and_tell, study, each, writable) for _ in range(4)]
        victim = next(iter(children))
        lines = [children[victim].readline() for _ in range(each // 2)]
        os.kill(victim, signal.SIGKILL)
    os.close(writable)
    for reports in (*children.values(), os.fdopen(readable)):
        with reports:
            lines += reports.readlines()
    codes = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
    assert codes == [-signal.SIGKILL, 0, 0, 0] and not any(each.result() for each in workers)

    told = {int(number): float(value) for number, value in map(str.split, lines)}
    loaded = crs.Study.load(path)
    frame = loaded.trials_frame()
    assert len(told) == len(lines) >= 7.5 * each
    assert frame.value[list(told)].tolist() == list(told.values())
    assert len(frame) - len(told) <= 1 and frame.seed.is_unique
    assert_model_has_the_trials(loaded)
    assert_model_has_the_trials(study)


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "independent", "acquisition": partial(crs.TTTSC, gamma="tuned", kappa=2)}],
    ids=["gp", "a rule that learns"],
)
def test_writers_that_take_turns_do_what_one_study_would(options, path):
    rng, alone = np.random.default_rng(0), crs.Study(SPACE, seed=0, **options)
    alone.save(path)
    writers, pending = [crs.Study.load(path) for _ in range(3)], []
    for _ in range(90):
        writer, draw = writers[rng.integers(3)], rng.random()
        if draw < 0.05:
            for study in (writer, alone):
                study.add(1, 0.5, draw)
        elif draw < 0.45 or not pending:
            pending.append(writer.ask())
            assert pending[-1] == alone.ask()
        else:
            trial = pending.pop(rng.integers(len(pending)))
            for study in (writer, alone):
                study.tell(trial, math.nan if trial[1:3] == (0, 0.0) else outcome(trial))
    for study in (writer, crs.Study.load(path)):
        assert_frame_equal(study.trials_frame(), alone.trials_frame(), check_exact=True)
        assert torch.equal(study.result().mean, alone.result().mean)


def test_catching_up_between_fits_replays_nothing(path):
    calls = []

    class Counting(crs.IndependentNormal):
        def restore(self, *arguments):
            calls.append("replay")
            super().restore(*arguments)

    study = crs.Study(SPACE, model=Counting, seed=0, storage=path)
    study.add(0, 0.0, np.random.default_rng(0).normal(size=1000))
    study.optimize(wave, 1020)
    writers = [study, crs.Study.load(path, model=Counting)]
    calls.clear()
    for step in range(10):
        trial = writers[step % 2].ask()
        writers[1 - step % 2].tell(trial.number, outcome(trial))
    assert calls == [] and writers[0].result().counts.sum() == 1030


def test_a_trial_that_another_writer_told_is_refused(path):
    study = crs.Study(SPACE, storage=path)
    trial = study.ask()
    crs.Study.load(path).tell(trial.number, 1.0)
    with pytest.raises(ValueError, match=r"already told, with the value 1\.0"):
        study.tell(trial, 2.0)
    assert crs.Study.load(path).trials_frame().value.tolist() == [1.0]


@pytest.mark.parametrize("extra", [0, 1, 2], ids=["older", "as long", "longer"])
def test_a_file_that_was_replaced_by_a_diverged_copy_is_refused(extra, path):
    study, other = crs.Study(SPACE, seed=0, storage=path), path.with_name("copy.db")
    trial = study.ask()
    shutil.copy(path, other)
    study.add(0, 0.0, 1.0)
    crs.Study.load(other).add(0, 0.0, [2.0] * extra)
    os.replace(other, path)
    before = path.read_bytes(), study.trials_frame()
    for write in (study.ask, partial(study.tell, trial, 2.0), partial(study.optimize, wave, 30)):
        with pytest.raises(RuntimeError, match="replaced"):
            write()
    assert path.read_bytes() == before[0]
    assert_frame_equal(study.trials_frame(), before[1])


def test_an_empty_study_does_not_write_to_the_file_of_another(path):
    study = crs.Study(SPACE, seed=0, storage=path)
    crs.Study(SPACE, seed=1).save(path, overwrite=True)
    with pytest.raises(RuntimeError, match="replaced"):
        study.ask()


def test_saving_to_its_own_file_keeps_what_others_have_written(path):
    study = crs.Study(SPACE, storage=path)
    crs.Study.load(path).add(0, 0.0, 1.0)
    study.save(path)
    assert crs.Study.load(path).trials_frame().value.tolist() == [1.0]


def test_a_second_optimize_is_refused_until_the_first_has_ended(path):
    study, refusals = crs.Study(SPACE, model="independent", seed=0, storage=path), []
    late = crs.Study.load(path)

    def intrude(*trial):
        for other in (study, crs.Study.load(path)):
            with pytest.raises(RuntimeError, match="being optimized already") as refusal:
                other.optimize(wave, 30)
            refusals.append(refusal)
        return wave(*trial)

    study.optimize(intrude, 18)
    study.ask()
    assert late.optimize(wave, 20).counts.sum() == 20 and len(refusals) == 36
    assert list(path.parent.iterdir()) == [path]


def test_optimize_keeps_to_its_budget_beside_another_writer(path):
    study = crs.Study(SPACE, model="independent", seed=0, storage=path)
    other = crs.Study.load(path)
    study.optimize(wave, 20, callbacks=lambda *_: other.tell(other.ask(), 1.0))
    assert len(crs.Study.load(path).trials_frame()) == 20


@pytest.mark.parametrize(("theirs", "values"), [(1.0, [1.0, 1.0]), (5.0, [5.0, 1.0])])
def test_a_trial_that_is_told_while_it_runs_loses_and_doubles_nothing(theirs, values, path):
    study, once = crs.Study(SPACE, initial=0, storage=path), threading.Lock()

    def simulate(*trial):
        if once.acquire(blocking=False):
            crs.Study.load(path).tell(0, theirs)
        return 1.0

    with pytest.warns(RuntimeWarning, match="Trial 0 was told by another"):
        study.optimize(simulate, 2)
    frame = crs.Study.load(path).trials_frame()
    assert frame.value.tolist() == values and frame.seed.isna().tolist() == [False, theirs == 5]
