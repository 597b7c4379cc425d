"""A run that is cut off, by a kill, an error or Ctrl-C, ends as the unbroken one does."""

import copy
import itertools
import math
import os
import pickle
import signal
import sqlite3
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import botorch_crs as crs
from botorch_crs.study import registry
from botorch_crs.study.storage import log_tables

SPACE = crs.Space(3, [0.0, 0.4, 1.0])
GAUSSIAN = ["independent", "gp", "shared"]


def wave(arm, context, rng):
    return math.sin(3 * context + arm) + 0.5 * rng.normal()


def flaky(arm, context, rng):
    broken = (arm, context) == (1, 0.4) or rng.random() < 0.15
    return math.nan if broken else wave(arm, context, rng)


def simulator_for(model):
    if model == "bernoulli":
        return lambda *trial: float(wave(*trial) > 0.3)
    return lambda *trial: math.exp(wave(*trial))


class Cut(Exception):
    pass


def cut_after(calls, simulate):
    counter = itertools.count()

    def cut(*trial):
        if next(counter) == calls:
            raise Cut
        return simulate(*trial)

    return cut


def assert_same(study, other):
    assert_frame_equal(study.trials_frame(), other.trials_frame(), check_exact=True)
    result, expected = study.result(), other.result()
    assert torch.equal(result.mean, expected.mean)
    assert torch.equal(result.variance, expected.variance)
    assert result.set_aside == expected.set_aside


def check_resumes(path, simulate, budget, every, run=(), space=SPACE, **options):
    """Load the study anew after `every` trials, each time with one in flight."""
    unbroken = crs.Study(space, seed=3, **options)
    expected = unbroken.optimize(simulate, budget, **dict(run))
    crs.Study(space, seed=3, storage=path, **options)
    for cuts in itertools.count():
        try:
            result = crs.Study.load(path).optimize(cut_after(every, simulate), budget, **dict(run))
        except Cut:
            continue
        assert cuts >= 2 and result.stop_reason == expected.stop_reason
        assert_same(crs.Study.load(path), unbroken)
        return result


@pytest.mark.parametrize("model", registry.MODELS)
def test_every_model_resumes_bit_for_bit(model, tmp_path):
    check_resumes(tmp_path / "run.db", simulator_for(model), 30, 7, model=model)


@pytest.mark.parametrize("acquisition", registry.RULES)
def test_every_rule_resumes_bit_for_bit(acquisition, tmp_path):
    options = {"model": "independent", "acquisition": acquisition, "direction": "minimize"}
    check_resumes(tmp_path / "run.db", wave, 45, 11, **options)


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", registry.RULES)
@pytest.mark.parametrize("model", registry.MODELS)
def test_every_model_and_rule_resume_with_failures_and_batches(model, acquisition, tmp_path):
    if not registry.MODELS[model].nearly_gaussian and registry.RULES[acquisition].assumes_gaussian:
        pytest.skip("the rule does not take this model")

    def simulate(*trial):
        return math.nan if math.isnan(flaky(*trial)) else simulator_for(model)(*trial)

    options = {"model": model, "acquisition": acquisition}
    check_resumes(tmp_path / "run.db", simulate, 70, 8, {"batch_size": 3}, **options)


@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("model", ["independent", "gp"])
@pytest.mark.diagonal("model", "batch_size")
def test_failures_and_batches_resume(model, batch_size, tmp_path):
    def simulate(arm, context, rng):  # The broken pair looks attractive, so it is tried.
        return flaky(arm, context, rng) - 0.5 * (arm != 1)

    run = {"batch_size": batch_size}
    result = check_resumes(tmp_path / "run.db", simulate, 50, 5, run, model=model)
    assert result.set_aside == [(1, 0.4)]


@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_target_is_reached_at_the_same_trial(batch_size, tmp_path):
    run = {"target_pcs": 0.6, "batch_size": batch_size}
    result = check_resumes(tmp_path / "run.db", wave, 500, 9, run, model="independent")
    assert result.stop_reason == "target_pcs"


def test_a_tuned_gamma_resumes(tmp_path):
    rule = partial(crs.TTTSC, gamma="tuned", kappa=2)
    check_resumes(tmp_path / "run.db", wave, 50, 13, model="independent", acquisition=rule)


def test_a_belief_that_is_rebuilt_between_fits_resumes(tmp_path):
    model = partial(crs.PerArmGP, refit_every=1000)
    study = crs.Study(SPACE, model=model, acquisition="gp-c-ocba", seed=0)
    study.optimize(wave, 300)
    study.save(tmp_path / "run.db")
    assert_same(crs.Study.load(tmp_path / "run.db"), study)


