"""A Newton method for many small problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_STEPS = 40
_LONGEST_STEP = 1.5  # In any one parameter.
_NEGLIGIBLE_NATS = 0.05
_TAIL_DEGREES = 4.0


class Proposal(NamedTuple):
    """At some parameters of R problems: the objective (`R`), its gradient, and the Newton step."""

    value: Tensor
    gradient: Tensor
    step: Tensor


def minimize(
    propose: Callable[[Tensor, Tensor], Proposal], start: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """Minimise R separate problems within bounds, each from its row of `start`.

    SciPy's L-BFGS-B would take ten times the evaluations, and a Python loop over the problems.
    Each problem stops by itself, so its answer does not depend on the rest of the batch.

    Args:
        propose: Takes the parameters of some problems, and their positions among the R.
    """
    best = start.clamp(lower, upper)
    value, gradient, step = propose(best, torch.arange(len(best), device=best.device))
    if not (value.isfinite().all() and step.isfinite().all()):
        raise ArithmeticError("the likelihood is not finite")
    reach = torch.ones_like(value)  # Shrinks after a step that failed, and grows back.
    for _ in range(_MOST_STEPS):
        length = (_LONGEST_STEP / step.abs().amax(-1)).clamp_max(1) * reach
        trial = (best - length[:, None] * step).clamp(lower, upper)
        active = ((gradient * (best - trial)).sum(-1) > 2 * _NEGLIGIBLE_NATS).nonzero()[:, 0]
        if not len(active):
            break
        new = propose(trial[active], active)
        better = (new.value < value[active]) & new.step.isfinite().all(-1)
        reach[active] = (reach[active] * (0.25 + 1.75 * better)).clamp_max(1)
        moved = active[better]
        best[moved] = trial[moved]
        value[moved] = new.value[better]
        gradient[moved] = new.gradient[better]
        step[moved] = new.step[better]
    return best


def student(deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log density of Student's t, and its slope over the `deviation`."""
    stretch = 1 + deviation.square() / _TAIL_DEGREES
    return (_TAIL_DEGREES + 1) / 2 * stretch.log(), (1 + 1 / _TAIL_DEGREES) / stretch
