"""Running tasks in other processes, or on any `concurrent.futures.Executor`."""

import contextlib
import os
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Protocol, Self

from botorch_crs._utils.checks import SIZE_LIMIT, brief, import_extra, is_number
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.tasks import (
    Reply,
    Routine,
    Task,
    lacks_routine,
    open_reply,
    was_interrupted,
)

_ATTEMPTS = 3
_MOST_PROCESSES = 1024
_LONGEST_WAIT = 1.0  # Seconds. A cluster may grow meanwhile.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class WorkerDied(RuntimeError):
    """A task ended the process that ran it, each time that it was tried."""


class _ClientClosed(RuntimeError):
    """The user's Dask client was closed."""


class _Pool(Protocol):
    """What is used of loky's executor."""

    def submit(self, task: Task, /) -> Future[Reply]: ...

    def shutdown(self, *, kill_workers: bool = False) -> None: ...


@dataclass
class _Job:
    key: object
    task: Task
    deaths: int = 0
    needs_routine: bool = False
    pool: _Pool | None = None


def choose_workers(n_jobs: object, executor: Executor | None) -> "Workers | None":
    """The workers that these arguments ask for, or None for this process. They start lazily."""
    every_core = is_number(n_jobs) and n_jobs == -1
    most = _MOST_PROCESSES if executor is None else SIZE_LIMIT
    count = -1 if every_core else as_size("n_jobs", n_jobs, most=most)
    if executor is None:
        return None if count == 1 else _LocalProcesses(count)
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a Dask client; give executor=client.get_executor().")
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor={brief(executor)} is not an executor; give an instance of "
            "concurrent.futures.Executor, or use n_jobs for local processes."
        )
    return _GivenExecutor(executor, count if count > 1 else None)


