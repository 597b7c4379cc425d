"""The two-stage indifference-zone procedure."""

import numpy as np

from botorch_crs.baselines.baseline import Decision
from botorch_crs.baselines.classifiers import NeighborPolicy
from botorch_crs.baselines.constants import Slippage, rinott_constant
from botorch_crs.baselines.procedure import Procedure
from botorch_crs.baselines.sampling import Floats, Sampler
from botorch_crs.space import Space


class IZ(Procedure):
    """Rinott's (1978) two-stage procedure in every context.

    A pair whose first n0 samples have variance S² gets max(n0, ⌈h² S² / δ²⌉) in all, and the best
    sample mean wins; on a tie, the first arm. With independent normal outputs, each context's arm
    is less than δ behind the best with probability at least 1 − α.

    Args:
        delta: The smallest difference of means that matters, in the outcome's units.
        alpha: The chance of a wrong selection that is tolerated in each context.
        n0: The first stage's samples per pair.
        h: The critical constant. By default it is Rinott's.

    Examples:
        >>> def simulate(arm, context, rng):
        ...     return rng.normal(arm * context)
        >>> IZ(delta=0.5).run(simulate, Space([1, 2, 3], [-1.0, 1.0]), seed=0).best
        [1, 3]
    """

    def _solve(self, arms: int, space: Space) -> float:
        return rinott_constant(Slippage(arms, self.n0 - 1), self.alpha)

    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        means = self._second_stage(sampler, constants, sampler.record.variances())
        best = np.nanargmax(sign * means, axis=0)
        return Decision(best, means, sampler.record.counts, NeighborPolicy(sampler.space, best))
