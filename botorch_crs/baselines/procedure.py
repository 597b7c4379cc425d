"""What the procedures share: their arguments, `run`, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_bounded, is_maximizing
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.workers import choose_workers
from botorch_crs.baselines.classifiers import check_room_for_design
from botorch_crs.baselines.sampling import Floats, Record, Sampler
from botorch_crs.results.simulator import check_simulator
from botorch_crs.space.selection import Policy, Selection
from botorch_crs.space.space import Space, check_space


class Decision(NamedTuple):
    """A procedure's chosen arms (`C`), means and sample counts (`K x C`), and policy."""

    best_index: NDArray[np.int64]
    mean: Floats
    counts: NDArray[np.int64]
    policy: Policy


class ProcedureSelection(Selection):
    """The `Selection` of a frequentist procedure.

    Attributes:
        h: The critical constant.
        seed: The seed that repeats this run.
        unused: How many samples were simulated ahead and never needed. `counts` leaves them out.
    """

    def __init__(
        self, decision: Decision, record: Record, *, h: float, seed: int, maximize: bool
    ) -> None:
        best_index, mean, counts = (
            torch.tensor(array, device=record.space.device)
            for array in (decision.best_index, decision.mean, decision.counts)
        )
        super().__init__(record.space, best_index, mean, counts, decision.policy, maximize=maximize)
        self.h = h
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


class Procedure(ABC):
    """A procedure that takes as many samples as its guarantee needs.

    Args:
        delta: The smallest difference of means that matters, in the outcome's units.
        alpha: The chance of a wrong selection that is tolerated, below 1 − 1/K.
        n0: The first stage's samples per pair, at least 2.
        h: The critical constant. By default it is computed from `alpha`.
    """

    common_random_numbers = False

    def __init__(
        self, delta: float, alpha: float = 0.05, n0: int = 20, *, h: float | None = None
    ) -> None:
        self.delta = as_bounded("delta", delta)
        self.alpha = as_bounded("alpha", alpha, high=1.0)
        self.n0 = as_size("n0", n0, minimum=2)
        self.h = None if h is None else as_bounded("h", h)

    def critical_constant(self, space: Space) -> float:
        """h for this space. Where contexts differ in their number of feasible arms, the largest."""
        return float(self._constants(check_space(space)).max())

    def run(
        self,
        simulate: Callable[..., Any],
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
        """Sample until the guarantee holds, and select an arm for each context.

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
        maximize, workers = is_maximizing(direction), choose_workers(n_jobs, executor)
        constants = self._constants(check_space(space))
        check_room_for_design(space)
        check_simulator(simulate, bool(vectorized))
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
            sampler.fill(self.n0 * space.feasible.cpu().numpy(), "at least ")
            decision = self._decide(sampler, constants, 1.0 if maximize else -1.0)
        h = float(constants.max())
        return ProcedureSelection(
            decision, sampler.record, h=h, seed=sampler.seed, maximize=maximize
        )

    def __repr__(self) -> str:
        given = "" if self.h is None else f", h={self.h:g}"
        name = type(self).__name__
        return f"{name}(delta={self.delta:g}, alpha={self.alpha:g}, n0={self.n0}{given})"

    def _constants(self, space: Space) -> Floats:
        """h in each context, `C`. It is 0 where there is nothing to choose."""
        self._check(space)
        arms = space.feasible.sum(0).tolist()
        constants = {1: 0.0}
        for k in sorted(set(arms) - {1}):
            if self.h is None and self.alpha >= 1 - 1 / k:
                raise ValueError(
                    f"alpha={self.alpha:g} asks for no more than a blind guess among {k} arms; "
                    f"give a number in (0, {1 - 1 / k:.4g})."
                )
            constants[k] = self.h or self._solve(k, space)
        return np.array([constants[k] for k in arms])

    def _second_stage(self, sampler: Sampler, constants: Floats, variances: Floats) -> Floats:
        """Bring each feasible pair to max(n0, ⌈h² S² / δ²⌉) samples. Returns the `K x C` means."""
        with np.errstate(over="ignore"):  # The sampler refuses an infinite size.
            sizes = np.ceil((constants * np.sqrt(variances) / self.delta) ** 2)
        sampler.fill(np.where(sampler.record.counts > 0, np.maximum(self.n0, sizes), 0))
        return sampler.record.means(sampler.record.counts)

    def _check(self, space: Space) -> None:  # noqa: B027
        """Refuse a space on which the procedure cannot work."""

    @abstractmethod
    def _solve(self, arms: int, space: Space) -> float:
        """h for a choice among `arms` arms."""

    @abstractmethod
    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        """Go on from the first stage, seeking the largest `sign * mean`."""