def test_what_a_rule_has_learned_is_stored(tmp_path):
    class RoundRobin(crs.EqualAllocation):
        turn = 0

        def decide(self, belief, stream):
            self.turn += 1
            return self.turn % 3, 0

        def checkpoint(self):
            return {"turn": self.turn}

        def restore(self, checkpoint):
            self.turn = checkpoint["turn"]

    path = tmp_path / "run.db"
    crs.Study(SPACE, model="independent", acquisition=RoundRobin, initial=0, storage=path)
    arms = [crs.Study.load(path, acquisition=RoundRobin).ask().arm for _ in range(4)]
    assert arms == [1, 2, 0, 1]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("model", GAUSSIAN)
@pytest.mark.diagonal("model", "duplicate")
def test_a_copy_goes_on_alike_and_leaves_the_file_alone(model, duplicate, tmp_path):
    study = crs.Study(SPACE, model=model, acquisition="ttts-c", seed=0, storage=tmp_path / "a.db")
    study.optimize(wave, 20)
    other = duplicate(study)
    other.optimize(wave, 24)
    assert other.storage is None and len(crs.Study.load(study.storage).trials_frame()) == 20
    study.optimize(wave, 24)
    assert_same(study, other)


@pytest.mark.parametrize(
    ("stored", "stride"),
    [(False, 11), (True, 31), *(pytest.param(x, 1, marks=pytest.mark.slow) for x in (False, True))],
)
def test_ctrl_c_on_any_line_loses_and_doubles_nothing(stored, stride, tmp_path):
    def started(name):
        path = tmp_path / f"{name}.db" if stored else None
        study = crs.Study(
            crs.Space(2, 1), noise_variance=1.0, acquisition="dsco", seed=0, storage=path
        )
        study.optimize(wave, 2)
        return study

    def step(study, line):
        """Ask and tell, with an interrupt at that line of this package. Returns the lines run."""
        lines = itertools.count()

        def trace(frame, event, argument):
            if "botorch_crs" not in frame.f_code.co_filename:
                return None
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            trial = study.ask()
            study.tell(trial, wave(trial.arm, trial.context, np.random.default_rng(trial.seed)))
        finally:
            sys.settrace(previous)
        return next(lines)

    unbroken = started("unbroken")
    lines = step(unbroken, None)
    unbroken.optimize(wave, 4)
    for line in range(0, lines, stride):
        study = started(line)
        # Its traceback stays alive, as in a notebook.
        with pytest.raises(KeyboardInterrupt) as _interrupt:
            step(study, line)
        if stored:
            assert_frame_equal(crs.Study.load(study.storage).trials_frame(), study.trials_frame())
        study.optimize(wave, 4)
        assert_same(study, unbroken)


def run_until_killed(path, budget, acknowledge, statement):
    """In a child. With `statement`, it kills itself inside the write that has that number."""
    put, writes = log_tables.append, itertools.count()

    def put_and_die(connection, *arguments):
        put(connection, *arguments)
        if next(writes) == statement:
            # Spilling the cache leaves the file half written, as a kill within COMMIT does.
            connection.execute("PRAGMA cache_size = 1")
            connection.execute("CREATE TABLE spill AS SELECT zeroblob(200000)")
            os.kill(os.getpid(), signal.SIGKILL)

    def report(study, trial):
        os.write(acknowledge, f"{trial.number} {trial.value!r}\n".encode())

    log_tables.append = put_and_die
    crs.Study.load(path).optimize(flaky, budget, callbacks=report)
    time.sleep(60)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("model", ["independent", pytest.param("gp", marks=pytest.mark.slow)])
def test_twenty_kills_lose_and_double_nothing(model, tmp_path):
    path, budget, rng = tmp_path / "run.db", 200, np.random.default_rng(0)
    unbroken = crs.Study(SPACE, model=model, seed=1)
    unbroken.optimize(flaky, budget)
    crs.Study(SPACE, model=model, seed=1, storage=path)
    acknowledged, torn = [], 0
    for kill in range(20):
        write = int(rng.integers(12)) if kill % 2 else None
        readable, writable = os.pipe()
        if not (child := os.fork()):
            try:
                run_until_killed(path, budget, writable, write)
            finally:
                os._exit(1)
        os.close(writable)
        with os.fdopen(readable) as reports:
            if write is None:
                acknowledged.append(reports.readline())
                time.sleep(rng.uniform(0, 0.01))
                os.kill(child, signal.SIGKILL)
            acknowledged += reports.readlines()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        torn += path.stat().st_size > 150_000

        frame = crs.Study.load(path).trials_frame()
        told = {int(number): float(value) for number, value in map(str.split, acknowledged)}
        assert len(told) == len(acknowledged)
        assert (frame.state[list(told)] != "pending").all()
        np.testing.assert_array_equal(frame.value[list(told)], list(told.values()))

    assert torn == 10 and 20 < len(frame) < budget
    crs.Study.load(path).optimize(flaky, budget)
    assert_same(crs.Study.load(path), unbroken)
    assert sqlite3.connect(path).execute("PRAGMA integrity_check").fetchall() == [("ok",)]
