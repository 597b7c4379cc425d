"""What the procedures with a guarantee share: their arguments, constants and stages."""

from abc import abstractmethod

import numpy as np

from botorch_crs._utils.checks import as_bounded
from botorch_crs._utils.limits import as_size
from botorch_crs.baselines.baseline import Baseline, Decision
from botorch_crs.baselines.sampling import Floats, Sampler
from botorch_crs.space.space import Space, check_space


class Procedure(Baseline[Floats]):
    """A procedure that takes as many samples as its guarantee needs.

    Args:
        delta: The smallest difference of means that matters, in the outcome's units.
        alpha: The chance of a wrong selection that is tolerated, below 1 − 1/K.
        n0: The first stage's samples per pair, at least 2.
        h: The critical constant. By default it is computed from `alpha`.
    """

    def __init__(
        self, delta: float, alpha: float = 0.05, n0: int = 20, *, h: float | None = None
    ) -> None:
        self.delta = as_bounded("delta", delta)
        self.alpha = as_bounded("alpha", alpha, high=1.0)
        self.n0 = as_size("n0", n0, minimum=2)
        self.h = None if h is None else as_bounded("h", h)

    def critical_constant(self, space: Space) -> float:
        """h for this space. Where contexts differ in their number of feasible arms, the largest."""
        return float(self._plan(check_space(space)).max())

    def __repr__(self) -> str:
        given = "" if self.h is None else f", h={self.h:g}"
        name = type(self).__name__
        return f"{name}(delta={self.delta:g}, alpha={self.alpha:g}, n0={self.n0}{given})"

    def _plan(self, space: Space) -> Floats:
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

    def _select(self, sampler: Sampler, plan: Floats, sign: float) -> Decision:
        sampler.fill(self.n0 * sampler.space.feasible.cpu().numpy(), "at least ")
        return self._decide(sampler, plan, sign)._replace(h=float(plan.max()))

    def _second_stage(self, sampler: Sampler, constants: Floats, variances: Floats) -> Floats:
        """Bring each feasible pair to max(n0, ⌈h² S² / δ²⌉) samples. Returns the `K x C` means."""
        with np.errstate(over="ignore"):  # The sampler refuses an infinite size.
            sizes = np.ceil((constants * np.sqrt(variances) / self.delta) ** 2)
        sampler.fill(np.where(sampler.record.counts > 0, np.maximum(self.n0, sizes), 0))
        return sampler.record.means(sampler.record.counts)

    def _check(self, space: Space) -> None:
        """Refuse a space on which the procedure cannot work."""

    @abstractmethod
    def _solve(self, arms: int, space: Space) -> float:
        """h for a choice among `arms` arms."""

    @abstractmethod
    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        """Go on from the first stage, seeking the largest `sign * mean`."""
