"""The ask-tell loop, in the user's own labels."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, overload

import pandas as pd
import torch

from botorch_crs._utils.checks import as_integer, brief, is_number, warn
from botorch_crs._utils.devices import read_device
from botorch_crs._utils.frames import html_table
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.workers import choose_workers
from botorch_crs.models import GridModel
from botorch_crs.observations.log import DISCARDED, EXTENDED, FAILED, Log
from botorch_crs.results.result import Record, Result
from botorch_crs.results.simulator import Simulator
from botorch_crs.space.growth import grown, grown_noise
from botorch_crs.space.space import Space, check_space, on_device
from botorch_crs.study import registry
from botorch_crs.study.coverage import check_reach
from botorch_crs.study.loop import MOST_SAMPLES, PARTS, Loop
from botorch_crs.study.reading.contexts import read_context
from botorch_crs.study.reading.readings import read_numbers, read_outcomes, read_values
from botorch_crs.study.reading.rows import read_frame
from botorch_crs.study.runner import Run
from botorch_crs.study.state import State
from botorch_crs.study.stopping import Target, is_population
from botorch_crs.study.storage import Settings, StudyFile, database, read_path
from botorch_crs.study.trials import Trial, is_trial_of, shown, trials_frame

PathLike = str | os.PathLike[str]


class Study:
    """Finds the best arm for each context of a space. Any number of threads may use it at once.

    Args:
        space: The arms and contexts.
        model: A model's name, its class, or a `functools.partial` of that. "auto" is "gp" for
            contexts with a metric and "independent" for categories. With pairing it is "shared",
            or "independent" if the space is too large for that. A table of contexts that are not
            all numbers also gets "independent" if it is too large for "gp". Without pairing,
            "shared" becomes "gp" where the space is too large for it.
        acquisition: The sampling rule, given likewise. "auto" is the best one for the model.
        direction: "maximize" or "minimize".
        noise_variance: The known variance of one sample, a scalar or `K x C`. None learns it.
        initial: Samples per pair before the rule takes over, added data included. None is the
            smallest design that the model needs.
        delta: Differences this small do not matter. It steers sampling as well as the PCS,
            unless the rule is given a `delta` of its own.
        common_random_numbers: Give the arms of a context the same seeds, and let the model learn
            how they move together. Each context has its own sequence of streams, and a trial takes
            the first that its arm has not been asked for. It saves samples as far as the simulator
            uses its random numbers alike for all arms, which the printed result reports.
        seed: Fixes the whole run. None draws one, which is kept in `seed`.
        storage: A new SQLite file that gets each change before the call returns. `Study.load`
            resumes it. The file is open only during a write, so there is nothing to close.
        device: Where to compute. By default, where the space is.

    Examples:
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
        common_random_numbers: bool = False,
        seed: int | None = None,
        storage: PathLike | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        space = check_space(space) if device is None else check_space(space).to(device)
        self.seed = read_seed(seed)
        path = None if storage is None else read_path("storage", storage)
        if noise_variance is not None:
            grid = space.read_grid("noise_variance", noise_variance)
            noise_variance = grid[0, 0].item() if is_number(noise_variance) else grid.tolist()
        loop = Loop(
            space,
            seed=self.seed,
            model=model,
            acquisition=acquisition,
            direction=direction,
            noise_variance=noise_variance,
            initial=initial,
            delta=delta,
            common_random_numbers=common_random_numbers,
        )
        parts = {"model": model, "acquisition": acquisition}
        self._options = {
            "direction": direction,
            "noise_variance": noise_variance,
            "initial": None if initial is None else int(initial),
            "delta": loop.delta,
            "seed": self.seed,
            "automatic": [part for part, given in parts.items() if given == "auto"],
            **({"common_random_numbers": True} if loop.paired else {}),
        }
        self._state = State(loop, self.seed)
        self._run: Run | None = None
        if path is not None:
            self._state.file = StudyFile.create(path, self._settings(), [], {})

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        space: Space | None = None,
        model: Any = None,
        acquisition: Any = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """The study in a file, which also gets its further changes. Loading itself writes nothing.

        Any number of processes may load one file, and ask, tell and add. Each of those calls first
        takes in what the others have written.

        Args:
            space, model, acquisition: What is not plain data, and so was not stored: labels that
                are your own objects, your own class, or a partial with a kernel. An error names
                those needed. Another model or rule may be given too; the file keeps its own.
            device: Where to compute. By default, the CPU.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     trial = Study(Space(2, ["a", "b"]), storage=f"{folder}/run.db").ask()
            ...     Study.load(f"{folder}/run.db").tell(trial.number, 1.5)
            ...     Study.load(f"{folder}/run.db").trials_frame().value.tolist()
            [1.5]
        """
        path = read_path("path", path)
        stored = StudyFile.read(path)
        given = {"space": space, "model": model, "acquisition": acquisition}
        # The arguments are checked first, so that a mistake in them is not taken for damage.
        if space is not None:
            check_space(space)
        for part in PARTS:
            registry.check(part, "auto" if given[part] is None else given[part])
        if device is not None:
            torch.empty(0, device=read_device(device))
        try:
            extensions = [x.details or "" for x in stored.events if x.kind == EXTENDED]
            stored.settings.require(path, given, extensions)
            study = cls(**stored.settings.arguments(given, device), device=device)
            study._state.originals = space or study.space
            automatic = stored.settings["automatic"]
            study._options["automatic"] = [part for part in automatic if given[part] is None]
            file = study._state.file = StudyFile(path, stored.head, study._settings())
            study._state.follow(stored.events, file.decode(stored.checkpoints))
        except Exception as error:
            # Format 1 has no checksums, so damage to its settings shows only here.
            explained = str(path) in str(error) or any(x is not None for x in given.values())
            if stored.version > 1 or (isinstance(error, ValueError) and explained):
                raise
            raise database.damaged_error(path, f"{type(error).__name__}: {error}") from error
        return study

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the study as it is now to a file, atomically. Later changes do not go there.

        Args:
            path: A new file, or one that holds an earlier state of this study.
            overwrite: Replace any other file too.
        """
        path, state, settings = read_path("path", path), self._state, self._settings()
        with state.lock:
            own = state.file if state.file is not None and state.file.path == path else None
            if own is not None and own.holds(state.log):
                return
            replace = path.is_file()
            recorded = Log(state.log.events) if state.log.joined else state.log
            if replace and not overwrite and not StudyFile.precedes(path, settings, recorded):
                raise FileExistsError(
                    f"{path} exists already and holds what this study does not, so it was left as "
                    "it is. Give another path, or overwrite=True."
                )
            events = state.log.events
            file = StudyFile.create(path, settings, events, state.checkpoints, replace=replace)
            if own is not None:
                state.file = file

    @property
    def space(self) -> Space:
        """The arms and contexts, with those that were added since the start.

        A space that is assigned must have the study's arms and contexts in their positions, or new
        names for them. Its weights, feasible pairs and further labels then hold, as after `extend`.
        """
        return self._loop.space

    @space.setter
    def space(self, space: Space) -> None:
        if hasattr(self, "_state"):  # A subclass may assign it before `__init__` does.
            self._state.take_space(on_device(check_space(space), self.space.device))

    @property
    def storage(self) -> Path | None:
        """The file that gets each change. None for a study in memory, as any copy of a study is."""
        return None if self._state.file is None else self._state.file.path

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

        Each access makes a copy, so using it never changes the run. Keep it in a variable, and ask
        again after more data.
        """
        with self._state.lock:
            return self._loop.model.fork()

    @overload
    def ask(self, *, context: Any = None, size: int = 1) -> Trial: ...
    @overload
    def ask(self, n: int, *, context: Any = None, size: int = 1) -> list[Trial]: ...
    def ask(
        self, n: int | None = None, *, context: Any = None, size: int = 1
    ) -> Trial | list[Trial]:
        """The next trial, or a list of n ≤ 10⁶. Each is chosen with all pending ones in view.

        Args:
            context: Choose only the arm: the one that the rule would sample if this context were
                the only one. That serves learning, while `result().policy` gives the best guess.
                With a kernel, the context may be outside the space.
            size: The replications of each trial, at most 10⁶, and 10⁸ in all. Only trials of one
                size are paired.
        """
        sizes = 1 if n is None else as_size("n", n), as_size("size", size)
        as_size("n * size", math.prod(sizes), most=MOST_SAMPLES)
        if context is None:
            trials = self._state.ask(*sizes)
        else:
            trials = self._state.ask_at(*sizes, *read_context(self._current_model(), context))
        return trials[0] if n is None else trials

    def tell(self, trial: Trial | int, value: Any, *, message: str | None = None) -> None:
        """Record the outcome of a trial, or of a trial's number: `trial.size` values, in order.

        NaN marks a replication as failed, or alone the whole trial, and `message` may say why.
        """
        if isinstance(trial, list):
            raise TypeError(f"trial={brief(trial)} is a list; tell its trials one at a time.")
        number = trial.number if isinstance(trial, Trial) else as_integer("trial", trial)
        with self._state.lock:
            log = self._state.log
            if number >= len(log.trials):
                self._state.catch_up()  # Another process may have asked for it.
            if number >= len(log.trials):
                raise ValueError(
                    f"trial={number} was never asked for: this study has {len(log.trials)} trials. "
                    "Use `add` for an observation made elsewhere."
                )
            own = log.trials[number]
            if isinstance(trial, Trial) and not is_trial_of(log, trial):
                raise ValueError(
                    f"trial={number} comes from another study; tell that one, or use `add`."
                )
            values = read_outcomes(self._loop.model, value, own.size, "value")
            if message is not None and not any(map(math.isnan, values)):
                raise ValueError(
                    f"message={brief(message)} is for a trial that failed; leave it out, or give "
                    "NaN."
                )
            if not self._state.tell(number, values, None if message is None else str(message)):
                told = log.trials[number]
                how = f"with the value {brief(shown(told.values))}"
                how = {FAILED: "as failed", DISCARDED: "and discarded"}.get(told.state, how)
                raise ValueError(
                    f"trial={number} was already told, {how}; use `add` for a further observation."
                )

    def add(self, arm: Any, context: Any, value: Any, stream: Any = None) -> None:
        """Record an observation made elsewhere, or a sequence of them.

        NaN is listed as a failed trial, but never sets a pair aside. Values that look like a repeat
        of earlier ones are recorded with a warning.

        Args:
            context: One of the space, or any other if the model has a kernel. One far outside, or
                with a new level, gives a warning.
            stream: With `common_random_numbers`: a label, such as a seed, a day or a question, or a
                list with one per value. Observations of one context with one label are paired, and
                a blank pairs nothing. An arm should have one value per label. A value that it has
                there already is left out; any other is taken as independent of the first, and
                paired with the other arms' second. Both give a warning.
        """
        self._state.add(read_values(self._current_model(), arm, context, value, stream))

    def add_frame(
        self,
        frame: Any,
        arm: Any = "arm",
        context: Any = None,
        value: Any = "value",
        stream: Any = None,
    ) -> None:
        """Record a row per observation. If any row is wrong, none is recorded.

        A `trials_frame`, of this study or another, may come back at any time. Its discarded rows
        and its blank pending ones are left out. A value in the row of a pending trial is told, and
        a row of a sample that is here already is left out, both with a warning. Other trials keep
        their sizes and their pairing, and no new stream gets one of their seeds. Otherwise each
        row is as for `add`.

        Args:
            frame: A table of pandas, polars or Arrow.
            arm, value: The names of those columns. For a table of arms, `arm` may be a list, and
                is that table's columns if there is none called "arm".
            context: The name of the context's column, or a list with one per feature. By default,
                the names that `trials_frame` uses.
            stream: The name of a column of labels, as for `add`.
        """
        self._state.add(read_frame(self._current_model(), frame, arm, context, value, stream))

    def discard(self, numbers: Any) -> None:
        """Take observations out of the model, which is then fitted anew.

        They stay in the record as "discarded", and still count toward a budget.

        Args:
            numbers: A finished trial or its number, several of them, or rows of `trials_frame`.
                A trial of many replications goes as a whole.
        """
        self._state.discard(read_numbers(numbers, self._state.log.trials))

    def extend(
        self,
        arms: Any = None,
        contexts: Any = None,
        *,
        weights: Any = None,
        feasible: Any = None,
        arm_features: Any = None,
        noise_variance: Any = None,
    ) -> None:
        """Add arms or contexts after those of the space. All trials stay, pending ones too.

        Earlier observations at a new context become its own. The model stays of the same kind.

        Args:
            arms, contexts: The new ones, given as for `Space`. A table may have new levels.
            weights: Those of the new contexts, in the units in which the first were given; or those
                of all contexts. By default, a new context has the average weight.
            feasible, noise_variance: One value for all new pairs; a table of the new arms, or of
                the new contexts; or the whole table. A study with a table of noise needs it.
            arm_features: Those of the new arms, if the others have any.

        Examples:
            >>> study = Study(Space(["a", "b"], [1.0, 2.0], weights=[3, 1]), seed=0)
            >>> study.extend(arms=["c"], contexts=[4.0], weights=[4])
            >>> study.space.shape, study.space.weights.tolist()
            ((3, 3), [0.375, 0.125, 0.5])
        """

        def grow(loop: Loop) -> tuple[Space, Any]:
            tables = {"weights": weights, "feasible": feasible, "arm_features": arm_features}
            space = grown(loop.space, arms, contexts, **tables)
            return space, grown_noise(loop.space, space, loop.noise_variance, noise_variance)

        self._state.extend(grow)

    def optimize(
        self,
        simulate: Simulator,
        budget: int,
        *,
        vectorized: bool = False,
        target_pcs: float | None = None,
        pcs_measure: str = "joint",
        batch_size: int = 1,
        n_jobs: int = 1,
        executor: Executor | None = None,
        catch: type[Exception] | Iterable[type[Exception]] = (),
        timeout: float | None = None,
        callbacks: Iterable[Callable[["Study", Trial], Any]] = (),
        progress: bool | None = None,
    ) -> Result:
        """Ask, simulate and tell until the budget is spent. Pending trials are run first.

        An error or Ctrl-C keeps every finished trial, and leaves the unfinished ones pending. One
        study, or one file, has one run at a time.

        Args:
            simulate: `simulate(arm, context, rng) -> float`. It gets the arm and the context as
                they were given, and a `numpy.random.Generator` made from the trial's seed.
            budget: The study's total of replications, initial, added and failed ones included. At
                most 10⁸, unless `target_pcs`, `timeout` or `callbacks` is given.
            vectorized: Call `simulate(arm, context, rng, size)` for `size` outcomes. The study
                chooses sizes that grow with the run, up to 16,384, so that a fast simulator does
                not wait for decisions. Paired arms get equal sizes on a stream.
            target_pcs: Stop once the posterior probability of a right selection reaches this. It
                is checked whenever the samples have grown by 5%, and for safety a run stops early
                only at 0.7 of the error that this allows, and with unknown noise not before 50
                samples have been replicates.
            pcs_measure: Which probability that is: "joint", "worst", "mean" or "population". With
                the last, target or not, the study also adds members of the population as contexts,
                where the policy is least sure, and weighs each context by the members nearest it.
            batch_size: Trials asked for at a time, at most 10⁶.
            n_jobs: Local processes to simulate in, at most 1,024; −1 is one per core. A free one
                gets the next trial at once. With `executor`: the trials under way, at most 10⁶, and
                by default one per worker.
            executor: Any `concurrent.futures.Executor` to simulate on. It is left open.
            catch: Exceptions of `simulate` that fail the trial, as NaN does, and not the run.
            timeout: Seconds after which no trial starts. Workers then get twice the longest trial
                so far, and at least 2 s, to finish.
            callbacks: Each is called as `callback(study, trial)` after a trial is told. One may
                call `study.stop()`.
            progress: Show a progress bar. By default, on a terminal.
        """
        workers = choose_workers(n_jobs, executor)
        if for_population := is_population(pcs_measure):
            check_reach(self._loop.model)
        run = Run(
            self,
            self._state,
            simulate=simulate,
            budget=budget,
            vectorized=vectorized,
            target=None if target_pcs is None else Target(target_pcs, pcs_measure),
            for_population=for_population,
            batch_size=batch_size,
            catch=catch,
            timeout=timeout,
            callbacks=callbacks,
        )
        try:
            with self._state.lock:
                self._run = self._run or run
            if self._run is not run:
                raise RuntimeError(
                    "This study is being optimized already; wait for its run to end."
                )
            if self.storage is None:
                run.finish(workers, progress)
            else:
                database.run_alone(self.storage, lambda: run.finish(workers, progress))
        finally:
            if self._run is run:
                self._run = None
        if run.stop_reason == "failures":
            last = next(event for event in self._state.log.finished[::-1] if event.state == FAILED)
            warn(
                f"The run stopped because every trial fails. Trial {last.number}: {last.message} "
                "Mend the simulator, and call `optimize` again.",
                RuntimeWarning,
            )
        return self._result("mean", run.stop_reason)

    def stop(self) -> None:
        """From a callback: make `optimize` return after the trials under way."""
        if (run := self._run) is None:
            raise RuntimeError("`stop` ends a running `optimize`; call it from a callback.")
        run.stop_reason = "callback"

    def result(self, selection: str = "mean") -> Result:
        """The selection from the data so far.

        Args:
            selection: "mean" takes the best posterior mean in each context. "bayes" takes what is
                most likely to be right in all contexts at once.
        """
        return self._result(selection, None)

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        return self._state.pending_trials()

    def trials_frame(self) -> pd.DataFrame:
        """A row per replication: the trial's `number`, `arm`, the context, `value`, `state`
        ("pending", "complete", "failed" or "discarded"), the two indices (`context_index` is
        missing outside the space), `seed` (missing for added data that had none) and a failure's
        `message`.

        A paired study also has `stream`, the number of the first trial with the same random
        numbers, and `stream_label` if added data had labels. If any trial has several
        replications, `replication` is the position in the trial.
        """
        with self._state.lock:
            known = self.space, self._state.outside.rows, list(self._state.log.trials)
        return trials_frame(*known, self._loop.paired)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={value}' for name, value in self._facts().items())})"

    def _repr_html_(self) -> str:
        return html_table(f"Study of {self.space!r}", pd.DataFrame([self._facts()]))

    @property
    def _loop(self) -> Loop:
        return self._state.loop

    def _current_model(self) -> GridModel:
        """Labels must be read against the space as other writers have extended it."""
        with suppress(OSError):  # The write that follows says what is wrong with the file.
            self._state.catch_up()
        return self._loop.model

    def _facts(self) -> dict[str, Any]:
        with self._state.lock:
            log = self._state.log
            return {
                "arms": len(self.space.arms),
                "contexts": len(self.space.contexts),
                "model": type(self._loop.model).__name__,
                "acquisition": type(self._loop.rule).__name__,
                "direction": self.direction,
                **({"common_random_numbers": True} if self._loop.paired else {}),
                "complete": log.done - log.failed - log.discarded,
                "pending": log.replications - log.done,
                "failed": log.failed,
                **({"discarded": log.discarded} if log.discarded else {}),
            }

    def _settings(self) -> Settings:
        return Settings.describe(self._state.first_space, self._loop.factories, self._options)

    def _result(self, selection: str, stop_reason: str | None) -> Result:
        with self._state.lock:
            failures, finished = self._state.failures, self._state.log.finished
            unit = "replication" if failures.in_blocks else "trial"
            record = Record(
                finished=finished,
                failed=failures.total,
                unit=unit,
                set_aside=failures.set_aside,
                stop_reason=stop_reason,
                initial_left=self._loop.initial_unobserved(),
            )
            return Result(*self._loop.confidence(selection), record)
