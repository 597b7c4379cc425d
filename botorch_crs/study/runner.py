"""Driving a study with a simulator, in this process or on workers."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from botorch_crs._utils.checks import as_bounded, as_integer, brief
from botorch_crs._utils.workers import Task, WorkerDied, Workers
from botorch_crs.study.reading import read_value
from botorch_crs.study.state import State
from botorch_crs.study.stopping import Target
from botorch_crs.study.trials import Trial

Simulator = Callable[[Any, Any, np.random.Generator], Any]
Catch = tuple[type[Exception], ...]
Outcome = tuple[Any, str | None]
"""What a simulator returned, or NaN and the message of its error."""

_LEAST_GRACE = 2.0  # Seconds.


def attempt(simulate: Simulator, arm: Any, context: Any, seed: Any, catch: Catch) -> Outcome:
    """Run a trial from its seed or generator. For workers, it uses nothing of this package."""
    try:
        return simulate(arm, context, np.random.default_rng(seed)), None
    except catch as error:
        return math.nan, f"{type(error).__name__}: {error}"


class Run:
    """One call of `Study.optimize`, with its arguments checked.

    Attributes:
        stop_reason: None while the run goes on.
    """

    def __init__(
        self,
        study: Any,
        state: State,
        *,
        simulate: Simulator,
        budget: int,
        target: Target | None,
        batch_size: int,
        catch: Any,
        timeout: float | None,
        callbacks: Iterable[Callable[..., Any]],
    ) -> None:
        self._study, self._state, self._ledger = study, state, state.ledger
        self._simulate, self._target, self._catch = simulate, target, _read_catch(catch)
        self._budget = as_integer("budget", budget, minimum=1)
        self._batch_size = as_integer("batch_size", batch_size, minimum=1)
        self._deadline = math.inf
        if timeout is not None and timeout != math.inf:
            self._deadline = time.monotonic() + as_bounded("timeout", timeout, allow_low=True)
        self._callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        named = [("simulate", simulate), *(("callbacks", each) for each in self._callbacks)]
        for name, function in named:
            if not callable(function):
                raise TypeError(f"{name}={brief(function)} is not callable; give a function.")
        # Failures are left out, so that a budget which was accepted is accepted on resuming.
        needed = len(self._ledger) - state.failures.total + (left := self._initial_left())
        if left and self._budget < needed:
            raise ValueError(
                f"budget={self._budget} is below the {needed} samples that the initial design "
                "needs; raise the budget, or give the Study a smaller `initial`."
            )
        self._waiting = deque(map(self._ledger.trial, self._ledger.pending))
        self._bar: Any = None
        self.stop_reason: str | None = None

    def finish(self, workers: Workers | None, progress: bool | None) -> None:
        """Run trials until there is a reason to stop."""
        done, hidden = len(self._ledger.told), None if progress is None else not progress
        with tqdm(total=self._budget, initial=done, unit=" samples", disable=hidden) as bar:
            self._bar = None if bar.disable else bar
            if workers is None:
                self._run_here()
            else:
                with workers:
                    self._run_on(workers)
        if 0 < self._state.failures.total == len(self._ledger.told) >= self._budget:
            self.stop_reason = "failures"

    def _run_here(self) -> None:
        generators: dict[int, np.random.Generator] = {}
        # The window makes each look at the target depend on the trials alone, not on this run.
        while trial := self._next_trial(window=self._batch_size):
            if trial.seed not in generators:
                # Made one at a time, from a cold cache, they would be a tenth of a cheap step.
                ahead = map(self._state.seed_of, range(trial.number + 1, trial.number + 32))
                generators = {seed: np.random.default_rng(seed) for seed in (trial.seed, *ahead)}
            rng = generators.pop(trial.seed)
            outcome = attempt(self._simulate, trial.arm, trial.context, rng, self._catch)
            try:
                self._tell(trial, outcome)
            except KeyboardInterrupt:
                self._salvage([(trial, outcome)])
                raise

    def _run_on(self, workers: Workers) -> None:
        looked_at, longest = self._samples() - 1, 0.0
        try:
            while True:
                while workers.has_room:
                    asks = not self._waiting
                    trial = self._next_trial(self._samples() - looked_at, workers.running)
                    looked_at = self._samples() if asks else looked_at
                    if trial is None:
                        break
                    arguments = self._simulate, trial.arm, trial.context, trial.seed, self._catch
                    workers.submit((trial, time.monotonic()), Task(attempt, *arguments))
                # Trials under way at the deadline may finish, unless they seem to hang.
                patience = self._deadline + max(2 * longest, _LEAST_GRACE) - time.monotonic()
                if not workers.running:
                    return
                if patience < 0:
                    self.stop_reason = "timeout"
                    return
                for (trial, started), future in workers.finished(patience):
                    longest = max(longest, time.monotonic() - started)
                    try:
                        outcome = future.result()
                    except WorkerDied as error:
                        outcome = math.nan, str(error)
                    self._tell(trial, outcome)
                if self.stop_reason == "target_pcs" and not (workers.running or self._is_sure()):
                    self.stop_reason = None  # The last trials to come in have raised new doubt.
        finally:
            self._salvage([(trial, outcome) for (trial, _), outcome in workers.answers()])

    def _next_trial(self, window: int, running: int = 0) -> Trial | None:
        """The trial to start now, if any. `window` is the samples since the last chance to stop."""
        if not self.stop_reason and not self._waiting:
            left = self._budget - len(self._ledger)
            last_look = left <= 0 and not running
            if (
                self._target
                and (last_look or self._look_is_due(window))
                and self._is_sure(last_look)
            ):
                self.stop_reason = "target_pcs"
            elif last_look:
                self.stop_reason = "budget"
            elif left <= 0:
                return None
        if not self.stop_reason and time.monotonic() >= self._deadline:
            self.stop_reason = "timeout"
        if self.stop_reason:
            return None
        if not self._waiting:
            self._waiting += self._state.ask(min(self._batch_size, left))
        trial = self._waiting.popleft()
        # A callback may have told it meanwhile.
        return trial if trial.number in self._ledger.pending else self._next_trial(window, running)

    def _tell(self, trial: Trial, outcome: Outcome) -> None:
        value = self._record(trial, outcome)
        if self._bar is not None:
            self._bar.update()
        if self._state.failures.simulator_is_down:
            self.stop_reason = "failures"
        for callback in self._callbacks:
            callback(self._study, trial._replace(value=value))

    def _record(self, trial: Trial, outcome: Outcome) -> float:
        value = read_value(self._state.loop.model, outcome[0], "simulate's value")
        if trial.number in self._ledger.pending:
            self._state.tell(trial.number, value, outcome[1])
        return value

    def _salvage(self, finished: Iterable[tuple[Trial, Outcome]]) -> None:
        """Keep finished work on the way out. What cannot be kept stays pending."""
        for trial, outcome in finished:
            with suppress(Exception):  # The error that ends the run is the one to show.
                self._record(trial, outcome)

    def _samples(self) -> int:
        return self._state.loop.model.statistics.total

    def _initial_left(self) -> int:
        return self._state.loop.initial_left(self._ledger.pending.values())

    def _look_is_due(self, window: int) -> bool:
        return Target.next_check(self._samples() - window) <= self._samples()

    def _is_sure(self, last_look: bool = False) -> bool:
        if self._target is None or self._initial_left() or not self._samples():
            return False
        return bool(self._target.reached(*self._state.confidence(), last_look=last_look))


def _read_catch(catch: Any) -> Catch:
    kinds = tuple(catch) if isinstance(catch, list | tuple | set | frozenset) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch={brief(catch)} is not usable; give subclasses of Exception, such as "
            "catch=(ValueError,)."
        )
    return kinds
