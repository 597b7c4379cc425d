"""Running a study's trials with a simulator, in this process or on workers."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from botorch_crs._utils.checks import as_bounded, as_flag, brief, warn
from botorch_crs._utils.generators import default_generators
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.tasks import Routine, Task
from botorch_crs._utils.workers import WorkerDied, Workers
from botorch_crs.observations.log import FAILED, Event
from botorch_crs.observations.outcomes import (
    by_name,
    failed_names,
    has_a_number,
    joined,
    replications,
)
from botorch_crs.results.simulator import (
    Catch,
    Outcome,
    Simulator,
    attempt,
    check_simulator,
    read_catch,
)
from botorch_crs.study import summary
from botorch_crs.study.budget import Budget
from botorch_crs.study.coverage import cover_population
from botorch_crs.study.prices import read_cost_budget, with_rounding
from botorch_crs.study.proof_sampling import ProofSampler
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.reading.twins import Outcomes
from botorch_crs.study.state import State
from botorch_crs.study.stopping import Target, read_budget
from botorch_crs.study.storage import database
from botorch_crs.study.trials import Trial, items_of, shown

_LEAST_GRACE = 2.0  # Seconds.
_BULK_SECONDS = 0.1  # About the longest that an outcome waits to be told with others.
_LARGE_DESIGN = 10_000  # Samples.
_MOST_AT_ONCE = 1024
_SEEDS_AHEAD = 256
_LEAST_FREE = 1000  # Samples.
_FREE_PER_PAID = 10
_OUTPUT = "simulate's value"


class _Simulator(NamedTuple):
    """The arguments of `attempt` that all trials of a run share."""

    simulate: Simulator
    vectorized: bool
    catch: Catch


class Run:
    """One call of `Study.optimize`. Simulators and callbacks run without the study's lock.

    Attributes:
        stop_reason: None while the run goes on.
    """

    def __init__(
        self,
        study: object,
        state: State,
        *,
        simulate: Simulator,
        budget: int | None,
        cost_budget: float | None,
        vectorized: bool,
        target: Target | None,
        for_population: bool,
        batch_size: int,
        catch: object,
        timeout: float | None,
        callbacks: Iterable[Callable[..., object]],
    ) -> None:
        self._study = study
        self._state = state
        self._log = state.log
        with state.lock:
            self._shares_seeds = state.ledger.streams.shares_seeds
        self._target = target
        self._vectorized = as_flag("vectorized", vectorized)
        self._for_population = for_population
        self._simulator = _Simulator(simulate, self._vectorized, read_catch(catch))
        self._batch_size = as_size("batch_size", batch_size)
        self._deadline = math.inf
        if timeout is not None and timeout != math.inf:
            self._deadline = time.monotonic() + as_bounded("timeout", timeout, allow_low=True)
        self._callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        for callback in self._callbacks:
            if not callable(callback):
                raise TypeError(f"callbacks={brief(callback)} is not callable; give a function.")
        options = state.loop.options
        self._on_items = options.pools is not None
        check_simulator(simulate, self._vectorized, on_items=self._on_items)
        self._cost_budget = read_cost_budget(cost_budget, options.sample_cost)
        has_aim = target is not None or options.whole_goal.guarantee is not None
        has_other_end = bool(has_aim or timeout is not None or self._on_items or self._callbacks)
        self._budget = read_budget(budget, may_end_early=has_other_end or cost_budget is not None)
        self._ends_only_by_cost = budget is None and not has_other_end
        self._free_samples = 0  # The latest in a row that reported no cost.
        self._counts_samples = budget is not None
        self._dead_end: str | None = None  # Why the last ask gave nothing.
        self._waiting: deque[Trial] = deque()
        self._generators: dict[int, np.random.Generator] = {}
        self._bar: tqdm | None = None
        self.stop_reason: str | None = None

    def finish(self, workers: Workers | None, progress: bool | None) -> None:
        """Run the pending trials, and then new ones until there is a reason to stop. No other run
        may use the study's file meanwhile."""
        file = self._state.file
        if file is None:
            self._finish(workers, progress)
        else:
            database.run_alone(file.path, lambda: self._finish(workers, progress))

    def warn_of_failures(self) -> None:
        """Say why the run ended, if that is because every trial fails."""
        if self.stop_reason == "failures":
            finished = map(self._state.ledger.failures.as_needed, reversed(self._log.finished))
            last = next(event for event in finished if event.state == FAILED)
            warn(
                f"The run stopped because every trial fails. Trial {last.number}: {last.message} "
                "Mend the simulator, and call `optimize` again.",
                RuntimeWarning,
            )

    def _finish(self, workers: Workers | None, progress: bool | None) -> None:
        with self._state.lock:
            self._state.catch_up()
            self._check_budget()
            self._waiting += self._state.pending_trials()
            self._state.gave_rng |= not self._on_items
        total = self._budget if self._counts_samples else None
        hidden = None if progress is None else not progress
        with tqdm(total=total, initial=self._log.done, unit=" samples", disable=hidden) as bar:
            self._bar = None if bar.disable else bar
            if workers is None:
                self._run_here()
            else:
                with workers:
                    self._run_on(workers)
        if 0 < self._unusable() == self._log.done >= self._budget:
            self.stop_reason = "failures"

    def _unusable(self) -> int:
        with self._state.lock:
            return self._state.ledger.failures.unusable

    def _check_budget(self) -> None:
        left = self._state.loop.initial_left(self._log.pending_inside)
        # Failures are left out, so that a budget which was accepted is accepted on resuming.
        needed = self._log.replications - self._unusable() + left
        if left and self._budget < needed:
            raise ValueError(
                f"budget={self._budget} is below the {needed} samples that the initial design "
                "needs; raise the budget, or give the Study a smaller `initial`."
            )

    def _run_here(self) -> None:
        self._run_design_in_bulk()
        while True:
            trial = self._next_trial(None)
            if trial is None:
                return
            source = items_of(trial) or self._generator(trial)
            outcome = attempt(*self._simulator, trial.arm, trial.context, trial.size, source)
            try:
                self._tell(trial, outcome)
            except KeyboardInterrupt:
                self._salvage([(trial, outcome)])
                raise

    def _run_design_in_bulk(self) -> None:
        """Run a large initial design many trials at a time, while the simulator is so quick that
        asking and telling them singly would cost more. The trials are the same."""
        state = self._state
        watched = self._callbacks or state.file or self._waiting
        with state.lock:
            is_plain = not (self._vectorized or self._shares_seeds or self._on_items)
            if watched or not is_plain or state.ledger.spending is not None:
                return
            if state.loop.initial_left(self._log.pending_inside) < _LARGE_DESIGN:
                return
        count = 1
        while not self.stop_reason:
            started = time.monotonic()
            if started >= self._deadline:
                break
            trials = state.ask_initial(min(count, self._budget - self._log.replications))
            if not trials or not self._run_together(trials):
                break
            was_slow = time.monotonic() - started > _BULK_SECONDS
            if was_slow and count == 1:
                break
            count = max(1, count // 2) if was_slow else min(2 * count, _MOST_AT_ONCE)

    def _run_together(self, trials: list[Event]) -> bool:
        """Run trials, tell them at once, and say if all succeeded. Those after a failure wait."""
        state = self._state
        space = state.loop.space
        reader = state.reader
        seeds = [trial.seed for trial in trials if trial.seed is not None]  # All have one.
        outcomes: Outcomes = {}
        failure = None
        try:
            for trial, rng in zip(trials, default_generators(seeds), strict=True):
                arm = space.arm_at(trial.arm)
                context = space.context_at(trial.context)
                output, message = attempt(*self._simulator, arm, context, 1, rng)
                values = reader.trial(output, 1, _OUTPUT)
                if failed_names(values):
                    failure = state.trials([trial])[0], (output, message)
                    break
                outcomes[trial.number] = values
        finally:
            self._tell_all(outcomes)
        self._show(len(outcomes))
        if failure:
            self._tell(*failure)
            self._waiting += state.trials(trials[len(outcomes) + 1 :])
        return not failure

    def _generator(self, trial: Trial) -> np.random.Generator:
        """`default_rng(trial.seed)`. Making them for many trials at once is quicker."""
        if self._shares_seeds:  # Then a trial's seed does not follow from its number.
            return np.random.default_rng(trial.seed)
        if trial.seed not in self._generators:
            with self._state.lock:
                numbers = range(trial.number + 1, trial.number + _SEEDS_AHEAD)
                ahead = self._state.ledger.seeds_for(numbers)
            seeds = [trial.seed, *ahead]
            self._generators = dict(zip(seeds, default_generators(seeds), strict=True))
        return self._generators.pop(trial.seed)

    def _run_on(self, workers: Workers) -> None:
        since = self._samples() - 1
        longest = 0.0
        # An arm that is a function is a part of the simulator, and may have a cache too.
        code = filter(callable, self._state.loop.space.arms)
        run_trial = Routine(attempt, *self._simulator, recurring=code)
        try:
            while True:
                while workers.has_room:
                    may_stop = not self._waiting
                    trial = self._next_trial(self._samples() - since, workers.running)
                    since = self._samples() if may_stop else since
                    if trial is None:
                        break
                    source = items_of(trial) or trial.seed
                    task = Task(run_trial, trial.arm, trial.context, trial.size, source)
                    workers.submit((trial, time.monotonic()), task)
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
                # The trials that were under way at the stop may have lowered the PCS again.
                if self.stop_reason == "target_pcs" and not workers.running:
                    self.stop_reason = "target_pcs" if self._is_sure(self._samples()) else None
        finally:
            self._salvage([(trial, outcome) for (trial, _), outcome in workers.answers()])

    def _next_trial(self, new_samples: int | None, running: int = 0) -> Trial | None:
        """The trial to start now, if any. `new_samples` is as for `_since`."""
        with self._state.lock:
            while not self.stop_reason:
                no_room = self._why_no_room()
                spent = bool(no_room) and not running
                if not self._waiting and self._is_proven():
                    self.stop_reason = "guarantee"
                elif self._target and not self._waiting and self._is_sure(new_samples, spent):
                    self.stop_reason = "target_pcs"
                elif spent:
                    self.stop_reason = no_room
                elif no_room:
                    break
                elif time.monotonic() >= self._deadline:
                    self.stop_reason = "timeout"
                else:
                    if not self._waiting:
                        self._ask(new_samples)
                    # Another writer may have taken the rest of the budget, or told this trial.
                    trial = self._waiting.popleft() if self._waiting else None
                    if trial and trial.number in self._log.pending:
                        return trial
            return None

    def _why_no_room(self) -> str | None:
        """The budget that keeps the next trial from starting, if any."""
        if self._waiting:
            return None if self._can_pay_for_the_next() else "cost_budget"
        if self._log.replications >= self._budget:
            return "budget"
        return self._dead_end

    def _can_pay_for_the_next(self) -> bool:
        """A trial may have been asked for under another budget, or at a lower estimate."""
        spending = self._state.ledger.spending
        most = with_rounding(self._cost_budget)
        if spending is None or spending.spent <= most:
            return True
        pending = self._log.pending
        later = (pending[x.number] for x in list(self._waiting)[1:] if x.number in pending)
        return spending.spent.item() - spending.cost_of(later) <= most

    def _ask(self, new_samples: int | None) -> None:
        if self._for_population:
            cover_population(self._state, self._since(new_samples))
        size = None if self._vectorized else 1
        budget = Budget(self._budget, self._cost_budget)
        self._waiting += self._state.ask(self._batch_size, size, budget)
        if not self._waiting:
            self._dead_end = self._why_nothing_was_asked()

    def _why_nothing_was_asked(self) -> str:
        loop = self._state.loop
        if loop.is_exhausted:
            return "exhausted"
        proof = self._state.ledger.proof(loop)
        if proof is None or loop.initial_left(self._log.pending_inside):
            return "cost_budget"
        return "cost_budget" if ProofSampler(proof, loop).next_pair() else "unprovable"

    def _is_proven(self) -> bool:
        proof = self._state.ledger.proof(self._state.loop)
        return proof is not None and proof.is_complete

    def _show(self, samples: int) -> None:
        if self._bar is None:
            return
        spent = summary.spent(self._state)
        if spent is not None:
            of_budget = f" of {self._cost_budget:,.6g}" if self._cost_budget < math.inf else ""
            self._bar.set_postfix_str(f"spent {spent:,.6g}{of_budget}", refresh=False)
        self._bar.update(samples)

    def _tell(self, trial: Trial, outcome: Outcome) -> None:
        output, message = outcome
        values = self._read(trial, output)
        with self._state.lock:
            if not self._state.tell(trial.number, values, message):
                self._keep_apart(trial.number, values)
            if self._state.ledger.failures.simulator_is_down:
                self.stop_reason = "failures"
        self._dead_end = None  # A failure may free an item, and a cost change a price.
        self._show(trial.size)
        for callback in self._callbacks:
            callback(self._study, trial._replace(value=shown(values)))
        if self._ends_only_by_cost:
            self._check_spending(values, trial.size)

    def _check_spending(self, values: tuple[float, ...], size: int) -> None:
        """Refuse to go on for ever with trials that are free."""
        outcome = self._state.loop.options.sample_cost
        if not isinstance(outcome, str):
            return
        was_paid = any(cost > 0 for cost in by_name(values).get(outcome, ()))
        self._free_samples = 0 if was_paid else self._free_samples + size
        earlier = self._log.done - self._free_samples
        if self._free_samples >= max(_LEAST_FREE, _FREE_PER_PAID * earlier):
            raise ValueError(
                f"cost_budget={self._cost_budget:g} may never end the run: the last "
                f"{self._free_samples:,} samples reported no {outcome!r} above 0. They are kept; "
                "give a `budget` or a `timeout` too."
            )

    def _tell_all(self, outcomes: Outcomes) -> None:
        try:
            with self._state.lock:
                for number in self._state.tell_all(outcomes):
                    self._keep_apart(number, outcomes[number])
        except KeyboardInterrupt:
            self._state.tell_all(outcomes)
            raise

    def _read(self, trial: Trial, output: object) -> tuple[float, ...]:
        reader = self._state.reader
        if not self._vectorized and isinstance(output, list) and trial.size > 1:
            return joined([reader.trial(each, 1, _OUTPUT) for each in output])
        return reader.trial(output, trial.size, _OUTPUT)

    def _keep_apart(self, number: int, values: tuple[float, ...]) -> None:
        """Another caller has told the trial meanwhile. No outcome is lost, or counted twice."""
        event = self._log.trials[number]
        new = [
            own
            for own, told in zip(replications(values), replications(event.values), strict=True)
            if has_a_number(own) and repr(own) != repr(told)
        ]
        if self._on_items:  # An item has one value.
            new = []
        if new:
            self._state.add([Reading(event.arm, event.context, joined(new), details=event.details)])
        fate = "was added as a further observation" if new else "adds nothing"
        warn(
            f"Trial {number} was told by another caller while `optimize` ran it. Its outcome "
            f"here, {brief(shown(values))}, {fate}.",
            RuntimeWarning,
        )

    def _salvage(self, finished: Iterable[tuple[Trial, Outcome]]) -> None:
        """Keep finished work on the way out. What cannot be kept stays pending."""
        for trial, (output, message) in finished:
            with suppress(Exception):  # The error that ends the run is the one to show.
                try:
                    self._state.tell(trial.number, self._read(trial, output), message)
                except TimeoutError:
                    return  # Each of the others would wait as long for the file.

    def _samples(self) -> int:
        return self._state.loop.model.samples_inside

    def _since(self, new_samples: int | None) -> int:
        """The count of samples at the last chance to stop, since when `new_samples` have come.

        None means that this chance was a batch ago, even if that was before the run was resumed.
        """
        if new_samples is None:
            new_samples = sum(trial.size for trial in self._log.finished[-self._batch_size :])
        return self._samples() - new_samples

    def _is_sure(self, new_samples: int | None, budget_spent: bool = False) -> bool:
        assert self._target is not None
        with self._state.lock:
            look = self._state.loop.look(
                since=self._since(new_samples),
                budget_spent=budget_spent,
                pending=self._log.pending_inside,
            )
            return bool(self._target.reached(look))
