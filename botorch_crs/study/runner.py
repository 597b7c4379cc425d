"""Driving a study with a simulator."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

from botorch_crs.checks import as_integer, as_outcome, brief
from botorch_crs.study.confidence import Confidence, Target
from botorch_crs.study.loop import Loop
from botorch_crs.study.trials import Ledger, Trial

if TYPE_CHECKING:
    from botorch_crs.study.study import Study

Simulator = Callable[[Any, Any, np.random.Generator], Any]
Callback = Callable[["Study", Trial], Any]


class Run:
    """One call of `Study.optimize`, with its arguments checked.

    Attributes:
        stop_reason: None while the run goes on.
    """

    def __init__(
        self,
        study: "Study",
        loop: Loop,
        ledger: Ledger,
        *,
        simulate: Simulator,
        budget: int,
        target: Target | None,
        batch_size: int,
        callbacks: Iterable[Callback],
    ) -> None:
        self._study, self._loop, self._ledger = study, loop, ledger
        self._simulate, self._target = simulate, target
        self._budget = as_integer("budget", budget, minimum=1)
        self._batch_size = as_integer("batch_size", batch_size, minimum=1)
        self._callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        named = [("simulate", simulate), *(("callbacks", each) for each in self._callbacks)]
        for name, function in named:
            if not callable(function):
                raise TypeError(f"{name}={brief(function)} is not callable; give a function.")
        needed = len(ledger) + (left := loop.initial_left(ledger.pending.values()))
        if left and self._budget < needed:
            raise ValueError(
                f"budget={self._budget} is below the {needed} samples that the initial design "
                "needs; raise the budget, or give the Study a smaller `initial`."
            )
        self._next_check = 0
        self.stop_reason: str | None = None

    def serially(self, progress: bool | None) -> None:
        """Run trials in this process until there is a reason to stop."""
        study, ledger = self._study, self._ledger
        done, hidden = len(ledger) - len(ledger.pending), None if progress is None else not progress
        with tqdm(total=self._budget, initial=done, unit=" samples", disable=hidden) as bar:
            trials = study.pending_trials()
            while trials or (trials := self._next_batch()):
                trial = trials.pop(0)
                value = self._simulate(trial.arm, trial.context, np.random.default_rng(trial.seed))
                value = as_outcome("simulate's value", value)
                study.tell(trial.number, value)
                bar.update()
                for callback in self._callbacks:
                    callback(study, trial._replace(value=value))
                if self.stop_reason:
                    return

    def _next_batch(self) -> list[Trial]:
        left = self._budget - len(self._ledger)
        if self._target and self._is_sure(self._target, last_look=left <= 0):
            self.stop_reason = "target_pcs"
        elif left <= 0:
            self.stop_reason = "budget"
        return [] if self.stop_reason else self._study.ask(min(self._batch_size, left))

    def _is_sure(self, target: Target, last_look: bool) -> bool:
        loop, samples = self._loop, self._loop.model.statistics.total
        self._next_check = self._next_check or target.next_check(samples - 1)
        if loop.initial_left() or (samples < self._next_check and not last_look):
            return False
        self._next_check = target.next_check(samples)
        return bool(target.reached(Confidence(loop.model.fork().belief, loop.space, loop.delta)))
