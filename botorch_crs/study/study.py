"""The public face of a study: each call reads the user's arguments, and hands them on."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self, overload

import pandas as pd
import torch

from botorch_crs._utils.checks import as_integer, brief
from botorch_crs._utils.frames import html_table
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs._utils.workers import choose_workers
from botorch_crs.goals.goal import MAXIMIZE, NO_DELTA, Goal, check_goal, check_stated_once
from botorch_crs.goals.growing_tables import grown_goal
from botorch_crs.goals.question import Question
from botorch_crs.models import GridModel
from botorch_crs.observations.log import EXTENDED
from botorch_crs.observations.outcomes import Values
from botorch_crs.results.result import Result
from botorch_crs.results.simulator import Simulator
from botorch_crs.space.growth import grown
from botorch_crs.space.labels import Label
from botorch_crs.space.space import Space, check_space, on_device
from botorch_crs.study import saving, summary
from botorch_crs.study.coverage import check_reach
from botorch_crs.study.forecast import SamplesNeeded
from botorch_crs.study.loop import Loop
from botorch_crs.study.options import grown_noises, read_noise
from botorch_crs.study.pools import Pools, grown_pools
from botorch_crs.study.prices import grown_sample_cost, read_sample_cost
from botorch_crs.study.reading.contexts import read_context
from botorch_crs.study.reading.readings import (
    read_message,
    read_numbers,
    read_values,
)
from botorch_crs.study.reading.table_rows import read_frame
from botorch_crs.study.registry import Choice
from botorch_crs.study.runner import Run
from botorch_crs.study.stages import Growth
from botorch_crs.study.state import State
from botorch_crs.study.stopping import MOST_SAMPLES, Target, is_population
from botorch_crs.study.storage import Settings, StudyFile, read_path
from botorch_crs.study.trials import Trial, already_told, awaited_trial, trials_frame

PathLike = str | os.PathLike[str]


class Study:
    """Finds the best arm for each context of a space. Any number of threads may use it at once.

    Args:
        space: The arms and contexts.
        goal: The whole question, in place of `direction` and `delta`: outcomes by name,
            constraints, or the top m. Each outcome that it needs simulated gets a model.
        model: A model's name, its class, or a `functools.partial` of that. "auto" is "gp" for
            contexts with a metric and "independent" for categories. With a goal it is "shared",
            if the space is not too large for that. With pairing it is "shared", or else
            "independent". A table of contexts that are not
            all numbers also gets "independent" if it is too large for "gp". Without pairing,
            "shared" becomes "gp" where the space is too large for it.
        acquisition: The sampling rule, given likewise. "auto" is the best one for the model and
            the goal.
        direction: "maximize" or "minimize".
        noise_variance: The known variance of one sample, a scalar or `K x C`. None learns it.
            It holds for each simulated outcome of `goal`, or is a dict by outcome.
        initial: Samples per pair before the rule takes over, added data included. None is the
            smallest design that the model needs.
        delta: Differences this small do not matter. It steers sampling as well as the PCS,
            unless the rule is given a `delta` of its own.
        common_random_numbers: Give the arms of a context the same seeds, and let the model learn
            how they move together. Each context has its own sequence of streams, and a trial takes
            the first that its arm has not been asked for. It saves samples as far as the simulator
            uses its random numbers alike for all arms, which the printed result reports.
        sample_cost: The price of a replication: one per arm, or a `K x C` table. Or the name of an
            outcome that reports it, such as "seconds", from which prices are then learned.
        items: A finite pool to evaluate on, such as questions or splits: a list or a count for all
            contexts, or a dict of them by context. The means are then the pool's. Each context's
            items are shuffled once, and all arms take them in that order, which implies pairing.
        retries: How often an arm's item is tried again, if it fails.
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
        goal: Goal | None = None,
        model: Choice = "auto",
        acquisition: Choice = "auto",
        direction: str = MAXIMIZE,
        noise_variance: object = None,
        initial: int | None = None,
        delta: float = NO_DELTA,
        common_random_numbers: bool = False,
        sample_cost: object = None,
        items: object = None,
        retries: int = 0,
        seed: int | None = None,
        storage: PathLike | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        space = check_space(space) if device is None else check_space(space).to(device)
        check_stated_once(goal, direction=direction, delta=delta)
        self.seed = read_seed(seed)
        path = None if storage is None else read_path("storage", storage)
        loop = Loop(
            space,
            seed=self.seed,
            model=model,
            acquisition=acquisition,
            direction=direction,
            noise_variance=read_noise(space, noise_variance, goal),
            initial=initial,
            delta=delta,
            common_random_numbers=common_random_numbers,
            goal=goal,
            sample_cost=read_sample_cost(space, sample_cost, goal),
            pools=Pools.read(space, items, retries),
        )
        if sample_cost is not None:
            loop.rule.warn_if_prices_are_ignored()
        # As the study was made. The loop's options follow its space and its goal.
        self._options = replace(loop.options, goal=loop.goal_by_position)
        self._given_goal = goal
        self._state = State(loop)
        self._run: Run | None = None
        if path is not None:
            self._state.file = StudyFile.create(path, self._settings(), [], {})

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        space: Space | None = None,
        model: Choice | None = None,
        acquisition: Choice | None = None,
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
        saving.check_arguments(given, device)
        with saving.blaming_damage(path, stored, given):
            extensions = [x.details or "" for x in stored.events if x.kind == EXTENDED]
            stored.settings.require(path, given, extensions)
            study = cls(**stored.settings.arguments(given, device), device=device)
            automatic = [part for part in stored.settings["automatic"] if given[part] is None]
            study._options = study._options.with_automatic(automatic)
            file = StudyFile(path, stored.head, study._settings())
            study._state.resume(file, stored, originals=space or study.space)
        return study

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the study as it is now to a file, atomically. Later changes do not go there.

        Args:
            path: A new file, or one that holds an earlier state of this study.
            overwrite: Replace any other file too.
        """
        saving.save(self._state, self._settings(), read_path("path", path), overwrite=overwrite)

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
        return self._loop.options.direction

    @property
    def delta(self) -> float:
        """The difference that does not matter in the objective."""
        return self._loop.delta

    @property
    def goal(self) -> Goal:
        """What sampling serves. After `load` or `extend`, its tables are by position."""
        question = self._loop.question
        with suppress(TypeError, ValueError):  # The space may have grown since, or been renamed.
            given = self._given_goal
            if given and Question.of(given, self.space).by_position() == question.by_position():
                return given
        return question.goal

    def set_goal(self, goal: Goal) -> None:
        """Send further sampling after another question. All trials stay, pending ones too.

        The model and the rule stay of the same kind, and the change is stored. The goal may name
        any outcome that the trials have had.
        """
        self._state.set_goal(check_goal(goal))
        self._given_goal = goal

    @property
    def model(self) -> GridModel:
        """The BoTorch model of the data so far, in the user's units and sign.

        It is the objective's, or if that is known, that of the first constraint that is not.
        Each access makes a copy, so using it never changes the run. Keep it in a variable, and ask
        again after more data.
        """
        with self._state.lock:
            return self._loop.model.fork()

    @overload
    def ask(self, *, context: Label = None, size: int = 1) -> Trial: ...
    @overload
    def ask(self, n: int, *, context: Label = None, size: int = 1) -> list[Trial]: ...
    def ask(
        self, n: int | None = None, *, context: Label = None, size: int = 1
    ) -> Trial | list[Trial]:
        """The next trial, or a list of n ≤ 10⁶. Each is chosen with all pending ones in view.

        With `items`, the list and a trial's size are cut to what is left. With a guarantee, the
        trials are those that its proof needs, and the list is empty once it needs none. A trial
        that joins other arms' stream then has that stream's size.

        Args:
            context: Choose only the arm: the one that the rule would sample if this context were
                the only one. That serves learning, while `result().policy` gives the best guess.
                With a kernel, the context may be outside the space.
            size: The replications of each trial, at most 10⁶, and 10⁸ in all. Only trials of one
                size are paired.
        """
        count = 1 if n is None else as_size("n", n)
        size = as_size("size", size)
        as_size("n * size", count * size, most=MOST_SAMPLES)
        if context is None:
            trials = self._state.ask(count, size)
        else:
            trials = self._state.ask_at(count, size, read_context(self._current_model(), context))
        if n is None and not trials:
            where = "" if context is None else f" in context={brief(context)}"
            is_for_proof = context is None and self._loop.question.goal.guarantee is not None
            what = "sample that the guarantee needs" if is_for_proof else "item"
            raise ValueError(f"No {what} is left to run{where}; `result()` has the answer.")
        return trials[0] if n is None else trials

    def tell(self, trial: Trial | int, value: object, *, message: str | None = None) -> None:
        """Record the outcome of a trial, or of a trial's number: `trial.size` values, in order.

        NaN marks a replication as failed, or alone the whole trial, and `message` may say why.

        Args:
            value: For a goal with names: a dict, Series, named tuple or dataclass, or for several
                replications a dict of arrays, a table or a list of those. It needs the goal's
                simulated outcomes, and any others are stored too. NaN fails its own outcome alone.
        """
        if isinstance(trial, list):
            raise TypeError(f"trial={brief(trial)} is a list; tell its trials one at a time.")
        number = trial.number if isinstance(trial, Trial) else as_integer("trial", trial)
        with self._state.lock:
            log = self._state.log
            if number >= len(log.trials):
                self._state.catch_up()  # Another process may have asked for it.
            size = awaited_trial(log, number, trial).size
            values = self._read_outcomes(value, size)
            if not self._state.tell(number, values, read_message(message, values)):
                raise already_told(log.trials[number])

    def add(self, arm: Label, context: Label, value: object, stream: object = None) -> None:
        """Record an observation made elsewhere, or a sequence of them.

        NaN is listed as a failed trial, but never sets a pair aside. Values that look like a repeat
        of earlier ones are recorded with a warning.

        Args:
            context: One of the space, or any other if the model has a kernel. One far outside, or
                with a new level, gives a warning.
            value: As for `tell`, with any number of replications.
            stream: With `common_random_numbers`: a label, such as a seed, a day or a question, or a
                list with one per value. Observations of one context with one label are paired, and
                a blank pairs nothing. An arm should have one value per label. A value that it has
                there already is left out; any other is taken as independent of the first, and
                paired with the other arms' second. Both give a warning. With `items`, it is the
                item, and one that is unknown, or has a value already, is an error.
        """
        model = self._current_model()
        self._state.add(read_values(model, self._state.reader, arm, context, value, stream))

    def add_frame(
        self,
        frame: object,
        arm: Label = "arm",
        context: Label = None,
        value: Label = "value",
        stream: Label = None,
    ) -> None:
        """Record a row per observation. If any row is wrong, none is recorded.

        A `trials_frame`, of this study or another, may come back at any time. Its discarded rows
        and its blank pending ones are left out. A value in the row of a pending trial is told, and
        a row of a sample that is here already is left out, both with a warning. Other trials keep
        their sizes and their pairing, and no new stream gets one of their seeds. Otherwise each
        row is as for `add`.

        Args:
            frame: A table of pandas, polars or Arrow.
            arm: The name of that column. For a table of arms, it may be a list, and is that
                table's columns if there is none called "arm".
            value: The name of the outcome's column. Named outcomes are by default all columns of
                numbers that mean nothing else here; or give a list of names, or a dict from each
                outcome to its column.
            context: The name of the context's column, or a list with one per feature. By default,
                the names that `trials_frame` uses.
            stream: The name of a column of labels, as for `add`. With `items`, by default "item".
        """
        model = self._current_model()
        self._state.add(read_frame(model, self._state.reader, frame, arm, context, value, stream))

    def discard(self, numbers: object) -> None:
        """Take observations out of the model, which is then fitted anew.

        They stay in the record as "discarded", and still count toward a budget.

        Args:
            numbers: A finished trial or its number, several of them, or rows of `trials_frame`.
                A trial of many replications goes as a whole.
        """
        self._state.discard(read_numbers(numbers, self._state.log.trials))

    def extend(
        self,
        arms: object = None,
        contexts: object = None,
        *,
        weights: object = None,
        feasible: object = None,
        arm_features: object = None,
        noise_variance: object = None,
        known: Mapping[str, object] | None = None,
        sample_cost: object = None,
        items: object = None,
    ) -> None:
        """Add arms or contexts after those of the space. All trials stay, pending ones too.

        Earlier observations at a new context become its own. The model stays of the same kind.

        Args:
            arms, contexts: The new ones, given as for `Space`. A table may have new levels.
            weights: Those of the new contexts, in the units in which the first were given; or those
                of all contexts. By default, a new context has the average weight. They extend the
                goal's weights too, if it has any.
            feasible, noise_variance: One value for all new pairs; a table of the new arms, or of
                the new contexts; or the whole table. A study with a table of noise needs it.
            arm_features: Those of the new arms, if the others have any.
            known: The goal's known outcomes for what is new, by name, each as `noise_variance` or
                per arm.
            sample_cost: The known prices of what is new, likewise.
            items: The pools of the new contexts, unless they share the one of all others.

        Examples:
            >>> study = Study(Space(["a", "b"], [1.0, 2.0], weights=[3, 1]), seed=0)
            >>> study.extend(arms=["c"], contexts=[4.0], weights=[4])
            >>> study.space.shape, study.space.weights.tolist()
            ((3, 3), [0.375, 0.125, 0.5])
        """

        def grow(loop: Loop) -> Growth:
            tables = {"weights": weights, "feasible": feasible, "arm_features": arm_features}
            space = grown(loop.space, arms, contexts, **tables)
            noise = grown_noises(loop.space, space, loop.known_noise, noise_variance)
            goal = grown_goal(loop.question, space, known, weights)
            prices = grown_sample_cost(loop.space, space, loop.options.sample_cost, sample_cost)
            pools = None if items is None else grown_pools(space, loop.options.pools, items)
            return Growth(space, noise, loop.options.goal and goal, prices, pools)

        self._state.extend(grow)

    def optimize(
        self,
        simulate: Simulator,
        budget: int | None = None,
        cost_budget: float | None = None,
        *,
        vectorized: bool = False,
        target_pcs: float | None = None,
        pcs_measure: str = "joint",
        batch_size: int = 1,
        n_jobs: int = 1,
        executor: Executor | None = None,
        catch: type[Exception] | Iterable[type[Exception]] = (),
        timeout: float | None = None,
        callbacks: Iterable[Callable[["Study", Trial], object]] = (),
        progress: bool | None = None,
    ) -> Result:
        """Ask, simulate and tell until the budget is spent, or the goal's guarantee is proven.

        Pending trials are run first. An error or Ctrl-C keeps every finished trial, and leaves the
        unfinished ones pending. One study, or one file, has one run at a time.

        Args:
            simulate: `simulate(arm, context, rng)`, which returns a `value` as for `tell`. It gets
                the arm and the context as they were given, and a `numpy.random.Generator` made
                from the trial's seed. With `items`, it is `simulate(arm, context, item)`.
            budget: The study's total of replications, initial, added and failed ones included. At
                most 10⁸. If anything else can end the run, it may be larger, or None.
            cost_budget: The study's total of `sample_cost`, counted likewise. Known prices never
                overrun it, and learned ones by at most the trials under way.
            vectorized: Call `simulate(arm, context, rng, size)` for `size` outcomes. The study
                chooses sizes that grow with the run, up to 16,384, so that a fast simulator does
                not wait for decisions. Paired arms get equal sizes on a stream. With `items`, it
                is `simulate(arm, context, items)`, and gets a list.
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
        for_population = is_population(pcs_measure)
        if for_population:
            check_reach(self._loop)
        run = Run(
            self,
            self._state,
            simulate=simulate,
            budget=budget,
            cost_budget=cost_budget,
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
            run.finish(workers, progress)
        finally:
            if self._run is run:
                self._run = None
        run.warn_of_failures()
        return summary.result(self._state, "mean", run.stop_reason)

    def stop(self) -> None:
        """From a callback: make `optimize` return after the trials under way."""
        run = self._run
        if run is None:
            raise RuntimeError("`stop` ends a running `optimize`; call it from a callback.")
        run.stop_reason = "callback"

    def result(self, selection: str = "mean", *, goal: Goal | None = None) -> Result:
        """The selection from the data so far.

        Args:
            selection: "mean" takes the best posterior mean in each context. "bayes" takes what is
                most likely to be right in all contexts at once.
            goal: Another question to answer from the same runs. The study stays as it is.
        """
        return summary.result(self._state, selection, goal=goal)

    def samples_needed(self, target_pcs: float | None = None) -> SamplesNeeded:
        """An estimate of the further samples, pending ones included, to the goal's guarantee.

        It is the median over posterior draws of the means, and so only as good as the model.

        Args:
            target_pcs: Estimate those to this joint PCS instead.

        Returns:
            An integer, whose attributes `low` and `high` span the middle 90% of the draws. It is 0
            once the aim is reached. If no number of samples will do, an error says why.
        """
        return summary.samples_needed(self._state, target_pcs)

    def pending_trials(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        return self._state.pending_trials()

    def trials_frame(self) -> pd.DataFrame:
        """A row per replication: the trial's `number`, `arm`, the context, `value`, `state`
        ("pending", "complete", "failed" or "discarded"), the two indices (`context_index` is
        missing outside the space), `seed` (missing for added data that had none) and a failure's
        `message`. Named outcomes have a column each, in place of `value`.

        A paired study also has `stream`, the number of the first trial with the same random
        numbers, and `stream_label` if added data had labels. If any trial has several
        replications, `replication` is the position in the trial. With `items`, `item` takes the
        place of `stream`.
        """
        with self._state.lock:
            ledger = self._state.ledger
            space = self.space
            outside = ledger.outside.rows
            trials = list(ledger.log.trials)
            streams = ledger.streams
            outcomes = self._state.reader.names
        return trials_frame(space, outside, trials, streams, outcomes)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_run": None}

    def __repr__(self) -> str:
        facts = summary.facts(self._state, self.direction)
        return f"Study({', '.join(f'{name}={value}' for name, value in facts.items())})"

    def _repr_html_(self) -> str:
        facts = summary.facts(self._state, self.direction)
        return html_table(f"Study of {self.space!r}", pd.DataFrame([facts]))

    @property
    def _loop(self) -> Loop:
        return self._state.loop

    def _current_model(self) -> GridModel:
        """Labels must be read against the space as other writers have extended it."""
        with suppress(OSError):  # The write that follows says what is wrong with the file.
            self._state.catch_up()
        return self._loop.model

    def _read_outcomes(self, value: object, size: int) -> Values:
        """A value that does not fit the goal may fit one that another writer has set."""
        with suppress(TypeError, ValueError):
            return self._state.reader.trial(value, size, "value")
        self._current_model()
        return self._state.reader.trial(value, size, "value")

    def _settings(self) -> Settings:
        space = self._state.first_space  # It may have grown as it was renamed.
        options = replace(self._options, pools=grown_pools(space, self._options.pools, None))
        return Settings.describe(space, self._loop.factories, options)
