"""When a study is sure enough to stop."""

import math
from typing import Any

from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_option
from botorch_crs.beliefs.pcs import MEASURES, Confidence
from botorch_crs.models import GridModel

_GROWTH_BETWEEN_CHECKS = 1.05
_LEAST_REPLICATES = 50


class Target:
    """A posterior probability at which to stop."""

    def __init__(self, target_pcs: Any, measure: Any) -> None:
        self.probability = as_bounded("target_pcs", target_pcs, 0, 1)
        self.measure = as_option("pcs_measure", measure, MEASURES)

    @staticmethod
    def next_check(samples: int) -> int:
        """The first count of samples after this one at which to look.

        The counts are 5% apart, and the same however a run was split up.
        """
        count = 1
        while count <= samples:
            count = math.ceil(count * _GROWTH_BETWEEN_CHECKS)
        return count

    def reached(
        self,
        model: GridModel,
        confidence: Confidence,
        *,
        last_look: bool = False,
        among: Tensor | None = None,
    ) -> Tensor:
        """Whether each study is sure enough, of those `among` a batch that are still running.

        The posterior takes its hyperparameters as known, and a run that looks again and again stops
        when their errors flatter it. So a run stops early only at half the error that is allowed,
        and only once there are enough replicates to judge the noise by.
        """
        needed = self.probability if last_look else (1 + self.probability) / 2
        replicates = (model.statistics.count - 1).clamp_min(0).sum((-2, -1))
        ready = (replicates >= _LEAST_REPLICATES) | (last_look or model.noise_variance is not None)
        ready = ready if among is None else ready & among
        if not ready.any():
            return ready
        if self.measure != "joint":
            return ready & (getattr(confidence, self.measure) >= needed)
        return ready & confidence.joint_reaches(needed, ready)
