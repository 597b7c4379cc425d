"""What every baseline shares: `run`, and what it returns."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_flag_or_bit, is_maximizing
from botorch_crs._utils.workers import choose_workers
from botorch_crs.baselines.classifiers import check_room_for_design
from botorch_crs.baselines.sampling import Floats, Record, Sampler
from botorch_crs.results.simulator import Simulator, check_simulator
from botorch_crs.space.selection import Policy, Selection
from botorch_crs.space.space import Space, check_space

Plan = TypeVar("Plan")


class Decision(NamedTuple):
    """A procedure's chosen arms (`C`), means and sample counts (`K x C`), policy and h."""

    best_index: NDArray[np.int64]
    mean: Floats
    counts: NDArray[np.int64]
    policy: Policy
    h: float | None = None


class ProcedureSelection(Selection):
    """The `Selection` of a frequentist procedure.

    Attributes:
        h: The critical constant, or None for a procedure without a guarantee.
        seed: The seed that repeats this run.
        unused: How many samples were simulated ahead and never needed. `counts` leaves them out.
    """

    def __init__(self, decision: Decision, record: Record, *, seed: int, maximize: bool) -> None:
        best_index, mean, counts = (
            torch.tensor(array, device=record.space.device)
            for array in (decision.best_index, decision.mean, decision.counts)
        )
        super().__init__(record.space, best_index, mean, counts, decision.policy, maximize=maximize)
        self.h = decision.h
        self.seed = seed
        self.unused = record.total - int(decision.counts.sum())
        self._record = record

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A row per sample drawn: its context, `arm` and `value`."""
        return self._record.to_frame()

    def _headline(self) -> str:
        ahead = f" Another {self.unused:,} were simulated ahead, unused." if self.unused else ""
        return super()._headline() + ahead


class Baseline(ABC, Generic[Plan]):
    """A method that has no model: it plans from the space alone, then samples and selects."""

    common_random_numbers = False

    def run(
        self,
        simulate: Simulator,
        space: Space,
        *,
        direction: str = "maximize",
        seed: int | None = None,
        vectorized: bool = False,
        max_samples: int | None = None,
        n_jobs: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> ProcedureSelection:
        """Sample as the procedure prescribes, and select an arm for each context.

        Whatever error ends the sampling carries the samples drawn, as the DataFrame `samples`.

        Args:
            simulate: `simulate(arm, context, rng) -> float`, as for `Study.optimize`.
            space: The arms and contexts.
            direction: "maximize" or "minimize".
            seed: Fixes every random stream.
            vectorized: Call `simulate(arm, context, rng, size)` for `size` independent outputs.
            max_samples: Raise `SamplingError` rather than simulate more than this.
            n_jobs, executor: Where to simulate, as for `Study.optimize`. The selection is the same.
                Workers take a pair each; after its first stage, KN gives them a context each.
            progress: Whether to show a progress bar. By default, only on a terminal.
        """
        maximize = is_maximizing(direction)
        vectorized = as_flag_or_bit("vectorized", vectorized)
        workers = choose_workers(n_jobs, executor)
        plan = self._plan(check_space(space))
        check_room_for_design(space)
        check_simulator(simulate, vectorized)
        with Sampler(
            simulate,
            space,
            seed=seed,
            vectorized=vectorized,
            common_random_numbers=self.common_random_numbers,
            max_samples=max_samples,
            progress=progress,
            workers=workers,
        ) as sampler:
            decision = self._select(sampler, plan, 1.0 if maximize else -1.0)
        return ProcedureSelection(decision, sampler.record, seed=sampler.seed, maximize=maximize)

    @abstractmethod
    def _plan(self, space: Space) -> Plan:
        """What is settled before any sample. It refuses a space on which the method cannot work."""

    @abstractmethod
    def _select(self, sampler: Sampler, plan: Plan, sign: float) -> Decision:
        """Draw every sample, seeking the largest `sign * mean`."""
