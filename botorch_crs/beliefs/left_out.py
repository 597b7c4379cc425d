"""How well a belief predicts each pair from all the others."""

import torch
from torch import Tensor

from botorch_crs.beliefs.belief import Belief


def left_out(belief: Belief, sample_means: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's mean less its prediction from all other pairs, and the variance of that miss.

    With s = σ² / n and the posterior's μ and v, they are (ȳ − μ) s / (s − v) and s² / (s − v). Both
    are NaN where a pair has no samples, or borrows next to nothing.
    """
    of_mean = belief.noise / belief.count
    borrowed = (1 - belief.variance / of_mean).where(belief.count > 0, 0.0)
    borrowed = borrowed.where(borrowed > 1e-4, torch.nan)
    return (sample_means - belief.mean) / borrowed, of_mean / borrowed