class Workers(ABC):
    """Runs tasks as workers come free. As a context manager, it leaves no task behind."""

    def __init__(self) -> None:
        self._jobs: dict[Future[Reply], _Job] = {}
        self._deliveries: Counter[Routine] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        """Give up the tasks under way, and end the processes that were started for them."""
        for future in self._jobs:
            future.cancel()
        for routine in self._deliveries:
            routine.retire()

    @property
    def running(self) -> int:
        """How many tasks were submitted and not yet handed back."""
        return len(self._jobs)

    @property
    def has_room(self) -> bool:
        """Whether a worker is free."""
        return len(self._jobs) < self._capacity()

    def submit(self, key: object, task: Task) -> None:
        """Start a task. `finished` hands it back under `key`."""
        self._start(_Job(key, task))

    def finished(self, timeout: float = _LONGEST_WAIT) -> Iterator[tuple[Any, Future[Any]]]:
        """Wait a while for a task to end, then give the key and future of each that has.

        A task is started again if its worker lacked its routine, or died. After several deaths its
        future raises `WorkerDied`.
        """
        futures.wait(self._jobs, min(timeout, _LONGEST_WAIT), futures.FIRST_COMPLETED)
        self._check_open()
        for future in [future for future in self._jobs if future.done()]:
            job = self._jobs[future]
            death = None if future.cancelled() else self._death(job, future.exception())
            job.deaths += death is not None
            job.needs_routine = _has_reply(future) and lacks_routine(future.result())
            if job.needs_routine or (death is not None and job.deaths < _ATTEMPTS):
                self._start(job)
            else:
                yield job.key, _opened(future, death)
            del self._jobs[future]  # Only now, so that an interrupt cannot lose a result.

    def answers(self) -> list[tuple[Any, Any]]:
        """The key and answer of each task that has ended well and was not handed back."""
        found = []
        for future, job in self._jobs.items():
            if not _has_reply(future):
                continue
            reply = future.result()
            if was_interrupted(reply) or lacks_routine(reply):
                continue
            answer, error = open_reply(reply)
            if error is None:
                found.append((job.key, answer))
        return found

    def as_completed(self, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
        """The position and answer of each task, as they come."""
        waiting = enumerate(tasks)
        while True:
            while self.has_room:
                position, task = next(waiting, (None, None))
                if task is None:
                    break
                self.submit(position, task)
            if not self.running:
                return
            for position, future in self.finished():
                yield position, future.result()

    def _start(self, job: _Job) -> None:
        self._jobs[self._submit(job)] = job

    def _parcel(self, job: _Job, worker_is_new: bool) -> Task:
        """The job's task, with its routine only if the worker is likely to lack that."""
        if not worker_is_new and not job.needs_routine:
            return job.task.without_routine()
        self._deliveries[job.task.routine] += 1
        return job.task

    @abstractmethod
    def _check_open(self) -> None:
        """Raise if no task can end any more."""

    @abstractmethod
    def _capacity(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def _submit(self, job: _Job) -> Future[Reply]:
        """Hand a job to a free worker."""

    @abstractmethod
    def _death(self, job: _Job, error: BaseException | None) -> str | None:
        """If a job ended because its worker died, what is known of that."""


class _LocalProcesses(Workers):
    """A pool per process: a death breaks a whole pool, and must not cost the others their work."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._loky = import_extra("loky", "parallel", "n_jobs")
        cores = self._loky.cpu_count()
        self._count = cores if count == -1 else count
        threads = os.environ.get("OMP_NUM_THREADS", str(max(1, cores // self._count)))
        self._environment = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        self._pools: list[_Pool] = []

    def close(self) -> None:
        busy = self._busy_pools()
        with futures.ThreadPoolExecutor(self._count) as closers:
            for pool in self._pools:
                closers.submit(pool.shutdown, kill_workers=pool in busy)

    def _check_open(self) -> None:
        pass  # Dead processes are replaced.

    def _capacity(self) -> int:
        return self._count

    def _submit(self, job: _Job) -> Future[Reply]:
        busy = self._busy_pools()
        idle = [pool for pool in self._pools if pool not in busy]
        for pool in idle:
            job.pool = pool
            with contextlib.suppress(BrokenExecutor):
                return pool.submit(self._parcel(job, worker_is_new=False))
            self._pools.remove(pool)
            pool.shutdown()
        pool = self._loky.ProcessPoolExecutor(
            1, initializer=Task(_follow_parent, os.getpid()), env=self._environment
        )
        job.pool = pool
        self._pools.append(pool)
        return pool.submit(self._parcel(job, worker_is_new=True))

    def _death(self, job: _Job, error: BaseException | None) -> str | None:
        if isinstance(error, self._loky.process_executor.TerminatedWorkerError):
            return " ".join(line for line in str(error).splitlines() if "exit code" in line)
        return None

    def _busy_pools(self) -> set[_Pool | None]:
        return {job.pool for future, job in self._jobs.items() if not future.done()}


class _GivenExecutor(Workers):
    """The user's executor, which stays open."""

    def __init__(self, executor: Executor, count: int | None) -> None:
        super().__init__()
        self._executor = executor
        self._count = count
        self._size = 1
        self._measured_at = -float("inf")

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
        if isinstance(error, Exception) and not isinstance(error, _ClientClosed):
            self._check_open()  # Dask's own errors about a closed client do not say so.

    def _check_open(self) -> None:
        client = getattr(self._executor, "_client", None)
        if getattr(client, "status", "") in ("closing", "closed"):
            raise _ClientClosed(
                "The Dask client of `executor` is closed. Keep it open until the run has ended, or "
                "go on with executor=client.get_executor() of a new client."
            )

    def _capacity(self) -> int:
        self._check_open()
        if self._count is None and time.monotonic() > self._measured_at + _LONGEST_WAIT:
            self._size = max(1, _size_of(self._executor))
            self._measured_at = time.monotonic()
        return self._count or self._size

    def _submit(self, job: _Job) -> Future[Reply]:
        # An executor does not say which worker gets a task. The first ones go to one each.
        worker_is_new = self._deliveries[job.task.routine] < self._capacity()
        return self._executor.submit(self._parcel(job, worker_is_new))

    def _death(self, job: _Job, error: BaseException | None) -> str | None:
        if isinstance(error, BrokenExecutor):
            error.add_note(
                "Go on with a new executor, or with n_jobs, which replaces dead workers."
            )
        dask = sys.modules.get("distributed")
        if dask is not None and isinstance(error, dask.KilledWorker):
            job.deaths = _ATTEMPTS  # Dask has tried it again already.
            return str(error)
        return None


def _has_reply(future: Future[Reply]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _opened(future: Future[Reply], death: str | None) -> Future[Any]:
    """A future of the task's own answer or error, from the executor's future of its reply."""
    if death is None and not _has_reply(future):
        return future
    if death is None:
        answer, error = open_reply(future.result())
    else:
        error = WorkerDied(f"Its worker died each time: {death}")
    opened: Future[object] = Future()
    if error is None:
        opened.set_result(answer)
    else:
        opened.set_exception(error)
    return opened


def _size_of(executor: Executor) -> int:
    """How many tasks an executor runs at once. `Executor` has no public way to ask."""
    client = getattr(executor, "_client", None)
    if client is not None and hasattr(client, "nthreads"):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    def note(number: int, frame: object) -> None:
        if os.getpid() != worker:  # A process that the simulator has forked.
            raise KeyboardInterrupt
        received.append(number)

    # A handler and not SIG_IGN, which the programs that a simulator starts would inherit.
    # `tasks._reply` finds the list on the installed handler, since it may not import this package.
    received = vars(note).setdefault("received", [])
    worker = os.getpid()
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, note)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
