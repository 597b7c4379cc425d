"""The ask-tell loop, in the user's own labels."""

import math
from collections.abc import Iterable
from typing import Any, overload

import pandas as pd
import torch

from botorch_crs.checks import as_integer
from botorch_crs.models import GridModel
from botorch_crs.seeds import derive, read_seed
from botorch_crs.selection import html_table
from botorch_crs.space import Space, check_space
from botorch_crs.study.confidence import Confidence, Target
from botorch_crs.study.loop import TRIAL_STREAM, Loop
from botorch_crs.study.observations import Observation, read_frame, read_value, read_values
from botorch_crs.study.result import Result
from botorch_crs.study.runner import Callback, Run, Simulator
from botorch_crs.study.trials import Ledger, Trial


class Study:
    """Finds the best arm for each context of a space.

    Args:
        space: The arms and contexts.
        model: A model's name, its class, or a `functools.partial` of that. "auto" is "gp" for
            contexts with a metric and "independent" for categories.
        acquisition: The sampling rule, given likewise. "auto" is the best one for the model.
        direction: "maximize" or "minimize".
        noise_variance: The known variance of one sample, a scalar or `K x C`. None learns it.
        initial: Samples per pair before the rule takes over, added data included. None is the
            smallest design that the model needs.
        delta: Differences this small do not matter. It steers sampling as well as the PCS.
        seed: Fixes the whole run. None draws one, which is kept in `seed`.
        device: Where to compute. By default, where the space is.

    Example:
        >>> study = Study(Space(["a", "b"], [0.0, 0.25, 0.75, 1.0]), seed=0)
        >>> def simulate(arm, x, rng):
        ...     return (x if arm == "a" else 1 - x) + rng.normal(0, 0.1)
        >>> result = study.optimize(simulate, budget=40)
        >>> result.best, result.policy([0.1, 0.9])
        (['b', 'b', 'a', 'a'], ['b', 'a'])
    """

    def __init__(
        self,
        space: Space,
        *,
        model: Any = "auto",
        acquisition: Any = "auto",
        direction: str = "maximize",
        noise_variance: Any = None,
        initial: int | None = None,
        delta: float = 0.0,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.space = check_space(space) if device is None else check_space(space).to(device)
        self.seed = read_seed(seed)
        self._loop = Loop(
            self.space,
            seed=self.seed,
            model=model,
            acquisition=acquisition,
            direction=direction,
            noise_variance=noise_variance,
            initial=initial,
            delta=delta,
        )
        self._ledger = Ledger(self.space, derive(self.seed, TRIAL_STREAM))
        self._run: Run | None = None
        self._snapshot: GridModel | None = None

    @property
    def direction(self) -> str:
        """Either "maximize" or "minimize"."""
        return "maximize" if self._loop.model.maximize else "minimize"

    @property
    def delta(self) -> float:
        """The difference that does not matter."""
        return self._loop.delta

    @property
    def model(self) -> GridModel:
        """The BoTorch model of the data so far, in the user's units and sign.

        It is a copy, so using it never changes the run. Ask again after more data.
        """
        live = self._loop.model
        if self._snapshot is None or self._snapshot.statistics.total != live.statistics.total:
            self._snapshot = live.fork()
        return self._snapshot

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """The next trial, or a list of n. Each is chosen with all pending ones in view."""
        ledger = self._ledger
        size = 1 if n is None else n if type(n) is int and n > 0 else as_integer("n", n, minimum=1)
        pairs = list(ledger.pending.values())
        try:
            for number in range(len(ledger), len(ledger) + size):
                pairs.append(self._loop.next_pair(number, pairs))
        except BaseException:
            self._loop.replan()
            raise
        trials = [ledger.open(pair) for pair in pairs[-size:]]
        return trials[0] if n is None else trials

    def tell(self, trial: Trial | int, value: Any) -> None:
        """Record the outcome of a trial, or of a trial's number. NaN marks it as failed."""
        number, outcome = self._ledger.pending_number(trial), read_value(self._loop.model, value)
        self._ledger.close(number, outcome)
        if math.isnan(outcome):
            self._loop.replan()
        else:
            self._loop.observe(*self._ledger.pairs[number], outcome)

    def add(self, arm: Any, context: Any, value: Any) -> None:
        """Record an observation made elsewhere, or a sequence of them. NaN is a failed run."""
        self._add(read_values(self._loop.model, arm, context, value))

    def add_frame(
        self, frame: pd.DataFrame, arm: Any = "arm", context: Any = None, value: Any = "value"
    ) -> None:
        """Record a row per observation. If any row is wrong, none is recorded.

        Args:
            arm, value: The names of those columns.
            context: The name of the context's column, or a list with one per feature. By default,
                the names that `trials_frame` uses.
        """
        self._add(read_frame(self._loop.model, frame, arm, context, value))

    def optimize(
        self,
        simulate: Simulator,
        budget: int,
        *,
        target_pcs: float | None = None,
        pcs_measure: str = "joint",
        batch_size: int = 1,
        callbacks: Iterable[Callback] = (),
        progress: bool | None = None,
    ) -> Result:
        """Ask, simulate and tell until the budget is spent. Pending trials are run first.

        Args:
            simulate: `simulate(arm, context, rng) -> float`. It gets the arm and the context as
                they were given, and a `numpy.random.Generator` made from the trial's seed.
            budget: The study's total of trials, initial, added and failed ones included.
            target_pcs: Stop once the posterior probability of a right selection reaches this. It
                is checked whenever the samples have grown by 5%.
            pcs_measure: Which probability that is: "joint", "worst" or "mean".
            batch_size: Trials asked for at a time.
            callbacks: Each is called as `callback(study, trial)` after a trial is told. One may
                call `study.stop()`.
            progress: Show a progress bar. By default, on a terminal or in a notebook.
        """
        run = self._run = Run(
            self,
            self._loop,
            self._ledger,
            simulate=simulate,
            budget=budget,
            target=None if target_pcs is None else Target(target_pcs, pcs_measure),
            batch_size=batch_size,
            callbacks=callbacks,
        )
        try:
            run.serially(progress)
        finally:
            self._run = None
        return self._result("mean", run.stop_reason)

    def stop(self) -> None:
        """From a callback: make `optimize` return after the current trial."""
        if self._run is None:
            raise RuntimeError("`stop` ends a running `optimize`; call it from a callback.")
        self._run.stop_reason = "callback"

    def result(self, selection: str = "mean") -> Result:
        """The selection from the data so far.

        Args:
            selection: "mean" takes the best posterior mean in each context. "bayes" takes what is
                most likely to be right in all contexts at once.
        """
        return self._result(selection, None)

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        return [self._ledger.trial(number) for number in self._ledger.pending]

    def trials_frame(self) -> pd.DataFrame:
        """A row per trial: `number`, `arm`, the context, `value`, `state` ("pending", "complete" or
        "failed"), the two indices, and `seed` (missing for added data)."""
        return self._ledger.to_frame()

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={value}' for name, value in self._facts().items())})"

    def _repr_html_(self) -> str:
        return html_table(f"Study of {self.space!r}", pd.DataFrame([self._facts()]))

    def _facts(self) -> dict[str, Any]:
        complete, pending = self._loop.model.statistics.total, len(self._ledger.pending)
        return {
            "arms": len(self.space.arms),
            "contexts": len(self.space.contexts),
            "model": type(self._loop.model).__name__,
            "acquisition": type(self._loop.rule).__name__,
            "direction": self.direction,
            "complete": complete,
            "pending": pending,
            "failed": len(self._ledger) - complete - pending,
        }

    def _add(self, observations: list[Observation]) -> None:
        self._ledger.add(observations)
        self._loop.model.observe_all([each for each in observations if not math.isnan(each[2])])
        self._loop.replan()

    def _result(self, selection: str, stop_reason: str | None) -> Result:
        model = self._loop.model.fork()
        return Result(
            model, Confidence(model.belief, self._loop.space, self.delta, selection), stop_reason
        )
